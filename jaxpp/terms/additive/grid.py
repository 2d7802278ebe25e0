"""Laying rows of counts out on a grid of series by times, on which most functions vary along only one axis."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxpp.data.rows import Rows
from jaxpp.likelihoods.design import Design
from jaxpp.numerics.arrays import as_leaf
from jaxpp.terms.additive.parts import distinct_places
from jaxpp.terms.term import Term

_LEAST_FILLED = 0.25  # of the grid. Rows that would leave it emptier are laid out in one line.
_MOST_DIRECT = 4096  # places at which functions are held as they lie on the grid


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, int]
    series: np.ndarray  # of each row
    time: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Take the rows that were observed."""
        time, series = np.unique(rows.middle, return_inverse=True)[1], rows.series
        shape = int(series.max()) + 1, int(time.max()) + 1
        if len(rows) < _LEAST_FILLED * shape[0] * shape[1]:
            return cls((1, len(rows)), 0 * series, np.arange(len(rows)))
        return cls(shape, series, time)

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Put a value of each row into its cell, and 0 into the other cells."""
        return self._placed(values, self.shape)

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """Do the same, but leave out an axis along which the values are constant. They may have further axes."""
        for shape in ((1, 1), (1, self.shape[1]), (self.shape[0], 1)):
            placed = self._placed(values, shape)
            if np.array_equal(placed[self.series % shape[0], self.time % shape[1]], values):
                return placed
        return self.filled(values)

    def design(self, term: Term, arguments: np.ndarray, level: np.ndarray | None, levels: int) -> Design:
        """Evaluate a term's functions for the rows. Each row may have a `level`. The weights are not yet placed."""
        laid, of_cells = self.laid_out(arguments), np.zeros((1, 1), int) if level is None else self.laid_out(level)
        by_series = np.array_equal(of_cells, np.arange(levels)[:, None])
        if by_series and laid[..., 0].size <= _MOST_DIRECT and (level is None or len(laid) == 1):
            if laid.shape[:2] == (1, 1) and self.shape[1] <= _MOST_DIRECT:  # It can then join the functions of time.
                laid = np.repeat(laid, self.shape[1], axis=1)
            functions = np.asarray(term.functions(laid.reshape(-1, laid.shape[2]))).T.reshape(-1, *laid.shape[:2])
            return Design(as_leaf(functions), None, None, levels, ())
        places, which = distinct_places(arguments)
        index = as_leaf(of_cells.astype(np.int32)), as_leaf(self.laid_out(which).astype(np.int32))
        return Design(as_leaf(np.asarray(term.functions(places)).T[:, None]), index, None, levels, ())

    def multiplied(self, design: Design, values: np.ndarray | None) -> Design:
        """Multiply a design by a value of each row."""
        return design if values is None else replace(design, multiplier=as_leaf(self.laid_out(values)))

    def linear(self, column: np.ndarray) -> Design:
        """Return the design of one coefficient."""
        return Design(as_leaf(self.laid_out(column)[None]), None, None, 1, ())

    def _placed(self, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        placed = np.zeros((*shape, *values.shape[1:]), values.dtype)
        placed[self.series % shape[0], self.time % shape[1]] = values
        return placed
