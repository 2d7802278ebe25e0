"""Tuning during warm-up, by stochastic approximation. Every move is tuned with these two functions."""

import jax.numpy as jnp
from jax import Array


def tune(step_size: Array, acceptance: Array, target: Array | float, iteration: Array) -> Array:
    """Take a Robbins-Monro step: log(step size) gains 2 (iteration + 10)^-0.6 (acceptance - target)."""
    gain = 2 * (iteration.astype(step_size.dtype) + 10) ** -0.6
    return step_size * jnp.exp(gain * (acceptance - target))


def track(
    mean: Array,
    variance: Array,
    position: Array,
    iteration: Array,
    *,
    power: float = 2,
    delay: float = 50,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    """Update a running mean and variance that forget the start of warm-up.

    Step i has a weight in proportion to (i + `delay`)^(`power` - 1). The first estimates count as `delay` steps. With
    `weights`, which add up to 1, the position has a row for each of several chains.
    """
    gain, deviation = power / (iteration.astype(mean.dtype) + delay), position - mean
    squares = deviation**2
    if weights is not None:
        deviation, squares = (jnp.sum(weights[:, None] * each, axis=0) for each in (deviation, squares))
    return mean + gain * deviation, (1 - gain) * (variance + gain * squares)
