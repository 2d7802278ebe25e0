"""Points in space."""

import copy
from typing import Any, Self

import numpy as np

from jaxpp.data import geometry
from jaxpp.data.box import Box
from jaxpp.data.covariates import Covariates, as_frame
from jaxpp.data.exposure import Exposure
from jaxpp.data.partial import RiskSets
from jaxpp.data.polygon import Outline, check_polygon, is_geometry
from jaxpp.data.raster import Raster
from jaxpp.data.suspicions import compare_indexes
from jaxpp.data.thinning import Rate, thin_box
from jaxpp.data.values import as_count, frozen, refuse_rows, same_length
from jaxpp.errors import DataError


class Points:
    """Locations, pooled over `replicates` independent runs of one process.

    Args:
        xy: A row for each point and a column for each axis. Repeated points are fine. Shapely points and GeoPandas
            objects work too.
        window: Where the process was watched: one `(low, high)` for each axis, or a Shapely polygon, which may have
            holes or several parts. GeoJSON, or anything with `__geo_interface__`, stands for the union of its polygons.
            The boundary counts as inside.
        replicates: How many runs the points pool. Results are for one run.
        raster: Covariates of place: a frame with the centres `x` and `y` of a regular grid's cells, which must cover
            the window, and a column for each covariate.
        marks: Covariates of the points themselves, with a row a point. They need `population`.
        population: The same covariates for the units at risk, or for a sample of them. They are taken to be spread
            alike over the window.

    Raises:
        DataError: If anything is missing, infinite, outside the window or inconsistent.
    """

    def __init__(
        self,
        xy: Any,
        window: Any,
        *,
        replicates: int = 1,
        raster: Any = None,
        marks: Any = None,
        population: Any = None,
    ) -> None:
        geometry.compare_systems(xy, window)
        compare_indexes(xy=xy, marks=marks)
        given, xy, window = (xy, window), geometry.as_coordinates(xy), geometry.as_window(window)
        self._polygon = window if is_geometry(window) else None
        self._box = Box.read(window) if self._polygon is None else check_polygon(window, "window")
        self._outline = None if self._polygon is None else Outline.of(window, self._box)
        self._xy, axes = self._box.coordinates(xy, "xy", anywhere=True), len(self._box.low)
        if self._xy.ndim != 2:
            raise DataError(f"'xy' must have a row for each point, but has shape {self._xy.shape}.")
        fault = f"lies outside the window {self._box}" if self._polygon is None else "lies outside the window's polygon"
        refuse_rows(~self._covers(self._xy), "xy", fault, "Widen the window or remove those points.", self._xy)
        unnamed = ("x", "y", "z")[:axes] if axes <= 3 else [f"x{axis}" for axis in range(axes)]
        names = list(getattr(xy, "columns", ()))
        self._names = tuple(names if len(names) == axes and all(isinstance(name, str) for name in names) else unnamed)
        geometry.check_degrees(*given, self._names, self._box.low, self._box.high)
        self._replicates = as_count(replicates, "replicates", error=DataError)
        self._raster = None if raster is None else Raster.read(raster, self._box, self._outline)
        if (marks is None) != (population is None):
            raise DataError(
                "marks and population go together. The points' own marks cannot show an effect without those of "
                "everyone at risk, and covariates of place belong in raster."
            )
        self._marks = self._members = self._population = None
        if marks is not None:
            self._marks, members = as_frame(marks, "marks"), as_frame(population, "population")
            same_length("xy", self._xy, "marks", self._marks)
            if set(self._marks) - set(members) or not len(members) or not len(self._marks.columns):
                raise DataError(f"population must have rows, and the marks' columns {list(self._marks)}.")
            self._members = members[list(self._marks)]
            self._population = Covariates.of(self._members, where=" of the population")
            self._population.coding.encode(self._marks)
        if len(set(names := [name for part in self._parts for name in part.coding.names])) < len(names):
            raise DataError("The raster and the marks share a column's name. Rename one.")

    @property
    def xy(self) -> np.ndarray:
        """The points, as a read-only float64 array."""
        return frozen(self._xy)

    @property
    def marks(self) -> Any:
        """The points' marks as a frame, or None."""
        return None if self._marks is None else self._marks.copy()

    @property
    def window(self) -> Any:
        """One `(low, high)` for each axis, or the polygon."""
        if self._polygon is not None:
            return self._polygon
        return list(zip(self._box.low.tolist(), self._box.high.tolist(), strict=True))

    @property
    def replicates(self) -> int:
        """How many runs the points pool."""
        return self._replicates

    def __len__(self) -> int:
        return len(self._xy)

    def __repr__(self) -> str:
        return f"Points({self._describe()})"

    @property
    def _exposure(self) -> Exposure:
        """Constant, and stated along the first axis."""
        return Exposure(np.array([0.0, 1.0]), np.array([float(self.replicates)]))

    @property
    def _place(self) -> str:
        return (
            str(self._box)
            if self._polygon is None
            else f"a polygon of area {self._polygon.area:.6g} within {self._box}"
        )

    @property
    def _parts(self) -> tuple[Covariates, ...]:
        """The raster's covariates, then the population's."""
        return tuple(part for part in (self._raster and self._raster.covariates, self._population) if part)

    def _risk_sets(self) -> list[RiskSets]:
        sets = []
        if self._raster is not None:
            centred = self._raster.covariates.centred
            at_points = centred[self._raster.unit_at(self._box.position(self._xy))]
            sets.append(RiskSets.pooled(centred, self._raster.areas, at_points))
        if (population := self._population) is not None:
            at_points = population.coding.encode(self._marks) - population.mean
            sets.append(RiskSets.pooled(population.centred, np.ones(len(population.design)), at_points))
        return sets

    def _covers(self, xy: np.ndarray) -> np.ndarray:
        """Whether each row of coordinates lies in the window."""
        return self._box.covers(xy) if self._outline is None else self._outline.covers(self._box.position(xy))

    def _describe(self) -> str:
        replicates = f", {self.replicates:,} replicates" * (self.replicates > 1)
        return f"{len(self):,} point{'s' * (len(self) != 1)} in {self._place}{replicates}"

    def _notes(self) -> list[str]:
        return ["Intensities are for the population's mean marks, and counts for all of it."] * (
            self._marks is not None
        )

    def _cautions(self) -> list[str]:
        return []

    def _like(self, xy: np.ndarray) -> Self:
        """Return other points under the same observation."""
        other = copy.copy(self)
        other._xy = xy
        return other

    def _split(self, folds: int, rng: np.random.Generator) -> list[tuple[Self, Self]]:
        """Thin at random. Return, for each fold, the other points and its own, each under its share of the exposure."""

        def thinned(rows: np.ndarray, share: float) -> Any:
            part: Any = self._like(self._xy[rows])
            part._replicates = share * self.replicates
            part._marks = None if self._marks is None else self._marks[rows].reset_index(drop=True)
            return part

        fold = rng.integers(folds, size=len(self))
        return [(thinned(fold != each, 1 - 1 / folds), thinned(fold == each, 1 / folds)) for each in range(folds)]

    def _thinned(self, rate: Rate, rng: np.random.Generator) -> Self:
        """Simulate under the same observation. `rate` is for one replicate, and is asked only inside the window."""

        def pooled(xy: np.ndarray) -> np.ndarray:
            rates, inside = np.zeros(len(xy)), self._covers(xy)
            if inside.any():
                rates[inside] = self.replicates * rate(xy[inside])
            return rates

        return self._like(thin_box(pooled, self._box.low, self._box.high, rng))

    def _reread(self, other: Any) -> "Points":
        """Refuse new data from another window."""
        if not isinstance(other, Points):
            raise TypeError(f"new_data must be Points, not {type(other).__name__}.")
        if other.window != self.window:
            raise DataError(f"The new data's window is {other._place}, but the fitted one is {self._place}.")
        return other

    def _pooled(self, other: "Points") -> Self:
        """Add further replicates."""
        pooled = self._like(np.concatenate([self._xy, other._xy]))
        pooled._replicates += other.replicates
        return pooled
