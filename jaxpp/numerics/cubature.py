"""Adaptive integration over many cells at once, on the host."""

import warnings
from collections.abc import Callable

import numpy as np

_BLOCK = 2048


def integrate(integrand: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Integrate a function from (points, axes) to (points, features) over each cell, adaptively."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(lower), _BLOCK)]
    return np.concatenate([_integrate_block(integrand, lower[block], upper[block]) for block in blocks])


def integrate_triangles(integrand: Callable[[np.ndarray], np.ndarray], corners: np.ndarray) -> np.ndarray:
    """The same over (triangles, 3, 2) corners. The kth is the image of the square from (k, 0) to (k + 1, 1)."""
    apex, side, base = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 1]
    twice_area = np.abs(side[:, :1] * base[:, 1:] - side[:, 1:] * base[:, :1])

    def on_squares(places: np.ndarray) -> np.ndarray:
        k = places[:, 0].astype(int)
        outward, across = places[:, :1] - k[:, None], places[:, 1:]
        return twice_area[k] * outward * integrand(apex[k] + outward * (side[k] + across * base[k]))

    lower = np.column_stack([np.arange(len(corners)), np.zeros(len(corners))])
    return integrate(on_squares, lower, lower + 1)


def _integrate_block(integrand: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    from scipy.integrate import cubature

    (cells, axes), volume = lower.shape, np.prod(upper - lower, axis=1)[:, None]
    size = np.abs(integrand(lower + 0.4871 * (upper - lower)) * volume).max(axis=0)
    size = np.where(size > 0, size, 1)

    def on_every_cell(shares: np.ndarray) -> np.ndarray:
        points = lower + shares[:, None] * (upper - lower)
        return integrand(points.reshape(-1, axes)).reshape(len(shares), cells, -1) * (volume / size)

    rule, patience = ("gk21", 2000) if axes == 1 else ("gk15", 60) if axes <= 3 else ("genz-malik", 60)
    result = cubature(
        on_every_cell, np.zeros(axes), np.ones(axes), rule=rule, rtol=1e-11, atol=1e-12, max_subdivisions=patience
    )
    if (error := result.error.sum(axis=0).max()) > 1e-8 * np.abs(result.estimate).sum(axis=0).max():
        warnings.warn(
            f"A function is too rough to integrate closely: the error may reach {error:.1g} of a cell's value.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result.estimate * size
