"""Reading the command's files under its options."""

import argparse
import datetime as dt
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

import jaxpp as pp

_WITH_UNIT = re.compile(r"[-+]?[$€£¥]?\s?[-+]?[\d.,]+\s?[%$€£¥]?")  # As text, each such number would become a level.


def main_table(options: argparse.Namespace) -> pd.DataFrame:
    """Read the columns that the options name, or else the file's only column, which then is --time."""
    marks = covariate_names(options) if options.x is None or options.population is not None else None
    named = options.time, options.x, options.y, options.event, options.censored, options.entry, options.count
    values = [name for name in (*named, options.exposure) if name]
    labels = [name for name in (options.subject, options.by) if name is not None]
    columns = [*values, *labels, *(marks or [])] if values else None
    layout = {"sheet": options.sheet, "header_row": options.header_row, "timezone": options.timezone}
    table = read(options.file, options, columns=columns, text=labels, **layout)
    if not values:
        if len(table.columns) > 1:
            raise pp.DataError(
                f"{options.file} has the columns {', '.join(map(repr, table.columns))}. Name the one with the event "
                "times with --time, or the points' with --x and --y."
            )
        options.time = table.columns[0]
    if options.subject is not None:  # As R writes a missing label. A group may really be named so, and is seen to be.
        table[options.subject] = table[options.subject].mask(table[options.subject] == "NA")
    dated = any(isinstance(cell, dt.datetime) for _, column in table.items() for cell in column.dropna()[:50])
    if options.date_order is not None and len(table) and not dated:
        warnings.warn("--date-order has no effect, since no column that is used holds dates.", stacklevel=1)
    if options.exposure is not None:  # What was not observed needs no count.
        table[options.count] = table[options.count].mask(
            table[options.count].isna() & (table[options.exposure] == 0), 0
        )
    return complete(table, options.file, options)


def read(path: str | Path | IO[str] | IO[bytes], options: argparse.Namespace, **arguments: Any) -> pd.DataFrame:
    """Read any of the files."""
    given = {"decimal": options.decimal, "date_order": options.date_order, "encoding": options.encoding}
    return pp.read_table(path, **given | arguments)


def complete(table: pd.DataFrame, path: object, options: argparse.Namespace) -> pd.DataFrame:
    """Refuse rows with a missing value, or with --drop-missing drop them and say so."""
    missing = table.isna().reset_index(drop=True)
    if not (count := missing.any(axis=1).sum()):
        return table
    if not options.drop_missing:
        name = missing.any().idxmax()
        raise pp.DataError(
            f"'{name}' is missing at row {missing[name].idxmax()}, counting from 0. Fill it in, or leave out the "
            f"{count:,} incomplete row{'s' * int(count > 1)} of {path} with --drop-missing."
        )
    print(
        f"jaxpp: dropped {count:,} of {len(table):,} rows of {path}, for missing values in "
        f"{', '.join(map(repr, table.columns[missing.any()]))}. Any row number below counts the rest.",
        file=sys.stderr,
    )
    return table.dropna().reset_index(drop=True).infer_objects()


def covariate_names(options: argparse.Namespace) -> list[str] | None:
    """Split --covariates."""
    return None if options.covariates is None else [name.strip() for name in options.covariates.split(",")]


def select(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return several different columns of coordinates or covariates."""
    frame = table[list(names)]
    for name in frame.columns[frame.columns.str.casefold().duplicated()][:1]:
        raise pp.DataError(f"The column '{name}' is named twice. Name each column once.")
    for name, column in frame.items():
        cells = column.dropna().unique()
        if len(cells) and all(isinstance(cell, str) and _WITH_UNIT.fullmatch(cell) for cell in cells):
            raise pp.DataError(f"'{name}' has values such as {cells[0]}. Write them as plain numbers, with no unit.")
    return frame


def places(path: Path, options: argparse.Namespace, others: Sequence[str] | None) -> pd.DataFrame:
    """Read `x` and `y`, which may be named as the points' columns are, and the `others`. None is all the rest."""
    names = {name.casefold(): name for name in read(path, options, text=True)}
    pair = [name.strip().casefold() for name in (options.x, options.y)]
    pair = pair if set(pair) <= set(names) else ["x", "y"]
    rest = [name for folded, name in names.items() if folded not in pair] if others is None else list(others)
    return select(read(path, options, columns=pair + rest), pair + rest).set_axis(["x", "y", *rest], axis=1)


def typed_times(cells: Sequence[str], options: argparse.Namespace) -> pd.DataFrame:
    """Read times from the command line as if they were a file's column, which is named --window."""
    if all(isinstance(number_or_text(cell), float) for cell in cells):
        return pd.DataFrame({"--window": list(map(float, cells))})
    return read(io.StringIO("\n".join(["--window", *cells])), options, header_row=1, timezone=options.timezone)


def number_or_text(text: Any) -> Any:
    """Convert an option's value if it spells a number, and leave anything else."""
    try:
        return float(text) if "_" not in text else text
    except (TypeError, ValueError):
        return text
