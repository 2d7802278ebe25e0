"""Cox's partial likelihood, which on the host gives a sampler its bearings and shows trouble in the data."""

from typing import Any, NamedTuple

import numpy as np

PRIOR_SD = 2.5  # of a coefficient times its covariate's sd, by default
_UNRESOLVED = 0.1  # the relative error in a subject's expected count that spreading events over intervals may leave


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
        shares = np.array([0.125, 0.375, 0.625, 0.875] if unknown_times else [1.0])
        when = (exit[:, None] - (exit - entry)[:, None] * (1 - shares))[tally > 0]
        times, which = np.unique(when.ravel(), return_inverse=True)
        events = np.bincount(which, np.repeat(tally[tally > 0], len(shares)) / len(shares), len(times))
        first, last = (
            np.searchsorted(times, np.where(entry > 0, entry, -1), "right"),
            np.searchsorted(times, exit, "right"),
        )
        return cls(design, np.ones(len(design)), first, last, events, tally @ design)

    @property
    def spread(self) -> np.ndarray:
        """Each covariate's sd."""
        return np.sqrt(np.average(self.design**2, axis=0, weights=self.weights))

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the log partial likelihood, its gradient, the information, and each unit's expected count."""
        linear = self.design @ theta
        risk = self.weights * np.exp(linear - linear.max())
        sums = np.zeros((len(self.events) + 1, 1 + len(theta)))
        for ends, sign in ((self.last, 1), (self.first, -1)):
            for column, values in zip(sums.T, (risk, *(risk * self.design.T)), strict=True):
                column += sign * np.bincount(ends, values, len(column))
        at_risk, *weighted = np.cumsum(sums[::-1], axis=0)[-2::-1].T
        running, means = (
            np.append(0, np.cumsum(self.events / at_risk)),
            np.reshape(weighted, (-1, len(at_risk))) / at_risk,
        )
        expected = risk * (running[self.last] - running[self.first])
        value = self.observed @ theta - self.events @ (np.log(at_risk) + linear.max())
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


def cautions(data: Any, *, repeated: bool) -> list[str]:
    """Name covariates that separate the events, and for `repeated` events say if they are overdispersed."""
    risk_sets = data._risk_sets() if data._parts or repeated else []
    found = [_separation(sets, part.coding.names) for sets, part in zip(risk_sets, data._parts, strict=False)]
    found += [_overdispersion(risk_sets[0], data)] if repeated else []
    return [message for message in found if message]


def _separation(sets: RiskSets, names: list[str]) -> str | None:
    """A coefficient that keeps growing as its prior widens has a likelihood with no peak."""
    zero, reach = np.zeros(len(names)), np.ptp(sets.design, axis=0)
    wide, wider = (sets.mode(zero, factor / sets.spread)[0] * reach for factor in (100, 1000))
    if not len(loose := np.flatnonzero((np.abs(wider - wide) > 2) | (np.abs(wider) > 300))):
        return None
    return (
        f"{', '.join(repr(names[index]) for index in loose)} separates the events: the likelihood keeps rising as the "
        "coefficient grows, so only its prior bounds it. Merge a level that has no events, or choose that prior."
    )


def _overdispersion(sets: RiskSets, data: Any) -> str | None:
    """Dean and Lawless's (1989) score test on each subject's total, at three standard errors."""
    if not sets.events.any():
        return None
    theta = sets.mode(0 * sets.observed, PRIOR_SD / sets.spread)[0] if len(sets.observed) else sets.observed
    counts, expected = (np.bincount(data._subject, each) for each in (data._tally, sets.evaluate(theta)[3]))
    excess, squares = np.sum((counts - expected) ** 2 - counts), np.sum(expected**2)
    if excess <= max(3 * np.sqrt((2 + 4 / len(counts)) * squares), data._unknown_times * _UNRESOLVED**2 * squares):
        return None
    return (
        f"The subjects' counts are overdispersed: they vary {1 + excess / counts.sum():.1f} times as much as Poisson "
        "counts would. Subjects differ beyond their covariates, so the intervals are too narrow."
    )
