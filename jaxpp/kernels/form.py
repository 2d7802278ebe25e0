"""What a sampler asks of a kernel, on the unit box.

Coordinates have the axes (axis, ...), and the rest broadcasts. A form's value is the user's kernel times the window's
volume, so that an atom's weight is the same number in both systems of units.
"""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class Form:
    """A product of one factor for each axis."""

    width: Array  # in the user's units, so that their prior applies as it is
    stretch: Array  # (axes,) unit-box lengths for one of the user's
    theta: Array | None = field(default=None, kw_only=True)  # the coefficients, for a user's kernel that takes them

    width_name: ClassVar[str] = ""  # what users call the width, if it has one
    spread_power: ClassVar[float] = 1.0  # the spread is proportional to this power of the width
    positive: ClassVar[bool] = False  # whether it is smooth and reaches everywhere
    local: ClassVar[bool] = False  # whether it is centred on its atom, and negligible a few spreads away
    closed: ClassVar[bool] = False  # whether the one axis is a circle
    pools: ClassVar[bool] = False  # whether it has `features` and `pooled`
    separable: ClassVar[bool] = True

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        """Evaluate one axis's factor."""
        raise NotImplementedError

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        """Integrate one axis's factor."""
        raise NotImplementedError

    def between(self, axis: int, edges: Array, v: Array) -> Array:
        """Integrate one axis's factor between consecutive `edges`, which lie along the first axis."""
        return self.factor_integral(axis, edges[:-1], edges[1:], v)

    def spread(self, axis: int) -> Array:
        """Return a local kernel's standard deviation, roughly. Only proposals use it."""
        return self.width * self.stretch[axis]

    def features(self, x: Array) -> Array:
        """Return what is summed over a cluster's events."""
        raise NotImplementedError

    def pooled(self, sums: Array, sizes: Array) -> tuple[Array, Array]:
        """Return a centre and a power such that k(centre, v)^power is proportional to the cluster's likelihood."""
        raise NotImplementedError

    def value(self, x: Array, v: Array) -> Array:
        """Evaluate the kernel."""
        return product(self.factor(axis, x[axis], v[axis]) for axis in range(len(v)))

    def log_value(self, x: Array, v: Array) -> Array:
        """Evaluate its log."""
        return jnp.log(self.value(x, v))

    def integral(self, lower: Array, upper: Array, v: Array) -> Array:
        """Integrate over boxes."""
        return product(self.factor_integral(axis, lower[axis], upper[axis], v[axis]) for axis in range(len(v)))

    def at_width(self, width: Array) -> Self:
        """Return this kernel with another width."""
        return replace(self, width=width)


def product(factors: Iterable[Array]) -> Array:
    """Multiply arrays, without stacking them."""
    return functools.reduce(operator.mul, factors)


def wrap(offset: Array) -> Array:
    """Reduce an offset on the circle to [-1/2, 1/2]."""
    return offset - jnp.floor(offset + 0.5)
