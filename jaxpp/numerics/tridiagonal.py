"""Symmetric tridiagonal matrices. `links[k]` is minus the entry that joins k to k - 1, and `links[0]` is unused."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics.arrays import autoregress


def pivots(diagonal: Array, links: Array) -> Array:
    """Eliminate from the last row up, for each matrix in a stack of (..., size). The product is the determinant."""
    squares = jnp.pad(links[..., 1:] ** 2, [(0, 0)] * (links.ndim - 1) + [(0, 1)])

    def eliminate(step: Array, values: Array) -> Array:
        k = len(values) - 1 - step
        return values.at[k].set(values[k] - columns[k] / values[k + 1])

    columns = jnp.moveaxis(squares, -1, 0)
    return jnp.moveaxis(lax.fori_loop(1, diagonal.shape[-1], eliminate, jnp.moveaxis(diagonal, -1, 0)), 0, -1)


def eliminate_right_side(coupling: Array, right_side: Array) -> Array:
    """Apply the same elimination to a right side, given `coupling = links / pivots`."""
    return autoregress(jnp.roll(coupling, -1)[::-1], right_side[::-1])[::-1]
