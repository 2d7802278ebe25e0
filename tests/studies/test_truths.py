"""The truths' data are checked by estimators that are written out here, and share nothing with jaxpp."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpyro import distributions
from scipy import optimize, stats

import jaxpp as pp
from tests.checks import SMALLEST_P, Z, kaplan_meier

TIMES = np.array([0.05, 0.5, 1.0, 2.0])


def weibull(t):
    """It is infinite at 0, and its integral is 0.6 sqrt(t)."""
    return 0.3 / np.sqrt(t)


def arms(rng, size=20_000):
    return {"arm": rng.choice(["control", "drug"], size), "age": rng.normal(1, 1, size)}


def test_a_process_has_poisson_counts_and_its_own_density():
    process = pp.PoissonProcess(lambda t: 3 * t**2, [(1, 2), (3, 4)], replicates=30)
    datasets = [process(seed) for seed in range(400)]
    counts, times = np.array([len(each) for each in datasets]), np.concatenate([each.times for each in datasets])
    assert datasets[0].window == [(1, 2), (3, 4)] and datasets[0].replicates == 30
    assert abs(counts.mean() - 30 * 44) < Z * np.sqrt(30 * 44 / 400)
    assert abs(counts.var() / (30 * 44) - 1) < Z * np.sqrt(2 / 400)
    assert not np.any((times > 2) & (times < 3))
    assert stats.kstest((times**3 - np.where(times > 2.5, 20, 1)) / 44, "uniform").pvalue > SMALLEST_P
    np.testing.assert_array_equal(process(7).times, datasets[7].times)


def test_a_process_may_be_in_dates_or_in_space():
    dated = pp.PoissonProcess(lambda t: 500.0 * (t.day_of_week == 0), ("2024-01-01", "2024-01-15"))(1)
    assert abs(len(dated) - 1000) < Z * 1000**0.5 and np.mean(dated.times.day_of_week == 0) > 0.995
    points = pp.PoissonProcess(lambda x, y: 3000 * x, shapely.Polygon([(0, 0), (1, 0), (1, 1)]))(1)
    assert abs(len(points) - 1000) < Z * 1000**0.5 and np.all(points.xy[:, 1] <= points.xy[:, 0])
    assert len(pp.PoissonProcess(0, (0, 1))(1)) == 0


@pytest.mark.parametrize("follow_up", [3, distributions.Uniform(0.0, 3.0), stats.expon(scale=2)], ids=type)
def test_survival_times_give_back_the_hazard_whatever_the_censoring(follow_up):
    cohort = pp.Cohort(weibull, 40_000, follow_up=follow_up)
    table = cohort(1).to_frame()
    at_risk = np.array([np.sum(table["time"] > time) for time in TIMES])
    found = kaplan_meier(table["time"].to_numpy(), table["event"].to_numpy(bool), TIMES)
    np.testing.assert_array_less(np.abs(found - np.exp(-0.6 * TIMES**0.5)), Z * found * np.sqrt((1 - found) / at_risk))
    assert cohort(1).window == cohort(2).window and cohort(1).window[1] >= 3


def test_survival_times_give_back_the_coefficients():
    table = pp.Cohort(weibull, arms, coefficients={"arm[drug]": -0.5, "age": 0.3}, follow_up=3)(2).to_frame()
    table = table.sort_values("time", ascending=False)
    design, died = np.column_stack([table["arm"] == "drug", table["age"]]), table["event"].to_numpy(bool)

    def minus_partial_likelihood(theta):
        return -np.sum((design @ theta - np.log(np.cumsum(np.exp(design @ theta))))[died])

    theta = optimize.minimize(minus_partial_likelihood, np.zeros(2), method="Nelder-Mead").x
    np.testing.assert_array_less(np.abs(theta - [-0.5, 0.3]), Z * 1.1 / (design.std(axis=0) * died.sum() ** 0.5))
    breslow = np.sum((1 / np.cumsum(np.exp(design @ theta)))[died & (table["time"] < 1)])
    assert abs(breslow / 0.6 - 1) < Z * 2.5 / died.sum() ** 0.5  # The baseline is at an age of 0, not at the mean.


def test_a_frailty_thins_out_the_survivors():
    table = pp.Cohort(1.0, 40_000, follow_up=3, frailty=2)(3).to_frame()
    alive = np.array([np.mean(table["time"] > time) for time in TIMES])
    np.testing.assert_array_less(np.abs(alive - (1 + 2 * TIMES) ** -0.5), Z * 0.5 / 200)


@pytest.mark.parametrize("kind", [{"recurrent": True}, {"visits": [0.25, 1, 4]}], ids=["Recurrent", "Panel"])
def test_repeated_events_give_back_the_hazard_the_coefficient_and_the_frailty(kind):
    treated = np.arange(20_000) % 2
    data = pp.Cohort(weibull, {"treated": treated}, coefficients=[np.log(2)], follow_up=4, frailty=0.5, **kind)(4)
    table = data.to_frame().rename(columns={"event": "count"})
    totals = table.groupby("subject")["count"].sum().to_numpy()
    assert isinstance(data, pp.Panel if "visits" in kind else pp.Recurrent)
    for arm, mean in enumerate([1.2, 2.4]):
        own = totals[treated == arm]
        expected = len(own) * np.diff([*stats.nbinom.cdf(np.arange(-1, 8), 2, 2 / (2 + mean)), 1])
        assert stats.chisquare(np.bincount(np.minimum(own, 8)), expected).pvalue > SMALLEST_P
    early = table["count"][table["time"] <= 1].sum()
    assert stats.binomtest(int(early), int(totals.sum()), 0.5).pvalue > SMALLEST_P


def test_no_subject_of_a_panel_is_lost_or_seen_after_leaving():
    table = pp.Cohort(1.0, 4000, follow_up=stats.uniform(0, 4), visits=4)(5).to_frame()
    last = table.groupby("subject")["time"].max()
    assert stats.chisquare(last.value_counts().sort_index().loc[[0, 1, 2, 3]], [1000] * 4).pvalue > SMALLEST_P


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.PoissonProcess(lambda t: t - 1, (0, 2)), "not negative"),
        (lambda: pp.PoissonProcess(1e12, (0, 2)), "the limit is"),
        (lambda: pp.PoissonProcess(1, (0, 2), replicates=0), "replicates must"),
        (lambda: pp.Cohort(1, {"a": [0, 1]}, coefficients={"b": 1}, follow_up=1), "named 'b'. The covariates have 'a'"),
        (lambda: pp.Cohort(1, {"a": [0, 1]}, coefficients=[1, 2], follow_up=1), "but has 2"),
        (lambda: pp.Cohort(1, 10, follow_up=-1), "follow_up must"),
        (lambda: pp.Cohort(1, 10, follow_up=distributions.Normal()), "follow_up must"),
        (lambda: pp.Cohort(1, 10, follow_up=stats.norm()), "follow_up must"),
        (lambda: pp.Cohort(1, 10, follow_up=1, frailty=True), "must be a variance"),
        (lambda: pp.Cohort(1, 10, follow_up=1, visits=[1, 2]), "by the end of follow-up"),
        (lambda: pp.Survival([1, 5], [1, 1], window=(0, 4)), r"after the window's end, 4, at row 1"),
        (lambda: pp.Survival([1, 5], [1, 1], window=(1, 6)), "give `entry`"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_window_lets_subjects_be_asked_about_late_times_and_is_saved(tmp_path):
    time, event = pd.to_timedelta([2, 3, 5.5, 7], "D"), [1, 0, 1, 1]
    data = pp.Survival(time, event, window=("0 days", "10 days"))
    post = pp.fit(data, pp.IndependentGamma(2, 1, 1))
    assert post.intensity(9).mean == pytest.approx(3 / 3.5)
    post.save(tmp_path / "fit.nc")
    assert pp.load(tmp_path / "fit.nc").data.window == post.simulate(1).window == (0, 10)
    assert pp.Panel([1, 1], [1, 2], [0, 3], window=(0, 3)).window == pp.Recurrent([1], [2], [1], window=(0, 3)).window
