"""The predictive distribution of a count."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.posterior.estimates.estimate import Estimate, check_level


class PredictiveCount:
    """The distribution of the number of events in new replicates. `Posterior.predict_count` returns it.

    It is a Poisson distribution, averaged over the posterior of its mean.

    Example:
        >>> count = pp.fit(pp.datasets.coal()).predict_count()
        >>> round(count.mean, -1)
        190.0
    """

    def __init__(self, expected: Estimate, replicates: float = 1) -> None:
        self._expected, self._replicates = expected, replicates

    @property
    def mean(self) -> float:
        """The predictive mean."""
        return self._replicates * float(self._expected.mean)

    def pmf(self, k: ArrayLike) -> np.ndarray:
        """Compute the probability of exactly `k` events.

        Args:
            k: A count, or an array of counts of any shape.

        Returns:
            Probabilities in the shape of `k`.

        Example:
            >>> count = pp.fit(pp.datasets.coal()).predict_count((1950, 1951))
            >>> print(count.pmf(range(20)).sum().round(3))
            1.0
        """
        counts = np.asarray(k, dtype=np.float64)
        values = [self._probability(count) if count >= 0 and count.is_integer() else 0.0 for count in counts.flat]
        return np.reshape(values, counts.shape)[()]

    def interval(self, level: float = 0.95) -> tuple[int, int]:
        """Compute an equal-tailed prediction interval.

        Args:
            level: The least probability that the interval holds.

        Returns:
            The whole numbers `(lower, upper)`, both of which are inside.

        Example:
            >>> constant = pp.fit(pp.datasets.coal(), pp.IndependentGamma(bins=1))
            >>> constant.predict_count((1920, 1921)).interval(0.9)
            (0, 4)
        """
        tail = check_level(level)
        return self._quantile(tail), self._quantile(1 - tail)

    def __repr__(self) -> str:
        return f"PredictiveCount(mean={self.mean:.4g}, 95% interval={self.interval()})"

    @property
    def _rates(self) -> np.ndarray:
        return self._replicates * np.minimum(self._expected.draws.ravel(), 1e280)

    def _probability(self, count: float) -> float:
        from scipy.special import gammaln, xlogy

        return float(np.exp(xlogy(count, self._rates) - self._rates - gammaln(count + 1)).mean())

    def _cdf(self, count: int) -> float:
        from scipy.special import gammaincc

        return float(gammaincc(count + 1.0, self._rates).mean())

    def _quantile(self, probability: float) -> int:
        below, above = -1, 1
        while self._cdf(above) < probability:
            below, above = above, 2 * above
        while above - below > 1:
            middle = (below + above) // 2
            below, above = (middle, above) if self._cdf(middle) < probability else (below, middle)
        return above


class KnownCount(PredictiveCount):
    def __init__(
        self, expected: Estimate, replicates: float, pmf: Callable[[float], float], cdf: Callable[[int], float]
    ) -> None:
        super().__init__(expected, replicates)
        self._exact_pmf, self._exact_cdf = pmf, cdf

    def _probability(self, count: float) -> float:
        return float(self._exact_pmf(count))

    def _cdf(self, count: int) -> float:
        return float(self._exact_cdf(count))


def mixture_count(expected: Estimate, replicates: float, likelihood: Likelihood) -> PredictiveCount:
    """Average a likelihood over the draws of its mean. Each of its parameters is a column, with a value for each."""
    if likelihood.is_poisson:
        return PredictiveCount(expected, replicates)
    means = replicates * np.minimum(expected.draws.reshape(-1, 1), 1e280)
    law = likelihood if replicates == 1 else likelihood.of_sum(replicates)
    return KnownCount(expected, replicates, lambda k: law.pmf(k, means).mean(), lambda k: law.cdf(k, means).mean())
