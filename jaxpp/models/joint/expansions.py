"""The two likelihoods as the Laplace approximation sees them: counts in bins, and subjects with effects."""

from typing import NamedTuple

import numpy as np

from jaxpp.hyperparameters import support_bounds, tabulate_prior
from jaxpp.likelihoods import frailty
from jaxpp.likelihoods.curvature import curvature
from jaxpp.likelihoods.subjects import Subjects
from jaxpp.models.coefficients import normal_stand_in
from jaxpp.models.joint.laplace import Expansion
from jaxpp.numerics.arrays import as_leaf, pad, padded_leaf
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.samplers.coefficients import Coefficients
from jaxpp.samplers.joint.target import Regression, RegressionDraw

_DIFFERENCE = 0.1  # in the frailty's unconstrained variance, over which derivatives are taken
_LEAST_INFORMATION = 0.2  # about that coordinate, where its log density is not concave


class BinnedCounts(NamedTuple):
    counts: np.ndarray
    exposure: np.ndarray

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(self.counts), np.log(max(self.counts.sum(), 1) / self.exposure.sum())), np.empty(0)

    def fitted(self, log_levels: np.ndarray) -> np.ndarray:
        return self.exposure * np.exp(np.where(self.exposure > 0, log_levels, 0))

    def expand(self, log_levels: np.ndarray, lift: np.ndarray, effects: np.ndarray) -> Expansion:
        fitted = self.fitted(log_levels + lift)
        no_effects = np.empty(0), np.empty((0, len(fitted))), np.empty((0, 0))
        return Expansion(log_levels, self.counts - fitted, np.diag(fitted), *no_effects)

    def step_length(self, change: np.ndarray) -> float:
        return 0.0


