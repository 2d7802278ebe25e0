"""A map from standard normals to an approximate posterior of a few hyperparameters, in unconstrained coordinates."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

_TAIL = 0.06  # Stretches the normal's tails into exponential ones, so that no chain sticks far out.


class Moments(NamedTuple):
    mean: Array  # (learned,)
    root: Array  # (learned, learned) a square root of the covariance
    inverse_root: Array  # (learned, learned)


class HasMoments(Protocol):
    @property
    def mean(self) -> Array: ...

    @property
    def root(self) -> Array: ...

    @property
    def inverse_root(self) -> Array: ...


def colour(white: Array, moments: HasMoments) -> Array:
    """Map standard normals to the unconstrained coordinates."""
    return moments.mean + (moments.root * (white * jnp.sqrt(1 + _TAIL * white**2))[None]).sum(1)


def whiten(free: Array, moments: HasMoments) -> Array:
    """Invert `colour`."""
    standard = (moments.inverse_root * (free - moments.mean)[None]).sum(1)
    return standard * jnp.sqrt(2 / (1 + jnp.sqrt(1 + 4 * _TAIL * standard**2)))


def log_density(white: Array) -> Array:
    """Return the approximation's log density at the coordinates that `white` maps to, up to a constant."""
    return -jnp.sum(white**2 + jnp.log((1 + 2 * _TAIL * white**2) ** 2 / (1 + _TAIL * white**2))) / 2
