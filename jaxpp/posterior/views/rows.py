"""Answers about rows of counts, for any fit that can say what it expects in them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpp.data.clock import Clock
from jaxpp.data.rows import Rows
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.posterior.estimates.columns import BLOCK_VALUES

_LARGEST_MEAN = 1e15  # of a count that can be drawn


class InRows(NamedTuple):
    """The law of each row's count under each draw."""

    expected: np.ndarray  # (draws, rows)
    likelihood: Likelihood  # with parameters that broadcast against those

    def of(self, draws: int | slice = slice(None), rows: int | slice = slice(None)) -> "InRows":
        """Select some draws and rows. An integer keeps its axis."""
        chosen = tuple(slice(each, each + 1) if isinstance(each, int) else each for each in (draws, rows))
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, self.expected.shape)[chosen], self)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a count for each."""
        return self.likelihood.simulate(rng, np.minimum(self.expected, _LARGEST_MEAN))


def in_blocks(law: Callable[[Rows], InRows], rows: Rows, draws: int) -> Iterator[tuple[Rows, InRows]]:
    """Go through the rows in order, as many at a time as keeps memory flat."""
    width = max(1, BLOCK_VALUES // draws)
    for first in range(0, len(rows), width):
        yield (block := rows.take(slice(first, first + width))), law(block)


def drawn_counts(law: InRows, words: np.ndarray, first_row: int) -> np.ndarray:
    """Each row has its own random numbers, so that its draws are the same in whatever block it is evaluated."""
    rngs = (np.random.default_rng([*words, first_row + row]) for row in range(law.expected.shape[1]))
    return np.hstack([law.of(rows=row).simulate(rng) for row, rng in enumerate(rngs)], dtype=float)


def labels_of(rows: Rows, clock: Clock, columns: list[str]) -> pd.Index:
    """Name rows by their starts, and by their values in these columns."""
    times = pd.Index(clock.write(rows.start), name="time")
    return pd.MultiIndex.from_arrays([times, *(rows.frame[name] for name in columns)]) if columns else times
