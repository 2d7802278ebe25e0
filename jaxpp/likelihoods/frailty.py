"""A gamma frailty for each unit, integrated out. A unit's count is then negative binomial.

The frailty has mean 1 and variance v, and multiplies the unit's intensity. A unit with N events and the expected
count L then has the factor Gamma(1/v + N) / Gamma(1/v) v^N (1 + v L)^-(1/v + N) in place of exp(-L).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.arrays import as_leaf, dot, plus_each, sum_first_axis
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.learnable import Value
from jaxpp.numerics.special import log_gamma_peak, stirling_series
from jaxpp.numerics.trees import as_pytree

_SMALLEST_VARIANCE = 1e-12  # Below this, a frailty changes nothing that a float can show.
_STIRLING_FROM = 6.0
_LARGEST_MEAN = 1e15  # of a count that can be drawn


class Tally(NamedTuple):
    """The gamma functions depend on the count alone, and few counts differ."""

    distinct: Array  # (counts,) the values that the units' counts take
    how_many: Array  # (counts,) units have each of them


@as_pytree
@dataclass(frozen=True)
class GammaFrailty(Likelihood):
    frailty: Value  # v

    hyperparameters = ("frailty",)

    def log_factor(self, counts: AnyArray, expected: AnyArray) -> AnyArray:
        return self._count_terms(counts) + self._misfit_terms(counts, expected) - counts

    def simulate(self, rng: np.random.Generator, expected: np.ndarray) -> np.ndarray:
        frailties = rng.gamma(self._shape, 1 / self._shape, np.shape(expected))
        return rng.poisson(np.minimum(frailties * expected, _LARGEST_MEAN))

    def frailty_moments(self, counts: AnyArray, expected: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The frailty's prior is Gamma(1/v, 1/v), and so its posterior is Gamma(1/v + N, 1/v + L)."""
        shape, rate = self._shape + counts, self._shape + expected
        return shape / rate, shape / rate**2

    def log_no_event(self, before: AnyArray, within: AnyArray) -> AnyArray:
        return -self._shape * namespace(self.frailty, within).log1p(within / (self._shape + before))

    def tally(self, counts: np.ndarray) -> Tally:
        distinct, how_many = np.unique(counts, return_counts=True)
        return Tally(as_leaf(distinct), as_leaf(how_many.astype(float)))

    def total(self, counts: Array, expected: Array, tally: Tally) -> Array:
        of_counts = dot(self._count_terms(tally.distinct), tally.how_many)
        return of_counts + sum_first_axis(self._misfit_terms(counts, expected))

    def cdf(self, count: int, expected: np.ndarray) -> np.ndarray:
        from scipy.stats import nbinom

        shape = np.minimum(self._shape, 1e8)  # A larger one would round the chance to 1, and is as good as infinite.
        return nbinom.cdf(count, shape, shape / (shape + expected))

    def of_sum(self, units: float) -> "GammaFrailty":
        """The mean of independent gamma frailties is again one, with a smaller variance."""
        return GammaFrailty(self.frailty / units)

    def _log_factor_lost(self, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return -self._misfit_terms(counts, expected)

    @property
    def _shape(self) -> AnyArray:
        return 1 / namespace(self.frailty).maximum(self.frailty, _SMALLEST_VARIANCE)

    def _misfit_terms(self, counts: AnyArray, expected: AnyArray) -> AnyArray:
        """Return the part of log F that depends on L. It is 0 at L = N, and N - L as v goes to 0."""
        shape = plus_each(self._shape, counts)
        xp, excess = namespace(shape, expected), (expected - counts) / shape
        # Where a path has gone far astray, the excess may round to -1. The density must not be infinite there.
        return -shape * xp.log1p(xp.maximum(excess, xp.finfo(excess.dtype).eps - 1))

    def _count_terms(self, counts: AnyArray) -> AnyArray:
        """Return the rest of it, plus N. That goes to 0 with v, and is written so that nothing cancels on the way."""
        xp, shape = namespace(self.frailty, counts), self._shape
        large = xp.maximum(shape, _STIRLING_FROM)
        by_series = stirling_series(large + counts) - stirling_series(large) - xp.log1p(counts / large) / 2
        return xp.where(shape < _STIRLING_FROM, log_gamma_peak(shape) - log_gamma_peak(shape + counts), by_series)
