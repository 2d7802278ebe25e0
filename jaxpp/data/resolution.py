"""Cells on the unit interval that resolve a data set's events, wherever in the window those lie."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from jaxpp.data.timeline import TOLERANCE

_CROWDED, _FEWEST_CROWDED = 8, 6  # A crowded cell holds over 8 times the average count, and over 6 events.
_NARROWEST = 20 * TOLERANCE


class Occupied(NamedTuple):
    """The distinct times of events, in order, each as the interval that it stands for. An exact time has no width."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return the times by which these shares of the events have happened."""
        running = np.cumsum(self.counts)
        return self.middles[np.searchsorted(running, shares * running[-1])]

    def crowd(self, cells: int) -> bool:
        """Whether one of so many equal cells would hold far more than its share of the events."""
        fullest = np.bincount(np.clip(self.middles * cells, 0, cells - 1).astype(int), self.counts, 1).max()
        return len(self.counts) > 1 and fullest > max(_CROWDED * self.counts.sum() / cells, _FEWEST_CROWDED)

    def whole_steps(self, step: float) -> np.ndarray:
        """Return the edges of every interval that a time could have been rounded from, with events or without."""
        known = np.unique(np.concatenate([[0], self.lower, self.upper]))
        known = known[(np.diff(known, prepend=-1) > step / 100) & (known < 1 - step / 100)]
        known = np.append(known, 1)
        numbers = np.append(0, np.cumsum(np.maximum(np.rint(np.diff(known) / step), 1)))
        return np.interp(np.arange(numbers[-1] + 1), numbers, known)

    def halve_fullest(self, edges: np.ndarray, cells: int) -> np.ndarray:
        """Halve the cell with the most events, again and again, until there are `cells` or none can be halved.

        That puts edges near the events' quantiles, but never at an event, and widens the cells gradually where the
        events thin out. No cut falls inside the interval of a rounded time.
        """
        middles, running = self.middles, np.append(0, np.cumsum(self.counts))
        fullest_first: list[tuple[float, float, float]] = []

        def offer(start: float, end: float) -> None:
            first, last = np.searchsorted(middles, [start, end if end < 1 else np.inf])
            if last - first > 1 and end - start > _NARROWEST:
                heapq.heappush(fullest_first, (running[first] - running[last], start, end))

        moved = np.unique([0, *self._outside_intervals(edges[1:-1])])
        cuts = [*moved[(np.diff(moved, prepend=-1) > TOLERANCE) & (moved < 1 - TOLERANCE)].tolist(), 1.0]
        for start, end in itertools.pairwise(cuts):
            offer(start, end)
        while fullest_first and len(cuts) <= cells:
            _, start, end = heapq.heappop(fullest_first)
            cut = float(self._outside_intervals(np.array((start + end) / 2)))
            if start + TOLERANCE < cut < end - TOLERANCE:
                cuts.append(cut)
                offer(start, cut)
                offer(cut, end)
        return np.sort(cuts)

    def _outside_intervals(self, cuts: np.ndarray) -> np.ndarray:
        """Move each cut that falls inside an interval to the nearer end of it."""
        index = np.minimum(np.searchsorted(self.upper, cuts), len(self.upper) - 1)
        lower, upper = self.lower[index], self.upper[index]
        return np.where((lower < cuts) & (cuts < upper), np.where(cuts - lower < upper - cuts, lower, upper), cuts)
