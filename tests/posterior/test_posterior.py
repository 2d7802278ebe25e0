import datetime as dt
import pickle

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpp as pp
from tests.checks import Z, assert_mean


@pytest.fixture(scope="module")
def flat():
    """One bin, so the level is exactly Gamma(12, rate 20)."""
    data = pp.Events(np.linspace(11, 13, 10), [(10, 14), (16, 20)], replicates=2)
    return pp.fit(data, pp.GammaChain(1, first=(2, 4)))


@pytest.fixture(scope="module")
def daily():
    window = pd.DatetimeIndex(["2024-03-20", "2024-04-10"], tz="Europe/Berlin")
    times = pp.simulate(lambda t: 1 + 5.0 * ((t.hour >= 8) & (t.hour < 12)), window, unit="hour").times
    return pp.fit(pp.Events(times, window, period="day", unit="hour"), pp.GammaChain(24), num_samples=128)


def test_queries_match_the_conjugate_answers(flat):
    assert_mean(flat.cumulative([12, 20]).draws, [1.2, 6])
    assert_mean(flat.expected_count([(10, 11), (19.5, 20)]).draws, 0.9)
    assert_mean(flat.expected_count().draws, 4.8)
    assert_mean(flat.survival(13).draws, (20 / 23) ** 12)
    assert flat.density(11).mean == pytest.approx(1 / 8)
    assert flat.cumulative(10).mean == 0


def test_counts_are_negative_binomial(flat):
    count, exact, k = flat.predict_count((10, 15)), stats.nbinom(12, 20 / 25), np.arange(12)
    per_draw = stats.poisson.pmf(k, flat.expected_count((10, 15)).draws[..., None])
    assert_mean(per_draw, exact.pmf(k))
    np.testing.assert_allclose(count.pmf(k), per_draw.mean(axis=(0, 1)))
    assert count.interval(0.9) == exact.interval(0.9)
    assert count.pmf([-1, 0.5]).tolist() == [0, 0]
    assert count.mean == flat.expected_count((10, 15)).mean


@pytest.mark.parametrize(
    "new",
    [pp.Events([11, 12, 12], (10, 13), replicates=2), pp.Events.from_counts([1, 2], [10, 11.5, 13], replicates=2)],
)
def test_log_score_is_the_log_mean_likelihood(flat, new):
    level = flat.intensity(11).draws
    likelihood = level**3 * np.exp(-6 * level)
    assert flat.log_score(new) == pytest.approx(np.log(likelihood.mean()))
    assert_mean(likelihood, np.exp(special.gammaln(15) - special.gammaln(12) + 12 * np.log(20) - 15 * np.log(26)))


def test_log_score_adds_each_events_own_level(coal_fit):
    new = pp.Events([1860, 1860.01, 1950], (1855, 1955))
    terms = np.log(coal_fit.intensity(new.times).draws).sum(axis=2) - coal_fit.expected_count(new.window).draws
    assert coal_fit.log_score(new) == pytest.approx(special.logsumexp(terms) - np.log(terms.size))
    with pytest.raises(pp.DataError, match="outside the fitted window"):
        coal_fit.log_score(pp.Events([1900], (1800, 1950)))
    with pytest.raises(pp.DataError, match="datetimes"):
        coal_fit.log_score(pp.Events(["1900-01-01", "1901-01-01"]))


def test_simulated_data_is_predictive(flat):
    runs = [flat.simulate(seed) for seed in range(300)]
    counts, exact = np.array([len(run) for run in runs]), stats.nbinom(12, 20 / 36)
    assert (runs[0].window, runs[0].replicates) == (flat.data.window, 2)
    assert abs(counts.mean() - exact.mean()) < Z * exact.std() / np.sqrt(300)
    assert abs(counts.var() / exact.var() - 1) < Z * np.sqrt((2 + exact.stats("k")) / 300)


def test_counts_simulate_as_counts():
    new = pp.fit(pp.Events.from_counts([1000, 4000], [0, 1, 3], replicates=2)).simulate(0)
    np.testing.assert_array_less(np.abs(new.counts - [1000, 4000]), Z * np.sqrt([2000, 8000]))


def test_results_take_the_shape_of_the_query(coal_fit):
    assert np.shape(coal_fit.intensity(1900).mean) == ()
    assert coal_fit.intensity([[1860, 1900, 1940]] * 2).draws.shape == (64, 128, 2, 3)
    assert coal_fit.intensity([]).mean.shape == (0,)
    assert coal_fit.intensity([1940, 1860]).to_frame().index.tolist() == pytest.approx([1940, 1860])
    assert coal_fit.intensity([1940, 1860]).mean[1] == coal_fit.intensity(1860).mean


