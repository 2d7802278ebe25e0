"""Reading dates and clock times. The order of day and month is decided here, since pandas would guess it."""

import datetime as dt
import functools
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.values import warn
from jaxpp.errors import DataError

ORDERS = ("dmy", "mdy", "ymd")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_NAMES.split(), 1) for size in (3, 4, 9)}
_TIME = r"(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
_CLOCK = re.compile(_TIME, re.IGNORECASE)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+)?"
    r"(?P<a>\d{1,4}(?!\d)|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/.\u5e74]?)\s*"
    r"(?P<b>\d{1,2}(?!\d)|[a-z]{3,9})(?:st|nd|rd|th)?(?P<again>[-/.,\u6708]*)\s*(?P<c>\d{1,4})(?!\d)\u65e5?"
    rf"(?:(?:[T:]|,?\s+(?:at\s+)?){_TIME}\s*"
    r"(?:(?:UTC|GMT)?\s*(?P<sign>[-+\u2212])(?P<east>\d\d?)(?::?(?P<more>\d\d))?|(?P<utc>Z|UTC|GMT))?"
    r"(?:(?<=\d) \([a-z ]+ time\))?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?")
_DURATION = re.compile(r"\d{1,5} days \d\d:\d\d:\d\d(?:\.\d+)?")
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_NAMES_A_TIME = re.compile(
    "date|datum|fecha|stamp|(?<![a-z])(time|day|when|onset|dob|born|start|end|at|on|dt)(?![a-z])"
)
_SETTLE = "--date-order dmy, mdy or ymd (in Python, date_order=)"


def is_time(cell: str) -> bool:
    """Whether it has the form of a date or of a clock time."""
    return bool(_CLOCK.fullmatch(cell) or _match(cell))


def is_duration(cell: str) -> bool:
    """Whether it is a duration as pandas writes it, such as `1 days 12:00:00`."""
    return bool(_DURATION.fullmatch(cell))


def read_clock(cell: str) -> float | None:
    """Return the hours since midnight, or None."""
    if not (found := _CLOCK.fullmatch(cell)) or (hour := _hour(found)) is None:
        return None
    return hour + int(found["m"]) / 60 + float((found["s"] or "0").replace(",", ".")) / 3600


def spaced(cells: np.ndarray, name: str, order: str | None) -> np.ndarray:
    """Put hyphens into dates such as 20240131. They are numbers too, so only on request."""
    if not len(cells) or not all(map(_COMPACT.fullmatch, cells)):
        return cells
    if order == "ymd":
        return np.array([_COMPACT.sub(r"\1-\2-\3", cell) for cell in cells], object)
    warn(f"In '{name}', {cells[0]} was read as a number. For a date, give --date-order ymd (in Python, date_order=).")
    return cells


def check_serials(values: pd.Series) -> None:
    """Warn of numbers that look like a spreadsheet's dates, which count the days since the end of 1899."""
    name, known = str(values.name), values.dropna() if values.dtype.kind in "if" else ()
    if not len(known):
        return
    low, high = np.min(known), np.max(known)
    by_name = _NAMES_A_TIME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) and low > 10_000 and high < 55_000
    if by_name or (len(known) >= 3 and low > 36_500 and high < 48_000 and 0 < high - low < 4000):
        warn(
            f"In '{name}', {np.asarray(known)[0]} was read as a number. If it is a spreadsheet's date, format the "
            "column as dates and save the file again "
            "(in Python, pd.to_datetime with unit='D' and origin='1899-12-30')."
        )


def read_dates(cells: np.ndarray, name: str, order: str | None) -> Any:
    """Return datetimes: an index if they are all readable and in one zone, or else a list with None for the others."""
    texts = list(cells) if all(map(_ISO.fullmatch, cells)) else _as_iso(cells, name, order)
    if None not in texts:
        try:
            return pd.to_datetime(texts, format="ISO8601")
        except ValueError:
            pass
    return [_timestamp(text) for text in texts]


