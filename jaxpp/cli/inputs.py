"""From the command's options and file to data."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import counts, tables, times
from jaxpp.cli.tables import number_or_text
from jaxpp.data.tables.source import fetch

_NOT_FOR_EVENTS = ("entry", "covariates", "raster", "population", "cumulative")
_NOT_FOR_POINTS = (
    "time",
    "period",
    "timezone",
    "epoch",
    "event",
    "censored",
    "entry",
    "subject",
    "count",
    "cumulative",
)
_MOST_GROUPS = 1000


def datasets(options: argparse.Namespace) -> dict[str, Any]:
    """Read a data set for each value of --by in sorted order, or one named "". The options decide the type."""
    build = _builder(options)
    table = tables.main_table(options)
    if build is counts.datasets:
        return counts.datasets(options, table, _groups(options, table))
    whole = build(options, table)
    if options.by is None:
        return {"": whole}
    found = {}
    for name, rows in _groups(options, table).items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # The whole table has given these already.
                found[name] = _part(options, whole, rows) if build is _events else build(options, table.iloc[rows])
        except pp.DataError as error:
            raise pp.DataError(f"In the group '{name}': {error}") from error
    return found


def ends_at_first_event(data: object) -> bool:
    """Whether these are subjects of whom none is followed beyond an event, so that a survival curve describes them."""
    if not isinstance(data, pp.Recurrent):
        return isinstance(data, pp.Survival)
    rows = data.to_frame().iloc[:, :4].set_axis(["subject", "entry", "time", "event"], axis=1)
    by_subject = rows.groupby("subject", sort=False)
    early = rows["time"] < by_subject["time"].transform("max")
    return bool(by_subject["event"].sum().max() <= 1 and not rows["event"][early].any())


def _groups(options: argparse.Namespace, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return the rows of each group."""
    if options.by is None:
        return {"": np.arange(len(table))}
    groups = table.groupby(options.by).indices
    if not 0 < len(groups) <= _MOST_GROUPS:
        raise pp.DataError(f"'{options.by}' has {len(groups):,} groups, and --by takes 1 to {_MOST_GROUPS:,}.")
    numbered = all(isinstance(number_or_text(name), float) for name in groups)
    return {name: groups[name] for name in sorted(groups, key=float if numbered else str)}


def _part(options: argparse.Namespace, whole: pp.Events, rows: np.ndarray) -> pp.Events:
    """Groups of events share one window."""
    same: Any = {"replicates": whole.replicates, "period": whole.period, "unit": whole.unit or "day"}
    return pp.Events(pd.Series(whole.times[rows], name=options.time), whole.window, **same)


def _builder(options: argparse.Namespace) -> Any:
    """Check that the options go together, before a large file is read."""
    if options.event is not None and options.censored is not None:
        raise ValueError("Give either --event, in whose column 1 is the event, or --censored, in which 0 is.")
    status = options.event if options.censored is None else options.censored
    if options.x is not None or options.y is not None:
        _refuse(options, "points", *_NOT_FOR_POINTS, "exposure")
        if options.x is None or options.y is None:
            raise ValueError("Points need both --x and --y.")
        if options.population is not None and options.covariates is None:
            raise ValueError("--population needs --covariates, which names the marks.")
        if options.covariates is not None and options.population is None and options.raster is None:
            raise ValueError("For points, --covariates needs --raster FILE, or for marks --population FILE.")
        if options.unit is not None:
            warnings.warn("--unit has no effect on points, whose rates are per unit of area.", stacklevel=1)
        return _points
    if status is None and options.subject is None:
        if options.count is None:
            _refuse(options, "plain event times; add --event or --count, or --x and --y", *_NOT_FOR_EVENTS, "exposure")
            return _events
        _refuse(options, "counts over time. For counts at visits, add --subject", *_NOT_FOR_EVENTS)
        _refuse(options, "counts, whose rows say what was observed", "window")
        if options.time is None:
            raise ValueError("Counts over time need --time, the column of the times at which their intervals start.")
        return counts.datasets
    unused = "window", "period", "timezone", "epoch", "raster", "population", "replicates", "exposure"
    _refuse(options, "data on subjects", *unused)
    if options.time is None or (status is None) == (options.count is None):
        raise ValueError("Data on subjects need --time, and either --event or, for counts at visits, --count.")
    _refuse(options, *(("--event", "cumulative") if options.count is None else ("counts at visits", "entry")))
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
            "Points need --window XMIN XMAX YMIN YMAX, or --window FILE with GeoJSON or a polygon's vertices, to say "
            "where they were looked for."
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

    if (document := _geojson(path)) is not None:
        return document
    vertices = tables.places(path, options, [])
    if len(vertices) < 3:
        raise pp.DataError(f"{path} has {len(vertices)} vertices, and a polygon needs at least 3.")
    corners = vertices.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(corners).all(axis=1))[:1]:
        raise pp.DataError(f"{path} has a vertex that is missing or not a number at row {row}, counting from 0.")
    return shapely.Polygon(corners)


def _geojson(path: Path) -> Any:
    """Return the file's content if it is JSON, and otherwise None."""
    if not path.expanduser().is_file():
        return None
    name, content = fetch(path)
    if not isinstance(content, bytes) or not content[:4096].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return None
    try:
        document = json.loads(content)
    except ValueError as error:
        raise pp.DataError(f"{name} is not valid GeoJSON ({error}).") from None
    if "type" not in document:
        raise pp.DataError(f"{path} is JSON, but not GeoJSON: it has no 'type'.")
    return document


def _subjects(options: argparse.Namespace, table: pd.DataFrame) -> Any:
    time, names = times.follow_up(options, table[options.time]), tables.covariate_names(options)
    covariates, entry = names and tables.select(table, names), options.entry and table[options.entry]
    if options.count is not None:
        return pp.Panel(table[options.subject], time, table[options.count], covariates, cumulative=options.cumulative)
    if entry is not None and entry.dtype.kind != "M":
        entry = times.follow_up(options, entry)
    event = table[options.event] if options.censored is None else _not_censored(table[options.censored])
    if options.subject is None:
        return pp.Survival(time, event, covariates, entry=entry)
    subject = table[options.subject]
    data = pp.Recurrent(subject, time, event, covariates, entry=entry)
    if entry is None or not ends_at_first_event(data):
        return data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # These rows have been checked just now.
        starts = data.to_frame().iloc[:, 1]
        whole = np.all(starts < data.to_frame().iloc[:, 2])
        return pp.Survival(time, event, covariates, entry=starts.to_numpy(), subject=subject) if whole else data


def _not_censored(column: pd.Series) -> pd.Series:
    """Numbers above 1 are reasons for censoring, as in the CNSR column of clinical trials."""
    codes = pd.to_numeric(column, errors="coerce").astype(float)
    for row in np.flatnonzero(~((codes >= 0) & (codes % 1 == 0)))[:1]:
        raise pp.DataError(
            f"'{column.name}' has {column.iloc[row]} at row {row}, counting from 0. Under --censored, use 0 for an "
            "event, and 1 or another whole number for censoring."
        )
    if len(codes) and set(codes) == {1, 2}:
        raise pp.DataError(
            f"'{column.name}' seems to be coded 1/2. Recode it, with 0 for an event and 1 for censoring."
        )
    return (codes == 0).rename("event")


def _events(options: argparse.Namespace, table: pd.DataFrame) -> pp.Events:
    column = times.event_times(options, table[options.time])
    window = times.window(options)
    arguments = times.time_arguments(options, column, clock_times=options.time in table.attrs["clock_times"])
    return pp.Events(column, window, replicates=options.replicates, **arguments)
