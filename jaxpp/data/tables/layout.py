"""Finding a table's separator and header, and cutting it into columns of text."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpp.data.tables import dates, numbers
from jaxpp.data.values import warn
from jaxpp.errors import DataError

SAMPLE = 300  # rows that decide the layout
MISSING = frozenset(("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "<NA>", "NULL", "null"))
_BLANK = MISSING | {"."}
_WORD = re.compile(r'"(?:[^"\n]|"")*"|[^ \t\n]+')
_LONE = "\x1f"  # a separator that no file has
_SPACE = " \t\n\u00a0\u202f\u3000\u200b\ufeff"
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)
_SETTLE = "--header-row (in Python, header_row=)"

Rows = list[list[str]]


def strip(cell: str) -> str:
    """Remove outer spaces, visible or not."""
    return cell.strip(_SPACE)


def key(name: str) -> str:
    """Reduce a column's name to what must match."""
    return " ".join(unicodedata.normalize("NFKC", strip(name)).casefold().split())


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a time or a duration, and so no name."""
    return numbers.is_number(cell) or dates.is_time(cell) or dates.is_duration(cell)


def holds_names(row: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether a row has a cell for each name."""
    return set(map(key, wanted)) <= set(map(key, row))


def of_text(
    text: str, name: str, wanted: Sequence[str], header_row: int | None, decimal: str | None
) -> tuple[pd.DataFrame, str]:
    """Return the cells under the header's names, and the separator."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    lines = [line[0] for line in itertools.islice(re.finditer(r".*\n|.+", text), max(SAMPLE, header_row or 0))]
    lines[: bool(declared)] = ["\n"] * bool(declared)
    try:
        separator = declared[1] if declared else _separator(lines, name, decimal, headed=bool(header_row))
        if not declared and (header := _header_between_spaces(lines, separator, wanted)) is not None:
            return _between_spaces(text, header if not header_row else header_row - 1, name), " "
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows, ends = [], [0]
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
        first, names = _header(rows, name, wanted, header_row)
        width = max([len(names), *map(len, rows[first:])])
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            # Blank lines stand in for the ones above, so that pandas' messages number lines as the file does.
            body = "\n" * ends[first] + text.split("\n", ends[first])[-1] * (text.count("\n") >= ends[first])
            options = {"index_col": False, "dtype": object, "na_filter": False, "skipinitialspace": True}
            cells = pd.read_csv(io.BytesIO(body.encode()), sep=separator, names=range(width), **options)
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise _mismatch(name, str(error).strip()) from None
    # In a lone column, an empty cell is written "", and is a missing value.
    return _named(cells if width == 1 else _without_blanks(cells), names, name), separator


def of_rows(rows: Rows, name: str, wanted: Sequence[str], header_row: int | None) -> pd.DataFrame:
    """Return a sheet's cells under the header's names."""
    first, names = _header(rows[: max(SAMPLE, header_row or 0)], name, wanted, header_row)
    return _named(_without_blanks(pd.DataFrame(rows[first:], columns=range(len(names)), dtype=object)), names, name)


def _separator(lines: list[str], name: str, decimal: str | None, *, headed: bool) -> str:
    """Take the one that cuts most rows into as many cells as the lower rows have."""
    lines = [line for line in lines if strip(line)]
    scores = {_LONE: 0}
    for separator in "\t;|,":
        widths = [len(row) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
        usual = _usual(widths)
        scores[separator] = (usual > 1) * sum(1 + (width == usual) for width in widths if width > 1)
    best = max(scores, key=scores.__getitem__)
    if best != ",":
        return best
    # These commas may lie inside the numbers or dates of a lone column.
    values = [is_value(strip(line)) for line in lines]
    if not any(values) or ("," in (top := lines[max(values.index(True) - 1, 0)]) and (headed or not values[0])):
        return best
    if "," not in top or decimal == "," or not all(re.fullmatch(r"-?\d+,\d+\s*", line) for line in lines):
        return _LONE if not values[0] or all(values) else best
    if decimal is None and not any(",0" in line and not re.search(r",0\b", line) for line in lines):
        raise DataError(
            f"{name} has no header, so '{strip(lines[0])}' could be one number or two. For one, give --decimal ',' "
            "(in Python, decimal=','). For two, add a header row."
        )
    return best if decimal else _LONE


def _header_between_spaces(lines: list[str], separator: str, wanted: Sequence[str]) -> int | None:
    """Return the header's line if the columns lie between spaces. That reading is the last resort."""
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    if any(holds_names(row, wanted) for row in rows) if wanted else separator != _LONE:
        return None
    words = [_words(line) for line in lines]
    lower = [line for line in lines[len(lines) // 2 :] if strip(line)]
    if (width := _usual([len(row) for row in words if row])) < 2:
        return None
    # A lone column may hold `2024-01-31 14:35`, `1 234` or `152 days`.
    is_lone = 2 * sum(is_value(strip(line)) or sum(map(is_value, _words(line))) < 2 for line in lower) > len(lower)
    if is_lone and len(wanted) < 2:
        return None
    fitting = [
        index
        for index, row in enumerate(words)
        if len(row) in (width, width - 1) and holds_names(row, wanted) and row and not all(map(is_value, row))
    ]
    return fitting[0] if fitting and (wanted or not any(map(is_value, words[fitting[0]]))) else None


def _between_spaces(text: str, header: int, name: str) -> pd.DataFrame:
    """An empty cell cannot be seen, and would shift the cells after it. So every row must be full."""
    names, *rows = (_words(line) for line in text.split("\n")[header:])
    rows = [row for row in rows if row]
    if rows and all(len(row) == len(names) + 1 and row[0].isdigit() for row in rows):  # R numbers the rows.
        names = ["", *names]
    for number, row in enumerate(rows):
        if len(row) != len(names):
            raise DataError(
                f"The columns of {name} lie between spaces, but row {number}, counting from 0, has {len(row)} cells "
                f"for {len(names)} names. Write NA in empty cells, and put quotes around cells that hold a space."
            )
    return _named(pd.DataFrame(rows, columns=range(len(names)), dtype=object), names, name)


def _words(line: str) -> list[str]:
    return [word[1:-1].replace('""', '"') if word[0] == '"' == word[-1] else word for word in _WORD.findall(line)]


def _usual(sizes: list[int]) -> int:
    """The commonest in the lower half, where no title is."""
    counts = Counter(sizes[len(sizes) // 2 :] or [0])
    return max(counts, key=lambda size: (counts[size], size))


def _header(rows: Rows, name: str, wanted: Sequence[str], header_row: int | None) -> tuple[int, list[str]]:
    """Return the number of the first row of data, and the columns' names."""
    rows = [[strip(cell) for cell in row] for row in rows]
    if not (filled := [index for index, row in enumerate(rows) if any(row)]):
        raise DataError(f"{name} is empty. It needs a header row, even if there are no events.")
    if header_row and header_row - 1 not in filled:
        raise DataError(f"Row {header_row} of {name}, counting from 1, is empty. Name the header's with {_SETTLE}.")
    index = _find_header(rows, filled, name, wanted) if header_row is None else header_row - 1
    if index >= 0:
        return index + 1, rows[index]
    width = max(map(len, rows))
    used = [column for column in range(width) if any(column < len(row) and row[column] for row in rows)]
    names = dict(zip(used, [*wanted, "time"][:1] if len(used) == 1 else map(str, itertools.count(1)), strict=False))
    return filled[0], [names.get(column, "") for column in range(width)]


def _find_header(rows: Rows, filled: list[int], name: str, wanted: Sequence[str]) -> int:
    """It has the `wanted` names, or is the last row of names before the values begin. -1 if there is none."""
    lower = [rows[index] for index in filled[len(filled) // 2 :]]
    columns = [
        [cell for cell in column if cell not in _BLANK] for column in itertools.zip_longest(*lower, fillvalue="")
    ]
    valued = [number for number, column in enumerate(columns) if 2 * sum(map(is_value, column)) > len(column)]
    full = _usual([sum(map(bool, rows[index])) for index in filled])

    def is_data(row: list[str]) -> bool:
        cells = _pick(row, valued)
        return 2 * sum(map(bool, row)) > full and 2 * sum(map(is_value, cells)) > len(cells)

    def is_names(row: list[str]) -> bool:
        count = sum(cell not in MISSING for cell in row)
        return count >= full - (full > 1 and not row[0]) and not is_data(row)

    start = next((index for index in filled if is_data(rows[index])), len(rows))
    above = [index for index in filled if index < start and not MISSING.issuperset(rows[index])]
    names = [index for index in above if is_names(rows[index])] or above
    while len(names) > 1 and any(re.search(r"\d|^#", cell) for cell in _pick(rows[names[-1]], valued)):
        names.pop()  # That is more likely a row of data with a fault, which must not pass for the header.
    named = next((index for index in filled if wanted and holds_names(rows[index], wanted)), None)
    if not names:
        return -1 if named is None or is_data(rows[named]) else named
    index = named if named is not None else names[-1] if valued else names[0]
    doubtful = [each for each in filled if each < index and any(rows[each + 1]) and (each in names or each >= start)]
    if doubtful and (named is None or doubtful[-1] >= start) and not rows[doubtful[-1]][0].startswith("#"):
        warn(
            f"The header of {name} was taken to be row {index + 1}, counting from 1, and the rows above it to be "
            f"titles. If that is wrong, name its row with {_SETTLE}."
        )
    return index


def _pick(row: list[str], columns: list[int]) -> list[str]:
    return [row[number] for number in columns if number < len(row) and row[number] not in _BLANK]


def _without_blanks(cells: pd.DataFrame) -> pd.DataFrame:
    blank = np.arange(len(cells))
    for _, column in cells.items():
        blank = blank[np.array([not strip(cell) for cell in column.to_numpy()[blank]], bool)]
    return cells.drop(index=blank).reset_index(drop=True)


def _named(cells: pd.DataFrame, names: list[str], name: str) -> pd.DataFrame:
    """Leave out columns with neither a name nor a value, and refuse values that lie beyond the header."""
    kept = {}
    for number, column in cells.items():
        if number < len(names) and names[number]:
            kept[number] = " ".join(names[number].split())
        elif (row := next((row for row, cell in enumerate(column) if strip(cell)), None)) is not None:
            if number >= len(names):
                raise _mismatch(name, f"row {row}, counting from 0, has '{column[row]}' beyond the last name")
            kept[number] = f"column {number + 1}"
    label = next((strip(cell) for cell in cells.iloc[-1] if strip(cell)), "") if len(cells) > 1 else ""
    if _TOTAL.fullmatch(label) and not cells.iloc[:-1].isin([label]).to_numpy().any():
        raise DataError(f"The last row of {name} is marked '{label}', and would be counted as data. Delete it.")
    return cells[list(kept)].set_axis(list(kept.values()), axis=1)


def _mismatch(name: str, detail: str) -> DataError:
    return DataError(
        f"The rows of {name} do not match its header ({detail}). Put quotes around cells that hold the separator, "
        f"or name the header's row with {_SETTLE}."
    )
