"""Reading columns from a text file."""

import codecs
import copy
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import jaxpp as pp

_WITH_COMMA = r"[-+]?[\d.]+,[\d,.]+"  # As text, each such number would become a level.
_MISSING = ("NA", "N/A", "#N/A", "n/a", "NULL", "null")


class Table:
    """A file's columns, found by name in any case and ignoring outer spaces."""

    def __init__(self, path: Path) -> None:
        self.path, self._frame = path, _read_table(path)
        self.names = [str(name).strip() for name in self._frame.columns]

    def column(self, name: str | None, *, as_text: bool = False) -> pd.Series:
        """Return one column, in which text that spells numbers becomes them unless `as_text`. None is the only one."""
        path, table, names = self.path, self._frame, ", ".join(f"'{column}'" for column in self._frame.columns)
        if name is None and len(table.columns) > 1:
            raise pp.DataError(
                f"{path} has the columns {names}. Name the one with the event times with --time, "
                "or the points' with --x and --y."
            )
        if name is None:
            name = str(table.columns[0])
            if re.match(r"\s*[-+.]?\d", name):
                raise pp.DataError(f"{path} starts with '{name}', which looks like an event. Add a header row.")
        alike = [column for column in table.columns if column.strip().casefold() == name.strip().casefold()]
        matches = [name] if name in alike else alike
        if not matches:
            raise pp.DataError(f"{path} has no column '{name}'. Its columns are {names}.")
        if len(matches) > 1 or f"{matches[0]}.1" in table.columns:  # How pandas renames a repeat.
            raise pp.DataError(f"{path} seems to have two columns named '{name}'. Rename one.")
        column = table[matches[0]].rename(matches[0].strip())
        if column.dtype.kind != "O":
            return column
        column = column.astype(object).map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
        # One stray word makes the column text. Turn the rest back, so that the error finds it.
        return column if as_text else column.map(number_or_text)

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Return several different columns. Here NA is a missing value, and never a level."""
        frame = pd.concat([self.column(name) for name in names], axis=1)
        frame = frame.mask(frame.isin(_MISSING))
        for name, column in frame.items():
            if column.dtype.kind == "O" and len(column) and column.astype(str).str.fullmatch(_WITH_COMMA).all():
                raise pp.DataError(f"'{name}' has numbers with commas, such as {column.iloc[0]}. Write them as 1234.5.")
        for name in frame.columns[frame.columns.duplicated()][:1]:
            raise pp.DataError(f"The column '{name}' is named twice.")
        return frame

    def rows(self, numbers: Any) -> "Table":
        """Select rows."""
        other = copy.copy(self)
        other._frame = self._frame.iloc[numbers]
        return other

    def coordinates(self, x: str, y: str) -> pd.DataFrame:
        """Return the columns that are named as the points' are, or else `x` and `y`."""
        known = {name.casefold() for name in self.names}
        return self.columns([x, y] if {x.strip().casefold(), y.strip().casefold()} <= known else ["x", "y"])


def number_or_text(text: Any) -> Any:
    """Convert text that spells a number, and leave anything else."""
    try:
        return float(text) if "_" not in text else text
    except (TypeError, ValueError):
        return text


def _read_table(path: Path) -> pd.DataFrame:
    """The byte-order mark decides the encoding, and the header the separator."""
    try:
        with path.open("rb") as start:
            encoding = "utf-16" if start.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        with path.open(encoding=encoding) as text:
            header = re.sub('"[^"]*"', "", next((line for line in text if line.strip()), ""))
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            missing = {"keep_default_na": False, "na_values": [""]}
            separator = max(",;\t", key=header.count)
            table = pd.read_csv(path, sep=separator, encoding=encoding, index_col=False, low_memory=False, **missing)
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}.") from None
    except UnicodeError:
        raise pp.DataError(f"{path} is not UTF-8 or UTF-16 text. Save it as CSV in UTF-8.") from None
    except pd.errors.EmptyDataError:
        raise pp.DataError(f"{path} is empty. It needs a header row, even if there are no events.") from None
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise pp.DataError(
            f"The rows of {path} do not match its header. It needs the header first, and points in decimals. "
            f"({str(error).strip()})"
        ) from None
    # A row of bare separators is a spreadsheet's blank line. In a lone column, an empty cell is a missing value.
    return table.dropna(how="all") if len(table.columns) > 1 else table
