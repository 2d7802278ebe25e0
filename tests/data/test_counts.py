import numpy as np
import pandas as pd
import pytest

import jaxpp as pp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_intervals_follow_the_calendar_in_the_order_given():
    rows = pp.Counts([5, 3, 0], ["2024-04", "2024-01", "2024-02"]).to_frame()
    assert list((rows.end - rows.start).dt.days) == [30, 31, 29]
    assert list(rows["count"]) == [5, 3, 0]


def test_exposure_multiplies_the_length_and_person_time_replaces_it():
    def rate(**at_risk):
        return pp.fit(pp.Counts([4000, 9000], [0, 2], [2, 5], **at_risk), pp.IndependentGamma(1)).intensity(1).mean

    assert rate(exposure=[10, 10]) == pytest.approx(260, rel=1e-3)
    assert rate(person_time=[10, 10]) == pytest.approx(650, rel=1e-3)


def test_each_series_goes_on_with_its_last_exposure():
    months = ["2024-01", "2024-01", "2024-02", "2024-02"]
    data = pp.Counts([1, 2, 3, 4], months, covariates={"site": list("abab")}, exposure=[10, 20, 11, 22])
    rows = data.ahead(2).to_frame()
    assert list(rows.start.dt.month) == [3, 3, 4, 4] and list(rows.end.dt.month) == [4, 4, 5, 5]
    assert list(rows.exposure) == [11, 22, 11, 22] and "count" not in rows


def test_a_covariate_that_changes_is_held_at_its_mean_with_a_warning():
    with pytest.warns(UserWarning, match="The coming values of 'x' are not known"):
        assert list(pp.Counts([1, 2, 3], range(3), covariates={"x": [0.5, 1, 3]}).ahead(1).to_frame().x) == [1.5]


def test_series_are_named_by_a_label_rather_than_a_measurement():
    covariates = pd.DataFrame({"x": [0.1, 0.7] * 3, "region": [7, 9] * 3, "y": [0.3, 0.2] * 3})
    assert "2 series by region" in repr(pp.Counts([1] * 6, np.arange(6) // 2, covariates=covariates))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": [0, 1, 1]}, r"repeats or overlaps the interval of another row at row 2"),
        ({"start": [0, 1, 1], "covariates": {"site": list("abb")}}, "with the same covariates"),
        ({"end": [1.5, 2, 3]}, "repeats or overlaps"),
        ({"end": [1, 1, 3]}, "'end' is not after 'start' at row 1"),
        ({"covariates": {"x": [1, np.nan, 2]}}, "'x' is missing at row 1"),
        ({"exposure": [1, 1, 1], "person_time": [1, 1, 1]}, "Give either exposure"),
        ({"count": [1, 2.5, 3]}, "not a whole number"),
        ({"count": [1, 2]}, "has 2"),
    ],
)
def test_bad_rows_are_named(arguments, message):
    with pytest.raises(pp.DataError, match=message):
        pp.Counts(**{"count": [4, 2, 3], "start": [0, 1, 2]} | arguments)


def test_groups_stay_with_their_events():
    events = pp.Events([3.5, 1.25, 2.0], (0, 4), group=["c", "a", "b"])
    assert dict(zip(events.times, events.group, strict=True)) == {1.25: "a", 2.0: "b", 3.5: "c"}
    with pytest.raises(pp.DataError, match="'group' is missing at row 1"):
        pp.Events([3.5, 1.25, 2.0], group=["c", None, "b"])
