import datetime as dt

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpp as pp

HOURS = np.linspace(0, 1, 25)


@pytest.mark.parametrize(
    "make",
    [
        list,
        tuple,
        np.array,
        jnp.array,
        pd.Series,
        pl.Series,
        pd.DataFrame,
        pl.DataFrame,
        lambda x: pd.Series(x, dtype="Int64"),
    ],
)
def test_any_kind_of_column_works(make):
    events = pp.Events(make([3, 1, 2]))
    assert (events.times.tolist(), events.window, len(events)) == ([3, 1, 2], (1, 3), 3)


STAMPS = pd.to_datetime(["2024-03-01 12:00", "2024-03-03 00:00"])


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        STAMPS.as_unit("s"),
        STAMPS.as_unit("ns").to_numpy(),
        pd.Series(STAMPS),
        list(STAMPS.to_pydatetime()),
        ["2024-03-01T12:00", "2024-03-03"],
        pl.Series(list(STAMPS.to_pydatetime())),
    ],
)
def test_any_kind_of_datetime_works(times):
    events = pp.Events(times, (dt.date(2024, 3, 1), "2024-03-05"), unit="hours")
    assert list(events.times) == list(STAMPS)
    assert (events.unit, events.window[1]) == ("hour", pd.Timestamp("2024-03-05"))
    assert events.histogram([0, 0.25, 0.5, 1])[0].tolist() == [1, 0, 1]


def test_the_data_is_copied_and_read_only():
    times = np.array([1.0, 2.0])
    events = pp.Events(times)
    times[0] = 5
    assert events.times[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        events.times[0] = 5


def test_bins_are_closed_on_the_left_and_the_last_on_both_sides():
    counts, exposure = pp.Events([0, 0.3, 0.6, 0.7, 1], (0, 1), replicates=3).histogram(np.linspace(0, 1, 11))
    assert counts.tolist() == [1, 0, 0, 1, 0, 0, 1, 1, 0, 1]
    np.testing.assert_allclose(exposure, 0.3)


def test_gaps_have_no_exposure_and_an_event_at_a_parts_end_stays_in_it():
    counts, exposure = pp.Events([4, 7, 10], [(7, 10), (0, 4)]).histogram(np.linspace(0, 1, 6))
    assert counts.tolist() == [0, 1, 0, 1, 1]
    np.testing.assert_allclose(exposure, [0.2, 0.2, 0, 0.1, 0.2])


def test_a_period_folds_with_exposure_for_part_cycles():
    counts, exposure = pp.Events([-3, 1, 25, 54], (-6, 54), period=24).histogram([0, 0.25, 0.5, 0.75, 1])
    assert counts.tolist() == [2, 1, 0, 1]
    np.testing.assert_allclose(exposure, [0.75, 0.5, 0.5, 0.75])


@pytest.mark.parametrize(
    ("times", "window"), [([3, 30], (0, 48)), ([0, 24], (0, 24)), ([24], (24, 48)), ([-1], (-24, 0))]
)
def test_the_default_window_is_whole_periods(times, window):
    assert pp.Events(times, period=24).window == window


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize(("day", "hours_at_two"), [("2024-03-31", 0), ("2024-10-27", 2), ("2024-06-01", 1)])
def test_a_day_follows_the_local_clock_through_changes(library, day, hours_at_two):
    times = pd.DatetimeIndex([f"{day} 00:30", f"{day} 14:30"], tz="Europe/Berlin")
    if library == "polars":
        times = (
            pl.Series(times.tz_convert(None).to_numpy())
            .dt.replace_time_zone("UTC")
            .dt.convert_time_zone("Europe/Berlin")
        )
    events = pp.Events(times, period="day")
    counts, exposure = events.histogram(HOURS)
    assert events.window[0] == pd.Timestamp(day, tz="Europe/Berlin")
    assert np.flatnonzero(counts).tolist() == [0, 14]
    np.testing.assert_allclose(24 * exposure, [1, 1, hours_at_two] + [1] * 21, atol=1e-9)


@pytest.mark.parametrize("period", ["week", 7, "7D", dt.timedelta(days=7), np.timedelta64(1, "W")])
def test_a_week_starts_on_monday(period):
    events = pp.Events(["2024-05-15 10:00", "2024-05-26 23:00"], period=period)  # A Wednesday and a Sunday.
    assert events.window == (pd.Timestamp("2024-05-13"), pd.Timestamp("2024-05-27"))
    assert events.histogram(np.linspace(0, 1, 8))[0].tolist() == [0, 0, 1, 0, 0, 0, 1]


def test_nanoseconds_survive():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 30, 100], unit="ns")
    assert pp.Events(times).histogram([0, 0.25, 0.5, 1])[0].tolist() == [1, 1, 1]


