"""Writing a formula once for NumPy and for JAX.

On the host, NumPy answers at once where JAX would first compile. The same lines are a pure function under `jit`.
"""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any  # of NumPy or of JAX
Moving = TypeVar("Moving")


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def times_vector(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    """Multiply a matrix by a vector, or each of a stack of matrices by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def solve_lower(triangle: AnyArray, right: AnyArray) -> AnyArray:
    """Solve a lower triangular system."""
    if namespace(triangle, right) is jnp:
        return jax.scipy.linalg.solve_triangular(triangle, right, lower=True)
    from scipy.linalg import solve_triangular

    return solve_triangular(triangle, right, lower=True, check_finite=False)


def sum_by_group(values: AnyArray, group: AnyArray, groups: int) -> AnyArray:
    """Add up the entries, or the rows, that have the same number in `group`."""
    if namespace(values, group) is jnp:
        return jnp.zeros((groups, *values.shape[1:]), values.dtype).at[group].add(values, mode="promise_in_bounds")
    if values.ndim == 1:
        return np.bincount(group, values, groups)
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), (groups, len(group))) @ values


def until_settled(
    step: Callable[[Moving, Any], tuple[Moving, AnyArray]], moving: Moving, fixed: Any, most: int
) -> Moving:
    """Repeat a step at `most` so many times. All arrays of the two pytrees have independent rows on their first axis.

    The step returns the next `moving`, and which rows have yet to settle. NumPy goes on with those rows alone.
    """
    if namespace(*jax.tree.leaves((moving, fixed))) is jnp:

        def again(carry: tuple[int, Moving, AnyArray]) -> tuple[int, Moving, AnyArray]:
            moved, unsettled = step(carry[1], fixed)
            return carry[0] + 1, moved, unsettled.any()

        return jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < most), again, (0, moving, True))[1]
    moving = jax.tree.map(np.array, moving)
    rows = np.arange(len(jax.tree.leaves(moving)[0]))
    for _ in range(most):
        moved, unsettled = step(*jax.tree.map(operator.itemgetter(rows), (moving, fixed)))
        for whole, part in zip(jax.tree.leaves(moving), jax.tree.leaves(moved), strict=True):
            whole[rows] = part
        if not len(rows := rows[unsettled]):
            break
    return moving


def positive_part(matrix: AnyArray) -> AnyArray:
    """Raise any negative eigenvalue to 0, after scaling the diagonal so that units do not matter."""
    xp = namespace(matrix)
    scales = xp.sqrt(xp.maximum(abs(xp.diag(matrix)), np.finfo(np.float32).tiny))
    values, vectors = xp.linalg.eigh(matrix / xp.outer(scales, scales))
    vectors = scales[:, None] * vectors
    return (vectors * xp.maximum(values, 0)) @ vectors.T
