"""Grambsch and Therneau's (1994) test of proportional hazards, for each covariate.

It is the score test, in Cox's partial likelihood, of b = 0 in the coefficient theta + b g(t). Here g(t) is the share of
the events that have happened by t. The score is the sum of g(t) times the Schoenfeld residual, which is an event's
covariate less the mean among those at risk.

Under `Additive`, covariates whose effects already change with time define strata, and the curved effects are offsets.
"""

import functools

import numpy as np
import pandas as pd

from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.partial import PRIOR_SD, RiskSets, event_times
from jaxpp.posterior.checks.result import Picture, Proportional
from jaxpp.posterior.plots.checks import draw_schoenfeld
from jaxpp.posterior.views import frailties
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.new_histories import with_times_drawn
from jaxpp.posterior.views.risks import EffectsOfTerms, effects_of, rows_alike

_DRAWS = 8  # of the frailties, or of interval-censored times
_QUANTILES = 5


def check_proportional(data: SubjectData, draws: Draws, rng: np.random.Generator) -> Proportional:
    """Test each coefficient that the model holds constant, and give each a panel with its residuals over time."""
    from scipy.special import ndtr

    few, coding = draws.spread(_DRAWS), data.covariate_sets[0].coding
    columns = {name: column for column in coding.levels for name in coding.names_of(column)}
    weights, strata, tested = np.ones((few.size, len(data.exit))), np.zeros(len(data.exit)), list(columns)
    if isinstance(effects := effects_of(data, few), EffectsOfTerms):
        terms, frame = effects.terms, effects.of_rows(data)
        weights *= np.exp(_bends(np.log(effects.ratio(frame)).mean(axis=0), data.design))
        strata = _strata(frame[terms.varying])
        tested = [name for name in terms.coefficient_names if name in columns and columns[name] not in terms.varying]
    if data.fatal and not draws.likelihood.is_poisson:  # Hazards are then proportional only given the frailties.
        weights *= frailties.drawn(data, few, rng)
    elif not isinstance(data, IntervalData):
        weights = weights[:1]
    fits = [
        _CoxFit(with_times_drawn(data, few.one(index), rng) if isinstance(data, IntervalData) else data, each, strata)
        for index, each in enumerate(weights)
    ]
    p_values = 2 * ndtr(-np.abs(np.mean([fit.z_scores() for fit in fits], axis=0)))
    times, counts, residuals = fits[0].scaled_residuals()
    panels = [
        Picture(f"proportional[{name}]", functools.partial(draw_schoenfeld, name, times, counts, each, theta))
        for name, each, theta in zip(columns, residuals.T, fits[0].theta, strict=True)
        if name in tested
    ]
    return Proportional({name: p for name, p in zip(columns, p_values, strict=True) if name in tested}, columns, panels)


def _bends(log_risks: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return what is left of the log risks beyond their linear part."""
    lines = np.column_stack([np.ones(len(design)), (design - design.mean(axis=0)) / np.ptp(design, axis=0)])
    return log_risks - lines @ np.linalg.lstsq(lines, log_risks)[0]


def _strata(frame: pd.DataFrame) -> np.ndarray:
    """Number the distinct rows. A number with many values is first cut at its quantiles."""
    strata = np.zeros(len(frame))
    many = [name for name in frame if frame[name].dtype.kind in "if" and frame[name].nunique() > 2 * _QUANTILES]
    cut = frame.assign(**{name: pd.qcut(frame[name], _QUANTILES, duplicates="drop") for name in many})
    for number, rows in enumerate(rows_alike(cut)):
        strata[rows] = number
    return strata


class _CoxFit:
    """The partial likelihood at its mode. The default prior keeps that finite if a covariate separates the events.

    The strata are laid one after another in time, so that no risk set has two.
    """

    def __init__(self, data: SubjectData, weights: np.ndarray, strata: np.ndarray) -> None:
        self.data, self.rows, apart = data, np.flatnonzero(data.tally > 0), 4 * data.timeline.length
        from_zero = (data.entry == 0) & (strata > 0) & (not data.unknown_times)  # An event at time 0 counts.
        spells = data.entry + apart * (strata - from_zero / 4), data.exit + apart * strata, data.tally
        sets = RiskSets.over_time(data.covariate_sets[0].centred, *spells, unknown_times=data.unknown_times)
        self.sets = sets = sets._replace(weights=weights)
        times, self.which = event_times(*spells, unknown_times=data.unknown_times)
        self.times = (times + apart / 2) % apart - apart / 2
        self.theta, root = sets.mode(0 * sets.observed, PRIOR_SD / sets.spread)
        self.covariance = root @ root.T
        self.risk, self.at_risk, self.means = sets.at_risk(self.theta)

    def z_scores(self) -> np.ndarray:
        """Return each b's score over its standard error, after allowing for the estimate of theta."""
        events, order = self.sets.events, np.argsort(self.times, kind="stable")
        g = (np.cumsum(events[order])[np.argsort(order)] - events / 2) / events.sum() - 0.5
        cross, own = (self.sets._replace(events=events * g**power).evaluate(self.theta)[2] for power in (1, 2))
        projection = self.covariance @ cross
        scores = self._score_residuals(g) - self._score_residuals(np.ones_like(g)) @ projection
        if self.data.fatal:
            variance = np.diag(own - cross @ projection)
        else:  # A subject's repeated events may be dependent, which the sandwich estimate allows for.
            variance = np.array([np.sum(np.bincount(self.data.subject, each) ** 2) for each in scores.T])
        informed = variance > 1e-12 * self.sets.spread**2
        return np.where(informed, scores.sum(axis=0) / np.sqrt(np.where(informed, variance, 1)), 0)

    def scaled_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the time, the events and the residuals of each row that has events.

        The residuals are scaled so that their mean near a time estimates the coefficients at that time.
        """
        residuals = self.sets.design[self.rows] - self.means.T[self.which].mean(axis=1)
        scaled = self.theta + self.sets.events.sum() * residuals @ self.covariance
        return self.times[self.which].mean(axis=1), self.data.tally[self.rows], scaled

    def _score_residuals(self, g: np.ndarray) -> np.ndarray:
        """Return each row's share of the score: the integral of g(t) (z - mean z(t)) over its events less its risk."""
        sets, rows = self.sets, self.rows
        jumps = g * sets.events / self.at_risk
        shares = self.risk[:, None] * (
            sets.while_at_risk(jumps * self.means).T - sets.while_at_risk(jumps)[:, None] * sets.design
        )
        at_events = g[self.which][..., None] * (sets.design[rows, None] - self.means.T[self.which])
        shares[rows] += self.data.tally[rows, None] * at_events.mean(axis=1)
        return shares
