"""Plain rules for a function on the unit interval or box."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

CELLS = 4096


def on_grid(function: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """Evaluate a function of (places, 2) at every pair of an `x` and a `y`."""
    return function(jnp.stack(jnp.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)).reshape(len(x), len(y))


def midpoint_rule(function: Callable[[Array], Array], intervals: Array) -> Array:
    """Integrate over (intervals, 2) ends on a line, or over (boxes, 2, axes) corners."""
    if intervals.ndim == 3:
        axes = intervals.shape[2]
        side = max(2, round(CELLS ** (1 / axes)))
        shares = jnp.asarray((np.indices([side] * axes).reshape(axes, -1).T + 0.5) / side, intervals.dtype)
        means = lax.map(lambda box: function(box[0] + shares * (box[1] - box[0])).mean(), intervals)
        return means * (intervals[:, 1] - intervals[:, 0]).prod(axis=1)
    edges = jnp.linspace(0, 1, CELLS + 1, dtype=intervals.dtype)
    masses = function((edges[1:] + edges[:-1]) / 2) / CELLS
    running = jnp.interp(intervals, edges, jnp.pad(jnp.cumsum(masses), (1, 0)))
    return running[:, 1] - running[:, 0]
