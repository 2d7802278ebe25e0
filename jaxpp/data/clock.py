"""Clocks: times as users write them, to and from plain float64 readings in the user's unit."""

import datetime as dt
import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.values import as_array, as_numbers, as_positive, refuse_missing, refuse_rows
from jaxpp.errors import DataError

_DAY = 86400
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "week": 7 * _DAY, "year": 365.25 * _DAY}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FIRST_MONDAY = 4 * _DAY
# pandas follows POSIX, where UTC+8 is west of Greenwich. People mean the east.
_NAMED_OFFSET = re.compile(r"\s*(?:UTC|GMT)\s*([-+\u2212])\s*(\d\d?)(?::?(\d\d))?(?:\s*\(.*\))?\s*$", re.IGNORECASE)
EARLY_YEARS = "For dates before the year 1 or after 9999, give the times as numbers of years, such as -464.5."
_MIXED = "mixes naive and zoned datetimes"
_MIXED_REMEDY = "Give all of them a time zone, or none."


@dataclass(frozen=True)
class Clock:
    """The clock for times that are numbers already."""

    unit: str | None = None

    def read(self, values: object, name: str) -> np.ndarray:
        """Convert times to readings of the same shape."""
        return as_numbers(values, name)

    def write(self, readings: np.ndarray) -> Any:
        """Convert a vector of readings back to times."""
        return readings

    def period(self, period: object) -> float:
        """Convert the user's period to the clock's unit."""
        if isinstance(period, str | dt.timedelta | np.timedelta64):
            raise DataError(f"The times are numbers, so period must be a number in their unit, not {period!r}.")
        return as_positive(period, "period", DataError)

    def wall(self, readings: np.ndarray, period: float) -> np.ndarray:
        """Return the time on the wall clock since some moment of phase 0."""
        return readings

    def from_wall(self, wall: np.ndarray, period: float) -> np.ndarray:
        """Invert `wall`."""
        return wall

    def changes(self, start: float, end: float) -> np.ndarray:
        """Return the readings between `start` and `end` at which the wall clock is reset."""
        return np.empty(0)


