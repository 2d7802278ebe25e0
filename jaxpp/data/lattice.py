"""Equal cells over the unit square: the area of a region in each, and the number of points."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data import rounding
from jaxpp.data.box import Box
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster, merged_cuts
from jaxpp.data.timeline import Pieces

_LONGEST = 1024  # side of a default lattice
SLIVER = 1e-11  # Positions this close count as the same.
_MOST_UNITS = np.int64(1 << 32)
_MOST_STEPS_A_CELL = 8  # Finer rounding than this hardly shows in the cells' counts.


class Overlay(NamedTuple):
    """The parts into which a lattice and a raster together cut a region."""

    cells: np.ndarray  # the lattice's cell that each part lies in, numbered in C order
    units: np.ndarray  # its row of the raster's design
    areas: np.ndarray  # times any exposure

    def merged(self) -> "Overlay":
        """Join the parts that share their cell and their unit, in the order of those."""
        keys, which = np.unique(self.cells * _MOST_UNITS + self.units, return_inverse=True)
        return Overlay(*np.divmod(keys, _MOST_UNITS), np.bincount(which, self.areas))

    def find(self, cells: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Number the parts of a merged overlay that have these cells and units, or give -1 where there is none."""
        return pd.Index(self.cells * _MOST_UNITS + self.units).get_indexer(cells * _MOST_UNITS + units)


class Lattice(NamedTuple):
    """The number of cells along each axis. A window with one axis has a single row. Cells are closed below."""

    columns: int
    rows: int

    @classmethod
    def nearly_square(cls, box: Box, side: int) -> "Lattice":
        """Take about `side` squared cells. The box's shape is rounded, so that similar windows share a lattice."""
        width, height = box.high - box.low
        stretch = 2 ** (np.rint(2 * np.log2(width / height)) / 4)
        return cls(*(int(np.clip(np.rint(side * each), 1, _LONGEST)) for each in (stretch, 1 / stretch)))

    @property
    def size(self) -> int:
        return self.columns * self.rows

    @property
    def edges(self) -> list[np.ndarray]:
        return [np.linspace(0, 1, count + 1) for count in self]

    def cell_of(self, positions: np.ndarray) -> np.ndarray:
        """Number the cell of each row of positions, in C order."""
        column, row = map(_index, _in_plane(positions).T, self)
        return column * self.rows + row

    def middles(self, cells: np.ndarray) -> np.ndarray:
        """Return the (cells, 2) positions of their middles."""
        return (np.column_stack(np.divmod(cells, self.rows)) + 0.5) / self

    def areas(self, region: Outline | Pieces | None) -> np.ndarray:
        """Return each cell's area inside a polygon, inside some boxes, or for None inside the whole square."""
        x, y = self.edges
        return _areas(x, y, region)

    def exposures(self, data: PointData) -> np.ndarray:
        """Return each cell's area inside the window, times any exposure."""
        if data.exposure_map is None:
            return self.areas(data.outline)
        cells, _, areas = self.overlay(data.ground, data.outline)
        return np.bincount(cells, areas, self.size).reshape(self)

    def overlay(self, raster: Raster, region: Outline | Pieces | None) -> Overlay:
        """Cut a region along the lines of both grids."""
        x, y = map(merged_cuts, self.edges, raster.edges)
        areas = _areas(x, y, region)
        column, row = np.nonzero(areas)
        middles = np.column_stack([x[column] + x[column + 1], y[row] + y[row + 1]]) / 2
        areas = areas[column, row] * raster.weight_at(middles)
        parts = Overlay(self.cell_of(middles), raster.unit_at(middles), areas)
        return parts if raster.weights is None else Overlay(*(each[areas > 0] for each in parts)).merged()

    def parts_of_points(self, data: PointData, parts: Overlay) -> np.ndarray:
        """Number each point's part of a merged overlay. A rounded point is moved at random within its step."""
        from scipy.spatial import KDTree

        recorded, rng = data.box.position(data.xy), np.random.default_rng(0)
        found, moved = np.full(len(data), -1), recorded.copy()
        for axis, cells in enumerate(self):
            if (step := _coarse_rounding(recorded[:, axis], cells)) is not None:
                ties = rounding.Ties.of(recorded[:, axis])
                lower, upper = rounding.intervals(ties.times, step, rounding.WHOLE_WINDOW)
                moved[:, axis] = rng.uniform(lower[ties.group], upper[ties.group])
        for positions in (moved, recorded):
            found = np.where(found < 0, parts.find(self.cell_of(positions), data.ground.unit_at(positions)), found)
        if (on_boundary := found < 0).any():  # These are in cells that only touch the window.
            found[on_boundary] = KDTree(self.middles(parts.cells)).query(recorded[on_boundary])[1]
        return found

    def counts(self, data: PointData, areas: np.ndarray) -> np.ndarray:
        """Count the points in each cell, given the cells' `areas` inside the window.

        A rounded point is shared among the cells that it may have come from. Otherwise some cells would hold more of
        the possible values than their neighbours, which would look like a pattern.
        """
        (column, x_shares), (row, y_shares) = map(_shares, _in_plane(data.box.position(data.xy)).T, self)
        shape = len(x_shares), len(y_shares)
        table = np.bincount(np.ravel_multi_index((column, row), shape), minlength=shape[0] * shape[1]).reshape(shape)
        reachable = x_shares @ areas @ y_shares.T
        counts = areas * (x_shares.T @ np.divide(table, reachable, np.zeros(shape), where=reachable > 0) @ y_shares)
        if (on_boundary := table * (reachable == 0)).any():  # These are in cells that only touch the window.
            from scipy.ndimage import distance_transform_edt

            nearest = distance_transform_edt(areas == 0, return_distances=False, return_indices=True)
            np.add.at(counts, tuple(nearest), x_shares.T @ on_boundary @ y_shares)
        return counts

    def spreads(self, data: PointData) -> bool:
        """Whether `counts` takes any of the coordinates as rounded."""
        return any(map(_coarse_rounding, data.box.position(data.xy).T, self))


