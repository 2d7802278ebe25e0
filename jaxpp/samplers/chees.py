"""Tuning Hamiltonian Monte Carlo across chains, by the ChEES criterion of Hoffman, Radul and Sountsov (2021).

All chains share a step size and a length of path, so they take the same number of leapfrog steps and none waits for
another. The length climbs the gradient of the Change in the Estimator of the Expected Square.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import dot
from jaxpp.numerics.metropolis import tune

_TARGET, _LEARNING_RATE = 0.8, 0.05
# Distances are in posterior sds. With longer steps, a chain can stick where the curvature is high.
_FIRST_STEP, _LONGEST_STEP = 0.15, 0.45
_FIRST_LENGTH, _LENGTHS = 2.5, (2.0, 7.0)
_MOST_STEPS = 256
_GOLDEN_STRIDE = 40503  # 65,536 over the golden ratio


class Tuning(NamedTuple):
    step_size: Array  # () of a leapfrog step
    log_length: Array  # () of the average path
    adam: Any  # the state of Optax's optimiser for `log_length`


def first_tuning(like: Array) -> Tuning:
    """Assume that the coordinates are roughly standardised."""
    log_length = jnp.log(jnp.full((), _FIRST_LENGTH, like.dtype))
    return Tuning(jnp.full((), _FIRST_STEP, like.dtype), log_length, _optimiser().init(log_length))


def leapfrog_steps(tuning: Tuning, count: Array) -> Array:
    """Say how many steps the path with this number takes. Lengths spread evenly from 1/3 to 5/3 of the average."""
    share = (count % 65536).astype(jnp.uint32) * _GOLDEN_STRIDE % 65536 / jnp.asarray(65536, tuning.step_size.dtype)
    length = (1 + 4 * share) / 3 * jnp.exp(tuning.log_length)
    return jnp.clip(jnp.ceil(length / tuning.step_size), 1, _MOST_STEPS).astype(jnp.int32)


def length_gradient(start: Array, end: Array, velocity: Array, length: Array) -> Array:
    """Estimate the criterion's gradient in the log length from one path. Positions are measured from their mean."""
    gradient = length * (dot(end, end) - dot(start, start)) * dot(end, velocity)
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def adapt(tuning: Tuning, acceptance: Array, gradients: Array, weights: Array, iteration: Array) -> Tuning:
    """Update the shared tuning from arrays with an entry for each chain. The chains' `weights` add up to 1."""
    mean_acceptance = dot(weights, acceptance)
    gradient = dot(weights * acceptance, gradients) / (mean_acceptance + 1e-3)
    # One wild path would otherwise swamp the optimiser's running scale for the rest of warm-up.
    change, adam = _optimiser().update(-jnp.arcsinh(gradient), tuning.adam)
    log_length = jnp.clip(tuning.log_length + change, *jnp.log(jnp.array(_LENGTHS, gradient.dtype)))
    step_size = jnp.minimum(tune(tuning.step_size, mean_acceptance, _TARGET, iteration), _LONGEST_STEP)
    return Tuning(step_size, log_length, adam)


def _optimiser() -> Any:
    import optax

    return optax.adam(_LEARNING_RATE, b1=0.0, b2=0.95)
