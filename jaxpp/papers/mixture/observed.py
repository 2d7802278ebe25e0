"""Data of any type, reduced to what a mixture needs: where its events lie on the unit box, and what was watched."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxpp.data.arguments import Times
from jaxpp.data.event_data import EventData
from jaxpp.data.exposure import Exposure
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.time_scale import TimeScale
from jaxpp.data.timeline import TOLERANCE, Pieces
from jaxpp.data.values import as_numbers
from jaxpp.papers.mixture.time_scale import time_scale_of


@dataclass(frozen=True, eq=False)
class Observed:
    """A row is an event, or for counts an interval. `origin` + `length` x position gives the user's numbers.

    For datetimes those numbers count units since the window's start, and with a period they are phases.
    """

    data: Data
    origin: np.ndarray
    length: np.ndarray
    lower: np.ndarray  # (rows, axes)
    upper: np.ndarray | None  # for counts
    counts: np.ndarray
    watched: Pieces  # (boxes, axes), weighted by the units under observation
    outline: Outline | None = None  # if given, only this part of the one box was watched
    source: np.ndarray | None = None  # each row's number in the user's table, if it has other rows too
    time_scale: TimeScale | None = None  # if given, all positions here have been rescaled by it

    @classmethod
    def of(cls, data: Data) -> "Observed":
        """Read data of any type."""
        if isinstance(data, PointData):
            box, axes = data.box, data.axes
            whole = Pieces(np.zeros((1, axes)), np.ones((1, axes)), np.array([float(data.replicates)]), np.zeros(1))
            events = box.position(data.xy), None, np.ones(len(data))
            return cls(data, box.low, box.high - box.low, *events, whole, data.outline)
        line, steps = data.timeline, data.exposure.pieces()
        used = steps.upper - steps.lower > TOLERANCE
        watched = Pieces(steps.lower[used, None], steps.upper[used, None], steps.weight[used], steps.owner[used])
        frame = np.array([line.origin]), np.array([line.length])
        if isinstance(data, SubjectData):
            source = np.flatnonzero(data.tally)
            entry, exit = (line.position(times[source, None]) for times in (data.entry, data.event_time))
            lower, upper = (entry, exit) if data.unknown_times else (exit, None)
            return cls(data, *frame, lower, upper, data.tally[source], watched, source=source)
        if not isinstance(data, EventData) or data.counts is None:
            places = np.concatenate([np.empty(0), *data.positions()])[:, None]
            return cls(data, *frame, places, None, np.ones(len(places)), watched)
        used, counted = data.counts > 0, data.counted
        turns = np.floor((counted.lower + counted.upper) / 2)  # An interval that wraps keeps its middle on the circle.
        lower, upper = (counted.lower - turns)[used, None], (counted.upper - turns)[used, None]
        return cls(data, *frame, lower, upper, data.counts[used], watched)

    def unweighted(self) -> "Observed":
        """Count everything that was watched just once."""
        return replace(self, watched=self.watched._replace(weight=np.ones(len(self.watched.weight))))

    def best_time_scale(self) -> TimeScale:
        """Choose a rescaling of the line that follows these events."""
        upper = self.lower if self.upper is None else self.upper
        return time_scale_of(self.lower[:, 0], upper[:, 0], self.counts, self.exposure)

    def rescaled(self, scale: TimeScale) -> "Observed":
        """Move the events and what was watched onto another time scale."""
        watched = self.watched._replace(
            lower=scale.rescale(self.watched.lower), upper=scale.rescale(self.watched.upper)
        )
        upper = None if self.upper is None else scale.rescale(self.upper)
        return replace(self, lower=scale.rescale(self.lower), upper=upper, watched=watched, time_scale=scale)

    def on_axis(self, positions: np.ndarray) -> np.ndarray:
        """Map the data's own positions on a line to those used here."""
        return positions if self.time_scale is None else np.clip(self.time_scale.rescale(positions), 0, 1)

    @property
    def exposure(self) -> Exposure:
        """On a line, what was watched as a step function."""
        lower, upper, weight, owner = self.watched
        return Exposure.of(Pieces(lower[:, 0], upper[:, 0], weight, owner), 1)

    @property
    def axes(self) -> int:
        return len(self.length)

    @property
    def on_line(self) -> bool:
        return not isinstance(self.data, PointData)

    @property
    def closed(self) -> bool:
        return isinstance(self.data, LineData) and self.data.period is not None

    @property
    def events(self) -> float:
        return float(self.counts.sum())

    @property
    def middles(self) -> np.ndarray:
        return self.lower if self.upper is None else (self.lower + self.upper) / 2

    @property
    def side(self) -> float:
        """The side, in the user's units, of a cube as large as the window."""
        return float(np.prod(self.length) * (1 if self.outline is None else self.outline.shape.area)) ** (1 / self.axes)

    @property
    def typical_spread(self) -> float:
        """A rule-of-thumb bandwidth in the user's units, at which the chains start."""
        return float(0.15 * self.side * max(self.events, 1) ** (-1 / (self.axes + 4)))

    @cached_property
    def resolution(self) -> float:
        """The distance in the user's units below which the data cannot show structure, or 0.

        Ties make the likelihood unbounded as a kernel narrows. The more events repeat a place, the higher the quantile
        taken of the distances between neighbouring places, up to the median. For rounded data that is the rounding.
        """
        if self.upper is not None:
            widths = self.upper - self.lower
            if self.time_scale is not None and self.time_scale.share:
                # Most intervals then span the whole burst, and it is their different ends that resolve it.
                widths = np.diff(np.unique([self.lower, self.upper]))
            return float(np.median(widths) * self.length[0] / 2) if len(self.lower) else 0.0
        distinct = np.unique(np.round(self.lower / TOLERANCE), axis=0) * TOLERANCE * self.length
        if len(distinct) == len(self.lower):
            return 0.0
        if len(distinct) == 1:
            return self.typical_spread / 2
        from scipy.spatial import KDTree

        gaps = KDTree(distinct).query(distinct, [2])[0]
        return float(np.quantile(gaps, min(0.5, 1 - len(distinct) / len(self.lower)), method="lower"))

    def places(self, positions: np.ndarray) -> np.ndarray:
        """Turn (rows, axes) positions into what a user's function takes: times, datetimes, or rows of coordinates."""
        if isinstance(self.data, LineData):
            return self.data.timeline.label(positions[:, 0])
        return self.origin + self.length * positions

    def position(self, place: Times, name: str) -> np.ndarray:
        """Map one of the user's times or points to the unit box."""
        if isinstance(self.data, LineData):
            position = np.ravel(self.data.timeline.locate([place], name))
        else:
            position = np.ravel(as_numbers(place, name))
        if position.shape != (self.axes,):
            raise ValueError(f"{name} must have one coordinate for each of the data's {self.axes} axes, not {place!r}.")
        return position if self.on_line else (position - self.origin) / self.length
