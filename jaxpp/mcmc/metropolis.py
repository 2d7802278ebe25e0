"""The accept-or-reject step, shared by every sampler."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import sum_first_axis

T = TypeVar("T")


def accept_or_reject(uniform: Array, log_ratio: Array, proposed: T, current: T) -> tuple[T, Array]:
    """Return the next value and the acceptance probability. A ratio that is NaN rejects."""
    probability = jnp.exp(jnp.where(jnp.isnan(log_ratio), -jnp.inf, jnp.minimum(log_ratio, 0)))
    accepted = uniform < probability
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), probability


def summed_change(new: T, old: T) -> Array:
    """Subtract two pytrees of terms element by element and add up, which keeps float32 from cancelling."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: sum_first_axis(jnp.ravel(a - b)), new, old))).sum()
