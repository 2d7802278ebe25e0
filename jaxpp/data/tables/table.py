"""`read_table`."""

import os
from collections.abc import Sequence
from typing import IO, Any

import pandas as pd

from jaxpp.data.tables import dates, layout, numbers, source, workbook
from jaxpp.data.tables.columns import Conventions, as_text, convert
from jaxpp.data.values import as_count
from jaxpp.errors import DataError


def read_table(
    path: str | os.PathLike[str] | IO[str] | IO[bytes],
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] | bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as people save it, of up to 500 MB. It may be gzipped.

    The encoding, the separator, titles above the header, decimal commas and the spelling of dates are worked out. Empty
    rows are passed over, and no other row under the header is. A lone column without a header is named `time`.

    Args:
        path: A path, an open file, or `"-"` for standard input.
        columns: The columns to read; by default all. They match in any case, and come back spelt as here. Naming them
            also settles which row is the header.
        text: The columns to leave as text, such as labels with leading zeros; or True for all.
        decimal: `"."` or `","`, where the file does not show which.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the file does not show which.
        timezone: A name such as `"Europe/London"`. Datetimes with an offset are converted to it, and the others are
            read as its wall clock.
        encoding: For text that is not UTF-8 or UTF-16. By default the code page is guessed, with a warning.
        sheet: The name of a workbook's sheet; by default the first that has the `columns`.
        header_row: The header's row, counting from 1, or 0 if there is none.

    Returns:
        A pandas frame. Empty cells and NA are missing, and yes/no becomes True/False. Clock times become
        hours since midnight, and `attrs["clock_times"]` names their columns.

    Raises:
        DataError: If the file is ambiguous, damaged or too large. The message names the argument that settles it.

    Example:
        >>> import io
        >>> pp.read_table(io.StringIO("Days;Died\\n12,5;yes\\n30;no"), columns=["days", "died"])
           days   died
        0  12.5   True
        1  30.0  False
    """
    for option, value, choices in (("decimal", decimal, (".", ",")), ("date_order", date_order, dates.ORDERS)):
        if value is not None and value not in choices:
            raise ValueError(f"{option} must be one of {', '.join(map(repr, choices))}; not {value!r}.")
    zone = None if timezone is None else dates.as_zone(timezone)
    header_row = None if header_row is None else as_count(header_row, "header_row", minimum=0)
    wanted, (name, content) = _listed(columns), source.fetch(path)
    if workbook.is_workbook(content):
        rows = workbook.sheet_rows(content, name, sheet, wanted, decimal or ".")
        cells, separator = layout.of_rows(rows, name, wanted, header_row), ""
    elif sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheets. Leave `sheet` unset.")
    else:
        content = source.decode(content, name, encoding, wanted)
        cells, separator = layout.of_text(content, name, wanted, header_row, decimal)
    del content
    shown = numbers.proven_mark(map(layout.strip, cells.iloc[: layout.SAMPLE].to_numpy().ravel()))
    conventions = Conventions(decimal, date_order, zone, shown, separator)
    names = list(cells.columns)
    chosen = {each: _find(each, names, name) for each in (names if columns is None else wanted)}
    kept_as_text = names if text is True else [_find(each, names, name) for each in _listed(text or None)]
    read = {
        each: (as_text(cells[found]), False) if found in kept_as_text else convert(cells[found], conventions)
        for each, found in chosen.items()
    }
    for values, _ in read.values():
        dates.check_serials(values)
    table = pd.DataFrame({each: values for each, (values, _) in read.items()})
    table.attrs["clock_times"] = [each for each, (_, clock) in read.items() if clock]
    return table


def _listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else [str(name) for name in names]


def _find(wanted: str, names: list[str], file: str) -> str:
    found = [name for name in names if name == wanted] or [
        name for name in names if layout.key(name) == layout.key(wanted)
    ]
    if not found:
        listed = ", ".join(f"'{name[:60]}'" for name in names[:30]) + ", ..." * (len(names) > 30)
        raise DataError(f"{file} has no column '{wanted}'. Its columns are {listed}.")
    if len(found) > 1:
        raise DataError(f"{file} has two columns named '{wanted}'. Rename one.")
    return found[0]
