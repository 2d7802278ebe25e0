"""Reading numbers that are written with either decimal mark, and with or without groups of thousands."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpp.data.values import warn
from jaxpp.errors import DataError

_PLAIN = str.maketrans({"\u2212": "-", "\u2019": "'"} | dict.fromkeys("\u00a0\u202f\u2009", " "))
_PLAIN |= {code + 0xFEE0: chr(code) for code in b"0123456789+,-."}  # Their full-width forms.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
        r"|[-+]?inf(?:inity)?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_SETTLE = "Give the decimal mark with --decimal ',' or --decimal '.' (in Python, decimal=)."


def is_number(cell: str) -> bool:
    """Whether it is one under either mark."""
    return any(form.fullmatch(cell.translate(_PLAIN)) for form in _FORMS.values())


def proven_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark under which more of the cells are numbers, if there is one."""
    plain = [cell.translate(_PLAIN) for cell in cells]
    points, commas = (sum(form.fullmatch(cell) is not None for cell in plain) for form in _FORMS.values())
    return None if points == commas else "." if points > commas else ","


def choose_mark(cells: np.ndarray, name: str, elsewhere: str | None, separator: str) -> str:
    """Decide a column's mark by its own cells, else by the mark that the file shows `elsewhere`, or its separator."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    mark = proven_mark(marked[:1000]) or proven_mark(marked[1000:])
    either = next((cell for cell in marked if is_number(cell) and not proven_mark([cell]) and "," in cell), None)
    if mark is None and either is not None:
        mark = elsewhere or ("," if separator == ";" else None)
        if mark is not None and elsewhere is None:
            warn(f"In '{name}', {either} was read with a decimal comma. {_SETTLE}")
    elif (mark or elsewhere) != "," or any("." in cell and proven_mark([cell]) == "," for cell in marked):
        return mark or "."
    elif (either := next((cell for cell in marked if "." in cell and is_number(cell)), None)) is None:
        return ","
    else:  # Among decimal commas, a lone point may group thousands, or be a slip.
        mark = None
    if mark is None:
        raise DataError(f"'{name}' is ambiguous: the mark in {either} could be for decimals or thousands. {_SETTLE}")
    return mark


def warn_of_points(cells: np.ndarray, name: str) -> None:
    """Files with semicolons mostly have decimal commas, so a point there may group thousands."""
    marked = [cell for cell in cells[:1000] if "." in cell]
    if marked and proven_mark(marked) is None:
        warn(f"In '{name}', {marked[0]} was read with a decimal point, though it could group thousands. {_SETTLE}")


def plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """Convert a whole column at once if it is written as programs write it."""
    try:
        values = cells.astype(np.float64)
    except ValueError:
        return None
    if np.isnan(values).any() or any("_" in cell for cell in cells):
        return None
    try:
        return cells.astype(np.int64)
    except (ValueError, OverflowError):
        return values


def read_number(cell: str, mark: str) -> Any:
    """Return the number, or None."""
    if not _FORMS[mark].fullmatch(plain := cell.translate(_PLAIN)):
        return None
    digits = re.sub("[ ']", "", plain).replace("," if mark == "." else ".", "").replace(",", ".")
    return int(digits) if re.fullmatch(r"[-+]?\d{1,18}", digits) else float(digits)
