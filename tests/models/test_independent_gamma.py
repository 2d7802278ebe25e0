import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import integrate, optimize, special, stats

import jaxpp as pp
from tests.checks import SMALLEST_P, assert_mean, assert_same_posterior, smallest_p

TIMES = np.array([0.3, 0.4, 0.5, 0.9, 1.1, 1.2, 3.3, 5.9])
DATA = pp.Events(TIMES, (0, 6), replicates=2)
UP_TO_SIX = dist.DiscreteUniform(1, 6)


def close(expected):
    return pytest.approx(expected, rel=1e-8)


def log_evidence(times, end, replicates, bins, shape, rate):
    counts, exposure = np.histogram(times, bins, (0, end))[0], replicates * end / bins
    return np.sum(
        shape * np.log(rate)
        - special.gammaln(shape)
        + special.gammaln(shape + counts)
        - (shape + counts) * np.log(rate + exposure)
    )


def test_fixed_bins_match_scipy():
    posterior = pp.fit(DATA, pp.IndependentGamma([0, 1, 2, 6], 0.5, 1.5))
    rate, exact = posterior.intensity([0, 1, 6]), stats.gamma([4.5, 2.5, 2.5], scale=1 / np.array([3.5, 3.5, 9.5]))
    np.testing.assert_allclose(
        [rate.mean, rate.sd, rate.median, *rate.interval()],
        [exact.mean(), exact.std(), exact.median(), *exact.interval(0.95)],
        rtol=1e-8,
    )
    assert not rate.mcse.any()
    assert stats.kstest(exact.cdf(rate.draws.reshape(-1, 3)), "uniform").pvalue.min() > SMALLEST_P
    assert posterior.cumulative(2).interval() == close(stats.gamma(7, scale=1 / 3.5).interval(0.95))
    total, k = posterior.cumulative(3), np.arange(30)
    assert [total.mean, total.sd**2, total.mcse] == close([exact.mean().sum(), exact.var().sum(), 0])
    np.testing.assert_allclose(total.draws, rate.draws.sum(axis=2))
    expected = np.convolve(stats.nbinom.pmf(k, 7, 3.5 / 4.5), stats.nbinom.pmf(k, 2.5, 9.5 / 10.5))[:30]
    np.testing.assert_allclose(posterior.predict_count((0, 3)).pmf(k), expected, atol=1e-14)
    score = np.log(stats.gamma(4.5, scale=1 / 3.5).expect(lambda level: level**2 * np.exp(-0.5 * level), epsrel=1e-12))
    assert posterior.log_score(pp.Events([0.1, 0.2], (0, 0.5))) == close(score)


def test_ten_million_events():
    times = 10 * np.random.default_rng(0).beta(2, 2, 10**7)
    posterior = pp.fit(pp.Events(times, (0, 10), replicates=7), pp.IndependentGamma(500, 0.1, 0.1))
    exact = stats.gamma(0.1 + np.histogram(times, 500, (0, 10))[0], scale=1 / 0.24)
    rate = posterior.intensity((np.arange(500) + 0.5) / 50)
    np.testing.assert_allclose(
        [rate.mean, rate.sd, *rate.interval()], [exact.mean(), exact.std(), *exact.interval(0.95)], rtol=1e-8
    )
    assert posterior.evidence.to_frame().log_evidence[500] == close(log_evidence(times, 10, 7, 500, 0.1, 0.1))


@pytest.mark.parametrize(
    ("name", "end", "replicates", "prior", "best", "value"),
    [
        ("testdat_n1", 10, 1, (2, 1), 9, 27.57227),
        ("testdat_n5", 10, 5, (0.1, 0.1), 7, 184.92985),
        ("testdat_n4000", 10, 4000, (0.1, 0.1), 48, 157482.71763),
        ("simpson_n200", 6, 200, (0.1, 0.1), 7, -461.42844),
    ],
)
def test_the_evidence_picks_the_papers_counts(shared, name, end, replicates, prior, best, value):
    data = pp.Events(pd.read_csv(shared / f"ppi_{name}.csv").time, (0, end), replicates=replicates)
    posterior = pp.fit(data, pp.IndependentGamma("evidence", *prior))
    assert posterior.params["bins"].mean == best
    assert posterior.evidence.by_bins()[best] == pytest.approx(value, abs=1e-5)


def test_one_bin_just_beats_the_papers_four(shared):
    data = pp.Events(pd.read_csv(shared / "ppi_testdat_n1.csv").time, (0, 10))
    assert pp.fit(data, pp.IndependentGamma(rate=0.1)).evidence.by_bins().nlargest(2).index.tolist() == [1, 4]


