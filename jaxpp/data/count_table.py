"""Counts in intervals of time, with groups and covariates."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data import count_suspicions, suspicions
from jaxpp.data.arguments import Column, Table, Times
from jaxpp.data.clock import Clock, as_unit
from jaxpp.data.count_data import CountData, require_fittable
from jaxpp.data.counts import read_counts
from jaxpp.data.covariates import as_frame
from jaxpp.data.dataset import LineDataset
from jaxpp.data.event_times import read_times
from jaxpp.data.rows import Rows
from jaxpp.data.schedule import schedule_of
from jaxpp.data.values import (
    CORRECT_ROWS,
    as_column,
    as_count,
    column_name,
    refuse_missing,
    refuse_rows,
    same_length,
    warn,
)
from jaxpp.errors import DataError


class Counts(LineDataset):
    """A table of counts over time, such as each district's cases in each week. A row is one count in one interval.

    Rows may come in any order, and those of different groups may share an interval. A row that is left out was not
    observed. The default model is `Additive()`. The other models take `Counts` that have no covariates.

    Args:
        count: A column of shape `(rows,)`, of whole numbers. None makes rows for `Posterior.predict`.
        start: When each row's interval starts: numbers, datetimes or durations.
        end: When it ends, which for a week is the next Monday. By default the intervals follow the schedule of the
            starts, such as every week or every calendar month.
        covariates: A frame, a column or a dict of columns. Text and categoricals are levels, and the rest are numbers.
        exposure: A number for each row, such as its population, which multiplies its length. Rates are per unit of it.
            0 means that the row was not observed, and its count may then be missing.
        person_time: In place of `exposure`, all the time at risk in each row. Its length is then not used.
        unit: For datetimes and durations, the unit of time that rates are per. The default is `"day"`.

    Raises:
        DataError: If a value is missing or impossible, or two rows with the same covariates overlap in time.

    Example:
        >>> weeks = ["2024-01-01", "2024-01-01", "2024-01-08", "2024-01-08"]
        >>> cases = pp.Counts([12, 3, 15, 4], weeks, covariates={"district": ["north", "south", "north", "south"]})
        >>> len(cases), cases.to_frame().shape
        (34, (4, 5))
    """

    _data: CountData

    def __init__(
        self,
        count: Column | None,
        start: Times,
        end: Times | None = None,
        covariates: Table | None = None,
        *,
        exposure: Column | None = None,
        person_time: Column | None = None,
        unit: str | None = None,
    ) -> None:
        if exposure is not None and person_time is not None:
            raise DataError("Give either exposure, which multiplies each interval's length, or person_time.")
        name = column_name(start, "start")
        clock, starts = read_times(start, name, as_unit("day" if unit is None else unit))
        if not len(starts):
            raise DataError(f"'{name}' has no rows. Give at least one.")
        at_risk = (exposure, "exposure") if person_time is None else (person_time, "person_time")
        counts, weights = read_counts(pd.Series(0 * starts, name=name) if count is None else count, *at_risk)
        same_length(column_name(count, "count"), counts, name, starts)
        starts, ends, source = _intervals(starts, end, clock, name)
        if person_time is not None and source == "unknown":
            raise DataError(f"All rows of '{name}' start at one time, so with `person_time` they need an `end`.")
        weights = np.ones(len(starts)) if weights is None else weights / (1 if person_time is None else ends - starts)
        rows = Rows(starts, ends, counts, weights, _read_covariates(covariates, name, starts))
        self._data = CountData.of(rows, name, clock, has_counts=count is not None, ends=source)

        given = {"count": count, "start": start, "end": end, "exposure": exposure, "person_time": person_time}
        suspicions.compare_indexes(**given, covariates=covariates)
        count_suspicions.check_exposure_name(column_name(exposure, ""), ends - starts)
        if count is not None:
            _refuse_repeats(rows, name, clock)
            count_suspicions.check_counts(self._data, column_name(count, "count"))

    def to_frame(self) -> pd.DataFrame:
        """Show the rows as they were read.

        Returns:
            A frame of `start`, `end`, `count`, `exposure` and the covariates, in the order given. Rows to predict have
            no `count`.

        Example:
            >>> pp.Counts([31, 24], ["2024-01", "2024-02"]).to_frame()["end"].dt.month.tolist()
            [2, 3]
        """
        return self._first_rows(len(self._data.rows))

    def ahead(self, intervals: int) -> Self:
        """Make the rows that follow these, for `Posterior.predict` to forecast.

        Each series of rows goes on with its last exposure.

        Args:
            intervals: How many to add to each series, such as 52 for a year of weeks.

        Returns:
            `Counts` with no counts, in the order of time.

        Warns:
            UserWarning: If a covariate changes over time. It is then held at its mean, or its commonest level.

        Example:
            >>> pp.Counts([31, 24, 45], [2021, 2022, 2023]).ahead(2)
            Counts(2 rows to predict on [2024, 2026])
        """
        data, clock = self._data, self._data.timeline.clock
        require_fittable(replace(data, has_counts=True))
        rows = data.rows.following(as_count(intervals, "intervals"), clock)
        following = object.__new__(type(self))
        following._data = CountData.of(rows, data.name, clock, has_counts=False)
        return following

    def _first_rows(self, count: int) -> pd.DataFrame:
        data = self._data
        rows, write = data.rows.take(slice(count)), data.timeline.clock.write
        columns = {"start": write(rows.start), "end": write(rows.end), "count": rows.count.astype(np.int64)}
        table = pd.DataFrame(columns | {"exposure": rows.weight})
        if data.ends == "unknown":
            table["end"] = table["end"].mask(np.ones(len(table), bool))
        return pd.concat([table if data.has_counts else table.drop(columns="count"), rows.frame], axis=1)


def _intervals(starts: np.ndarray, end: Times | None, clock: Clock, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the rows' starts and ends, and where the ends come from."""
    if end is not None:
        end_name = column_name(end, "end")
        ends = as_column(clock.read(end, end_name), end_name)
        same_length(name, starts, end_name, ends)
        remedy = f"An interval ends where the next would start, so a day ends on the next date. {CORRECT_ROWS}"
        refuse_rows(ends <= starts, end_name, f"is not after '{name}'", remedy)
        return starts, ends, "given"
    if not np.ptp(starts):
        return starts, starts + 1, "unknown"
    schedule = schedule_of(pd.Index(clock.write(starts)), name)
    if schedule.by_ends:
        warn(f"The dates in '{name}' end their months, so each is read as its interval's end. If not, give `end`.")
    edges = clock.read(schedule.edges, name)
    return edges[schedule.interval], edges[schedule.interval + 1], "schedule"


def _read_covariates(covariates: Table | None, name: str, starts: np.ndarray) -> pd.DataFrame:
    """One row of covariates stands for all the rows."""
    frame = pd.DataFrame() if covariates is None else as_frame(covariates, "covariates")
    if not len(frame.columns):
        return pd.DataFrame(index=range(len(starts)))
    if len(frame) == 1:
        frame = frame.iloc[np.zeros(len(starts), int)].reset_index(drop=True)
    same_length(name, starts, "covariates", frame)
    for column, values in frame.items():
        refuse_missing(values.isna().to_numpy(), column)
    return frame.copy()


def _refuse_repeats(rows: Rows, name: str, clock: Clock) -> None:
    if (repeated := rows.overlapping(list(rows.frame))).any():
        remedy = "Add up the counts of one time, or give the column that tells them apart among the `covariates`."
        fault = "repeats or overlaps the interval of another row" + " with the same covariates" * bool(rows.frame.size)
        refuse_rows(repeated, name, fault, remedy, clock.write(rows.start))
