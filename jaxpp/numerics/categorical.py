"""Many categorical draws at once, with the categories on the first axis."""

import functools
import operator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.forms import by_device

GROUP = 8


def draw_rows(weights: Array, uniforms: Array, outside: ArrayLike = 0, *, unrolled: int = 16) -> tuple[Array, Array]:
    """Draw a row for each column of `weights` by inversion, and return the columns' totals too.

    The result is -1 with the weight `outside`, for a column of zeros, and for the rare search that rounding carries
    past the last positive weight.
    """
    return by_device(
        cpu=lambda: _down_a_tree(weights, uniforms, outside, unrolled),
        accelerator=lambda: _by_running_sum(weights, uniforms, outside),
    )


def _by_running_sum(weights: Array, uniforms: Array, outside: ArrayLike) -> tuple[Array, Array]:
    """Sums made in parallel need not increase, so only a row with some weight is ever taken."""
    running, rows = jnp.cumsum(weights, axis=0), jnp.arange(len(weights), dtype=jnp.int32)[:, None]
    passed = (running > uniforms * (running[-1] + outside)) & (weights > 0)
    index = jnp.where(passed, rows, len(weights)).min(axis=0)
    return jnp.where(index < len(weights), index, -1), running[-1]


def _down_a_tree(weights: Array, uniforms: Array, outside: ArrayLike, unrolled: int) -> tuple[Array, Array]:
    """On a CPU, a running sum over all rows costs more than computing the weights."""
    levels = [weights]
    while len(levels[-1]) > unrolled:
        rows = jnp.pad(levels[-1], ((0, -len(levels[-1]) % GROUP), (0, 0)))
        levels[-1] = rows
        levels.append(fusion_barrier(_add(jnp.split(rows, GROUP))))
    total = fusion_barrier(_add(list(levels[-1])))
    index, left = _descend(list(levels[-1]), uniforms * (total + outside))
    for level in levels[-2::-1]:
        stride, parent = len(level) // GROUP, fusion_barrier(jnp.clip(index, 0, len(level) // GROUP - 1))
        children = [
            jnp.take_along_axis(part, parent[None], 0, mode="promise_in_bounds", wrap_negative_indices=False)[0]
            for part in jnp.split(level, GROUP)
        ]
        child, left = _descend(children, fusion_barrier(left))
        index = jnp.where((index < 0) | (child < 0), -1, child * stride + parent)
    return index, total


def _add(parts: list[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _descend(weights: list[Array], target: Array) -> tuple[Array, Array]:
    """Find the first running sum above `target`, and what is left of the target there."""
    index, running, passed = jnp.zeros(target.shape, jnp.int32), jnp.zeros_like(target), jnp.zeros_like(target)
    for weight in weights:
        running = running + weight
        index, passed = index + (running <= target), jnp.where(running <= target, running, passed)
    return jnp.where(index < len(weights), index, -1), target - passed
