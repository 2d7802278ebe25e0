"""`read_table`, in two steps: a file is cut into cells, and the columns that are wanted get their types."""

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, NamedTuple

import pandas as pd

from jaxpp.data.tables import codes, dates, grids, layout, numbers, source, statistical, workbook
from jaxpp.data.tables.columns import Conventions, as_text, convert
from jaxpp.data.values import as_count
from jaxpp.errors import DataError


class Cells(NamedTuple):
    """A file's cells under the names of its header. They are text, unless the file says what type a column has."""

    file: str  # its name, for messages
    frame: pd.DataFrame
    separator: str = ""

    def find(self, wanted: str) -> str:
        """Return the header's spelling of a column's name."""
        names = list(self.frame.columns)
        found = [name for name in names if name == wanted]
        found = found or [name for name in names if layout.key(name) == layout.key(wanted)]
        if not found:
            listed = ", ".join(f"'{name[:60]}'" for name in names[:30]) + ", ..." * (len(names) > 30)
            raise DataError(f"{self.file} has no column '{wanted}'. Its columns are {listed}.")
        if len(found) > 1:
            raise DataError(f"{self.file} has two columns named '{wanted}'. Rename one.")
        return found[0]

    def has(self, name: str) -> bool:
        """Whether there is such a column, in any case."""
        return layout.holds_names(list(self.frame.columns), [name])


def read_table(
    path: str | os.PathLike[str] | IO[str] | IO[bytes],
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] | bool = False,
    missing: codes.Codes | Mapping[str, codes.Codes] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a table as people save it, of up to 500 MB. It may be gzipped.

    It may be text, a workbook, or a Parquet, Stata or SAS file. A GeoTIFF or an ASCII grid becomes a row for each cell,
    with its centre `x` and `y`, and a column for each band.

    The encoding, the separator, titles above the header, decimal commas and the spelling of dates are worked out. Empty
    rows are passed over, and no other row under the header is. A lone column without a header is named `time`.

    Args:
        path: A path, an open file, or `"-"` for standard input.
        columns: The columns to read; by default all. They match in any case, and come back spelt as here. Naming them
            also settles which row is the header.
        text: The columns to leave as text, such as labels with leading zeros; or True for all.
        missing: A code for a missing value, such as `-9999` or `"unknown"`, or a list of such. It holds for all columns
            but those in `text`. To limit it, give a dict from columns' names to their codes.
        decimal: `"."` or `","`, where the file does not show which.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the file does not show which.
        timezone: A name such as `"Europe/London"`. Datetimes with an offset are converted to it, and the others are
            read as its wall clock.
        encoding: For text that is not UTF-8 or UTF-16. By default the code page is guessed, with a warning.
        sheet: The name of a workbook's sheet; by default the first that has the `columns`.
        header_row: The header's row, counting from 1, or 0 if there is none.

    Returns:
        A pandas frame. Empty cells, NA, and `.` among numbers are missing. yes/no becomes True/False. Clock times
        become hours since midnight, and `attrs["clock_times"]` names their columns.

    Raises:
        DataError: If the file is ambiguous, damaged or too large. The message names the argument that settles it.

    Example:
        >>> import io
        >>> pp.read_table(io.StringIO("Days;Died\\n12,5;yes\\n30;no"), columns=["days", "died"])
           days   died
        0  12.5   True
        1  30.0  False
    """
    cells = read_cells(path, _listed(columns), decimal=decimal, encoding=encoding, sheet=sheet, header_row=header_row)
    everywhere, by_column = ((), missing) if isinstance(missing, Mapping) else (missing, {})
    return typed(cells, columns, text, everywhere, by_column, decimal=decimal, date_order=date_order, timezone=timezone)


def read_cells(
    path: object,
    wanted: Sequence[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> Cells:
    """Tell the format by the content. The `wanted` names help to find the sheet, the separator and the header."""
    _require_choice("decimal", decimal, (".", ","))
    header_row = None if header_row is None else as_count(header_row, "header_row", minimum=0)
    name, content = source.fetch(path)
    if workbook.is_workbook(content):
        rows = workbook.sheet_rows(content, name, sheet, wanted, decimal or ".")
        return Cells(name, layout.of_rows(rows, name, wanted, header_row))
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheets. Leave `sheet` unset.")
    frame = statistical.read(content, name, encoding)
    if frame is not None or (frame := grids.read(content, name)) is not None:
        if header_row is not None:
            raise ValueError(f"{name} holds its columns' names apart from its rows. Leave `header_row` unset.")
        return Cells(name, frame)
    content = source.decode(content, name, encoding, wanted)
    return Cells(name, *layout.of_text(content, name, wanted, header_row, decimal))


def typed(
    cells: Cells,
    columns: Sequence[str] | None,
    text: Sequence[str] | bool = False,
    missing: codes.Codes = (),
    missing_by_column: Mapping[str, codes.Codes] | None = None,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Convert the columns. The codes in `missing` hold for all of them but those that stay `text`."""
    _require_choice("date_order", date_order, dates.ORDERS)
    zone = None if timezone is None else dates.as_zone(timezone)
    sample = cells.frame.iloc[: layout.SAMPLE].to_numpy(object).ravel()
    shown = numbers.proven_mark(layout.strip(cell) for cell in sample if isinstance(cell, str))
    conventions = Conventions(decimal, date_order, zone, shown, cells.separator)
    names = list(cells.frame.columns)
    kept_as_text = names if text is True else [cells.find(each) for each in _listed(text or None)]
    own = {cells.find(name): codes.listed(each) for name, each in (missing_by_column or {}).items()}
    table, clock_times = {}, []
    for name in names if columns is None else _listed(columns):
        column = cells.frame[found := cells.find(name)]
        common = [] if found in kept_as_text else codes.listed(missing)
        column = codes.blank(column, own.get(found, []), common, decimal or shown or ".")
        table[name], is_clock = (as_text(column), False) if found in kept_as_text else convert(column, conventions)
        dates.check_serials(table[name])
        clock_times += [name] * is_clock
    frame = pd.DataFrame(table)
    frame.attrs["clock_times"] = clock_times
    return frame


def _require_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, choices))}; not {value!r}.")


def _listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else [str(name) for name in names]
