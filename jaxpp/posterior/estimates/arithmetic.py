"""Estimates that are made from others: sums, differences, products, ratios and selections.

A result keeps the *sources* that it was made from, which are estimates straight from a fit, and a formula in them. So
in (a - b) / a both mentions of a stand for the same draw. Sources from one fit are paired draw by draw. Those from
different fits are independent, and are paired out of step, so that even two fits with the same draws are.
"""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.values import as_numbers
from jaxpp.posterior.estimates.bands import POSITIVE, Support
from jaxpp.posterior.estimates.columns import Columns, Evaluate

_GOLDEN_SECTION = (5**0.5 - 1) / 2  # Its multiples put any number of fits far out of step with each other.


class DrawsForEachQuery(ABC):
    """A fit whose queries each make draws of their own, so that it must draw again for those that are combined."""

    @abstractmethod
    def drawn_together(self, queries: Sequence[Any]) -> list[Evaluate]:
        """Take the functions that evaluate some of its estimates, and return ones whose draws are joint."""


class _Operand(NamedTuple):
    """A source or an array of numbers, and which of its elements enters at each point of the result."""

    values: Columns | np.ndarray
    elements: np.ndarray  # indices into the flattened values


class Expression(NamedTuple):
    operands: list[_Operand]
    formula: Callable[[Sequence[np.ndarray]], np.ndarray]  # of the operands' values, in order
    is_linear: bool  # in the sources
    support: Support
    labels: pd.Index | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.operands[0].elements.shape

    @property
    def sources(self) -> list[Columns]:
        return [each.values for each in self.operands if isinstance(each.values, Columns)]

    def at(self, summary: Callable[[Any], Any]) -> np.ndarray:
        """Evaluate the formula with a summary, such as the mean, in the place of each source."""
        values = [summary(each.values) if isinstance(each.values, Columns) else each.values for each in self.operands]
        return self.formula([np.ravel(each)[used.elements] for each, used in zip(values, self.operands, strict=True)])


class Formulated(Columns):
    """The draws of an expression."""

    def __init__(self, expression: Expression) -> None:
        self._expression, sources = expression, expression.sources
        # Points that take the same column of every source, as those in one bin do, share a column here too.
        columns = np.stack([_columns_of(each).ravel() for each in expression.operands], axis=1)
        distinct, layout = np.unique(columns, axis=0, return_inverse=True)
        fewest = min(sources, key=lambda source: source._size)
        super().__init__(
            functools.partial(_evaluate, expression, _readers(sources, fewest._size), distinct),
            fewest._sample_shape,
            layout.reshape(expression.shape),
            expression.labels,
            support=expression.support,
            light_tailed=expression.is_linear and all(source._light_tailed for source in sources),
            block_values=min(source._block_values for source in sources),
        )


def combine(operation: Callable[[Any, Any], np.ndarray], left: object, right: object) -> Expression:
    """Apply one of the four operations to two estimates, or to an estimate and numbers. Shapes broadcast."""
    first, second = _expression_of(left), _expression_of(right)
    try:
        shape = np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise ValueError(f"The shapes {first.shape} and {second.shape} cannot be combined.") from None
    operands = [
        each._replace(elements=np.broadcast_to(each.elements, shape)) for each in first.operands + second.operands
    ]

    def formula(values: Sequence[np.ndarray]) -> np.ndarray:
        split = len(first.operands)
        return operation(first.formula(values[:split]), second.formula(values[split:]))

    keeps_linear = {operator.mul: not (first.sources and second.sources), operator.truediv: not second.sources}
    is_linear = first.is_linear and second.is_linear and keeps_linear.get(operation, True)
    is_positive = operation is not operator.sub and min(first.support.lowest, second.support.lowest) >= 0
    # The result keeps its times or places, unless the two sides are for different ones.
    labels = [each.labels for each in (first, second) if each.labels is not None and each.shape == shape]
    shared = labels[0] if labels and labels[0].equals(labels[-1]) else None
    return Expression(operands, formula, is_linear, POSITIVE if is_positive else Support(), shared)


def select(estimate: Columns, index: Any) -> Expression:
    """Index an estimate's points as NumPy indexes an array."""
    whole = _expression_of(estimate)
    chosen = np.asarray(_numbered(whole.shape)[index])
    operands = [each._replace(elements=np.asarray(each.elements.ravel()[chosen])) for each in whole.operands]
    labels = None if whole.labels is None or not chosen.ndim else whole.labels[chosen.ravel()]
    return whole._replace(operands=operands, labels=labels)


def _expression_of(value: object) -> Expression:
    if isinstance(value, Formulated):
        return value._expression
    if isinstance(value, Columns):
        operand = _Operand(value, _numbered(value._layout.shape))
        return Expression([operand], operator.itemgetter(0), True, value._support, value._labels)
    numbers = as_numbers(value, "The number that is combined with an estimate")
    support = POSITIVE if np.all(numbers >= 0) else Support()
    return Expression([_Operand(numbers, _numbered(numbers.shape))], operator.itemgetter(0), True, support, None)


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _columns_of(operand: _Operand) -> np.ndarray:
    values, elements = operand
    return values._layout.ravel()[elements] if isinstance(values, Columns) else elements


class _Reader(NamedTuple):
    """Reads the draws of one source that are paired with those of the others."""

    source: Columns
    evaluate: Evaluate
    rows: np.ndarray

    def read(self, columns: np.ndarray) -> np.ndarray:
        """Evaluate a block at a time, however far apart the columns lie."""
        result = np.empty((len(self.rows), len(columns)))
        blocks = columns // max(1, self.source._block_values // self.source._size)
        for block in np.unique(blocks):
            wanted = columns[blocks == block]
            values = self.evaluate(slice(int(wanted.min()), int(wanted.max()) + 1))
            result[:, blocks == block] = values[np.ix_(self.rows, wanted - wanted.min())]
        return result


def _readers(sources: list[Columns], size: int) -> list[_Reader]:
    """Take `size` evenly spaced draws from each fit, starting at another place in each."""
    by_fit: dict[int, list[int]] = {}
    for number, source in enumerate(sources):
        by_fit.setdefault(id(source._fit), []).append(number)
    readers: dict[int, _Reader] = {}
    for turn, numbers in enumerate(by_fit.values()):
        fit, available = sources[numbers[0]]._fit, sources[numbers[0]]._size
        rows = (np.arange(size) * available // size + round(turn * _GOLDEN_SECTION * available)) % available
        queries = [sources[number]._evaluate for number in numbers]
        queries = fit.drawn_together(queries) if isinstance(fit, DrawsForEachQuery) else queries
        readers |= {each: _Reader(sources[each], query, rows) for each, query in zip(numbers, queries, strict=True)}
    return [readers[number] for number in range(len(sources))]


def _evaluate(expression: Expression, readers: list[_Reader], distinct: np.ndarray, columns: slice) -> np.ndarray:
    """`distinct` has a row for each column of the result, with the column that it takes from each operand."""
    unread = iter(readers)
    values = [
        next(unread).read(wanted) if isinstance(operand.values, Columns) else operand.values.ravel()[wanted]
        for operand, wanted in zip(expression.operands, distinct[columns].T, strict=True)
    ]
    with np.errstate(all="ignore"):  # Draws may be infinite, and `mean` says so.
        return expression.formula(values)
