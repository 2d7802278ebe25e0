"""Windows and regions that are polygons. Shapely does the geometry."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.data.box import Box
from jaxpp.errors import DataError


def is_geometry(window: object) -> bool:
    """Tell a Shapely geometry from a list of pairs, without importing Shapely."""
    return hasattr(window, "geom_type")


def check_polygon(polygon: Any, name: str) -> Box:
    """Require a valid polygon or multipolygon, and return the box around it."""
    import shapely

    if not isinstance(polygon, shapely.Polygon | shapely.MultiPolygon):
        raise DataError(f"The {name} must be a Shapely Polygon or MultiPolygon, not a {type(polygon).__name__}.")
    if polygon.is_empty:
        raise DataError(f"The {name} is an empty polygon.")
    if not polygon.is_valid:
        reason = shapely.is_valid_reason(polygon)
        fault = "crosses itself" if "self-intersection" in reason.lower() else "is not valid"
        raise DataError(
            f"The {name}'s polygon {fault} ({reason}). List the vertices in order along the boundary, "
            "or repair it with shapely.make_valid."
        )
    return Box(*np.reshape(polygon.bounds, (2, 2)))


def triangulated(polygons: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the (triangles, 3 corners, 2 axes) that tile some polygons, and the number of each one's polygon."""
    import shapely

    triangles, owners = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons), return_index=True)
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], owners


@dataclass(frozen=True, eq=False)
class Outline:
    """A polygon in the coordinates of the unit square."""

    shape: Any

    @classmethod
    def of(cls, polygon: Any, box: Box) -> "Outline":
        """Rescale a checked polygon."""
        import shapely

        return cls(shapely.orient_polygons(shapely.transform(polygon, box.position)))

    @classmethod
    def whole(cls) -> "Outline":
        """Return the unit square itself."""
        import shapely

        return cls(shapely.box(0, 0, 1, 1))

    @cached_property
    def rings(self) -> list[np.ndarray]:
        """The closed boundaries, each with the inside on its left."""
        import shapely

        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(self.shape))]

    @cached_property
    def edges(self) -> np.ndarray:
        """(edges, 2 ends, 2 axes)."""
        return np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in self.rings])

    @cached_property
    def triangles(self) -> tuple[np.ndarray, np.ndarray]:
        """The (triangles, 3 corners, 2 axes) that tile the polygon, and their areas."""
        import shapely

        corners, _ = triangulated(self.shape)
        return corners, shapely.area(shapely.polygons(corners))

    def widened(self, margin: np.ndarray) -> "Outline":
        """Add every place within about `margin` of the polygon, given as a distance along each axis."""
        import shapely

        if not margin.all():
            return self
        around = shapely.transform(self.shape, lambda xy: xy / margin).buffer(1, quad_segs=4).simplify(0.05)
        return Outline(shapely.orient_polygons(shapely.transform(around, lambda xy: xy * margin)))

    def covers(self, positions: np.ndarray) -> np.ndarray:
        """Whether each (..., 2) position is inside or on the boundary, to within rounding."""
        import shapely

        shapely.prepare(self.shape)
        flat = positions.reshape(-1, 2)
        inside = shapely.intersects_xy(self.shape, flat)
        inside[~inside] = shapely.dwithin(self.shape, shapely.points(flat[~inside]), 1e-9)
        return inside.reshape(positions.shape[:-1])

    def segments(self, longest: float) -> np.ndarray:
        """Cut the edges that are not level into (segments, 2 ends, 2 axes), none longer than `longest`."""
        start, end = self.edges[self.edges[:, 0, 1] != self.edges[:, 1, 1]].transpose(1, 0, 2)
        counts = 1 + (np.hypot(*(end - start).T) / longest).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        shares = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge])[:, None] + [0, 1]
        return start[edge, None] + (shares / counts[edge, None])[..., None] * (end - start)[edge, None]

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return about `count` (nodes, 2) positions spread evenly over the polygon, and the areas they stand for."""
        import shapely

        left, bottom, right, top = self.shape.bounds
        side = max(np.sqrt(self.shape.area / count), max(right - left, top - bottom) / 1024)
        cells = self._clipped(np.arange(left, right + side, side), np.arange(bottom, top + side, side)).ravel()
        cells = cells[shapely.area(cells) > 0]
        return shapely.get_coordinates(shapely.centroid(cells)), shapely.area(cells)

    def coverage(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the share of each cell between the edges `x` and `y` that lies in the polygon."""
        import shapely

        return np.nan_to_num(shapely.area(self._clipped(x, y))) / np.outer(np.diff(x), np.diff(y))

    def _clipped(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each cell's part of the polygon, or None."""
        import shapely

        cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:])
        shapely.prepare(self.shape)
        meets = shapely.intersects(self.shape, cells)
        cut = meets & ~shapely.contains(self.shape, cells)
        cells[cut], cells[~meets] = shapely.intersection(cells[cut], self.shape), None
        return cells
