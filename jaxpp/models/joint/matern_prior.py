"""The Matérn process as the Laplace approximation sees it: a dense covariance, for about a thousand bins at most."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.models.joint.expansions import BinnedCounts
from jaxpp.models.joint.laplace import Approximation, Expansion, approximate
from jaxpp.numerics.arrays import as_leaf, pad, padded_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.numerics.matern import matern_correlation, wrapped_correlation
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.samplers.hyperproposal import Moments
from jaxpp.samplers.joint.matern_maps import Dense, Filtered, MeanPrior, Process

_APPROXIMATE_ON = (96, 256, 1024)  # bins at most, of which the fewest that can follow the counts are used


class MaternPrior(NamedTuple):
    hyperparameters: tuple[Hyperparameter, ...]  # the lengthscale and the amplitude
    mean: float  # the prior mean of the log levels
    mean_sd: float  # the prior sd of the process's own mean, which 0 fixes
    events: int  # in the data
    edges: np.ndarray  # of the bins, in the lengthscale's unit
    closed: bool

    @property
    def grid_sides(self) -> tuple[int, ...]:
        return 9, 64  # Each lengthscale costs an eigendecomposition, which then serves every amplitude.

    @property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def covariance(self, lengthscale: float, amplitude: float = 1.0) -> np.ndarray:
        """Return that of the log levels, given the process's mean."""
        distance = np.abs(self.middles[:, None] - self.middles) / lengthscale
        if self.closed:
            return amplitude**2 * wrapped_correlation(distance, np.ptp(self.edges) / lengthscale)
        return amplitude**2 * matern_correlation(distance, np.exp)

    def condition(self, expansion: Expansion, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.linalg import solve_triangular

        (weights, observations), covariance = self._observed(expansion), self.covariance(*values) + self.mean_sd**2
        cross = covariance @ weights
        signal = weights.T @ cross
        factor = np.linalg.cholesky(signal + _noise_beside(signal))
        solved = solve_triangular(factor, np.column_stack([observations, cross.T]), lower=True, check_finite=False)
        variance = np.diag(covariance) - np.sum(solved[:, 1:] ** 2, axis=0)
        return self.mean + solved[:, 0] @ solved[:, 1:], np.maximum(variance, 1e-12 * np.diag(covariance))

    def log_evidence(self, expansion: Expansion, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        (weights, observations), (lengthscales, amplitudes) = self._observed(expansion), axes
        signals, modes = np.linalg.eigh([weights.T @ self.covariance(each) @ weights for each in lengthscales])
        variances = 1 + amplitudes[:, None] ** 2 * np.maximum(signals, 0)[:, None]
        # The unknown mean adds a term of rank one to the covariance, which Sherman and Morrison's formula takes in.
        seen, constant = (observations @ modes)[:, None], (self.mean_sd * weights.sum(axis=0) @ modes)[:, None]
        precision, gradient = 1 + np.sum(constant**2 / variances, axis=2), np.sum(constant * seen / variances, axis=2)
        given_mean = np.sum(np.log(variances) + seen**2 / variances, axis=2)
        return -(given_mean + np.log(precision) - gradient**2 / precision) / 2

    def estimate_of_mean(self, approximation: Approximation) -> float:
        """Return the approximate posterior mean of the process's own mean."""
        weights, observations = self._observed(approximation.expansion)
        signal, constant = weights.T @ self.covariance(*approximation.values) @ weights, weights.sum(axis=0)
        solved = self.mean_sd**2 * np.linalg.solve(signal + _noise_beside(signal), constant)
        return self.mean + solved @ observations / (1 + solved @ constant)

    def process(self, capacity: int, mean: float) -> Process:
        """Return the prior as the sampler holds it, measured from an estimate of the `mean`."""
        widths = np.diff(self.edges)
        gaps = padded_leaf((widths + np.roll(widths, 1)) / 2, capacity)
        prior = MeanPrior(*map(as_leaf, np.array([self.mean - mean, self.mean_sd, self.events])))
        return Process(as_leaf(mean), prior if self.mean_sd else None, gaps, () if self.closed else None)

    def level_map(self, approximation: Approximation, capacity: int) -> Dense:
        """Return what the sampler needs for subjects."""
        mean = self.estimate_of_mean(approximation)
        weights, observations = self._replace(mean=mean)._observed(approximation.expansion)
        square = pad(pad(weights.T, capacity).T, capacity)
        return Dense(self.process(capacity, mean), as_leaf(square), padded_leaf(observations, capacity))

    @one_blas_thread()
    def for_counts(self, data: BinnedCounts, capacity: int) -> tuple[Filtered, Moments, np.ndarray]:
        """Return the sampler's map, the hyperparameters' moments, and the log levels at the centre.

        Many bins are merged into fewer for the approximation, unless its interpolated result then misses the counts.
        """
        for most in _APPROXIMATE_ON:
            moments, mean, log_levels, lift = self._on_merged_bins(data, most)
            weight = data.fitted(log_levels + lift)
            squared_errors = (data.counts - weight) ** 2 / (weight + 1)
            noise = np.sum(weight / (weight + 1))
            if most >= len(weight) or squared_errors.sum() < noise + 3 * np.sqrt(2 * noise + 1):
                break
        pull = data.counts - weight + weight * (log_levels - mean)
        filtered = Filtered(self.process(capacity, mean), padded_leaf(weight, capacity), padded_leaf(pull, capacity))
        return filtered, moments, log_levels

    def _on_merged_bins(self, data: BinnedCounts, most: int) -> tuple[Moments, float, np.ndarray, np.ndarray]:
        """Return the hyperparameters' moments, the process's mean, and each original bin's log level and its lift."""
        bins = len(data.counts)
        firsts = np.arange(0, bins, -(-bins // most))
        coarse = self._replace(edges=self.edges[[*firsts, bins]])
        found = approximate(coarse, BinnedCounts(*(np.add.reduceat(each, firsts) for each in data)))
        log_levels, lift = (
            np.interp(self.middles, coarse.middles, each, period=np.ptp(self.edges) if self.closed else None)
            for each in (found.expansion.log_levels, found.lift)
        )
        return found.moments, coarse.estimate_of_mean(found), log_levels, lift

    def _observed(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """Write the expansion as observations, with unit noise, of weighted sums of the centred log levels."""
        from scipy.linalg import solve_triangular

        floor = 1e-6 + 1e-10 * np.diag(expansion.information).max()
        weights = np.linalg.cholesky(expansion.information + floor * np.eye(len(expansion.gradient)))
        residuals = solve_triangular(weights, expansion.gradient, lower=True, check_finite=False)
        return weights, (expansion.log_levels - self.mean) @ weights + residuals


def _noise_beside(signal: np.ndarray) -> np.ndarray:
    """Return the identity, raised enough that rounding errors in `signal` leave their sum positive definite."""
    return (1 + 1e-13 * np.trace(signal)) * np.eye(len(signal))
