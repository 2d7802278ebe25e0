"""Estimates and predictive counts from a closed form."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxpp.models.closed_form import ClosedForm, Features
from jaxpp.posterior.estimates.counts import KnownCount, PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.regions import Regions

_MOST_POWERS, _LONGEST_TRANSFORM = 1 << 14, 1 << 25


class ClosedFormEstimate(Estimate):
    """Takes the mean and sd from `moments`, and each quantile from `quantile` unless that is NaN. Draws do the rest."""

    def __init__(
        self, sampled: Estimate, moments: Callable[[], np.ndarray], quantile: Callable[[float], np.ndarray]
    ) -> None:
        self._init_like(sampled, sampled._evaluate, light_tailed=True)
        self._exact_moments, self._exact_quantile = moments, quantile

    @cached_property
    def mcse(self) -> np.ndarray:
        """0, since the mean is exact."""
        return np.zeros(self._layout.shape)[()]

    @cached_property
    def _moments(self) -> list[np.ndarray]:
        mean, variance = self._exact_moments()
        return [row[self._layout] for row in (mean, np.sqrt(np.maximum(variance, 0)), np.zeros_like(mean))]

    def _quantiles(self, probabilities: list[float]) -> list[np.ndarray]:
        values = np.array([self._exact_quantile(probability)[self._layout] for probability in probabilities])
        return list(
            np.where(np.isnan(values), super()._quantiles(probabilities), values) if np.isnan(values).any() else values
        )

    def _convergence(self) -> list[np.ndarray]:
        return [np.full(self._layout.shape, float(self._size)), np.ones(self._layout.shape)]


def gamma_estimate(sampled: Estimate, weights: np.ndarray, shape: np.ndarray, scale: np.ndarray) -> Estimate:
    """The estimate of columns that are mixtures of gammas, with (components, columns) shapes and scales."""
    return ClosedFormEstimate(
        sampled,
        lambda: _mix(weights, shape * scale, shape * scale**2),
        lambda probability: gamma_quantile(weights, shape, scale, probability),
    )


class Masses:
    """The exact distribution of the mass of each of some regions, summed over some `replicates`."""

    def __init__(self, closed_form: ClosedForm, regions: Regions, replicates: float = 1) -> None:
        self._closed_form, self._regions, self._replicates = closed_form, regions, replicates

    def sums(self, features: Features) -> np.ndarray:
        """Return (features, components, regions)."""

        def in_all(scale: np.ndarray) -> np.ndarray:
            return features(self._replicates * scale)

        size, block = self._regions.layout.size, self._closed_form.regions_at_once()
        parts = [slice(first, min(first + block, size)) for first in range(0, max(size, 1), block)]
        sums = [self._closed_form.sums(self._regions.pieces(part), part.stop - part.start, in_all) for part in parts]
        return np.moveaxis(np.concatenate(sums, axis=1), 2, 0)

    @cached_property
    def _powers(self) -> np.ndarray:
        """The total shape, the mean and the variance under each component."""
        return self.sums(lambda scale: np.stack([scale > 0, scale, scale**2], axis=1))

    @cached_property
    def _gamma(self) -> tuple[np.ndarray, np.ndarray]:
        """Shapes and scales. A sum of gammas is gamma only if they share a scale; elsewhere the scale is NaN."""
        shape, mean, variance = self._powers
        scale = np.divide(mean, shape, out=np.zeros_like(mean), where=shape > 0)
        return shape, np.where(np.abs(scale * mean - variance) <= 1e-13 * variance, scale, np.nan)

    def moments(self) -> np.ndarray:
        """Return the mean and the variance."""
        return _mix(self._closed_form.weights, *self._powers[1:])

    def estimate(self, sampled: Estimate, *, survival: bool) -> Estimate:
        """Improve an estimate of the masses, or of exp(-mass), with what is known exactly."""
        weights = self._closed_form.weights
        if not survival:
            return ClosedFormEstimate(sampled, self.moments, lambda p: gamma_quantile(weights, *self._gamma, p))

        def moments() -> np.ndarray:
            first, excess = self.sums(lambda s: np.stack([np.log1p(s), np.log1p(s**2 / (1 + 2 * s))], axis=1))
            return _mix(weights, np.exp(-first), np.exp(excess - 2 * first) * -np.expm1(-excess))

        return ClosedFormEstimate(sampled, moments, lambda p: np.exp(-gamma_quantile(weights, *self._gamma, 1 - p)))

    def count(self, expected: Estimate) -> PredictiveCount:
        """Return the predictive count of the one region, given the estimate of its mass in one replicate."""
        from scipy.stats import nbinom

        weights, (shape, scale) = self._closed_form.weights, (part[:, 0] for part in self._gamma)
        if not np.isnan(scale).any():
            parts = nbinom(np.maximum(shape, 1e-300), 1 / (1 + scale))
            return KnownCount(
                expected, self._replicates, lambda k: weights @ parts.pmf(k), lambda k: weights @ parts.cdf(k)
            )
        if (table := self._count_table()) is None:
            return PredictiveCount(expected, self._replicates)
        running = np.cumsum(table)
        return KnownCount(
            expected,
            self._replicates,
            lambda k: table[int(k)] if k < len(table) else 0.0,
            lambda k: running[k] if k < len(table) else 1.0,
        )

    def _count_table(self) -> np.ndarray | None:
        """Convolve the terms' negative binomials, unless their tails are too long to tabulate.

        Their sum is compound Poisson: clusters of size m come at the rate sum(shape q^m) / m, q = scale / (1 + scale).
        """
        rates = np.zeros((1, len(self._closed_form.weights)))
        while len(rates) == 1 or rates[-1].max() > 1e-18:
            if len(rates) > _MOST_POWERS:
                return None
            sizes = np.arange(len(rates), len(rates) + min(len(rates) + 31, 256))
            more = self.sums(lambda s, m=sizes: (s / (1 + s))[:, None] ** m / m)[:, :, 0]  # type: ignore[misc]
            rates = np.concatenate([rates, more])
        _, mean, variance = self._powers[:, :, 0]
        length = 1 << int(np.max(mean + 12 * np.sqrt(mean + variance)) + 2 * len(rates)).bit_length()
        if length > _LONGEST_TRANSFORM:
            return None
        transforms = (np.exp(np.fft.rfft(column, length) - column.sum()) for column in rates.T)
        mixed = sum(weight * transform for weight, transform in zip(self._closed_form.weights, transforms, strict=True))
        return np.maximum(np.fft.irfft(mixed, length), 0)


def _mix(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    mean = weights @ means
    return np.stack([mean, weights @ (variances + (means - mean) ** 2)])


def gamma_quantile(weights: np.ndarray, shape: np.ndarray, scale: np.ndarray, probability: float) -> np.ndarray:
    """Invert each column's mixture of gamma distribution functions. A NaN scale gives NaN."""
    from scipy import special
    from scipy.optimize.elementwise import find_root

    each = special.gammaincinv(np.maximum(shape, 1e-300), probability) * scale
    result, highest = each.min(axis=0), each.max(axis=0)

    def excess(log_x: np.ndarray, column: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return weights @ special.gammainc(shape[:, column], np.exp(log_x) / scale[:, column]) - probability

    columns = np.flatnonzero(highest > result * (1 + 1e-14))
    bracket = np.log(np.maximum([result[columns], highest[columns]], 1e-300)) + np.array([[-1e-9], [1e-9]])
    above = excess(bracket[0], columns) < 0  # Otherwise the quantile underflows.
    if above.any():
        result[columns[above]] = np.exp(find_root(excess, tuple(bracket[:, above]), args=(columns[above],)).x)
    return result
