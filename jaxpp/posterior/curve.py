"""A posterior intensity on a line or a circle. This is where results return to the user's units."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.clock import Clock, holds_datetimes
from jaxpp.data.events import Events
from jaxpp.data.timeline import TOLERANCE, Pieces, describe, read_intervals
from jaxpp.data.values import refuse_rows
from jaxpp.errors import DataError
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.estimate import BLOCK_VALUES, Estimate

_GRID = 256


class Curve:
    """Answers questions about times and regions from draws on the unit interval."""

    def __init__(self, data: Events, draws: Draws) -> None:
        self.data, self.draws, self.line = data, draws, data._timeline
        self.reach = np.array([0.0, 1.0]) if draws.breaks is None else draws.breaks[[0, -1]]

    def grid(self) -> np.ndarray:
        """Return the edges of a few hundred cells that resolve the curve."""
        breaks = self.reach if self.draws.breaks is None else self.draws.breaks
        bins = len(breaks) - 1
        return np.interp(np.linspace(0, bins, bins * -(-_GRID // bins) + 1), np.arange(bins + 1), breaks)

    def locate(self, times: Any, name: str) -> np.ndarray:
        """Map times to positions that the fit covers. None stands for the middles of the grid's cells."""
        if times is None:
            edges = self.grid()
            return (edges[1:] + edges[:-1]) / 2
        positions = self.line.locate(times, name)
        self.check_reach(positions, name)
        return positions

    def check_reach(self, positions: np.ndarray, name: str) -> None:
        """Refuse positions about which the model says nothing."""
        outside = (positions < self.reach[0] - TOLERANCE) | (positions > self.reach[1] + TOLERANCE)
        if outside.any():
            covered = describe(self.line.start + self.reach * self.line.length, self.line.clock)
            refuse_rows(
                outside, name, f"lies outside the fitted window {covered}", "", self.line.label(positions.ravel())
            )

    def distinct(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions that stand for all of these, one a bin, and which of them stands for each."""
        breaks = self.draws.breaks
        if breaks is None:
            return positions.ravel(), np.arange(positions.size).reshape(positions.shape)
        bins = np.searchsorted(breaks[1:-1], positions + TOLERANCE, side="right")
        used, layout = np.unique(bins, return_inverse=True)
        return (breaks[used] + breaks[used + 1]) / 2, layout.reshape(positions.shape)

    def intensity(self, positions: np.ndarray, *, normalised: bool = False) -> Estimate:
        """Estimate events per unit of time, or if `normalised`, the density of an event's time."""
        points, layout = self.distinct(positions)

        def evaluate(columns: slice) -> np.ndarray:
            values = self.draws.intensity(points[columns]) / self.line.length
            return values / self._total[:, None] if normalised else values

        return self._estimate(evaluate, layout, self.line.label(positions.ravel()))

    def cumulative(self, times: Any, transform: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Estimate:
        """Estimate the integral from the window's start to each time, or a `transform` of it."""
        phases = self._are_phases(times, "t")
        clock, start = (Clock(), 0.0) if phases else (self.line.clock, self.line.start)
        ends = self.line.locate(times, "t", fold=False) * self.line.length if phases else clock.read(times, "t")
        if self.line.period is None:
            self.check_reach(self.line.position(ends), "t")
        early = ends < start - TOLERANCE * self.line.length
        refuse_rows(early, "t", "lies before the window's start", "", clock.write(ends.ravel()))
        intervals = np.stack([np.full(ends.size, start), np.maximum(ends.ravel(), start)], axis=1)

        def evaluate(columns: slice) -> np.ndarray:
            rows = intervals[columns]
            return transform(self.integrate(self.line.pieces(rows, phases=phases), len(rows)))

        layout = np.arange(ends.size).reshape(ends.shape)
        return self._estimate(evaluate, layout, clock.write(ends.ravel()))

    def expected_count(self, region: Any) -> Estimate:
        """Estimate the integral over an interval or a list of them. None is the window."""
        phases = region is not None and self._are_phases(region, "region")
        if region is None:
            intervals = self.data._intervals
        elif phases:
            intervals = read_intervals(
                self.line.locate(region, "region", fold=False) * self.line.length, Clock(), "region"
            )
        else:
            intervals = read_intervals(region, self.line.clock, "region")
        return Estimate._of(self.total(self.line.pieces(intervals, phases=phases), "region").reshape(self.draws.shape))

    def total(self, pieces: Pieces, name: str) -> np.ndarray:
        """Integrate every draw over all the pieces together."""
        self.check_reach(np.stack([pieces.lower, pieces.upper], axis=1), name)
        return self.integrate(pieces._replace(owner=np.zeros_like(pieces.owner)), 1)[:, 0]

    def integrate(self, pieces: Pieces, owners: int) -> np.ndarray:
        """Integrate every draw over each owner's pieces."""
        intervals, which = np.unique(np.stack([pieces.lower, pieces.upper], axis=1), axis=0, return_inverse=True)
        result, width = np.zeros((owners, self.draws.size)), max(1, BLOCK_VALUES // self.draws.size)
        for first in range(0, len(intervals), width):
            masses = self.draws.integral(intervals[first : first + width])
            for piece in np.flatnonzero((which >= first) & (which < first + width)):
                result[pieces.owner[piece]] += pieces.weight[piece] * masses[:, which[piece] - first]
        return result.T

    @cached_property
    def _total(self) -> np.ndarray:
        """Each draw's integral over the window, or over one period."""
        if self.line.period is None:
            return self.total(self.line.pieces(self.data._intervals), "window")
        return self.draws.integral(np.array([[0.0, 1.0]]))[:, 0]

    def _are_phases(self, times: Any, name: str) -> bool:
        """Whether a fit to periodic datetimes is being asked about its cycle, not about dates."""
        return bool(self.line.period and self.line.clock.unit) and not holds_datetimes(times, name)

    def _estimate(self, evaluate: Callable[[slice], np.ndarray], layout: np.ndarray, times: Any) -> Estimate:
        # Exposure gives a level a gamma's tail, so only a gap can make a mean infinite.
        observed = not len(self.data._exposure.gaps(*self.reach))
        return Estimate(evaluate, self.draws.shape, layout, pd.Index(times, name="time"), light_tailed=observed)


def check_comparable(fitted: Events, new: Any) -> None:
    """Refuse new data whose times do not mean what the fitted ones do."""
    if not isinstance(new, Events):
        raise TypeError(f"new_data must be Events, not {type(new).__name__}.")
    if new.unit != fitted.unit:
        theirs, ours = (f"datetimes with unit '{data.unit}'" if data.unit else "numbers" for data in (new, fitted))
        raise DataError(f"The new times are {theirs}, but the fitted ones are {ours}.")
    if new.period is not None and new.period != fitted.period:
        raise DataError(f"The new data has period {new.period:g}, but the fit has {fitted.period}.")
