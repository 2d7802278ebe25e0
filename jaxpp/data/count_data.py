"""The contents of `Counts`, and any events over time as rows of counts."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data.clock import SECONDS, Clock
from jaxpp.data.effort import added_up
from jaxpp.data.event_data import EventData, under_effort
from jaxpp.data.rows import GROUP, Rows
from jaxpp.data.timeline import TOLERANCE, describe
from jaxpp.data.values import warn
from jaxpp.errors import DataError

_ROUND_SECONDS = np.array([1, 10, 60, 600, 3600, 6 * 3600, *(86400 * days for days in (1, 7, 28, 91, 364))])
_LONGER = 1.5  # times the fitted intervals, from which new ones may have been misread


@dataclass(frozen=True, eq=False, kw_only=True)
class CountData(EventData):
    """What it inherits describes all the rows added up. For a single plain series, that is all there is to them."""

    kind = "Counts"

    rows: Rows
    has_counts: bool = True  # or else the rows are only to be predicted
    ends: str = "given"  # or from the "schedule" of the starts, or "unknown" since all rows start at one time

    @classmethod
    def of(cls, rows: Rows, name: str, clock: Clock, *, has_counts: bool = True, ends: str = "given") -> Self:
        """Add the rows up, between all the times at which one starts or ends."""
        edges = np.union1d(rows.start, rows.end)
        edges = edges[np.diff(edges, prepend=-np.inf) > TOLERANCE * np.ptp(edges)]
        weights = added_up(np.column_stack([rows.start, rows.end, rows.weight])).at((edges[1:] + edges[:-1]) / 2)
        total = under_effort(name, edges, np.column_stack([edges[:-1], edges[1:], weights]), clock, None, 1)
        inherited = {each.name: getattr(total, each.name) for each in fields(total)}
        return cls(**inherited, rows=rows, has_counts=has_counts, ends=ends).with_counts(rows.count)

    @property
    def has_weights(self) -> bool:
        return not np.isin(self.rows.weight, (0, 1)).all()

    @property
    def beyond_one_series(self) -> str | None:
        columns = list(self.rows.frame)
        return f"the covariate{'s' * (len(columns) > 1)} {', '.join(map(repr, columns))}" if columns else None

    def with_counts(self, counts: np.ndarray) -> Self:
        """Return other counts in the same rows."""
        totals = np.bincount(self._interval_of_rows, counts, len(self.readings) - 1)
        return replace(self, counts=totals, rows=replace(self.rows, count=counts.astype(np.float64)))

    def with_events(self, values: np.ndarray, group: pd.Categorical | None = None) -> Self:
        return self.with_counts(values[self._interval_of_rows])

    def split(self, folds: int, rng: np.random.Generator) -> list[tuple[EventData, EventData]]:
        """Whole intervals are held out, since thinning suits only Poisson counts. Neighbours go to different folds."""
        rows, clock = self.rows, self.timeline.clock
        times = np.unique(rows.start[rows.weight > 0])
        if len(times) < folds:
            raise DataError(f"{folds} folds need at least as many intervals, not {len(times)}.")
        fold_of_time = rng.permuted(np.tile(np.arange(folds), (-(-len(times) // folds), 1)), axis=1).ravel()
        fold = np.where(rows.weight > 0, fold_of_time[np.searchsorted(times[:-1], rows.start)], -1)
        pairs = [
            (
                replace(rows, count=rows.count * (fold != each), weight=rows.weight * (fold != each)),
                rows.take(fold == each),
            )
            for each in range(folds)
        ]
        return [(self.of(kept, self.name, clock), self.of(held, self.name, clock)) for kept, held in pairs]

    def describe(self) -> str:
        rows, line = self.rows, self.timeline
        text = f"{len(rows):,} row{'s' * (len(rows) != 1)}"
        text = f"{len(self):,} event{'s' * (len(self) != 1)} in {text}" if self.has_counts else f"{text} to predict"
        if self.ends == "unknown":
            text += f" from {line.spell(0.0)}"
        else:
            text += f" on {describe(np.array([line.start, line.end]), line.clock)}"
        if rows.series_columns:
            text += f", in {rows.series.max() + 1:,} series by {' and '.join(rows.series_columns)}"
        return text

    @property
    def _interval_of_rows(self) -> np.ndarray:
        return np.searchsorted(self.readings[1:-1], self.rows.middle, side="right")


def require_fittable(data: object) -> None:
    """Refuse `Counts` that can only be predicted or scored."""
    if isinstance(data, CountData) and not data.has_counts:
        raise DataError("These Counts have count=None, so they are rows to predict. Give the counts to fit them.")
    if isinstance(data, CountData) and data.ends == "unknown":
        raise DataError(f"All rows of '{data.name}' start at one time, so their length is not known. Give `end`.")


def as_rows(data: EventData) -> Rows:
    """Return the rows of `Counts`, or of events that were made from counts."""
    if isinstance(data, CountData):
        return data.rows
    assert data.counts is not None
    start, end = data.count_intervals.T
    return Rows(start, end, data.counts, data.counted.weights, pd.DataFrame(index=range(len(start))))


def new_rows(fitted: EventData, new: EventData) -> Rows:
    """Return the rows of new counts on the clock of the fitted data, whose intervals may stand in for unknown ones."""
    fitted.aligned(new)  # It refuses another kind of time.
    rows = as_rows(new).on_clock(new.timeline.clock, fitted.timeline.clock)
    typical = 1.0 if fitted.counts is None or new.has_weights else np.median(as_rows(fitted).observed().weight)
    if not 0.5 < typical < 2:
        warn(f"The new rows have no exposure, so each counts as 1, while a fitted row has about {typical:.3g}.")
    if not isinstance(new, CountData) or new.ends == "given":
        return rows
    if fitted.counts is None:
        require_fittable(replace(new, has_counts=True))
        return rows
    usual, own = (np.median(each.end - each.start) for each in (as_rows(fitted), rows))
    if new.ends == "unknown":
        return replace(rows, end=rows.start + usual)
    if own > _LONGER * usual:
        warn(
            f"The new rows have no `end`, so each lasts until the next, which is {own / usual:.3g} times as long as a "
            "fitted row. If they are single intervals with gaps between them, give `end`."
        )
    return rows


def counted_in(data: EventData, edges: np.ndarray) -> Rows:
    """Count each group's events between these edges on the unit interval. The groups follow one another."""
    line, cells = data.timeline, len(edges) - 1
    groups = [data] if data.group is None else [data.of_group(level) for level in data.group.categories]
    counts, exposures = zip(*(each.histogram(edges) for each in groups), strict=True)
    frame = pd.DataFrame(index=range(cells * len(groups)))
    if data.group is not None:
        frame[GROUP] = pd.Categorical.from_codes(np.repeat(np.arange(len(groups)), cells), data.group.categories)
    readings = line.start + edges * line.length
    start, end, weight = (
        np.tile(each, len(groups)) for each in (readings[:-1], readings[1:], exposures[0] / np.diff(edges))
    )
    return Rows(start, end, np.concatenate(counts), weight, frame)


def in_stretches(data: EventData, about: float) -> Rows:
    """Return the rows of counts, or else count the events in `about` so many stretches, such as whole days or weeks."""
    if data.counts is not None:
        return as_rows(data)
    count = float(round(about))
    if data.unit:
        counts = data.timeline.length * SECONDS[data.unit] / _ROUND_SECONDS
        nearest = counts[np.argmin(np.abs(np.log(counts / about)))]
        count = nearest if about / 4 < nearest < 4 * about else count
    return counted_in(data, np.append(0, 1 - np.arange(np.ceil(count - 1e-6))[::-1] / count))
