"""The draws of an array of quantities, which are evaluated a block of columns at a time so that memory stays small."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.posterior.estimates.bands import Support

Evaluate = Callable[[slice], np.ndarray]  # It gives a row a draw, for a slice of an estimate's distinct columns.

BLOCK_VALUES = 1 << 21
_ANY_VALUE = Support()


class Columns:
    """A table with a row for each draw and a column for each distinct quantity. It is never held whole."""

    def __init__(
        self,
        evaluate: Evaluate,
        sample_shape: tuple[int, int],
        layout: np.ndarray,
        labels: pd.Index | None = None,
        *,
        fit: object = None,
        support: Support = _ANY_VALUE,
        light_tailed: bool = False,
        block_values: int = BLOCK_VALUES,
    ) -> None:
        # `layout` names each point's column. Estimates whose draws are joint have the same object as their `fit`.
        self._fit, self._support = object() if fit is None else fit, support
        self._evaluate, self._sample_shape, self._layout, self._labels = evaluate, sample_shape, layout, labels
        self._light_tailed, self._block_values = light_tailed, block_values
        self._size, self._columns = sample_shape[0] * sample_shape[1], int(layout.max(initial=-1)) + 1

    def _init_like(self, other: "Columns", evaluate: Evaluate, *, light_tailed: bool) -> None:
        """Take the shape, the labels and the fit of other columns, with these draws."""
        shared: dict[str, Any] = {"fit": other._fit, "support": other._support, "block_values": other._block_values}
        Columns.__init__(  # type: ignore[misc]
            self, evaluate, other._sample_shape, other._layout, other._labels, light_tailed=light_tailed, **shared
        )

    def _reduce(self, summarise: Callable[[np.ndarray], np.ndarray | list[np.ndarray]], count: int) -> list[np.ndarray]:
        result = np.empty((count, self._columns))
        for columns, block in self._blocks():
            with np.errstate(all="ignore"):  # Draws may be infinite, and `mean` says so.
                result[:, columns] = summarise(block)
        return [row[self._layout] for row in result]

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        width = max(1, self._block_values // self._size)
        if 0 < self._columns <= width:
            yield slice(0, self._columns), self._only_block
            return
        for first in range(0, self._columns, width):
            columns = slice(first, min(first + width, self._columns))
            yield columns, self._evaluate(columns)

    @cached_property
    def _only_block(self) -> np.ndarray:
        return self._evaluate(slice(0, self._columns))

    def _by_column(self, block: np.ndarray) -> np.ndarray:
        return block.T.reshape(-1, *self._sample_shape)

    def _by_chain(self, block: np.ndarray) -> np.ndarray:
        return block.reshape(*self._sample_shape, block.shape[1])
