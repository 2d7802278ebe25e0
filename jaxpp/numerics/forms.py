"""Choosing between the form of a computation that suits a CPU and the form that suits an accelerator.

A CPU is fastest with short loops that stay in its cache. On a GPU every pass of a loop launches kernels, and a loop of
unknown length waits for the host. Both forms give the same result, up to rounding. The choice is made when the code is
lowered for a device, so one traced function serves both.
"""

from collections.abc import Callable
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")
Tile = TypeVar("Tile")
Form = Literal["cpu", "accelerator"]

# Inside `with only("cpu"):` just that form is traced, which saves time where the device is known. JAX keys its caches
# on the value. Tests use it to run the accelerator's forms on a CPU.
only = jax.make_user_context(None)


def form_for(device: jax.Device | None = None) -> Form:
    """Say on the host which form a device gets; by default the device that JAX would use."""
    chosen = device or jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return only.value or ("cpu" if getattr(chosen, "platform", chosen) == "cpu" else "accelerator")


def by_device(*arguments: object, cpu: Callable[..., Result], accelerator: Callable[..., Result]) -> Result:
    """Call the form that suits the device."""
    if only.value is not None:
        return (cpu if only.value == "cpu" else accelerator)(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def map_tiles(function: Callable[[Tile], Result], tiles: Tile) -> Result:
    """Apply a function along the first axis: on a CPU one tile after another, so that each stays in the cache."""

    def in_turn(tiles: Tile) -> Result:
        few = len(jax.tree.leaves(tiles)[0]) <= 2  # A loop writes its results in place, which does not vectorise.
        return lax.scan(lambda _, tile: (None, function(tile)), None, tiles, unroll=few)[1]

    return by_device(tiles, cpu=in_turn, accelerator=jax.vmap(function))


def sum_tiles(function: Callable[[Tile], Array], tiles: Tile, zero: Array) -> Array:
    """Add up a function's results along the first axis."""
    return by_device(
        cpu=lambda: lax.scan(lambda running, tile: (running + function(tile), None), zero, tiles)[0],
        accelerator=lambda: jax.vmap(function)(tiles).sum(axis=0),
    )


def skipping(with_shortcuts: Callable[[], Result], in_full: Callable[[], Result]) -> Result:
    """Skip work by loops whose length depends on the values, except where doing all of it at once is faster."""
    return by_device(cpu=with_shortcuts, accelerator=in_full)


def switch(index: Array, branches: list[Callable[[], Result]]) -> Result:
    """Like `lax.switch`. An accelerator computes every branch and selects, so that the host need not decide."""

    def select() -> Result:
        which = jnp.clip(index, 0, len(branches) - 1)
        return jax.tree.map(lambda *cases: lax.select_n(which, *cases), *(branch() for branch in branches))

    return by_device(cpu=lambda: lax.switch(index, branches), accelerator=select)
