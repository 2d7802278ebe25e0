"""Event times, with the window or the file of deployments that says when they were watched for."""

import argparse
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import tables, times
from jaxpp.data.tables.table import Cells

_ENDS = {
    "start": re.compile(r"start|begin|set ?up|from|install|(?<![a-z])(deployed|on|in)(?![a-z])"),
    "end": re.compile(r"end(?![a-z])|enddate|endtime|stop|retriev|remov|until|(?<![a-z])(to|off|out)(?![a-z])"),
}


def datasets(options: argparse.Namespace, table: pd.DataFrame, groups: dict[str, np.ndarray]) -> dict[str, pp.Events]:
    """Make the events of each group of rows. Groups share one window, unless --effort has rows for each."""
    column, window = times.event_times(options, table[options.time]), times.window(options)
    arguments = times.time_arguments(options, column, clock_times=options.time in table.attrs["clock_times"])
    effort, owners = (None, None) if options.effort is None else _deployments(options)
    if window is None and effort is None:
        window = times.whole_days(options, column)
    names = tables.covariate_names(options)
    labels = tables.select(table, names, options).iloc[:, 0] if names else None
    if labels is not None and labels.dtype.kind in "if":
        raise pp.DataError(
            f"'{labels.name}' holds numbers, and event times can only have groups. If the numbers are labels, name the "
            "column in --categorical. Otherwise count the events in intervals."
        )
    whole = pp.Events(column, window, replicates=options.replicates, exposure=effort, group=labels, **arguments)
    if options.by is None:
        return {"": whole}
    if owners is not None:  # A site that saw nothing has no rows, but is data too.
        groups = groups | {name: np.arange(0) for name in owners.unique() if name not in groups}
    found, column = {}, pd.Series(whole.times, name=options.time)
    same: Any = {"replicates": whole.replicates, "period": whole.period, "unit": whole.unit or "day"}
    for name, rows in groups.items():
        own = effort if owners is None or effort is None else effort[owners == name]
        if own is not None and not len(own):
            raise pp.DataError(f"The group '{name}' has events, but no row in {options.effort}.")
        with tables.in_group(name):
            same["group"] = None if labels is None else labels.iloc[rows]
            found[name] = pp.Events(column.iloc[rows], whole.window if own is None else None, exposure=own, **same)
    return found


def _deployments(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return rows of start, end and perhaps weight, and each one's group if the file has the column of --by."""
    cells = tables.cells_of(options.effort, options)
    conditions = tables.pairs(options.where, "--where")
    cells = tables.chosen_rows(cells, {name: values for name, values in conditions.items() if cells.has(name)})
    labels = [options.by] if options.by is not None and cells.has(options.by) else []
    start, end = _start_and_end(cells, options)
    weights = [name for name in ("weight", "effort") if cells.has(name)][:1]
    rows = tables.read(cells, options, [start, end, *weights, *labels], text=labels, timezone=options.timezone)
    rows = tables.complete(rows, options.effort, options)
    for name in (start, end):
        if options.epoch is not None and rows[name].dtype.kind in "if":
            rows[name] = times.event_times(options, rows[name])
    return rows[[start, end, *weights]], rows[options.by] if labels else None


def _start_and_end(cells: Cells, options: argparse.Namespace) -> list[str]:
    """They are known by their names, or as the only two columns, or as the only two of dates."""
    names = list(cells.frame.columns)
    words = {name: re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in names}
    named = [[name for name in names if form.search(words[name])] for form in _ENDS.values()]
    if [len(each) for each in named] == [1, 1] and named[0] != named[1]:
        return [named[0][0], named[1][0]]
    if len(names) > 2:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The columns that are chosen are read again.
            names = [name for name, column in tables.read(cells, options, names).items() if column.dtype.kind == "M"]
    if len(names) != 2:
        raise pp.DataError(
            f"{cells.file} has the columns {', '.join(map(repr, cells.frame.columns))}. For --effort, name the two "
            "with each deployment's times 'start' and 'end'."
        )
    return names
