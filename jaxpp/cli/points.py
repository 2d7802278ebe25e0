"""Points, with the files of their window, their rasters and their population."""

import argparse
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import tables, times
from jaxpp.data.polygon import check_polygon
from jaxpp.data.tables.source import fetch
from jaxpp.data.tables.table import Cells

_NAMES_A_RING = re.compile(r".*(id|ring|part|piece|group|poly|plot|feature|hole|island|site|name).*|l\d")


def dataset(options: argparse.Namespace, table: pd.DataFrame) -> pp.Points:
    """Make the points of these rows."""
    xy, names = tables.select(table, [options.x, options.y], options), tables.covariate_names(options)
    window, extras = _window(options), dict[str, Any]()
    if options.population is not None and names is not None:
        members = tables.read(tables.cells_of(options.population, options, names), options, names)
        members = tables.complete(members, options.population, options)
        extras = {"marks": tables.select(table, names, options), "population": tables.select(members, names, options)}
    if options.raster:
        extras["raster"] = _raster(options, None if extras else names)
    if options.exposure is not None:
        cells, pair = _with_coordinates(Path(options.exposure), options)
        own = [name for name in cells.frame if name not in pair]
        extras["exposure"] = tables.read(cells, options, pair + own)[pair + own].set_axis(["x", "y", *own], axis=1)
    if options.group is not None:
        extras["group"] = table[options.group]
    if options.time is not None:
        column = extras["time"] = times.event_times(options, table[options.time])
        extras["time_window"] = times.window(options, "time_window") or times.whole_days(options, column)
        extras["unit"] = times.time_arguments(
            options, column, clock_times=options.time in table.attrs["clock_times"]
        ).get("unit")
    return pp.Points(xy, window, replicates=options.replicates, **extras)


def times_to_map(options: argparse.Namespace, data: Any) -> pd.Series:
    """Read --at, and check it before any time goes into the fit."""
    at = times.given_times(options.at, options).rename("--at")
    pp.Events(at, data.time_window, unit=data.unit or "day")
    return at


def _raster(options: argparse.Namespace, names: Sequence[str] | None) -> pd.DataFrame:
    """Read these covariates from the files of --raster, or with None all that they have."""
    files = [_with_coordinates(path, options) for path in options.raster]
    for name in [*(names or []), *tables.split(options.categorical) * (options.population is None)]:
        if not any(cells.has(name) for cells, _ in files):
            files[0][0].find(name)  # It raises the error that lists the columns.
    frames = []
    for cells, pair in files:
        own = [name for name in cells.frame if name not in pair] if names is None else [*filter(cells.has, names)]
        frame = tables.select(tables.read(cells, options, pair + own), pair + own, options)
        frames.append(frame.set_axis(["x", "y", *own], axis=1))
    if len(frames) == 1:
        return frames[0]
    frames = [frame.sort_values(["x", "y"], ignore_index=True) for frame in frames]
    for (cells, _), frame in zip(files, frames, strict=True):
        if len(frame) != len(frames[0]) or not np.allclose(frame[["x", "y"]], frames[0][["x", "y"]], rtol=1e-9):
            raise pp.DataError(f"{cells.file} has other cells than {files[0][0].file}. Resample them onto one grid.")
    return pd.concat([frames[0], *(frame.iloc[:, 2:] for frame in frames[1:])], axis=1)


def _with_coordinates(path: Path, options: argparse.Namespace) -> tuple[Cells, list[str]]:
    """Return a file's cells, and its columns of coordinates. Those are named as the points' are, or `x` and `y`."""
    cells, pair = tables.cells_of(path, options), [options.x, options.y]
    return cells, [cells.find(name) for name in (pair if all(map(cells.has, pair)) else "xy")]


def _window(options: argparse.Namespace) -> Any:
    parts = [part for group in options.window or [] for part in group]
    sides = [tables.number_or_text(part) for part in parts]
    if len(sides) == 4 and all(isinstance(side, float) for side in sides):
        return np.reshape(sides, (2, 2)).tolist()
    if len(sides) != 1 or not isinstance(sides[0], str):
        raise ValueError(
            "Points need --window XMIN XMAX YMIN YMAX, or --window FILE with GeoJSON or a polygon's vertices, to say "
            "where they were looked for."
        )
    return _geojson(Path(parts[0])) or _polygon(_rings(Path(parts[0]), options))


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


def _rings(path: Path, options: argparse.Namespace) -> list[np.ndarray]:
    """Split the vertices by the columns that label the rings, and wherever a ring returns to its first vertex."""
    cells, pair = _with_coordinates(path, options)
    vertices = tables.select(tables.read(cells, options, pair), pair, options)
    if len(vertices) < 3:
        raise pp.DataError(f"{path} has {len(vertices)} vertices, and a polygon needs at least 3.")
    corners = vertices.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(corners).all(axis=1))[:1]:
        raise pp.DataError(f"{path} has a vertex that is missing or not a number at row {row}, counting from 0.")
    labels = []
    for name, column in cells.frame.drop(columns=pair).items():
        sizes, runs = column.value_counts(), column.ne(column.shift()).sum()
        if len(sizes) > 1 and sizes.median() >= 3 and _NAMES_A_RING.fullmatch(name.lower()):
            labels.append(column)
        elif len(sizes) == runs > 1 and sizes.min() >= 3 and not labels:
            warnings.warn(
                f"The vertices of {path} are joined into one boundary, whatever '{name}' says. If it tells separate "
                "rings apart, rename it to 'ring'.",
                stacklevel=1,
            )
    groups = vertices.groupby(labels, dropna=False).indices.values() if labels else [np.arange(len(corners))]
    for rows in [rows for rows in groups if len(rows) < 3][:1]:
        raise pp.DataError(f"The ring at row {rows[0]} of {path}, counting from 0, has fewer than 3 vertices.")
    return [ring for rows in groups for ring in _closed_rings(corners[rows])]


def _closed_rings(corners: np.ndarray) -> list[np.ndarray]:
    rings = []
    while len(returns := np.flatnonzero(np.all(corners[3:-3] == corners[0], axis=1))):
        ring, corners = np.split(corners, [returns[0] + 4])
        rings.append(ring)
    return [*rings, corners]


def _polygon(rings: list[np.ndarray]) -> Any:
    """A ring inside another is a hole, and a ring inside a hole is an island."""
    import shapely

    shapes = sorted(map(shapely.Polygon, rings), key=lambda shape: -shape.area)
    for shape in shapes:
        check_polygon(shape, "window")
    whole = shapes[0]
    for shape in shapes[1:]:
        is_hole = whole.covers(shape) and not any(other is not shape and other.equals(shape) for other in shapes)
        whole = whole.difference(shape) if is_hole else whole.union(shape)
    return whole
