"""What a default fit says of the bursts and the cycles that it has erased, and whether its remedies work."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpp as pp
from experiments import safeguards
from tests.checks import SMALLEST_P, Z

pytestmark = pytest.mark.filterwarnings("error:The fit has missed")


def warning_of(data, model=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = pp.fit(data, model)
    (message,) = [str(each.message) for each in caught if "has missed" in str(each.message)]
    assert message in repr(posterior)
    return message


def with_remedy(data, message):
    """Fit the model that the message spells out."""
    return pp.fit(data, eval(re.search(r"(IndependentGamma|GammaChain)\(.*\)", message)[0], vars(pp)))


def assert_near(estimate, truth):
    assert abs(estimate.mean - truth) < Z * estimate.sd < truth


@pytest.mark.parametrize(("days", "count", "kind"), [(1000, 100, "burst"), (5000, 100, "burst"), (1000, 0, "dip")])
def test_one_day_is_named_though_counts_were_merged(days, count, kind):
    counts = np.random.default_rng(1).poisson(20 if count else 40, days)
    counts[201] = count
    data = pp.Events.from_counts(counts, np.arange(days + 1))
    message = warning_of(data)
    assert f"missed a {kind}: from time 201 to 202" in message
    assert with_remedy(data, message).intensity(201.5).mean == pytest.approx(count, abs=1)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_several_bursts_in_dated_counts_are_all_in_the_remedy(zone):
    counts, edges = np.random.default_rng(2).poisson(20, 900), pd.date_range("2021-01-01", periods=901, tz=zone)
    counts[[40, 200]] = 110, 90
    data = pp.Events.from_counts(counts, edges)
    message = warning_of(data)
    assert "from 2021-02-10" in message and "at least 1 more" in message
    rates = with_remedy(data, message).intensity(edges[[40, 200]] + pd.Timedelta("12h"))
    np.testing.assert_allclose(rates.mean, [110, 90], rtol=0.02)


@pytest.mark.parametrize("form", ["numbers", "datetimes", "rounded"])
def test_a_burst_in_event_times(form):
    rng = np.random.default_rng(3)
    times, window, middle = np.append(rng.uniform(0, 400, 8000), rng.uniform(123, 124, 80)), np.array([0, 400]), 123.5
    if form == "datetimes":
        times, window, middle = (pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D") for x in (times, window, middle))
    data = pp.Events(np.floor(times) if form == "rounded" else times, tuple(window))
    assert_near(with_remedy(data, warning_of(data)).intensity(middle), 100)


def test_a_burst_among_subjects_with_a_covariate():
    rng, arm, grid = np.random.default_rng(4), np.arange(6000) % 2, np.arange(401)
    cumulative = np.append(0, np.cumsum(np.where(grid[:-1] == 150, 0.02, 0.002)))
    spent = rng.exponential(size=6000) / np.exp(arm / 2)
    data = pp.Survival(np.interp(spent, cumulative, grid), spent < cumulative[-1], {"arm": arm})
    posterior = with_remedy(data, warning_of(data, pp.GammaChain()))
    assert_near(posterior.intensity(150.5, {"arm": 0}), 0.02)


def cycling(shape, days, period=1):
    return pp.simulate(lambda t: 14 * shape(2 * np.pi * t / period), (0, days), seed=5)


@pytest.mark.parametrize(
    ("shape", "period"),
    [
        (lambda angle: 1 + 0.3 * np.sin(angle), 1),
        (lambda angle: 1 + 0.3 * np.sin(angle), 0.37),
        (lambda angle: 1 + 0.5 * np.cos(2 * angle) + 0.25 * np.sin(angle), 1),  # The second harmonic is the stronger.
    ],
)
def test_a_cycle_is_named_by_its_period(shape, period):
    data = cycling(shape, 365, period)
    assert f"terms.Cycle({period}))" in (warning := warning_of(data)) and f"give the data period={period}." in warning
    assert_near(pp.fit(pp.Events(data.times, data.window, period=period)).intensity(period / 4), 14 * shape(np.pi / 2))


def test_a_week_is_found_in_merged_counts_and_a_day_in_local_time():
    days = pd.date_range("2015-01-01", periods=3001)
    counts = np.random.default_rng(6).poisson(np.where(days[:-1].day_of_week < 5, 10, 7))
    assert "period='week'" in warning_of(pp.Events.from_counts(counts, days))
    window = tuple(pd.to_datetime(["2024-01-01", "2025-01-01"]).tz_localize("Europe/Berlin"))
    arrivals = pp.simulate(lambda when: 14 * (1 + 0.4 * np.sin(when.hour * np.pi / 12)), window)
    assert "period='day'" in warning_of(arrivals)


def test_a_cycle_among_subjects():
    times, rng = cycling(lambda angle: 1 + 0.6 * np.sin(angle), 400, 4).times, np.random.default_rng(7)
    who = np.append(rng.integers(100, size=len(times)), np.arange(100))
    data = pp.Recurrent(who, np.append(times, np.full(100, 400)), np.arange(len(who)) < len(times))
    message = warning_of(data, pp.IndependentGamma())
    assert "with the period 4," in message
    rates = with_remedy(data, message).intensity([np.arange(1, 400, 4), np.arange(3, 400, 4)]).mean.mean(axis=1)
    assert rates[0] > 2 * rates[1]


@pytest.mark.parametrize(
    "label", ["A wave, 200 events", "A jump, 2,000 events", "Early events, 200", "Whole days", "Weibull survival"]
)
def test_plain_data_are_left_in_peace(label):
    """A histogram leaves the largest residuals, in a sawtooth that could pass for a cycle."""
    table = pp.study(safeguards.seeded(safeguards.SCANNED[label]), {"bins": pp.IndependentGamma()}, {}, repeats=100)
    assert table["error"].isna().all()
    assert stats.binom.sf(table["warning"].fillna("").str.contains("missed").sum() - 1, 100, 0.01) > SMALLEST_P


def test_a_prior_of_the_users_is_not_scanned():
    data = cycling(lambda angle: 1 + 0.8 * np.sin(angle), 365)
    assert "missed" not in repr(pp.fit(data, pp.IndependentGamma(4)))
