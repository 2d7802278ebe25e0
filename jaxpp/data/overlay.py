"""Cutting a window in the plane into cells that a set of polygons is made of. A `Grid` does the same for boxes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxpp.data.grid import Grid
from jaxpp.data.timeline import Pieces

# A place on an edge counts for the cell below it and to its left. No edge is likely to have this very slope.
_OFF_THE_EDGE = 1e-12 * np.array([1, np.sqrt(2)])


class Shapes(NamedTuple):
    """Polygons in the unit square. Each is passed `weight` times by the region numbered `owner`."""

    polygons: np.ndarray
    weight: np.ndarray
    owner: np.ndarray

    @classmethod
    def of(cls, pieces: "Pieces | Shapes") -> "Shapes":
        """Turn boxes into polygons."""
        import shapely

        if isinstance(pieces, Shapes):
            return pieces
        corners = np.hstack([pieces.lower.reshape(-1, 2), pieces.upper.reshape(-1, 2)])
        return cls(shapely.box(*corners.T), pieces.weight, pieces.owner)


AnyPieces = Pieces | Shapes


def joined(parts: Sequence[AnyPieces]) -> AnyPieces:
    """Put pieces together. If any is a polygon, all become polygons."""
    if any(isinstance(part, Shapes) for part in parts):
        return Shapes(*map(np.concatenate, zip(*map(Shapes.of, parts), strict=True)))
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Overlay:
    """Polygons that tile a window in the unit square. `Grid` describes the methods that both have."""

    polygons: np.ndarray  # (cells,) of which some may have no area

    @classmethod
    def through(cls, pieces: AnyPieces, window: Any, divisions: int) -> Self:
        """Cut the `window` along every piece's boundary, and into at least `divisions` along each axis."""
        import shapely

        even = _boxes(Grid((np.linspace(0, 1, divisions + 1),) * 2))
        shapes = np.concatenate([Shapes.of(pieces).polygons, even, [window]])
        lines = shapely.union_all(shapely.boundary(shapes[shapely.area(shapes) > 0]))
        faces = shapely.get_parts(shapely.polygonize([lines]))
        return cls(faces[shapely.intersects(window, shapely.point_on_surface(faces))])

    @classmethod
    def of_grid(cls, grid: Grid, window: Any) -> Self:
        """Keep each cell's part of the `window`, in the grid's order."""
        import shapely

        return cls(shapely.intersection(_boxes(grid), window))

    @property
    def size(self) -> int:
        return len(self.polygons)

    @property
    def fingerprint(self) -> bytes:
        return self._inner_points.tobytes()

    def middles(self, cells: np.ndarray) -> np.ndarray:
        return self._inner_points[cells]

    def volumes(self, cells: np.ndarray) -> np.ndarray:
        import shapely

        return shapely.area(self.polygons[cells])

    def cell_of(self, positions: np.ndarray) -> np.ndarray:
        import shapely

        with_area = np.flatnonzero(shapely.area(self.polygons) > 0)
        return with_area[shapely.STRtree(self.polygons[with_area]).nearest(shapely.points(positions - _OFF_THE_EDGE))]

    def coverage(self, pieces: AnyPieces, owners: int) -> np.ndarray:
        import shapely

        result = np.zeros((owners, self.size))
        for polygon, weight, owner in zip(*Shapes.of(pieces), strict=True):
            result[owner] += weight * shapely.contains_xy(polygon, self._inner_points)
        return result

    @cached_property
    def _inner_points(self) -> np.ndarray:
        """(cells, 2) a place in each cell. An empty cell gets the origin."""
        import shapely

        places, cells = shapely.get_coordinates(shapely.point_on_surface(self.polygons), return_index=True)
        result = np.zeros((self.size, 2))
        result[cells] = places
        return result


Partition = Grid | Overlay


def _boxes(grid: Grid) -> np.ndarray:
    import shapely

    return shapely.box(*np.hstack(grid.corners(np.arange(grid.size))).T)
