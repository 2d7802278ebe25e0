"""What all data on a line or a circle come down to: event times, and an exposure function."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from jaxpp.data.clock import EARLY_YEARS
from jaxpp.data.covariates import Covariates
from jaxpp.data.exposure import Exposure
from jaxpp.data.resolution import Occupied
from jaxpp.data.rounding import Rounding, Ties, intervals, sample_of, without_time_zero
from jaxpp.data.timeline import TOLERANCE, Timeline
from jaxpp.data.values import refuse_rows
from jaxpp.errors import DataError
from jaxpp.notes import Note

BLOCK = 1 << 18


class LineData(ABC):
    """The base of the data on events and on subjects. One-dimensional models are written against this.

    A *reading* is a time as a float64 in the user's unit. A *position* is a time on the unit interval.
    """

    kind: ClassVar[str]  # the name of the public type
    name: str  # of the column of times
    timeline: Timeline  # maps readings to positions
    intervals: np.ndarray  # (parts, 2) the readings at which each part of the window starts and ends
    replicates: float  # not a whole number for a fold of the events
    exposure: Exposure  # on the unit interval, with the replicates
    readings: np.ndarray  # the events' times, or for counts over time the edges
    counts: np.ndarray | None  # if given, the events' times are unknown
    rounding: Rounding | None  # if given, `positions` has the events spread over the intervals that they stand for

    @property
    def period(self) -> float | None:
        return self.timeline.period

    @property
    def window(self) -> Any:
        """`(start, end)` as the user writes times, or a list of such."""
        parts = [tuple(self.timeline.clock.write(row).tolist()) for row in self.intervals]
        return parts[0] if len(parts) == 1 else parts

    @property
    def unit(self) -> str | None:
        return self.timeline.clock.unit

    @property
    def covariate_sets(self) -> tuple[Covariates, ...]:
        """The groups of covariates, of which data on a line have at most one."""
        return ()

    @property
    def beyond_one_series(self) -> str | None:
        """Name what these events or counts have that only `Additive` can fit, if anything."""
        return None

    def __len__(self) -> int:
        return len(self.readings) if self.counts is None else int(self.counts.sum())

    def histogram(self, edges: np.ndarray, ordered: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's count and exposure. Given the `ordered` positions, this does not pass over the events."""
        if len(edges) < 2 or np.any(np.diff(edges) <= 0) or edges[0] > TOLERANCE or edges[-1] < 1 - TOLERANCE:
            raise DataError("The bins' edges must increase and cover the whole window or period.")
        if self.counts is not None:
            return self._binned_counts(edges)
        exposure = self.exposure.over(edges)
        cuts = np.concatenate([[-np.inf], edges[1:-1] - self.timeline.float_error, [np.inf]])
        blocks = map(np.sort, self.positions()) if ordered is None else [ordered]
        counts = sum((np.diff(np.searchsorted(block, cuts)) for block in blocks), np.zeros(len(exposure)))
        if exposure.all():
            return counts, exposure
        observed, stray = np.flatnonzero(exposure), np.flatnonzero(exposure == 0)
        before = np.searchsorted(observed, stray) - 1
        np.add.at(counts, observed[before if self.period else np.maximum(before, 0)], counts[stray])
        counts[stray] = 0
        return counts, exposure

    def positions(self) -> Iterator[np.ndarray]:
        """Yield the events, or the counts' edges, on the unit interval, in blocks that keep memory flat."""
        for first in range(0, len(self.readings), BLOCK):
            yield self.timeline.position(self.readings[first : first + BLOCK])

    def ordered(self) -> np.ndarray:
        """Return the events on the unit interval, sorted."""
        positions = np.concatenate([np.empty(0), *self.positions()])
        positions.sort()
        return positions

    @cached_property
    def occupied(self) -> Occupied:
        """Where the events lie, or a large sample of them. Counts have no times, and occupy nothing."""
        recorded = sample_of(self._recorded_times()) if self.counts is None else np.empty(0)
        positions = self.timeline.position(recorded)
        if self.rounding is None or not len(recorded):
            ties = Ties.of(positions)
            return Occupied(ties.times, ties.times, ties.counts)
        ties = Ties.of(without_time_zero(positions, self.rounding))
        return Occupied(*intervals(ties.times, self.rounding, self.exposure), ties.counts)

    def fine_edges(self, cells: int) -> np.ndarray:
        """Return the edges of so many equal cells, with further cuts where the events crowd together."""
        edges = np.linspace(0, 1, cells + 1)
        crowded = self.occupied.crowd(cells // 16)
        return np.union1d(edges, self.occupied.halve_fullest(edges[[0, -1]], cells // 8)) if crowded else edges

    def require_calendar(self) -> None:
        """Refuse dates that Python's calendar lacks, which neither a plot nor a saved file can hold."""
        if self.unit is None:
            return
        remedy = f"It cannot be drawn or saved. {EARLY_YEARS}"
        for name, readings in ((self.name, self.readings), ("window", self.intervals.ravel())):
            years = self.timeline.clock.write(readings).year
            refuse_rows((years < 1) | (years > 9999), name, "lies outside the years 1 to 9999", remedy, years)

    @abstractmethod
    def find_rounding(self) -> Rounding | None:
        """Say how the recorded times look rounded, if they do."""

    @abstractmethod
    def with_rounding(self, rounding: Rounding | None) -> Self:
        """Return these data read under this rounding. None takes every time as exact."""

    @abstractmethod
    def split(self, folds: int, rng: np.random.Generator) -> Sequence[tuple["LineData", "LineData"]]:
        """Divide the data at random. Return, for each fold, the rest of the data and the fold's own."""

    @abstractmethod
    def aligned(self, other: object) -> "LineData":
        """Return new data on this timeline and with this coding of covariates, or refuse data that cannot be."""

    @abstractmethod
    def pooled(self, other: Self) -> Self:
        """Add aligned data to these."""

    @abstractmethod
    def describe(self) -> str:
        """Say in a phrase what the data are."""

    @abstractmethod
    def notes(self) -> list[Note]:
        """Return what a reader of the results should know about the data, and what a fit should warn of."""

    @abstractmethod
    def _recorded_times(self) -> np.ndarray:
        """Return the readings of the events' times, as they were given."""

    def _binned_counts(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise DataError(f"{self.kind} counts cannot be put into bins, since the subjects' intervals overlap.")

    def _spell_step(self, rounding: Rounding) -> str:
        """Write the step that the times were rounded to."""
        return f"{rounding.step * self.timeline.length:.4g}" + (f" {self.unit}(s)" if self.unit else "")
