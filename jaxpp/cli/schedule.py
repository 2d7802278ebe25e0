"""From the times in rows of counts to consecutive intervals, with the missing rows filled in."""

import argparse
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import periods
from jaxpp.cli.tables import number_or_text, say

_MOST_INTERVALS = 5_000_000
_SLACK = 0.1  # of a step, by which numbers such as decimal years may miss the regular schedule
_DAY = pd.Timedelta(days=1)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_UNITS = ("second", "minute", "hour", "day", "week", *_MONTHS_IN)


class Schedule(NamedTuple):
    """Consecutive intervals, and the one that each row of the table is in."""

    edges: pd.Index
    interval: np.ndarray
    by_ends: bool  # whether the rows' times were read as the ends of their intervals


def lengths(edges: pd.Index) -> np.ndarray:
    """Return each interval's length, in seconds if the edges are datetimes."""
    gaps = edges[1:] - edges[:-1]
    return np.asarray(gaps.total_seconds() if isinstance(gaps, pd.TimedeltaIndex) else gaps, float)


def of_times(options: argparse.Namespace, column: pd.Series, unit: str) -> Schedule:
    """Find the calendar months, or else the step, that the rows are whole numbers of apart."""
    column = periods.as_dates(column, last_days=options.ending, year_first=options.date_order == "ymd")
    if column.nunique() < 2:
        raise pp.DataError(f"'{options.time}' needs at least two different times, to show how long an interval is.")
    # `Events` reads durations, and datetimes in several zones, or else names the row that is no time.
    times = pd.Index(column if column.dtype.kind in "ifM" else pp.Events(column, unit=unit).times)
    if not isinstance(times, pd.DatetimeIndex):
        edges, interval = _steps(times.to_numpy(float), options.time, _SLACK, options.ending)
        return Schedule(pd.Index(edges), interval, options.ending)
    wall, ending = times.tz_localize(None), options.ending
    time_of_day = wall - wall.normalize()
    if time_of_day.nunique() > 1:  # Short steps follow the true time.
        return _on_clock(times, options.time, ending)
    if wall.is_month_end.all() and wall.day.max() > 28:
        if not ending:
            say(f"the dates in '{options.time}' end their months, so each is read as its interval's end.")
        wall, ending = wall.normalize() + _DAY, True
    elif ending and not time_of_day[0]:  # A date that ends an interval is the last day in it.
        wall += _DAY
    # Whole days follow the wall clock through changes of summer time.
    found = (_by_months if wall.day.nunique() == 1 and wall.day[0] <= 28 else _on_clock)(wall, options.time, ending)
    earlier = np.ones(len(found.edges), bool)
    return found._replace(edges=found.edges.tz_localize(times.tz, ambiguous=earlier, nonexistent="shift_forward"))


def longer_periods(starts: pd.Index, every: str, unit: str) -> np.ndarray:
    """Number the period of --every that each time lies in. Weeks start on Monday, and months follow the calendar."""
    number = number_or_text(every)
    if not isinstance(starts, pd.DatetimeIndex):
        if not (isinstance(number, float) and 0 < number < np.inf):
            raise ValueError(
                f"The times are numbers, so --every must be a number above 0 in their unit; not '{every}'."
            )
        return np.floor((starts - starts[0]).to_numpy() / number + 1e-6)
    wall, (size, kind) = starts.tz_localize(None), _length(f"{every} {unit}" if isinstance(number, float) else every)
    if kind in _MONTHS_IN:
        return np.asarray((12 * wall.year + wall.month - 1) // (size * _MONTHS_IN[kind]))
    step, origin = pd.Timedelta(**{f"{kind}s": size}), wall[0].normalize()
    return np.asarray((wall - origin + origin.day_of_week * int(kind == "week") * _DAY) // step)


def _length(every: str) -> tuple[int, str]:
    """Read `week`, `2 weeks` or `2w`."""
    found = re.fullmatch(r"([1-9]\d{0,4})? ?([a-z]+?)s?", every.lower())
    kinds = [kind for kind in _UNITS if found and kind.startswith(found[2])]
    if not found or len(kinds) != 1:
        raise ValueError(
            f"--every must be one of {', '.join(_UNITS)}, or a whole number of them such as 6h; not '{every}'."
        )
    return int(found[1] or 1), kinds[0]


def _by_months(wall: pd.DatetimeIndex, name: str, ending: bool) -> Schedule:
    months, interval = _steps(np.asarray(12 * wall.year + wall.month - 1, float), name, 0, ending)
    firsts = pd.DatetimeIndex((np.rint(months).astype(int) - 12 * 1970).astype("datetime64[M]"))
    return Schedule(firsts + (wall[0] - wall[0].normalize().replace(day=1)), interval, ending)


def _on_clock(times: pd.DatetimeIndex, name: str, ending: bool) -> Schedule:
    seconds, interval = _steps((times - times.min()).total_seconds().to_numpy(), name, 0, ending)
    return Schedule(times.min() + pd.to_timedelta(seconds, "s"), interval, ending)


def _steps(times: np.ndarray, name: str, slack: float, ending: bool) -> tuple[Any, np.ndarray]:
    """Return the edges, and each row's interval.

    On a regular schedule, a longer gap between rows holds missing ones. Otherwise the intervals reach from row to row.
    """
    distinct, which = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct)
    shortest = gaps < (1 + 2 * slack + 1e-6) * gaps.min()
    multiples = gaps / (step := gaps[shortest].mean())
    if shortest.mean() < 0.25 or np.abs(multiples - np.rint(multiples)).max() > slack + 1e-6:
        reading = (
            "since the one before, and the first as long as the next"
            if ending
            else "until the next, and the last as long as the one before"
        )
        warnings.warn(
            f"The times in '{name}' are not evenly spaced, so each row is taken to last {reading}. To mark a stretch "
            "as not observed, add a row for it with an --exposure of 0.",
            stacklevel=1,
        )
        step = gaps[0 if ending else -1]
    else:
        numbers = np.append(0, np.cumsum(np.rint(multiples)))
        if numbers[-1] > _MOST_INTERVALS:
            raise pp.DataError(f"'{name}' spans {numbers[-1]:,.0f} of its steps. Check its first and last time.")
        distinct, which = np.interp(np.arange(numbers[-1] + 1), numbers, distinct), numbers.astype(int)[which]
    return np.append(distinct[0] - step, distinct) if ending else np.append(distinct, distinct[-1] + step), which
