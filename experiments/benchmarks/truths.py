"""The intensities that the papers simulate from, and their data."""

import functools
from pathlib import Path

import numpy as np
from scipy.stats import lognorm, norm

import jaxpp as pp

_GRID = np.linspace(0, 1, 20_001)


def oscillating(t: np.ndarray) -> np.ndarray:
    """Section 4.1 of Gugushvili et al., on [0, 10]."""
    return 2 * np.exp(-t / 5) * (5 + 4 * np.cos(t))


def simpson(t: np.ndarray) -> np.ndarray:
    """Their section 4.2, on [0, 6]."""
    return norm.pdf(t, 3) / 2 + sum(norm.pdf(t, 2 + j / 2, 0.1) for j in range(5)) / 10


def gugushvili_data(name: str, replicates: int, folder: Path | None) -> pp.Events:
    """Read the authors' file from PointProcessInference.jl, or with no `folder` simulate its like."""
    stem, intensity, end = {"oscillating": ("testdat", oscillating, 10), "simpson": ("simpson", simpson, 6)}[name]
    if folder is None:
        return pp.simulate(intensity, (0, end), replicates=replicates)
    return pp.Events(np.loadtxt(folder / f"ppi_{stem}_n{replicates}.csv", skiprows=1), (0, end), replicates=replicates)


def two_peaks(t: np.ndarray) -> np.ndarray:
    """The density f of section 4 of Arjas and Heikkinen, on [0, 1]."""
    return np.interp(t, _GRID, _two_peaks())


@functools.cache
def _two_peaks() -> np.ndarray:
    def bump(origin: float, mode: float, variance: float) -> np.ndarray:
        """The variance is the log's: only then is the second peak thin, with 0.79 just before it, as they say."""
        density = lognorm(variance**0.5, origin, (mode - origin) * np.exp(variance)).pdf
        return density(_GRID) / density(mode)

    shape = bump(1 / 4, 1 / 3, 4) + bump(2 / 3, 5 / 6, 1 / 144)
    shape[: np.argmax(shape >= shape.max() / 3)] = shape.max() / 3
    return shape / shape.mean()


def arjas_data(expected: float, seed: int = 0) -> pp.Events:
    """Draw the like of their Data 1 (500 expected events) or Data 2 (100), whose own points are not published."""
    return pp.simulate(lambda t: expected * two_peaks(t), (0, 1), seed=seed)