def test_the_default_rate_maximises_the_evidence():
    posterior = pp.fit(DATA, pp.IndependentGamma(4, 2.0, "evidence"))
    best = optimize.minimize_scalar(lambda rate: -log_evidence(TIMES, 6, 2, 4, 2, rate), bounds=(0.1, 20)).x
    assert posterior.evidence.to_frame().rate[4] == pytest.approx(best, rel=1e-4)
    many = pp.datasets.coal()  # With so many events, that rate is the default too.
    by_default, by_name = (pp.fit(many, pp.IndependentGamma(4, 2.0, rate)).evidence for rate in (None, "evidence"))
    assert by_default.to_frame().equals(by_name.to_frame())
    assert posterior.evidence.plot().get_xlabel() == "Number of bins"
    plt.close("all")


@pytest.mark.parametrize(
    ("prior", "pmf"),
    [
        (UP_TO_SIX, stats.randint(1, 7).pmf),
        (dist.Poisson(23.0), stats.poisson(23).pmf),
        (dist.Geometric(0.2), stats.geom(0.2, -1).pmf),
    ],
)
def test_enumeration_matches_a_direct_sum(prior, pmf):
    times, bins = TIMES + 1e-4, np.arange(1, 400)
    weights = pmf(bins) * np.exp([log_evidence(times, 6, 2, n, 1, 1) for n in bins])
    weights /= weights.sum()
    parts = stats.gamma(
        [1 + np.histogram(times, n, (0, 6))[0][int(0.7071 / 6 * n)] for n in bins], scale=1 / (1 + 12 / bins)
    )
    posterior = pp.fit(pp.Events(times, (0, 6), replicates=2), pp.IndependentGamma(prior, 1, 1))
    rate = posterior.intensity(0.7071)
    assert [posterior.params["bins"].mean, rate.mean] == close([weights @ bins, weights @ parts.mean()])
    assert [weights @ parts.cdf(limit) for limit in rate.interval()] == close([0.025, 0.975])
    assert posterior.params["bins"].median == bins[np.searchsorted(np.cumsum(weights), 0.5)]
    assert_mean(rate.draws.reshape(40, 100), rate.mean)
    assert np.isfinite(posterior.summary().to_numpy()).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_jump_visits_each_count_as_often_as_it_should(dtype):
    exact = pp.fit(DATA, pp.IndependentGamma(UP_TO_SIX, 2, 2))
    jumped = pp.fit(DATA, pp.IndependentGamma(UP_TO_SIX, 2, 2, sampler="jump"), num_samples=4000, dtype=dtype)
    probability = exact.evidence.to_frame().probability
    assert probability[[1, 6]].min() > 0.01
    assert_mean(jumped.params["bins"].draws[..., None] == np.arange(1, 7), probability.to_numpy())
    assert_mean(jumped.intensity([0.5, 3, 6]).draws, exact.intensity([0.5, 3, 6]).mean)
    assert_mean(jumped.cumulative(2.2).draws, exact.cumulative(2.2).mean)


@pytest.mark.thorough
def test_without_data_the_jump_returns_its_prior():
    posterior = pp.fit(
        pp.Events([], (0, 1e-12)), pp.IndependentGamma(dist.Poisson(2.0), 0.5, 3, sampler="jump"), num_samples=2000
    )
    k = np.arange(1, 7)
    assert_mean(posterior.params["bins"].draws[..., None] == k, stats.poisson.pmf(k, 2) / stats.poisson.sf(0, 2))
    assert stats.kstest(posterior.intensity(0).draws.ravel(), stats.gamma(0.5, scale=1 / 3).cdf).pvalue > SMALLEST_P


@pytest.mark.slow
def test_alternating_the_jump_with_fresh_data_preserves_the_prior():
    rng, size = np.random.default_rng(0), 20_000
    model = pp.IndependentGamma(dist.DiscreteUniform(1, 3), dist.Gamma(8.0, 2.0), 1.5, sampler="jump")
    problem, middles = model.prepare(pp.Events([0.5], (0, 1))), (np.arange(6) + 0.5) / 6

    def prior():
        row, shape = rng.integers(3, size=size), rng.gamma(8, 0.5, (size, 1))
        return row, np.log(shape), np.log(rng.gamma(shape, 1 / 1.5, (size, 16)))

    keys, (row, free, log_levels) = jax.random.split(jax.random.key(0), (21, size)), prior()
    state = jax.vmap(model.init, (0, None))(keys[0], problem)._replace(row=row, free=free, log_levels=log_levels)
    step = jax.jit(jax.vmap(lambda key, state, counts: model.step(key, state, problem._replace(counts=counts))[0]))
    tables = np.zeros((size, *problem.counts.shape), np.float32)
    for round_keys in keys[1:]:
        sixths = rng.poisson(np.asarray(jax.vmap(model.intensity, (0, None, None))(state, problem, middles)) / 6)
        for bins in (1, 2, 3):
            tables[:, bins - 1, :bins] = sixths.reshape(size, bins, -1).sum(axis=2)
        state = step(round_keys, state, tables)
    row, free, log_levels = prior()
    assert (
        smallest_p(
            np.column_stack([state.row, state.free, state.log_levels[:, 0]]),
            np.column_stack([row, free, log_levels[:, 0]]),
        )
        > SMALLEST_P
    )


