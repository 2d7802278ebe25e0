"""What a likelihood is. Fitting, the approximation, scores, simulation and checks all use this one definition.

A *unit* is a subject, or a row of counts. The exponential of the linear predictor is its intensity, whose integral over
its exposure is its expected count L. If it has N events, its likelihood is

    (the product of the intensity at its events) x F(N, L).

A Poisson process has the *factor* F = exp(-L). Any other law P(N | L) of the count has F = P(N | L) N! / L^N.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.learnable import Learnable

_COUNTS_AT_ONCE = 256


class Likelihood(Learnable, ABC):
    """A new one needs `log_factor` and `simulate`. The other methods follow from those, and may be replaced for speed.

    Its parameters are positive numbers, which may be arrays that broadcast against the counts.
    """

    is_poisson: ClassVar[bool] = False  # If so, units can be merged or split at will.

    @abstractmethod
    def log_factor(self, counts: AnyArray, expected: AnyArray) -> AnyArray:
        """Return log F(N, L) for each unit. Pure. It must be smooth at N = L = 0, which is padding."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, expected: np.ndarray) -> np.ndarray:
        """Draw each unit's count."""

    def frailty_moments(self, counts: AnyArray, expected: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return minus the first derivative of log F in L, and its second derivative. Pure.

        If a unit's count is Poisson given a random factor Z on its intensity, then F = E[Z^N exp(-Z L)]. These are then
        the mean and the variance of Z given the unit's data.
        """

        def slope(at: Array) -> Array:
            return jax.jvp(lambda value: self.log_factor(counts, value), (at,), (jnp.ones_like(at),))[1]

        first, second = jax.jvp(slope, (jnp.asarray(expected),), (jnp.ones_like(expected),))
        return -first, second

    def log_no_event(self, before: AnyArray, within: AnyArray) -> AnyArray:
        """Return log F(0, L + D) - log F(0, L), the log chance of still no event after a further D. Pure."""
        return self.log_factor(0 * before, before + within) - self.log_factor(0 * before, before)

    def tally(self, counts: np.ndarray) -> Any:
        """Work out on the host a pytree of vectors that speeds up `total`. They will be padded with zeros."""
        return None

    def total(self, counts: Array, expected: Array, tally: Any) -> Array:
        """Add up log F + N, whose terms are small enough for float32 however large the counts. Pure."""
        return sum_first_axis(counts + self.log_factor(counts, expected))

    def log_factors(self, counts: AnyArray, expected: AnyArray) -> np.ndarray:
        """Evaluate `log_factor` on the host, in float64."""
        with jax.enable_x64(True):
            return np.asarray(self.log_factor(np.asarray(counts, float), expected))

    def log_pmf(self, counts: AnyArray, expected: np.ndarray) -> np.ndarray:
        """Return the log of P(N | L) = F(N, L) L^N / N!."""
        from scipy.special import gammaln, xlogy

        return self.log_factors(counts, expected) + xlogy(counts, expected) - gammaln(counts + 1.0)

    def pmf(self, counts: AnyArray, expected: np.ndarray) -> np.ndarray:
        """Return P(N | L)."""
        return np.exp(self.log_pmf(counts, expected))

    def deviance_residuals(self, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the signed root of 2 log(P(N | N) / P(N | L)), which for large counts is standard normal."""
        from scipy.special import xlogy

        half = xlogy(counts, counts / np.maximum(expected, 1e-300)) + self._log_factor_lost(counts, expected)
        return np.sign(counts - expected) * np.sqrt(2 * np.maximum(half, 0))

    def _log_factor_lost(self, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return log F(N, N) - log F(N, L)."""
        return self.log_factors(counts, counts) - self.log_factors(counts, expected)

    def cdf(self, count: int, expected: np.ndarray) -> np.ndarray:
        """Return the probability of at most `count` events, for a column of expected counts."""
        blocks = np.array_split(np.arange(count + 1), 1 + max(count, 0) // _COUNTS_AT_ONCE)
        return np.sum([self.pmf(block, expected).sum(axis=-1, keepdims=True) for block in blocks], axis=0)

    def of_sum(self, units: float) -> "Likelihood":
        """Return the likelihood of the total count of so many independent units that are alike."""
        raise ValueError(f"Under {type(self).__name__}, a count can be predicted for one replicate only.")

    def conditional(self, counts: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shape and the rate of the gamma distribution that has the `frailty_moments`."""
        with jax.enable_x64(True):
            mean, variance = map(np.asarray, self.frailty_moments(counts, expected))
        mean = np.maximum(mean, 1e-100)
        rate = mean / np.maximum(variance, 1e-12 * mean**2)
        return mean * rate, rate
