"""A Matérn 3/2 process on the bins of a line or a circle, as a term. The approximation takes its covariance whole."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxpp.hyperparameters import free_coordinates, starting_point
from jaxpp.likelihoods.binned import Binned
from jaxpp.likelihoods.cells import Predictor, Quadratic
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.numerics.arrays import as_leaf, cast, pad, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace, solve_lower
from jaxpp.numerics.learnable import Value
from jaxpp.numerics.matern import matern_correlation
from jaxpp.numerics.priors import ShiftedLogNormal
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.laplace import approximate
from jaxpp.terms.matern_coordinates import Dense, Filtered, MeanPrior, NonCentred, Process
from jaxpp.terms.newton import Sum
from jaxpp.terms.term import FROM_DATA, Coordinates, Gaussian, Layout, Term

_APPROXIMATE_ON = (96, 256, 1024)  # bins at most, of which a lone term uses the fewest that can follow the counts
_paths = jax.jit(jax.vmap(Process.path, (None, 0, 0)))


@as_pytree
@dataclass(frozen=True)
class Matern(Term):
    """Its weights are the log levels. The first two arguments are those of `LogGaussian`."""

    lengthscale: Value = None
    amplitude: Value = None
    counts_bins: bool = field(default=False, metadata={"static": True})  # whether to take all bins as equally wide
    non_centred: bool = field(default=False, metadata={"static": True})  # whether a lone term should ignore the data
    closed: bool = field(default=False, metadata={"static": True})
    mean: Array = FROM_DATA  # () the prior mean of the log levels
    mean_sd: Array = FROM_DATA  # () the prior sd of the process's own mean, which 0 fixes
    widths: Array = FROM_DATA  # (capacity,) of the bins, in the lengthscale's unit; 0 for padding

    hyperparameters = ("lengthscale", "amplitude")
    can_hold_level = True
    grid_sides = 9, 64  # Each lengthscale costs an eigendecomposition, which then serves every amplitude.

    def on(self, layout: Layout) -> Self:
        length, level, bins = layout.data.timeline.length, layout.level, len(layout.counts)
        mean, mean_sd = (0.0, 0.0) if level is None else (level.log_level(layout.exposure.sum(), length), level.sd)
        return type(self)(
            lengthscale=ShiftedLogNormal(np.log(length / 5), 1.0) if self.lengthscale is None else self.lengthscale,
            amplitude=ShiftedLogNormal(0.0, 0.75) if self.amplitude is None else self.amplitude,
            non_centred=self.non_centred,
            closed=layout.data.period is not None,
            mean=as_leaf(np.float64(mean)),
            mean_sd=as_leaf(np.float64(mean_sd)),
            widths=padded_leaf(
                length * (np.full(bins, 1 / bins) if self.counts_bins else np.diff(layout.edges)), layout.capacity
            ),
        )

    def functions(self, where: np.ndarray) -> None:
        return None

    def condition(self, data: Quadratic, weights: AnyArray) -> Gaussian:
        """Condition the process on the observations that stand for the data. Its covariance is never inverted."""
        xp, (loadings, observations) = namespace(weights), self._observed(data, weights, self.mean)
        covariance = self.amplitude**2 * self._correlation(len(weights), self.lengthscale) + self.mean_sd**2
        cross = loadings.T @ covariance
        factor = xp.linalg.cholesky(_with_noise(cross @ loadings))
        solved = solve_lower(factor, xp.column_stack([observations, cross]))
        innovations, gains = solved[:, 0], solved[:, 1:]
        left = covariance - gains.T @ gains + 1e-12 * xp.diag(xp.diag(covariance))
        return Gaussian(self.mean + innovations @ gains - weights, left)

    def log_evidence(self, data: Quadratic, weights: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """It is the normal log density of those observations."""
        (loadings, observations), (lengthscales, amplitudes) = self._observed(data, weights, self.mean), axes
        signals, modes = np.linalg.eigh(
            [loadings.T @ self._correlation(len(weights), each) @ loadings for each in lengthscales]
        )
        variances = 1 + amplitudes[:, None] ** 2 * np.maximum(signals, 0)[:, None]
        # The unknown mean adds a term of rank one to the covariance, which Sherman and Morrison's formula takes in.
        seen, constant = (observations @ modes)[:, None], (self.mean_sd * loadings.sum(axis=0) @ modes)[:, None]
        precision, gradient = 1 + np.sum(constant**2 / variances, axis=2), np.sum(constant * seen / variances, axis=2)
        given_mean = np.sum(np.log(variances) + seen**2 / variances, axis=2)
        return -(given_mean + np.log(precision) - gradient**2 / precision) / 2

    def coordinates(self, data: Quadratic, weights: np.ndarray, capacity: int) -> tuple[Coordinates, np.ndarray]:
        mean = self._estimate_of_mean(data, weights)
        loadings, observations = self._observed(data, weights, mean)
        square = as_leaf(pad(pad(loadings.T, capacity).T, capacity))
        dense = Dense(self._process(mean, data.information.sum()), square, padded_leaf(observations, capacity))
        return dense, pad(solve_lower(loadings, np.eye(len(weights))).T, capacity).T

    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        process = cast(self._process(float(self.mean), 0), np.float64)
        with jax.enable_x64(True):
            paths = np.asarray(_paths(process, rng.normal(size=(draws, 2 * len(self.widths))), self.lengthscale[:, 0]))
        return self.mean + self.mean_sd * rng.normal(size=(draws, 1)) + self.amplitude * paths[:, :size]

    def alone(self, cells: Binned, capacity: int) -> tuple[Coordinates, np.ndarray, Moments]:
        """A Kalman filter then conditions the process, in time linear in the bins.

        Many bins are merged into fewer for the approximation, unless its interpolated result then misses the counts.
        """
        counts, exposure = cells.in_bins(np.empty(0))
        if self.non_centred:
            return self._ignoring(counts, exposure)
        for most in _APPROXIMATE_ON:
            moments, mean, log_levels, offsets = self._on_merged_bins(counts, exposure, most)
            fitted = cells.expected(Predictor(np.where(exposure > 0, log_levels + offsets, 0), np.empty(0)))
            pearson, noise = np.sum((counts - fitted) ** 2 / (fitted + 1)), np.sum(fitted / (fitted + 1))
            if most >= len(counts) or pearson < noise + 3 * np.sqrt(2 * noise + 1):
                break
        gradient_at_mean = counts - fitted + fitted * (log_levels - mean)
        arrays = (padded_leaf(each, capacity) for each in (fitted, gradient_at_mean))
        return Filtered(self._process(mean, counts.sum()), *arrays), log_levels, moments

    def _ignoring(self, counts: np.ndarray, exposure: np.ndarray) -> tuple[Coordinates, np.ndarray, Moments]:
        average = np.log(max(counts.sum(), 1) / exposure.sum())
        free = free_coordinates(*map(starting_point, self.priors, (float(self.widths.sum()) / 5, 1.0)))
        moments = Moments(*map(as_leaf, (free, np.eye(len(free)), np.eye(len(free)))))
        process = self._process(average if self.mean_sd else float(self.mean), counts.sum())
        return NonCentred(process), np.full(len(counts), average), moments

    def _on_merged_bins(
        self, counts: np.ndarray, exposure: np.ndarray, most: int
    ) -> tuple[Moments, float, np.ndarray, np.ndarray]:
        """Return the hyperparameters' moments, the process's mean, and each original bin's log level and offset."""
        bins = len(counts)
        firsts = np.arange(0, bins, -(-bins // most))
        counts, exposure, widths = (np.add.reduceat(each[:bins], firsts) for each in (counts, exposure, self.widths))
        coarse = replace(self, widths=as_leaf(widths))
        start = np.full(len(firsts), np.log(max(counts.sum(), 1) / exposure.sum()))
        found = approximate(Sum.of((coarse,), (None,), Binned.of_bins(counts, exposure), Poisson()), (start,))
        period, (at_values,), (weights,) = widths.sum() if self.closed else None, found.model.terms, found.guess.weights
        log_levels, offsets = (
            np.asarray(np.interp(self._middles(bins), coarse._middles(len(firsts)), each, period=period))
            for each in (weights, found.guess.offsets)
        )
        assert isinstance(at_values, Matern)
        return found.moments, at_values._estimate_of_mean(found.conditionals[0].data, weights), log_levels, offsets

    def _middles(self, bins: int) -> AnyArray:
        return self.widths[:bins].cumsum() - self.widths[:bins] / 2

    def _correlation(self, bins: int, lengthscale: AnyArray) -> AnyArray:
        middles = self._middles(bins) / lengthscale
        turn = self.widths.sum() / lengthscale if self.closed else None
        return matern_correlation(abs(middles[:, None] - middles), turn)

    def _observed(self, data: Quadratic, weights: AnyArray, mean: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Write the data as observations, with unit noise, of (log levels - `mean`) @ loadings.

        The loadings are the Cholesky factor of the information.
        """
        xp = namespace(weights)
        floor = 1e-6 + 1e-10 * xp.diag(data.information).max()
        loadings = xp.linalg.cholesky(data.information + floor * xp.eye(len(weights)))
        return loadings, (weights - mean) @ loadings + solve_lower(loadings, data.gradient)

    def _estimate_of_mean(self, data: Quadratic, weights: np.ndarray) -> float:
        """Return the approximate posterior mean of the process's own mean."""
        loadings, observations = self._observed(data, weights, self.mean)
        signal = self.amplitude**2 * loadings.T @ self._correlation(len(weights), self.lengthscale) @ loadings
        constant = loadings.sum(axis=0)
        solved = self.mean_sd**2 * np.linalg.solve(_with_noise(signal), constant)
        return self.mean + solved @ observations / (1 + solved @ constant)

    def _process(self, mean: float, information: float) -> Process:
        """Return the prior as the sampler holds it, measured from an estimate of the `mean`."""
        widths = np.trim_zeros(np.asarray(self.widths), "b")
        gaps = padded_leaf((widths + np.roll(widths, 1)) / 2, len(self.widths))
        prior = MeanPrior(*map(as_leaf, np.array([self.mean - mean, self.mean_sd, max(information, 0)])))
        return Process(as_leaf(np.float64(mean)), prior if self.mean_sd else None, gaps, () if self.closed else None)


def _with_noise(signal: AnyArray) -> AnyArray:
    """Add the identity, raised enough that rounding errors in `signal` leave the sum positive definite."""
    xp = namespace(signal)
    return signal + (1 + 1e-13 * xp.trace(signal)) * xp.eye(len(signal))