def test_a_learned_rate_matches_quadrature():
    def integral(function):
        def term(rate):
            return sum(
                function(n, rate) * np.exp(log_evidence(TIMES + 1e-4, 6, 2, n, 2, rate) - rate) for n in range(1, 7)
            )

        return integrate.quad(term, 0, 40, epsabs=0)[0]

    posterior = pp.fit(
        pp.Events(TIMES + 1e-4, (0, 6), replicates=2),
        pp.IndependentGamma(UP_TO_SIX, 2, dist.Exponential(1.0)),
        num_samples=2000,
    )
    assert_mean(posterior.params["rate"].draws, integral(lambda n, rate: rate) / integral(lambda n, rate: 1))
    assert_mean(posterior.params["bins"].draws, integral(lambda n, rate: n) / integral(lambda n, rate: 1))


def test_the_step_and_sine_example_has_one_answer():
    data = pp.simulate(lambda t: 2 + 0.2 * np.sin(30 * t) + (t >= 0.7), (0, 1), replicates=10_000)
    model = pp.IndependentGamma(dist.DiscreteUniform(1, 50), 0.1, 0.1)
    first, second = (pp.fit(data, model, seed=seed) for seed in (0, 1))
    pd.testing.assert_frame_equal(first.intensity().to_frame(), second.intensity().to_frame())
    assert first.params["bins"].median % 10 == 0
    # One step of the pure layer forgets its start, where the paper's sampler stays trapped.
    problem, keys = model.prepare(data), jax.random.split(jax.random.key(0), 4000)
    state = model.init(keys[0], problem)
    step = jax.jit(jax.vmap(model.step, (0, None, None)))
    ends = (
        step(keys, state._replace(row=np.int32(row)), problem)[0].row for row in (0, len(first.evidence.to_frame()) - 1)
    )
    np.testing.assert_array_equal(*ends)
    with pytest.warns(pp.ConvergenceWarning):
        pp.fit(data, pp.IndependentGamma(model.bins, 0.1, 0.1, sampler="jump"), num_samples=200)


def test_batch_changes_nothing():
    model = pp.IndependentGamma(UP_TO_SIX, 2, 2, sampler="jump")
    fits = (pp.fit(DATA, model, num_chains=chains, num_samples=100_000 // chains, seed=chains) for chains in (6, 64))
    assert_same_posterior(*(np.dstack([fit.params["bins"].draws, fit.intensity(1).draws]) for fit in fits))


@pytest.mark.parametrize("data", [pp.Events([], (0, 1)), pp.Events([0, 0.2], [(0, 0.2), (0.9, 1)])], ids=repr)
@pytest.mark.parametrize(
    "model", [pp.IndependentGamma(), pp.IndependentGamma(10, 0.001), pp.IndependentGamma(UP_TO_SIX, 0.001, 0.001)]
)
def test_awkward_data_gives_finite_answers(data, model):
    posterior = pp.fit(data, model)
    assert np.isfinite(posterior.summary().to_numpy()).all()
    assert np.isfinite(posterior.intensity().to_frame().to_numpy()).all()
    assert np.isfinite(
        [*posterior.predict_count().interval(), posterior.density(0.1).mean, posterior.log_score(data)]
    ).all()
    assert np.isfinite(posterior.plot().get_ylim()).all()
    plt.close("all")


def test_counts_keep_their_intervals():
    data = pp.Events.from_counts([50, 52, 9, 10, 11, 8], np.arange(7))
    assert pp.fit(data, pp.IndependentGamma()).params["bins"].mean == 6
    assert pp.fit(data, pp.IndependentGamma("evidence")).params["bins"].mean == 3
    with pytest.raises(pp.DataError, match="splits"):
        pp.fit(data, pp.IndependentGamma(UP_TO_SIX))


def test_ties_warn_that_the_search_ran_out():
    with pytest.warns(pp.ConvergenceWarning, match="Tied times do this"):
        pp.fit(pp.Events([0.31] * 50, (0, 1)), pp.IndependentGamma())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bins": dist.Exponential(1.0)}, "whole numbers"),
        ({"bins": dist.DiscreteUniform(-3, 0)}, "no probability"),
        ({"bins": dist.DiscreteUniform(1, 10**6)}, "enumerated"),
        ({"shape": 0}, "shape must"),
        ({"rate": "best"}, "'evidence'"),
        ({"sampler": "gibbs"}, "'jump'"),
    ],
)
def test_impossible_hyperparameters(settings, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(DATA, pp.IndependentGamma(**settings))
