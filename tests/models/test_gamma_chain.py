import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special

import jaxpp as pp
from jaxpp.models.binning import evidence_rate
from jaxpp.papers.gamma_chain.closure import LOG_ALPHA, closure_table
from jaxpp.papers.gamma_chain.precision import HostPrecision
from tests.checks import Z, assert_mean


def held_out(times, fold, window, **settings):
    score = 0
    for train in (0, 1):
        posterior = pp.fit(pp.Events(times[fold == train], window, **settings), num_samples=4096)
        score += np.log(posterior.intensity(times[fold != train]).mean).sum() - posterior.expected_count().mean
    return score


def test_defaults_predict_coal(shared):
    coal = pd.read_csv(shared / "coal.csv")
    assert held_out(coal.year, coal.fold, (1851.2, 1962.22)) >= -191


@pytest.mark.thorough
def test_defaults_predict_camera_traps(shared):
    groups = pd.read_csv(shared / "kerinci.csv").groupby("species")
    species = map(groups.get_group, ("tiger", "macaque", "tapir"))
    assert sum(held_out(rows.hour, rows.fold, (0, 24), period=24) for rows in species) >= 602


@pytest.mark.thorough
def test_defaults_resolve_a_narrow_peak():
    rng = np.random.default_rng(0)
    posterior = pp.fit(pp.Events(np.r_[rng.uniform(0, 100, 1800), rng.uniform(61.7, 62.7, 200)], (0, 100)))
    assert posterior.intensity(62.2).mean == pytest.approx(218, rel=0.25)
    assert posterior.expected_count((61.7, 62.7)).mean == pytest.approx(218, rel=0.25)
    assert np.all(posterior.intensity([60.7, 63.7]).mean < 40)


def test_years_seconds_and_datetimes_give_one_curve(coal_fit):
    def seconds(years):
        return (np.asarray(years) - 1970) * 365.25 * 86400

    def dates(years):
        return pd.to_datetime(seconds(years), unit="s", utc=True).tz_convert("Europe/London")

    years, at = coal_fit.data.times, np.linspace(1852, 1962, 23)
    reference = coal_fit.intensity(at)
    for convert, per_year in ((seconds, 365.25 * 86400), (dates, 365.25)):
        rate = pp.fit(pp.Events(convert(years)), num_samples=128).intensity(convert(at))
        np.testing.assert_array_less(np.abs(rate.mean * per_year - reference.mean), Z * np.sqrt(2) * reference.mcse)


UNIFORM = np.random.default_rng(0).uniform(size=200)


@pytest.mark.parametrize(
    "times",
    [[], [3.0], [3.0] * 50, [0.0], [10.0], [0.0, 10.0], np.r_[UNIFORM, 10 - UNIFORM]],
    ids=lambda t: f"{len(t)} from {t[:1]}",
)
def test_awkward_data_gives_a_sensible_posterior(times):
    posterior = pp.fit(pp.Events(times, (0, 10)))
    assert np.isfinite(posterior.summary().to_numpy()).all()
    assert np.isfinite(posterior.intensity().to_frame().to_numpy()).all()
    assert abs(posterior.expected_count().mean - len(times) - 0.6) < 0.2 + np.sqrt(len(times))
    if len(times):
        assert posterior.intensity(times[0]).mean > posterior.intensity(6.0).mean


def test_one_bin_is_conjugate():
    posterior = pp.fit(pp.Events([1, 2, 3], (0, 5), replicates=2), pp.GammaChain(1, first=(2, 4)))
    assert_mean(posterior.intensity(1).draws, 5 / 14)
    assert_mean(np.log(posterior.intensity(1).draws), special.digamma(5) - np.log(14))


