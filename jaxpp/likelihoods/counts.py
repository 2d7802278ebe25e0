"""Poisson counts in bins, each with a mean of its level times its exposure. Nothing cancels in float32."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.special import SERIES_BELOW, horner


def poisson_change(counts: Array, log_exposure: Array, old: Array, new: Array) -> Array:
    """Return each bin's change in the Poisson log likelihood when its log level goes from `old` to `new`."""
    step, before = new - old, jnp.exp(old + log_exposure)
    growth = step * horner([1 / math.factorial(k) for k in range(1, 8)], step)
    return counts * step - jnp.where(
        jnp.abs(step) < SERIES_BELOW, before * growth, jnp.exp(new + log_exposure) - before
    )


def poisson_misfit(counts: Array, exposure: Array, log_levels: Array) -> Array:
    """Return minus each bin's log likelihood, measured from that of its own best level, which keeps the terms small."""
    observed, reference = exposure > 0, jnp.maximum(counts, 1)
    excess = jnp.where(observed, log_levels + jnp.log(jnp.where(observed, exposure, 1) / reference), 0)
    return reference * jnp.expm1(excess) - counts * excess
