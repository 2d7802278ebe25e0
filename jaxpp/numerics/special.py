"""Functions written so that float32 does not cancel."""

import math

import jax.numpy as jnp
from jax import Array, lax


def log_gamma_peak(shape: Array) -> Array:
    """Return a log(a) - a - lgamma(a): the log density at 0 of the log of a gamma variate with mean 1."""
    small, large = jnp.minimum(shape, 8), jnp.maximum(shape, 8)
    inverse = 1 / large
    stirling = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680)))
    direct = small * (jnp.log(small) - 1) - lax.lgamma(small)
    return jnp.where(shape < 8, direct, 0.5 * jnp.log(large / (2 * math.pi)) - stirling)


def log_mean_gap(step: Array, weight: Array) -> Array:
    """Return log(1 - w + w exp(d)) - w d: how far a weighted mean of 1 and exp(d) lies above the geometric one."""
    size = jnp.abs(step)
    lighter = jnp.where(step > 0, 1 - weight, weight)
    return jnp.log1p(lighter * jnp.expm1(-size)) + lighter * size


def poisson_change(counts: Array, log_exposure: Array, old: Array, new: Array) -> Array:
    """Return each bin's change in the Poisson log likelihood when its log level goes from `old` to `new`."""
    step = new - old
    shrink = jnp.expm1(-jnp.abs(step))
    return counts * step + jnp.exp(jnp.maximum(old, new) + log_exposure) * jnp.where(step > 0, shrink, -shrink)
