"""Reading a spreadsheet's cells as text, so that they take the same path as those of a CSV file."""

import datetime as dt
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxpp.data.tables.layout import SAMPLE, holds_names, is_value
from jaxpp.data.tables.source import check_size
from jaxpp.data.values import warn
from jaxpp.errors import DataError

_MOST_CELLS = 100_000_000
_DAY_ZERO, _LATEST_AS_LENGTH = dt.datetime(1899, 12, 31), dt.datetime(1900, 2, 28)
_CHOOSE = "Choose one with --sheet (in Python, sheet=)."

# calamine reads these cells as empty, so they are first made into text: an error in xlsx, a formula that has never
# been calculated, and an error in ods.
_AS_TEXT = (
    (re.compile(rb"""(<(?:\w+:)?c\b[^>]*\bt=)["']e["']"""), rb'\1"str"'),
    (
        re.compile(
            rb"""<(\w+:|)c((?: (?!t=)[\w:]+="[^"]*")*)(?: t="n")?((?: (?!t=)[\w:]+="[^"]*")*)>\s*"""
            rb"<\1f\b(?:[^>]*/>|[^>]*>[^<]*</\1f>)\s*(?:<\1v\s*/>|<\1v></\1v>)?\s*</\1c>"
        ),
        rb'<\1c\2\3 t="str"><\1v>#FORMULA WITH NO VALUE</\1v></\1c>',
    ),
    (re.compile(rb'office:string-value=""(?=[^>]*calcext:value-type="error")'), b""),
)


def is_workbook(content: bytes | str) -> bool:
    """Recognise the containers of xlsx and ods, and of xls."""
    return isinstance(content, bytes) and content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_rows(content: Any, name: str, sheet: str | None, wanted: Sequence[str], decimal: str) -> list[list[str]]:
    """Return the rows of `sheet`, or else of the first visible sheet that has the `wanted` columns."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    shows_errors = content.startswith(b"PK") and b"xl/workbook.bin" not in content
    try:
        content = _with_errors_as_text(content, name) if content.startswith(b"PK") else content
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            names = [each for each in book.sheet_names if sheet is None or each.casefold() == sheet.casefold()]
            if not names:
                raise DataError(f"{name} has no sheet '{sheet}'. Its sheets are {_listed(book.sheet_names)}.")
            sheets = {each: found for each in names if (found := book.get_sheet_by_name(each)).height}
            hidden = {each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible}
    except (CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise DataError(
            f"{name} is damaged, locked or not a workbook ({error}). Save it again as xlsx or CSV."
        ) from None

    def rows(title: str, most: int | None = None) -> list[list[str]]:
        columns = zip(*sheets[title].to_python(skip_empty_area=False, nrows=most), strict=True)
        return [list(row) for row in zip(*(_spell_column(column, decimal) for column in columns), strict=True)]

    if not sheets:
        return []
    fitting = [each for each in sheets if any(holds_names(row, wanted) for row in rows(each, SAMPLE))] or [*sheets]
    first, *others = [each for each in fitting if each not in hidden] or fitting
    if first in hidden and sheet is None:
        warn(f"The sheet '{first}' of {name} is hidden, but was read since no visible sheet has the columns. {_CHOOSE}")
    elif others:
        warn(f"Only the sheet '{first}' of {name} was read, not {_listed(others)}. {_CHOOSE}")
    cells = rows(first)
    if not shows_errors and _has_empty_rows_among_values(cells):
        warn(
            f"{name} has empty rows among its values, which were passed over. In this format, errors such as "
            "#VALUE! look the same. To tell them apart, save it as xlsx."
        )
    return cells


def _with_errors_as_text(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), f"Unpacked, {name}")
        rewritten = io.BytesIO()
        with zipfile.ZipFile(rewritten, "w") as copy:
            for part in dict.fromkeys(archive.namelist()):
                text = archive.read(part)
                if part.endswith(".xml"):
                    _check_dimension(text, name)
                    for form, replacement in _AS_TEXT:
                        text = form.sub(replacement, text)
                copy.writestr(part, text)
    return rewritten.getvalue()


def _check_dimension(sheet: bytes, name: str) -> None:
    """A sheet is held as a full rectangle, so one stray cell in a far corner could exhaust the memory."""
    if corner := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet[:4096]):
        width = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1]))
        if width * int(corner[2]) > _MOST_CELLS:
            raise DataError(
                f"A sheet of {name} reaches the cell {(corner[1] + corner[2]).decode()}, which is over "
                f"the limit of {_MOST_CELLS:,} cells. Delete the unused rows and columns."
            )


def _has_empty_rows_among_values(rows: list[list[str]]) -> bool:
    return not all(map(any, itertools.dropwhile(lambda row: not any(map(is_value, row)), rows)))


def _spell_column(cells: Sequence[object], decimal: str) -> list[str]:
    """Times of day and durations look alike under 24 hours. If one cell reaches that, they are all durations."""
    has_times = any(isinstance(cell, dt.time | dt.timedelta) for cell in cells)
    lengths = [_as_length(cell) if has_times else None for cell in cells]
    are_durations = any(length is not None and length.days >= 1 for length in lengths)
    return [
        str(pd.Timedelta(length)) if are_durations and length is not None else _spell(cell, decimal)
        for cell, length in zip(cells, lengths, strict=True)
    ]


def _as_length(cell: object) -> dt.timedelta | None:
    """In a cell that is formatted as a time of day, 36 hours arrive as noon on 1 January 1900."""
    if isinstance(cell, dt.time):
        return dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    if isinstance(cell, dt.date) and _DAY_ZERO <= (moment := pd.Timestamp(cell)) < _LATEST_AS_LENGTH:
        return moment - _DAY_ZERO
    return cell if isinstance(cell, dt.timedelta) else None


def _spell(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)
