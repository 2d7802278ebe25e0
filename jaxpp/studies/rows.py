"""The rows of a study, and the names of its table's columns."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

LEADING = ("repeat", "model", "seed")  # The design's columns come before these, and the metrics after them.
TRAILING = ("converged", "warning", "error")

Value = float | np.ndarray


class Row(NamedTuple):
    cell: int  # its number
    repeat: int
    model: str
    values: tuple[Value, ...]  # of the metrics, in order
    converged: bool
    warning: str | None = None
    error: str | None = None


def own_columns(metrics: Collection[str]) -> list[str]:
    """Name the columns that follow the metrics. They give way to a metric of the same name."""
    names = list(TRAILING)
    while set(names) & set(metrics):
        names = [f"fit_{name}" if name in metrics else name for name in names]
    return names


def as_value(value: object) -> Value:
    """Read what a metric returned as a number, or else as an array of its own."""
    array = np.array(value, float)
    return array.item() if array.size == 1 else array
