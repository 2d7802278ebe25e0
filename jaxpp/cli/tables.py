"""Reading the command's files under its options."""

import argparse
import contextlib
import datetime as dt
import io
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import terms
from jaxpp.data.tables.codes import matches
from jaxpp.data.tables.layout import MISSING
from jaxpp.data.tables.table import Cells, read_cells, typed

_WITH_UNIT = re.compile(r"[-+]?[$€£¥]?\s?[-+]?[\d.,]+\s?[%$€£¥]?")  # As text, each such number would become a level.


def main_table(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the columns that the options name, or else the file's only column, which then is --time.

    The second frame has the cells of the other columns, in the same rows.
    """
    marks = covariate_names(options) if options.x is None or options.population is not None else None
    named = options.time, options.x, options.y, options.event, options.censored, options.entry, options.count
    further = options.upper, options.outcome, options.weights, options.person_time
    further += (options.exposure,) * (options.x is None)  # For points it names a file.
    values = [name for name in (*named, *further) if name]
    labels = [name for name in (options.subject, options.by, options.group) if name is not None]
    columns, conditions = [*values, *labels, *(marks or [])], pairs(options.where, "--where")
    cells = cells_of(options.file, options, columns if values else [], options.sheet, options.header_row)
    cells = chosen_rows(cells, conditions)
    if not values:
        others = [name for name in cells.frame.columns if name not in map(cells.find, conditions)]
        if len(others) != 1:
            raise pp.DataError(
                f"{options.file} has the columns {', '.join(map(repr, cells.frame.columns))}. Name the one with the "
                "event times with --time, or the points' with --x and --y."
            )
        options.time, columns = others[0], [others[0], *labels]
    coded = [options.event] if options.event_code else [options.outcome] * (options.outcome is not None)
    table = read(cells, options, columns, text=labels, coded=coded, timezone=options.timezone)
    if options.subject is not None:  # As R writes a missing label. A group may really be named so, and is seen to be.
        table[options.subject] = table[options.subject].mask(table[options.subject] == "NA")
    dated = any(isinstance(cell, dt.datetime) for _, column in table.items() for cell in column.dropna()[:50])
    if options.date_order is not None and len(table) and not dated and (options.count is None or options.subject):
        warnings.warn("--date-order has no effect, since no column that is used holds dates.", stacklevel=1)
    if options.count and (at_risk := options.exposure or options.person_time):  # What was not observed needs no count.
        table[options.count] = table[options.count].mask(table[options.count].isna() & (table[at_risk] == 0), 0)
    open_ended = [options.upper] * (options.upper is not None)  # An event that was never found has no upper end.
    is_whole = table.drop(columns=open_ended).notna().all(axis=1)
    unused = cells.frame.drop(columns=list(map(cells.find, columns)))[is_whole]
    return complete(table, options.file, options, open_ended), unused.reset_index(drop=True)


def cells_of(
    path: object,
    options: argparse.Namespace,
    wanted: Sequence[str] = (),
    sheet: str | None = None,
    row: int | None = None,
) -> Cells:
    """Cut any of the files into cells. `row` is the header's."""
    return read_cells(path, wanted, decimal=options.decimal, encoding=options.encoding, sheet=sheet, header_row=row)


def read(
    cells: Cells,
    options: argparse.Namespace,
    columns: Sequence[str],
    *,
    text: Sequence[str] = (),
    coded: Sequence[str] = (),
    timezone: str | None = None,
) -> pd.DataFrame:
    """Give columns their types, and apply --missing. `coded` columns stay text, but may have missing values."""
    common = [code for code in options.missing if "=" not in code.lstrip("<>=")]
    own = pairs([code for code in options.missing if code not in common], "--missing")
    own = {cells.find(name): codes for name, codes in own.items() if cells.has(name)}
    for name in map(cells.find, coded):
        own[name] = [*own.get(name, []), *common, *MISSING, "."]
    given = {"decimal": options.decimal, "date_order": options.date_order, "timezone": timezone}
    return typed(cells, columns, [*text, *coded], common, own, **given)


def pairs(texts: Sequence[str], option: str) -> dict[str, list[str]]:
    """Collect the values that options such as `--where COL=VALUE` give for each column."""
    found: dict[str, list[str]] = {}
    for text in texts:
        name, sign, value = text.replace("==", "=", 1).partition("=")
        if not sign or not name.strip() or name.endswith(("!", "<", ">")):
            raise ValueError(f"{option} takes COLUMN=VALUE, such as sex=female; not '{text}'.")
        found.setdefault(name.strip(), []).append(value.strip())
    return found


def chosen_rows(cells: Cells, conditions: dict[str, list[str]]) -> Cells:
    """Keep the rows that have one of the values in each of these columns."""
    if not conditions:
        return cells
    kept = np.all([holds(cells.frame[cells.find(name)], values) for name, values in conditions.items()], axis=0)
    if not kept.any():
        raise pp.DataError(f"No row of {cells.file} meets all the conditions of --where at once.")
    say(f"kept {kept.sum():,} of {len(kept):,} rows of {cells.file} by --where. Any row number below counts those.")
    return cells._replace(frame=cells.frame[kept].reset_index(drop=True))


def holds(column: pd.Series, values: Sequence[str]) -> np.ndarray:
    """Say which rows hold one of the values. A value that none holds is probably misspelt, and is refused."""
    for value in values:
        if not matches(column, [value]).any():
            distinct = column.dropna().unique()
            listed = ", ".join(f"'{each}'" for each in distinct[:12]) + ", ..." * (len(distinct) > 12)
            raise pp.DataError(f"'{column.name}' never has the value '{value}'. It has {listed or 'none'}.")
    return matches(column, values)


def complete(
    table: pd.DataFrame, path: object, options: argparse.Namespace, optional: Sequence[str] = ()
) -> pd.DataFrame:
    """Refuse rows with a missing value, or with --drop-missing drop them and say so. Some columns are `optional`."""
    missing = table.drop(columns=list(optional)).isna().reset_index(drop=True)
    if not (count := missing.any(axis=1).sum()):
        return table
    if not options.drop_missing:
        name = missing.any().idxmax()
        raise pp.DataError(
            f"'{name}' is missing at row {missing[name].idxmax()}, counting from 0. Fill it in, or leave out the "
            f"{count:,} incomplete row{'s' * int(count > 1)} of {path} with --drop-missing."
        )
    say(
        f"dropped {count:,} of {len(table):,} rows of {path}, for missing values in "
        f"{', '.join(map(repr, missing.columns[missing.any()]))}. Any row number below counts the rest."
    )
    return table.dropna(subset=missing.columns).reset_index(drop=True).infer_objects()


def covariate_names(options: argparse.Namespace) -> list[str] | None:
    """Split --covariates, and add what only --categorical or a term names. None is no columns, or all of a raster's."""
    names = split(options.covariates)
    if not names and options.raster:
        return None
    for name in (*split(options.categorical), *terms.columns(options)):
        names += [] if is_among(name, names) else [name]
    return names or None


def split(names: str | None) -> list[str]:
    """Split a list of columns."""
    return [] if names is None else [name.strip() for name in names.split(",")]


def is_among(name: str, names: Sequence[str]) -> bool:
    """Compare names in any case."""
    return name.casefold() in map(str.casefold, names)


def select(table: pd.DataFrame, names: Sequence[str], options: argparse.Namespace) -> pd.DataFrame:
    """Return several different columns of coordinates or covariates, and apply --categorical."""
    frame = table[list(names)].copy()
    for name in frame.columns[frame.columns.str.casefold().duplicated()][:1]:
        raise pp.DataError(f"The column '{name}' is named twice. Name each column once.")
    for name, column in frame.items():
        cells = column.dropna().unique()
        if is_among(name, [*split(options.categorical), *(options.groups or ())]):
            is_whole = column.dtype.kind == "f" and not np.any(cells % 1) and np.all(np.abs(cells) < 1e15)
            frame[name] = (column.astype("Int64") if is_whole else column).astype("category")
        elif len(cells) and all(isinstance(cell, str) and _WITH_UNIT.fullmatch(cell) for cell in cells):
            raise pp.DataError(f"'{name}' has values such as {cells[0]}. Write them as plain numbers, with no unit.")
    return frame


def typed_times(cells: Sequence[str], options: argparse.Namespace) -> pd.DataFrame:
    """Read times from the command line as if they were a file's column, which is named --window."""
    if all(isinstance(number_or_text(cell), float) for cell in cells):
        return pd.DataFrame({"--window": list(map(float, cells))})
    given = {"decimal": options.decimal, "date_order": options.date_order, "timezone": options.timezone}
    return pp.read_table(io.StringIO("\n".join(["--window", *cells])), header_row=1, **given)


def number_or_text(text: Any) -> Any:
    """Convert an option's value if it spells a number, and leave anything else."""
    try:
        return float(text) if "_" not in text else text
    except (TypeError, ValueError):
        return text


@contextlib.contextmanager
def in_group(name: str, *, warned: bool = True) -> Iterator[None]:
    """Name the group in errors about its rows, and in warnings too unless the whole table has `warned` already."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore" if warned else "always", UserWarning)
            yield
    except pp.DataError as error:
        raise pp.DataError(f"In the group '{name}': {error}") from error
    for each in caught:
        warnings.warn(f"In the group '{name}': {each.message}", each.category, stacklevel=3)


def say(text: str) -> None:
    """Tell the user how their file was read."""
    print(f"jaxpp: {text}", file=sys.stderr)