class SubjectEffects:
    """Subjects on unpadded bins. Their effects are the whitened coefficients, and then the unconstrained variance."""

    def __init__(self, subjects: Subjects, coefficients: Coefficients | None, variance: Hyperparameter | None) -> None:
        self.subjects, self.coefficients, self.variance = subjects, coefficients, variance
        self._centre = np.empty(0) if coefficients is None else np.asarray(coefficients.centre)
        self._root = np.empty((0, 0)) if coefficients is None else np.asarray(coefficients.root)
        self._learned = self._root.shape[1]
        self._table = tabulate_prior(variance) if is_learned(variance) else None
        self._prior_mean, self._prior_precision = np.zeros((2, len(self._centre)))
        if coefficients is not None and self._learned:
            self._prior_mean, sd = normal_stand_in(coefficients)
            self._prior_precision = sd**-2.0
        # In each bin, with every unit weighted by its relative risk at the first guess of theta.
        self.exposure = np.asarray(subjects.exposure) @ np.exp(self._centre @ subjects.design - subjects.typical)

    @property
    def counts(self) -> np.ndarray:
        """The events in each bin. A panel's are spread evenly over their intervals."""
        visits = self.subjects.visits
        return np.asarray(self.subjects.counts if visits is None else visits.shares @ visits.counts)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        effects = np.append(np.zeros(self._learned), [] if self._table is None else [self._table.mode])
        return BinnedCounts(self.counts, self.exposure).start()[0], effects

    def expand(self, log_levels: np.ndarray, lift: np.ndarray, effects: np.ndarray) -> Expansion:
        from scipy.linalg import block_diag

        bins, (theta, variance) = len(log_levels), self._natural(effects)
        found = curvature(self.subjects, np.where(self.exposure > 0, log_levels + lift, 0), theta, variance)
        found.gradient[bins:] -= self._prior_precision * (theta - self._prior_mean)
        found.information[bins:, bins:] += np.diag(self._prior_precision)
        whitening = block_diag(np.eye(bins), self._root)
        gradient, information = found.gradient @ whitening, whitening.T @ found.information @ whitening
        if self._table is not None:
            slope, own, stretch = self._along_variance(effects[-1], found.expected)
            cross = -stretch * found.with_variance @ whitening
            # It must stay positive when the coefficients and the overall level are free to follow.
            others = block_diag(np.ones((bins, 1)), np.eye(self._learned))
            among_them = others.T @ information @ others + 1e-6 * np.eye(others.shape[1])
            least = _LEAST_INFORMATION + cross @ others @ np.linalg.solve(among_them, cross @ others)
            gradient = np.append(gradient, slope)
            information = np.block([[information, cross[:, None]], [cross, max(own, least)]])
        covariance = _positive_part(information[bins:, bins:], power=-1)
        slopes, step = -covariance @ information[bins:, :bins], covariance @ gradient[bins:]
        left = information[:bins, :bins] + information[:bins, bins:] @ slopes
        if self._table is not None or self.subjects.visits is not None:
            left = _positive_part(left)
        return Expansion(
            log_levels, gradient[:bins] + gradient[bins:] @ slopes, left, effects + step, slopes, covariance
        )

    def step_length(self, change: np.ndarray) -> float:
        of_log_risks = np.abs(self._root @ change[: self._learned] @ self.subjects.design).max(initial=0)
        return max(of_log_risks / 3, np.abs(change[self._learned :]).max(initial=0))

    def respect_bounds(self, expansion: Expansion, variances: np.ndarray) -> bool:
        """Move the normal that stands in for a bounded prior, so that each coefficient has its truncated moments.

        `variances` are those of the log levels. Returns whether the prior has bounds.
        """
        prior = None if self.coefficients is None else self.coefficients.prior
        if not is_learned(prior) or np.all(np.isinf(bounds := np.broadcast_arrays(*support_bounds(prior)))):
            return False
        from scipy.stats import truncnorm

        learned = slice(self._learned)
        slopes, mean = self._root @ expansion.slopes[learned], self._natural(expansion.effects)[0]
        variance = np.diag(self._root @ expansion.covariance[learned, learned] @ self._root.T) + slopes**2 @ variances
        sd = np.sqrt(variance)
        lower, upper = (np.clip((bound - mean) / sd, -300, 300) for bound in bounds)
        new_mean, new_variance = truncnorm.stats(np.minimum(lower, 299), np.maximum(upper, -299), mean, sd)
        new_mean = np.clip(new_mean, bounds[0] + 1e-3 * sd, bounds[1] - 1e-3 * sd)
        pull = self._prior_precision * self._prior_mean + new_mean / new_variance - mean / variance
        self._prior_precision = self._prior_precision + 1 / new_variance - 1 / variance
        self._prior_mean = pull / self._prior_precision
        return True

    def for_sampler(self, expansion: Expansion, capacity: int) -> tuple[Regression, RegressionDraw]:
        """Return the padded likelihood, and the draw at the expansion's centre."""
        theta, variance = self._natural(expansion.effects)
        log_levels = padded_leaf(expansion.log_levels, capacity)
        slopes = pad(expansion.slopes, capacity)
        effects = map(as_leaf, (expansion.effects, slopes, np.linalg.cholesky(expansion.covariance)))
        regression = Regression(self.subjects.padded(capacity), self.coefficients, self.variance, log_levels, *effects)
        return regression, RegressionDraw(log_levels, as_leaf(theta), None if variance is None else as_leaf(variance))

    def _natural(self, effects: np.ndarray) -> tuple[np.ndarray, float | None]:
        theta = self._centre + self._root @ effects[: self._learned]
        if self._table is not None:
            return theta, float(self._table.value(effects[-1]))
        assert not is_learned(self.variance)
        return theta, self.variance

    def _along_variance(self, free: float, expected: np.ndarray) -> tuple[float, float, float]:
        """Return the log posterior's slope and information in the unconstrained variance, and the variance's slope."""
        assert self._table is not None and self.subjects.owners is not None
        nearby, events = free + _DIFFERENCE * np.arange(-1.0, 2.0), np.asarray(self.subjects.owners.events)
        variances = self._table.value(nearby)
        below, here, above = self._table.log_density(nearby) + np.sum(
            frailty.log_factor(variances[:, None], events, expected), axis=1
        )
        slope, stretch = np.array([above - below, variances[2] - variances[0]]) / (2 * _DIFFERENCE)
        return slope, (2 * here - above - below) / _DIFFERENCE**2, stretch


def _positive_part(matrix: np.ndarray, power: int = 1) -> np.ndarray:
    """Raise a symmetric matrix to a power, after lifting any eigenvalue that is not clearly positive."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values.max(initial=1)) ** power) @ vectors.T
