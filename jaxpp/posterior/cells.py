"""Summaries of an estimated intensity at some places, from which the ready metrics are computed.

By default those are the middles of cells that resolve it. They come from one fit, from many that share their bins, from
a competitor's point estimate, or from draws in compiled code.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.arguments import Times
from jaxpp.data.functions import evaluate
from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.data.values import as_numbers
from jaxpp.models.protocols import OnFixedBins
from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.quantiles import bracket_quantile
from jaxpp.posterior.estimates.estimate import Estimate, check_level
from jaxpp.posterior.views.curve import Curve, cells_at_risk
from jaxpp.posterior.views.view import View

_MOST_VALUES = 1 << 22  # of the fits that are summarised together
_CELLS_IN_SPACE = 1 << 14


class Places(NamedTuple):
    """Times or places as a user's function takes them, and the length or area that each stands for."""

    at: AnyArray
    sizes: AnyArray | None  # None if the user chose them

    @classmethod
    def chosen(cls, at: Times, data: Data) -> "Places":
        """Read the user's times or places as one list."""
        if isinstance(data, PointData):
            return cls(as_numbers(at, "at").reshape(-1, data.axes), None)
        clock = data.timeline.clock
        return cls(clock.write(clock.read(at, "at").ravel()), None)

    @classmethod
    def filling(cls, data: Data) -> "Places":
        """Return the middles of fine cells over all that was observed."""
        if not isinstance(data, PointData):
            positions, shares = cells_at_risk(data)
            return cls(data.timeline.label(positions), shares * data.timeline.length)
        side = round(_CELLS_IN_SPACE ** (1 / data.axes))
        middles = data.box.label((np.indices([side] * data.axes).reshape(data.axes, -1).T + 0.5) / side)
        inside, volume = middles[data.covers(middles)], data.box.length if data.polygon is None else data.polygon.area
        return cls(inside, np.full(len(inside), volume / len(inside)))


class Summaries(ABC):
    """The last axis of each has the places. Any axis before it has fits."""

    places: Places

    @property
    @abstractmethod
    def mean(self) -> AnyArray: ...

    @abstractmethod
    def interval(self, level: float) -> AnyArray:
        """Return the pointwise lower and upper limits, along a first axis."""

    def band(self, level: float) -> AnyArray:
        """Return the simultaneous ones."""
        raise NotImplementedError


class Cells(Summaries):
    """Those of one fit."""

    def __init__(self, view: View, at: Times | None = None) -> None:
        self.places = Places(*view.quadrature()) if at is None else Places.chosen(at, view.data)
        self._view = view

    @cached_property
    def mean(self) -> np.ndarray:
        return self._estimate.mean

    def interval(self, level: float) -> np.ndarray:
        return np.array(self._estimate.interval(level))

    def band(self, level: float) -> np.ndarray:
        return np.array(self._estimate.band(level))

    @cached_property
    def _estimate(self) -> Estimate:
        return self._view.rate(self.places.at)


class PointEstimate(Summaries):
    """Those of a function, which has no intervals."""

    def __init__(self, function: Callable[..., object], data: Data, at: Times | None = None) -> None:
        self.places = Places.filling(data) if at is None else Places.chosen(at, data)
        self._function = function

    @cached_property
    def mean(self) -> np.ndarray:
        return evaluate(self._function, self.places.at, "The competitor's estimate", signed=True)

    def interval(self, level: float) -> np.ndarray:
        return np.full((2, len(self.places.at)), np.nan)

    band = interval


