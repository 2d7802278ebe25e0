"""Checked points in space, as the other packages see them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from jaxpp.data.box import Box
from jaxpp.data.covariates import Covariates
from jaxpp.data.event_data import EventData
from jaxpp.data.exposure import Exposure
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import ExposureMap, Raster, merged_cuts
from jaxpp.data.thinning import Rate, even_cuts, only_where, thin_box
from jaxpp.data.timeline import describe
from jaxpp.errors import DataError
from jaxpp.notes import Note

if TYPE_CHECKING:
    import shapely


@dataclass(frozen=True, eq=False, kw_only=True)
class PointData:
    """The contents of `Points`. A *position* is a place in the unit box, which stands for `box`."""

    kind: ClassVar[str] = "Points"

    xy: np.ndarray  # (points, axes) in the user's coordinates
    names: tuple[str, ...]  # of the axes
    box: Box  # the window, or the box around it
    polygon: "shapely.Geometry | None" = None  # the window, unless it is a box
    replicates: float = 1  # not a whole number for a fold of the points
    raster: Raster | None = None
    marks: pd.DataFrame | None = None  # the points' own covariates
    members: pd.DataFrame | None = None  # those of the population at risk
    population: Covariates | None = None  # the same, as numbers
    exposure_map: ExposureMap | None = None
    group: pd.Categorical | None = None  # of each point. All groups were watched alike.
    times: EventData | None = None  # of the points, in their order and with their groups

    @property
    def axes(self) -> int:
        return len(self.box.low)

    @cached_property
    def outline(self) -> Outline | None:
        """The polygon, on the unit square."""
        return None if self.polygon is None else Outline.of(self.polygon, self.box)

    @property
    def window(self) -> "list[tuple[float, float]] | shapely.Geometry":
        """One `(low, high)` for each axis, or the polygon."""
        if self.polygon is not None:
            return self.polygon
        return list(zip(self.box.low.tolist(), self.box.high.tolist(), strict=True))

    @property
    def exposure(self) -> Exposure:
        """Constant, and stated along the first axis."""
        return Exposure(np.array([0.0, 1.0]), np.array([float(self.replicates)]))

    @property
    def covariate_sets(self) -> tuple[Covariates, ...]:
        """The raster's covariates, then the population's."""
        return tuple(part for part in (self.raster and self.raster.covariates, self.population) if part)

    @cached_property
    def ground(self) -> Raster:
        """The raster, or one without covariates, weighted by any exposure."""
        raster = self.raster or Raster.plain()
        return raster if self.exposure_map is None else raster.under(self.exposure_map, self.outline)

    @property
    def total_exposure(self) -> float:
        """The window's share of the unit box, times the replicates and any exposure."""
        if self.exposure_map is not None:
            return self.replicates * float(self.ground.areas.sum())
        return self.replicates * (1 if self.outline is None else self.outline.shape.area)

    @property
    def beyond_one_map(self) -> str | None:
        """Name what a model of one map would have to ignore."""
        return " and ".join(["groups"] * (self.group is not None) + ["times"] * (self.times is not None)) or None

    def __len__(self) -> int:
        return len(self.xy)

    def covers(self, xy: np.ndarray) -> np.ndarray:
        """Whether each row of coordinates lies in the window."""
        return self.box.covers(xy) if self.outline is None else self.outline.covers(self.box.position(xy))

    def exposure_at(self, positions: np.ndarray) -> np.ndarray | float:
        """Read the exposure per unit of area."""
        return 1.0 if self.exposure_map is None else self.exposure_map.at(positions)

    def with_events(self, xy: np.ndarray) -> Self:
        """Return other points under the same observation."""
        return replace(self, xy=xy)

    def with_replicates(self, replicates: float) -> Self:
        """Return the same points, as if they came from so many replicates."""
        return replace(self, replicates=replicates)

    def with_marks_of(self, members: np.ndarray) -> Self:
        """Give each point the marks of one of the population's members."""
        assert self.members is not None
        return replace(self, marks=self.members.iloc[members].reset_index(drop=True))

    def simulated(self, rate: Rate, rng: np.random.Generator, cells: tuple[int, ...] | None = None) -> Self:
        """Simulate under the same observation. `rate` is for one replicate, and is asked only inside the window.

        If it jumps at the edges of equal cells, give the number of those along each axis.
        """
        cuts = even_cuts(self.box.low, self.box.high, cells)
        if self.exposure_map is not None:
            sides = zip(cuts, self.exposure_map.edges, self.box.low, self.box.high, strict=True)
            cuts = [
                low + (high - low) * merged_cuts((own - low) / (high - low), edges) for own, edges, low, high in sides
            ]
        pooled = only_where(
            self.covers, lambda xy: self.replicates * self.exposure_at(self.box.position(xy)) * rate(xy)
        )
        return self.with_events(thin_box(pooled, cuts, rng))

    def chosen(self, rows: np.ndarray) -> Self:
        """Return the points that a mask picks, under the same observation."""
        marks = None if self.marks is None else self.marks[rows].reset_index(drop=True)
        group = None if self.group is None else self.group[rows]
        times = None if self.times is None else replace(self.times, readings=self.times.readings[rows], group=group)
        return replace(self, xy=self.xy[rows], marks=marks, group=group, times=times)

    def split(self, folds: int, rng: np.random.Generator) -> list[tuple["PointData", "PointData"]]:
        """Thin at random. Return, for each fold, the other points and its own, each under its share of the exposure."""

        def thinned(rows: np.ndarray, share: float) -> "PointData":
            return self.chosen(rows).with_replicates(share * self.replicates)

        fold = rng.integers(folds, size=len(self))
        return [(thinned(fold != each, 1 - 1 / folds), thinned(fold == each, 1 / folds)) for each in range(folds)]

    def aligned(self, other: object) -> Self:
        """Refuse new data from another window."""
        if not isinstance(other, type(self)):
            raise TypeError(f"new_data must be Points, not {getattr(other, 'kind', None)}.")
        if other.window != self.window:
            theirs, ours = other.describe_window(), self.describe_window()
            raise DataError(f"The new data's window is {theirs}, but the fitted one is {ours}.")
        if further := other.beyond_one_map or (other.exposure_map and "an exposure"):
            raise DataError(f"The new points have {further}, which this fit cannot take.")
        return other

    def pooled(self, other: Self) -> Self:
        """Add further replicates."""
        return replace(self, xy=np.concatenate([self.xy, other.xy]), replicates=self.replicates + other.replicates)

    def describe(self) -> str:
        """Say in a phrase what the data are."""
        text = f"{len(self):,} point{'s' * (len(self) != 1)}"
        text += "" if self.group is None else f" of {len(self.group.categories):,} groups"
        text += f" in {self.describe_window()}"
        if self.times is not None:
            line = self.times.timeline
            text += f", during {describe(np.array([line.start, line.end]), line.clock)}"
        return text + f", {self.replicates:,} replicates" * (self.replicates > 1)

    def describe_window(self) -> str:
        """Say in a phrase what the window is."""
        if self.polygon is None:
            return str(self.box)
        return f"a polygon of area {self.polygon.area:.6g} within {self.box}"

    def notes(self) -> list[Note]:
        """Return what a reader of the results should know about the data."""
        notes = [note for covariates in self.covariate_sets for note in covariates.notes()]
        if self.raster is not None and (filled := self.raster.filled):
            notes.append(
                f"The raster lacks values in {filled:,} of the window's {len(self.raster.areas):,} cells. "
                "Those were filled from their nearest neighbours."
            )
        if self.exposure_map is not None:
            notes.append("Intensities are per unit of exposure, and expected counts are for all the exposure.")
            if filled := self.exposure_map.filled:
                notes.append(f"The exposure lacks {filled:,} cells, which were filled from their nearest neighbours.")
        return [*map(Note, notes), *([] if self.times is None else self.times.notes())]
