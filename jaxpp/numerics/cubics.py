"""Piecewise cubics through values at the knots 0, 1, 2, ..., for NumPy or JAX.

SciPy has both kinds, but importing `scipy.interpolate` would add a sixth to the time of a first fit.

Values have the axes (knot, curve). A result has the axes (power, piece, curve), with the highest power first, in the
distance from each piece's left knot.
"""

import numpy as np

from jaxpp.numerics.either import AnyArray, namespace


def spline(values: AnyArray) -> AnyArray:
    """Return the cubic spline whose first two pieces are one cubic, as are its last two."""
    xp, knots, rises = namespace(values), len(values), values[1:] - values[:-1]
    system = 4 * np.eye(knots) + np.eye(knots, k=1) + np.eye(knots, k=-1)
    system[0, :2], system[-1, -2:] = (2, 4), (4, 2)
    right_side = xp.vstack([5 * rises[0] + rises[1], 3 * (rises[:-1] + rises[1:]), 5 * rises[-1] + rises[-2]])
    return _with_slopes(values, xp.sum(np.linalg.inv(system)[..., None] * right_side, axis=1))


def monotone(values: AnyArray) -> AnyArray:
    """Return an interpolant that rises and falls only where the values do."""
    xp, rises = namespace(values), values[1:] - values[:-1]
    before, after = xp.vstack([rises[:1], rises]), xp.vstack([rises, rises[-1:]])
    agree = before * after > 0
    return _with_slopes(values, xp.where(agree, 2 * before * after / xp.where(agree, before + after, 1), 0))


def _with_slopes(values: AnyArray, slopes: AnyArray) -> AnyArray:
    rises, left, right = values[1:] - values[:-1], slopes[:-1], slopes[1:]
    return namespace(values).stack([left + right - 2 * rises, 3 * rises - 2 * left - right, left, values[:-1]])