@pytest.mark.slow
def test_a_larger_alpha_zeta_drifts_down():
    posterior = pp.fit(pp.Events([], (0, 1e-9)), pp.GammaChain(8, (20, 4), (5, 1)))
    first, last = np.moveaxis(np.log(posterior.intensity([0, 1e-9]).draws), -1, 0)
    drift = special.digamma(4) - np.log(4) - special.digamma(20) + np.log(20)
    assert drift < 0
    assert_mean(last - first, 7 * drift)
    assert posterior.params["smoothing"].mean.tolist() == [20, 4]


@pytest.mark.parametrize(
    "prior",
    [
        pytest.param(dist.InverseGamma(0.5, 0.5), marks=pytest.mark.thorough),
        dist.Gamma(0.01, 0.1),
        pytest.param(dist.TruncatedNormal(30.0, 5.0, low=0.0), marks=pytest.mark.thorough),
        dist.LogNormal(3.0, 0.01),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.slow
def test_any_prior_gives_the_reweighted_posterior(prior):
    """Importance weights from one fit under a wide prior predict the fit under any other."""
    coal, wide = pp.datasets.coal(), dist.LogNormal(3.0, 1.0)
    alpha = pp.fit(coal, pp.GammaChain(48, wide), num_samples=4000).params["smoothing"].draws
    weights = np.exp(np.asarray(prior.log_prob(alpha) - wide.log_prob(alpha), float))
    ours = np.log(pp.fit(coal, pp.GammaChain(48, prior), seed=1).params["smoothing"].draws).mean(axis=1)
    theirs = np.average(np.log(alpha), axis=1, weights=weights)
    assert abs(ours.mean() - theirs.mean()) < Z * np.sqrt((ours.var() + theirs.var()) / 63)


@pytest.mark.thorough
def test_huge_counts_switch_to_float64():
    data = pp.Events.from_counts([10**13, 2 * 10**13], [0, 1, 2])
    rate = pp.fit(data).intensity([0.5, 1.5])
    np.testing.assert_allclose(rate.sd, np.sqrt([1e13, 2e13]), rtol=0.05)
    with pytest.warns(pp.ConvergenceWarning) as caught:
        pp.fit(data, dtype="float32", num_samples=16)
    assert "too narrow for float32" in str(caught[0].message)


@pytest.mark.parametrize(("events", "bins"), [(0, 1), (46, 12), (191, 48), (215, 50)])
def test_the_papers_rule(events, bins):
    assert pp.GammaChain("rule").prepare(pp.Events(np.linspace(0, 1, events), (0, 1))).bins == bins


def test_the_first_rate_solves_equation_7():
    counts, exposure = np.array([5, 0, 9, 0]), np.array([1, 2.5, 0.2, 0])
    rate = evidence_rate(0.3, counts, exposure)
    assert 0.3 / rate == pytest.approx(np.mean((counts + 0.3) / (exposure + rate)), rel=1e-10)
    data = pp.Events([1, 2, 7, 9], (0, 10))
    solved, by_hand = (pp.GammaChain(5, first=(0.1, rate)).prepare(data) for rate in (None, 0.1 * 10 / 4))
    np.testing.assert_allclose(solved.log_exposure, by_hand.log_exposure)


def test_rounded_times_get_bins_of_whole_steps():
    data = pp.Events(np.repeat(np.arange(700), 5), (0, 700))
    problem = pp.GammaChain().prepare(data)
    counts, exposure = data.histogram(problem.edges[: problem.bins + 1])
    np.testing.assert_allclose(counts / exposure, 3500)


def test_closure_matches_its_closed_form_for_two_bins():
    alpha = np.exp(LOG_ALPHA[:1400])
    expected = special.betaln(2 * alpha, 2 * alpha) - 2 * special.betaln(alpha, alpha)
    np.testing.assert_allclose(closure_table(2)[:1400], expected, atol=1e-4)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("bins", [2, 3, 7])
def test_the_autoregression_has_the_right_covariance(bins, closed):
    weight, stiffness = np.random.default_rng(0).gamma(2, size=(2, 1, bins))
    stiffness[0, 0] *= closed
    steps = np.eye(bins) - np.roll(np.eye(bins), 1, axis=0)
    expected = np.linalg.inv(np.diag(weight[0]) + steps.T @ np.diag(stiffness[0]) @ steps)
    coupling, anchor, log_scale, variance = (part[0] for part in HostPrecision(weight, stiffness).autoregression())
    root = np.linalg.solve(
        np.eye(bins) - np.diag(coupling[1:], -1) - np.outer(anchor, np.eye(bins)[0]), np.diag(np.exp(log_scale))
    )
    np.testing.assert_allclose(root @ root.T, expected, rtol=1e-9)
    np.testing.assert_allclose(variance, np.diag(expected), rtol=1e-9)


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_the_pure_layer_batches_over_data_sets(sampler):
    model = pp.GammaChain(12, sampler=sampler)
    problems = [model.prepare(pp.simulate(rate, (0, 1), seed=1)) for rate in (100, 10_000)]
    stacked, keys = (
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems),
        jax.random.split(jax.random.key(0), (21, 2)),
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = start = jax.jit(jax.vmap(model.init))(keys[0], stacked)
        step = jax.jit(jax.vmap(model.step))
        for row in keys[1:]:
            state, _ = step(row, state, stacked)
        rates = jax.vmap(model.intensity, (0, 0, None))(state, stacked, jnp.linspace(0, 1, 50))
    assert not np.array_equal(state.log_levels, start.log_levels)
    np.testing.assert_allclose(rates.mean(axis=1), [100, 10_000], rtol=0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bins": 0}, "bins must be a whole number"),
        ({"bins": 2.5}, "bins must be a whole number"),
        ({"bins": 10**9}, "at most"),
        ({"bins": "many"}, "'rule'"),
        ({"bins": [0, 2, 1]}, "increase"),
        ({"bins": [0, 0.5]}, "cover the whole window"),
        ({"smoothing": 0}, "smoothing must be a finite number above 0"),
        ({"smoothing": np.nan}, "smoothing must be"),
        ({"smoothing": "lots"}, "smoothing must be"),
        ({"smoothing": (1, -1)}, "smoothing must be"),
        ({"smoothing": (1, 2, 3)}, "pair"),
        ({"smoothing": dist.Normal(5.0, 1.0)}, "must be positive"),
        ({"smoothing": dist.Poisson(5.0)}, "discrete"),
        ({"smoothing": dist.Exponential(-1.0, validate_args=False)}, "impossible"),
        ({"smoothing": dist.Exponential(np.ones(3))}, "one number"),
        ({"first": 1}, "pair"),
        ({"first": (1, 0)}, "rate in first"),
        ({"first": (-1, 1)}, "shape in first"),
        ({"sampler": "nuts"}, "'auto', 'gibbs'"),
    ],
)
def test_impossible_hyperparameters_fail_before_anything_compiles(settings, message, compilations):
    with pytest.raises(ValueError, match=message):
        pp.fit(pp.Events([0.2, 0.7], (0, 1)), pp.GammaChain(**settings))
    assert not compilations


def test_a_trend_cannot_be_learned_on_a_circle():
    with pytest.raises(ValueError, match="circle"):
        pp.fit(pp.Events([1, 2], period=24), pp.GammaChain(smoothing=(dist.Exponential(1.0), 2)))


@pytest.mark.slow
def test_chains_cross_between_two_modes_of_the_smoothing():
    """The bins can follow these quick cycles or smooth them away, and no smoothing in between is plausible."""
    data = pp.simulate(lambda t: 20 * (1 + 0.8 * np.sin(2 * np.pi * t)), (0, 100), seed=1)
    is_rough = pp.fit(data, pp.GammaChain(1024), num_samples=512).params["smoothing"].draws < 100
    assert np.mean(is_rough.any(axis=1) & ~is_rough.all(axis=1)) > 0.9
