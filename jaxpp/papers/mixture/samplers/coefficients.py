"""A Hamiltonian move of regression coefficients theta.

The host whitens theta by the curvature of Cox's partial likelihood, so a short path gives a nearly independent draw
however the covariates are scaled or correlated. Warm-up tunes the step size, and each whitened coordinate's scale.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxpp.mcmc import hamiltonian
from jaxpp.mcmc.tuning import track, tune
from jaxpp.numerics import random

Cache = TypeVar("Cache")

_LEAPFROG_STEPS = 3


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
    uniforms = random.uniform(key, len(whitened) + 2, whitened.dtype)
    step_sizes = tuning.step_size * (0.5 + uniforms[0]) * jnp.sqrt(tuning.variance)
    start = hamiltonian.Phase(whitened, random.to_normal(uniforms[2:]))
    moved = hamiltonian.move(evaluate, start, cache, step_sizes, _LEAPFROG_STEPS, uniforms[1])
    return moved.position, moved.kept, moved.acceptance


def adapt(tuning: Tuning, whitened: Array, acceptance: Array, iteration: Array) -> Tuning:
    """Tune the move during warm-up."""
    step_size = jnp.clip(tune(tuning.step_size, acceptance, 0.8, iteration), 1e-6, 0.7)
    return Tuning(step_size, *track(tuning.mean, tuning.variance, whitened, iteration))
