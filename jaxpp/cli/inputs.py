"""From the command's options and file to data."""

import argparse
import zoneinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli.tables import Table, number_or_text

_NOT_FOR_EVENTS = ("entry", "covariates", "raster", "population", "cumulative")
_MOST_GROUPS = 1000


def groups(options: argparse.Namespace) -> dict[str, Any]:
    """Read a data set for each value of --by, in sorted order. Events share one window."""
    table = Table(options.file)
    whole, column = data(options, table), table.column(options.by, as_text=True)
    for row in np.flatnonzero(column.isna())[:1]:
        raise pp.DataError(f"'{column.name}' is missing at row {row}, counting from 0. Every row needs a group.")
    if not 0 < column.nunique() <= _MOST_GROUPS:
        raise pp.DataError(f"'{column.name}' has {column.nunique():,} groups, and --by takes 1 to {_MOST_GROUPS:,}.")
    found = {}
    for value, rows in column.groupby(column).indices.items():
        try:
            if isinstance(whole, pp.Events):
                same = {"replicates": whole.replicates, "period": whole.period, "unit": options.unit}
                found[str(value)] = pp.Events(
                    pd.Series(whole.times[rows], name=table.column(options.time).name), whole.window, **same
                )
            else:
                found[str(value)] = data(options, table.rows(rows))
        except pp.DataError as error:
            raise pp.DataError(f"In the group '{value}': {error}") from error
    return found


def data(options: argparse.Namespace, table: Table | None = None) -> Any:
    """Read the file. The columns that the options name decide the type of data."""
    table = table or Table(options.file)
    if options.x is not None or options.y is not None:
        _refuse(options, "points", "time", "period", "timezone", "event", "entry", "subject", "count", "cumulative")
        return _points(options, table)
    if options.event is not None or options.count is not None or options.subject is not None:
        _refuse(options, "data on subjects", "window", "period", "timezone", "raster", "population", "replicates")
        return _subjects(options, table)
    _refuse(options, "plain event times; add --event or --count, or --x and --y", *_NOT_FOR_EVENTS)
    return _events(options, table)


def _refuse(options: argparse.Namespace, kind: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) not in (None, 1 if name == "replicates" else False):
            raise ValueError(f"--{name} does not apply to {kind}.")


def _points(options: argparse.Namespace, table: Table) -> pp.Points:
    if options.x is None or options.y is None:
        raise ValueError("Points need both --x and --y.")
    parts = [part for group in options.window or [] for part in group]
    sides = [number_or_text(part) for part in parts]
    if len(sides) == 4 and all(isinstance(side, float) for side in sides):
        window = np.reshape(sides, (2, 2)).tolist()
    elif len(sides) == 1 and isinstance(sides[0], str):
        window = _polygon(Table(Path(parts[0])), options)
    else:
        raise ValueError("Points need --window XMIN XMAX YMIN YMAX, or --window FILE with the vertices of a polygon.")
    extras: dict[str, Any] = {}
    if options.population is not None:
        if options.covariates is None:
            raise ValueError("--population needs --covariates, which names the marks.")
        extras = {"marks": _covariates(options, table), "population": _covariates(options, Table(options.population))}
    if options.raster is not None:
        extras["raster"] = _raster(options, Table(options.raster), chosen=not extras)
    if options.covariates is not None and not extras:
        raise ValueError("For points, --covariates needs --raster FILE, or for marks --population FILE.")
    return pp.Points(table.columns([options.x, options.y]), window, replicates=options.replicates, **extras)


def _raster(options: argparse.Namespace, table: Table, *, chosen: bool) -> pd.DataFrame:
    """Take the columns that --covariates names if they are `chosen` from this file, and else all."""
    centres = table.coordinates(options.x, options.y)
    values = _covariates(options, table) if chosen else None
    others = [name for name in table.names if name not in centres]
    if values is None and not others:
        raise pp.DataError(f"{table.path} has no covariates beside the cells' centres.")
    return pd.concat(
        [centres.set_axis(["x", "y"], axis=1), table.columns(others) if values is None else values], axis=1
    )


def _covariates(options: argparse.Namespace, table: Table) -> pd.DataFrame | None:
    return None if options.covariates is None else table.columns(options.covariates.split(","))


def _subjects(options: argparse.Namespace, table: Table) -> Any:
    if options.time is None or (options.event is None) == (options.count is None):
        raise ValueError("Data on subjects need --time, and either --event or, for counts at visits, --count.")
    time, covariates = table.column(options.time), _covariates(options, table)
    subject, entry = (
        None if name is None else table.column(name, as_text=name == options.subject)
        for name in (options.subject, options.entry)
    )
    if options.count is not None:
        _refuse(options, "counts at visits", "entry")
        if subject is None:
            raise ValueError("Counts at visits need --subject.")
        return pp.Panel(subject, time, table.column(options.count), covariates, cumulative=options.cumulative)
    _refuse(options, "--event", "cumulative")
    if subject is None:
        return pp.Survival(time, table.column(options.event), covariates, entry=entry)
    return pp.Recurrent(subject, time, table.column(options.event), covariates, entry=entry)


def _polygon(table: Table, options: argparse.Namespace) -> Any:
    import shapely

    vertices = table.coordinates(options.x, options.y)
    if len(vertices) < 3:
        raise pp.DataError(f"{table.path} has {len(vertices)} vertices, and a polygon needs at least 3.")
    corners = vertices.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(corners).all(axis=1))[:1]:
        raise pp.DataError(f"{table.path} has a vertex that is missing or not a number at row {row}, counting from 0.")
    return shapely.Polygon(corners)


def _events(options: argparse.Namespace, table: Table) -> pp.Events:
    times = table.column(options.time)
    window: Any = None
    if options.window is not None:
        ends = [number_or_text(end) for part in options.window for end in part]
        if any(len(part) != 2 for part in options.window) or len({isinstance(end, str) for end in ends}) > 1:
            raise ValueError("--window takes START END: two numbers or two datetimes. Repeat it for more parts.")
        window = np.reshape(_in_zone(ends, options.timezone, "--window"), (-1, 2)).tolist()
    times = _in_zone(times, options.timezone, f"'{times.name}'")
    period = number_or_text(options.period)
    return pp.Events(times, window, replicates=options.replicates, period=period, unit=options.unit)


def _in_zone(times: Any, name: str | None, what: str) -> Any:
    """Convert datetimes with an offset to the zone, and read those without one as its wall clock."""
    if name is None:
        return times
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"--timezone must be a name such as Europe/London or UTC, not '{name}'.") from None
    if not len(times):
        return times
    column = pd.Series(times, name=what.strip("'"))
    everything = pp.Events(column) if column.nunique() > 1 else pp.Events(column, period=1)
    if everything.unit is None:
        raise ValueError(f"--timezone applies to datetimes, but {what} holds numbers.")
    index = everything.times
    if index.tz is not None:
        return pd.Series(index.tz_convert(zone), name=column.name)
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    for stamp in index[local.isna()][:1]:
        raise pp.DataError(f"{what} has {stamp}, which the clocks of {name} skip or repeat. Write times with offsets.")
    return pd.Series(local, name=column.name)
