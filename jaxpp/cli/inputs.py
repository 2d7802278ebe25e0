"""From the command's options and file to data."""

import argparse
import datetime as dt
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import tables
from jaxpp.cli.tables import number_or_text

_NOT_FOR_EVENTS = ("entry", "covariates", "raster", "population", "cumulative")
_MOST_GROUPS = 1000


def datasets(options: argparse.Namespace) -> dict[str, Any]:
    """Read a data set for each value of --by in sorted order, or one named "". The options decide the type."""
    build = _builder(options)
    table = tables.main_table(options)
    whole = build(options, table)
    if options.by is None:
        return {"": whole}
    groups = table.groupby(options.by).indices
    if not 0 < len(groups) <= _MOST_GROUPS:
        raise pp.DataError(f"'{options.by}' has {len(groups):,} groups, and --by takes 1 to {_MOST_GROUPS:,}.")
    found, numbered = {}, all(isinstance(number_or_text(name), float) for name in groups)
    for name in sorted(groups, key=float if numbered else str):
        try:
            if isinstance(whole, pp.Events):  # They share one window.
                same: Any = {"replicates": whole.replicates, "period": whole.period, "unit": whole.unit or "day"}
                found[name] = pp.Events(pd.Series(whole.times[groups[name]], name=options.time), whole.window, **same)
            else:
                found[name] = build(options, table.iloc[groups[name]])
        except pp.DataError as error:
            raise pp.DataError(f"In the group '{name}': {error}") from error
    return found


def _builder(options: argparse.Namespace) -> Any:
    """Check that the options go together, before a large file is read."""
    if options.x is not None or options.y is not None:
        _refuse(options, "points", "time", "period", "timezone", "event", "entry", "subject", "count", "cumulative")
        if options.x is None or options.y is None:
            raise ValueError("Points need both --x and --y.")
        if options.population is not None and options.covariates is None:
            raise ValueError("--population needs --covariates, which names the marks.")
        if options.covariates is not None and options.population is None and options.raster is None:
            raise ValueError("For points, --covariates needs --raster FILE, or for marks --population FILE.")
        return _points
    if options.event is None and options.count is None and options.subject is None:
        _refuse(options, "plain event times; add --event or --count, or --x and --y", *_NOT_FOR_EVENTS)
        return _events
    _refuse(options, "data on subjects", "window", "period", "timezone", "raster", "population", "replicates")
    if options.time is None or (options.event is None) == (options.count is None):
        raise ValueError("Data on subjects need --time, and either --event or, for counts at visits, --count.")
    _refuse(options, *(("--event", "cumulative") if options.count is None else ("counts at visits", "entry")))
    if options.count is not None and options.subject is None:
        raise ValueError("Counts at visits need --subject.")
    return _subjects


def _refuse(options: argparse.Namespace, kind: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) not in (None, 1 if name == "replicates" else False):
            raise ValueError(f"Leave out --{name}, which does not apply to {kind}.")


def _points(options: argparse.Namespace, table: pd.DataFrame) -> pp.Points:
    xy, parts = tables.select(table, [options.x, options.y]), [part for group in options.window or [] for part in group]
    sides, names = [number_or_text(part) for part in parts], tables.covariate_names(options)
    if len(sides) == 4 and all(isinstance(side, float) for side in sides):
        window = np.reshape(sides, (2, 2)).tolist()
    elif len(sides) == 1 and isinstance(sides[0], str):
        window = _polygon(Path(parts[0]), options)
    else:
        raise ValueError(
            "Points need --window XMIN XMAX YMIN YMAX, or --window FILE with the vertices of a polygon, to say where "
            "they were looked for."
        )
    extras: dict[str, Any] = {}
    if options.population is not None and names is not None:
        members = tables.complete(tables.read(options.population, options, columns=names), options.population, options)
        extras = {"marks": tables.select(table, names), "population": tables.select(members, names)}
    if options.raster is not None:
        extras["raster"] = tables.places(options.raster, options, None if extras else names)
    return pp.Points(xy, window, replicates=options.replicates, **extras)


def _polygon(path: Path, options: argparse.Namespace) -> Any:
    import shapely

    vertices = tables.places(path, options, [])
    if len(vertices) < 3:
        raise pp.DataError(f"{path} has {len(vertices)} vertices, and a polygon needs at least 3.")
    corners = vertices.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(corners).all(axis=1))[:1]:
        raise pp.DataError(f"{path} has a vertex that is missing or not a number at row {row}, counting from 0.")
    return shapely.Polygon(corners)


def _subjects(options: argparse.Namespace, table: pd.DataFrame) -> Any:
    time, names = table[options.time], tables.covariate_names(options)
    if time.dtype.kind == "M":
        raise pp.DataError(f"'{time.name}' holds dates. Give --time a column of the time since each subject's start.")
    covariates, entry = names and tables.select(table, names), options.entry and table[options.entry]
    if options.count is not None:
        return pp.Panel(table[options.subject], time, table[options.count], covariates, cumulative=options.cumulative)
    if options.subject is None:
        return pp.Survival(time, table[options.event], covariates, entry=entry)
    return pp.Recurrent(table[options.subject], time, table[options.event], covariates, entry=entry)


def _events(options: argparse.Namespace, table: pd.DataFrame) -> pp.Events:
    times, period, window = table[options.time], number_or_text(options.period), None
    if options.timezone is not None and len(times) and times.dtype.kind in "if":
        raise ValueError(f"--timezone applies to datetimes, but '{times.name}' holds numbers. Leave it out.")
    if options.window is not None:
        ends = tables.typed_times([end for part in options.window for end in part], options)["--window"]
        alike = ends.dtype.kind in "if" or all(isinstance(end, dt.datetime) for end in ends)
        if not alike or any(len(part) != 2 for part in options.window):
            raise ValueError("--window takes START END: two numbers or two datetimes. Repeat it for more parts.")
        window = np.reshape(ends.tolist(), (-1, 2)).tolist()
    if options.time in table.attrs["clock_times"]:
        if options.unit not in (None, "hour", "hours"):
            raise ValueError(f"'{times.name}' holds clock times, whose rates are per hour. Leave out --unit.")
        if isinstance(period, str):  # A name or a duration, which datetimes know how to measure.
            period = pp.Events([dt.datetime(2000, 1, 1)], period=period, unit="hour").period
        hint = " For a daily cycle, add --period day." * (period is None)
        print(
            f"jaxpp: the clock times in '{times.name}' are read as hours, and rates are per hour.{hint}",
            file=sys.stderr,
        )
    return pp.Events(times, window, replicates=options.replicates, period=period, unit=options.unit or "day")
