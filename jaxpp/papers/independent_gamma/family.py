"""Step functions on one of several binnings."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.models.protocols import Family
from jaxpp.models.step_functions import FixedBins, below_one, integral_over, value_at
from jaxpp.numerics.arrays import as_leaf, capacity_for, pad
from jaxpp.numerics.trees import as_pytree


class Draw(NamedTuple):
    row: Array  # () the number of the binning
    log_levels: Array  # (capacity,) the log intensity in each of its bins


@as_pytree
@dataclass(frozen=True)
class Binnings(Family[Draw]):
    """Each binning has a row of the padded tables."""

    bins: Array  # (rows,) its number of bins
    edges: Array  # (rows, capacity + 1) padded with infinity
    observed: Array  # (rows, capacity) whether each bin has some exposure

    @classmethod
    def between(cls, edges: list[np.ndarray], exposures: list[np.ndarray]) -> "Binnings":
        """Pad and stack the binnings, on the host."""
        bins = np.array([len(each) for each in exposures], np.int32)
        return cls(as_leaf(with_spare_rows(bins)), stacked(edges, bins, np.inf), stacked(exposures, bins) > 0)

    def simplified(self) -> "Binnings | FixedBins":
        """A lone binning needs no tables, and its draws are just their levels."""
        return self if len(self.bins) > 1 else FixedBins(self.bins[0], self.edges[0], self.observed[0])

    def at(self, draw: Draw, x: Array) -> Array:
        return jnp.exp(self.watched(draw, x))

    def watched(self, draw: Draw, x: Array) -> Array:
        return value_at(jnp.asarray(draw.log_levels), self.edges[draw.row], self.bins[draw.row], x)

    def integral(self, draw: Draw, intervals: Array) -> Array:
        return integral_over(draw.log_levels, self.edges[draw.row], intervals)

    def shape_only(self, draw: Draw) -> Draw:
        return draw._replace(log_levels=below_one(draw.log_levels, self.observed[draw.row]))

    def breaks(self) -> np.ndarray | None:
        edges = np.unique(self.edges[np.isfinite(self.edges)])
        edges = edges[np.append(True, np.diff(edges) > 1e-14)]
        return edges if len(edges) <= 2048 else None


def stacked(columns: list[np.ndarray], bins: np.ndarray, fill: float = 0.0) -> Array:
    """Make a table of one value a bin, or an edge, for binnings with these numbers of `bins`.

    Spare rows round the table's height up to one of a few, and repeat the last binning.
    """
    width = capacity_for(int(bins.max())) + len(columns[0]) - int(bins[0])
    return as_leaf(with_spare_rows(np.stack([pad(each, width, fill) for each in columns])))


def with_spare_rows(table: np.ndarray) -> np.ndarray:
    """Repeat the last row, as `stacked` does."""
    return table.take(np.arange(capacity_for(len(table)) if len(table) > 1 else 1), axis=0, mode="clip")
