"""Cox's partial likelihood, which on the host gives a sampler its bearings and shows trouble in the data."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.data.subject_data import SubjectData

PRIOR_SD = 2.5  # of a coefficient times its covariate's `spread`, by default
_EXTREME = 10  # times a covariate's typical distance from its median. A normal one's values stay under 7.


class RiskSets(NamedTuple):
    """Unit j, with the weight `weights[j]`, is in the risk sets from `first[j]` up to but not `last[j]`."""

    design: np.ndarray  # (units, coefficients), centred
    weights: np.ndarray
    first: np.ndarray
    last: np.ndarray
    events: np.ndarray  # in each risk set
    observed: np.ndarray  # the sum of the events' centred covariates

    @classmethod
    def pooled(cls, design: np.ndarray, weights: np.ndarray, at_events: np.ndarray) -> "RiskSets":
        """One risk set holds every unit."""
        zero = np.zeros(len(design), int)
        return cls(design, weights, zero, zero + 1, np.array([float(len(at_events))]), at_events.sum(axis=0))

    @classmethod
    def over_time(
        cls, design: np.ndarray, entry: np.ndarray, exit: np.ndarray, tally: np.ndarray, *, unknown_times: bool
    ) -> "RiskSets":
        """Events of unknown time are spread over their interval."""
        times, which = event_times(entry, exit, tally, unknown_times=unknown_times)
        events = np.bincount(which.ravel(), np.repeat(tally[tally > 0], which.shape[1]) / which.shape[1], len(times))
        first, last = (
            np.searchsorted(times, np.where(entry > 0, entry, -1), "right"),
            np.searchsorted(times, exit, "right"),
        )
        return cls(design, np.ones(len(design)), first, last, events, tally @ design)

    @property
    def sd(self) -> np.ndarray:
        """Each covariate's standard deviation."""
        return np.sqrt(np.average(self.design**2, axis=0, weights=self.weights))

    @property
    def spread(self) -> np.ndarray:
        return spread_of(self.design, self.weights)

    @property
    def winsorised(self) -> np.ndarray:
        return _winsorised(self.design)

    def at_risk(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each unit's risk over the largest, its sum in each set, and the sets' (coefficients, sets) means."""
        linear = self.design @ theta
        risk = self.weights * np.exp(linear - linear.max())
        sums = np.zeros((len(self.events) + 1, 1 + len(theta)))
        for ends, sign in ((self.last, 1), (self.first, -1)):
            for column, values in zip(sums.T, (risk, *(risk * self.design.T)), strict=True):
                column += sign * np.bincount(ends, values, len(column))
        at_risk, *weighted = np.cumsum(sums[::-1], axis=0)[-2::-1].T
        return risk, at_risk, np.reshape(weighted, (-1, len(at_risk))) / at_risk

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """Add up, for each unit, the values of the sets that it is in. Those lie along the last axis."""
        running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
        return running[..., self.last] - running[..., self.first]

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the log partial likelihood, its gradient, the information, and each unit's expected count."""
        risk, at_risk, means = self.at_risk(theta)
        expected = risk * self.while_at_risk(self.events / at_risk)
        value = self.observed @ theta - self.events @ (np.log(at_risk) + (self.design @ theta).max())
        information = (self.design.T * expected) @ self.design - (means * self.events) @ means.T
        return value, self.observed - expected @ self.design, information, expected

    def mode(self, centre: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode under independent normal priors, and a square root of the covariance there."""
        if not self.events.any():
            return centre, np.diag(sd)
        scaled = self._replace(design=self.design * sd, observed=self.observed * sd)

        def at(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            with np.errstate(all="ignore"):
                value, gradient, information, _ = scaled.evaluate(point)
            value = (
                value - np.sum((point - centre / sd) ** 2) / 2
                if np.isfinite([value, *information.flat]).all()
                else -np.inf
            )
            return value, gradient - (point - centre / sd), information + np.eye(len(point))

        point = np.zeros(len(sd))
        value, gradient, precision = at(point)
        for _ in range(100):
            step = np.linalg.solve(precision, gradient)
            while step @ gradient > 1e-9 and (trial := at(point + step))[0] <= value:
                step /= 2
            if step @ gradient <= 1e-9:
                break
            point, (value, gradient, precision) = point + step, trial
        values, vectors = np.linalg.eigh(precision)
        return sd * point, sd[:, None] * (vectors / np.sqrt(np.maximum(values, 1))) @ vectors.T


def event_times(
    entry: np.ndarray, exit: np.ndarray, tally: np.ndarray, *, unknown_times: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times of events, and for each row that has events the numbers of its one or four times."""
    shares = np.array([0.125, 0.375, 0.625, 0.875] if unknown_times else [1.0])
    when = (exit[:, None] - (exit - entry)[:, None] * (1 - shares))[tally > 0]
    times, which = np.unique(when.ravel(), return_inverse=True)
    return times, which.reshape(when.shape)


def risk_sets_of(data: Data) -> list[RiskSets]:
    """Return those of the subjects, with or without covariates; or those of a map's raster and of its marks."""
    if isinstance(data, SubjectData):
        centred = data.design if data.covariates is None else data.covariates.centred
        exit = np.where(data.in_intervals, data.event_time, data.exit)
        return [RiskSets.over_time(centred, data.entry, exit, data.tally, unknown_times=data.unknown_times)]
    if not isinstance(data, PointData):
        return []
    sets = []
    if data.raster is not None:
        centred = data.raster.covariates.centred
        at_points = centred[data.raster.unit_at(data.box.position(data.xy))]
        sets.append(RiskSets.pooled(centred, data.ground.areas, at_points))
    if (population := data.population) is not None:
        at_points = population.coding.encode(data.marks) - population.mean
        sets.append(RiskSets.pooled(population.centred, np.ones(len(population.design)), at_points))
    return sets


def spread_of(centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each covariate's sd, unless extreme values make up most of that. It is then the winsorised sd."""
    values, sd = _winsorised(centred), np.sqrt(np.average(centred**2, axis=0, weights=weights))
    deviations = values - np.average(values, axis=0, weights=weights)
    of_bulk = np.sqrt(np.average(deviations**2, axis=0, weights=weights))
    return np.where(sd > 2 * of_bulk, of_bulk, sd)


def _winsorised(design: np.ndarray) -> np.ndarray:
    """Pull extreme values in towards their covariate's median.

    Values that equal the median do not count in the typical distance from it, so a rare level is not extreme.
    """
    medians = np.median(design, axis=0)
    distances = np.abs(design - medians).T
    reach = _EXTREME * np.array([np.median(each[each > 0]) if each.any() else 0 for each in distances])
    return np.clip(design, medians - reach, medians + reach)
