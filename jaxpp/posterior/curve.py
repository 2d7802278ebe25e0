"""A posterior intensity on a line or a circle, held as draws. This is where results return to the user's units."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.events import Events
from jaxpp.data.thinning import generator, thin_line
from jaxpp.data.timeline import Pieces
from jaxpp.posterior.diagnostics import WATCHED_POSITIONS
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.estimate import BLOCK_VALUES, Estimate
from jaxpp.posterior.regions import LineReader, Regions
from jaxpp.posterior.view import View

_GRID = 256


class Curve(View):
    """Answers questions about times and regions from draws on the unit interval."""

    def __init__(self, data: Any, draws: Draws) -> None:
        self.data, self.draws, self.line = data, draws, data._timeline
        self.reach = draws.model._reach(draws.problem)
        self.reader = LineReader(data, self.reach)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and middles of a few hundred cells that resolve the curve."""
        breaks = self.reach if self.draws.breaks is None else self.draws.breaks
        bins = len(breaks) - 1
        edges = np.interp(np.linspace(0, bins, bins * -(-_GRID // bins) + 1), np.arange(bins + 1), breaks)
        return edges, (edges[1:] + edges[:-1]) / 2

    def rate(self, x: Any, *, normalised: bool = False) -> Estimate:
        return self.intensity(self.grid()[1] if x is None else self.reader.locate(x, "x"), normalised=normalised)

    def intensity(self, positions: np.ndarray, *, normalised: bool = False) -> Estimate:
        """Like `rate`, at positions."""
        points, layout = self._distinct(positions)

        def evaluate(columns: slice) -> np.ndarray:
            values = self.draws.intensity(points[columns], relative=normalised) / self.line.length
            return values / self._total if normalised else values

        return self._estimate(evaluate, layout, self.reader.labels(positions))

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        def evaluate(columns: slice) -> np.ndarray:
            totals = self._integrate(regions.pieces(columns), columns.stop - columns.start)
            return np.exp(-totals) if survival else totals

        return self._estimate(evaluate, regions.layout, regions.labels)

    def simulate(self, seed: Any) -> Events:
        rng, data, line = generator(seed), self.data, self.line
        draw = self.draws.one(int(rng.integers(self.draws.size)))
        if data._counts is not None:
            edges = line.position(data._readings)
            return data._like(rng.poisson(data.replicates * draw.integral(np.stack([edges[:-1], edges[1:]], 1))[0]))

        def rate(positions: np.ndarray) -> np.ndarray:
            points, layout = self._distinct(positions)
            return data.replicates / line.length * draw.intensity(points)[0, layout]

        # Probes along a long window could step over a peak that recurs in every period; the cycle's grid cannot.
        edges, middles = self.grid()
        ceiling = float(rate(middles[data._exposure.over(edges) > 0]).max()) if line.period else None
        return data._like(thin_line(lambda t: rate(line.position(t)), data._intervals, rng, ceiling))

    def log_score(self, new: Any) -> float:
        from scipy.special import logsumexp

        new, line = self.data._reread(new), self.line
        window = self.reader.covered(line.pieces(new._intervals), "new_data's window")
        log_likelihood = -new.replicates * self._integrate(window.pieces(slice(None)), 1)[:, 0]
        if new._counts is None:
            parts = [self._distinct(block) for block in new._positions()] or [(np.empty(0), np.empty(0, int))]
            places, which = np.unique(np.concatenate([points for points, _ in parts]), return_inverse=True)
            counts = np.bincount(which, np.concatenate([np.bincount(layout) for _, layout in parts]), len(places))
        else:
            places = np.stack([new._readings[:-1], new._readings[1:]], axis=1)[new._counts > 0]
            counts = new._counts[new._counts > 0]
        width = max(1, BLOCK_VALUES // self.draws.size)
        for first in range(0, len(places), width):
            block = places[first : first + width]
            if new._counts is None:
                rates = self.draws.intensity(block) / line.length
            else:
                rates = self._integrate(line.pieces(block), len(block)) / (block[:, 1] - block[:, 0])
            with np.errstate(divide="ignore"):
                log_likelihood += np.log(rates) @ counts[first : first + width]
        return float(logsumexp(log_likelihood) - np.log(self.draws.size))

    def learned(self) -> dict[str, Estimate]:
        shape, parameters = self.draws.shape, self.draws.parameters()
        return {name: Estimate._of(values.reshape(shape + values.shape[1:])) for name, values in parameters.items()}

    def constants(self) -> dict[str, Any]:
        return self.draws.model._constants(self.draws.problem)

    def profile(self) -> dict[str, Estimate]:
        return {"intensity": self.intensity(WATCHED_POSITIONS)}

    def plot(self, ax: Any, color: Any) -> Any:
        from jaxpp.posterior.plot_curve import plot_curve

        edges, middles = self.grid()
        return plot_curve(self.data, edges, self.intensity(middles), ax, color, steps=self.draws.breaks is not None)

    def _distinct(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions that stand for all of these, one a bin, and which of them stands for each."""
        breaks = self.draws.breaks
        if breaks is None:
            return positions.ravel(), np.arange(positions.size).reshape(positions.shape)
        bins = np.searchsorted(breaks[1:-1], positions + self.line.rounding, side="right")
        used, layout = np.unique(bins, return_inverse=True)
        return (breaks[used] + breaks[used + 1]) / 2, layout.reshape(positions.shape)

    def _integrate(self, pieces: Pieces, owners: int, *, relative: bool = False) -> np.ndarray:
        """Integrate every draw over each owner's pieces."""
        intervals, which = np.unique(np.stack([pieces.lower, pieces.upper], axis=1), axis=0, return_inverse=True)
        result, width = np.zeros((owners, self.draws.size)), max(1, BLOCK_VALUES // self.draws.size)
        for first in range(0, len(intervals), width):
            masses = self.draws.integral(intervals[first : first + width], relative=relative)
            for piece in np.flatnonzero((which >= first) & (which < first + width)):
                result[pieces.owner[piece]] += pieces.weight[piece] * masses[:, which[piece] - first]
        return result.T

    @cached_property
    def _total(self) -> np.ndarray:
        """Each draw's relative integral over the window, or over one period."""
        whole = self.reader.up_to_positions(np.ones(1)) if self.line.period else self.reader.region(None)
        return self._integrate(whole.pieces(slice(None)), 1, relative=True)

    def _estimate(
        self, evaluate: Callable[[slice], np.ndarray], layout: np.ndarray, labels: pd.Index | None
    ) -> Estimate:
        # Exposure gives a level a gamma's tail, so only a gap can make a mean infinite.
        observed = not len(self.data._exposure.gaps(*self.reach))
        return Estimate(evaluate, self.draws.shape, layout, labels, light_tailed=observed)
