"""Inputs that could be misread are read rightly, or get a message whose remedy leads to the right answer."""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely

import jaxpp as pp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SQUARE, XY = shapely.box(0, 0, 1000, 1000), np.array([[100.0, 200], [700, 900]])


class Quantity(np.ndarray):
    """Has what the arrays of pint and quantities have."""

    magnitude = property(np.asarray)
    units = "ms"


class Layer:
    """Has what a GeoSeries has."""

    geom_type = "several"

    def __init__(self, shapes, crs=None):
        self.shapes, self.crs = shapes, crs

    @property
    def __geo_interface__(self):
        features = [{"type": "Feature", "geometry": each and each.__geo_interface__} for each in self.shapes]
        return {"type": "FeatureCollection", "features": features}


@pytest.mark.parametrize("zone", ["GMT+0800", "UTC+8", "utc +08:00", "+08:00", "GMT+0800 (China Standard Time)"])
def test_offsets_mean_what_people_mean(zone):
    data = pp.Events([f"2024-01-15 14:30:00 {zone}", "2024-01-16 02:00:00 UTC-3:30"])
    assert list(data.times) == [pd.Timestamp("2024-01-15 06:30Z"), pd.Timestamp("2024-01-16 05:30Z")]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.Recurrent([1, 1, 1], [150, 100, 50], [1, 1, 0], entry=[0, 0, 0]), "gap times"),
        (lambda: pp.Recurrent([1, 1, 1], [150, 100, 50], [1, 1, 0]), "gap times"),
        (lambda: pp.Recurrent([1, 1], [5, 9], [1, 0], entry=[0, 3]), "overlap at row 1"),
        (lambda: pp.Survival([5, 9], [0, 1], entry=[0, 3], subject=[1, 1]), "overlap at row 1"),
        (lambda: pp.Survival([5, 9], [1, 1], entry=[0, 5], subject=[1, 1]), "use Recurrent"),
        (lambda: pp.Survival([3, 7] * 10, [0, 1] * 10, subject=np.arange(20) // 2), "give the starts as `entry`"),
        (lambda: pp.Survival(pd.Series([5, 9], ["a", "b"]), pd.Series([1, 0], ["b", "a"])), "Align them"),
        (lambda: pp.Survival(pd.Series([5, 9]), [1, 0], {"age": pd.Series([30, 40], [1, 0])}), "'time' and 'age'"),
        (lambda: pp.Survival([5, 9], pd.Series([1, 0], name="is_censored")), "If 0 is the event"),
        (lambda: pp.Events([1, 2], np.array([0.0, 50]).view(Quantity)), r"unit of 'window' \(ms\) is dropped"),
        (lambda: pp.Events(pd.Series([21, 30, 25], pd.date_range("2024", periods=3))), "from_counts"),
        (lambda: pp.Events([1.5, 2], unit="hour"), "unit='hour' has no effect"),
        (lambda: pp.Events([213015, 81559, 120000], period=24), "HHMMSS"),
        (lambda: pp.Points(pd.DataFrame({"lon": [10.2], "lat": [59.5]}), [(10, 11), (59, 60)]), "not equal areas"),
        (lambda: pp.read_table(io.StringIO("onset,n\n32874,1\n,2\n33000.5,3\n")), "spreadsheet's date"),
        (lambda: pp.read_table(io.StringIO("x;n\n45300,5;1\n45310,25;2\n45400;3\n")), "spreadsheet's date"),
    ],
)
def test_doubtful_inputs_warn_at_the_users_line(make, message):
    with pytest.warns(UserWarning, match=message) as caught:
        make()
    assert [each.filename for each in caught] == [__file__]


