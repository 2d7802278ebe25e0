"""Summaries of the intensity on cells that resolve it, for one fit or for many that share their bins."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property

import jax
import numpy as np

from jaxpp.models.protocols import OnFixedBins
from jaxpp.posterior.estimates.estimate import Estimate, check_level
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.view import View

_MOST_VALUES = 1 << 22  # of the fits that are summarised together


class Cells:
    """Every summary has the axes (fit, cell). Here there is one fit."""

    def __init__(self, view: View) -> None:
        self.places, self.sizes = view.quadrature()
        self._view = view

    @cached_property
    def mean(self) -> np.ndarray:
        return self._estimate.mean[None]

    def interval(self, level: float) -> np.ndarray:
        """Return the pointwise lower and upper limits, along a first axis."""
        return np.array(self._estimate.interval(level))[:, None]

    def band(self, level: float) -> np.ndarray:
        """Return the simultaneous ones."""
        return np.array(self._estimate.band(level))[:, None]

    @cached_property
    def _estimate(self) -> Estimate:
        return self._view.rate(self.places)


class SharedCells(Cells):
    """For fits with the same window, bins and number of draws. Their means and intervals are as each's own."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        super().__init__(first := curves[0])
        self._curves, self._length = curves, first.line.length
        assert first.draws.breaks is not None
        positions = first.reader.locate(self.places, "x")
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
