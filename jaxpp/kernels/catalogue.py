"""The kernels as users name them. Each is k(x, v), for a place x and an atom v; in space, a product over the axes."""

from dataclasses import dataclass, fields

import numpy as np

from jaxpp.data.arguments import Times
from jaxpp.hyperparameters import positive_or_prior
from jaxpp.numerics.priors import Hyperparameter


@dataclass(frozen=True)
class Windowed:
    """A kernel that is centred on its atom. Its one field sets its width."""

    def __post_init__(self) -> None:
        name = fields(self)[0].name
        object.__setattr__(self, name, positive_or_prior(getattr(self, name), name))


@dataclass(frozen=True)
class Gaussian(Windowed):
    """A normal density with the standard deviation `bandwidth`, which None learns. With a period it wraps around."""

    bandwidth: Hyperparameter | None = None


@dataclass(frozen=True)
class VonMises(Windowed):
    """A density on the period, proportional to exp(`concentration` x cosine). None learns the concentration."""

    concentration: Hyperparameter | None = None


@dataclass(frozen=True)
class Rectangular(Windowed):
    """1 within `half_width` of the atom, else 0. Fix the width where you can: learning it is slow on large data."""

    half_width: Hyperparameter | None = None


@dataclass(frozen=True)
class Increasing:
    """1 where x >= v, so that the intensity never falls."""


@dataclass(frozen=True)
class Decreasing:
    """1 where x <= v, so that the intensity never rises."""


@dataclass(frozen=True)
class Centred:
    """A kernel whose atom is a distance from `centre`."""

    centre: Times

    def __post_init__(self) -> None:
        if self.centre is None or hasattr(self.centre, "log_prob"):
            raise ValueError(f"{type(self).__name__} needs a fixed centre: a time, or a point.")
        if np.ndim(self.centre):
            object.__setattr__(self, "centre", tuple(np.asarray(self.centre).tolist()))


@dataclass(frozen=True)
class Bathtub(Centred):
    """1 where |x - centre| >= v, so that the intensity falls until `centre` and rises after it."""


@dataclass(frozen=True)
class Hump(Centred):
    """1 where |x - centre| <= v, so that the intensity rises until `centre` and falls after it."""
