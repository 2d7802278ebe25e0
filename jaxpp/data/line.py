"""What all data on a line or a circle come down to: event times, and an exposure function."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxpp.data.clock import EARLY_YEARS, Clock
from jaxpp.data.covariates import Covariates
from jaxpp.data.exposure import Exposure
from jaxpp.data.resolution import Occupied
from jaxpp.data.rounding import Rounding, Ties, intervals, sample_of, without_time_zero
from jaxpp.data.timeline import TOLERANCE, Timeline
from jaxpp.data.values import as_column, as_count, as_numbers, refuse_rows
from jaxpp.errors import DataError

BLOCK = 1 << 18


class Line:
    """The base of `Events` and of the data on subjects. One-dimensional models are written against this."""

    _name: str  # of the column of times
    _readings: np.ndarray  # the events' times, or for counts the edges
    _counts: np.ndarray | None
    _parts: tuple[Covariates, ...] = ()
    _effort: np.ndarray | None = None  # rows of (start, end, weight), if the user gave an exposure
    _rounding: Rounding | None = None  # if given, `_positions` has the events spread over their intervals

    @property
    def window(self) -> Any:
        """`(start, end)`, or a sorted list of such if the window has several parts."""
        parts = [tuple(self._timeline.clock.write(row).tolist()) for row in self._intervals]
        return parts[0] if len(parts) == 1 else parts

    @property
    def replicates(self) -> int:
        """How many runs the events pool."""
        return self._replicates

    @property
    def period(self) -> float | None:
        """The period in the unit of time, or None."""
        return self._timeline.period

    @property
    def unit(self) -> str | None:
        """The unit of time, or None if the times are numbers."""
        return self._timeline.clock.unit

    def histogram(self, edges: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's count and exposure, for increasing `edges` that cover the unit interval.

        The unit interval stands for the window from first start to last end, or for one period. A level of
        `model.intensity` times a bin's exposure is its expected count. Bins are closed on the left, the last on both
        sides. An event that ends a part of the window counts in the bin that was being observed. Events whose
        times were rounded are spread over the interval that each time stands for.
        """
        edges = as_column(as_numbers(edges, "edges"), "edges")
        if len(edges) < 2 or np.any(np.diff(edges) <= 0) or edges[0] > TOLERANCE or edges[-1] < 1 - TOLERANCE:
            raise DataError("The bins' edges must increase and cover the whole window or period.")
        return self._histogram(edges)

    def _histogram(self, edges: np.ndarray, ordered: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Given the `ordered` positions, this does not pass over the events."""
        if self._counts is not None:
            return self._bin_counts(edges)
        exposure = self._exposure.over(edges)
        cuts = np.concatenate([[-np.inf], edges[1:-1] - self._timeline.rounding, [np.inf]])
        parts = (
            [np.diff(np.searchsorted(ordered, cuts))]
            if ordered is not None
            else (np.histogram(block, cuts)[0] for block in self._positions())
        )
        counts = sum(parts, np.zeros(len(exposure)))
        observed, stray = np.flatnonzero(exposure), np.flatnonzero(exposure == 0)
        before = np.searchsorted(observed, stray) - 1
        np.add.at(counts, observed[before if self.period else np.maximum(before, 0)], counts[stray])
        counts[stray] = 0
        return counts, exposure

    def __len__(self) -> int:
        return len(self._readings) if self._counts is None else int(self._counts.sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()})"

    def _observe(self, clock: Clock, intervals: np.ndarray, period: float | None, replicates: int) -> None:
        self._intervals, self._replicates = intervals, as_count(replicates, "replicates", error=DataError)
        self._timeline = Timeline(clock, float(intervals[0, 0]), float(intervals[-1, 1]), period)
        pieces = self._timeline.pieces(intervals)
        if not np.isfinite(self._timeline.length) or not np.sum(pieces.upper - pieces.lower) > 2 * TOLERANCE:
            raise DataError(
                "The window is too long to compute with, or covers under a billionth of its span or period."
            )
        self._exposure = Exposure.of(pieces, self._replicates)

    def _positions(self) -> Iterator[np.ndarray]:
        """Yield the events, or the counts' edges, on the unit interval, in blocks that keep memory flat."""
        for first in range(0, len(self._readings), BLOCK):
            yield self._timeline.position(self._readings[first : first + BLOCK])

    def _ordered(self) -> np.ndarray:
        """Return the events on the unit interval, sorted."""
        positions = np.concatenate([np.empty(0), *self._positions()])
        positions.sort()
        return positions

    def _recorded(self) -> np.ndarray:
        """Return the readings of the events' times, as they were given."""
        raise NotImplementedError

    def _find_rounding(self) -> Rounding | None:
        """Say how the recorded times look rounded, if they do."""
        raise NotImplementedError

    def _round(self, rounding: Rounding | None) -> Self:
        """Read the times under this rounding from now on. Whatever changes the times calls this afterwards."""
        self._rounding = rounding
        vars(self).pop("_occupied", None)
        return self

    def _as_recorded(self) -> Self:
        """Return these data with every time taken as exact, whether or not it looks rounded."""
        return copy.copy(self)._round(None)

    @cached_property
    def _occupied(self) -> Occupied:
        """Where the events lie, or a large sample of them. Counts have no times, and occupy nothing."""
        recorded = sample_of(self._recorded()) if self._counts is None else np.empty(0)
        positions = self._timeline.position(recorded)
        if self._rounding is None or not len(recorded):
            ties = Ties.of(positions)
            return Occupied(ties.times, ties.times, ties.counts)
        ties = Ties.of(without_time_zero(positions, self._rounding))
        return Occupied(*intervals(ties.times, self._rounding, self._exposure), ties.counts)

    def _fine_edges(self, cells: int) -> np.ndarray:
        """Return the edges of so many equal cells, with further cuts where the events crowd together."""
        edges = np.linspace(0, 1, cells + 1)
        crowded = self._occupied.crowd(cells // 16)
        return np.union1d(edges, self._occupied.halve_fullest(edges[[0, -1]], cells // 8)) if crowded else edges

    def _spell_step(self) -> str:
        """Write the step that the times were rounded to."""
        assert self._rounding is not None
        return f"{self._rounding.step * self._timeline.length:.4g}" + (f" {self.unit}(s)" if self.unit else "")

    def _require_calendar(self) -> None:
        """Refuse dates that Python's calendar lacks, which neither a plot nor a saved file can hold."""
        if self.unit is None:
            return
        remedy = f"It cannot be drawn or saved. {EARLY_YEARS}"
        for name, readings in ((self._name, self._readings), ("window", self._intervals.ravel())):
            times = self._timeline.clock.write(readings)
            outside = (times.year < 1) | (times.year > 9999)
            refuse_rows(outside, name, "lies outside the years 1 to 9999", remedy, times.year)

    def _cautions(self) -> list[str]:
        """What a fit should warn of in these data."""
        return []

    def _describe(self) -> str:
        raise NotImplementedError

    def _bin_counts(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise DataError(f"{type(self).__name__} counts cannot be put into bins, since the subjects' intervals overlap.")