def test_the_cumulative_is_the_integral_of_the_intensity(coal_fit):
    start, end = coal_fit.data.window
    rate = coal_fit.intensity()
    np.testing.assert_allclose(coal_fit.cumulative(end).draws, rate.draws.mean(axis=2) * (end - start))
    assert coal_fit.density().mean.mean() * (end - start) == pytest.approx(1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.intensity([1900, 2000]), r"'x' lies outside the fitted window .* row 1 \(2000"),
        (lambda fit: fit.intensity(np.nan), "missing"),
        (lambda fit: fit.cumulative(1800), "outside"),
        (lambda fit: fit.expected_count((1900, 1990)), "outside"),
        (lambda fit: fit.expected_count((1900, 1890)), "reversed"),
        (lambda fit: fit.intensity(1900, covariates={"age": 3}), "no covariates"),
    ],
)
def test_bad_queries(coal_fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(coal_fit)


def test_a_cycle_takes_dates_phases_and_times_of_day(daily):
    moment = pd.Timestamp("2031-07-01 09:30", tz="Europe/Berlin")
    means = {
        float(daily.intensity(x).mean)
        for x in (moment, moment.tz_convert("UTC"), 9.5, 33.5, dt.time(9, 30), dt.timedelta(hours=9.5))
    }
    assert len(means) == 1
    assert means.pop() == pytest.approx(6, abs=Z * np.sqrt(6 / 21))
    day, skipped = daily.expected_count((0, 24)).draws, daily.expected_count((2, 3)).draws
    np.testing.assert_allclose(daily.expected_count().draws, 21 * day - skipped)
    np.testing.assert_allclose(daily.cumulative(daily.data.window[1]).draws, 21 * day - skipped)
    np.testing.assert_allclose(daily.expected_count((22, 26)).draws, daily.expected_count([(0, 2), (22, 24)]).draws)
    assert np.mean(np.isin(daily.simulate(1).times.hour, range(8, 12))) > 0.4
    assert np.isfinite(daily.log_score(daily.simulate(1)))


def test_the_summary(coal_fit, flat):
    summary = coal_fit.summary()
    assert (
        list(summary.columns) == list(coal_fit.coefficients.columns) == ["mean", "sd", "lower", "upper", "ess", "rhat"]
    )
    assert summary.loc["smoothing", "mean"] == coal_fit.params["smoothing"].mean
    assert summary.index.is_unique
    assert "events' span" in repr(summary)
    assert "events' span" not in repr(flat.summary())
    assert coal_fit.params["bins"].mean == 96


def test_arviz_reads_the_draws(coal_fit, daily):
    data = coal_fit.to_arviz()
    np.testing.assert_array_equal(data.posterior["smoothing"], coal_fit.params["smoothing"].draws)
    assert len(arviz.summary(data)) == 18
    assert daily.to_arviz().posterior["intensity"].dims == ("chain", "draw", "time")


def test_a_posterior_crosses_processes(coal_fit):
    coal_fit.summary()
    assert pickle.loads(pickle.dumps(coal_fit)).intensity(1900).mean == coal_fit.intensity(1900).mean


def test_the_plot_shows_mean_bands_and_rug(coal_fit, daily):
    ax = plt.subplots()[1]
    assert coal_fit.plot(ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata()[::2], coal_fit.intensity().mean)
    assert [text.get_text() for text in ax.get_legend().texts] == ["Posterior mean", "75% band", "95% band"]
    assert len(ax.collections[-1].get_segments()) == 191
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Year", "Events per year")
    assert daily.plot().get_xlabel() == "Time of day"
    assert len(coal_fit.plot_diagnostics().axes) == 12
    plt.close("all")


def test_a_gap_shows_the_median_and_leaves_the_rest_alone():
    data = pp.Events([0.5] * 200 + [1.5, 9.5], [(0, 2), (9, 10)])
    posterior = pp.fit(data, pp.GammaChain(20, 0.3))
    with pytest.warns(RuntimeWarning, match="dominated"):
        _ = posterior.intensity(5).mean
    assert posterior.expected_count().mean == pytest.approx(202, rel=0.05)
    ax = posterior.plot()
    assert np.nanmax(ax.lines[1].get_ydata()) < ax.get_ylim()[1] < 1000
    assert "Posterior median" in [text.get_text() for text in ax.get_legend().texts]
    plt.close("all")
