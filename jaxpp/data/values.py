"""Turning what users pass into checked arrays, with errors that name the column and the rows."""

import numbers
import sys
import warnings
from typing import Any

import numpy as np

from jaxpp.errors import DataError

CORRECT_ROWS = "Correct or remove those rows."
KEEP_TO_WINDOW = "Keep to the window, or fit a wider one."


def column_name(values: object, default: str) -> str:
    """Return the name that a pandas or Polars column, or a frame of one column, carries."""
    columns = getattr(values, "columns", None)
    name = columns[0] if columns is not None and len(columns) == 1 else getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def refuse_rows(bad: np.ndarray, name: str, fault: str, remedy: str, values: object = None) -> None:
    """Raise a `DataError` that lists the first rows where `bad` holds, if there are any."""
    if np.any(bad):
        raise DataError(f"'{name}' {fault} at {spell_rows(bad, values)}, counting from 0. {remedy}")


def refuse_missing(missing: np.ndarray, name: str, fault: str = "is missing") -> None:
    """Raise a `DataError` that lists the first rows without a value, if there are any."""
    refuse_rows(missing, name, fault, "Remove or fill those rows.")


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the user's own line."""
    level = 1
    while (frame := sys._getframe(level)).f_back and frame.f_globals.get("__name__", "").startswith("jaxpp."):
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level + 1)


def spell_rows(chosen: np.ndarray, values: Any = None) -> str:
    """List the first rows where `chosen` holds, each with its value if those are given."""
    rows = np.flatnonzero(chosen)
    shown = [f"{row}" if values is None else f"{row} ({values[row]})" for row in rows[:5]]
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(shown)}{more}"


def as_array(values: object, name: str) -> np.ndarray:
    """Convert to a NumPy array, refusing ragged input and masked entries."""
    if np.ma.isMaskedArray(values):
        refuse_missing(np.ma.getmaskarray(values), name, "is masked")
    try:
        return np.asarray(_bare(values) if _units(values) else values)
    except ValueError as error:
        raise DataError(f"'{name}' has rows of unequal length. Pass one flat sequence.") from error


def as_numbers(values: object, name: str, *, by_row: bool = False) -> np.ndarray:
    """Copy to finite float64 of the same shape. Errors number the elements, or `by_row` the rows of a table."""
    if units := _units(values):
        warn(
            f"The unit of '{name}' ({', '.join(sorted(units))}) is dropped, and nothing is converted. Put all times "
            "or places into one unit and pass plain numbers, for example with .rescale('s').magnitude or .m_as('s')."
        )
    if by_row and (table := as_array(values, name)).ndim == 2 and table.size:
        names = [str(column) for column in getattr(values, "columns", [name] * table.shape[1])]
        return np.stack([as_numbers(column, label) for column, label in zip(table.T, names, strict=True)], axis=1)
    array = as_array(values, name)
    if array.dtype.kind in "mM":
        kind = "durations" if array.dtype.kind == "m" else "datetimes"
        raise DataError(f"'{name}' holds {kind} where numbers are expected. Convert them to numbers in one unit.")
    if array.dtype.kind in "bc" and array.size:
        raise DataError(f"'{name}' must hold real numbers, not {array.dtype} values.")
    if array.dtype.kind not in "iuf":
        import pandas as pd

        flat = array.ravel()
        refuse_missing(pd.isna(flat), name)
        is_number = [isinstance(value, numbers.Number) and not isinstance(value, bool | complex) for value in flat]
        refuse_rows(~np.array(is_number, bool), name, "is not a number", CORRECT_ROWS, flat)
    result = np.array(array, dtype=np.float64)
    refuse_missing(np.isnan(result), name, "is missing (NaN)")
    refuse_rows(np.isinf(result), name, "is infinite", CORRECT_ROWS)
    return result


def _units(values: Any) -> set[str]:
    """Name the units that a quantity of pint, quantities or Astropy carries, or the first few in a list."""
    if isinstance(values, list | tuple):
        return set().union(*map(_units, values[:8]))
    if hasattr(type(values), "magnitude"):
        return {str(values.units).removeprefix("1.0 ")}
    return {str(values.unit)} if hasattr(type(values), "to_value") else set()


def _bare(values: object) -> Any:
    if isinstance(values, list | tuple):
        return list(map(_bare, values))
    return getattr(values, "magnitude", getattr(values, "value", values)) if _units(values) else values


def as_column(array: np.ndarray, name: str) -> np.ndarray:
    """Require one dimension. A table of one column counts."""
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise DataError(f"'{name}' must be a single column or list, but has shape {array.shape}.")
    return array


def same_length(name: str, values: Any, other_name: str, others: Any) -> None:
    """Require two columns to have the same rows."""
    if len(values) != len(others):
        raise DataError(f"'{name}' has {len(values):,} rows, but '{other_name}' has {len(others):,}.")


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def as_count(value: object, name: str, minimum: int = 1, error: type[ValueError] = ValueError) -> int:
    """Require a whole number of at least `minimum`."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not np.isfinite(array) or array % 1 or array < minimum:
        raise error(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(array)


def as_positive(value: object, name: str, error: type[ValueError] = ValueError) -> float:
    """Require a finite number above 0."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not 0 < array < np.inf:
        raise error(f"{name} must be a finite number above 0, not {value!r}.")
    return float(array)
