"""Tables of counts with covariates, for the additive model, and the rows that --forecast is to predict."""

import argparse
import contextlib
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import counts, tables
from jaxpp.data.clock import SECONDS
from jaxpp.data.schedule import lengths


def datasets(options: argparse.Namespace, table: pd.DataFrame, groups: dict[str, np.ndarray]) -> dict[str, pp.Counts]:
    """Make the counts of each group of rows."""
    counted, found = counts.read(options, table), {}
    covariates = tables.select(table, tables.covariate_names(options) or [], options)
    for name, rows in groups.items():
        if options.cumulative or options.every is not None:
            intervals, own = _added_up(options, counted, covariates, rows, name)
        else:
            intervals, own = _as_they_are(counted, rows), covariates.iloc[rows]
        with tables.in_group(name, warned=False) if name else contextlib.nullcontext():
            found[name] = _counts(options, intervals, own, counted.arguments.get("unit"), has_counts=True)
    return found


def to_forecast(options: argparse.Namespace, sets: dict[str, Any]) -> dict[str, pp.Counts]:
    """Return the rows that --forecast asks for, for each data set."""
    if isinstance(number := tables.number_or_text(options.forecast), float):
        if not number.is_integer() or number < 1:
            raise ValueError(f"--forecast takes a whole number of intervals, or a file; not {options.forecast}.")
        return {name: _following(data, int(number)) for name, data in sets.items()}
    cells, names = tables.cells_of(options.forecast, options), tables.covariate_names(options) or []
    labels = [options.by] if options.by is not None and cells.has(options.by) else []
    columns = [name for name in (options.time, options.exposure, options.person_time, *names, *labels) if name]
    table = tables.read(cells, options, columns, text=labels, timezone=options.timezone)
    table = tables.complete(table, options.forecast, options)
    # The rows are read as those of a file in which nothing happened.
    as_counts = argparse.Namespace(**vars(options) | {"count": "count to predict"})
    counted, found = counts.read(as_counts, table.assign(**{as_counts.count: 0})), {}
    covariates = tables.select(table, names, options)
    if options.count is None:
        covariates = covariates.set_axis(["group"] * len(names), axis=1)
    for name in sets:
        rows = np.flatnonzero(table[options.by] == name) if labels else np.arange(len(table))
        if not len(rows):
            raise pp.DataError(f"The group '{name}' has no row in {options.forecast}.")
        intervals, own = _as_they_are(counted, rows), covariates.iloc[rows]
        found[name] = _counts(options, intervals, own, counted.arguments.get("unit"), has_counts=False)
    return found


def _as_they_are(counted: counts.Counted, rows: np.ndarray) -> pd.DataFrame:
    edges, interval, _ = counted.schedule
    return _intervals(edges, interval[rows], counted.counts[rows], counted.at_risk[rows])


def _added_up(
    options: argparse.Namespace, counted: counts.Counted, covariates: pd.DataFrame, rows: np.ndarray, name: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Apply --cumulative and --every within each series, which is all the rows that have the same covariates."""
    own = covariates.iloc[rows]
    series = own.groupby(list(own), observed=True).indices if own.shape[1] else {name: np.arange(len(rows))}
    if len(series) > np.bincount(counted.schedule.interval[rows]).max():
        raise pp.DataError(
            f"{'--cumulative' if options.cumulative else '--every'} works within series of rows that have the same "
            f"covariates, and {', '.join(map(repr, own))} change over time. Work out each interval's count in the file."
        )
    parts, firsts = [], []
    for label, places in series.items():
        found = counts.series_of(options, counted, rows[places], str(label))
        seen = np.flatnonzero(found.at_risk > 0)
        parts.append(_intervals(found.edges, seen, found.counts[seen], found.at_risk[seen]))
        firsts += [places[0]] * len(seen)
    return pd.concat(parts, ignore_index=True), own.iloc[firsts]


def _intervals(edges: pd.Index, interval: np.ndarray, count: np.ndarray, at_risk: np.ndarray) -> pd.DataFrame:
    columns = {"start": edges[interval], "end": edges[interval + 1], "count": count, "at_risk": at_risk}
    return pd.DataFrame(columns | {"weight": at_risk / lengths(edges)[interval]})


def _counts(
    options: argparse.Namespace, rows: pd.DataFrame, covariates: pd.DataFrame, unit: str | None, *, has_counts: bool
) -> pp.Counts:
    given = counts.exposure_arguments(options, rows["at_risk"], rows["weight"])
    count, start = rows["count"].rename(options.count) if has_counts else None, rows["start"].rename(options.time)
    return pp.Counts(count, start, rows["end"], covariates.reset_index(drop=True), unit=unit, **given)


def _following(data: pp.Counts | pp.Events, intervals: int) -> pp.Counts:
    """After event times come intervals of one unit, such as a day."""
    if isinstance(data, pp.Counts):
        return data.ahead(intervals)
    end: Any = (data.window[-1] if isinstance(data.window, list) else data.window)[1]
    step = 1 if isinstance(end, float) else pd.Timedelta(seconds=SECONDS[data.unit or "day"])
    levels = [None] if data.group is None else list(data.group.categories)
    starts = pd.Series([end + step * each for each in range(intervals) for _ in levels])
    covariates = None if data.group is None else {"group": levels * intervals}
    return pp.Counts(None, starts, starts + step, covariates, unit=data.unit)
