"""The Crank-Nicolson proposal: z' = sqrt(1 - s^2) z + s e, with standard normal noise e.

It leaves a standard normal unchanged. So in coordinates in which an approximation of the posterior is standard normal,
the acceptance ratio holds only the approximation's error. At s = 1 it is an independent draw.

Hyperparameters get such coordinates from their approximate mean and covariance, with tails that are stretched into
exponential ones so that no chain sticks far out: free = mean + root Q(z sqrt(1 + 0.06 z^2)). Q is the identity, unless
the quantiles of a lone hyperparameter are known. It then runs straight between those, so that a move can step over the
gap between two modes.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.mcmc.tuning import tune
from jaxpp.numerics.arrays import as_leaf, look_up
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.whitening import whitening

SCORES = np.linspace(-3.5, 3.5, 17)  # the normal scores at which quantiles are given
_TAIL = 0.06
_LARGEST_SIZE = 3  # Room above 1 keeps a run of rejections from undoing a full-size move.


class Moments(NamedTuple):
    """Of the approximate posterior of the learned hyperparameters, in unconstrained coordinates."""

    mean: Array  # (learned,)
    root: Array  # (learned, learned) a square root of the covariance
    inverse_root: Array  # (learned, learned)
    quantiles: Array | None = None  # (scores,) of a lone one, in sds from its mean

    @classmethod
    def of(cls, mean: AnyArray, covariance: AnyArray) -> Self:
        """Take the Cholesky factor of one covariance, or of each in a stack."""
        if namespace(covariance) is np:
            return cls(mean, root := as_leaf(np.linalg.cholesky(covariance)), as_leaf(np.linalg.inv(root)))
        inverse_root = jnp.vectorize(whitening, signature="(n,n)->(n,n)")(covariance)
        return cls(mean, jnp.sum(covariance[..., None, :] * inverse_root[..., None, :, :], axis=-1), inverse_root)


class HasMoments(Protocol):
    @property
    def mean(self) -> Array: ...

    @property
    def root(self) -> Array: ...

    @property
    def inverse_root(self) -> Array: ...

    @property
    def quantiles(self) -> Array | None: ...


class Proposal(NamedTuple):
    """New hyperparameters, and the means to propose the other coordinates with them."""

    free: Array  # (learned,) unconstrained
    log_ratio: Array  # () the log of their approximate density at the old values, over that at the new
    fresh: Array  # () s

    def mix(self, white: Array, noise: Array) -> Array:
        """Propose new standard normal coordinates."""
        return _mix(self.fresh, white, noise)


def propose(size: Array, free: Array, noise: Array, moments: HasMoments) -> Proposal:
    """Take s = `size`, up to 1."""
    fresh, (old, old_slope) = jnp.minimum(size, 1), _whiten(free, moments)
    new = _mix(fresh, old, noise)
    free, new_slope = _colour(new, moments)
    return Proposal(free, _log_density(old, 1 / old_slope) - _log_density(new, new_slope), fresh)


def tuned(size: Array, acceptance: Array, target: float, iteration: Array) -> Array:
    """Tune the size during warm-up."""
    return jnp.clip(tune(size, acceptance, target, iteration), 1e-4, _LARGEST_SIZE)


def colour(white: Array, moments: HasMoments) -> Array:
    """Map standard normals to the hyperparameters' unconstrained coordinates."""
    return _colour(white, moments)[0]


def _colour(white: Array, moments: HasMoments) -> tuple[Array, Array | float]:
    """Also return the slope of Q."""
    standard, slope = white * jnp.sqrt(1 + _TAIL * white**2), 1.0
    if moments.quantiles is not None:
        standard, slope = _through(standard, SCORES.astype(white.dtype), moments.quantiles)
    return moments.mean + (moments.root * standard[None]).sum(1), slope


def _mix(fresh: Array, white: Array, noise: Array) -> Array:
    return jnp.sqrt(1 - fresh**2) * white + fresh * noise


def _whiten(free: Array, moments: HasMoments) -> tuple[Array, Array | float]:
    """Invert `_colour`."""
    standard, slope = (moments.inverse_root * (free - moments.mean)[None]).sum(1), 1.0
    if moments.quantiles is not None:
        standard, slope = _through(standard, moments.quantiles, SCORES.astype(free.dtype))
    return standard * jnp.sqrt(2 / (1 + jnp.sqrt(1 + 4 * _TAIL * standard**2))), slope


def _through(x: Array, knots: AnyArray, values: AnyArray) -> tuple[Array, Any]:
    """Interpolate linearly, and extend the end pieces. Returns the value and the slope."""
    knots, values = jnp.asarray(knots), jnp.asarray(values)
    piece = jnp.sum(x[:, None] >= knots[None, 1:-1], axis=1, dtype=jnp.int32)
    slope = look_up(jnp.diff(values) / jnp.diff(knots), piece)
    return look_up(values, piece) + slope * (x - look_up(knots, piece)), slope


def _log_density(white: Array, slope: Array | float) -> Array:
    """Return the approximation's log density at the coordinates that `white` maps to, up to a constant."""
    return -jnp.sum(white**2 + jnp.log((slope * (1 + 2 * _TAIL * white**2)) ** 2 / (1 + _TAIL * white**2))) / 2
