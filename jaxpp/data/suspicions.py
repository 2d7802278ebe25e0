"""Warnings about inputs that are valid as they stand, but probably do not mean what they are taken for."""

import itertools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpp.data.values import column_name, warn

_MEANS_NO_EVENT = re.compile(r"cnsr|censor|(?<![a-z])cens(?![a-z])|alive|survived|survivor")
_NEGATED = re.compile(r"(?<![a-z])(un|not|non)[-_. ]?(?=cens|alive|surv)")


def compare_indexes(**columns: object) -> None:
    """Warn if pandas columns have the same row labels in different orders, since rows are paired by position."""
    indexes = {}
    for default, given in columns.items():
        for name, each in given.items() if isinstance(given, Mapping) else [(column_name(given, default), given)]:
            if isinstance(each, pd.Series | pd.DataFrame):
                indexes[default if name in indexes else name] = each.index
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if len(index) == len(other) and not index.equals(other) and index.isin(other).all() and other.isin(index).all():
            warn(
                f"'{name}' and '{other_name}' have the same index in different orders, but rows are paired by "
                "position. Align them first, for example by putting them into one frame with pd.concat(..., axis=1)."
            )
            return


def check_status_name(name: str) -> None:
    """Warn if a column of events is named as if 1 meant that there was none."""
    if _MEANS_NO_EVENT.search(name.lower()) and not _NEGATED.search(name.lower()):
        warn(
            f"1 in '{name}' is taken as an event, but by its name it may mean that there was none. If 0 is the event, "
            f"pass `({name} == 0).rename('event')`. If 1 is, rename the column to silence this."
        )


def check_event_times(given: object, times: np.ndarray, name: str, period: float | None) -> None:
    """Warn of numbers that are more likely counts, or clock times without their colon."""
    sample = times[:10_000]
    if not len(sample) or np.any(sample % 1) or sample.min() < 0:
        return
    if isinstance(given, pd.Series | pd.DataFrame) and isinstance(given.index, pd.DatetimeIndex | pd.PeriodIndex):
        warn(
            f"The values of '{name}' are taken as event times, but whole numbers indexed by dates look like counts. "
            "For counts use Events.from_counts(counts, edges), with the dates and one more for the end as the edges."
        )
    distinct = np.unique(sample)
    for form, hour in (("HHMM", 100), ("HHMMSS", 10_000)):
        minutes = distinct % hour // (hour // 100)
        fits = hour <= distinct[-1] <= 24 * hour and minutes.max() < 60 and np.all(distinct % 100 < 60)
        varied = len(np.unique(distinct // hour)) >= 4 and len(np.unique(minutes)) > 5 and len(distinct) >= 25
        if fits and (period in (24, 24 * hour) or varied):
            seconds = f" + {name} % 100 / 3600" * (hour > 100)
            remedy = f"{name} // {hour} + {name}{' // 100' * (hour > 100)} % 100 / 60{seconds}"
            warn(
                f"'{name}' is read as plain numbers, but looks like clock times in the form {form}, such as "
                f"{distinct[-1]:.0f}. Write them with a colon, as in 21:30, or turn them into hours with {remedy}."
            )
            return
