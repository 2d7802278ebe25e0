"""From the times in rows of counts to consecutive intervals, with the missing rows filled in."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.values import warn
from jaxpp.errors import DataError

DAY = pd.Timedelta(days=1)
_MOST_INTERVALS = 5_000_000
_SLACK = 0.1  # of a step, by which numbers such as decimal years may miss the regular schedule


class Schedule(NamedTuple):
    """Consecutive intervals, and the one that each row of the table is in."""

    edges: pd.Index
    interval: np.ndarray
    by_ends: bool  # whether the rows' times were read as the ends of their intervals


def lengths(edges: pd.Index) -> np.ndarray:
    """Return each interval's length, in seconds if the edges are datetimes."""
    gaps = edges[1:] - edges[:-1]
    return np.asarray(gaps.total_seconds() if isinstance(gaps, pd.TimedeltaIndex) else gaps, float)


def schedule_of(times: pd.Index, name: str, *, ending: bool = False) -> Schedule:
    """Find the calendar months, or else the step, that the rows are whole numbers of apart.

    The `times` are numbers or datetimes, of which at least two differ. The last days of months end their intervals.
    """
    if not isinstance(times, pd.DatetimeIndex):
        edges, interval = _steps(times.to_numpy(float), name, _SLACK, ending)
        return Schedule(pd.Index(edges), interval, ending)
    wall = times.tz_localize(None)
    time_of_day = wall - wall.normalize()
    if time_of_day.nunique() > 1:  # Short steps follow the true time.
        return _on_clock(times, name, ending)
    if wall.is_month_end.all() and wall.day.max() > 28:
        wall, ending = wall.normalize() + DAY, True
    elif ending and not time_of_day[0]:  # A date that ends an interval is the last day in it.
        wall += DAY
    # Whole days follow the wall clock through changes of summer time.
    found = (_by_months if _are_months(wall) else _on_clock)(wall, name, ending)
    return found._replace(edges=_in_zone(found.edges, times.tz))


def continued(edges: pd.Index, count: int) -> pd.Index:
    """Return the edges of `count` intervals that follow on from these, each as long as the last."""
    multiples = np.arange(count + 1)
    if isinstance(edges, pd.DatetimeIndex):
        wall = edges.tz_localize(None)
        if (wall - wall.normalize()).nunique() == 1:
            months = 12 * (wall[-1].year - wall[-2].year) + wall[-1].month - wall[-2].month
            step = pd.DateOffset(months=months) if _are_months(wall) else wall[-1] - wall[-2]
            return _in_zone(pd.DatetimeIndex([wall[-1] + int(each) * step for each in multiples]), edges.tz)
    return edges[-1] + pd.Index(multiples) * (edges[-1] - edges[-2])


def _are_months(wall: pd.DatetimeIndex) -> bool:
    return bool(wall.day.nunique() == 1 and wall.day[0] <= 28)


def _in_zone(wall: pd.Index, zone: Any) -> pd.DatetimeIndex:
    """A time that the clocks show twice is the earlier one."""
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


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
        warn(
            f"The times in '{name}' are not evenly spaced, so each row is taken to last {reading}. To mark a stretch "
            "as not observed, add a row for it with an `exposure` of 0."
        )
        step = gaps[0 if ending else -1]
    else:
        numbers = np.append(0, np.cumsum(np.rint(multiples)))
        if numbers[-1] > _MOST_INTERVALS:
            raise DataError(f"'{name}' spans {numbers[-1]:,.0f} of its steps. Check its first and last time.")
        distinct, which = np.interp(np.arange(numbers[-1] + 1), numbers, distinct), numbers.astype(int)[which]
    return np.append(distinct[0] - step, distinct) if ending else np.append(distinct, distinct[-1] + step), which
