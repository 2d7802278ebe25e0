import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxpp as pp
from jaxpp.papers.voronoi import capacity
from tests.checks import Z, assert_same_posterior

COAL = pp.datasets.coal()


@pytest.fixture(scope="module")
def coal():
    return pp.fit(COAL, pp.VoronoiSteps())


@pytest.fixture(scope="module")
def daily():
    data = pp.simulate(lambda t: 1 + 9.0 * ((t % 24 > 22) | (t % 24 < 3)), (0, 24 * 4))
    return pp.fit(pp.Events(data.times, data.window, period=24), pp.VoronoiSteps())


@pytest.mark.slow
def test_defaults_ignore_the_unit(coal):
    dates = pd.to_datetime((COAL.times - 1970) * 365.25, unit="D")
    other = pp.fit(pp.Events(dates), pp.VoronoiSteps(), seed=1)
    assert_same_posterior(
        np.log(other.intensity(dates[::20]).draws * 365.25), np.log(coal.intensity(COAL.times[::20]).draws)
    )
    assert {"cells", "variance"} <= set(coal.summary().index)
    assert len(other.steps.plot().axes) == 6
    plt.close("all")


@pytest.mark.thorough
def test_a_forecast_widens_and_predicts_counts():
    posterior = pp.fit(COAL, pp.VoronoiSteps(domain=(1851, 1985)))
    lower, upper = posterior.intensity([1955, 1984]).interval()
    assert upper[1] / lower[1] > 2 * upper[0] / lower[0]
    count, rates = posterior.predict_count((1963, 1973)), posterior.expected_count((1963, 1973)).draws
    assert count.pmf(4) == pytest.approx(stats.poisson.pmf(4, rates).mean())
    assert count.interval()[0] <= 5 <= count.interval()[1]
    assert posterior.plot().get_xlim() == pytest.approx((1851, 1985))
    # At the window's very end, a cell may lie almost wholly in the forecast, and its level then has a heavy tail.
    edges = np.linspace(*COAL.window, 1001)
    assert posterior.density((edges[1:] + edges[:-1]) / 2).mean @ np.diff(edges) == pytest.approx(1, abs=0.002)
    with pytest.raises(pp.DataError, match="outside"):
        posterior.intensity(1990)
    plt.close("all")


def test_a_step_can_straddle_the_end_of_the_period(daily):
    rate = daily.intensity([23.9, 0.1, 12])
    assert rate.mean == pytest.approx([10, 10, 1], rel=0.3)
    assert np.mean(rate.draws[..., 0] == rate.draws[..., 1]) > 0.9
    peaks = daily.steps.jump_probability(np.arange(0.5, 24)).nlargest(2)
    assert sorted(peaks.index) == pytest.approx([3, 22])
    assert daily.steps.step_lengths([0, 23.999]).length.to_numpy() == pytest.approx(
        daily.steps.step_lengths(0).length.iloc[0], rel=0.01
    )


@pytest.mark.parametrize("name", ["coal", "daily"])
def test_the_reports_agree_with_the_draws(name, request):
    posterior = request.getfixturevalue(name)
    steps, cells = posterior.steps, posterior.params["cells"].draws
    distribution = steps.cell_distribution()
    assert distribution @ distribution.index == pytest.approx(cells.mean())
    start, end = (0, 24) if name == "daily" else COAL.window
    jumps = steps.jump_probability(20_000)
    assert jumps.sum() == pytest.approx(np.mean(cells * (cells > 1) if name == "daily" else cells - 1), rel=0.002)

    frames = steps.realisations(400)
    assert all((frame.start.iloc[0], frame.end.iloc[-1]) == pytest.approx((start, end)) for frame in frames)
    totals = [frame.intensity @ (frame.end - frame.start) for frame in frames]
    assert np.isin(np.round(totals, 6), np.round(posterior.cumulative(end).draws, 6)).mean() > 0.99
    middle = (start + end) / 2
    lefts = np.array([middle - frame.start[frame.start <= middle].max() for frame in frames])
    assert abs(steps.step_lengths(middle).left.iloc[0] - lefts.mean()) < Z * lefts.std() / 20

    rate, running = posterior.intensity(middle), steps.running_mean(middle)
    assert running["mean"].iloc[-1] == pytest.approx(rate.mean)
    assert (running.upper - running["mean"]).iloc[-1] == pytest.approx(2 * rate.mcse, rel=0.1)
    assert steps.acceptance()["birth"] == pytest.approx(steps.acceptance()["death"], rel=0.1)
    assert np.isfinite(posterior.log_score(posterior.simulate(0)))


