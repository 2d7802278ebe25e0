import numpy as np
import pytest
import shapely

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.data.lattice import Lattice
from tests.samplers.lattice_reference import Dense, points

SQUARE = [(0, 1), (0, 1)]


def counts(xy, lattice, window=SQUARE):
    data = unwrap(pp.Points(xy, window))
    return lattice.counts(data, lattice.areas(data.outline))


def test_areas_in_a_polygon_with_a_hole_are_exact_for_every_pixel_of_a_raster():
    data, lattice = points(30), Lattice(7, 4)
    dense, inner = Dense.of(data, lattice), unwrap(data)
    np.testing.assert_allclose(6 * lattice.areas(inner.outline).ravel(), dense.areas.sum(axis=1), atol=1e-12)
    cells, units, areas = lattice.overlay(inner.raster, inner.outline)
    risks = np.bincount(cells, 6 * areas * np.exp(inner.raster.covariates.centred[units, 0]), lattice.size)
    np.testing.assert_allclose(risks, dense.areas @ np.exp(dense.slope), atol=1e-9)
    np.testing.assert_allclose(lattice.counts(inner, lattice.areas(inner.outline)).ravel(), dense.counts)


def test_a_point_on_the_boundary_counts_in_a_cell_that_the_window_reaches():
    corner = shapely.Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)])
    found = counts([[0.8, 0.5], [0.5, 0.5], [1, 0]], Lattice(2, 2), corner)
    assert found.sum() == pytest.approx(3) and found[1, 1] == 0


@pytest.mark.parametrize("rounding", [np.round, np.floor, np.ceil])
def test_rounded_coordinates_make_no_stripes(rounding):
    exact = (np.indices((200, 200)).reshape(2, -1).T + 0.5) / 200
    np.testing.assert_allclose(counts(rounding(exact * 20) / 20, Lattice(14, 31)), len(exact) / (14 * 31))


def test_repeated_points_are_not_taken_for_rounded_ones():
    found = counts(np.random.default_rng(0).random((8, 2)).repeat(10, axis=0), Lattice(48, 48))
    np.testing.assert_allclose(found[found > 0], np.full(8, 10))