def test_no_events_take_their_clock_from_the_window():
    events = pp.Events([], pd.DatetimeIndex(["2024-01-01", "2024-02-01"], tz="Asia/Tokyo"), period="day")
    np.testing.assert_allclose(events.histogram([0, 1]), [[0], [31]])


def test_counts_merge_but_never_split():
    events = pp.Events.from_counts([1, 2, 4], [10, 11, 12, 14], replicates=2)
    assert (len(events), events.window) == (7, (10, 14))
    np.testing.assert_allclose(events.histogram([0, 0.5, 1]), [[3, 4], [1, 1]])
    with pytest.raises(pp.DataError, match=r"edge at 13\.0 splits"):
        events.histogram([0, 0.75, 1])


ZONED = pd.Timestamp("2024-01-02", tz="UTC")


@pytest.mark.parametrize(
    ("times", "settings", "message"),
    [
        (pd.Series([1, np.nan, 3], name="onset"), {}, r"'onset' is missing \(NaN\) at row 1"),
        ([1, None], {}, "missing at row 1"),
        (pl.Series("onset", [1.0, None]), {}, "'onset' is missing.* row 1"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), {}, "masked at row 1"),
        ([1, 2, np.inf], {}, "infinite at row 2"),
        ([1, "soon"], {}, "not a number"),
        ([True, False], {}, "real numbers"),
        ([[1, 2], [3, 4]], {}, "single column"),
        ([[1, 2], [3]], {}, "unequal length"),
        (3.0, {}, "single column"),
        ([], {}, "no events.*window"),
        ([2, 2], {}, "one time.*window"),
        ([1, 11, -1], {"window": (0, 10)}, r"outside the window \[0, 10\] at rows 1 \(11.0\), 2"),
        ([5], {"window": [(0, 4), (6, 9)]}, "outside the window"),
        ([1], {"window": (10, 0)}, "reversed"),
        ([1], {"window": (1, 1)}, "no length"),
        ([1], {"window": [(0, 5), (4, 9)]}, "overlap"),
        ([1], {"window": (0, np.inf)}, "'window' is infinite"),
        ([1], {"window": (0, 1, 2)}, r"\(start, end\)"),
        ([1], {"window": ("2024-01-01", "2024-02-01")}, "'window' is not a number"),
        ([1, 2], {"replicates": 0}, "replicates"),
        ([1, 2], {"replicates": 1.5}, "replicates"),
        ([1, 2], {"period": -1}, "period"),
        ([1, 2], {"period": "day"}, "period must be a number"),
        ([1, 2], {"unit": "fortnight"}, "unit must be"),
        (STAMPS, {"period": "month"}, "period must be"),
        (STAMPS, {"window": (0, 10)}, "'window' is not a datetime"),
        (pd.to_datetime(["2024-01-01", None]), {}, r"missing \(NaT\) at row 1"),
        (["2024-01-01", "2024-13-45"], {}, "not a datetime at row 1"),
        ([dt.datetime(2024, 1, 1), ZONED], {}, "mixes naive and zoned"),
        ([ZONED], {"window": ("2024-01-01", "2024-02-01")}, "mixes naive and zoned"),
        (STAMPS, {"window": (ZONED, ZONED + pd.Timedelta(days=99))}, "mixes naive and zoned"),
        (["2024-01-01T10:00+01:00", "2024-07-01T10:00+02:00"], {"period": "day"}, "changes time zone"),
    ],
)
def test_bad_events_name_their_cause(times, settings, message):
    with pytest.raises(pp.DataError, match=message):
        pp.Events(times, **settings)


@pytest.mark.parametrize(
    ("counts", "edges", "message"),
    [
        ([1, -1], [0, 1, 2], "negative at row 1"),
        ([1.5], [0, 1], "whole number"),
        ([1, 2], [0, 1], "one more edge.*add the end of the last one"),
        ([1, 2], [0, 1, 1], "does not increase at row 2"),
        ([np.nan], [0, 1], "missing"),
    ],
)
def test_bad_counts_name_their_cause(counts, edges, message):
    with pytest.raises(pp.DataError, match=message):
        pp.Events.from_counts(counts, edges)


def test_the_coal_data():
    coal = pp.datasets.coal()
    assert len(coal) == 191
    assert coal.window == pytest.approx((1851.2026, 1962.2197))