@pytest.mark.parametrize("name", ["coal", "daily"])
def test_a_query_of_many_times_agrees_with_queries_of_few(name, request):
    posterior = request.getfixturevalue(name)
    times = np.random.default_rng(0).permutation(np.linspace(*((1852, 1962) if name == "coal" else (0, 24)), 120))
    in_parts = np.concatenate([posterior.intensity(part).draws for part in np.split(times, 2)], axis=-1)
    np.testing.assert_allclose(posterior.intensity(times).draws, in_parts, rtol=1e-12)


def test_capacity_grows_when_it_binds_and_the_chains_go_on(coal, monkeypatch):
    monkeypatch.setattr(capacity, "for_posterior", lambda _: 8)
    posterior = pp.fit(COAL, pp.VoronoiSteps(), seed=1)
    assert posterior.diagnostics["capacity"] >= 16 and posterior.diagnostics["capacity_bound"] == 0
    assert posterior.diagnostics["num_warmup"] > 500  # The steps under the small capacity count as warm-up.
    assert_same_posterior(posterior.params["cells"].draws, coal.params["cells"].draws)


def test_capacity_follows_the_steps_that_the_events_call_for():
    def room(rate):
        model = pp.VoronoiSteps()
        return len(model.for_sampling(model.prepare(pp.simulate(rate, (0, 10), seed=0))).room)

    assert room(100) == 20
    assert 40 <= room(lambda t: 200 * (t % 1 < 0.5)) <= 48  # It has as many events, in 20 steps.


def test_empty_slots_leave_a_states_density_alone():
    model = pp.VoronoiSteps(capacity=12)
    problem = model.prepare(COAL)
    states = jax.device_get(jax.jit(jax.vmap(model.init, (0, None)))(jax.random.split(jax.random.key(0), 4), problem))
    roomier = capacity.with_room(problem, 20)
    density = jax.jit(jax.vmap(model.log_density, (0, None)))
    np.testing.assert_allclose(density(capacity.states_for(roomier, states), roomier), density(states, problem), 1e-5)


def test_a_fixed_capacity_warns_how_often_it_bound():
    with pytest.warns(pp.ConvergenceWarning, match=r"capacity of 8 cells bound [\d,]+ times"):
        posterior = pp.fit(COAL, pp.VoronoiSteps(capacity=8))
    assert posterior.params["cells"].draws.max() == 8


@pytest.mark.parametrize("times", [[], [3.0], [0.0, 10.0], [3.0, 3.0, 7.0]], ids=str)
def test_awkward_data_gives_a_sensible_posterior(times):
    posterior = pp.fit(pp.Events(times, (0, 10)), pp.VoronoiSteps())
    assert np.isfinite(posterior.summary().to_numpy()).all()
    assert abs(posterior.expected_count().mean - len(times)) < 1.5


def test_heavy_ties_stay_finite_and_warn():
    with pytest.warns(pp.ConvergenceWarning) as caught:
        posterior = pp.fit(pp.Events([3.0] * 60 + [1, 8], (0, 10)), pp.VoronoiSteps())
    assert "tied events" in str(caught[-1].message)
    assert np.isfinite(posterior.intensity([1, 3, 8]).draws).all()


@pytest.mark.filterwarnings("ignore:The chains have not converged", "error:The fit has missed")
def test_a_burst_of_distinct_times_is_followed_and_not_blamed_on_ties():
    rng = np.random.default_rng(0)
    data = pp.Events(np.append(rng.random(200), 0.4 + 2e-5 * rng.random(40)), (0, 1))
    count = pp.fit(data, pp.VoronoiSteps(), num_samples=512).expected_count((0.3999, 0.4001))
    assert abs(count.mean - 40) < count.sd


