"""Reading the times, places and regions that a user asks about."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Places, Region, Times
from jaxpp.data.clock import Clock, holds_datetimes
from jaxpp.data.event_data import EventData
from jaxpp.data.geometry import as_window
from jaxpp.data.line_data import LineData
from jaxpp.data.overlay import Shapes, joined
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline, check_polygon, is_geometry
from jaxpp.data.timeline import TOLERANCE, Pieces, describe, read_intervals
from jaxpp.data.values import KEEP_TO_WINDOW, refuse_rows
from jaxpp.errors import DataError


class Regions(NamedTuple):
    """An array of regions. `pieces` lays a slice of them onto the unit interval or box, with owners from 0."""

    pieces: Callable[[slice], Any]  # It gives `Pieces`, or `Shapes` if a region is a polygon.
    layout: np.ndarray
    labels: pd.Index | None = None
    outline: Outline | None = None  # If given, the one region is this polygon.

    @classmethod
    def one(cls, pieces: Pieces) -> "Regions":
        """Take all the pieces together."""
        return cls(lambda _: pieces._replace(owner=np.zeros_like(pieces.owner)), np.array(0))

    @classmethod
    def several(cls, parts: list["Regions"]) -> "Regions":
        """Line up single regions."""

        def pieces(columns: slice) -> Pieces | Shapes:
            each = [part.pieces(slice(None)) for part in parts[columns]]
            return joined([one._replace(owner=one.owner + index) for index, one in enumerate(each)])

        return cls(pieces, np.arange(len(parts)))


class LineReader:
    """Reads queries about `Events`. The fit covers the positions from `reach[0]` to `reach[1]`."""

    def __init__(self, data: LineData, reach: np.ndarray) -> None:
        self._data, self._line, self.reach = data, data.timeline, reach

    def locate(self, times: Times | None, name: str) -> np.ndarray:
        """Map times to positions that the fit covers."""
        positions = self._line.locate(times, name)
        self._check_reach(positions, name)
        return positions

    def locate_readings(self, readings: np.ndarray, name: str) -> np.ndarray:
        """The same for readings, on a line."""
        self._check_reach(positions := self._line.position(readings), name)
        return positions

    def labels(self, positions: np.ndarray) -> pd.Index:
        """Name positions by their times."""
        return pd.Index(self._line.label(positions.ravel()), name="time")

    def up_to(self, times: Times) -> Regions:
        """The stretches from the window's start to each time."""
        line, phases = self._line, self._are_phases(times, "t")
        clock, start = (Clock(), 0.0) if phases else (line.clock, line.start)
        ends = line.locate(times, "t", fold=False) * line.length if phases else clock.read(times, "t")
        if line.period is None:
            self._check_reach(line.position(ends), "t")
        labels = pd.Index(clock.write(ends.ravel()), name="time")
        early = ends < start - TOLERANCE * line.length
        refuse_rows(early, "t", "lies before the window's start", "Ask for later times.", labels)
        rows = np.stack([np.full(ends.size, start), np.maximum(ends.ravel(), start)], axis=1)
        return Regions(
            lambda part: line.pieces(rows[part], phases=phases), np.arange(ends.size).reshape(ends.shape), labels
        )

    def up_to_positions(self, positions: np.ndarray) -> Regions:
        """The stretches from 0 to each position."""
        return Regions(functools.partial(_from_origin, positions), np.arange(len(positions)), self.labels(positions))

    def region(self, region: Region | None) -> Regions:
        """An interval or a list of them. None is the window."""
        line, phases = self._line, region is not None and self._are_phases(region, "region")
        if region is None:
            rows = self._data.intervals
        elif phases:
            rows = read_intervals(line.locate(region, "region", fold=False) * line.length, Clock(), "region")
        else:
            rows = read_intervals(region, line.clock, "region")
        return self.covered(line.pieces(rows, phases=phases), "region")

    def covered(self, pieces: Pieces, name: str) -> Regions:
        """Take pieces as one region, if the fit covers them."""
        self._check_reach(np.stack([pieces.lower, pieces.upper], axis=1), name)
        return Regions.one(pieces)

    def _check_reach(self, positions: np.ndarray, name: str) -> None:
        outside = (positions < self.reach[0] - TOLERANCE) | (positions > self.reach[1] + TOLERANCE)
        if outside.any():
            covered = describe(self._line.start + self.reach * self._line.length, self._line.clock)
            fault, remedy = f"lies outside the fitted window {covered}", KEEP_TO_WINDOW
            if self.reach[1] > 1.25 and isinstance(self._data, EventData):
                fault, remedy = f"lies beyond the fit's reach {covered}", "Keep within that, or fit a longer window."
            refuse_rows(outside, name, fault, remedy, self.labels(positions))

    def _are_phases(self, times: Times | None, name: str) -> bool:
        """Whether a fit to periodic datetimes is being asked about its cycle, not about dates."""
        return bool(self._line.period and self._line.clock.unit) and not holds_datetimes(times, name)


class BoxReader:
    """Reads queries about `Points`. A fit covers the box around the window."""

    def __init__(self, data: PointData) -> None:
        self._data, self._box = data, data.box

    def locate(self, places: Places, name: str) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Return (places, axes) positions, the layout of the query, and the places' labels."""
        coordinates = self._box.coordinates(places, name)
        flat = coordinates.reshape(-1, coordinates.shape[-1])
        labels = pd.MultiIndex.from_arrays(flat.T, names=self._data.names)
        return self._box.position(flat), np.arange(len(flat)).reshape(coordinates.shape[:-1]), labels

    def up_to(self, corners: Places) -> Regions:
        """The boxes from the window's lowest corner to each of these."""
        positions, layout, labels = self.locate(corners, "t")
        return Regions(functools.partial(_from_origin, positions), layout, labels)

    def region(self, region: Region | None) -> Regions:
        """A box, a list of them, or a polygon. None is the window."""
        region = self._data.window if region is None else as_window(region)
        if not is_geometry(region):
            return Regions.one(self._box.pieces(region))
        around = check_polygon(region, "region")
        if len(self._box.low) != 2 or not self._box.covers(np.stack([around.low, around.high])).all():
            raise DataError(f"The region spans {around}, which does not lie within the window's box {self._box}.")
        outline = Outline.of(region, self._box)
        shapes = Shapes(np.array([outline.shape]), np.ones(1), np.zeros(1, int))
        return Regions(lambda _: shapes, np.array(0), outline=outline)


def _from_origin(positions: np.ndarray, part: slice) -> Pieces:
    upper = positions[part]
    return Pieces(np.zeros_like(upper), upper, np.ones(len(upper)), np.arange(len(upper)))
