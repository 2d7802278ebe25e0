"""Padded vectors for many chains at once, with the chains on the last axis.

`vmap` puts chains first, so a processor's vector lanes run along each short vector, where shifts and masks defeat them.
With the axes (slot, chain), a lane is a chain. A chain's scalars then have the one axis (chain,), and broadcast.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpp.numerics import random


def across_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(problem, *arguments)`, written for a last axis of chains, into one for a single chain.

    Under `vmap` with a shared problem, the result puts all the chains in one call.
    """

    def alone(problem: Any, *arguments: Any) -> Any:
        results = function(problem, *jax.tree.map(lambda leaf: leaf[..., None], arguments))
        return jax.tree.map(lambda leaf: leaf[..., 0], results)

    def together(size: int, batched: list[Any], problem: Any, *arguments: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):
            results = jax.vmap(alone, tuple(jax.tree.map(lambda flag: 0 if flag else None, batched)))(
                problem, *arguments
            )
        else:

            def to_lanes(leaf: Array, flag: bool) -> Array:
                return jnp.moveaxis(leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape)), 0, -1)

            results = function(problem, *jax.tree.map(to_lanes, arguments, tuple(batched[1:])))
            results = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    wrapped = jax.custom_batching.custom_vmap(alone)
    wrapped.def_vmap(together)
    return wrapped


def uniform(keys: random.Key, size: int, dtype: DTypeLike) -> Array:
    """Draw (size, chains) uniforms."""
    return jax.vmap(lambda key: random.uniform(key, size, dtype), out_axes=1)(keys)


def slots(values: Array) -> Array:
    """Number the slots."""
    return jnp.arange(len(values), dtype=jnp.int32)[:, None]


def pick(values: Array, index: Array) -> Array:
    """Read each chain's slot, or its several slots. An index out of range reads the nearest end."""
    rows = jnp.clip(jnp.atleast_2d(index), 0, len(values) - 1)
    return jnp.take_along_axis(values, rows, 0, mode="promise_in_bounds", wrap_negative_indices=False).reshape(
        index.shape
    )


def extend(values: Array, before: int, after: int) -> Array:
    """Add slots of zeros."""
    return jnp.pad(values, ((before, after), (0, 0)))


def earlier(values: Array) -> Array:
    """For each slot, the value in the one before."""
    return extend(values[:-1], 1, 0)


def later(values: Array) -> Array:
    """For each slot, the value in the one after."""
    return extend(values[1:], 0, 1)


def splice(values: Array, index: Array, change: ArrayLike, inserted: ArrayLike = 0) -> Array:
    """Insert a value at `index` where `change` is 1, and delete that one where it is -1."""
    moved = jnp.where(jnp.less(change, 0), later(values), jnp.where(slots(values) == index, inserted, earlier(values)))
    return jnp.where((slots(values) < index) | (change == 0), values, moved)
