"""Rounded times are read as intervals, and default bins follow the events."""

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.models.binning import unit_edges
from tests.checks import kaplan_meier

TIMES = np.random.default_rng(0).uniform(0, 20, 400)
NO_PRIOR = {"shape": 1e-9, "rate": 1e-9}


def summary_of(data):
    return repr(pp.fit(data, pp.IndependentGamma(1)))


@pytest.mark.parametrize(
    ("rounded", "reading"),
    [(np.floor(TIMES), "starts at it"), (np.ceil(TIMES), "ends at it"), (np.floor(TIMES) + 0.5, "around it")],
)
def test_events_are_counted_in_the_step_that_they_happened_in(rounded, reading):
    data = pp.Events(rounded, (0, 20))
    np.testing.assert_array_equal(data.histogram(np.linspace(0, 1, 21))[0], np.histogram(TIMES, np.arange(21))[0])
    halves = data.histogram(np.linspace(0, 1, 41))[0].reshape(20, 2)
    assert np.abs(np.diff(halves)).max() <= 1
    assert "steps of 1. " in summary_of(data) and reading in summary_of(data)
    np.testing.assert_array_equal(data.times, rounded)


def test_months_keep_their_lengths():
    months = pd.date_range("2023-01-01", "2024-01-01", freq="MS")
    data = pp.Events(months[:-1].repeat(months[:-1].days_in_month), (months[0], months[-1]))
    np.testing.assert_array_equal(data.histogram(np.linspace(0, 1, 366))[0], 1)


@pytest.mark.parametrize(
    "times", [TIMES, np.append(TIMES, TIMES[:3]), np.append(TIMES, TIMES)], ids=["exact", "a few ties", "duplicates"]
)
def test_times_that_are_not_on_a_lattice_are_left_alone(times):
    data, edges = pp.Events(times, (0, 20)), np.linspace(0, 1, 2001)
    assert "rounded" not in summary_of(data)
    np.testing.assert_array_equal(data.histogram(edges)[0], np.histogram(times / 20, edges)[0])


def test_no_event_is_spread_into_a_gap():
    days = np.floor(TIMES[(TIMES < 8) | (TIMES >= 12)])
    counts, exposure = pp.Events(days, [(0, 8), (12, 20)]).histogram([0, 0.4, 0.6, 1])
    assert counts.tolist() == [np.sum(days < 8), 0, np.sum(days >= 12)] and exposure[1] == 0


@pytest.mark.parametrize("rounding", [np.ceil, np.floor])
def test_without_a_prior_survival_at_whole_times_is_kaplan_meiers(rounding):
    rng = np.random.default_rng(1)
    time, seen = rounding(rng.exponential(3, 2000)), np.ceil(rng.uniform(0, 8, 2000))
    time, event, at = np.minimum(time, seen), time <= seen, np.arange(1, 9)
    posterior = pp.fit(pp.Survival(time, event), pp.IndependentGamma(8, **NO_PRIOR))
    np.testing.assert_allclose(np.exp(-posterior.cumulative(at).mean), kaplan_meier(time, event, at), rtol=2e-3)
    assert "the interval that ends at it" in repr(posterior)
    assert ("events at time 0" in repr(posterior)) == (rounding is np.floor)


def test_the_order_of_tied_rows_does_not_favour_a_covariate():
    time, arm = np.tile([1.0, 2, 3], 200), np.arange(600) // 300
    data = pp.Survival(time, time < 3, {"arm": arm})
    assert abs(unwrap(data).event_time[arm == 0].mean() - unwrap(data).event_time[arm == 1].mean()) < 0.01
    np.testing.assert_array_equal(data.to_frame()["time"], time)


def test_default_bins_are_equal_unless_the_events_crowd():
    np.testing.assert_allclose(unit_edges(None, unwrap(pp.Events(TIMES, (0, 20))), 64), np.linspace(0, 1, 65))
    crowded = pp.Events(np.exp(TIMES / 2), (0, 30_000))
    counts = crowded.histogram(unit_edges(None, unwrap(crowded), 64))[0]
    assert len(counts) == 64 and counts.max() < 3 * counts.mean()


def test_default_bins_never_cut_a_step_that_has_events():
    data = pp.Survival(time := np.ceil(np.exp(TIMES / 3)), time < 600)
    edges = np.round(unit_edges(None, unwrap(data), 64) * time.max(), 6)
    assert not np.isin(np.ceil(edges[edges % 1 > 0]), time[time < 600]).any()
    np.testing.assert_array_equal(edges[1:9], np.arange(2, 10))


def test_an_end_in_the_year_9999_is_named():
    time = np.append(TIMES * 90, 2.9e6)
    with pytest.warns(UserWarning, match=r"over 50 times .* row 400\b"):
        pp.fit(pp.Survival(time, time < 1e6), pp.IndependentGamma())
