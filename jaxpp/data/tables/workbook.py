"""Reading a spreadsheet's cells as text, so that they take the same path as those of a CSV file."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from jaxpp.data.tables.layout import SAMPLE, holds_names
from jaxpp.data.tables.source import check_size
from jaxpp.errors import DataError

_MOST_CELLS = 100_000_000


def is_workbook(content: bytes | str) -> bool:
    """Recognise the containers of xlsx and ods, and of xls."""
    return isinstance(content, bytes) and content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_rows(content: Any, name: str, sheet: str | None, wanted: Sequence[str], decimal: str) -> list[list[str]]:
    """Return the rows of `sheet`, or else of the first sheet that has the `wanted` columns."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_unpacked(content, name)
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            names = [each for each in book.sheet_names if sheet is None or each.casefold() == sheet.casefold()]
            if not names:
                raise DataError(f"{name} has no sheet '{sheet}'. Its sheets are {_listed(book.sheet_names)}.")
            sheets = {each: found for each in names if (found := book.get_sheet_by_name(each)).height}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(
            f"{name} is damaged, locked or not a workbook ({error}). Save it again as xlsx or CSV."
        ) from None

    def rows(title: str, most: int | None = None) -> list[list[str]]:
        cells = sheets[title].to_python(skip_empty_area=False, nrows=most)
        return [[_spell(cell, decimal) for cell in row] for row in cells]

    if not sheets:
        return []
    fitting = [each for each in sheets if any(holds_names(row, wanted) for row in rows(each, SAMPLE))] or [*sheets]
    if len(fitting) > 1:
        warnings.warn(
            f"Only the sheet '{fitting[0]}' of {name} was read, not {_listed(fitting[1:])}. "
            "Choose one with --sheet (in Python, sheet=).",
            stacklevel=4,
        )
    return rows(fitting[0])


def _check_unpacked(content: bytes, name: str) -> None:
    """A sheet is held as a full rectangle, so one stray cell in a far corner could exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), f"Unpacked, {name}")
        for part in archive.namelist():
            with archive.open(part) as file:
                if corner := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096)):
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1]))
                    if width * int(corner[2]) > _MOST_CELLS:
                        raise DataError(
                            f"A sheet of {name} reaches the cell {(corner[1] + corner[2]).decode()}, which is over "
                            f"the limit of {_MOST_CELLS:,} cells. Delete the unused rows and columns."
                        )


def _spell(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)
