"""A monotone rescaling u(t) of the unit interval, which stretches one part of it."""

from typing import Any, NamedTuple

import numpy as np


class TimeScale(NamedTuple):
    """Maps `start` to 0 and 1 to 1. It is a straight line, mixed with a `share` of arcsinh((t - `centre`) / `knee`).

    That curve is straight within a knee of the centre, and logarithmic beyond. The methods take NumPy or JAX arrays.
    """

    start: float = 0.0
    centre: float = 0.0
    knee: float = 1.0
    share: float | np.ndarray = 0.0

    @property
    def is_identity(self) -> bool:
        return bool(self.start == 0 and self.share == 0)

    def rescale(self, positions: Any) -> Any:
        """Return u(t)."""
        straight = (positions - self.start) / (1 - self.start)
        curved = (self._curve(positions) - self._curve(0 * positions + self.start)) / self._rise(positions)
        return (1 - self.share) * straight + self.share * curved

    def slope(self, positions: Any) -> Any:
        """Return the derivative of u."""
        curved = (self.knee**2 + (positions - self.centre) ** 2) ** -0.5 / self._rise(positions)
        return (1 - self.share) / (1 - self.start) + self.share * curved

    def even_cells(self, count: int) -> np.ndarray:
        """Return the edges, from `start` to 1, of cells that are equally wide in rescaled time."""
        wanted, lower, upper = np.linspace(0, 1, count + 1), np.full(count + 1, self.start), np.ones(count + 1)
        for _ in range(48):
            middle = (lower + upper) / 2
            below = self.rescale(middle) < wanted
            lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
        return np.concatenate([[self.start], upper[1:-1], [1]])

    def _curve(self, positions: Any) -> Any:
        scaled = (positions - self.centre) / self.knee
        return scaled.__array_namespace__().asinh(scaled)

    def _rise(self, like: Any) -> Any:
        return self._curve(0 * like + 1) - self._curve(0 * like + self.start)
