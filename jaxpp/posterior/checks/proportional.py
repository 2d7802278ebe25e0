"""Grambsch and Therneau's (1994) test of proportional hazards, for each covariate.

It is the score test, in Cox's partial likelihood, of b = 0 in the coefficient theta + b g(t). Here g(t) is the share of
the events that have happened by t. The score is the sum of g(t) times the Schoenfeld residual, which is an event's
covariate less the mean among those at risk.
"""

import functools

import numpy as np
import pandas as pd

from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.partial import PRIOR_SD, RiskSets, event_times, risk_sets_of
from jaxpp.posterior.checks.result import Picture
from jaxpp.posterior.plots.checks import draw_schoenfeld
from jaxpp.posterior.views import frailties
from jaxpp.posterior.views.draws import Draws

_FRAILTY_DRAWS = 8


def check_proportional(data: SubjectData, draws: Draws, rng: np.random.Generator) -> tuple[pd.Series, list[Picture]]:
    """Return each coefficient's p-value, and a panel for each with its residuals over time."""
    from scipy.special import ndtr

    (sets,), names = risk_sets_of(data), data.covariate_sets[0].coding.names
    weights = [sets.weights]
    if data.fatal and not draws.likelihood.is_poisson:  # Hazards are then proportional only given the frailties.
        weights = list(frailties.drawn(data, draws.spread(_FRAILTY_DRAWS), rng))
    fits = [_CoxFit(data, sets._replace(weights=each)) for each in weights]
    p_values = pd.Series(2 * ndtr(-np.abs(np.mean([fit.z_scores() for fit in fits], axis=0))), names)
    times, counts, residuals = fits[0].scaled_residuals()
    panels = [
        Picture(f"proportional[{name}]", functools.partial(draw_schoenfeld, name, times, counts, each, theta))
        for name, each, theta in zip(names, residuals.T, fits[0].theta, strict=True)
    ]
    return p_values, panels


class _CoxFit:
    """The partial likelihood at its mode. The default prior keeps that finite if a covariate separates the events."""

    def __init__(self, data: SubjectData, sets: RiskSets) -> None:
        self.data, self.sets, self.rows = data, sets, np.flatnonzero(data.tally > 0)
        self.times, self.which = event_times(data.entry, data.exit, data.tally, unknown_times=data.unknown_times)
        self.theta, root = sets.mode(0 * sets.observed, PRIOR_SD / sets.spread)
        self.covariance = root @ root.T
        self.risk, self.at_risk, self.means = sets.at_risk(self.theta)

    def z_scores(self) -> np.ndarray:
        """Return each b's score over its standard error, after allowing for the estimate of theta."""
        events = self.sets.events
        g = (np.cumsum(events) - events / 2) / events.sum() - 0.5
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
