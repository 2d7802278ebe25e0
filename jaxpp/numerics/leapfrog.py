"""The leapfrog integrator of Hamiltonian Monte Carlo, on pytrees."""

from collections.abc import Callable
from typing import TypeVar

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
) -> tuple[Point, Point]:
    """Return the point and the momentum after `steps` steps. Each is half a drift, a kick, and half a drift.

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

    def step(_: Array, carry: tuple[Point, Point]) -> tuple[Point, Point]:
        middle, momentum = drift(*carry)
        force = jax.tree.map(jnp.nan_to_num, gradient(middle))
        return drift(middle, jax.tree.map(lambda push, pull, size: push + pull * size, momentum, force, step_sizes))

    return lax.fori_loop(0 if isinstance(steps, int) else jnp.zeros_like(steps), steps, step, (point, momentum))
