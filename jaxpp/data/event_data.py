"""Checked event times or counts over time, as the other packages see them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data.clock import Clock
from jaxpp.data.counts import Counted, overdispersion
from jaxpp.data.durations import DurationClock
from jaxpp.data.effort import added_up, observed_parts, on_unit_interval
from jaxpp.data.exposure import Exposure
from jaxpp.data.line_data import BLOCK, LineData
from jaxpp.data.rounding import Rounding, rounding_of_events, sample_of, spread_events
from jaxpp.data.timeline import Timeline, describe, timeline_of
from jaxpp.data.values import as_count
from jaxpp.errors import DataError
from jaxpp.notes import Kind, Note

_READINGS = {
    "down": "Each is read as the interval that starts at it.",
    "up": "Each is read as the interval that ends at it.",
    "nearest": "Each is read as the interval around it.",
    "span": (
        "Each is read as an interval, and these were narrowed to fit the window, so rates are a little high. "
        "To avoid that, end the window one step after the last time."
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class EventData(LineData):
    """The contents of `Events`. `LineData` describes the fields that are not described here."""

    kind = "Events"

    name: str
    timeline: Timeline
    intervals: np.ndarray
    replicates: float
    exposure: Exposure
    readings: np.ndarray
    counts: np.ndarray | None = None
    rounding: Rounding | None = None
    effort: np.ndarray | None = None  # rows of (start, end, weight), if the user gave an exposure
    window_given: bool = True
    group: pd.Categorical | None = None  # of each event. All groups were watched alike.

    @cached_property
    def counted(self) -> Counted:
        """The counts with their intervals."""
        assert self.counts is not None
        line, known = self.timeline, self.timeline.position(self.readings)
        upper = known[:-1] + np.diff(self.readings) / line.period if line.period else known[1:]
        weights = np.ones(len(upper)) if self.effort is None else self.effort[:, 2]
        return Counted(known[:-1], upper, self.counts, self.replicates * weights, bool(line.period))

    @property
    def count_intervals(self) -> np.ndarray:
        """(counts, 2) the readings at which each count's interval starts and ends."""
        return np.column_stack([self.readings[:-1], self.readings[1:]])

    @cached_property
    def summed_effort(self) -> Exposure:
        """The weight for one replicate, as a step function of the readings."""
        return added_up(self._effort_rows)

    @property
    def has_weights(self) -> bool:
        """Whether the exposure does more than to mark what was observed."""
        return not np.isin(self.summed_effort.heights, (0, 1)).all()

    @property
    def beyond_one_series(self) -> str | None:
        return None if self.group is None else "groups"

    def of_group(self, level: object) -> Self:
        """Return the events of one group."""
        return replace(self, readings=self.readings[self.group == level], group=None)

    def positions(self) -> Iterator[np.ndarray]:
        if self.rounding is None or not len(self):
            return super().positions()
        return (self._spread[first : first + BLOCK] for first in range(0, len(self), BLOCK))

    def find_rounding(self) -> Rounding | None:
        if self.counts is not None:
            return None
        positions = self.timeline.position(sample_of(self.readings))
        return rounding_of_events(positions, self.exposure, whole_steps=bool(self.unit) or not self.window_given)

    def with_rounding(self, rounding: Rounding | None) -> Self:
        return replace(self, rounding=rounding)

    def with_events(self, values: np.ndarray, group: pd.Categorical | None = None) -> Self:
        """Return other readings, which are exact, or other counts, under the same observation."""
        if self.counts is None:
            return replace(self, readings=values.astype(np.float64), rounding=None, window_given=True, group=group)
        return replace(self, counts=values.astype(np.float64))

    def with_replicates(self, replicates: float) -> Self:
        """Return the same events, as if they came from so many replicates."""
        exposure = self.exposure._replace(heights=replicates / self.replicates * self.exposure.heights)
        return replace(self, replicates=replicates, exposure=exposure)

    def aligned(self, other: object) -> "EventData":
        if not isinstance(other, EventData):
            raise TypeError(f"new_data must be {self.kind}, not {getattr(other, 'kind', None)}.")
        if other.unit != self.unit:
            theirs, ours = (f"datetimes with unit '{x.unit}'" if x.unit else "numbers" for x in (other, self))
            raise DataError(f"The new times are {theirs}, but the fitted ones are {ours}.")
        if other.period is not None and other.period != self.period:
            raise DataError(f"The new data has period {other.period:g}, but the fit has {self.period}.")
        line, their_clock, moved = self.timeline, other.timeline.clock, other
        if isinstance(their_clock, DurationClock) and their_clock != line.clock:
            raise DataError(f"The new times are durations in {their_clock.per}s, but the fitted ones are not.")

        def converted(readings: np.ndarray) -> np.ndarray:
            return line.clock.read(their_clock.write(readings.ravel()), "new_data").reshape(readings.shape)

        if their_clock != line.clock:
            moved = replace(other, readings=converted(other.readings), intervals=converted(other.intervals))
            if other.effort is not None:
                moved = replace(moved, effort=np.column_stack([converted(other.effort[:, :2]), other.effort[:, 2]]))
        moved = replace(moved, timeline=line, exposure=on_unit_interval(moved.summed_effort, line, other.replicates))
        return moved.with_rounding(None if self.rounding is None else moved.find_rounding())

    def pooled(self, other: Self) -> Self:
        """The other events count as further replicates, unless their window lies apart from this one."""
        starts, ends = np.sort(np.concatenate([self.intervals, other.intervals]), axis=0).T
        apart = starts[1:] > ends[:-1]
        open_parts = np.searchsorted(starts, starts, side="right") - np.searchsorted(ends, starts, side="right")
        overlap = open_parts.max() > 1
        pooled = replace(
            self.with_events(np.concatenate([self.readings, other.readings])),
            exposure=self.exposure.plus(other.exposure),
            intervals=np.stack([starts[np.append(True, apart)], ends[np.append(apart, True)]], axis=1),
            replicates=self.replicates + other.replicates if overlap else max(self.replicates, other.replicates),
        )
        if self.effort is not None or other.effort is not None:
            effort = np.concatenate([each._effort_rows * [1, 1, each.replicates] for each in (self, other)])
            pooled = replace(pooled, effort=effort, replicates=1)
        return pooled.with_rounding(pooled.find_rounding())

    def split(self, folds: int, rng: np.random.Generator) -> list[tuple["EventData", "EventData"]]:
        """The events are thinned, and each part has its share of the exposure."""

        def thinned(share: float, values: np.ndarray, group: pd.Categorical | None = None) -> "EventData":
            part = self.with_events(values, group).with_replicates(share * self.replicates)
            return replace(part, rounding=self.rounding)

        def chosen(share: float, events: np.ndarray) -> "EventData":
            return thinned(share, self.readings[events], None if self.group is None else self.group[events])

        if self.counts is None:
            fold = rng.integers(folds, size=len(self))
            return [(chosen(1 - 1 / folds, fold != each), chosen(1 / folds, fold == each)) for each in range(folds)]
        shares = rng.multinomial(self.counts.astype(np.int64), np.full(folds, 1 / folds))
        return [(thinned(1 - 1 / folds, self.counts - held), thinned(1 / folds, held)) for held in shares.T]

    def describe(self) -> str:
        line, parts = self.timeline, len(self.intervals)
        text = f"{len(self):,} event{'s' * (len(self) != 1)}"
        text += "" if self.counts is None else f" counted in {len(self.counts):,} intervals"
        text += "" if self.group is None else f" in {len(self.group.categories):,} groups"
        text += f" on {describe(np.array([line.start, line.end]), line.clock)}"
        text += f" in {parts} parts" * (parts > 1) + f", {self.replicates:,} replicates" * (self.replicates > 1)
        return text + (f", period {line.period:g}{f' {self.unit}(s)' if self.unit else ''}" if line.period else "")

    def notes(self) -> list[Note]:
        notes = []
        if not self.window_given:
            notes.append(
                f"No window was given, so it is the events' span{', in whole periods' if self.period else ''}."
            )
        if isinstance(clock := self.timeline.clock, DurationClock):
            notes.append(clock.note(self.name))
        if self.has_weights:
            notes.append("Rates and expected counts are per unit of exposure.")
        if self.counts is not None and (unseen := int(np.sum(self.counted.weights == 0))):
            notes.append(
                f"{unseen:,} of the {len(self.counts):,} intervals {'was' if unseen == 1 else 'were'} not observed. "
                "The curve there rests on its neighbours and the prior."
            )
        if self.rounding is not None:
            reading = _READINGS[self.rounding.direction]
            notes.append(f"The times look rounded to steps of {self._spell_step(self.rounding)}. {reading}")
        return [*map(Note, notes), *(Note(text, Kind.MISFIT, assumes_poisson=True) for text in self._overdispersion)]

    @cached_property
    def _overdispersion(self) -> list[str]:
        return [] if self.counts is None or self.beyond_one_series else overdispersion(self.counted)

    @property
    def _effort_rows(self) -> np.ndarray:
        """Rows of (start, end, weight) for one replicate, whether or not an exposure was given."""
        if self.effort is not None:
            return self.effort
        return np.column_stack([self.intervals, np.ones(len(self.intervals))])

    @cached_property
    def _spread(self) -> np.ndarray:
        assert self.rounding is not None
        return spread_events(self.timeline.position(self.readings), self.rounding, self.exposure)

    def _recorded_times(self) -> np.ndarray:
        return self.readings

    def _binned_counts(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counted = self.counted
        for position in counted.splitting(edges)[:1]:
            raise DataError(
                f"A bin's edge at {self.timeline.label(np.array([position]))[0]} splits an interval of the counts. "
                "Leave `bins` at its default, or choose edges among the counts' own."
            )
        return counted.in_bins(edges)


def in_window(
    name: str, readings: np.ndarray, parts: np.ndarray, clock: Clock, period: float | None, replicates: int
) -> EventData:
    """Return the data of events that were watched for in these (start, end) parts."""
    replicates, timeline = as_count(replicates, "replicates", error=DataError), timeline_of(parts, clock, period)
    exposure = Exposure.of(timeline.pieces(parts), replicates)
    return EventData(
        name=name, timeline=timeline, intervals=parts, replicates=replicates, exposure=exposure, readings=readings
    )


def under_effort(
    name: str, readings: np.ndarray, rows: np.ndarray, clock: Clock, period: float | None, replicates: int
) -> EventData:
    """The same for rows of effort. The fit spans all of them, even where the first or the last has no weight."""
    summed = added_up(rows)
    data = in_window(name, readings, observed_parts(summed), clock, period, replicates)
    timeline = Timeline(clock, float(summed.knots[0]), float(summed.knots[-1]), period)
    exposure = on_unit_interval(summed, timeline, data.replicates)
    return replace(data, effort=rows, timeline=timeline, exposure=exposure)