def test_their_innocent_neighbours_do_not():
    subject, time = pd.Series([1, 1, 1], [7, 8, 9]), pd.Series([50, 100, 150])
    made = [
        pp.Recurrent(subject, time, [1, 1, 0], entry=[10, 10, 10]),
        pp.Recurrent(subject, time, [1, 0, 1], entry=[0, 50, 120]),
        pp.Recurrent(subject, time, [1, 0, 1], {"dose": [1, 1, 2]}),
        pp.Survival(time, pd.Series([1, 1, 0], name="uncensored"), subject=subject),
        pp.Events(np.arange(1900, 1902)),
        pp.Events(np.arange(0, 2400, 7), period=24),
    ]
    assert list(map(len, made)) == [2, 2, 2, 2, 2, 343]
    assert len(pp.read_table(io.StringIO("salary,days\n25000,3\n41000,9\n52000,4\n"))) == 3


@pytest.mark.parametrize("wrap", [list, pd.Series])
@pytest.mark.parametrize("last", [[0.5], [0.5, 0.6]])
def test_trials_are_shown_how_to_pool(wrap, last):
    with pytest.raises(pp.DataError, match=r"np\.concatenate.*replicates=3"):
        pp.Events(wrap([np.array([0.1, 0.2]), np.array([0.3, 0.9]), np.array(last)]), (0, 1))


def test_overlapping_parts_and_missing_counts_point_to_exposure():
    with pytest.raises(pp.DataError, match="two cameras, give the parts as `exposure`"):
        pp.Events([15], [(0, 30), (10, 40)])
    with pytest.raises(pp.DataError, match=r"row 1, .*`exposure` of 0"):
        pp.Events.from_counts([21, np.nan, 25], np.arange(4))


@pytest.mark.parametrize(
    "xy", [shapely.points(XY), list(shapely.points(XY)), shapely.MultiPoint(XY), Layer(shapely.points(XY))]
)
@pytest.mark.parametrize(
    "window", [SQUARE.__geo_interface__, Layer([shapely.box(0, 0, 500, 1000), shapely.box(500, 0, 1000, 1000)])]
)
def test_geometries_are_read(xy, window):
    data = pp.Points(xy, window)
    np.testing.assert_array_equal(data.xy, XY)
    assert data.window.equals(SQUARE)


def test_geometries_that_cannot_be_points_or_are_in_another_system_are_refused():
    with pytest.raises(pp.DataError, match="not a point at rows 1, 2"):
        pp.Points(Layer([shapely.Point(1, 1), None, SQUARE]), SQUARE)
    degrees, metres = SimpleNamespace(is_geographic=True), SimpleNamespace(is_geographic=False)
    with pytest.raises(pp.DataError, match="to_crs"):
        pp.Points(Layer(shapely.points(XY), degrees), Layer([SQUARE], metres))


@pytest.mark.parametrize(
    "durations", [pd.to_timedelta([36, 336], "h"), ["1 days 12:00:00", "2 weeks"], ["P1DT12H", "336h"]]
)
def test_durations_are_days_in_data_queries_and_saved_fits(durations, tmp_path):
    data = pp.Survival(durations, [1, 0])
    assert data.to_frame()["time"].tolist() == [1.5, 14]
    assert pp.Events(durations, (0, pd.Timedelta("15D")), unit="hour").window == (0, 360)
    pp.fit(data, pp.GammaProcess()).save(tmp_path / "fit.nc")
    posterior = pp.load(tmp_path / "fit.nc")
    assert "are read in days" in repr(posterior)
    assert posterior.survival(pd.Timedelta("2D")).mean == posterior.survival(2).mean


def test_dates_before_the_year_1_fit_but_plot_and_save_name_the_row(tmp_path):
    times = np.array(["0365-07-21", "-0464-01-01", "1855-07-25"], "datetime64[s]")
    posterior = pp.fit(pp.Events(times, unit="year"), pp.GammaProcess())
    for action in (posterior.plot, lambda: posterior.save(tmp_path / "fit.nc")):
        with pytest.raises(pp.DataError, match=r"at row 1 \(-464\),.*numbers of years"):
            action()
