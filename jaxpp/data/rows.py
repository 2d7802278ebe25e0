"""A table of counts, in which a row is one count in one interval of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data.clock import Clock
from jaxpp.data.schedule import continued
from jaxpp.data.values import warn

GROUP = "group"  # the covariate that holds the labels of events
TIME = "time"  # what a map is `by` if it changes


@dataclass(frozen=True, eq=False)
class Rows:
    start: np.ndarray  # readings
    end: np.ndarray
    count: np.ndarray  # 0 in a row that was not observed, or that is only to be predicted
    weight: np.ndarray  # the exposure per unit of time, which is 0 in a row that was not observed
    frame: pd.DataFrame  # the covariates as they were given, perhaps with no columns

    def __len__(self) -> int:
        return len(self.start)

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) / 2

    @property
    def exposure(self) -> np.ndarray:
        """The factor that turns a row's rate into its expected count."""
        return self.weight * (self.end - self.start)

    def take(self, chosen: np.ndarray | slice) -> Self:
        """Select rows."""
        columns = (each[chosen] for each in (self.start, self.end, self.count, self.weight))
        return type(self)(*columns, self.frame.iloc[chosen].reset_index(drop=True))  # type: ignore[call-arg]

    def observed(self) -> Self:
        """Select the rows that have some exposure."""
        return self if self.weight.all() else self.take(self.weight > 0)

    def on_clock(self, own: Clock, other: Clock) -> Self:
        """Return the rows with their times as readings of another clock."""
        if own == other:
            return self
        start, end = (other.read(own.write(each), "new_data") for each in (self.start, self.end))
        return replace(self, start=start, end=end)

    def overlapping(self, columns: Sequence[str]) -> np.ndarray:
        """Mark each row that starts before the end of an earlier one with the same values in these columns."""
        number = self._numbered(columns)
        order, marked = np.lexsort([self.start, number]), np.zeros(len(self), bool)
        overlap = self.end[order[:-1]] - self.start[order[1:]]
        marked[order[1:]] = (np.diff(number[order]) == 0) & (overlap > 1e-6 * (self.end - self.start)[order[1:]])
        return marked

    @cached_property
    def series_columns(self) -> list[str]:
        """The fewest covariates that tell apart the rows of one time. A *series* is all rows that agree in those."""
        if not self.overlapping([]).any():
            return []
        columns, fewest = list(self.frame), self.overlapping(list(self.frame)).sum()
        # Of two that do as well, a label is kept rather than a measurement, and otherwise the earlier one.
        ranked = sorted(columns, key=lambda name: (self.frame[name].dtype.kind == "f", self.frame[name].nunique()))
        for name in reversed(ranked):
            others = [each for each in columns if each != name]
            columns = others if self.overlapping(others).sum() == fewest else columns
        return columns

    @cached_property
    def series(self) -> np.ndarray:
        """The number of each row's series, in the order of their sorted levels."""
        return self._numbered(self.series_columns)

    def following(self, count: int, clock: Clock) -> Self:
        """Return `count` further intervals for each series, which keeps its last exposure and its usual covariates."""
        rows = self.observed()
        latest = np.argmax(self.end)
        known = np.unique([*self.start[self.start <= self.start[latest]], self.end[latest]])
        edges = clock.read(continued(pd.Index(clock.write(known)), count), "ahead")
        last = pd.Series(rows.end).groupby(rows.series).idxmax().to_numpy()
        frame, by_series = rows.frame.iloc[last].reset_index(drop=True), rows.frame.groupby(rows.series)
        if changing := [name for name in frame if by_series[name].nunique().max() > 1]:
            warn(
                f"The coming values of {', '.join(map(repr, changing))} are not known, so each is held at its series' "
                "mean or commonest level. If you know them, give rows to predict that have them."
            )
        for name in changing:
            usual = "mean" if pd.api.types.is_numeric_dtype(frame[name]) else lambda column: column.mode().iloc[0]
            frame[name] = by_series[name].agg(usual).array
        interval, series = np.divmod(np.arange(count * len(last)), len(last))
        covariates = frame.iloc[series].reset_index(drop=True)
        return type(self)(edges[interval], edges[interval + 1], 0.0 * series, rows.weight[last][series], covariates)

    def _numbered(self, columns: Sequence[str]) -> np.ndarray:
        if not columns:
            return np.zeros(len(self), int)
        return self.frame.groupby(list(columns), observed=True).ngroup().to_numpy()
