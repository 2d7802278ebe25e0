"""A Laplace approximation to the joint posterior of a step function, for any prior and likelihood, on the host.

Newton's method finds the levels and the effects for given hyperparameters. The likelihood's expansion there gives the
hyperparameters' approximate posterior in closed form, and the two steps take turns until they agree.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxpp.hyperparameters import tabulate_prior
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.samplers.hyperproposal import Moments

_MOST_ROUNDS, _MOST_NEWTON_STEPS = 8, 40
_DEPTH = 10.0  # Log densities this far under the highest are taken to hold no mass.
_PRESSING = 0.03  # of the highest density, at a side of the grid
_LONGEST_MOVE = 1.5  # of an unconstrained hyperparameter, between one expansion and the next
_SHORT_RISE, _LONGEST_RISE = 0.3, 2.0  # of a log level, in one Newton step
_LARGEST_VARIANCE = 3.0  # of a log level, that is allowed for when expanding


class Expansion(NamedTuple):
    """The log likelihood to second order about some log levels, with the effects integrated out."""

    log_levels: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    # Given the log levels, the effects are normal:
    effects: np.ndarray  # their mean, at these log levels
    slopes: np.ndarray  # (effects, bins) how that mean follows the log levels
    covariance: np.ndarray

    def effects_at(self, log_levels: np.ndarray) -> np.ndarray:
        return self.effects + np.sum(self.slopes * (log_levels - self.log_levels), axis=1)


class Likelihood(Protocol):
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a first guess at the log levels and the effects."""

    def expand(self, log_levels: np.ndarray, lift: np.ndarray, effects: np.ndarray) -> Expansion:
        """Expand about this point, with the derivatives that the likelihood has at log levels higher by `lift`."""

    def step_length(self, change: np.ndarray) -> float:
        """Measure a change of the effects, so that 1 is as far as an expansion can be trusted."""


