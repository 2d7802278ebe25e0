"""A posterior rate that is a product of effects, over time and covariates."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Seed, Table
from jaxpp.data.count_data import CountData, as_rows, counted_in
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.rows import GROUP, Rows
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import Pieces
from jaxpp.models.effects import FittedTerms, HasTerms
from jaxpp.notes import Note
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.estimates.counts import PredictiveCount, mixture_count
from jaxpp.posterior.views.curve import Curve, exposed
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.of_terms import OfTerms
from jaxpp.posterior.views.regions import Regions
from jaxpp.posterior.views.regression import one_or_stacked
from jaxpp.posterior.views.risks import read_by_name, require_covariates
from jaxpp.posterior.views.rows import InRows, in_blocks
from jaxpp.posterior.views.view import HeldOut, View

_FEWEST_POINTS, _POINTS_A_PERIOD, _MOST_POINTS = 512, 24, 1 << 15
_LONGER = 1.5  # times the longest fitted row, from which a new row counts as several
_MOST_AT_ONCE = 8192  # places, each of which takes a row of functions


class AtCovariates(Draws):
    """The draws for one row of covariates. Integrals take the rate at the middles of cells like the fitted rows."""

    def __init__(self, draws: Draws, terms: FittedTerms, row: pd.DataFrame) -> None:
        vars(self).update(vars(draws))
        self._terms, self._row = terms, row

    def intensity(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return np.concatenate([np.empty((0, self.size)), *self._in_blocks(positions)]).T

    def integral(self, intervals: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        step, ends = self._terms.step, intervals.ravel()
        whole = np.floor(ends / step + 1e-6).astype(int)  # cells before each end
        totals, running, done = np.zeros((len(ends), self.size)), np.zeros(self.size), int(whole.min())
        for rates in self._in_blocks(step * (np.arange(done, whole.max()) + 0.5)):
            inside = (whole > done) & (whole <= done + len(rates))
            stops, which = np.unique(np.append(whole[inside] - done, len(rates)), return_inverse=True)
            sums = running + step * np.cumsum(np.add.reduceat(rates, np.append(0, stops[:-1])), axis=0)
            totals[inside], running, done = sums[which[:-1]], sums[-1], done + len(rates)
        totals += (ends - step * whole)[:, None] * self.intensity((ends + step * whole) / 2).T
        return np.maximum(totals[1::2] - totals[::2], 0).T

    def _in_blocks(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        width = min(max(1, BLOCK_VALUES // self.size), _MOST_AT_ONCE)
        for block in (positions[first : first + width] for first in range(0, len(positions), width)):
            with np.errstate(over="ignore"):
                rates = np.exp(self._terms.log_rates(block, self._row.iloc[np.zeros(len(block), int)]))
            yield rates


class Rates(OfTerms):
    """Unless covariates are `given`, numbers stand at their means, and levels at their average."""

    data: EventData

    def __init__(self, data: EventData, draws: Draws) -> None:
        assert isinstance(draws.family, HasTerms)
        self.terms, self._plain = draws.family.fitted_terms(data, draws.flat), draws
        super().__init__(data, AtCovariates(draws, self.terms, pd.DataFrame(index=range(1))))

    def given(self, covariates: Table | None) -> View:
        if covariates is None or not (self.terms.levels or self.terms.means):
            return super().given(covariates)
        frame = read_by_name(covariates, self.terms)
        require_covariates(frame, self.terms)
        return one_or_stacked([self._at(frame.iloc[[row]]) for row in range(len(frame))])

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        periods = [effect.period for effect in self.terms.effects if effect.period]
        needed = _POINTS_A_PERIOD * self.line.length / min(periods, default=np.inf)
        edges = np.linspace(0, 1, 1 + int(np.clip(needed, _FEWEST_POINTS, _MOST_POINTS)))
        return edges, (edges[1:] + edges[:-1]) / 2

    def in_rows(self, rows: Rows, *, with_swings: bool = True) -> InRows:
        """A long row is the sum of several. It gets the dispersion that gives that sum's variance."""
        require_covariates(rows.frame, self.terms)
        lower, upper = (self.reader.locate_readings(each, "new_data") for each in (rows.start, rows.end))
        cells = np.where(upper - lower > _LONGER * self._longest, np.rint((upper - lower) / self.terms.step), 1)
        owners, widths = np.repeat(np.arange(len(rows)), cells.astype(int)), (upper - lower) / cells
        middles = lower[owners] + widths[owners] * (np.arange(len(owners)) - (np.cumsum(cells) - cells)[owners] + 0.5)
        sums = np.zeros((2, len(rows), self.draws.size))  # of the rates in each row's cells, and of their squares
        width = min(max(1, BLOCK_VALUES // self.draws.size), _MOST_AT_ONCE)
        for block in (slice(first, first + width) for first in range(0, len(owners), width)):
            own, firsts = np.unique(owners[block], return_index=True)
            log_rates = self.terms.log_rates(middles[block], rows.frame.iloc[owners[block]], with_swings=with_swings)
            rates = np.exp(np.minimum(log_rates, 300))
            sums[0, own] += rates if len(own) == len(rates) else np.add.reduceat(rates, firsts)
            if len(owners) > len(rows) and not self.is_poisson:
                sums[1, own] += np.add.reduceat(rates**2, firsts)
        likelihood = self.draws.likelihood
        if sums[1].any():
            likelihood = likelihood.at(
                each * (sums[1] / np.maximum(sums[0] ** 2, 1e-300)).T for each in likelihood.priors
            )
        return InRows(sums[0].T * (rows.weight * widths), likelihood)

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        law = self._in_region(region.pieces(slice(0, 1)))
        return mixture_count(self.mass(region), replicates, law.likelihood)

    def simulate_like(self, data: Any, seed: Seed) -> Data:
        rng = generator(seed)
        one = Rates(data, self._plain.one(int(rng.integers(self.draws.size))))
        rows = one.fitted_rows
        counts = one.in_rows(rows).simulate(rng)[0]
        if data.counts is not None:
            return data.with_counts(counts) if isinstance(data, CountData) else data.with_events(counts)
        owners, (knots, heights) = np.repeat(np.arange(len(rows)), counts), data.exposure
        running = np.append(0, np.cumsum(heights * np.diff(knots)))  # Within a cell, events follow the exposure.
        lower, upper = (np.interp(self.line.position(each[owners]), knots, running) for each in (rows.start, rows.end))
        times = self.line.start + self.line.length * np.interp(rng.uniform(lower, upper), running, knots)
        order = np.argsort(times)
        return data.with_events(times[order], None if data.group is None else rows.frame[GROUP].array[owners[order]])

    def expected_events(self) -> np.ndarray:
        blocks = in_blocks(self.in_rows, self.fitted_rows, self.draws.size)
        return np.sum([law.expected.sum(axis=1) for _, law in blocks], axis=0)

    def log_score(self, new: Data) -> float:
        from scipy.special import gammaln, logsumexp, xlogy

        total = np.sum([block.sum(axis=1) for block in self.pointwise(new)], axis=0)
        if isinstance(new, EventData) and new.counts is not None:  # As for other models, it is the density of times.
            rows = self.rows_of(new)
            total += np.sum(gammaln(rows.count + 1) - xlogy(rows.count, rows.exposure))
        return float(logsumexp(total) - np.log(self.draws.size))

    def held_out_terms(self, held: Data) -> HeldOut:
        assert isinstance(held, EventData)
        if held.counts is not None:
            return super().held_out_terms(held)
        parts = [
            (view.intensity(own.ordered()).mean, view.mass(exposed(own)).mean) for view, own in self.by_group(held)
        ]
        rates = np.concatenate([each for each, _ in parts])
        return HeldOut(np.log(rates), np.ones(len(rates)), float(sum(integral for _, integral in parts)))

    def by_group(self, events: EventData) -> list[tuple[Curve, EventData]]:
        if not self.is_poisson:
            return super().by_group(events)
        if events.group is None:
            require_covariates(pd.DataFrame(), self.terms)
            return [(self, events)]
        require_covariates(pd.DataFrame(columns=[GROUP]), self.terms)
        return [(self._at(pd.DataFrame({GROUP: [level]})), events.of_group(level)) for level in events.group.categories]

    @functools.cached_property
    def fitted_rows(self) -> Rows:
        """The rows of counts, or the cells in which the events were counted."""
        if self.data.counts is not None:
            return as_rows(self.data)
        return counted_in(self.data, np.append(np.arange(0, 1 - 1e-6 * self.terms.step, self.terms.step), 1))

    def notes(self) -> list[str]:
        notes = super().notes()
        if not self.is_poisson:
            notes.append("A row's count with the mean m has the variance m + dispersion x m^2.")
        if self.terms.levels or self.terms.means:
            notes.append("Curves and counts are for the mean covariates, and the average of any levels.")
        return notes

    def data_notes(self) -> list[Note]:
        """The data judge their dispersion without any cycle or covariate, so that is left to the fit's own check."""
        return [note for note in self.data.notes() if not note.assumes_poisson]

    def light_tailed(self) -> bool:
        return False

    @functools.cached_property
    def _longest(self) -> float:
        if self.data.counts is None:
            return self.terms.step
        rows = self.fitted_rows
        return float(np.max((rows.end - rows.start)[rows.weight > 0])) / self.line.length

    def _at(self, row: pd.DataFrame) -> "Rates":
        view = object.__new__(Rates)
        vars(view).update(data=self.data, line=self.line, reach=self.reach, reader=self.reader, terms=self.terms)
        view._plain, view.draws = self._plain, AtCovariates(self._plain, self.terms, row)
        return view

    def _in_region(self, pieces: Pieces) -> InRows:
        """Return the law of the count in these pieces together, for a unit of exposure at this view's covariates."""
        cells = np.maximum(np.rint((pieces.upper - pieces.lower) / self.terms.step), 1).astype(int)
        sums = np.zeros((2, self.draws.size, 1))
        for lower, upper, count in zip(pieces.lower, pieces.upper, cells, strict=True):
            middles = lower + (upper - lower) * (np.arange(count) + 0.5) / count
            for block in np.array_split(middles, 1 + count * self.draws.size // BLOCK_VALUES):
                masses = self.draws.intensity(block) * (upper - lower) / count
                sums[..., 0] += [masses.sum(axis=1), np.sum(masses**2, axis=1)]
        likelihood, share = self.draws.likelihood, sums[1] / np.maximum(sums[0] ** 2, 1e-300)
        return InRows(sums[0], likelihood.at(each * share for each in likelihood.priors))

    def _no_event(self, regions: Regions, columns: slice) -> np.ndarray:
        if self.is_poisson:
            return super()._no_event(regions, columns)
        laws = [self._in_region(regions.pieces(slice(each, each + 1))) for each in range(columns.start, columns.stop)]
        return np.hstack([law.likelihood.pmf(0, law.expected) for law in laws])
