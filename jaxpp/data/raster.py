"""Covariates, or an exposure, that are constant on the cells of a regular grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.box import Box
from jaxpp.data.covariates import Coding, Covariates, as_frame
from jaxpp.data.polygon import Outline
from jaxpp.data.tables.source import check_cells
from jaxpp.data.values import as_numbers, refuse_rows
from jaxpp.errors import DataError

_SLIVER = 1e-7  # of a cell
_MOST_FILLED, _FARTHEST_FILLED = 0.1, 2.9  # of the window's area; and in cells, which is two along a diagonal
_EAST, _NORTH = re.compile("x|lon|long|longitude|east|easting"), re.compile("y|lat|latitude|north|northing")


@dataclass(frozen=True, eq=False)
class Raster:
    """The cells that meet the window's box, on the unit square. `units` gives each its row of the design.

    A cell outside a polygon, which need not be in the table, gets the row of the nearest cell inside.
    """

    edges: tuple[np.ndarray, np.ndarray]
    units: np.ndarray  # (columns, rows)
    areas: np.ndarray  # (units,) within the window
    covariates: Covariates
    filled: int = 0  # how many of the window's cells took a value from a neighbour
    weights: np.ndarray | None = None  # (columns, rows) an exposure, which multiplies the areas

    @classmethod
    def read(cls, table: object, box: Box, outline: Outline | None) -> "Raster":
        """Check a frame of cell centres `x`, `y` and covariates, or an xarray object. Small gaps are filled."""
        table = _Table.read(table, "raster", box, outline)
        covariates = Covariates.of(table.frame, table.areas, " of the raster in the window")
        return cls(table.edges, table.rows, table.areas, covariates, table.filled)

    @classmethod
    def plain(cls) -> "Raster":
        """Return one cell that has no covariates."""
        covariates = Covariates(Coding({}), np.empty((1, 0)), np.empty(0))
        return cls((np.arange(2.0), np.arange(2.0)), np.zeros((1, 1), int), np.ones(1), covariates)

    def under(self, exposure: "ExposureMap", outline: Outline | None) -> "Raster":
        """Cut the cells along the lines of the exposure's grid too, and weigh them by it."""
        finer = self.cut_along(exposure.edges)
        (x, y), weights = finer.edges, exposure.at(_middles(*finer.edges))
        exposed = weights * np.outer(np.diff(x), np.diff(y)) * (1 if outline is None else outline.coverage(x, y))
        areas = np.bincount(finer.units.ravel(), exposed.ravel(), len(self.areas))
        return replace(finer, areas=areas, weights=weights)

    def cut_along(self, edges: Sequence[np.ndarray]) -> "Raster":
        """Return the same raster on smaller cells."""
        x, y = map(merged_cuts, self.edges, edges)
        former = _cell_at(self.edges, _middles(x, y))
        weights = None if self.weights is None else self.weights[former]
        return replace(self, edges=(x, y), units=self.units[former], weights=weights)

    def unit_at(self, positions: np.ndarray) -> np.ndarray:
        """Find the design's row for each (..., 2) position."""
        return self.units[_cell_at(self.edges, positions)]

    def weight_at(self, positions: np.ndarray) -> np.ndarray | float:
        """Find the exposure there."""
        return 1.0 if self.weights is None else self.weights[_cell_at(self.edges, positions)]


@dataclass(frozen=True, eq=False)
class ExposureMap:
    """The population or the effort per unit of area, on cells that are laid out as a raster's are."""

    edges: tuple[np.ndarray, np.ndarray]
    values: np.ndarray  # (columns, rows)
    filled: int = 0  # as for a raster

    @classmethod
    def read(cls, table: object, box: Box, outline: Outline | None) -> "ExposureMap":
        """Check a raster with one column of values."""
        table = _Table.read(table, "exposure", box, outline)
        if table.frame.shape[1] > 1:
            raise DataError(f"exposure must have one column beside 'x' and 'y', not {list(table.frame)}.")
        values = as_numbers(table.frame.iloc[:, 0], name := table.frame.columns[0])
        if values.min() < 0 or values.max() == 0:
            fault = "is 0 all over the window" if values.min() == 0 else f"is negative, down to {values.min():.6g}"
            raise DataError(f"The exposure '{name}' {fault}. If a code marks missing cells, read it as missing.")
        return cls(table.edges, values[table.rows], table.filled)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Read it at each (..., 2) position."""
        return self.values[_cell_at(self.edges, positions)]

    def moved(self, own: Box, larger: Box) -> "ExposureMap":
        """Give it the positions of a box around its own. The outer cells then reach to that one's sides."""
        starts, ends = larger.position(own.low), larger.position(own.high)
        x, y = (
            np.concatenate([[0], start + (end - start) * edges[1:-1], [1]])
            for edges, start, end in zip(self.edges, starts, ends, strict=True)
        )
        return replace(self, edges=(x, y))


