"""A Hamiltonian move of regression coefficients theta, for any prior on the intensity.

The host whitens theta by the curvature of Cox's partial likelihood, so a short path gives a nearly independent draw
however the covariates are scaled or correlated. Warm-up tunes the step size, and each whitened coordinate's scale.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot, sum_first_axis
from jaxpp.numerics.leapfrog import leapfrog
from jaxpp.numerics.metropolis import accept_or_reject, summed_change, track, tune
from jaxpp.numerics.priors import Distribution, is_learned

Cache = TypeVar("Cache")

_LEAPFROG_STEPS = 3


class Coefficients(NamedTuple):
    """Theta is `centre` + `root` x the whitened coordinates, of which fixed coefficients have none."""

    centre: Array  # (coefficients,) the host's guess, or the fixed values
    root: Array  # (coefficients, learned) a square root of the guess's covariance
    prior: Distribution | Array | None  # an array has the sds of independent normals around 0; None if they are fixed

    @property
    def learned(self) -> int:
        return self.root.shape[1]

    def theta(self, whitened: Array) -> Array:
        return self.centre + dot(self.root, whitened)

    def start(self, uniforms: Array) -> Array:
        """Scatter the whitened coordinates, unless the prior forbids that point."""
        whitened = 3 * uniforms - 1.5
        if not self.learned:
            return whitened
        return jnp.where(jnp.all(self.log_prior(self.theta(whitened)) > -jnp.inf), whitened, 0)

    def log_prior(self, theta: Array) -> Array:
        """Return the terms of the log prior, up to a constant."""
        assert self.prior is not None
        if not is_learned(self.prior):
            return -((theta / self.prior) ** 2) / 2
        return jnp.where(self.prior.support(theta), self.prior.log_prob(theta), -jnp.inf).astype(theta.dtype)


class Tuning(NamedTuple):
    step_size: Array  # () of a leapfrog step, in standard deviations
    mean: Array  # (learned,) a running mean of the whitened coordinates
    variance: Array  # (learned,) their running variance


def first_tuning(whitened: Array) -> Tuning:
    """Trust the host's whitening."""
    return Tuning(jnp.full((), 0.5, whitened.dtype), whitened, jnp.ones_like(whitened))


def move(
    key: random.Key, whitened: Array, cache: Cache, tuning: Tuning, evaluate: Callable[[Array], tuple[object, Cache]]
) -> tuple[Array, Cache, Array]:
    """Return the next coordinates, what is cached for them, and the acceptance probability.

    `evaluate` maps coordinates to a pytree of terms that sum to the log density, and to what the caller caches.
    """

    def log_density(whitened: Array) -> Array | int:
        return sum(sum_first_axis(jnp.ravel(terms)) for terms in jax.tree.leaves(evaluate(whitened)[0]))

    uniforms = random.uniform(key, len(whitened) + 2, whitened.dtype)
    step_sizes = tuning.step_size * (0.5 + uniforms[0]) * jnp.sqrt(tuning.variance)
    momentum = random.to_normal(uniforms[2:])
    end, end_momentum, _ = leapfrog(jax.grad(log_density), whitened, momentum, step_sizes, _LEAPFROG_STEPS)
    at_both_ends = lax.map(evaluate, jnp.stack([whitened, end]))
    (old_terms, _), (new_terms, new_cache) = (jax.tree.map(operator.itemgetter(side), at_both_ends) for side in (0, 1))
    log_ratio = summed_change(new_terms, old_terms) + sum_first_axis(momentum**2 - end_momentum**2) / 2
    (whitened, cache), acceptance = accept_or_reject(uniforms[1], log_ratio, (end, new_cache), (whitened, cache))
    return whitened, cache, acceptance


def adapt(tuning: Tuning, whitened: Array, acceptance: Array, iteration: Array) -> Tuning:
    """Tune the move during warm-up."""
    step_size = jnp.clip(tune(tuning.step_size, acceptance, 0.8, iteration), 1e-6, 0.7)
    return Tuning(step_size, *track(tuning.mean, tuning.variance, whitened, iteration))