@pytest.mark.thorough
def test_the_pure_layer_runs_alone_and_over_data_sets():
    model = pp.VoronoiSteps(capacity=16)
    problems = [model.prepare(pp.simulate(rate, (0, 1), seed=1)) for rate in (20, 200)]
    stacked, keys = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems), jax.random.split(jax.random.key(0), 2)
    states, _ = jax.jit(jax.vmap(model.step))(keys, jax.jit(jax.vmap(model.init))(keys, stacked), stacked)
    alone, _ = jax.jit(model.step)(
        keys[1], jax.tree.map(lambda leaf: leaf[1], jax.jit(jax.vmap(model.init))(keys, stacked)), problems[1]
    )
    rates = jax.vmap(model.intensity, (0, 0, None))(states, stacked, jnp.linspace(0, 1, 50))
    np.testing.assert_allclose(np.median(rates, axis=1), [20, 200], rtol=0.6)
    np.testing.assert_allclose(model.intensity(alone, problems[1], jnp.linspace(0, 1, 50)), rates[1], rtol=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.thorough
def test_a_thousand_chains_fit_in_two_gigabytes():
    code = """
import jaxpp as pp, re
pp.fit(pp.datasets.coal(), pp.VoronoiSteps(), num_chains=1024, num_samples=500).intensity([1860, 1900]).interval()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    assert int(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout) * 1024 < 2e9


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (COAL, {"cells": 0}, "cells must"),
        (COAL, {"mean": np.inf}, "mean must be finite"),
        (COAL, {"mean": lambda t: np.nan * t}, "mean must be finite"),
        (COAL, {"dependence": 1}, "dependence must"),
        (COAL, {"dependence": dist.Exponential(1.0)}, "between 0 and 1"),
        (COAL, {"variance": dist.Normal()}, "variance must be positive"),
        (COAL, {"capacity": 0}, "capacity must"),
        (COAL, {"domain": (1900, 2000)}, "contains the whole window"),
        (COAL, {"sampler": "gibbs"}, "'published'"),
        (COAL, {"sharpness": 2}, "Only sampler='published' takes sharpness"),
        (COAL, {"sampler": "published", "jump_rate": 0.5}, "jump_rate must be under 0.5"),
        (pp.Events([1], period=2), {"domain": (0, 4)}, "circle"),
        (pp.Events.from_counts([10**8], [0, 1]), {}, "add up to at most 10,000,000"),
    ],
)
def test_impossible_settings(data, settings, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(data, pp.VoronoiSteps(**settings))


@pytest.mark.slow
def test_counts_place_a_jump_inside_an_interval_and_forecast():
    """The middle count is a quarter of the way from one level to the other, so the jump is near 4.75."""
    data = pp.Events.from_counts([100, 100, 100, 100, 175, 400, 400, 0, 400], range(10), exposure=[*[1] * 7, 0, 1])
    post = pp.fit(data, pp.VoronoiSteps(2, domain=(0, 12)))
    assert post.diagnostics["converged"]
    assert post.intensity([4.3, 4.95, 7.5]).median == pytest.approx([100, 400, 400], rel=0.1)
    assert np.isfinite(post.predict_count((9, 12)).interval()).all()


def test_counts_without_events_and_of_other_lengths_stack():
    sets = [pp.Events.from_counts(counts, range(len(counts) + 1)) for counts in ([0, 0], [3] * 20)]
    problem = pp.VoronoiSteps().prepare_many(sets)
    assert problem.events.tolist() == problem.counted.counts.sum(axis=1).tolist() == [0, 60]


@pytest.mark.thorough
def test_a_rate_that_is_0_at_night_converges_in_a_short_run():
    data = pp.simulate(lambda t: 6.0 * (t % 24 >= 8) * (t % 24 < 18), (0, 168), seed=0)
    posterior = pp.fit(data, pp.VoronoiSteps())
    assert posterior.diagnostics["num_samples"] * posterior.diagnostics["thinning"] <= 4096
    assert posterior.intensity(2 + 24 * np.arange(7)).median.max() < 0.1