@dataclass(frozen=True)
class DateClock(Clock):
    """Counts `unit`s since `origin`, a Unix second near the data, so that float64 keeps fractions of a second."""

    unit: str = "day"
    origin: int = 0
    zone: dt.tzinfo | None = None

    @classmethod
    def near(cls, index: pd.DatetimeIndex, unit: str) -> "DateClock":
        """Make the clock for these datetimes."""
        return cls(unit, int(index.asi8[0] // _TICKS[index.unit]) if len(index) else 0, index.tz)

    def read(self, values: object, name: str) -> np.ndarray:
        index, shape = as_datetimes(values, name)
        if len(index) and (index.tz is None) != (self.zone is None):
            theirs, ours = ("naive", f"zoned ({self.zone})") if index.tz is None else (f"zoned ({index.tz})", "naive")
            raise DataError(f"'{name}' is {theirs} but the events are {ours}: that {_MIXED}. {_MIXED_REMEDY}")
        seconds, ticks = np.divmod(index.asi8, _TICKS[index.unit])
        seconds -= self.origin
        readings = ticks / _TICKS[index.unit]
        readings += seconds
        readings /= SECONDS[self.unit]
        return readings.reshape(shape)

    def write(self, readings: np.ndarray) -> pd.DatetimeIndex:
        microseconds = np.rint(readings * (SECONDS[self.unit] * 1e6)).astype(np.int64) + self.origin * 10**6
        index = pd.DatetimeIndex(microseconds.view("datetime64[us]"))
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def period(self, period: object) -> float:
        if not isinstance(period, str | dt.timedelta | np.timedelta64):
            return as_positive(period, "period", DataError)
        try:
            named = isinstance(period, str) and SECONDS.get(period.lower())
            seconds = named or pd.Timedelta(period).total_seconds()
        except ValueError:
            seconds = np.nan
        if not seconds > 0 or (isinstance(period, str) and re.fullmatch(r"[\d.\s]+", period)):
            raise DataError(
                f"period must be a number of {self.unit}s, a positive duration such as '12h', "
                f"or one of {', '.join(SECONDS)}; not {period!r}."
            )
        return seconds / SECONDS[self.unit]

    def wall(self, readings: np.ndarray, period: float) -> np.ndarray:
        return readings + (self._offsets(readings) + self._lead(period)) / SECONDS[self.unit]

    def from_wall(self, wall: np.ndarray, period: float) -> np.ndarray:
        readings = wall - self._lead(period) / SECONDS[self.unit]
        if self.zone is None:
            return readings
        local = DateClock(self.unit, self.origin).write(readings)
        return self.read(local.tz_localize(self.zone, np.ones(len(local), bool), "shift_forward"), "window")

    def changes(self, start: float, end: float) -> np.ndarray:
        if self.zone is None:
            return np.empty(0)
        scale = SECONDS[self.unit]
        days = np.arange(np.floor(start * scale), end * scale + _DAY, _DAY)
        offsets = self._offsets(days / scale)
        changed = np.flatnonzero(np.diff(offsets))
        before, after = days[changed], days[changed + 1]
        while np.any(after - before > 1):
            middle = (before + after) // 2
            same = self._offsets(middle / scale) == offsets[changed]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        return after / scale

    def _offsets(self, readings: np.ndarray) -> np.ndarray:
        """Seconds by which the wall clock is ahead of UTC."""
        if self.zone is None:
            return np.zeros(readings.shape)
        index = self.write(readings.ravel())
        return ((index.tz_localize(None).asi8 - index.asi8) / 1e6).reshape(readings.shape)

    def _lead(self, period: float) -> float:
        """Seconds from a moment of phase 0 to the origin."""
        seconds = round(period * SECONDS[self.unit], 6)
        return (self.origin - (_FIRST_MONDAY if seconds % SECONDS["week"] == 0 else 0)) % seconds


def as_unit(unit: object) -> str:
    """Check the name of a unit of time. Plurals count."""
    name = str(unit).lower().removesuffix("s")
    if name not in SECONDS:
        raise DataError(f"unit must be one of {', '.join(SECONDS)}; not {unit!r}.")
    return name


def _typed_index(values: Any) -> pd.DatetimeIndex | None:
    """Convert a pandas or Polars datetime column without a pass through Python objects."""
    if len(getattr(values, "columns", ())) == 1:
        values = values[values.columns[0]]
    dtype = getattr(values, "dtype", None)
    if isinstance(values, pd.Series | pd.Index) and getattr(dtype, "kind", "") == "M":
        return pd.DatetimeIndex(values)
    if zone := getattr(dtype, "time_zone", None):  # Polars hands NumPy the instants in UTC, without the zone.
        return pd.DatetimeIndex(np.asarray(values)).tz_localize("UTC").tz_convert(zone)
    return None


def holds_datetimes(values: object, name: str) -> bool:
    """Tell datetimes, and ISO text that spells them, from numbers."""
    if _typed_index(values) is not None:
        return True
    array = as_array(values, name)
    if array.dtype.kind not in "OU":
        return array.dtype.kind == "M"
    first = list(itertools.islice((value for value in array.flat if not _is_missing(value)), 50))
    return bool(first) and (_is_datetime(first[0]) or 2 * sum(map(_is_datetime, first)) > len(first))


def _is_missing(value: Any) -> bool:
    return np.ndim(value) == 0 and bool(pd.isna(value))


def _is_datetime(value: object) -> bool:
    if isinstance(value, str):
        return re.match(r"\s*\d{4}-\d\d(-\d\d|\s*$)", value) is not None
    return isinstance(value, dt.date | np.datetime64 | pd.Period)


def _plain_offset(found: re.Match[str]) -> str:
    return f"{'+' if found[1] == '+' else '-'}{int(found[2]):02}:{found[3] or '00'}"


def _as_timestamp(value: object) -> pd.Timestamp | None:
    if not _is_datetime(value):
        return None
    if isinstance(value, pd.Period):
        return value.start_time
    try:
        return pd.Timestamp(_NAMED_OFFSET.sub(_plain_offset, str(value)) if isinstance(value, str) else value)
    except ValueError:
        return None


def as_datetimes(values: object, name: str, *, one_zone: bool = False) -> tuple[pd.DatetimeIndex, tuple[int, ...]]:
    """Return flat, checked datetimes and their shape. Several zones are converted to the first, unless `one_zone`."""
    index = _typed_index(values)
    if index is None:
        array = as_array(values, name)
        flat, shape = array.ravel(), array.shape
        index = pd.DatetimeIndex(flat) if array.dtype.kind == "M" else _parse(flat, name, one_zone)
    else:
        shape = (len(index),)
    refuse_missing(index.isna(), name, "is missing (NaT)")
    return index, shape


def _parse(flat: np.ndarray, name: str, one_zone: bool) -> pd.DatetimeIndex:
    refuse_missing(pd.isna(flat), name)
    stamps: list[Any] = [_as_timestamp(value) for value in flat]
    unreadable = np.array([stamp is None for stamp in stamps], bool)
    early = any(re.match(r"\s*-\d+-\d\d-|.*\bBCE?\b", str(value)) for value in flat[unreadable][:5])
    remedy = EARLY_YEARS if early else "Write dates as 2024-03-31 or 2024-03-31 14:35."
    refuse_rows(unreadable, name, "is not a datetime", remedy, flat)
    zoned = np.array([stamp.tz is not None for stamp in stamps], bool)
    if not zoned.any():
        return pd.DatetimeIndex(stamps)
    refuse_rows(zoned != zoned[0], name, _MIXED, _MIXED_REMEDY, flat)
    index = pd.to_datetime(stamps, utc=True).tz_convert(stamps[0].tz)
    if one_zone:
        differs = np.array([ours.utcoffset() != theirs.utcoffset() for ours, theirs in zip(index, stamps, strict=True)])
        refuse_rows(differs, name, "changes time zone", "A period needs one wall clock: convert to one zone.", flat)
    return index
