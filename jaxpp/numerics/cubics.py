"""Piecewise cubics through values at the knots 0, 1, 2, ..., on the host.

SciPy has both kinds, but importing `scipy.interpolate` would add a sixth to the time of a first fit.

Values have the axes (knot, curve). A result has the axes (power, piece, curve), with the highest power first, in the
distance from each piece's left knot.
"""

import numpy as np


def spline(values: np.ndarray) -> np.ndarray:
    """Return the cubic spline whose first two pieces are one cubic, as are its last two."""
    knots, rises = len(values), np.diff(values, axis=0)
    system = 4 * np.eye(knots) + np.eye(knots, k=1) + np.eye(knots, k=-1)
    system[0, :2], system[-1, -2:] = (2, 4), (4, 2)
    right_side = np.vstack([5 * rises[0] + rises[1], 3 * (rises[:-1] + rises[1:]), 5 * rises[-1] + rises[-2]])
    return _with_slopes(values, np.einsum("kj,jc->kc", np.linalg.inv(system), right_side))


def monotone(values: np.ndarray) -> np.ndarray:
    """Return an interpolant that rises and falls only where the values do."""
    rises = np.diff(values, axis=0)
    before, after = np.vstack([rises[:1], rises]), np.vstack([rises, rises[-1:]])
    agree = before * after > 0
    return _with_slopes(values, np.where(agree, 2 * before * after / np.where(agree, before + after, 1), 0))


def _with_slopes(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    rises, left, right = np.diff(values, axis=0), slopes[:-1], slopes[1:]
    return np.stack([left + right - 2 * rises, 3 * rises - 2 * left - right, left, values[:-1]])
