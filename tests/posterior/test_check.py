import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import jaxpp as pp
from experiments import safeguards
from jaxpp.data.interface import unwrap
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.posterior.checks.proportional import check_proportional
from tests.checks import SMALLEST_P
from tests.posterior import saved

ONE_BIN = pp.IndependentGamma(1)
SQUARE = [(0, 1), (0, 1)]


def check(data, model=ONE_BIN):
    return pp.fit(data, model, num_chains=4, num_samples=256).check()


def bursts(rng, axes=1, spread=0.002):
    return (np.repeat(rng.random((60, axes)), 5, axis=0) + spread * rng.normal(size=(300, axes))) % 1


@dataclass(frozen=True)
class Even:
    """One level in space."""

    def prepare(self, data):
        return np.array([len(data), shapely.area(data.window) if hasattr(data.window, "area") else 1.0])

    def init(self, key, problem):
        return (problem[0] + problem[0] ** 0.5 * jax.random.normal(key)) / problem[1]

    def step(self, key, state, problem):
        return self.init(key, problem), {}

    def intensity(self, state, problem, x):
        return jnp.full(x.shape[:-1], state)


def test_p_values_are_no_smaller_than_uniform_under_the_model():
    p = np.array([check(pp.simulate(20, [(0, 3), (5, 6)], replicates=2, seed=seed)).p_value for seed in range(40)])
    assert np.sum(p < 0.05) <= 7  # The 99.9% point of Binomial(40, 0.05).
    assert 0.35 < p.mean() < 0.75


def test_bursts_and_a_trend_are_each_flagged_under_one_bin():
    clustered = check(pp.Events(bursts(np.random.default_rng(0))[:, 0], (0, 1)))
    assert clustered.p_value < 0.01 and clustered.p_values["waits"] < 0.01
    assert "misses something" in repr(clustered)
    assert [ax.get_title("left")[:5] for ax in clustered.plot().axes] == ["Trend", "Waits"]
    assert check(pp.datasets.coal()).p_values["trend"] < 0.01


def test_a_curve_that_follows_the_data_passes(coal_fit):
    assert coal_fit.check().p_value > 0.05


def test_a_prior_that_misses_the_total_is_flagged():
    assert check(pp.simulate(100, (0, 1)), pp.IndependentGamma(1, 1e4, 1e3)).p_values["total"] < 0.01


def test_rounding_and_summer_time_are_not_taken_for_bursts():
    start = pd.Timestamp("2024-03-20", tz="Europe/Berlin")
    window = (start, start + pd.Timedelta(days=20))
    times = start + pd.to_timedelta(np.random.default_rng(0).uniform(0, 20, 20_000), "D")
    assert check(pp.Events(times, window, period="day")).p_value > 0.01
    assert (
        check(
            pp.Events(
                times.tz_localize(None).floor("D")[times < window[1] - pd.Timedelta("1h")], ("2024-03-20", "2024-04-09")
            )
        ).p_value
        > 0.01
    )


def test_drift_between_cycles_is_flagged():
    drifting = pp.simulate(lambda t: 5 + t, (0, 20))
    assert check(pp.Events(drifting.times, (0, 20), period=1)).p_values["trend"] < 0.01


def test_counts_are_checked_for_dispersion():
    rng = np.random.default_rng(0)
    assert check(pp.Events.from_counts(rng.poisson(50, 100), np.arange(101))).p_value > 0.01
    result = check(pp.Events.from_counts(rng.poisson(rng.gamma(25, 2, 100)), np.arange(101)))
    assert result.p_values["counts"] < 0.01 and len(result.plot().axes) == 2


