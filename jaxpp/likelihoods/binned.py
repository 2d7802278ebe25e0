"""The cells of counts without covariates. A unit is a row of counts, or under a Poisson likelihood a whole bin."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxpp.data.counts import Counted
from jaxpp.likelihoods.cells import OnBins, Predictor, Quadratic, padded_row
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.arrays import as_leaf, dot, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace, sum_by_group
from jaxpp.numerics.trees import as_pytree


@as_pytree
@dataclass(frozen=True)
class Binned(OnBins):
    """Each log level is measured from one that fits its bin's count, which keeps the terms small."""

    reference: Array  # (bins,) that level
    counts: Array  # (bins,)
    events: Array  # (units,)
    at_reference: Array  # (units,) each one's expected count at the reference
    bin_of: Array | None = None  # (units,) each one's bin, unless the units are the bins
    tally: Any = None  # the likelihood's

    design = as_leaf(np.empty((0, 0)))

    @classmethod
    def of_bins(cls, counts: AnyArray, exposure: AnyArray) -> Self:
        """Take each bin's count and exposure. It is pure for JAX's arrays."""
        xp, counts = namespace(counts), 1.0 * counts
        observed, fitted = exposure > 0, xp.maximum(counts, 1.0)
        return cls(xp.log(fitted / xp.where(observed, exposure, fitted)), counts, counts, observed * fitted)

    @property
    def exposure(self) -> AnyArray:
        """Each bin's."""
        return self._by_bin(self.at_reference) * namespace(self.reference).exp(-self.reference)

    @classmethod
    def of_rows(cls, rows: Counted, edges: np.ndarray, likelihood: Likelihood) -> Self:
        """Take the intervals that were observed. Each lies in one bin."""
        merged, seen = cls.of_bins(*rows.in_bins(edges)), rows.weights > 0
        bin_of, events = rows.bin_of(edges)[seen].astype(np.int32), rows.counts[seen].astype(float)
        at_reference = rows.exposure[seen] * np.exp(merged.reference[bin_of])
        units = as_leaf(events), as_leaf(at_reference), as_leaf(bin_of)
        return cls(merged.reference, merged.counts, *units, likelihood.tally(events))

    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        at_events = dot(self.counts, predictor.log_levels - self.reference)
        return at_events + likelihood.total(self.events, self.expected(predictor), self.tally)

    def expected(self, predictor: Predictor) -> AnyArray:
        """Return each unit's expected count."""
        growth = namespace(predictor.log_levels).exp(predictor.log_levels - self.reference)
        return self.at_reference * (growth if self.bin_of is None else growth[self.bin_of])

    def log_factor(self, predictor: Predictor, likelihood: Likelihood) -> AnyArray:
        return likelihood.log_factor(self.events, self.expected(predictor)).sum()

    def gradient(self, predictor: Predictor, likelihood: Likelihood) -> AnyArray:
        return self.expand(predictor, likelihood).gradient

    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """With a frailty's mean m and variance v, a unit adds N - m L to the gradient and m L - v L^2 to the rest."""
        xp, expected = namespace(predictor.log_levels), self.expected(predictor)
        mean, variance = map(xp.asarray, likelihood.frailty_moments(self.events, expected))
        fitted = self._by_bin(mean * expected)
        return Quadratic(self.counts - fitted, xp.diag(fitted - self._by_bin(variance * expected**2)))

    def in_bins(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.counts), self.exposure

    def padded(self, capacity: int) -> Self:
        def to_capacity(values: Array) -> Array:
            return padded_leaf(np.asarray(values), capacity)

        padded = jax.tree.map(to_capacity if self.bin_of is None else padded_row, self)
        return replace(padded, reference=to_capacity(self.reference), counts=to_capacity(self.counts))

    @property
    def products(self) -> int:
        return 0

    @property
    def needs_float64(self) -> bool:
        """Each unit's expected count is rounded by itself, and a bin's level for all of its events."""
        return bool(np.linalg.norm(self.events) > 2e5 or self.counts.sum() > 1e6)

    def _by_bin(self, values: AnyArray) -> AnyArray:
        return values if self.bin_of is None else sum_by_group(values, self.bin_of, len(self.counts))
