"""The exact posterior, in coordinates in which a Laplace approximation of it is standard normal.

A point is the prior's unconstrained hyperparameters, and a vector of *white* coordinates. Given the hyperparameters, a
`LevelMap` turns the first white coordinates into log levels. Given those, the rest become the *effects*: the learned
coefficients, and then the frailty's variance. The maps are affine, and their Jacobians are part of the density. So a
poor approximation costs speed, and never changes the posterior.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxpp.likelihoods.counts import poisson_misfit
from jaxpp.likelihoods.subjects import Subjects
from jaxpp.numerics.arrays import dot, sum_first_axis
from jaxpp.numerics.priors import Hyperparameter, constrain
from jaxpp.samplers.coefficients import Coefficients
from jaxpp.samplers.hyperproposal import Moments

# From white coordinates to the log levels, and to the log of the prior's density times the map's Jacobian.
ToLevels = Callable[[Array], tuple[Array, Array]]


class LevelMap(Protocol):
    """A pytree that holds a prior on the log levels, and the likelihood's Gaussian approximation."""

    @property
    def size(self) -> int:
        """The number of white coordinates."""

    def given(self, hyperparameters: Array, in_use: Array) -> ToLevels:
        """Do the work that depends on the hyperparameters alone. `in_use` marks the bins that are not padding."""


class RegressionDraw(NamedTuple):
    log_levels: Array  # (capacity,) at the mean covariates and a frailty of 1
    coefficients: Array  # (coefficients,) theta
    frailty: Array | None  # () its variance


Draw = Array | RegressionDraw  # Without regression, a draw is just its log levels.


class Counts(NamedTuple):
    """Events in bins, which have no effects."""

    counts: Array  # (capacity,)
    exposure: Array  # (capacity,)

    @property
    def size(self) -> int:
        return 0

    def evaluate(self, log_levels: Array, white: Array, observed: Array) -> tuple[Draw, Array]:
        """Return the draw, and its log likelihood."""
        return log_levels, -sum_first_axis(poisson_misfit(self.counts, self.exposure, log_levels))


class Regression(NamedTuple):
    """Subjects, the priors of their effects, and the Gaussian approximation to those given the levels."""

    subjects: Subjects
    coefficients: Coefficients | None
    frailty: Hyperparameter | None
    log_levels: Array  # (capacity,) about which the approximation was made
    centre: Array  # (effects,) their mean there: the whitened coefficients, then the unconstrained variance
    slopes: Array  # (effects, capacity) how that mean follows the log levels
    root: Array  # (effects, effects) a square root of their covariance

    @property
    def size(self) -> int:
        return len(self.centre)

    def evaluate(self, log_levels: Array, white: Array, observed: Array) -> tuple[Draw, Array]:
        """Return the draw, and its log likelihood plus the log prior of its effects."""
        seen = jnp.where(observed, log_levels, self.log_levels)  # A level in a gap may overflow.
        effects = self.centre + dot(self.slopes, seen - self.log_levels) + dot(self.root, white)
        theta, variance, log_prior, learned = effects[:0], None, jnp.zeros((), seen.dtype), 0
        if self.coefficients is not None:
            learned = self.coefficients.learned
            theta = self.coefficients.theta(effects[:learned])
            log_prior += self.coefficients.log_prior(theta).sum() if learned else 0
        if self.frailty is not None:
            (variance,), of_variance = constrain((self.frailty,), effects[learned:])
            log_prior += of_variance
        log_likelihood = self.subjects.log_likelihood(seen, theta, variance)
        return RegressionDraw(log_levels, theta, variance), log_likelihood + log_prior


class Problem(NamedTuple):
    bins: Array  # () bins in use; the rest is padding
    edges: Array  # (capacity + 1,) padded with infinity
    observed: Array  # (capacity,) whether each bin has some exposure
    likelihood: Counts | Regression  # the data, and any effects' priors
    levels: LevelMap  # from white coordinates to the log levels
    hyperparameters: tuple[Hyperparameter, ...]  # of the prior on the levels
    moments: Moments  # of the approximate posterior of those that are learned
    guess: Draw  # the approximation's centre

    @property
    def size(self) -> int:
        """The number of white coordinates."""
        return self.levels.size + self.likelihood.size


def given(free: Array, problem: Problem) -> Callable[[Array], tuple[Array, Draw]]:
    """Fix the hyperparameters. Returns a function from white coordinates to the log density and the draw."""
    values, log_prior = constrain(problem.hyperparameters, free)
    to_levels = problem.levels.given(values, jnp.arange(len(problem.observed), dtype=jnp.int32) < problem.bins)

    def evaluate(white: Array) -> tuple[Array, Draw]:
        log_levels, of_levels = to_levels(white[: problem.levels.size])
        draw, of_data = problem.likelihood.evaluate(log_levels, white[problem.levels.size :], problem.observed)
        return log_prior + of_levels + of_data, draw

    return evaluate