def test_subjects_with_a_wrong_hazard_or_their_own_rates_are_flagged():
    rng = np.random.default_rng(0)
    for shape, fits in ((1, True), (2, False)):
        time, end = np.ceil(100 * rng.weibull(shape, 300)), rng.integers(20, 200, 300)
        assert (check(pp.Survival(np.minimum(time, end), time <= end)).p_value > 0.01) == fits
    who = np.repeat(np.arange(60), rng.poisson(rng.gamma(0.7, 8, 60)))
    data = pp.Recurrent([*who, *range(60)], [*rng.random(len(who)), *[1] * 60], [1] * len(who) + [0] * 60)
    with pytest.warns(UserWarning, match="overdispersed"):
        assert check(data).p_values["waits"] < 0.01


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
def test_quadrats_pass_even_points_in_a_polygon_and_flag_clusters():
    even = check(pp.simulate(600, shapely.Polygon([(0, 0), (1, 0), (0, 1)])), Even())
    assert even.method == "quadrat counts" and even.p_value > 0.01
    clustered = check(pp.Points(bursts(np.random.default_rng(0), 2, 0.01), SQUARE), Even())
    assert clustered.p_value < 0.01 and clustered.plot().axes[0].images


@pytest.mark.parametrize("name", ["gamma-process", "kernel-mixture", "kernel-mixture-map", "kernel-mixture-panel"])
def test_other_fits_pass_on_their_own_few_events(name):
    result = pp.load(saved.FOLDER / "format_1" / f"{name}.nc").check()
    assert result.p_value > 0.05 and result.plot().axes


def test_veteran_has_an_effect_that_fades():
    """R's cox.zph gives karno a p-value under 0.001, and the treatment one over 0.1."""
    table = pp.datasets.veteran().to_frame()
    result = pp.fit(pp.Survival(table["time"], table["event"], table[["trt", "karno"]]), pp.GammaChain()).check()
    assert result.p_value < 0.01 and result.p_values["proportional[karno]"] < 0.005
    assert result.p_values["proportional[trt]"] > 0.05
    assert "The effect of 'karno' changes with time" in repr(result)
    figure, (one, *_) = plt.subplots(1, 2)
    assert result.plot(ax=one) is one and one.get_title("left").startswith("Effect of karno")
    averages = one.lines[0].get_ydata()
    assert averages[:3].mean() < -0.04 and averages[-4:].mean() > -0.02
    assert [ax.get_title("left")[:5] for ax in result.plot().axes] == ["Trend", "Waits", "Effec", "Effec"]
    with pytest.raises(ValueError, match="not both"):
        result.plot(figure, ax=one)


def test_a_plot_takes_axes_in_the_place_of_a_figure(coal_fit):
    result, (_, axes) = coal_fit.check(), plt.subplots(1, 2)
    assert result.plot(axes) is axes and [ax.get_title("left")[:5] for ax in axes] == ["Trend", "Waits"]


@pytest.mark.parametrize("kind", ["Survival", "Recurrent", "Panel"])
def test_proportional_hazards_give_uniform_p_values(kind):
    """The subjects with repeated events differ by a frailty, which the test must not take for a changing effect."""
    without_frailty = types.SimpleNamespace(likelihood=Poisson(), family=None, size=1, spread=lambda _: without_frailty)

    def p_value(rng):
        data = safeguards.trial(rng, 2) if kind == "Survival" else safeguards.repeated(rng, visits=kind == "Panel")
        return next(iter(check_proportional(unwrap(data), without_frailty, rng).p_values.values()))

    assert stats.kstest([p_value(np.random.default_rng(seed)) for seed in range(500)], "uniform").pvalue > SMALLEST_P


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("visits", [False, True])
def test_an_effect_that_changes_is_flagged_for_repeated_events(visits):
    rng, who, times = np.random.default_rng(0), np.arange(200).repeat(4), np.tile([1, 2, 3, 4], 200)
    treated = who % 2
    counts = rng.poisson(np.where(treated, 0.2 * times, 0.5))
    data = pp.Panel(who, times, counts, {"treated": treated})
    if not visits:
        rows = np.append(who.repeat(counts), np.arange(200))
        ends = np.append(times.repeat(counts) - rng.random(counts.sum()), np.full(200, 4))
        data = pp.Recurrent(rows, ends, np.arange(len(rows)) < counts.sum(), {"treated": rows % 2})
    assert pp.fit(data, pp.GammaChain()).check().p_values["proportional[treated]"] < 0.001
