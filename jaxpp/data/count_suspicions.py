"""Warnings about counts over time that probably do not mean what they are taken for."""

import calendar
import re

import numpy as np
import pandas as pd

from jaxpp.data.event_data import EventData
from jaxpp.data.suspicions import check_codes
from jaxpp.data.values import warn

_TOTALS = re.compile(r"\b(cum|cumul\w*|cumsum|total|so far|to date|ytd)\b")
_ENDS = re.compile(r"\b(ending|ended|weekending|(week|month|quarter|year|period|wk) end|end date|date end|w e)\b")
_PERSON_TIME = re.compile(
    r"\b((person|patient|man|woman|child|bed|catheter|device|trap|camera) ?(years?|yrs?|months|weeks|days|nights|hours"
    r"|time)|p ?(years?|yrs?|time)|py|(time|years|days) at risk)\b"
)
# For times that join a year and a part of it: the factor on the year, and how many parts it may have.
_CALENDARS = {"quarters": (10, 4), "months": (100, 12), "weeks": (100, 53), "dates": (10_000, 1231)}


def check_counts(data: EventData, name: str) -> None:
    """Look at the counts of the intervals that were observed, and at their times. `name` is that of the counts."""
    observed = data.counted.weights > 0
    counts, starts = data.counted.counts[observed], data.timeline.clock.write(data.readings[:-1][observed])
    if "age" not in _words(data.name).split():  # Deaths rise steadily with age.
        _check_totals(counts, name)
    check_codes(counts, name, least=999)
    _check_suppressed(counts, int(np.sum(~observed)), name)
    _check_start_name(data.name)
    if isinstance(starts, pd.DatetimeIndex):
        _check_rolled_days(starts, counts)
    else:
        _check_calendar_numbers(starts, data.name)


def _check_totals(counts: np.ndarray, name: str) -> None:
    """Warn if counts rise far more steadily than chance allows, as totals so far do. Those have a few corrections."""
    rises, falls = np.sum(np.diff(counts) > 0), np.sum(np.diff(counts) < 0)
    if rises >= (4 if _TOTALS.search(_words(name)) else 12) and 20 * falls <= rises:
        warn(
            f"The counts in '{name}' {'hardly ever' if falls else 'never'} fall, so they look like totals so far, but "
            f"each is taken as new events, which makes {counts.sum():,.0f} in all. If they are totals, pass their "
            "differences."
        )


def check_exposure_name(name: str, lengths: np.ndarray) -> None:
    """Warn if an exposure is named as person-time is, unless all intervals have the length 1."""
    if _PERSON_TIME.search(_words(name)) and not np.allclose(lengths, 1):
        warn(
            f"By its name '{name}' is person-time, but as an `exposure` it is multiplied by each interval's length, so "
            "that time would count twice. If it is person-time, give it as `person_time`."
        )


def _check_start_name(name: str) -> None:
    """Warn if the times that start the intervals are named as their ends are."""
    if _ENDS.search(_words(name)):
        warn(
            f"The times in '{name}' are taken to start their intervals, but by their name they end them, which would "
            "make the curve late. If so, let the edges begin where the first interval does."
        )


def calendar_of(starts: np.ndarray) -> str | None:
    """Name what numbers such as 202452 count, if they pass a new year and so are not evenly spaced."""
    for kind, (factor, most) in _CALENDARS.items():
        years, parts = np.divmod(starts, factor)
        are_years = years.min() >= 1800 and years.max() <= 2200 and np.ptp(years) > 0
        if are_years and np.all((parts % 1 == 0) & (parts >= 1) & (parts <= most)) and len(np.unique(parts)) > 2:
            return kind
    return None


def _check_calendar_numbers(starts: np.ndarray, name: str) -> None:
    """Warn of numbers that join a year and a part of it, as 202452 and 2024.52 do."""
    if kind := calendar_of(starts) or calendar_of(np.round(100 * starts, 6)):
        warn(
            f"'{name}' is read as plain numbers, but {starts[0]:.10g} and the rest look like {kind} of a calendar, so "
            "that each new year seems to follow a long gap. Give the dates on which the intervals start."
        )


def _check_rolled_days(starts: pd.DatetimeIndex, counts: np.ndarray) -> None:
    """Warn if one day of the week seems to hold the counts of the days before it."""
    if (day := day_after_gap(starts, counts)) is not None:
        warn(
            f"Next to nothing is reported on the day before each {calendar.day_name[day]}, and its own counts are "
            f"high, so {calendar.day_name[day]} may hold the missing days. The daily rates are then wrong. If so, add "
            "the counts up into weeks."
        )


def day_after_gap(starts: pd.DatetimeIndex, counts: np.ndarray) -> int | None:
    """Return the day of the week, from 0 for Monday, that follows days with no reports and has clearly more events."""
    days = starts.tz_localize(None).normalize()
    if len(days) < 15 or not days.is_unique or np.median(np.diff(days)) != np.timedelta64(1, "D"):
        return None
    rows, totals = np.bincount(days.day_of_week, minlength=7), np.bincount(days.day_of_week, counts, 7)
    is_silent = totals <= 0.1 * np.median(totals)
    for day in np.flatnonzero(~is_silent & np.roll(is_silent, 1)):
        gap, usual = np.argmin(is_silent[(day - 1 - np.arange(7)) % 7]), ~is_silent & ~np.roll(is_silent, 1)
        expected = rows[day] * totals[usual].sum() / max(rows[usual].sum(), 1)
        if usual.any() and totals[day] - expected > max(0.4 * gap * expected, 4 * expected**0.5):
            return int(day)
    return None


def _check_suppressed(counts: np.ndarray, unobserved: int, name: str) -> None:
    """Warn if intervals are missing, and the others' counts pile up at a floor that none of them is under."""
    values, tally = np.unique(counts[counts > 0], return_counts=True)
    if unobserved >= 3 and len(values) > 2 and values[0] >= 3 and tally[0] >= max(5, 0.7 * tally.max()):
        warn(
            f"'{name}' has no count from 1 to {values[0] - 1:.0f}, and {unobserved:,} intervals are taken as not "
            "observed. If their counts were suppressed for being small, leaving them out biases the rate upwards. Put "
            f"a typical small count there, such as {values[0] // 2:.0f}."
        )


def _words(name: str) -> str:
    """Write `weekEnding` and `WEEK_ENDING` as `week ending`."""
    return " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
