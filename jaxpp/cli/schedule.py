"""The intervals of the command's rows of counts, and the longer ones of --every."""

import argparse
import re

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import periods
from jaxpp.cli.tables import number_or_text, say
from jaxpp.data.schedule import DAY, Schedule, schedule_of

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_UNITS = ("second", "minute", "hour", "day", "week", *_MONTHS_IN)


def of_times(options: argparse.Namespace, column: pd.Series, unit: str) -> Schedule:
    """Read the column of times, and find the intervals that its rows stand for."""
    column = periods.as_dates(column, last_days=options.ending, year_first=options.date_order == "ymd")
    if column.nunique() < 2:
        raise pp.DataError(f"'{options.time}' needs at least two different times, to show how long an interval is.")
    # `Events` reads durations, and datetimes in several zones, or else names the row that is no time.
    times = pd.Index(column if column.dtype.kind in "ifM" else pp.Events(column, unit=unit).times)
    found = schedule_of(times, options.time, ending=options.ending)
    if found.by_ends and not options.ending:
        say(f"the dates in '{options.time}' end their months, so each is read as its interval's end.")
    return found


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
    return np.asarray((wall - origin + origin.day_of_week * int(kind == "week") * DAY) // step)


def _length(every: str) -> tuple[int, str]:
    """Read `week`, `2 weeks` or `2w`."""
    found = re.fullmatch(r"([1-9]\d{0,4})? ?([a-z]+?)s?", every.lower())
    kinds = [kind for kind in _UNITS if found and kind.startswith(found[2])]
    if not found or len(kinds) != 1:
        raise ValueError(
            f"--every must be one of {', '.join(_UNITS)}, or a whole number of them such as 6h; not '{every}'."
        )
    return int(found[1] or 1), kinds[0]
