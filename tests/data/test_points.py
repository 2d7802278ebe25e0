import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from scipy import stats

import jaxpp as pp
from tests.checks import SMALLEST_P, Z
from tests.mixture_reference import HOLED

SQUARE = [(0, 2), (0, 2)]


@pytest.mark.parametrize(
    "make",
    [
        list,
        np.array,
        lambda rows: pd.DataFrame(rows, columns=["e", "n"]),
        lambda rows: pl.DataFrame(rows, orient="row"),
    ],
)
def test_any_kind_of_table_works(make):
    points = pp.Points(make([[0, 2], [1, 1], [1, 1]]), SQUARE, replicates=2)
    assert (points.xy.tolist(), points.window, points.replicates, len(points)) == (
        [[0, 2], [1, 1], [1, 1]],
        SQUARE,
        2,
        3,
    )


def test_any_dimension_works():
    assert pp.Points([0.5, 0.7], [(0, 1)]).xy.shape == (2, 1)
    assert pp.Points([], [(0, 1)] * 4).xy.shape == (0, 4)


@pytest.mark.parametrize(
    ("xy", "window", "message"),
    [
        ([[1, 1], [1, 3]], SQUARE, r"outside the window \[0, 2\] x \[0, 2\] at row 1"),
        (pd.DataFrame({"e": [1, 1], "n": [1, np.nan]}), SQUARE, "'n' is missing.* row 1"),
        ([[1, 1, 1]], SQUARE, "2 axes"),
        ([1, 1], SQUARE, "a row for each point"),
        ([[1, 1]], [(0, 2), (2, 0)], "reversed.* row 1"),
        ([[1, 1]], [0, 2, 0, 2], r"one \(low, high\)"),
    ],
)
def test_bad_points_name_their_cause(xy, window, message):
    with pytest.raises(pp.DataError, match=message):
        pp.Points(xy, window)


@pytest.mark.parametrize("intensity", [lambda xy: 5000 * xy[:, 0], lambda xy: 5000 * xy[..., 0], lambda x, y: 5000 * x])
def test_simulated_points_follow_the_intensity(intensity):
    points = pp.simulate(intensity, [(0, 1), (3, 5)], replicates=2)
    assert abs(len(points) - 10_000) < Z * 100
    assert (
        stats.kstest(np.column_stack([points.xy[:, 0] ** 2, (points.xy[:, 1] - 3) / 2]), "uniform").pvalue.min()
        > SMALLEST_P
    )


def test_pairs_are_a_box_or_a_window_with_gaps():
    apart = [(0, 1), (3, 5)]
    assert isinstance(pp.simulate(9, SQUARE), pp.Points)
    assert isinstance(pp.simulate(9, apart, spatial=True), pp.Points)
    for intensity in (9, np.exp, lambda t: np.full(len(t), 9)):
        assert isinstance(pp.simulate(intensity, apart), pp.Events)
    with pytest.raises(pp.DataError, match="overlap"):
        pp.simulate(np.exp, SQUARE)


def test_a_polygon_keeps_its_boundary_and_its_holes():
    points = pp.Points([[0, 1], [0.6, 2.45], [1, 1.3]], HOLED)
    assert points.window is HOLED
    assert "polygon of area" in repr(points)
    with pytest.raises(pp.DataError, match=r"outside the window's polygon at rows 1 .*, 2 "):
        pp.Points([[0, 1], [1.5, 1.7], [9, 9]], HOLED)


@pytest.mark.parametrize(
    ("window", "message"),
    [
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"crosses itself \(Self-intersection\[0.5 0.5\]"),
        (shapely.Polygon(), "empty"),
        (shapely.LineString([(0, 0), (1, 1)]), "not a LineString"),
    ],
)
def test_bad_polygons_are_named(window, message):
    with pytest.raises(pp.DataError, match=message):
        pp.Points([], window)


def test_simulation_fills_a_polygon_of_several_parts():
    window = HOLED | shapely.box(4, 0, 5, 1)
    points = pp.simulate(lambda x, y: np.where(shapely.intersects_xy(window, x, y), 500, np.nan), window)
    assert abs(len(points) - 500 * window.area) < Z * np.sqrt(500 * window.area)
    assert abs(np.sum(points.xy[:, 0] > 3.5) - 500) < Z * np.sqrt(500)
