"""Quantiles of draws without sorting, which compiled code does slowly on a CPU."""

import jax.numpy as jnp
from jax import Array, lax


def bracket_quantile(
    values: Array, probability: Array | float, lower: Array, upper: Array, halvings: int
) -> tuple[Array, Array]:
    """Close in on a quantile along the last axis by bisection, and return two bounds on it.

    It is the value of the nearest rank, and must lie between `lower` and `upper` to begin with.
    """
    rank = jnp.round(probability * (values.shape[-1] - 1))

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_above = jnp.sum((values < middle[..., None]).astype(values.dtype), axis=-1) <= rank
        return jnp.where(is_above, middle, bounds[0]), jnp.where(is_above, bounds[1], middle)

    return lax.fori_loop(0, halvings, halve, tuple(jnp.broadcast_arrays(lower, upper, rank)[:2]))
