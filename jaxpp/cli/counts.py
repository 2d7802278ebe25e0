"""Counts over time: from rows whose times start their intervals, to edges with the missing rows filled in."""

import argparse
import re
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import times

_MOST_INTERVALS = 5_000_000
_SLACK = 0.1  # of a step, by which numbers such as decimal years may miss the regular schedule
_MONTH = re.compile(r"\d{4}[-/.]\d\d?|\d\d?[-/.]\d{4}|[A-Za-z]{3,9}\.?[-/ ]\d{4}|\d{4}[-/ ][A-Za-z]{3,9}")
_QUARTER, _WEEK = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE), re.compile(r"(\d{4})-?W(\d\d?)", re.IGNORECASE)


class Schedule(NamedTuple):
    """Consecutive intervals, and the one that each row of the table is in."""

    edges: Any
    interval: np.ndarray


def datasets(options: argparse.Namespace, table: pd.DataFrame, groups: dict[str, np.ndarray]) -> dict[str, pp.Events]:
    """Make the counts of each group of rows. All groups share one schedule."""
    column = _period_starts(times.event_times(options, table[options.time]))
    arguments = times.time_arguments(options, column, clock_times=options.time in table.attrs["clock_times"])
    starts = pd.Index(column) if column.dtype.kind in "ifM" else _checked_times(column, arguments["unit"])
    if column.dtype.kind not in "ifM" and not isinstance(starts, pd.DatetimeIndex):
        print(
            f"jaxpp: the durations in '{column.name}' are read in the unit '{arguments.pop('unit')}'.", file=sys.stderr
        )
    if starts.nunique() < 2:
        raise pp.DataError(f"'{options.time}' needs at least two different times, to show how long an interval is.")
    counts, exposure = table[options.count], 1.0 if options.exposure is None else table[options.exposure]
    pp.Events.from_counts(counts, np.arange(len(table) + 1), exposure=exposure)  # Faults are named by the file's rows.
    schedule, found = _schedule(starts, options.time), {}
    for name, rows in groups.items():
        _refuse_repeats(options, schedule.interval, rows, starts)
        filled = np.zeros((2, len(schedule.edges) - 1))
        for target, values in zip(filled, (counts.astype(float).fillna(0), exposure), strict=True):
            target[schedule.interval[rows]] = np.broadcast_to(values, len(table))[rows]
        complete = len(rows) == filled.shape[1]
        if not complete and filled[0, schedule.interval[rows]].min() == 1:
            warnings.warn(
                f"No row{f' of the group {name!r}' * bool(name)} has a count of 0, and missing rows are taken as not "
                "observed. If they are missing because nothing happened, add them with a count of 0.",
                stacklevel=1,
            )
        found[name] = pp.Events.from_counts(
            pd.Series(filled[0], name=options.count),
            pd.Series(schedule.edges, name=options.time),
            replicates=options.replicates,
            exposure=None if complete and options.exposure is None else filled[1],
            **arguments,
        )
    return found


def _period_starts(column: pd.Series) -> pd.Series:
    """Turn the names of months, quarters and ISO weeks into the dates that they start on."""

    def start(cell: object) -> Any:
        if not isinstance(cell, str):
            return cell
        try:
            if found := _QUARTER.fullmatch(cell):
                return pd.Timestamp(int(found[1]), 3 * int(found[2]) - 2, 1)
            if found := _WEEK.fullmatch(cell):
                return pd.Timestamp.fromisocalendar(int(found[1]), int(found[2]), 1)
            return pd.Timestamp(cell.replace(".", "-")) if _MONTH.fullmatch(cell) else cell
        except ValueError:
            return cell

    if column.dtype.kind in "if":
        if len(column) > 2 and column.between(180001, 220012).all() and (column % 100).isin(range(1, 13)).all():
            raise pp.DataError(f"'{column.name}' has {column.iloc[0]}, which looks like a month. Write it as 2024-01.")
        return column
    return column if column.dtype.kind == "M" else column.astype(object).map(start).infer_objects()


def _checked_times(column: pd.Series, unit: str) -> pd.Index:
    """Have `Events` read durations, or datetimes in several zones, or else name the row that is no time."""
    return pd.Index(pp.Events(column, unit=unit).times if column.nunique() > 1 else [])


def _schedule(starts: pd.Index, name: str) -> Schedule:
    """Find the calendar months, or else the step, that the rows are whole numbers of apart."""
    if not isinstance(starts, pd.DatetimeIndex):
        return _steps(starts.to_numpy(float), name, _SLACK)
    wall, zone = starts.tz_localize(None), starts.tz
    one_time_of_day = (wall - wall.normalize()).nunique() == 1
    if one_time_of_day and ((wall.day.nunique() == 1 and wall.day[0] <= 28) or wall.is_month_end.all()):
        months, interval = _steps(np.asarray(12 * wall.year + wall.month - 1, float), name, 0)
        offset = wall[0] - wall[0].normalize().replace(day=1)
        if wall.is_month_end.all() and wall.day.max() > 28:
            print(
                f"jaxpp: the dates in '{name}' end their months, so each is read as its interval's end.",
                file=sys.stderr,
            )
            months, offset = months + 1 - (months[1] - months[0]), pd.Timedelta(0)
        edges = pd.DatetimeIndex((np.rint(months).astype(int) - 12 * 1970).astype("datetime64[M]")) + offset
    else:
        # Whole days follow the wall clock through changes of summer time, and shorter steps follow the true time.
        clock = wall if one_time_of_day else starts
        seconds, interval = _steps((clock - clock.min()).total_seconds().to_numpy(), name, 0)
        edges = clock.min() + pd.to_timedelta(seconds, "s")
    if zone is not None and edges.tz is None:
        edges = edges.tz_localize(zone, ambiguous=np.ones(len(edges), bool), nonexistent="shift_forward")
    return Schedule(edges, interval)


def _steps(starts: np.ndarray, name: str, slack: float) -> Schedule:
    """On a regular schedule, a longer gap between rows holds missing ones. Otherwise a row lasts until the next."""
    distinct, which = np.unique(starts, return_inverse=True)
    gaps = np.diff(distinct)
    shortest = gaps < (1 + 2 * slack + 1e-6) * gaps.min()
    multiples = gaps / (step := gaps[shortest].mean())
    if shortest.mean() < 0.25 or np.abs(multiples - np.rint(multiples)).max() > slack + 1e-6:
        warnings.warn(
            f"The times in '{name}' are not evenly spaced, so each row is taken to last until the next, and the last "
            "as long as the one before. To mark a stretch as not observed, add a row for it with an --exposure of 0.",
            stacklevel=1,
        )
        return Schedule(np.append(distinct, distinct[-1] + gaps[-1]), which)
    numbers = np.append(0, np.cumsum(np.rint(multiples)))
    if numbers[-1] > _MOST_INTERVALS:
        raise pp.DataError(f"'{name}' spans {numbers[-1]:,.0f} of its steps. Check its first and last time.")
    edges = np.append(np.interp(np.arange(numbers[-1] + 1), numbers, distinct), distinct[-1] + step)
    return Schedule(edges, numbers.astype(int)[which])


def _refuse_repeats(options: argparse.Namespace, interval: np.ndarray, rows: np.ndarray, starts: pd.Index) -> None:
    for row in rows[pd.Index(interval[rows]).duplicated()][:1]:
        raise pp.DataError(
            f"'{options.time}' repeats {starts[row]} at row {row}, counting from 0. Add up the counts of one time, "
            "name the column that tells them apart with --by, or for counts at subjects' visits add --subject."
        )
