"""The codes that a user says stand for missing values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.tables import numbers
from jaxpp.data.tables.layout import key
from jaxpp.data.values import warn

Codes = str | float | Sequence[str | float] | None

_HUGE = 1e30  # Beyond this, a code such as the least float32 is written with any number of digits.


def listed(codes: Any) -> list[str]:
    """Spell one code, or several, as text."""
    return [] if codes is None else [str(code) for code in ([codes] if np.ndim(codes) == 0 else codes)]


def matches(column: pd.Series, values: Sequence[str], mark: str = ".") -> np.ndarray:
    """Say which cells hold one of the values: as the same number, or as the same text in any case."""
    positions, distinct = pd.factorize(column)
    found = np.zeros(len(distinct), bool)
    if column.dtype.kind not in "iuf":
        found |= np.isin([key(str(cell)) for cell in distinct], [key(value) for value in values])
    if wanted := [number for value in values if not np.isnan(number := _number(value, "."))]:
        own = _as_numbers(distinct, mark)
        for number in wanted:
            tolerance = 0.01 if abs(number) > _HUGE else 1e-7 if number % 1 else 0  # A file may hold it as a float32.
            found |= np.isclose(own, number, rtol=tolerance, atol=0)
    return np.append(found, False)[positions]


def blank(column: pd.Series, own: Sequence[str], common: Sequence[str], mark: str) -> pd.Series:
    """Empty the cells that hold one of this column's `own` codes, or of those that are `common` to all columns."""
    if not own and not common:
        return column
    is_code = matches(column, [*own, *common], mark)
    if not is_code.any():
        return column
    _check_plausible(column, is_code & ~matches(column, own, mark), ~is_code, mark)
    is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
    return column.mask(is_code, "" if is_text else None)


def _check_plausible(column: pd.Series, taken: np.ndarray, kept: np.ndarray, mark: str) -> None:
    """A code that was meant for the ages may be a real time in another column."""
    codes, others = (_as_numbers(column[rows].unique(), mark) for rows in (taken, kept))
    if len(others := others[np.isfinite(others)]) < 2:
        return
    for code in codes[(codes > others.min()) & (codes < others.max() + 0.05 * np.ptp(others))][:1]:
        warn(
            f"{code:g} in '{column.name}' was taken as missing, though it lies among the other values there. If it is "
            f"a code only in some columns, name them with --missing COLUMN={code:g} "
            f"(in Python, missing={{'COLUMN': {code:g}}})."
        )


def _as_numbers(cells: Any, mark: str) -> np.ndarray:
    if cells.dtype.kind in "iufb":
        return np.asarray(cells, float)
    return np.array([_number(str(cell), mark) for cell in cells], float)


def _number(cell: str, mark: str) -> float:
    """Read it under the file's decimal mark, or else under the other. NaN stands for text."""
    readings = (numbers.read_number(cell.strip(), each) for each in (mark, ".", ","))
    return next((float(number) for number in readings if number is not None), np.nan)
