"""Survival curves and what follows from them: cumulative incidences, restricted means and medians.

Within a cell the hazards are taken to be constant. So the log of the survival S is linear there, and a cause's
incidence grows by the fall in S times that cause's share of the cell's hazard. The incidences and S then add up to 1.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Table, Times
from jaxpp.data.covariates import as_frame
from jaxpp.posterior.estimates.bands import POSITIVE, PROBABILITY, Support
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.stacking import stack
from jaxpp.posterior.views.hazards import Hazards
from jaxpp.posterior.views.regions import LineReader
from jaxpp.posterior.views.risks import Covariates, rows_alike

_BLOCK_VALUES = 1 << 24  # An average is slow to evaluate, and so should be kept.


class _Curves(NamedTuple):
    """Both have the axes (draw, edge)."""

    survival: np.ndarray
    incidence: np.ndarray | None


class Lifetimes:
    """Those of each row of covariates or of their `average`, among subjects who have survived to the time `given`."""

    def __init__(self, hazards: Hazards, covariates: Table | None, given: Times | None, *, average: bool) -> None:
        self._hazards, self._line = hazards, hazards.data.timeline
        self._reader = reader = LineReader(hazards.data, hazards.edges[[0, -1]])
        if not isinstance(average, bool | np.bool_):
            raise TypeError("average must be True or False. Give the rows to average over as `covariates`.")
        if np.asarray(given, object).ndim:
            raise ValueError(f"given must be one time, not {given!r}.")
        self._start = 0.0 if given is None else float(reader.locate(given, "given"))
        z = self._hazards.read(self._population(covariates) if average else covariates)
        if not len(z):
            raise ValueError("covariates has no rows.")
        self._groups = [z] if average else [z.take([row], axis=0) for row in range(len(z))]

    def survival(self, t: Times) -> Estimate:
        def at(z: Covariates, times: np.ndarray) -> np.ndarray:
            edges = np.union1d(self._start, times)
            return self._curves(z, edges).survival[:, np.searchsorted(edges, times)]

        return self._at_times(t, at, PROBABILITY)

    def incidence(self, t: Times, cause: int) -> Estimate:
        def at(z: Covariates, times: np.ndarray) -> np.ndarray:
            incidence = self._curves(z, edges := self._edges_through(times), cause).incidence
            assert incidence is not None
            return incidence[:, np.searchsorted(edges, times)]

        return self._at_times(t, at, PROBABILITY)

    def restricted_mean(self, t: Times) -> Estimate:
        """In a cell of the width w, the integral of S is w (S_0 - S_1) / log(S_0 / S_1)."""

        def at(z: Covariates, times: np.ndarray) -> np.ndarray:
            survival = self._curves(z, edges := self._edges_through(times)).survival
            early, late = survival[:, :-1], survival[:, 1:]
            with np.errstate(all="ignore"):
                means = np.where(late < (1 - 1e-9) * early, (early - late) / np.log(early / late), early)
            areas = np.pad(np.cumsum(means * np.diff(edges), axis=1), ((0, 0), (1, 0)))
            return self._line.length * (self._start + areas[:, np.searchsorted(edges, times)])

        if np.any(self._reader.locate(t, "t") < self._start):
            raise ValueError("A restricted mean needs a time `t` that is not before `given`.")
        return self._at_times(t, at, POSITIVE)

    def median(self) -> Estimate:
        edges = self._edges_through(np.maximum(self._line.position(self._hazards.data.exit.max()), [self._start]))

        def of_group(z: Covariates) -> Estimate:
            def evaluate(_: slice) -> np.ndarray:
                survival = self._curves(z, edges).survival
                cell, draws = np.argmax(survival <= 0.5, axis=1), np.arange(len(survival))
                early, late = survival[draws, cell - 1], survival[draws, cell]
                with np.errstate(all="ignore"):
                    share = np.log(2 * early) / np.log(early / late)
                    medians = edges[cell - 1] + share * (edges[cell] - edges[cell - 1])
                return self._line.length * np.where(cell > 0, medians, np.inf)[:, None]

            return self._estimate(evaluate, np.array(0), None, POSITIVE)

        estimates = [*map(of_group, self._groups)]
        return _Median.like(estimates[0] if len(estimates) == 1 else stack(estimates))

    def _population(self, covariates: Table | None) -> Table | None:
        """By default it is the fitted subjects, and so it is for any covariates that a single row leaves out."""
        data = self._hazards.data
        if data.frame is None or data.covariates is None:
            return covariates
        fitted, names = data.frame.iloc[data.first_rows], set(data.covariates.coding.levels)
        if covariates is None:
            return fitted
        if isinstance(covariates, pd.Series) and covariates.name not in names:
            covariates = covariates.to_dict()
        if not isinstance(covariates, Mapping | pd.DataFrame) or not set(covariates) < names:
            return covariates
        frame = as_frame(covariates, "covariates")
        return fitted.assign(**{name: frame[name].iloc[0] for name in frame}) if len(frame) == 1 else frame

    def _edges_through(self, times: np.ndarray) -> np.ndarray:
        edges = self._hazards.edges
        return np.union1d(np.append(self._start, times), edges[(edges > self._start) & (edges < times.max())])

    def _curves(self, z: Covariates, edges: np.ndarray, cause: int | None = None) -> _Curves:
        """Rows are added up one at a time, so memory does not grow with their number."""
        groups = rows_alike(z)
        survival, gains = (np.zeros((np.prod(self._hazards.shape), len(edges))) for _ in range(2))
        for row, chances in self._hazards.log_chances(z.take([rows[0] for rows in groups], axis=0), edges):
            log_survival = sum(chances[1:], chances[0])
            own = np.exp(log_survival)
            own *= len(groups[row]) / len(z)
            survival += own
            if cause is not None:
                with np.errstate(all="ignore"):
                    shares = np.nan_to_num(np.diff(chances[cause]) / np.diff(log_survival), nan=1 / len(chances))
                gains[:, 1:] -= np.diff(own) * shares
        return _Curves(np.minimum(survival, 1), None if cause is None else np.cumsum(gains, axis=1))

    def _at_times(self, t: Times, at: Callable[[Covariates, np.ndarray], np.ndarray], support: Support) -> Estimate:
        positions = self._reader.locate(t, "t")
        times, layout = np.maximum(positions.ravel(), self._start), np.arange(positions.size).reshape(positions.shape)

        def of_group(z: Covariates) -> Estimate:
            return self._estimate(lambda part: at(z, times[part]), layout, self._reader.labels(positions), support)

        estimates = [*map(of_group, self._groups)]
        return estimates[0] if len(estimates) == 1 else stack(estimates)

    def _estimate(
        self, evaluate: Callable[[slice], np.ndarray], layout: np.ndarray, labels: pd.Index | None, support: Support
    ) -> Estimate:
        shape, fit = self._hazards.shape, self._hazards.fit
        return Estimate(
            evaluate, shape, layout, labels, fit=fit, support=support, light_tailed=True, block_values=_BLOCK_VALUES
        )


class _Median(Estimate):
    """Its draws are infinite where survival stays above a half, which is no fault and needs no warning."""

    @classmethod
    def like(cls, estimate: Estimate) -> Estimate:
        found = object.__new__(cls)
        found._init_like(estimate, estimate._evaluate, light_tailed=False)
        return found

    @cached_property
    def mean(self) -> np.ndarray:
        return self._moments[0]

    @cached_property
    def sd(self) -> np.ndarray:
        return np.where(np.isinf(self.mean), np.inf, self._moments[1])[()]

    def __repr__(self) -> str:
        if self._layout.size > 1:
            return super().__repr__()
        median, lower, upper = np.ravel([self.median, *self.interval()])
        return f"Estimate(median={median:.4g}, 95% interval=({lower:.4g}, {upper:.4g}))"