class DrawnTable:
    """One run's (rows, draws) log intensities on the unit interval. Its summaries are pure functions, found once."""

    def __init__(self, log_intensities: Array, length: Array) -> None:
        self._table, self._length = log_intensities, length
        self._intervals: dict[float, Array] = {}

    @cached_property
    def mean(self) -> Array:
        return jnp.exp(self._table).mean(axis=1) / self._length

    def interval(self, level: float) -> Array:
        """The limits are found to 1 part in 2,000 of the draws' range, which is far within their Monte Carlo error."""
        if level not in self._intervals:
            table, tail = self._table, check_level(level)
            probabilities = jnp.array([[tail], [1 - tail]])
            lower, upper = bracket_quantile(table, probabilities, table.min(axis=1), table.max(axis=1), halvings=10)
            self._intervals[level] = jnp.exp((lower + upper) / 2) / self._length
        return self._intervals[level]


class DrawnCells(Summaries):
    """Those of one run in compiled code. Each place is given as a row of the table."""

    def __init__(self, table: DrawnTable, places: Places) -> None:
        self.places, self._table = places, table

    @property
    def mean(self) -> Array:
        return self._table.mean[self.places.at]

    def interval(self, level: float) -> Array:
        return self._table.interval(level)[:, self.places.at]


class SharedCells(Cells):
    """For fits with the same window, bins and number of draws. Their means and intervals are as each's own."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        super().__init__(first := curves[0])
        self._curves, self._length = curves, first.line.length
        assert first.draws.breaks is not None
        positions = first.reader.locate(self.places.at, "x")
        self._bins = np.searchsorted(first.draws.breaks[1:-1], positions + first.line.float_error, side="right")

    @cached_property
    def mean(self) -> np.ndarray:
        means = [np.exp(table).mean(axis=1, dtype=float) for table in self._log_levels]
        return np.array(means)[:, self._bins] / self._length

    def interval(self, level: float) -> np.ndarray:
        place = check_level(level) * (self._curves[0].draws.size - 1)  # of each limit, among the draws from its end
        rank, share = int(place), place % 1
        pairs = np.exp([_order_statistics(table.copy(), rank) for table in self._log_levels], dtype=float)
        limits = pairs[..., 0] + share * (pairs[..., 1] - pairs[..., 0])
        return limits.swapaxes(0, 1)[..., self._bins] / self._length

    @cached_property
    def _log_levels(self) -> list[np.ndarray]:
        """Each fit's (bins, draws) table."""
        family, size = self._curves[0].draws.family, self._curves[0].draws.size
        assert isinstance(family, OnFixedBins)
        return [family.log_levels(curve.draws.sample.draws).reshape(size, -1).T.copy() for curve in self._curves]


def _order_statistics(rows: np.ndarray, rank: int) -> np.ndarray:
    """Return (2, rows, 2): each row's values of this rank and the next, counted from below and then from above.

    It reorders the rows. NumPy selects one rank several times faster than it selects several or sorts.
    """
    rows.partition(rank + 1)
    lowest = np.array([rows[:, : rank + 1].max(axis=1), rows[:, rank + 1]])
    rows.partition(-2 - rank)
    highest = np.array([rows[:, -1 - rank :].min(axis=1), rows[:, -2 - rank]])
    return np.array([lowest.T, highest.T])


def shared_cells(views: Mapping[int, View]) -> Iterator[tuple[list[int], SharedCells]]:
    """Yield the numbers of fits that can be summarised together, with their summaries. Others are passed over."""
    alike: dict[Hashable, dict[int, Curve]] = defaultdict(dict)
    for number, view in views.items():
        if type(view) is Curve and view.draws.breaks is not None and isinstance(view.draws.family, OnFixedBins):
            exposure = view.data.exposure
            watched = exposure.knots.tobytes(), (exposure.heights > 0).tobytes()
            alike[view.line, view.draws.breaks.tobytes(), watched, view.draws.size][number] = view
    for group in alike.values():
        curves = list(group.values())
        if curves[0].light_tailed():  # Elsewhere a mean may be infinite, which each fit's own estimate warns of.
            numbers, values = list(group), jax.tree.leaves(curves[0].draws.sample.draws)[0].size
            at_once = max(1, _MOST_VALUES // values)
            for first in range(0, len(curves), at_once):
                yield numbers[first : first + at_once], SharedCells(curves[first : first + at_once])
