"""The exposure function Y: how many units were under observation at each point of the unit interval."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.timeline import TOLERANCE, Pieces


class Exposure(NamedTuple):
    """A step function that is `heights[k]` from `knots[k]` to `knots[k + 1]`, and 0 elsewhere."""

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, pieces: Pieces, replicates: float) -> "Exposure":
        """Stack the pieces of a window."""
        knots, index = np.unique(np.concatenate([pieces.lower, pieces.upper]), return_inverse=True)
        jumps = np.bincount(index, np.concatenate([pieces.weight, -pieces.weight]))
        # Weights that are not whole do not cancel exactly, so the pieces that are open are counted too.
        covered = np.cumsum(np.bincount(index, np.concatenate([pieces.weight > 0, -1.0 * (pieces.weight > 0)]))) > 0
        return cls(knots, replicates * np.where(covered, np.cumsum(jumps), 0)[:-1])

    def pieces(self) -> Pieces:
        """Return the steps that have some exposure, as one region."""
        used = self.heights > 0
        return Pieces(self.knots[:-1][used], self.knots[1:][used], self.heights[used], np.zeros(used.sum(), int))

    def plus(self, other: "Exposure") -> "Exposure":
        """Add two exposures."""
        knots = np.union1d(self.knots, other.knots)
        return Exposure(knots, self.at(knots[:-1]) + other.at(knots[:-1]))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Evaluate Y."""
        return np.concatenate([[0], self.heights, [0]])[np.searchsorted(self.knots, positions, side="right")]

    def over(self, edges: np.ndarray) -> np.ndarray:
        """Integrate Y over each bin. A bin that only rounding lets touch the window gets exactly 0."""
        least = np.minimum(TOLERANCE, np.diff(edges) / 2)
        if len(self.heights) == 1:  # The usual window, which a search over bin counts integrates many times.
            widths = np.diff(np.clip(edges, *self.knots))
            return np.where(widths > least, widths * self.heights, 0)
        cuts = np.union1d(edges, np.clip(self.knots, edges[0], edges[-1]))
        widths, heights = np.diff(cuts), self.at(cuts[:-1])
        index, bins = np.searchsorted(edges, cuts[:-1], side="right") - 1, len(edges) - 1
        observed = np.bincount(index, widths * (heights > 0), bins) > least
        return np.where(observed, np.bincount(index, widths * heights, bins), 0)

    def gaps(self, start: float = 0.0, end: float = 1.0) -> np.ndarray:
        """Return the (lower, upper) stretches from `start` to `end` where nothing was observed."""
        cuts = np.concatenate([[start], self.knots, [end]])
        return np.stack([cuts[:-1], cuts[1:]], axis=1)[(np.pad(self.heights, 1) == 0) & (np.diff(cuts) > TOLERANCE)]
