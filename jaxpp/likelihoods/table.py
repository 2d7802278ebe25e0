"""The cells of a table of counts, on a grid of series by times. Each cell is a unit of the likelihood."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import Cells, InGroups, Predictor, Quadratic, padded_row, room_for
from jaxpp.likelihoods.design import Design, fewest
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.arrays import as_leaf, dot, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.trees import as_pytree

# Gauss and Hermite's rule of three points, for a mean over a standard normal.
_NODES, _NODE_WEIGHTS = 3**0.5 * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
_AT_ONCE = 1 << 14  # values, which stay in the processor's cache


@as_pytree
@dataclass(frozen=True)
class Table(Cells):
    """Each cell's predictor is measured from one that fits its count, which keeps the terms small.

    The host takes its derivatives on average over a normal predictor with the cells' `variance`. At the approximate
    posterior's own variance, Newton's method then finds the mean and not the mode, which differ for small counts.
    """

    shared: tuple[Design, ...]  # of the coefficients
    of_groups: tuple[Design, ...]  # of the departures
    events: Array  # (series, times)
    reference: Array  # (series, times) that predictor
    at_reference: Array  # (series, times) the expected count there, which is 0 in a cell that was not observed
    tally: Any  # the likelihood's
    variance: np.ndarray | None  # (series, times) until the table is padded

    @classmethod
    def of(
        cls,
        shared: Sequence[Design],
        of_groups: Sequence[Design],
        counts: np.ndarray,
        exposure: np.ndarray,
        likelihood: Likelihood,
    ) -> Self:
        """Take each cell's count and exposure."""
        observed, fitted = exposure > 0, np.maximum(counts, 1.0)
        return cls(
            fewest(shared),
            fewest(of_groups),
            events=as_leaf(counts),
            reference=as_leaf(np.log(fitted / np.where(observed, exposure, fitted))),
            at_reference=as_leaf(observed * fitted),
            tally=likelihood.tally(counts[observed]),
            variance=0 * fitted,
        )

    def log_risks(self, predictor: Predictor) -> AnyArray:
        parts = [each.times(predictor.coefficients) for each in self.shared]
        parts += [each.times(predictor.departures) for each in self.of_groups]
        return namespace(predictor.coefficients).where(self.at_reference > 0, sum(sorted(parts, key=np.size)), 0)

    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        excess, events = (self.log_risks(predictor) - self.reference).ravel(), self.events.ravel()
        expected = self.at_reference.ravel() * namespace(excess).exp(excess)
        return dot(excess, events) + likelihood.total(events, expected, self.tally)

    def derivatives(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """Return those in each cell's own predictor: N - m L and m L - v L^2, for a frailty's mean and variance."""
        expected = self.expected_at_nodes(predictor)
        mean, variance = map(np.asarray, likelihood.frailty_moments(self.events, expected))
        fitted, lost = (np.tensordot(_NODE_WEIGHTS, each, 1) for each in (mean * expected, variance * expected**2))
        return Quadratic(self.events - fitted, np.maximum(fitted - lost, 0))

    def mean_log_factor(self, predictor: Predictor, likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
        """Return the part of the log likelihood that depends on its own parameters, for each column of their values."""
        expected, events = self.expected_at_nodes(predictor).reshape(len(_NODES), 1, -1), self.events.ravel()
        blocks = np.array_split(values, 1 + values.shape[1] * len(events) // _AT_ONCE, axis=1)
        at_values = (likelihood.at(block[..., None]) for block in blocks if block.size)
        return _NODE_WEIGHTS @ np.hstack([each.log_factors(events, expected).sum(axis=-1) for each in at_values])

    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        cells, size = self.derivatives(predictor, likelihood), len(predictor.coefficients)
        gradient, information = np.zeros(size), np.zeros((size, size))
        for design in (shared := self._linearised(predictor)):
            gradient[design.columns] = design.transposed_times(cells.gradient).ravel()
        for first, second in itertools.combinations_with_replacement(shared, 2):
            block = first.gram(cells.information, second).reshape(len(first.columns), -1)
            information[np.ix_(first.columns, second.columns)] = block
            information[np.ix_(second.columns, first.columns)] = block.T
        return Quadratic(gradient, information)

    def expand_in_groups(self, predictor: Predictor, likelihood: Likelihood) -> InGroups | None:
        if not self.of_groups:
            return None
        cells, shape = self.derivatives(predictor, likelihood), predictor.departures.shape
        found = InGroups(np.zeros(shape), np.zeros((*shape, shape[1])), np.zeros((*shape, len(predictor.coefficients))))
        for design in self.of_groups:
            rows = design.columns[:, None]
            found.gradient[:, design.columns] = design.transposed_times(cells.gradient)
            for other in self.of_groups:
                found.information[:, rows, other.columns] = design.gram(cells.information, other, same_levels=True)
            for other in self._linearised(predictor):
                found.cross[:, rows, other.columns] = design.gram(cells.information, other)
        return found

    def padded(self, times: int = 0) -> Self:
        """Pad the times to so many, or else to one of a few sizes."""
        times = times or room_for(self.events.shape[1])
        return replace(
            self,
            shared=tuple(each.padded(times) for each in self.shared),
            of_groups=tuple(each.padded(times) for each in self.of_groups),
            events=padded_leaf(np.asarray(self.events), times),
            reference=padded_leaf(np.asarray(self.reference), times),
            at_reference=padded_leaf(np.asarray(self.at_reference), times),
            tally=jax.tree.map(padded_row, self.tally),
            variance=None,
        )

    def with_variance(self, variance: np.ndarray) -> Self:
        """Take a new estimate of the posterior variance of each cell's predictor."""
        return replace(self, variance=variance)

    @property
    def products(self) -> int:
        return sum(each.levels * each.functions.size for each in (*self.shared, *self.of_groups))

    @property
    def needs_float64(self) -> bool:
        """Each cell's expected count is rounded by itself, and the constant for all of the events."""
        return bool(np.linalg.norm(self.events) > 2e5 or self.events.sum() > 1e9)

    def expected_at_nodes(self, predictor: Predictor) -> np.ndarray:
        """Return each cell's expected count at the three values of its predictor, along a first axis."""
        assert self.variance is not None
        excess = self.log_risks(predictor) - self.reference + _NODES[:, None, None] * np.sqrt(self.variance)
        return np.asarray(self.at_reference) * np.exp(excess)

    def _linearised(self, predictor: Predictor) -> tuple[Design, ...]:
        """Return the designs that are the derivatives of the cells' predictor in the coefficients."""
        return self.shared
