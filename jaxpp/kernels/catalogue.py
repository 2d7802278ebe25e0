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
    """A normal density around the atom, which gives a smooth intensity. With a period it wraps around.

    Args:
        bandwidth: Its standard deviation, in the data's units. None or a NumPyro distribution learns it.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.Gaussian(bandwidth=10))
    """

    bandwidth: Hyperparameter | None = None


@dataclass(frozen=True)
class VonMises(Windowed):
    """A smooth density on the period, proportional to exp(concentration x cosine of the angle from the atom).

    Args:
        concentration: Higher values make it narrower. None or a NumPyro distribution learns it.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.VonMises(concentration=5))
    """

    concentration: Hyperparameter | None = None


@dataclass(frozen=True)
class Rectangular(Windowed):
    """1 near the atom and 0 elsewhere, which gives a step function.

    Args:
        half_width: How far it reaches, in the data's units. None or a NumPyro distribution learns it. Fix it where you
            can, since a learned one does not converge on thousands of events.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.Rectangular(half_width=10))
    """

    half_width: Hyperparameter | None = None


@dataclass(frozen=True)
class Increasing:
    """1 from the atom onwards and 0 before it, so that the intensity never falls.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.Increasing())
    """


@dataclass(frozen=True)
class Decreasing:
    """1 up to the atom and 0 after it, so that the intensity never rises.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.Decreasing())
    """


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
    """1 where the distance from a centre is at least the atom, so that the intensity falls and then rises.

    Args:
        centre: The time, or the point, about which the intensity is symmetric and lowest.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.Bathtub(centre=40))
    """


@dataclass(frozen=True)
class Hump(Centred):
    """1 where the distance from a centre is at most the atom, so that the intensity rises and then falls.

    Args:
        centre: The time, or the point, about which the intensity is symmetric and highest.

    Example:
        >>> model = pp.KernelMixture(pp.kernels.Hump(centre=40))
    """
