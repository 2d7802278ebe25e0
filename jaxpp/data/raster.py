"""Covariates that are constant on the cells of a regular grid."""

from dataclasses import dataclass

import numpy as np

from jaxpp.data.box import Box
from jaxpp.data.covariates import Covariates, as_frame
from jaxpp.data.polygon import Outline
from jaxpp.data.values import as_numbers, refuse_rows
from jaxpp.errors import DataError

_SLIVER = 1e-7  # of a cell


@dataclass(frozen=True, eq=False)
class Raster:
    """The cells that meet the window's box, on the unit square. `units` gives each its row of the design.

    A cell outside a polygon, which need not be in the table, gets the row of the nearest cell inside.
    """

    edges: tuple[np.ndarray, np.ndarray]
    units: np.ndarray  # (columns, rows)
    areas: np.ndarray  # (units,) within the window
    covariates: Covariates

    @classmethod
    def read(cls, table: object, box: Box, outline: Outline | None) -> "Raster":
        """Check a frame of cell centres `x`, `y` and covariates."""
        from scipy.ndimage import distance_transform_edt

        frame = as_frame(table, "raster")
        if len(box.low) != 2 or not {"x", "y"} < set(frame.columns) or not len(frame):
            raise DataError(
                "raster must be a frame of cell centres 'x' and 'y' with covariates, for points in a plane."
            )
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
        refuse_rows(repeated, "raster", "repeats a cell", "Give each cell one row.")
        shares = np.ones(shape) if outline is None else outline.coverage(x_edges, y_edges)
        used = shares > _SLIVER
        for cell in np.argwhere(used & (source < 0))[:1]:
            x, y = box.label(
                np.array(
                    [edges[index : index + 2].mean() for edges, index in zip((x_edges, y_edges), cell, strict=True)]
                )
            )
            raise DataError(
                f"The raster lacks {np.sum(used & (source < 0)):,} cells of the window, "
                f"such as the one at ({x:.10g}, {y:.10g})."
            )
        values, needed = frame.drop(columns=["x", "y"]), np.isin(np.arange(len(frame)), source[used])
        for name in values:
            refuse_rows(
                values[name].isna().to_numpy() & needed,
                name,
                "is missing inside the window",
                "Fill those cells of the raster.",
            )
        areas = (shares * np.outer(np.diff(x_edges), np.diff(y_edges)))[used]
        covariates = Covariates.of(
            values.iloc[source[used]].reset_index(drop=True), areas, " of the raster in the window"
        )
        nearest = distance_transform_edt(~used, return_distances=False, return_indices=True)
        return cls((x_edges, y_edges), (np.cumsum(used).reshape(shape) - 1)[tuple(nearest)], areas, covariates)

    def unit_at(self, positions: np.ndarray) -> np.ndarray:
        """Find the design's row for each (places, 2) position. Cells are closed below."""
        cells = (
            np.searchsorted(edges[1:-1], line + 1e-11, "right")
            for edges, line in zip(self.edges, positions.T, strict=True)
        )
        return self.units[tuple(cells)]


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
