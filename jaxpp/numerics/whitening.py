"""The inverse of a Cholesky factor, in a form that is safe under `vmap`.

On a CPU, JAX spreads a batch of LAPACK calls over XLA's threads and waits for them, though the caller is one of those
threads. As many such batches at once as there are cores wait for each other for ever. So the CPU's form uses no LAPACK.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpp.numerics.arrays import dot
from jaxpp.numerics.forms import by_device

_SMALL, _MOST_HALVINGS = 16, 4


@jax.custom_jvp
def whitening(covariance: Array) -> Array:
    """Return the lower triangular W for which W `covariance` W' is the identity."""
    return by_device(covariance, cpu=_by_halves, accelerator=_by_library)


@whitening.defjvp
def _whitening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    matrix = whitening(*primals)
    change = dot(dot(matrix, tangents[0]), matrix.T)
    return matrix, -dot(jnp.tril(change) + jnp.tril(change, -1), matrix) / 2


def _by_library(covariance: Array) -> Array:
    factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


def _by_halves(covariance: Array, halvings: int = _MOST_HALVINGS) -> Array:
    """Whiten the first half, and then what that leaves unexplained of the second."""
    size, half = len(covariance), len(covariance) // 2
    if size <= _SMALL or not halvings:
        return _by_elimination(covariance)
    first = _by_halves(covariance[:half, :half], halvings - 1)
    explained = dot(covariance[half:, :half], first.T)
    second = _by_halves(covariance[half:, half:] - dot(explained, explained.T), halvings - 1)
    return jnp.vstack(
        [jnp.pad(first, ((0, 0), (0, size - half))), jnp.hstack([-dot(second, dot(explained, first)), second])]
    )


@jax.jit  # Blocks of one size are traced once.
def _by_elimination(covariance: Array) -> Array:
    """Gaussian elimination, which keeps the inverse of the unit factor in the columns that it has cleared."""
    index, scale = jnp.arange(len(covariance)), lax.rsqrt(jnp.diagonal(covariance))

    def clear_column(matrix: Array, k: Array) -> tuple[Array, None]:
        row = matrix[k]
        # The added 1 leaves minus the multiples in column k. No pivot of a correlation is so large as to swamp it.
        multiples, row = lax.optimization_barrier((jnp.where(index > k, row / row[k], 0), row + (index == k)))
        return matrix - multiples[:, None] * row, None

    matrix = lax.scan(clear_column, scale[:, None] * covariance * scale, index)[0]
    unit = jnp.tril(matrix, -1) + jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.rsqrt(jnp.diagonal(matrix))[:, None] * unit * scale
