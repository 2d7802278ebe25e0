"""The leapfrog integrators of Hamiltonian Monte Carlo, on pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Point = TypeVar("Point")


def leapfrog(
    gradient: Callable[[Point], Point],
    point: Point,
    momentum: Point,
    step_sizes: Point,
    steps: int | Array,
    rebound: Callable[[Point, Point, Point], tuple[Point, Point]] | None = None,
) -> tuple[Point, Point, Point]:
    """Return the point and the momentum after `steps` steps, and the first gradient, from which a caller may tune.

    A step is half a drift, a kick, and half a drift.

    Args:
        gradient: Of the log density. It need only be approximate, if the end is accepted against the exact density.
        point: Where the path starts.
        momentum: Standard normal, in the shape of the point.
        step_sizes: One for each coordinate, which amounts to a diagonal mass matrix.
        steps: The number of gradients that are evaluated.
        rebound: For a bounded space. It takes the points before and after a drift and the momentum, and returns the
            point and the momentum to go on with. It must be reversible and keep volume.
    """

    def drift(point: Point, momentum: Point) -> tuple[Point, Point]:
        moved = jax.tree.map(lambda place, push, size: place + push * size / 2, point, momentum, step_sizes)
        return (moved, momentum) if rebound is None else rebound(point, moved, momentum)

    def step(index: Array, carry: tuple[Point, Point, Point]) -> tuple[Point, Point, Point]:
        middle, momentum = drift(*carry[:2])
        force = jax.tree.map(lambda pull: jnp.where(jnp.isfinite(pull), pull, 0), gradient(middle))
        first = jax.tree.map(lambda now, kept: jnp.where(index == 0, now, kept), force, carry[2])
        momentum = jax.tree.map(lambda push, pull, size: push + pull * size, momentum, force, step_sizes)
        return *drift(middle, momentum), first

    zero = 0 if isinstance(steps, int) else jnp.zeros_like(steps)
    return lax.fori_loop(zero, steps, step, (point, momentum, momentum))


class Path(NamedTuple):
    """Where a path has got to."""

    point: Any
    momentum: Any
    gain: Array  # in the log ratio, since the start
    extra: Any  # whatever else the target returned at `point`


def split_leapfrog(
    log_ratio: Callable[[Point], tuple[Array, Any]], start: Path, step_size: Array, steps: Array
) -> Path:
    """Follow a path under a density that is a standard normal times exp(`log_ratio`).

    The normal's part of the motion is a rotation, and is made exactly (Shahbaba et al., 2014). So only the rest of the
    density limits the step size, however many coordinates there are. The rotation is written as a kick, a drift and a
    kick, which keep volume even when their sizes are rounded.
    """
    drift, restoring = jnp.sin(step_size), jnp.tan(step_size / 2)

    def step(index: Array, carry: tuple[Path, Array]) -> tuple[Path, Array]:
        # The first pass only evaluates the start, so that the target is compiled once.
        path, first_value = carry
        moves, half_kicks = index > 0, (index > 0).astype(drift.dtype) + (index < steps)
        point = jax.tree.map(lambda place, push: place + moves * drift * push, path.point, path.momentum)
        (value, extra), gradient = jax.value_and_grad(log_ratio, has_aux=True)(point)
        momentum = jax.tree.map(
            lambda push, pull, place: push + half_kicks * (step_size / 2 * pull - restoring * place),
            path.momentum,
            gradient,
            point,
        )
        first_value = jnp.where(moves, first_value, value)
        return Path(point, momentum, value - first_value, extra), first_value

    return lax.fori_loop(jnp.zeros_like(steps), steps + 1, step, (start, start.gain))[0]
