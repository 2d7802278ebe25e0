"""Coordinates in which hyperparameters with a long lower tail are about standard normal.

The log of a size that may be 0 has a steep wall above and an exponential tail below. Steps short enough for the wall
would take long to cross the tail. The map x = centre + slope z - tail r(z)^2, where r(z) = (sqrt(z^2 + 1) - z) / 2,
is straight above and quadratic below, and so turns that tail into a normal one.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.either import AnyArray, namespace

SCORES = np.array([-2.0, 0.0, 2.0])  # the values of z at which the map is matched to quantiles


class Skewed(NamedTuple):
    centre: Array  # (learned,)
    slope: Array  # (learned,) above 0
    tail: Array  # (learned,) at least 0

    @classmethod
    def through(cls, quantiles: np.ndarray) -> Self:
        """Take (learned, 3) quantiles at the `SCORES`, on the host. A long upper tail gets a straight line."""
        (lower, median, upper), bends = quantiles.T, _bend(SCORES) ** 2
        tail = np.maximum(2 * median - lower - upper, 0) / (bends[0] - 2 * bends[1] + bends[2])
        slope = np.maximum((upper - lower + tail * (bends[2] - bends[0])) / 4, (upper - lower) / 32)
        return cls(*map(as_leaf, (median + tail * bends[1], slope, tail)))

    def at(self, z: Array) -> tuple[Array, Array]:
        """Return x, and the log of the map's Jacobian. Pure."""
        xp, lowered = namespace(z), self.tail * _bend(z) ** 2
        return self.centre + self.slope * z - lowered, xp.log(self.slope + 2 * lowered / xp.sqrt(z**2 + 1)).sum()


def _bend(z: AnyArray) -> AnyArray:
    return (namespace(z).sqrt(z**2 + 1) - z) / 2