class Prior(Protocol):
    @property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]: ...

    @property
    def grid_sides(self) -> tuple[int, ...]:
        """How many values of each hyperparameter `log_evidence` can afford."""

    def condition(self, expansion: Expansion, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each log level's approximate posterior mean and variance, at these values of the hyperparameters."""

    def log_evidence(self, expansion: Expansion, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Approximate it up to a constant, near `values`, on the grid of these values of each hyperparameter."""


class Approximation(NamedTuple):
    expansion: Expansion
    lift: np.ndarray  # with which it was made
    values: np.ndarray  # of the hyperparameters, at which it was made
    moments: Moments  # of the learned ones, unconstrained


def approximate(prior: Prior, likelihood: Likelihood) -> Approximation:
    """It always ends after a bounded number of steps, since a rough result only slows the sampler."""
    survey, (log_levels, effects) = _Survey(prior), likelihood.start()
    lift = np.zeros_like(log_levels)
    with np.errstate(under="ignore"):
        for _ in range(_MOST_ROUNDS):
            values = survey.values
            expansion, lift, effects = _find_centre(prior, likelihood, values, log_levels, lift, effects)
            log_levels = expansion.log_levels
            if survey.refine(expansion):
                break
    return Approximation(expansion, lift, values, survey.moments)


def _find_centre(
    prior: Prior,
    likelihood: Likelihood,
    values: np.ndarray,
    log_levels: np.ndarray,
    lift: np.ndarray,
    effects: np.ndarray,
) -> tuple[Expansion, np.ndarray, np.ndarray]:
    """The likelihood is skewed, so the mean lies under the mode. Lifting each level by half its variance finds it."""
    damping, last_change = 1.0, np.zeros(len(log_levels) + len(effects))
    expansion = likelihood.expand(log_levels, lift, effects)
    for _ in range(_MOST_NEWTON_STEPS):
        mean, variance = prior.condition(expansion, values)
        if np.abs(mean - log_levels).max() > _SHORT_RISE:
            # Visits say little about some directions, along which a full step would overshoot. Marquardt's is shorter.
            cautious = expansion.information + np.diag(np.abs(expansion.gradient))
            mean = prior.condition(expansion._replace(information=cautious), values)[0]
        rise, lifted = mean - log_levels, np.minimum(variance, _LARGEST_VARIANCE) / 2 - lift
        shift = expansion.effects_at(mean) - effects
        spread = np.sqrt(np.concatenate([variance, np.diag(expansion.covariance) + expansion.slopes**2 @ variance]))
        change = np.concatenate([rise, shift]) / spread
        if max(np.abs(change).max(), np.abs(lifted / spread[: len(rise)]).max()) < 0.05:
            break
        damping = damping / 2 if change @ last_change < -(last_change @ last_change) / 2 else min(1.0, 1.5 * damping)
        share = damping / max(1, rise.max() / _LONGEST_RISE, -rise.min() / 10, likelihood.step_length(shift))
        log_levels, lift, effects = log_levels + share * rise, lift + share * lifted, effects + share * shift
        expansion, last_change = likelihood.expand(log_levels, lift, effects), change
    return expansion, lift, effects


class _Survey:
    """A grid over the hyperparameters' unconstrained coordinates, which closes in on their posterior."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._tables = {
            axis: tabulate_prior(each) for axis, each in enumerate(prior.hyperparameters) if is_learned(each)
        }
        tables, learned = self._tables.values(), len(self._tables)
        self._box = np.reshape([table.span(_DEPTH) for table in tables], (learned, 2))
        self._mean = np.array([table.mode for table in tables])
        self._covariance, self._guess = np.eye(learned), self._mean

    @property
    def values(self) -> np.ndarray:
        """All the hyperparameters, with the learned ones on their way to their mean."""
        return np.concatenate(self._values_at(list(self._guess[:, None])))

    @property
    def moments(self) -> Moments:
        root = np.linalg.cholesky(self._covariance)
        return Moments(as_leaf(self._mean), as_leaf(root), as_leaf(np.linalg.inv(root)))

    def refine(self, expansion: Expansion) -> bool:
        """Find the posterior on the grid, and lay the next grid over that. Returns whether it has settled."""
        if not self._tables:
            return True
        sides = [self._prior.grid_sides[axis] for axis in self._tables]
        lines = [np.linspace(low, high, side) for (low, high), side in zip(self._box, sides, strict=True)]
        log_density = self._prior.log_evidence(expansion, self.values, self._values_at(lines))
        points = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1))
        log_density = log_density.ravel() + sum(
            table.log_density(free) for table, free in zip(self._tables.values(), points, strict=True)
        )
        log_density = np.where(np.isfinite(log_density), log_density, -1e300)
        weights, spacing = np.exp(log_density - log_density.max()), np.array([line[1] - line[0] for line in lines])
        mean = points @ weights / weights.sum()
        covariance = np.atleast_2d(np.cov(points, aweights=weights, ddof=0))
        resolved = spacing < 1.7 * np.sqrt(np.diag(covariance))
        covariance += np.diag(np.where(resolved, 1e-4, 1 / 12) * spacing**2)

        bulk = points[:, _bulk(log_density.reshape(sides)).ravel()]
        ends, widths = np.column_stack([bulk.min(axis=1), bulk.max(axis=1)]), np.diff(self._box)
        # A posterior that presses on a side of the box may lie far beyond it.
        pressing = (points[:, None, weights > _PRESSING] == self._box[..., None]).any(axis=2)
        self._box = np.clip(ends + np.where(pressing, widths, spacing[:, None] / 2) * [-1, 1], -60, 60)
        moved = (mean - self._guess) @ np.linalg.solve(covariance, mean - self._guess)
        self._guess = self._guess + np.clip(mean - self._guess, -_LONGEST_MOVE, _LONGEST_MOVE)
        self._mean, self._covariance = mean, covariance
        return bool(resolved.all() and not pressing.any() and moved < 0.25)

    def _values_at(self, lines: list[np.ndarray]) -> list[np.ndarray]:
        """Take unconstrained coordinates of each learned hyperparameter, and return values of every one."""
        learned = {axis: table.value(line) for (axis, table), line in zip(self._tables.items(), lines, strict=True)}
        return [learned.get(axis, np.array([each])) for axis, each in enumerate(self._prior.hyperparameters)]


def _bulk(log_density: np.ndarray) -> np.ndarray:
    """Mark the places on a grid that hold mass. If few rows do, a ridge may pass on to the next rows' peaks."""
    held = log_density > log_density.max() - _DEPTH
    if held.ndim == 1 or held.any(axis=1).sum() > 2:
        return held
    beside = np.convolve(held.any(axis=1), np.ones(3), "same") > 0
    return held | (beside[:, None] & (log_density > log_density.max(axis=1, keepdims=True) - _DEPTH))