class _Table(NamedTuple):
    """A user's grid, cut to the window."""

    edges: tuple[np.ndarray, np.ndarray]
    frame: pd.DataFrame  # with a row for each cell that meets the window
    rows: np.ndarray  # (columns, rows) of that frame, for every cell
    areas: np.ndarray  # of the frame's cells, within the window
    filled: int

    @classmethod
    def read(cls, table: object, what: str, box: Box, outline: Outline | None) -> "_Table":
        from scipy.ndimage import distance_transform_edt

        frame = _of_xarray(table) if hasattr(table, "coords") else as_frame(table, what)
        if len(box.low) != 2 or not {"x", "y"} < set(frame.columns) or not len(frame):
            held = "covariates" if what == "raster" else "a column of values"
            raise DataError(f"{what} must be a frame of cell centres 'x' and 'y' with {held}, for points in a plane.")
        (x_edges, column), (y_edges, row) = (
            _axis(as_numbers(frame[name], name), name, *ends)
            for name, *ends in zip("xy", box.low, box.high, strict=True)
        )
        shape = (len(x_edges) - 1, len(y_edges) - 1)
        kept = np.flatnonzero((column >= 0) & (column < shape[0]) & (row >= 0) & (row < shape[1]))
        source = np.full(shape, -1)
        source[column[kept], row[kept]] = kept
        repeated = np.zeros(len(frame), bool)
        repeated[kept] = source[column[kept], row[kept]] != kept
        refuse_rows(repeated, what, "repeats a cell", "Give each cell one row.")
        shares = np.ones(shape) if outline is None else outline.coverage(x_edges, y_edges)
        used = shares > _SLIVER
        areas = shares * np.outer(np.diff(x_edges), np.diff(y_edges))
        columns, lacking = {}, np.zeros(shape, bool)
        for name, values in frame.drop(columns=["x", "y"]).items():
            known = (source >= 0) & values.notna().to_numpy()[source]
            distance, nearest = distance_transform_edt(~known, return_indices=True)
            lacking |= used & ~known
            if areas[lacking].sum() > _MOST_FILLED * areas.sum() or distance[used].max() > _FARTHEST_FILLED:
                cell = np.unravel_index(np.argmax(distance * used), shape)
                x, y = box.label(
                    np.array([edges[at : at + 2].mean() for edges, at in zip((x_edges, y_edges), cell, strict=True)])
                )
                raise DataError(
                    f"The {what} lacks {lacking.sum():,} cells of the window, such as the one at ({x:.10g}, {y:.10g}), "
                    f"where '{name}' is missing. That gap is too large to fill from the neighbours. Give a raster "
                    "that covers the window, or a window without the gap."
                )
            columns[name] = values.iloc[source[tuple(nearest)][used]].reset_index(drop=True).infer_objects()
        nearest = distance_transform_edt(~used, return_distances=False, return_indices=True)
        rows = (np.cumsum(used).reshape(shape) - 1)[tuple(nearest)]
        return cls((x_edges, y_edges), pd.DataFrame(columns), rows, areas[used], int(lacking.sum()))


def merged_cuts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Join two sets of edges along an axis, without the slivers that rounding would leave."""
    cuts = np.union1d(first, second)
    return cuts[np.diff(cuts, prepend=-1) > 4e-11]


def _middles(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, indexing="ij"), axis=-1)


def _cell_at(edges: tuple[np.ndarray, np.ndarray], positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cells are closed below."""
    return tuple(np.searchsorted(cuts[1:-1], positions[..., axis] + 1e-11, "right") for axis, cuts in enumerate(edges))


def _axis(centres: np.ndarray, name: str, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the cells from `low` to `high`, rescaled, and each centre's cell among them."""
    distinct = np.unique(centres)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-6 * np.ptp(distinct)]
    if not len(gaps):  # One line of cells, which spans the window.
        return np.array([0.0, 1.0]), np.zeros(len(centres), int)
    step = np.ptp(distinct) / np.rint(gaps / gaps.min()).sum()
    steps = (centres - distinct[0]) / step
    fault, remedy = "of the raster is not on a regular grid", "Give the centres of cells of one size."
    refuse_rows(np.abs(steps - np.rint(steps)) > 0.02, name, fault, remedy, centres)
    # Rounded centres may leave the outer cells a little short of the window.
    first, last = np.floor((low - distinct[0]) / step + 0.52), np.ceil((high - distinct[0]) / step + 0.48)
    if last - first > 1e5:
        raise DataError(
            f"The raster's '{name}' has steps of {step:.3g}, which do not cover a window of {high - low:.6g}."
        )
    inner = (distinct[0] + (np.arange(first + 1, last) - 0.5) * step - low) / (high - low)
    return np.concatenate([[0], inner, [1]]), (np.rint(steps) - first).astype(int)


def _of_xarray(grid: Any) -> pd.DataFrame:
    """Return a row for each cell of a `Dataset` or a `DataArray`, and a column for each variable and band."""
    x, y = (next((dim for dim in grid.dims if form.fullmatch(str(dim).lower())), None) for form in (_EAST, _NORTH))
    if x not in grid.coords or y not in grid.coords:
        raise DataError(
            f"An xarray raster needs dimensions named x and y, with coordinates, but has {list(grid.dims)}. Rename "
            "them, as in raster.rename(a='x', b='y')."
        )
    layers = grid.data_vars if hasattr(grid, "data_vars") else {grid.name or "value": grid}
    layers = {str(name): layer for name, layer in layers.items() if {x, y} <= set(layer.dims)}
    check_cells(2 * grid.sizes[x] * grid.sizes[y] + sum(layer.size for layer in layers.values()), "the raster")
    columns = dict(zip("xy", (each.ravel() for each in np.meshgrid(grid[x], grid[y], indexing="ij")), strict=True))
    for name, layer in layers.items():
        for dim in [dim for dim in layer.dims if dim not in (x, y, "band") and layer.sizes[dim] > 1][:1]:
            raise DataError(f"The raster's '{name}' varies along '{dim}'. Select one layer with .sel({dim}=...).")
        for code in (layer.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if key in layer.attrs):
            layer = layer.where(layer != code)
        bands = layer.transpose(..., x, y).to_numpy().reshape(-1, len(columns["x"]))
        if {"scale_factor", "add_offset"} & set(layer.attrs):
            bands = bands * layer.attrs.get("scale_factor", 1) + layer.attrs.get("add_offset", 0)
        columns |= (
            {name: bands[0]}
            if len(bands) == 1
            else dict(zip((f"{name}_{band}" for band in layer["band"].to_numpy()), bands, strict=True))
        )
    return pd.DataFrame(columns)
