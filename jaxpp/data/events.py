"""Event times on a line or a circle."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpp.data import effort, suspicions
from jaxpp.data.clock import Clock, as_unit
from jaxpp.data.counts import Counted, overdispersion, read_counts
from jaxpp.data.durations import DurationClock
from jaxpp.data.event_times import default_window, read_times
from jaxpp.data.exposure import Exposure
from jaxpp.data.line import BLOCK, Line
from jaxpp.data.rounding import Rounding, rounding_of_events, sample_of, spread_events
from jaxpp.data.timeline import TOLERANCE, Timeline, describe, read_intervals
from jaxpp.data.values import column_name, frozen, refuse_rows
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
        times: Numbers, datetimes or durations, in any order. Ties are fine. If they show that the times were rounded,
            each time is read as an interval, and a fit's summary says how.
        window: When the process was watched: `(start, end)`, or a list of such. Both ends count as inside. The
            default is the events' span, or whole periods. Give it if you know it: time without events is evidence.
        replicates: How many runs the times pool. Results are for one run.
        period: Folds time onto a circle. Phase 0 is time 0, or for datetimes local midnight (Monday's, for a week).
            With datetimes it is a number of `unit`s, a duration, or a name such as `"day"` or `"week"`.
        unit: For datetimes and durations, the unit of time that intensities are per.
        exposure: In place of `window`, for effort that varies: rows of `(start, end)` or `(start, end, weight)`, such
            as one for each camera. They may overlap, and add up. Rates are per unit of weight.

    Raises:
        DataError: If anything is missing, infinite, outside the window or inconsistent.
    """

    def __init__(
        self,
        times: Any,
        window: Any = None,
        *,
        replicates: int = 1,
        period: Any = None,
        unit: str = "day",
        exposure: Any = None,
    ) -> None:
        if exposure is not None:
            if window is not None:
                raise DataError(
                    "Give either window or exposure. The rows of exposure say when the process was watched."
                )
            window, weights = effort.split_rows(exposure)
        self._name = name = column_name(times, "times")
        clock, self._readings = read_times(times, name, as_unit(unit), window, one_zone=period is not None)
        cycle = None if period is None else clock.period(period)
        self._window_given, self._counts = window is not None, None
        if type(clock) is Clock:
            suspicions.check_event_times(times, self._readings, name, cycle)
        if exposure is not None:
            self._observe_under(effort.read_rows(window, weights, clock), clock, cycle, replicates)
        elif window is not None:
            self._observe(clock, read_intervals(window, clock, "window"), cycle, replicates)
        else:
            self._observe(clock, default_window(self._readings, clock, cycle), cycle, replicates)
        if window is not None:
            self._check_inside()
        self._round(self._find_rounding())

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        edges: Any,
        *,
        replicates: int = 1,
        unit: str = "day",
        exposure: Any = None,
        period: Any = None,
    ) -> Self:
        """Make events of which only the `counts` between consecutive `edges` are known.

        Args:
            counts: One whole number for each interval.
            edges: One more than there are counts, as numbers, datetimes or durations that increase.
            exposure: A number for each interval, such as its population, which multiplies its length. Rates are per
                unit of it. 0 means that the interval was not observed, and its count may then be missing.
            period: Folds the intervals onto a circle, as for event times. No interval may be longer than it.

        The other arguments are those of `Events`.
        """
        self = cls.__new__(cls)
        self._name, self._window_given = column_name(edges, "edges"), True
        self._counts, weights = read_counts(counts, exposure)
        clock, self._readings = read_times(edges, self._name, as_unit(unit), one_zone=period is not None)
        if not len(self._counts) or len(self._readings) != len(self._counts) + 1:
            raise DataError(
                f"There are {len(self._counts)} counts and {len(self._readings)} edges. "
                "Give at least one count, and one more edge than counts."
            )
        lengths, cycle = np.diff(self._readings), None if period is None else clock.period(period)
        unsorted = np.append(False, lengths <= 0)
        refuse_rows(unsorted, self._name, "does not increase", "Sort the intervals, and give each edge once.")
        if cycle is not None:
            remedy = "Such counts cannot show a cycle. Leave out the period, or give counts in shorter intervals."
            refuse_rows(
                lengths > cycle * (1 + TOLERANCE), self._name, "starts an interval longer than the period", remedy
            )
        suspicions.compare_indexes(counts=counts, exposure=exposure)
        if weights is None:
            self._observe(clock, self._readings[None, [0, -1]], cycle, replicates)
        else:
            rows = np.column_stack([self._readings[:-1], self._readings[1:], weights])
            self._observe_under(rows, clock, cycle, replicates)
        return self

    @property
    def exposure(self) -> Any:
        """None if no exposure was given. Else a frame of `start`, `end` and `weight`, or for counts their weights."""
        if self._effort is None:
            return None
        starts, ends, weights = self._effort.T
        write = self._timeline.clock.write
        if self._counts is not None:
            return frozen(weights)
        return pd.DataFrame({"start": write(starts), "end": write(ends), "weight": weights})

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

    @property
    def _counted(self) -> Counted:
        """The counts with their intervals."""
        assert self._counts is not None
        line, known = self._timeline, self._timeline.position(self._readings)
        upper = known[:-1] + np.diff(self._readings) / line.period if line.period else known[1:]
        weights = np.ones(len(upper)) if self._effort is None else self._effort[:, 2]
        return Counted(known[:-1], upper, self._counts, self.replicates * weights, bool(line.period))

    @property
    def _effort_rows(self) -> np.ndarray:
        """Rows of (start, end, weight) for one replicate, whether or not an exposure was given."""
        if self._effort is not None:
            return self._effort
        return np.column_stack([self._intervals, np.ones(len(self._intervals))])

    @property
    def _total_effort(self) -> Exposure:
        """The weight for one replicate, as a step function of the readings."""
        return effort.added_up(self._effort_rows)

    def _observe_under(self, rows: np.ndarray, clock: Clock, period: float | None, replicates: int) -> None:
        """The fit spans all of the rows, even where the first or the last has no weight."""
        self._effort = rows
        total = self._total_effort
        self._observe(clock, effort.observed_parts(total), period, replicates)
        self._timeline = Timeline(clock, float(total.knots[0]), float(total.knots[-1]), period)
        self._exposure = effort.on_unit_interval(total, self._timeline, self.replicates)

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
        if isinstance(clock := self._timeline.clock, DurationClock):
            notes.append(clock.note(self._name))
        if self._has_weights:
            notes.append("Rates and expected counts are per unit of exposure.")
        if self._counts is not None and (unseen := int(np.sum(self._counted.weights == 0))):
            notes.append(
                f"{unseen:,} of the {len(self._counts):,} intervals {'was' if unseen == 1 else 'were'} not observed. "
                "The curve there rests on its neighbours and the prior."
            )
        if self._rounding is not None:
            reading = _READINGS[self._rounding.direction]
            notes.append(f"The times look rounded to steps of {self._spell_step()}. {reading}")
        return notes + self._cautions()

    def _cautions(self) -> list[str]:
        return [] if self._counts is None else overdispersion(self._counted)

    @property
    def _has_weights(self) -> bool:
        """Whether the exposure does more than to mark what was observed."""
        return not np.isin(self._total_effort.heights, (0, 1)).all()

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
            remedy = f"{'Widen the window' if self._effort is None else 'Add to the exposure'} or remove those events."
            refuse_rows(~inside, self._name, fault, remedy, self.times)

    def _reread(self, other: Any) -> "Events":
        """Return `other` on this timeline, refusing times that do not mean what these do."""
        if not isinstance(other, Events):
            raise TypeError(f"new_data must be Events, not {type(other).__name__}.")
        if other.unit != self.unit:
            theirs, ours = (f"datetimes with unit '{x.unit}'" if x.unit else "numbers" for x in (other, self))
            raise DataError(f"The new times are {theirs}, but the fitted ones are {ours}.")
        if other.period is not None and other.period != self.period:
            raise DataError(f"The new data has period {other.period:g}, but the fit has {self.period}.")
        moved, line, their_clock = copy.copy(other), self._timeline, other._timeline.clock
        if isinstance(their_clock, DurationClock) and their_clock != line.clock:
            raise DataError(f"The new times are durations in {their_clock.per}s, but the fitted ones are not.")

        def converted(readings: np.ndarray) -> np.ndarray:
            return line.clock.read(their_clock.write(readings.ravel()), "new_data").reshape(readings.shape)

        if their_clock != line.clock:
            moved._readings, moved._intervals = converted(other._readings), converted(other._intervals)
            if other._effort is not None:
                moved._effort = np.column_stack([converted(other._effort[:, :2]), other._effort[:, 2]])
        moved._timeline, moved._exposure = line, effort.on_unit_interval(moved._total_effort, line, other.replicates)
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
        if self._effort is not None or other._effort is not None:
            pooled._effort = np.concatenate([each._effort_rows * [1, 1, each.replicates] for each in (self, other)])
            pooled._replicates = 1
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

    def _bin_counts(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counted = self._counted
        for position in counted.splitting(edges)[:1]:
            raise DataError(
                f"A bin's edge at {self._timeline.label(np.array([position]))[0]} splits an interval of the counts. "
                "Leave `bins` at its default, or choose edges among the counts' own."
            )
        return counted.in_bins(edges)

    def _like(self, values: np.ndarray) -> Self:
        """Return other readings, which are exact, or other counts, under the same observation."""
        other = self._as_recorded()
        other._window_given = True
        setattr(other, "_readings" if self._counts is None else "_counts", values.astype(np.float64))
        return other