def as_zone(name: str) -> dt.tzinfo:
    """Look up a time zone."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"--timezone must be a name such as Europe/London or UTC, not '{name}'.") from None


def in_zone(column: pd.Series, zone: dt.tzinfo) -> pd.Series:
    """Convert datetimes with an offset to the zone, and read those without one as its wall clock. Text is left."""
    name = str(column.name)
    if column.dtype.kind == "M":
        return _on_wall_clock(column, zone, name) if column.dt.tz is None else column.dt.tz_convert(zone)
    stamps = column[[isinstance(cell, dt.datetime) for cell in column]]
    is_naive = np.array([stamp.tzinfo is None for stamp in stamps], bool)
    moved = column.copy()
    moved.update(_on_wall_clock(pd.to_datetime(stamps[is_naive]), zone, name).astype(object))
    moved.update(pd.to_datetime(stamps[~is_naive], utc=True).dt.tz_convert(zone).astype(object))
    return moved.infer_objects()


def _on_wall_clock(times: pd.Series, zone: dt.tzinfo, name: str) -> pd.Series:
    """When the clocks go back, an hour comes twice. The order of the rows may show which is which."""
    step = 1 if len(known := times.dropna()) < 2 or known.iloc[0] <= known.iloc[-1] else -1
    in_order = times[::step]
    try:
        local = in_order.dt.tz_localize(zone, ambiguous="infer", nonexistent="NaT")
    except Exception:  # Its class differs between versions of pandas.
        local = in_order.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        # Rows of several groups, sorted by time, have each time of that hour in a block and then in another.
        repeats = (twice := in_order[local.isna()].dropna()).groupby(twice)
        if np.all(repeats.size() % 2 == 0):
            is_first = (repeats.cumcount() < repeats.transform("size") // 2).reindex(in_order.index, fill_value=False)
            local = in_order.dt.tz_localize(zone, ambiguous=is_first.to_numpy(bool), nonexistent="NaT")
    for stamp in in_order[local.isna()].dropna()[:1]:
        raise DataError(f"'{name}' has {stamp}, which the clocks of {zone} skip or repeat. Write times with offsets.")
    return local[::step]


def _match(cell: str) -> re.Match[str] | None:
    if not (found := _DATE.fullmatch(cell[1:-1] if cell[:1] + cell[-1:] == "[]" else cell)):
        return None
    words = [part.lower() for part in found.group("a", "b") if part.isalpha()]
    if words:
        return found if len(words) == 1 and words[0] in _MONTHS else None
    return found if found["mark"] + found["again"] in ("--", "//", "..", "\u5e74\u6708") else None


def _as_iso(cells: np.ndarray, name: str, order: str | None) -> list[str | None]:
    """One order must serve the whole column. Dates with points are day first wherever they are written."""
    matches = [_match(cell) for cell in cells]
    parts = [found and (found.group("a", "b", "c"), _time_of_day(found)) for found in matches]
    readings = {each: [part and _spell(*part, each) for part in parts] for each in ([order] if order else ORDERS)}
    fewest = min(texts.count(None) for texts in readings.values())
    possible = [each for each, texts in readings.items() if texts.count(None) == fewest]
    marks = {found["mark"] for found in matches if found and len(found["a"]) < 3 and found["b"].isdigit()}
    if marks != {"-"} and possible != ["ymd"]:
        possible = ["dmy"] if marks == {"."} and "dmy" in possible else [each for each in possible if each != "ymd"]
    for cell, *texts in zip(cells, *(readings[each] for each in possible), strict=True):
        if len(set(texts)) > 1:
            raise DataError(
                f"'{name}' is ambiguous: no row shows whether {cell} is {' or '.join(possible)}. "
                f"Say which with {_SETTLE}."
            )
    texts = readings[possible[0]]
    for cell, found, text in zip(cells, matches, texts, strict=True):
        if found and text and len(found["c"]) < 4 and not (len(found["a"]) == 4 and found["a"].isdigit()):
            warn(f"In '{name}', {cell} was read as {text[:10]}. For another century, write years in full.")
            break
    return texts


def _spell(date: tuple[str, ...], time: str | None, order: str) -> str | None:
    """Write a date and time in ISO form, if both exist."""
    day = _day(date, order)
    return None if day is None or time is None else day + time


@functools.lru_cache(maxsize=2**16)  # A long column repeats its days.
def _day(date: tuple[str, ...], order: str) -> str | None:
    """A month's name or a year of four digits overrides the order."""
    first, second, third = (part.lower() for part in date)
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha():
        order = "dmy"
    year, month, day = ((first, second, third)[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return dt.date(century + int(year), _MONTHS.get(month) or int(month), int(day)).isoformat()
    except ValueError:
        return None


def _time_of_day(found: re.Match[str]) -> str | None:
    if found["h"] is None:
        return ""
    if (hour := _hour(found)) is None or hour > 23:
        return None
    zone = "Z" if found["utc"] else ""
    if found["sign"]:
        zone = f"{'+' if found['sign'] == '+' else '-'}{int(found['east']):02}:{found['more'] or '00'}"
    return f"T{hour:02}:{found['m']}:{(found['s'] or '00').replace(',', '.')}{zone}"


def _hour(found: re.Match[str]) -> int | None:
    hour = int(found["h"])
    if found["half"] is None:
        return hour
    return hour % 12 + 12 * (found["half"].lower() == "p") if 1 <= hour <= 12 else None


def _timestamp(text: str | None) -> pd.Timestamp | None:
    try:
        return None if text is None else pd.Timestamp(text)
    except ValueError:
        return None
