"""Warnings about inputs that are valid as they stand, but probably do not mean what they are taken for."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpp.data.values import column_name, spell_rows, warn

_MEANS_NO_EVENT = re.compile(r"cnsr|censor|(?<![a-z])cens(?![a-z])|alive|survived|survivor")
_NEGATED = re.compile(r"(?<![a-z])(un|not|non)[-_. ]?(?=cens|alive|surv)")
_CODE = re.compile(r"-?(9+(\.9+)?|9+[678]|88+|77+)|255|3276[78]|-3276[78]|65535|-214748364[78]")
_HUGE = 1e30
_DAY = 86_400  # seconds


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


def check_midnights(seconds: np.ndarray, name: str) -> None:
    """Warn if far more events lie at exactly midnight than at any time near it. `seconds` are on the wall clock."""
    of_day = np.rint(seconds).astype(np.int64) % _DAY
    tally = np.bincount(of_day, minlength=_DAY)
    nearby = np.roll(tally, -1)[np.r_[: 3 * 3600, -3 * 3600 - 1 : -1]].max()
    if np.count_nonzero(tally) > 6 and tally[0] >= 5 + 2 * nearby + 3 * nearby**0.5:
        warn(
            f"'{name}' is exactly midnight at {spell_rows(of_day == 0)}, counting from 0, which is too often for "
            "chance. Those look like dates without a time of day, and make a false peak at midnight. For the time of "
            "day, leave those rows out. For a trend, cut all the times down to dates."
        )


def check_codes(values: np.ndarray, name: str, least: float = 0) -> None:
    """Warn of a number such as 999 or -9999 that stands apart from all the others. Its size must reach `least`."""
    distinct, tally = np.unique(values, return_counts=True)
    ends = {*range(len(distinct))[:3], *range(len(distinct))[-3:]}
    candidates = [end for end in sorted(ends) if _is_code(distinct[end]) and abs(distinct[end]) >= least]
    if len(others := np.delete(distinct, candidates)) < 2:
        return
    for code, times in zip(distinct[candidates], tally[candidates], strict=True):
        gap = max(others[0] - code, code - others[-1])
        is_far = gap > np.ptp(others) * (1 if times > 1 and abs(code) > 9 else 3)
        # Among positive measurements, -1 or -9 need not be far to be impossible.
        is_impossible = code < 0 <= others[0] and len(others) > 10 and gap > 5 * np.median(np.diff(others))
        if (is_far and (code != -1 or len(others) > 10)) or is_impossible:
            warn(
                f"{code:.8g} in '{name}' looks like a code for a missing value, but is fitted as a number. It is there "
                f"{times:,} time{'s' * int(times > 1)}, and the other values run from {others[0]:.6g} to "
                f"{others[-1]:.6g}. If it is a code, read the file with `missing={code:.8g}`."
            )
            return


def _is_code(value: float) -> bool:
    return abs(value) > _HUGE or value == -1 or bool(_CODE.fullmatch(f"{value:.10g}") or _CODE.fullmatch(f"{value:g}"))


def check_levels(levels: Sequence[object], name: str) -> None:
    """Warn of a level that is spelt as a missing value is."""
    for level in [str(level) for level in levels if re.fullmatch(r"[.?]|-9+(\.0)?", str(level))][:1]:
        warn(
            f"'{level}' in '{name}' looks like a code for a missing value, but is fitted as a level. If it is a code, "
            f"read the file with `missing={level!r}`."
        )


def check_spellings(labels: Sequence[object], name: str) -> None:
    """Warn of two labels that differ only in their letters' case or width, or in a space or a period at an end."""
    seen: dict[str, object] = {}
    for label in labels:
        if (other := seen.setdefault(unicodedata.normalize("NFKC", str(label)).casefold().strip(" ."), label)) != label:
            warn(f"{other!r} and {label!r} in '{name}' are fitted as different outcomes. If they are one, respell it.")
