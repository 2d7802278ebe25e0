"""Symmetric tridiagonal matrices, with the axes (row, chain). `links[k]` is minus the entry that joins k to k - 1.

Each loop works in place on one array, which is small enough for XLA to compile it whole.
"""

from jax import Array, lax


def pivots(diagonal: Array, links: Array) -> Array:
    """Eliminate from the last row up. The product of the result is the determinant."""
    squares = links**2

    def eliminate(step: Array, values: Array) -> Array:
        k = len(values) - step
        return _set(values, k - 1, _row(values, k - 1) - _row(squares, k) / _row(values, k))

    return lax.fori_loop(1, len(diagonal), eliminate, diagonal)


def eliminate_right_side(coupling: Array, right_side: Array) -> Array:
    """Apply the same elimination to a right side, given `coupling = links / pivots`."""

    def eliminate(step: Array, values: Array) -> Array:
        k = len(values) - step
        return _set(values, k - 1, _row(values, k - 1) + _row(coupling, k) * _row(values, k))

    return lax.fori_loop(1, len(coupling), eliminate, right_side)


def _row(values: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(values, k, allow_negative_indices=False)


def _set(values: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, row, k, 0, allow_negative_indices=False)
