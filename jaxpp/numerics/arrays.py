"""Padded arrays, tables and sums."""

import typing

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.forms import by_device

Tree = typing.TypeVar("Tree")


def capacity_for(size: int) -> int:
    """Round a size up to one of a few buckets, so that similar problems share compiled code.

    Large buckets avoid multiples of 32: rows that far apart compete for the same cache lines.
    """
    step = max(16, 1 << max((size - 1).bit_length() - 4, 0))
    capacity = step * max(1, -(-size // step))
    return capacity + 8 * (capacity >= 256)


def pad(values: np.ndarray, capacity: int, fill: float = 0.0) -> np.ndarray:
    """Extend the last axis to `capacity`, on the host."""
    padded = np.full((*values.shape[:-1], capacity), fill, dtype=values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def as_leaf(values: ArrayLike) -> Array:
    """Type a value on the host as the JAX array that it becomes when its problem reaches a pure function."""
    return typing.cast(Array, values)


def padded_leaf(values: np.ndarray, capacity: int, fill: float = 0.0) -> Array:
    """`pad`, for a field of a problem."""
    return as_leaf(pad(values, capacity, fill))


def fusion_barrier(values: Array) -> Array:
    """Return `values`, computed once.

    XLA copies cheap operations into every loop that uses their result, however long the run of them. It never
    copies a division, so this divides by a 1 that the compiler cannot see. A GPU gains from every fusion.
    """

    def divide(values: Array) -> Array:
        if values.dtype.kind != "f":
            return lax.div(values, (values | 1) & 1)
        return values / jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))

    return by_device(values, cpu=divide, accelerator=lambda values: values)


def sum_first_axis(values: Array) -> Array:
    """Sum over the first of one or two axes. On a CPU it is a product, which keeps what comes before vectorised."""

    def as_product(values: Array) -> Array:
        ones = jnp.ones(len(values), values.dtype)
        # A vector goes on the left, where nested vmaps need not transpose it.
        return dot(values, ones) if values.ndim == 1 else dot(ones, values)

    return by_device(values, cpu=as_product, accelerator=lambda values: values.sum(axis=0))


def plus_each(number: AnyArray, values: AnyArray) -> AnyArray:
    """Add a number to values. For a vector on a CPU, the gradient's sum is then a product, as in `sum_first_axis`."""
    if not isinstance(number, Array) or np.ndim(number) or np.ndim(values) != 1:
        return number + values

    def as_product(number: Array) -> Array:
        return dot(number[None], jnp.ones((1, len(values)), number.dtype))

    return by_device(number, cpu=as_product, accelerator=lambda number: jnp.full(len(values), number)) + values


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """Multiply in full precision. By default a GPU rounds the factors of a float32 product to 10 bits."""
    return jnp.dot(left, right, precision="highest")


def interpolate(table: Array, position: Array, *, extend: bool = False) -> Array:
    """Read `table` at a fractional row. Past the ends, repeat the last row or `extend` the last line."""
    row = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, len(table) - 2)
    share = position - row.astype(position.dtype)
    share = share if extend else jnp.clip(share, 0, 1)
    below, above = look_up(table, row), look_up(table, row + 1)
    return below + share * (above - below)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every floating-point leaf one dtype, on the host."""

    def convert(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def on_device(tree: Tree) -> Tree:
    """Turn NumPy leaves into JAX arrays, so that pure methods also run outside `jit`."""
    return jax.tree.map(jnp.asarray, tree)


def look_up(table: Array, index: Array) -> Array:
    """Read a table at indices that are known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_below(ordered: Array, x: Array) -> Array:
    """Count the entries under each `x`, by bisection. `ordered` is padded with infinity to a power of two."""
    count, stride = jnp.zeros(x.shape, jnp.int32), len(ordered) // 2
    while stride:
        probe = look_up(ordered, count + (stride - 1))
        count, stride = jnp.where(probe < x, count + stride, count), stride // 2
    return count


def pad_for_search(ordered: np.ndarray, smallest: int, fill: float = np.inf) -> np.ndarray:
    """Pad for `count_below`, on the host."""
    return pad(ordered, max(smallest, 1 << len(ordered).bit_length()), fill)


class FixedMatrix(typing.NamedTuple):
    """A matrix that is data, with its transpose, which a CPU would otherwise copy out for every gradient."""

    matrix: Array
    transposed: Array

    @classmethod
    def of(cls, matrix: np.ndarray) -> "FixedMatrix":
        """Lay both out, on the host."""
        return cls(as_leaf(np.ascontiguousarray(matrix)), as_leaf(np.ascontiguousarray(matrix.mT)))


@jax.custom_vjp
def times_fixed(vector: Array, fixed: FixedMatrix) -> Array:
    """Multiply rows by the matrix, or each row by its own of a stack of matrices. Only the rows get a gradient."""
    return _times(vector, fixed.matrix)


def _times(vector: Array, matrix: Array) -> Array:
    return dot(vector, matrix) if matrix.ndim == 2 else jnp.einsum("gi,gij->gj", vector, matrix, precision="highest")


times_fixed.defvjp(
    lambda vector, fixed: (_times(vector, fixed.matrix), fixed),
    lambda fixed, cotangent: (_times(cotangent, fixed.transposed), None),
)
