"""Event times on a line or a circle."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxpp.data.clock import Clock, DateClock, as_datetimes, as_unit, holds_datetimes
from jaxpp.data.exposure import Exposure
from jaxpp.data.line import BLOCK, Line
from jaxpp.data.rounding import Rounding, rounding_of_events, sample_of, spread_events
from jaxpp.data.timeline import TOLERANCE, describe, read_intervals
from jaxpp.data.values import as_array, as_column, as_numbers, column_name, frozen, refuse_rows
from jaxpp.errors import DataError

_READINGS = {
    "down": "Each is read as the interval that starts at it.",
    "up": "Each is read as the interval that ends at it.",
    "nearest": "Each is read as the interval around it.",
    "span": (
        "Each is read as an interval, and these were narrowed to fit the window, so rates are a little high. "
        "To avoid that, end the window one step after the last time."
    ),
}


class Events(Line):
    """Event times, pooled over `replicates` independent runs of one process.

    Args:
        times: Numbers or datetimes, in any order. Ties are fine. If they show that the times were rounded, each time is
            read as an interval, and a fit's summary says how.
        window: When the process was watched: `(start, end)`, or a list of such. Both ends count as inside. The
            default is the events' span, or whole periods. Give it if you know it: time without events is evidence.
        replicates: How many runs the times pool. Results are for one run.
        period: Folds time onto a circle. Phase 0 is time 0, or for datetimes local midnight (Monday's, for a week).
            With datetimes it is a number of `unit`s, a duration, or a name such as `"day"` or `"week"`.
        unit: For datetimes, the unit of time that intensities are per.

    Raises:
        DataError: If anything is missing, infinite, outside the window or inconsistent.
    """

    def __init__(
        self, times: Any, window: Any = None, *, replicates: int = 1, period: Any = None, unit: str = "day"
    ) -> None:
        self._name = name = column_name(times, "times")
        clock, self._readings = _read_times(times, name, as_unit(unit), window, one_zone=period is not None)
        cycle = None if period is None else clock.period(period)
        self._window_given = window is not None
        intervals = _span(self._readings, clock, cycle) if window is None else read_intervals(window, clock, "window")
        self._observe(clock, intervals, cycle, replicates)
        self._counts = None
        if window is not None:
            self._check_inside()
        self._round(self._find_rounding())

    @classmethod
    def from_counts(cls, counts: Any, edges: Any, *, replicates: int = 1, unit: str = "day") -> Self:
        """Make events of which only the `counts` between consecutive `edges` are known."""
        self, name = cls.__new__(cls), column_name(counts, "counts")
        self._name, self._window_given = column_name(edges, "edges"), True
        self._counts = totals = as_column(as_numbers(counts, name), name)
        refuse_rows(totals < 0, name, "is negative", "Correct those counts.", totals)
        refuse_rows(totals % 1 != 0, name, "is not a whole number", "Pass counts, not rates.", totals)
        clock, self._readings = _read_times(edges, self._name, as_unit(unit))
        if not len(totals) or len(self._readings) != len(totals) + 1:
            raise DataError(
                f"There are {len(totals)} counts and {len(self._readings)} edges. "
                "Give at least one count, and one more edge than counts."
            )
        unsorted = np.diff(self._readings, prepend=-np.inf) <= 0
        refuse_rows(unsorted, self._name, "does not increase", "Sort the intervals, and give each edge once.")
        self._observe(clock, self._readings[None, [0, -1]], None, replicates)
        return self

    @property
    def times(self) -> Any:
        """The times in the order given: a read-only float64 array, or a `DatetimeIndex`."""
        if self._counts is not None:
            raise AttributeError("These events were made from counts and have no times. See `counts` and `edges`.")
        return self._timeline.clock.write(frozen(self._readings))

    @property
    def counts(self) -> np.ndarray | None:
        """The counts given to `from_counts`, or None."""
        return None if self._counts is None else self._counts.astype(np.int64)

    @property
    def edges(self) -> Any:
        """The edges given to `from_counts`, or None."""
        return None if self._counts is None else self._timeline.clock.write(frozen(self._readings))

    def _describe(self) -> str:
        line, parts = self._timeline, len(self._intervals)
        text = f"{len(self):,} event{'s' * (len(self) != 1)}"
        text += "" if self._counts is None else f" counted in {len(self._counts):,} intervals"
        text += f" on {describe(np.array([line.start, line.end]), line.clock)}"
        text += f" in {parts} parts" * (parts > 1) + f", {self.replicates:,} replicates" * (self.replicates > 1)
        return text + (f", period {line.period:g}{f' {self.unit}(s)' if self.unit else ''}" if line.period else "")

    def _notes(self) -> list[str]:
        """What a reader of the results should know about the data."""
        notes = []
        if not self._window_given:
            notes.append(
                f"No window was given, so it is the events' span{', in whole periods' if self.period else ''}."
            )
        if self._rounding is not None:
            reading = _READINGS[self._rounding.direction]
            notes.append(f"The times look rounded to steps of {self._spell_step()}. {reading}")
        return notes

    def _find_rounding(self) -> Rounding | None:
        if self._counts is not None:
            return None
        positions = self._timeline.position(sample_of(self._readings))
        return rounding_of_events(positions, self._exposure, whole_steps=bool(self.unit) or not self._window_given)

    def _round(self, rounding: Rounding | None) -> Self:
        vars(self).pop("_spread", None)
        return super()._round(rounding)

    def _recorded(self) -> np.ndarray:
        return self._readings

    @cached_property
    def _spread(self) -> np.ndarray:
        assert self._rounding is not None
        return spread_events(self._timeline.position(self._readings), self._rounding, self._exposure)

    def _positions(self) -> Iterator[np.ndarray]:
        if self._rounding is None or not len(self):
            return super()._positions()
        return (self._spread[first : first + BLOCK] for first in range(0, len(self), BLOCK))

    def _check_inside(self) -> None:
        starts, ends = self._intervals.T
        inside = np.empty(len(self._readings), bool)
        for first in range(0, len(inside), BLOCK):
            block = self._readings[first : first + BLOCK]
            part = np.searchsorted(starts, block, side="right") - 1
            inside[first : first + BLOCK] = (part >= 0) & (block <= ends[part])
        if not inside.all():
            parts = ", ".join(describe(row, self._timeline.clock) for row in self._intervals[:4])
            fault = f"lies outside the window {parts}{', ...' * (len(starts) > 4)}"
            refuse_rows(~inside, self._name, fault, "Widen the window or remove those events.", self.times)

    def _reread(self, other: Any) -> "Events":
        """Return `other` on this timeline, refusing times that do not mean what these do."""
        if not isinstance(other, Events):
            raise TypeError(f"new_data must be Events, not {type(other).__name__}.")
        if other.unit != self.unit:
            theirs, ours = (f"datetimes with unit '{x.unit}'" if x.unit else "numbers" for x in (other, self))
            raise DataError(f"The new times are {theirs}, but the fitted ones are {ours}.")
        if other.period is not None and other.period != self.period:
            raise DataError(f"The new data has period {other.period:g}, but the fit has {self.period}.")
        moved, line = copy.copy(other), self._timeline
        if other._timeline.clock != line.clock:
            moved._readings, moved._intervals = (
                line.clock.read(other._timeline.clock.write(part.ravel()), "new_data").reshape(part.shape)
                for part in (other._readings, other._intervals)
            )
        moved._timeline, moved._exposure = line, Exposure.of(line.pieces(moved._intervals), other.replicates)
        return moved._round(None if self._rounding is None else moved._find_rounding())

    def _pooled(self, other: "Events") -> Self:
        """Add events that are on this timeline, as further replicates."""
        pooled = self._like(np.concatenate([self._readings, other._readings]))
        pooled._exposure = self._exposure.plus(other._exposure)
        rows = np.concatenate([self._intervals, other._intervals])
        starts, ends = np.sort(rows, axis=0).T
        apart = starts[1:] > ends[:-1]
        pooled._intervals = np.stack([starts[np.append(True, apart)], ends[np.append(apart, True)]], axis=1)
        open_parts = np.searchsorted(starts, starts, side="right") - np.searchsorted(ends, starts, side="right")
        overlap = open_parts.max() > 1
        pooled._replicates = self.replicates + other.replicates if overlap else max(self.replicates, other.replicates)
        return pooled._round(pooled._find_rounding())

    def _split(self, folds: int, rng: np.random.Generator) -> list[tuple[Self, Self]]:
        """Thin at random. Return, for each fold, the other events and its own, each under its share of the exposure."""

        def thinned(values: np.ndarray, share: float) -> Any:
            part: Any = self._like(values)
            part._replicates = share * self.replicates
            part._exposure = self._exposure._replace(heights=share * self._exposure.heights)
            return part._round(self._rounding)

        if self._counts is None:
            fold = rng.integers(folds, size=len(self))
            pairs = [(self._readings[fold != each], self._readings[fold == each]) for each in range(folds)]
        else:
            shares = rng.multinomial(self._counts.astype(np.int64), np.full(folds, 1 / folds))
            pairs = [(self._counts - held, held) for held in shares.T]
        return [(thinned(kept, 1 - 1 / folds), thinned(held, 1 / folds)) for kept, held in pairs]

    def _merge_counts(self, edges: np.ndarray) -> np.ndarray:
        assert self._counts is not None
        known, wanted = self._timeline.position(self._readings), np.clip(edges, 0, 1)
        index = np.searchsorted(known, wanted - TOLERANCE)
        for position in wanted[known[index] > wanted + TOLERANCE][:1]:
            raise DataError(
                f"A bin's edge at {self._timeline.label(np.array([position]))[0]} splits an interval of the counts. "
                "Leave `bins` at its default, or choose edges among the counts' own."
            )
        return np.diff(np.concatenate([[0], np.cumsum(self._counts)])[index])

    def _like(self, values: np.ndarray) -> Self:
        """Return other readings, which are exact, or other counts, under the same observation."""
        other = self._as_recorded()
        other._window_given = True
        setattr(other, "_readings" if self._counts is None else "_counts", values.astype(np.float64))
        return other


def _read_times(
    times: Any, name: str, unit: str, window: Any = None, *, one_zone: bool = False
) -> tuple[Clock, np.ndarray]:
    """Choose the clock and read the times. Without any times, the window decides."""
    if holds_datetimes(times, name):
        index, shape = as_datetimes(times, name, one_zone=one_zone)
        if len(index) or window is None or index.tz is not None:
            clock = DateClock.near(index if len(index) or window is None else _ends(window, index.tz), unit)
            return clock, as_column(clock.read(index, name).reshape(shape), name)
    if window is not None and holds_datetimes(window, "window") and not as_array(times, name).size:
        return DateClock.near(_ends(window), unit), np.empty(0)
    readings = as_column(as_numbers(times if as_array(times, name).size else [], name), name)
    return Clock(), readings


def _ends(window: Any, zone: Any = None) -> Any:
    index = as_datetimes(window, "window")[0]
    return index if zone is None else index.tz_localize(zone) if index.tz is None else index.tz_convert(zone)


def _span(readings: np.ndarray, clock: Clock, period: float | None) -> np.ndarray:
    """The default window."""
    if not len(readings):
        raise DataError("There are no events, so the window cannot be their span. Give window=(start, end).")
    ends = np.array([readings.min(), readings.max()])
    if period is not None:
        first, last = clock.wall(ends, period) / period
        first = np.floor(first + TOLERANCE)
        return clock.from_wall(period * np.array([first, max(np.ceil(last - TOLERANCE), first + 1)]), period)[None]
    if ends[0] == ends[1]:
        raise DataError("All events are at one time, so the window cannot be their span. Give window=(start, end).")
    return ends[None]
