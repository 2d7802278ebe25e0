"""The convolution of two posterior mean measures on a line: section 5(d) of Lo (1982)."""

from collections.abc import Callable

import numpy as np

from jaxpp.data.line_data import LineData
from jaxpp.numerics.cubature import integrate


class MeanMeasure:
    """Atoms at the events, plus a part with a density, in the user's units."""

    def __init__(
        self, data: LineData, weights: np.ndarray, density: Callable[[np.ndarray], np.ndarray], *, varying: bool
    ) -> None:
        """`weights` are the events', in order of time. A density that is not `varying` changes only with the effort."""
        self.line, self.weights, self.density, self._varying = data.timeline, weights, density, varying
        self.times = np.sort(data.readings) if data.rounding is None else self.line.label(data.ordered())
        self._running = np.append(0, np.cumsum(weights, dtype=np.longdouble)).astype(float)
        self.cuts = np.union1d(np.clip(data.exposure.knots, 0, 1), np.linspace(0, 1, 33 if varying else 2))

    def atoms_up_to(self, times: np.ndarray) -> np.ndarray:
        return self._running[
            np.searchsorted(self.times, times + self.line.float_error * self.line.length, side="right")
        ]

    def smooth_up_to(self, times: np.ndarray) -> np.ndarray:
        positions = np.clip(self.line.position(times), 0, 1)
        cuts = np.union1d(self.cuts, positions) if self._varying else self.cuts
        masses = integrate(lambda x: self.density(x)[:, None], cuts[:-1, None], cuts[1:, None])
        return np.interp(positions, cuts, np.append(0, np.cumsum(masses)))


def convolve(a: MeanMeasure, b: MeanMeasure, times: np.ndarray) -> list[float]:
    """Return the product measure of the pairs whose sum is at most each time."""

    def up_to(time: float) -> float:
        with_atoms = a.weights @ (b.atoms_up_to(time - a.times) + b.smooth_up_to(time - a.times))
        with_atoms += b.weights @ a.smooth_up_to(time - b.times)
        cuts = np.union1d(a.cuts, np.clip(a.line.position(time - b.line.label(b.cuts)), 0, 1))[:, None]
        smooth = integrate(
            lambda x: (a.density(x) * b.smooth_up_to(time - a.line.label(x[:, 0])))[:, None], cuts[:-1], cuts[1:]
        )
        return float(with_atoms + smooth.sum())

    return [up_to(time) for time in times]
