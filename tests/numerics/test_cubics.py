import numpy as np
from scipy import interpolate

from jaxpp.numerics import cubics

VALUES = np.random.default_rng(0).normal(size=(12, 3)).cumsum(axis=0)


def test_the_spline_is_scipys():
    np.testing.assert_allclose(cubics.spline(VALUES), interpolate.CubicSpline(np.arange(12), VALUES).c, atol=1e-12)


def test_the_monotone_interpolant_is_scipys_but_for_its_end_pieces():
    theirs = interpolate.PchipInterpolator(np.arange(12), VALUES).c
    np.testing.assert_allclose(cubics.monotone(VALUES)[:, 1:-1], theirs[:, 1:-1], atol=1e-12)
