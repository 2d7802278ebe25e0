"""The derivatives of the subjects' log likelihood, on the host.

Write L' and L'' for those of a unit's expected count. With a frailty's conditional mean m and variance v, the unit adds
-m L' to the gradient, and m L'' - v L' L'^T to the information. An interval-censored event also adds a multiple of D',
where D is the expected count in its interval.

If the times of events are unknown, that observed information need not be positive. A panel then gets the expected
information about the levels. Interval-censored times get the sum of the squares of the subjects' own gradients, which
has the same expectation.
"""

import numpy as np

from jaxpp.likelihoods.cells import Quadratic
from jaxpp.likelihoods.histories import Histories, Kinds, Logs
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.time_at_risk import RunningTotals, TimeAtRisk
from jaxpp.numerics.either import AnyArray


class HistoryDerivatives:
    """They leave out the sum of the events' log relative risks, which is linear."""

    def __init__(self, data: Histories, logs: Logs, likelihood: Likelihood) -> None:
        self._data, self._likelihood, (self._levels, self._risks) = data, likelihood, map(np.exp, logs)
        of_profiles = (self._levels @ data.exposure) * self._risks
        self._expected = data.by_unit(of_profiles)
        self._mean, self._variance = map(np.array, likelihood.frailty_moments(data.events, self._expected))
        self._seen = Logs(np.array(data.counts), np.zeros(len(of_profiles)))
        if data.visits is not None:
            shares, counts = data.visits
            self._seen.levels[:] += self._levels * (shares @ (counts / (self._levels @ shares)))
        if data.censored is not None:
            exposure, profiles, counts = data.censored
            within = (self._levels @ exposure) * self._risks[profiles]
            by_within, mean = self._slopes_of_interval(within, profiles)
            self._seen.levels[:] += self._levels * (exposure @ (counts * by_within * self._risks[profiles]))
            self._seen.risks[:] += np.bincount(profiles, counts * by_within * within, len(of_profiles))
            self._mean[data.unit_of(profiles)] = mean
        self._means = self._mean[data.unit_of(np.arange(len(of_profiles)))]  # of each profile
        self.fitted = Logs(self._levels * (data.exposure @ (self._risks * self._means)), of_profiles * self._means)

    @property
    def gradients(self) -> Logs:
        """Those in the log levels and in the log relative risks."""
        return Logs(self._seen.levels - self.fitted.levels, self._seen.risks - self.fitted.risks)

    def expansion(self, basis: np.ndarray | None, design: np.ndarray) -> Quadratic:
        """Expand in the weights of the (cells, weights) `basis`, and then of the (profiles, weights) `design`.

        With no basis, each cell has a weight.
        """
        data, (of_levels, of_risks) = self._data, self.gradients
        gradient = np.append(of_levels if basis is None else of_levels @ basis, of_risks @ design)
        if data.kinds is not None:
            scores = self._scores(data.kinds, basis, design)
            return Quadratic(gradient, (scores.T * data.kinds.counts) @ scores)
        cross = self._levels[:, None] * (data.exposure @ (design * (self._risks * self._means)[:, None]))
        cross = cross if basis is None else basis.T @ cross
        information = np.block([[self._about_levels(basis), cross], [cross.T, (design.T * self.fitted.risks) @ design]])
        if data.owners is not None:
            slopes = data.by_unit(self._slopes(data.exposure, slice(None), basis, design))
            information -= (slopes.T * self._variance) @ slopes
        return Quadratic(gradient, information)

    def _about_levels(self, basis: np.ndarray | None) -> np.ndarray:
        if self._data.schedule is None:
            return np.diag(self.fitted.levels) if basis is None else (basis.T * self.fitted.levels) @ basis
        exposure, intervals, profiles = self._data.schedule
        slopes, at_risk = (
            self._by_levels(exposure, basis),
            np.bincount(intervals, (self._risks * self._means)[profiles]),
        )
        return (slopes.T * (at_risk / np.maximum(self._levels @ exposure, 1e-300))) @ slopes

    def _scores(self, kinds: Kinds, basis: np.ndarray | None, design: np.ndarray) -> np.ndarray:
        """Return the gradient of each kind of subject's own log likelihood."""
        before, within, event_cells, profiles, _ = kinds
        expected = (self._levels @ within) * self._risks[profiles]
        by_within = (expected > 0) * self._slopes_of_interval(np.where(expected > 0, expected, 1), profiles)[0]
        scores = by_within[:, None] * self._slopes(within, profiles, basis, design)
        scores -= self._means[profiles, None] * self._slopes(before, profiles, basis, design)
        functions, exact = np.eye(len(self._levels)) if basis is None else basis, event_cells >= 0
        scores[exact] += np.hstack([functions[event_cells[exact]], design[profiles[exact]]])
        return scores

    def _slopes(
        self, exposure: TimeAtRisk, profiles: np.ndarray | slice, basis: np.ndarray | None, design: np.ndarray
    ) -> np.ndarray:
        """Return the (columns, weights) derivatives of the expected counts in a table's columns."""
        by_risks = design[profiles] * (self._levels @ exposure)[:, None]
        return np.hstack([self._by_levels(exposure, basis), by_risks]) * self._risks[profiles, None]

    def _by_levels(self, exposure: TimeAtRisk, basis: np.ndarray | None) -> np.ndarray:
        """The same in the levels' weights alone, and for a relative risk of 1."""
        if basis is None and not isinstance(exposure, RunningTotals):
            return np.asarray(exposure).T * self._levels
        return np.transpose((np.diag(self._levels) if basis is None else basis.T * self._levels) @ exposure)

    def _slopes_of_interval(self, within: np.ndarray, profiles: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivative of log(F(0, L) - F(0, L + D)) in D, and minus that in L. Use F' = -m F."""
        before, within = self._expected[self._data.unit_of(profiles)], np.maximum(within, 1e-100)
        with np.errstate(over="ignore"):
            odds = 1 / np.expm1(-np.asarray(self._likelihood.log_no_event(before, within)))  # of no event within
        early, late = (
            np.asarray(self._likelihood.frailty_moments(0 * before, before + each)[0]) for each in (0, within)
        )
        return late * odds, early + (early - late) * odds
