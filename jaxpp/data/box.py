"""The one map between a box in the user's space and the unit box."""

from dataclasses import dataclass

import numpy as np

from jaxpp.data.timeline import Pieces
from jaxpp.data.values import KEEP_TO_WINDOW, as_numbers, refuse_rows
from jaxpp.errors import DataError

_PAIRS = "Give each axis as (low, high)."
ACROSS_180TH_MERIDIAN = (
    "If these are longitudes on both sides of the 180th meridian, add 360 to the negative ones, in the points and in "
    "the window. Better still, project both onto a plane."
)


@dataclass(frozen=True, eq=False)
class Box:
    """The corners `low` and `high`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def read(cls, window: object) -> "Box":
        """Check one (low, high) per axis."""
        sides = np.atleast_2d(as_numbers(window, "window"))
        if sides.ndim != 2 or sides.shape[1] != 2 or not len(sides):
            raise DataError(f"window must have one (low, high) for each axis, not {window!r}.")
        wraps = len(sides) == 2 and -180 <= sides[0, 1] < 0 < sides[0, 0] <= 180 and np.abs(sides[1]).max() <= 90
        remedy = f"{_PAIRS} {ACROSS_180TH_MERIDIAN}" if wraps else _PAIRS
        refuse_rows(sides[:, 1] <= sides[:, 0], "window", "is reversed or has no length", remedy, sides.tolist())
        return cls(*sides.T)

    @property
    def length(self) -> float:
        """The volume."""
        return float(np.prod(self.high - self.low))

    @property
    def float_error(self) -> float:
        """Equal coordinates give equal positions, so this need only be above 0."""
        return 1e-15

    def position(self, coordinates: np.ndarray) -> np.ndarray:
        """Map (..., axes) coordinates to the unit box."""
        return (coordinates - self.low) / (self.high - self.low)

    def label(self, positions: np.ndarray) -> np.ndarray:
        """Invert `position`."""
        return np.clip(self.low + positions * (self.high - self.low), self.low, self.high)

    def covers(self, coordinates: np.ndarray) -> np.ndarray:
        """Whether each of the (..., axes) coordinates lies in the box."""
        return np.all((coordinates >= self.low) & (coordinates <= self.high), axis=-1)

    def coordinates(self, values: object, name: str, *, anywhere: bool = False) -> np.ndarray:
        """Check that `values` are (..., axes) coordinates, inside the box unless `anywhere`."""
        array, axes = as_numbers(values, name, by_row=True), len(self.low)
        if not array.size or (axes == 1 and array.ndim < 2):
            array = array.reshape(*array.shape[:1], axes)
        if array.shape[-1:] != (axes,):
            raise DataError(f"'{name}' has shape {array.shape}, but the window has {axes} axes. Give a row a point.")
        if not anywhere:
            fault, remedy = f"lies outside the window {self}", KEEP_TO_WINDOW
            refuse_rows(~self.covers(array), name, fault, remedy, array.reshape(-1, axes))
        return array

    def pieces(self, region: object, *, anywhere: bool = False) -> Pieces:
        """Read a box, or a list of boxes that do not overlap, as one region."""
        boxes, axes = as_numbers(region, "region"), len(self.low)
        if boxes.shape[-2:] != (axes, 2) and not (axes == 1 and boxes.shape[-1:] == (2,)):
            raise DataError(f"region must have one (low, high) for each of {axes} axes, or be a list of such boxes.")
        lower, upper = (
            self.position(self.coordinates(side, "region", anywhere=anywhere))
            for side in np.moveaxis(boxes.reshape(-1, axes, 2), 2, 0)
        )
        refuse_rows(np.any(upper <= lower, axis=1), "region", "is reversed or has no volume", _PAIRS)
        meets = np.all(np.minimum(upper[:, None], upper) > np.maximum(lower[:, None], lower), axis=2)
        refuse_rows(
            meets.sum(axis=1) > 1, "region", "has boxes that overlap", "Cut them so that each place counts once."
        )
        return Pieces(lower, upper, np.ones(len(lower)), np.zeros(len(lower), int))

    def __str__(self) -> str:
        return " x ".join(f"[{low:.12g}, {high:.12g}]" for low, high in zip(self.low, self.high, strict=True))
