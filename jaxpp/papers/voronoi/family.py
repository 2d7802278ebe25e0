"""Step functions on the Voronoi cells of a pattern of sites."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.models.protocols import Family, HasRandomSteps
from jaxpp.models.step_functions import integral_over, value_at
from jaxpp.numerics.trees import as_pytree
from jaxpp.papers.voronoi.cells import edges_of


class Draw(NamedTuple):
    """Places and intensities are on the domain, rescaled to length 1."""

    size: Array  # () the number of cells
    sites: Array  # (capacity,) increasing
    log_levels: Array  # (capacity,) the log intensity in each cell


@as_pytree
@dataclass(frozen=True)
class VoronoiCells(Family[Draw], HasRandomSteps[Draw]):
    """On a circle, the first edge may lie up to a turn to either side of 0."""

    span: Array  # (2,) the domain's ends, on the window's unit interval
    closed: bool = field(metadata={"static": True})

    def at(self, draw: Draw, x: Array) -> Array:
        return jnp.exp(self.watched(draw, x))

    def watched(self, draw: Draw, x: Array) -> Array:
        edges = self.step_edges(draw)
        return value_at(self._log_levels(draw), edges, draw.size, x - jnp.floor(x - edges[0]) if self.closed else x)

    def integral(self, draw: Draw, intervals: Array) -> Array:
        edges, log_levels = self.step_edges(draw), self._log_levels(draw)
        edges = jnp.minimum(edges, edges[draw.size])
        turns = (-1, 0, 1) if self.closed else (0,)
        return jnp.stack([integral_over(log_levels, edges + turn, intervals) for turn in turns]).sum(axis=0)

    def reach(self) -> np.ndarray:
        return np.asarray(self.span)

    def step_edges(self, draw: Draw) -> Array:
        low, high = self.span
        edges = edges_of(draw.size[None], draw.sites[:, None], closed=self.closed)[:, 0]
        return low + (high - low) * jnp.where(jnp.arange(len(edges), dtype=jnp.int32) <= draw.size, edges, jnp.inf)

    def step_function(self, draw: Draw) -> tuple[Array, Array]:
        edges, levels = self.step_edges(draw), jnp.exp(self._log_levels(draw))
        if self.closed:  # Three turns cover the window, wherever the first edge lies. Spare cells get no length.
            starts = jnp.minimum(edges[:-1], edges[draw.size])
            starts, levels = jnp.concatenate([starts - 1, starts, starts + 1]), jnp.tile(levels, 3)
        else:
            starts = jnp.where(jnp.arange(len(levels)) < draw.size, edges[:-1], jnp.inf)
        return starts.at[0].set(-jnp.inf), levels

    def _log_levels(self, draw: Draw) -> Array:
        return draw.log_levels - jnp.log(self.span[1] - self.span[0])
