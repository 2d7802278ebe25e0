"""A posterior intensity on a line or a circle, held as draws. This is where results return to the user's units."""

import functools
from typing import Any

import numpy as np

from jaxpp.data.subjects import Subjects
from jaxpp.data.thinning import generator, thin_line
from jaxpp.data.timeline import Pieces
from jaxpp.hyperparameters import one_of
from jaxpp.posterior import subjects
from jaxpp.posterior.diagnostics import WATCHED_POSITIONS
from jaxpp.posterior.draws import Draws, Variant
from jaxpp.posterior.estimate import Estimate
from jaxpp.posterior.regions import LineReader, Regions
from jaxpp.posterior.regression import Conditioned, Effects, one_or_stacked
from jaxpp.posterior.sampled import Sampled
from jaxpp.posterior.view import View

_GRID = 256


class Curve(Sampled):
    """Answers questions about times and regions from draws on the unit interval."""

    def __init__(self, data: Any, draws: Draws) -> None:
        self.data, self.draws, self.line = data, draws, data._timeline
        self.reach = draws.model._reach(draws.problem)
        self.reader = LineReader(data, self.reach)

    def given(self, covariates: Any) -> View:
        if covariates is None or not self.data._parts:
            return super().given(covariates)
        design = self.data._parts[0].coding.read(covariates)
        return one_or_stacked([Curve(self.data, Conditioned(self.effects, z)) for z in design])

    @functools.cached_property
    def effects(self) -> Effects:
        """Evaluates the draws at covariates."""
        return Effects(self.data, self.draws)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and middles of a few hundred cells that resolve the curve."""
        breaks = self.reach if self.draws.breaks is None else self.draws.breaks
        bins = len(breaks) - 1
        edges = np.interp(np.linspace(0, bins, bins * -(-_GRID // bins) + 1), np.arange(bins + 1), breaks)
        if (scale := self.draws.model._time_scale(self.draws.problem)) is not None:
            edges = np.union1d(edges[::2], scale.even_cells(_GRID // 2))
        return edges, (edges[1:] + edges[:-1]) / 2

    def rate(self, x: Any, *, normalised: bool = False) -> Estimate:
        return self.intensity(self.grid()[1] if x is None else self.reader.locate(x, "x"), normalised=normalised)

    def intensity(self, positions: np.ndarray, *, normalised: bool = False) -> Estimate:
        """Like `rate`, at positions."""
        points, layout = self._distinct(positions)

        def evaluate(columns: slice, variant: Variant) -> np.ndarray:
            return self.draws.intensity(points[columns], variant) / self.line.length

        return self._rates(evaluate, layout, self.reader.labels(positions), normalised)

    def simulate(self, seed: Any) -> Any:
        rng, data, line = generator(seed), self.data, self.line
        draw = self.draws.one(int(rng.integers(self.draws.size)))
        if isinstance(data, Subjects):
            grid = subjects.grid_for(data)
            return subjects.simulate(data, grid, *subjects.one_draws_curves(Effects(data, draw), data, grid), rng)
        if data._counts is not None:
            means, rows = data._counted.weights, np.column_stack([data._readings[:-1], data._readings[1:]])
            seen = means > 0
            means[seen] *= Curve(data, draw)._integrate(line.pieces(rows[seen]), seen.sum())[0]
            return data._like(rng.poisson(means))
        effort = data._total_effort

        def rate(positions: np.ndarray) -> np.ndarray:
            points, layout = self._distinct(positions)
            return data.replicates / line.length * draw.intensity(points)[0, layout]

        # Probes along a long window could step over a peak that recurs in every period; the cycle's grid cannot.
        ceiling = None
        if line.period:
            edges, middles = self.grid()
            ceiling = float(rate(middles[data._exposure.over(edges) > 0]).max() * effort.heights.max())
        if data._effort is None:
            return data._like(thin_line(lambda t: rate(line.position(t)), data._intervals, rng, ceiling))
        steps = np.column_stack(effort.pieces()[:2])
        return data._like(thin_line(lambda t: effort.at(t) * rate(line.position(t)), steps, rng, ceiling))

    def log_score(self, new: Any) -> float:
        new, line = self.data._reread(new), self.line
        self.reader.covered(line.pieces(new._intervals), "new_data's window")
        if isinstance(new, Subjects):
            at_rows, rows, integral = subjects.likelihood_parts(self.effects, new)
            return self._mean_likelihood(at_rows, rows, new._tally[rows], integral)
        if new._counts is None:
            parts = [self._distinct(block) for block in new._positions()] or [(np.empty(0), np.empty(0, int))]
            places, which = np.unique(np.concatenate([points for points, _ in parts]), return_inverse=True)
            counts = np.bincount(which, np.concatenate([np.bincount(layout) for _, layout in parts]), len(places))
        else:
            places = np.stack([new._readings[:-1], new._readings[1:]], axis=1)[new._counts > 0]
            counts = new._counts[new._counts > 0]

        def rates(block: np.ndarray) -> np.ndarray:
            if new._counts is None:
                return self.draws.intensity(block) / line.length
            return self._integrate(line.pieces(block), len(block)) / (block[:, 1] - block[:, 0])

        return self._mean_likelihood(rates, places, counts, self._masses(self.exposed(new), slice(0, 1))[:, 0])

    def exposed(self, data: Any) -> Regions:
        """The region whose mass is the expected size of these events, which must be on this timeline."""
        return Regions.one(data._exposure.pieces())

    def at_events(self, held: Any) -> tuple[Estimate, np.ndarray]:
        """The intensity at events on this timeline, or its average over intervals that have some; and their numbers."""
        if held._counts is None:
            return self.intensity(held._ordered()), np.ones(len(held))
        rows = np.stack([held._readings[:-1], held._readings[1:]], axis=1)[held._counts > 0]

        def pieces(part: slice) -> Pieces:
            laid = self.line.pieces(rows[part])
            return laid._replace(weight=laid.weight / np.diff(rows[part])[laid.owner, 0])

        return self.mass(Regions(pieces, np.arange(len(rows)))), held._counts[held._counts > 0]

    def expected_events(self) -> np.ndarray:
        if isinstance(self.data, Subjects):
            return subjects.likelihood_parts(self.effects, self.data)[2]
        return self._masses(self.exposed(self.data), slice(0, 1))[:, 0]

    def quadrature(self) -> tuple[Any, np.ndarray]:
        exposure = self.data._exposure
        edges = np.union1d(np.linspace(0, 1, 2 * _GRID + 1), np.clip([*self.grid()[0], *exposure.knots], 0, 1))
        used = exposure.over(edges) > 0
        return self.line.label(((edges[1:] + edges[:-1]) / 2)[used]), np.diff(edges)[used] * self.line.length

    def profile(self) -> dict[str, Estimate]:
        return {"intensity": self.intensity(WATCHED_POSITIONS)}

    def plot(self, ax: Any, color: Any, kind: str) -> Any:
        from jaxpp.posterior.plot_curve import plot_curve

        one_of(kind, "On a line, kind", ("intensity", "cumulative", "survival"))
        edges, middles = self.grid()
        if kind == "intensity":
            return plot_curve(self.data, edges, self.intensity(middles), ax, color, steps=self.draws.breaks is not None)
        edges, middles = edges[edges >= 0], middles[edges[:-1] >= 0]
        estimate = self.mass(self.reader.up_to_positions(middles), survival=kind == "survival")
        return plot_curve(self.data, edges, estimate, ax, color, steps=False, kind=kind)

    def _distinct(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions that stand for all of these, one a bin, and which of them stands for each."""
        breaks = self.draws.breaks
        if breaks is None:
            return positions.ravel(), np.arange(positions.size).reshape(positions.shape)
        bins = np.searchsorted(breaks[1:-1], positions + self.line.rounding, side="right")
        used, layout = np.unique(bins, return_inverse=True)
        return (breaks[used] + breaks[used + 1]) / 2, layout.reshape(positions.shape)

    def _whole(self) -> Regions:
        return self.reader.up_to_positions(np.ones(1)) if self.line.period else self.reader.region(None)

    def _light_tailed(self) -> bool:
        """Exposure gives a level a gamma's tail, so only a gap can make a mean infinite."""
        return not len(self.data._exposure.gaps(*self.reach))
