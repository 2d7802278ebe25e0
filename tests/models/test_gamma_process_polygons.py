import numpy as np
import pytest
import shapely
from scipy import stats

import jaxpp as pp
from tests.checks import Z

SQUARE = [(0, 4), (0, 4)]
TRIANGLE = shapely.Polygon([(0, 0), (4, 0), (0, 4)])
HOLED = TRIANGLE - shapely.box(0.5, 0.5, 1.5, 1.5)  # Its area is 7.
XY = np.array([[0, 0], [0.2, 3], [2, 2], [2, 1], [3, 0.5], [1, 0.5], [0.25, 1]])  # Three are on its boundary.


@pytest.fixture(scope="module")
def holed():
    return pp.fit(pp.Points(XY, HOLED, replicates=3), pp.GammaProcess(14, 0.5))  # The posterior scale is 0.2.


def test_a_polygon_window_spreads_the_shape_over_its_own_area(holed):
    left = holed.expected_count([(0, 2), (0, 4)])  # An area of 5, with six events.
    assert holed.expected_count().mean == pytest.approx(0.2 * (14 + 7))
    assert left.interval() == pytest.approx(stats.gamma(10 + 6, scale=0.2).interval(0.95))
    assert holed.cumulative([[0, 0], [2, 4], [4, 4]]).mean == pytest.approx([0, 3.2, 4.2])
    assert holed.expected_count([(3, 4), (3, 4)]).mean == 0


def test_a_polygon_region_has_a_negative_binomial_count():
    post = pp.fit(pp.Points(XY, SQUARE), pp.GammaProcess(16, 1))
    expected = stats.nbinom(8 + 7, 1 / 1.5).pmf(range(20))
    assert post.predict_count(TRIANGLE).pmf(range(20)) == pytest.approx(expected)
    assert post.process.laplace(1, TRIANGLE) == pytest.approx(expected[0])


def test_a_box_gives_the_same_as_a_polygon_under_functions():
    model = pp.GammaProcess(lambda xy: 1 + np.sin(xy[:, 0]) ** 2, lambda xy: 0.2 + 0.1 * xy[:, 1])
    boxed, drawn = (pp.fit(pp.Points(XY, window), model) for window in (SQUARE, shapely.box(0, 0, 4, 4)))
    for post, region in ((boxed, shapely.box(0, 0.5, 2, 3)), (drawn, [(0, 2), (0.5, 3)])):
        ours, theirs = post.expected_count(region), boxed.expected_count([(0, 2), (0.5, 3)])
        assert (ours.mean, ours.sd) == pytest.approx((theirs.mean, theirs.sd), rel=1e-9)


def test_a_function_is_integrated_over_the_window_alone():
    post = pp.fit(pp.Points(XY, HOLED), pp.GammaProcess(lambda xy: xy[:, 0], 1))
    assert post.expected_count().mean == pytest.approx((32 / 3 - 1 + 7) / 2, rel=1e-9)
    assert post.process.moment([0, 1]) == pytest.approx((32 / 3 - 1 + XY[:, 1].sum()) / 2, rel=1e-9)


def test_neighbours_share_no_event_and_overlaps_are_drawn_together(holed):
    below = shapely.Polygon([(0, 0), (4, 0), (4, 4)])  # Two events are on its diagonal.
    regions = [below, shapely.box(0, 0, 4, 4) - below, [(0, 2), (0, 4)], None]
    masses, covariance = holed.process.masses(regions), holed.process.covariance(regions)
    assert masses.mean[0] + masses.mean[1] == pytest.approx(masses.mean[3])
    draws = masses.draws.reshape(-1, 4)
    assert draws[:, 0] + draws[:, 1] == pytest.approx(draws[:, 3])
    assert covariance[0, 1] == 0 and 0 < covariance[0, 2] < covariance[0, 0]
    products = np.prod((draws - masses.mean)[:, [0, 2]], axis=1)
    assert abs(products.mean() - covariance[0, 2]) < Z * stats.sem(products)
    assert (holed.expected_count(below) / holed.expected_count()).draws.max() < 1


def test_new_patterns_stay_in_the_window(holed):
    patterns = [holed.simulate(seed) for seed in range(100)]
    assert shapely.intersects_xy(HOLED.buffer(1e-9), np.concatenate([each.xy for each in patterns])).all()
    sizes = [len(each) for each in patterns]
    assert abs(np.mean(sizes) - 3 * 4.2) < Z * stats.sem(sizes)


def test_a_fit_to_a_polygon_is_drawn_checked_and_saved(holed, tmp_path):
    holed.save(tmp_path / "fit.nc")
    assert np.array_equal(pp.load(tmp_path / "fit.nc").expected_count().draws, holed.expected_count().draws)
    assert holed.plot().images[0].get_array().sum() == pytest.approx(4.2)
    assert holed.check().p_value > 0.01
