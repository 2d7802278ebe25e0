"""Times that are durations, such as a `Timedelta` or the text `152 days`."""

import datetime as dt
import numbers
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpp.data.clock import SECONDS, Clock
from jaxpp.data.values import as_array, as_numbers, as_positive, refuse_missing, refuse_rows
from jaxpp.errors import DataError

_SPELLINGS = {
    "s sec secs second seconds": SECONDS["second"],
    "min mins minute minutes": SECONDS["minute"],
    "h hr hrs hour hours": SECONDS["hour"],
    "d day days": SECONDS["day"],
    "w wk wks week weeks": SECONDS["week"],
    "month months": SECONDS["year"] / 12,
    "y yr yrs year years": SECONDS["year"],
}
_SECONDS = {word: seconds for words, seconds in _SPELLINGS.items() for word in words.split()}
_PART = rf"(\d+(?:\.\d+)?)\s*({'|'.join(sorted(_SECONDS, key=len, reverse=True))})(?![a-z]),?\s*"
_TEXT = re.compile(rf"(?:{_PART})+(?P<clock>\d+:\d\d:\d\d(?:\.\d+)?)?")
_ISO = re.compile(r"P(?=.)(\d+W)?(\d+D)?(T(?=.)(\d+H)?(\d+M)?([\d.]+S)?)?")  # Its months and years have no length.


@dataclass(frozen=True)
class DurationClock(Clock):
    """Reads durations as numbers of `per`, and leaves numbers as they are. Results are in numbers."""

    per: str = "day"

    def read(self, values: object, name: str) -> np.ndarray:
        if not holds_durations(values, name):
            return as_numbers(values, name)
        array = as_array(values, name)
        refuse_missing(pd.isna(array).ravel(), name)
        if array.dtype.kind == "m":
            return np.asarray(array / np.timedelta64(1, "s") / SECONDS[self.per])
        read = np.array([self._read_one(value) for value in array.flat], float)
        remedy = "Write a number and its unit, such as 152 days."
        refuse_rows(~np.isfinite(read), name, "is not a duration", remedy, array.ravel())
        return read.reshape(array.shape)

    def period(self, period: object) -> float:
        named = SECONDS.get(period.lower()) if isinstance(period, str) else None
        return as_positive(named / SECONDS[self.per] if named else self.read(period, "period"), "period", DataError)

    def note(self, name: str) -> str:
        """Say how the column was read."""
        return f"The durations in '{name}' are read in {self.per}s, and rates are per {self.per}."

    def _read_one(self, value: object) -> float:
        if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
            return float(value)
        return _seconds(value) / SECONDS[self.per]


def holds_durations(values: object, name: str) -> bool:
    """Whether any of the first few values is a duration."""
    array = as_array(values, name)
    if array.dtype.kind not in "OU":
        return array.dtype.kind == "m"
    return any(np.isfinite(_seconds(value)) for value in array.flat[:50])


def _seconds(value: object) -> float:
    """NaN stands for anything that is not a duration."""
    if isinstance(value, dt.timedelta | np.timedelta64) or (isinstance(value, str) and _ISO.fullmatch(value)):
        return pd.Timedelta(value if not isinstance(value, str) else str(value)).total_seconds()
    if not isinstance(value, str) or not (found := _TEXT.fullmatch(text := value.strip().lower())):
        return np.nan
    named = sum(float(number) * _SECONDS[word] for number, word in re.findall(_PART, text))
    return named + (pd.Timedelta(found["clock"]).total_seconds() if found["clock"] else 0)