def _in_plane(positions: np.ndarray) -> np.ndarray:
    return positions if positions.shape[1] == 2 else np.column_stack([positions, np.zeros(len(positions))])


def _index(positions: np.ndarray, cells: int) -> np.ndarray:
    return np.clip(((positions + SLIVER) * cells).astype(int), 0, cells - 1)


def _overlaps(lower: np.ndarray, upper: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the (intervals, cells) lengths that they have in common."""
    lengths = np.minimum(upper[:, None], edges[1:]) - np.maximum(lower[:, None], edges[:-1])
    return np.where(lengths > 1e-14, lengths, 0)


def _areas(x: np.ndarray, y: np.ndarray, region: Outline | Pieces | None) -> np.ndarray:
    if isinstance(region, Pieces):
        widths, heights = map(_overlaps, region.lower.T, region.upper.T, (x, y))
        return (widths.T * region.weight) @ heights
    return np.outer(np.diff(x), np.diff(y)) * (1 if region is None else region.coverage(x, y))


def _coarse_rounding(positions: np.ndarray, cells: int) -> rounding.Rounding | None:
    found = rounding.rounding_of_coordinates(positions)
    return found if found is not None and found.step * cells * _MOST_STEPS_A_CELL >= 1 else None


def _shares(positions: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the points along one axis. Return each point's group, and the (groups, cells) shares of each group."""
    if (found := _coarse_rounding(positions, cells)) is None:
        return _index(positions, cells), np.eye(cells)
    ties = rounding.Ties.of(positions)
    lengths = _overlaps(*rounding.intervals(ties.times, found, rounding.WHOLE_WINDOW), np.linspace(0, 1, cells + 1))
    return ties.group, lengths / lengths.sum(axis=1, keepdims=True)
