"""Turning a column of text into numbers, datetimes, hours or truth values."""

import datetime as dt
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.tables import dates, numbers
from jaxpp.data.tables.layout import MISSING, SAMPLE, is_value, key, strip
from jaxpp.data.values import warn

_WORDS = ("yes no", "true false", "wahr falsch", "vrai faux", "verdadero falso", "ja nein", "oui non")
_TRUTH = {word: not index for pair in _WORDS for index, word in enumerate(pair.split())}
_LETTERS = ({"y": True, "n": False}, {"t": True, "f": False})
_DOT = re.compile(r"\.[a-z]?", re.IGNORECASE)  # as Stata and SAS write a missing number


class Conventions(NamedTuple):
    """What the user said about the file, and what it shows."""

    decimal: str | None
    date_order: str | None
    zone: dt.tzinfo | None
    shown_mark: str | None  # the decimal mark of the table as a whole
    separator: str


def as_text(column: pd.Series) -> pd.Series:
    """Only an empty cell is missing."""
    codes, distinct = pd.factorize(column)
    labels = np.array([*(_tidy(cell) or None for cell in distinct), None], object)
    _note_lookalikes(labels, str(column.name))
    return pd.Series(labels[codes], dtype=object, name=column.name)


def convert(column: pd.Series, conventions: Conventions) -> tuple[pd.Series, bool]:
    """Return the values, and whether they were clock times.

    A cell that does not fit the others stays text, so that whatever takes the column can name its row.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _convert_levels(column, conventions)
    values, is_clock = _convert_text(column, conventions) if column.dtype.kind == "O" else (column, False)
    if conventions.zone is not None and any(isinstance(cell, dt.datetime) for cell in values.dropna()[:50]):
        values = dates.in_zone(values, conventions.zone)
    return values, is_clock


def _convert_levels(column: pd.Series, conventions: Conventions) -> tuple[pd.Series, bool]:
    """Levels that stay text keep the order that the file declares for them."""
    values, is_clock = convert(as_text(column).fillna(""), conventions)
    if column.cat.ordered and all(isinstance(cell, str) for cell in values.dropna().unique()):
        levels = dict.fromkeys(map(_tidy, column.cat.categories))
        values = values.astype(pd.CategoricalDtype(list(levels)))
    return values, is_clock


def _convert_text(column: pd.Series, conventions: Conventions) -> tuple[pd.Series, bool]:
    name, cells, plain = str(column.name), column.to_numpy(), None
    if (conventions.decimal or conventions.shown_mark) != ",":
        plain = numbers.plain_numbers(cells)
    if plain is not None and conventions.separator == ";" and not (conventions.decimal or conventions.shown_mark):
        numbers.warn_of_points(cells, name)
    if plain is not None and not (len(plain) and plain.min() > 18e6 and plain.max() < 21e6):  # Those may be dates.
        return pd.Series(plain, name=name), False
    codes, distinct = pd.factorize(cells)
    distinct = np.array([_tidy(cell) for cell in distinct], object)
    present = np.array([cell not in MISSING for cell in distinct], bool)
    dots = np.array([cell[:1] == "." and bool(_DOT.fullmatch(cell)) for cell in distinct], bool)
    if dots.any() and all(is_value(cell) or cell.casefold() in _TRUTH for cell in distinct[present & ~dots][:5]):
        present &= ~dots
    codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
    distinct = dates.spaced(distinct[present], name, conventions.date_order)
    values, clock = _read(distinct, name, conventions)
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        return pd.Series(values.take(codes, fill_value=pd.NaT), name=name), False
    filled = [cell if value is None else value for cell, value in zip(distinct, values, strict=True)]
    return pd.Series(np.array([*filled, np.nan], object)[codes], dtype=object, name=name).infer_objects(), clock


def _tidy(cell: object) -> str:
    text = str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
    return unicodedata.normalize("NFC", strip(text))


def _read(cells: np.ndarray, name: str, conventions: Conventions) -> tuple[Any, bool]:
    """Read distinct cells as the kind that at least half of them are. None marks those that stay text."""
    sample, lower = cells[:SAMPLE], [cell.casefold() for cell in cells]

    def mostly(found: Any) -> bool:
        return 2 * sum(found) >= max(len(sample), 1)

    if mostly(map(numbers.is_number, sample)):
        mark = conventions.decimal or numbers.choose_mark(cells, name, conventions.shown_mark, conventions.separator)
        return [numbers.read_number(cell, mark) for cell in cells], False
    if mostly(dates.read_clock(cell) is not None for cell in sample):
        return list(map(dates.read_clock, cells)), True
    if len(cells) and all(map(dates.is_duration, cells)):
        return pd.to_timedelta(list(cells)), False
    if mostly(map(dates.is_time, sample)):
        return dates.read_dates(cells, name, conventions.date_order), False
    # "yes", "no" and "unsure" are three levels, so here every cell must fit.
    truth = next((letters for letters in _LETTERS if set(lower) == set(letters)), _TRUTH)
    if set(lower) <= set(truth):
        return [truth[cell] for cell in lower], False
    _note_lookalikes(cells, name)
    return [None] * len(cells), False


def _note_lookalikes(labels: np.ndarray, name: str) -> None:
    """Among a few levels, two that differ only in case, spaces or a final point are probably one."""
    seen: dict[str, str] = {}
    for label in filter(None, labels[: 100 * (len(labels) <= 100)]):
        if (other := seen.setdefault(key(label).removesuffix("."), label)) != label:
            warn(f"'{name}' has both '{other}' and '{label}'. If they are the same, spell them alike.")
            return
