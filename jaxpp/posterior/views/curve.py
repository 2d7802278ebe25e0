"""A posterior intensity on a line or a circle, held as draws. This is where results return to the user's units."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpp.data.arguments import Seed, Table, Times
from jaxpp.data.count_data import CountData, new_rows
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data, checksum
from jaxpp.data.line_data import LineData
from jaxpp.data.rows import Rows
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.thinning import generator, thin_line
from jaxpp.data.timeline import TOLERANCE, Pieces
from jaxpp.errors import DataError
from jaxpp.hyperparameters import one_of
from jaxpp.models.protocols import Family
from jaxpp.posterior.diagnostics.landmarks import WATCHED_POSITIONS
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.estimates.estimate import Estimate, RaoBlackwellisedEstimate
from jaxpp.posterior.views import new_histories, subjects
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.frailties import frailty_table
from jaxpp.posterior.views.hazards import Hazards, OfDraws
from jaxpp.posterior.views.regions import LineReader, Regions
from jaxpp.posterior.views.regression import one_or_stacked
from jaxpp.posterior.views.risks import Conditioned, Effects, effects_of
from jaxpp.posterior.views.rows import InRows, drawn_counts, in_blocks, labels_of
from jaxpp.posterior.views.sampled import Sampled
from jaxpp.posterior.views.view import HeldOut, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_GRID = 256
_FEWEST_STRETCHES, _MOST_STRETCHES = 32, 512
_NEEDS_COUNTS = "This fit's likelihood is the law of an interval's count, so new_data must be counts too."
_ONE_SERIES = "This fit is of a single plain series, and new_data has several, or covariates. Fit those with Additive."


def grid_for(family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and middles of a few hundred cells that resolve a family's curves."""
    breaks = family.reach() if (own := family.breaks()) is None else own
    bins = len(breaks) - 1
    edges = np.interp(np.linspace(0, bins, bins * -(-_GRID // bins) + 1), np.arange(bins + 1), breaks)
    if (scale := family.rescaling()) is not None:
        edges = np.union1d(edges[::2], scale.even_cells(_GRID // 2))
    return edges, (edges[1:] + edges[:-1]) / 2


def cells_at_risk(data: LineData, cuts: ArrayLike = ()) -> tuple[np.ndarray, np.ndarray]:
    """Return the middles and the widths of fine cells that fill what was observed, and cross none of the `cuts`."""
    edges = np.union1d(np.linspace(0, 1, 2 * _GRID + 1), np.clip(np.append(cuts, data.exposure.knots), 0, 1))
    used = data.exposure.over(edges) > 0
    return ((edges[1:] + edges[:-1]) / 2)[used], np.diff(edges)[used]


class Curve(Sampled):
    """Answers questions about times and regions from draws on the unit interval."""

    data: LineData
    reader: LineReader

    def __init__(self, data: LineData, draws: Draws) -> None:
        self.data, self.draws, self.line = data, draws, data.timeline
        self.reach = draws.family.reach()
        self.reader = LineReader(data, self.reach)

    def given(self, covariates: Table | None) -> View:
        if covariates is None or not self.effects.has_covariates:
            return super().given(covariates)
        z = self.effects.read(covariates)
        rows = (z.take([row], axis=0) for row in range(len(z)))
        return one_or_stacked([Curve(self.data, Conditioned(self.effects, each)) for each in rows])

    def hazards(self) -> Hazards:
        return OfDraws(self.data, self.effects) if isinstance(self.data, SubjectData) else super().hazards()

    def frailties(self) -> pd.DataFrame:
        if self.is_poisson or not isinstance(self.data, SubjectData):
            return super().frailties()
        return frailty_table(self.data, self.draws)

    @functools.cached_property
    def effects(self) -> Effects:
        """Evaluates the draws at covariates."""
        return effects_of(self.data, self.draws)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and middles of a few hundred cells that resolve the curve."""
        return grid_for(self.draws.family)

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        return self.intensity(self.grid()[1] if x is None else self.reader.locate(x, "x"), normalised=normalised)

    def intensity(self, positions: np.ndarray, *, normalised: bool = False) -> Estimate:
        """Like `rate`, at positions."""
        points, layout = self._distinct(positions)

        def evaluate(columns: slice, variant: Variant) -> np.ndarray:
            return self.draws.intensity(points[columns], variant) / self.line.length

        return self._rates(evaluate, layout, self.reader.labels(positions), normalised)

    def simulate_like(self, data: LineData, seed: Seed) -> Data:
        rng, line = generator(seed), self.line
        draw = self.draws.one(int(rng.integers(self.draws.size)))
        if isinstance(data, SubjectData):
            return new_histories.simulate(data, draw, rng)
        assert isinstance(data, EventData)
        if data.counts is not None:
            means, seen = data.counted.weights.copy(), data.counted.weights > 0
            means[seen] *= Curve(data, draw)._integrate(line.pieces(data.count_intervals[seen]), seen.sum())[0]
            return data.with_events(draw.likelihood.simulate(rng, means[None])[0])
        effort = data.summed_effort

        def rate(positions: np.ndarray) -> np.ndarray:
            points, layout = self._distinct(positions)
            return data.replicates / line.length * draw.intensity(points)[0, layout]

        # Probes along a long window could step over a peak that recurs in every period; the cycle's grid cannot.
        ceiling = None
        if line.period:
            edges, middles = self.grid()
            ceiling = float(rate(middles[data.exposure.over(edges) > 0]).max() * effort.heights.max())
        if data.effort is None:
            return data.with_events(thin_line(lambda t: rate(line.position(t)), data.intervals, rng, ceiling))
        steps = np.column_stack(effort.pieces()[:2])
        return data.with_events(thin_line(lambda t: effort.at(t) * rate(line.position(t)), steps, rng, ceiling))

    def log_score(self, new: Data) -> float:
        new, line = self.data.aligned(new), self.line
        self.reader.covered(line.pieces(new.intervals), "new_data's window")
        if isinstance(new, SubjectData):
            at_rows, rows, integral = subjects.likelihood_parts(self.effects, new)
            return self._mean_likelihood(at_rows, rows, new.tally[rows], integral)
        assert isinstance(new, EventData)
        _refuse_several_series(new)
        integral = self._masses(exposed(new), slice(0, 1))[:, 0] if self.is_poisson else -self._log_factors(new)
        if new.counts is not None:

            def average_rates(rows: np.ndarray) -> np.ndarray:
                return self._integrate(line.pieces(rows), len(rows)) / (rows[:, 1] - rows[:, 0])

            some = new.counts > 0
            return self._mean_likelihood(average_rates, new.count_intervals[some], new.counts[some], integral)
        parts = [self._distinct(block) for block in new.positions()] or [(np.empty(0), np.empty(0, int))]
        places, which = np.unique(np.concatenate([points for points, _ in parts]), return_inverse=True)
        counts = np.bincount(which, np.concatenate([np.bincount(layout) for _, layout in parts]), len(places))
        return self._mean_likelihood(lambda block: self.draws.intensity(block) / line.length, places, counts, integral)

    def held_out_terms(self, held: Data) -> HeldOut:
        """A term is a subject's or a row's mean likelihood, or the mean intensity at an event or over an interval."""
        if isinstance(held, SubjectData | CountData):
            from scipy.special import logsumexp

            scores = np.concatenate([logsumexp(block, axis=0) for block in self.pointwise(held)])
            return HeldOut(scores - np.log(self.draws.size), np.ones(len(scores)), 0.0)
        assert isinstance(held, EventData)
        if not self.is_poisson:
            raise ValueError("Thinned counts can be scored only under a Poisson likelihood. Use `log_score`.")
        if held.counts is None:
            rates, times = self.intensity(held.ordered()), np.ones(len(held))
        else:
            rows, times = held.count_intervals[held.counts > 0], held.counts[held.counts > 0]

            def averaging(part: slice) -> Pieces:
                laid = self.line.pieces(rows[part])
                return laid._replace(weight=laid.weight / np.diff(rows[part])[laid.owner, 0])

            rates = self.mass(Regions(averaging, np.arange(len(rows))))
        with np.errstate(divide="ignore"):
            return HeldOut(np.log(rates.mean), times, float(self.mass(exposed(held)).mean))

    def pointwise(self, new: Data) -> Iterator[np.ndarray]:
        """A unit is a subject, a row of counts, or one of some equal stretches of the window."""
        if isinstance(new, EventData) and new.counts is not None and isinstance(self.data, EventData):
            blocks = in_blocks(self.in_rows, self.rows_of(new), self.draws.size)
            return (law.likelihood.log_pmf(rows.count, law.expected) for rows, law in blocks)
        new = self.data.aligned(new)
        self.reader.covered(self.line.pieces(new.intervals), "new_data's window")
        if isinstance(new, SubjectData):
            return subjects.log_likelihoods(self.effects, new)
        assert isinstance(new, EventData)
        count = int(np.clip(2 * len(new), _FEWEST_STRETCHES, _MOST_STRETCHES))
        edges = np.linspace(new.exposure.knots[0], new.exposure.knots[-1], count + 1)
        return iter([np.sum([view._in_stretches(own, edges) for view, own in self.by_group(new)], axis=0)])

    def by_group(self, events: EventData) -> list[tuple["Curve", EventData]]:
        """Pair the events of each group with the view that is for them."""
        if not self.is_poisson:
            raise DataError(_NEEDS_COUNTS)
        _refuse_several_series(events)
        return [(self, events)]

    def rows_of(self, new: Data, *, to_predict: bool = False) -> Rows:
        """Read new counts on the fit's clock."""
        if not isinstance(self.data, EventData):
            raise TypeError(f"A fit to {self.data.kind} has no rows of counts. Use `predict_count` with covariates.")
        if not isinstance(new, EventData) or new.counts is None:
            raise TypeError(f"new_data must be Counts, not {new.kind}. For rows to predict, give count=None.")
        if not to_predict and isinstance(new, CountData) and not new.has_counts:
            raise DataError("new_data has count=None, so there is nothing to score. Give its counts.")
        return new_rows(self.data, new)

    def in_rows(self, rows: Rows) -> InRows:
        """Return the law of each row's count."""
        if len(rows.frame.columns):
            raise DataError(_ONE_SERIES)
        seen, expected = rows.weight > 0, np.zeros((self.draws.size, len(rows)))
        pieces = self.line.pieces(np.column_stack([rows.start, rows.end])[seen])
        self.reader.covered(pieces, "new_data")
        expected[:, seen] = rows.weight[seen] * self._integrate(pieces, seen.sum())
        return InRows(expected, self.draws.likelihood)

    def predict(self, new: Data) -> Estimate:
        rows, words = self.rows_of(new, to_predict=True), checksum(self.data) ^ checksum(new)[::-1]
        self.with_draws(1).in_rows(rows)  # Bad rows should fail now.
        labels = labels_of(rows, self.line.clock, rows.series_columns)
        means = self._estimate(lambda part: self.in_rows(rows.take(part)).expected, np.arange(len(rows)), labels)
        return RaoBlackwellisedEstimate(
            lambda part: drawn_counts(self.in_rows(rows.take(part)), words, part.start), means, light_tailed=False
        )

    def with_draws(self, count: int) -> "Curve":
        """Return the view of at most so many draws, spread over the chains."""
        return Curve(self.data, self.draws.spread(count))

    def notes(self) -> list[str]:
        notes = ["Curves are for the subjects' mean covariates."] * self.effects.has_covariates
        if not self.is_poisson and isinstance(self.data, SubjectData):
            notes.append("Curves are for a frailty of 1, but `survival` and `predict_count` average over frailties.")
        return notes

    def expected_events(self) -> np.ndarray:
        if isinstance(self.data, SubjectData):
            return subjects.expected_events(self.effects, self.data)
        return self._masses(exposed(self.data), slice(0, 1))[:, 0]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        positions, shares = cells_at_risk(self.data, self.grid()[0])
        return self.line.label(positions), shares * self.line.length

    def profile(self) -> dict[str, Estimate]:
        return {"intensity": self.intensity(WATCHED_POSITIONS)}

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        from jaxpp.posterior.plots.curve import plot_curve

        if kind == "effects":
            raise ValueError("Only an Additive fit has terms, and so effects to draw.")
        one_of(kind, "On a line, kind", ("intensity", "cumulative", "survival", "effects", "forecast"))
        edges, middles = self.grid()
        if kind == "intensity":
            return plot_curve(self.data, edges, self.intensity(middles), ax, color, steps=self.draws.breaks is not None)
        edges, middles = edges[edges >= 0], middles[edges[:-1] >= 0]
        estimate = self.mass(self.reader.up_to_positions(middles), survival=kind == "survival")
        return plot_curve(self.data, edges, estimate, ax, color, steps=False, kind=kind)

    def _in_stretches(self, events: EventData, edges: np.ndarray) -> np.ndarray:
        """Return the sum of the log intensity at the events less its integral, in each stretch that was observed."""
        cuts = np.union1d(edges, events.exposure.knots)
        heights, stretch = events.exposure.at(cuts[:-1]), np.searchsorted(edges[1:-1], cuts[:-1], side="right")
        seen = (heights > 0) & (np.diff(cuts) > TOLERANCE)
        used, owners = np.unique(stretch[seen], return_inverse=True)
        terms = -self._integrate(Pieces(cuts[:-1][seen], cuts[1:][seen], heights[seen], owners), len(used))
        positions = events.ordered()
        for unit, own in enumerate(np.split(positions, np.searchsorted(positions, edges[used[1:]]))):
            for block in np.array_split(own, 1 + len(own) * self.draws.size // BLOCK_VALUES) if len(own) else ():
                points, layout = self._distinct(block)
                with np.errstate(divide="ignore"):
                    terms[:, unit] += np.log(self.draws.intensity(points) / self.line.length) @ np.bincount(layout)
        return terms

    def _log_factors(self, new: EventData) -> np.ndarray:
        """Add up log F(N, L) over the rows of counts, for each draw."""
        if new.counts is None:
            raise DataError(_NEEDS_COUNTS)
        total, seen = np.zeros(self.draws.size), np.flatnonzero(new.counted.weights)
        for rows in np.array_split(seen, 1 + len(seen) * self.draws.size // BLOCK_VALUES):
            masses = self._integrate(self.line.pieces(new.count_intervals[rows]), len(rows))
            total += self.draws.likelihood.log_factors(new.counts[rows], new.counted.weights[rows] * masses).sum(axis=1)
        return total

    def _distinct(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions that stand for all of these, one a bin, and which of them stands for each."""
        breaks = self.draws.breaks
        if breaks is None:
            return positions.ravel(), np.arange(positions.size).reshape(positions.shape)
        bins = np.searchsorted(breaks[1:-1], positions + self.line.float_error, side="right")
        used, layout = np.unique(bins, return_inverse=True)
        return (breaks[used] + breaks[used + 1]) / 2, layout.reshape(positions.shape)

    def _whole(self) -> Regions:
        return self.reader.up_to_positions(np.ones(1)) if self.line.period else self.reader.region(None)

    def light_tailed(self) -> bool:
        """Exposure gives a level a gamma's tail. A gap has no exposure, and a frailty turns the tail into a power."""
        return self.is_poisson and not len(self.data.exposure.gaps(*self.reach))


def _refuse_several_series(new: EventData) -> None:
    if new.beyond_one_series:
        raise DataError(_ONE_SERIES)


def exposed(data: LineData) -> Regions:
    """The region whose mass is the expected number of these events."""
    return Regions.one(data.exposure.pieces())
