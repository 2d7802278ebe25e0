"""A posterior intensity in space, held as draws."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.data.points import Points
from jaxpp.data.thinning import generator
from jaxpp.errors import DataError
from jaxpp.hyperparameters import one_of
from jaxpp.posterior.draws import Draws, Variant
from jaxpp.posterior.estimate import Estimate
from jaxpp.posterior.regions import BoxReader, landmarks
from jaxpp.posterior.sampled import Sampled

_CELLS = 128 * 96


class Surface(Sampled):
    """Answers questions about places and regions from draws on the unit box."""

    block_values = 1 << 24  # A grid costs least when many of its lines are evaluated together.

    def __init__(self, data: Points, draws: Draws) -> None:
        self.data, self.draws, self.box, self.reader = data, draws, data._box, BoxReader(data)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.data, self.draws)

    def rate(self, x: Any, *, normalised: bool = False) -> Estimate:
        if x is None:
            return self.rate(self._cells[0][self._cells[1]], normalised=True) if normalised else self._map
        positions, layout, labels = self.reader.locate(x, "x")
        return self._rates(lambda columns, variant: self._at(positions[columns], variant), layout, labels, normalised)

    def simulate(self, seed: Any) -> Points:
        rng = generator(seed)
        draw = self.draws.one(int(rng.integers(self.draws.size)))
        return self.data._thinned(lambda xy: draw.intensity(self.box.position(xy))[0] / self.box.length, rng)

    def log_score(self, new: Any) -> float:
        integral = self._integral_over(new)
        places, counts = np.unique(self.box.position(new._xy), axis=0, return_counts=True)
        return self._mean_likelihood(self._at, places, counts, integral)

    def at_events(self, held: Points) -> tuple[Estimate, np.ndarray]:
        """The intensity at points in this window, and a count of 1 for each."""
        positions, rows = self.box.position(held._xy), np.arange(len(held))
        rates = self._averaged(
            lambda part, variant: self._at(positions[part], variant) * self._mark_ratio(held, part), rows, None
        )
        return rates, np.ones(len(held))

    def _mark_ratio(self, points: Points, rows: Any) -> Any:
        """By how much the marks of these points multiply each draw's intensity."""
        return 1.0

    def _integral_over(self, new: Any) -> np.ndarray:
        if not isinstance(new, Points):
            raise TypeError(f"new_data must be Points, not {type(new).__name__}.")
        if len(new._box.low) != len(self.box.low) or not self.box.covers(np.stack([new._box.low, new._box.high])).all():
            raise DataError(f"The new data's window is {new._place}, which the fitted {self.box} does not cover.")
        return new.replicates * self._masses(self.reader.region(new.window), slice(0, 1))[:, 0]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        middles, inside = self._cells
        volume = self.box.length if self.data._polygon is None else self.data._polygon.area
        return middles[inside], np.full(inside.sum(), volume / inside.sum())

    def profile(self) -> dict[str, Estimate]:
        return {"intensity": self.rate(self.box.label(landmarks(self.data)))}

    def plot(self, ax: Any, color: Any, kind: str) -> Any:
        from jaxpp.posterior.plot_map import new_maps

        one_of(kind, "For points, kind", ("intensity", "sd"))
        if kind == "sd":
            return self._draw(ax, "Posterior sd", color or "Purples", "sd")
        if ax is None:
            ax, beside = new_maps(self.data, 2)
            self.plot(beside, None, "sd")
        return self._draw(ax, "Posterior mean", color or "Blues", "mean")

    def _draw(self, ax: Any, label: str, colours: Any, statistic: str) -> Any:
        from jaxpp.posterior.plot_map import plot_map, require_plane

        require_plane(self.data)
        values = np.full(self._cells[1].shape, np.nan)
        values[self._cells[1]] = getattr(self._map, statistic)
        return plot_map(self.data, values, f"{label}, points per unit area", ax, colours)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles of nearly square cells over the box, and which of them lie in the window."""
        sides = self.box.high - self.box.low
        cells = 256 if len(sides) == 1 else _CELLS
        counts = np.clip(
            np.round(sides * (cells / sides.prod()) ** (1 / len(sides))), min(16, cells ** (1 / len(sides))), 256
        )
        middles = self.box.label((np.moveaxis(np.indices(counts.astype(int)), 0, -1) + 0.5) / counts.astype(int))
        return middles, self.data._covers(middles)

    @cached_property
    def _map(self) -> Estimate:
        return self.rate(self._cells[0][self._cells[1]])

    def _at(self, positions: np.ndarray, variant: Variant = None) -> np.ndarray:
        if positions.shape[1] == 2 and len(positions) >= 128:
            (x, column), (y, row) = (np.unique(line, return_inverse=True) for line in positions.T)
            if len(x) * len(y) <= 4 * len(positions):
                return (self.draws.on_grid(x, y, variant)[column, row] / self.box.length).T
        return self.draws.intensity(positions, variant) / self.box.length
