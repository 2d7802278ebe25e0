"""A table of points by places, whose rates are also multiplied by curves over time.

A row is one group in one slice of time. Within the slice, the curve exp(h(t)) multiplies all places alike. So the
likelihood is that of the table, with the log of the curve's average H added to the row, times the density exp(h(t)) / H
of each point's time. No array has both an axis of places and one of short times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import Predictor, Quadratic
from jaxpp.likelihoods.design import Design, fewest
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.table import Table
from jaxpp.numerics.arrays import as_leaf, dot
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.trees import as_pytree


@as_pytree
@dataclass(frozen=True)
class TableInTime(Table):
    curves: tuple[Design, ...]  # on a grid of groups by short cells of time
    in_times: Array  # (groups, times) the points in each of those
    shares: Array  # (times, slices) of each slice's exposure

    @classmethod
    def around(cls, table: Table, curves: Sequence[Design], counts: np.ndarray, exposure: np.ndarray) -> Self:
        """Take the counts in the short cells, and the exposure that each gives to each slice."""
        own = {each.name: getattr(table, each.name) for each in fields(table)}
        return cls(
            **own, curves=fewest(curves), in_times=as_leaf(counts), shares=as_leaf(exposure / exposure.sum(axis=0))
        )

    def log_risks(self, predictor: Predictor) -> AnyArray:
        return super().log_risks(predictor) + self._log_averages(predictor)[:, None]

    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        at_points = dot(self._log_curves(predictor).ravel(), self.in_times.ravel())
        averages = dot(self._log_averages(predictor), self.events.sum(axis=1))
        return super().log_likelihood(predictor, likelihood) + at_points - averages

    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """Add the times' own gradient, and the information from how the curves' functions vary within each slice."""
        gradient, information = super().expand(predictor, likelihood)
        columns, means, in_time = (
            self._columns,
            self._mean_functions(predictor),
            self.in_cells_of_time(predictor, likelihood),
        )
        functions, in_rows = self._functions.reshape(-1, len(columns)), self._fitted_in_rows(predictor, likelihood)
        gradient[columns] += np.ravel(self.in_times) @ functions - self.events.sum(axis=1) @ means
        within = (functions.T * in_time.information.ravel()) @ functions - (means.T * in_rows) @ means
        information[np.ix_(columns, columns)] += within
        return Quadratic(gradient, information)

    def in_cells_of_time(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """Return the residual and the fitted count on the grid of the curves."""
        scales = self._fitted_in_rows(predictor, likelihood) / np.exp(self._log_averages(predictor))
        fitted = np.exp(self._log_curves(predictor)) * (scales.reshape(len(self.in_times), -1) @ self.shares.T)
        return Quadratic(self.in_times - fitted, fitted)

    def padded(self, times: int = 0) -> Self:
        return replace(super().padded(times), curves=tuple(each.padded(len(self.shares)) for each in self.curves))

    def _linearised(self, predictor: Predictor) -> tuple[Design, ...]:
        """The derivative of log H is the average of each function over the slice, weighted by the curve."""
        spans = tuple(span for each in self.curves for span in each.spans)
        return (*self.shared, Design(as_leaf(self._mean_functions(predictor).T[..., None]), None, None, 1, spans))

    def _log_curves(self, predictor: Predictor) -> AnyArray:
        total = sum(each.times(predictor.coefficients) for each in self.curves)
        return namespace(predictor.coefficients).broadcast_to(total, self.in_times.shape)

    def _log_averages(self, predictor: Predictor) -> AnyArray:
        xp = namespace(predictor.coefficients)
        curves = xp.exp(self._log_curves(predictor))
        return xp.log(curves @ self.shares if xp is np else dot(curves, self.shares)).ravel()

    def _fitted_in_rows(self, predictor: Predictor, likelihood: Likelihood) -> np.ndarray:
        return self.derivatives(predictor, likelihood).information.sum(axis=1)

    def _mean_functions(self, predictor: Predictor) -> np.ndarray:
        totals = self.shares.T @ (np.exp(self._log_curves(predictor))[..., None] * self._functions)
        return totals.reshape(len(self.events), -1) / np.exp(self._log_averages(predictor))[:, None]

    @cached_property
    def _functions(self) -> np.ndarray:
        """(groups, times, weights)."""
        shape = self.in_times.shape
        return np.hstack([each.as_matrix(shape) for each in self.curves]).reshape(*shape, -1)

    @property
    def _columns(self) -> np.ndarray:
        return np.concatenate([each.columns for each in self.curves])
