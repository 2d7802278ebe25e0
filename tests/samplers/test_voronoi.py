"""The five checks, for both Voronoi samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxpp as pp
from experiments.benchmarks import baselines
from jaxpp.papers.voronoi import published
from tests.checks import SMALLEST_P, Z, assert_mean, assert_same_posterior, mean_and_error, smallest_p
from tests.samplers.voronoi_reference import WIDEST, draw_prior, with_edges

both = pytest.mark.parametrize("sampler", ["auto", "published"])

POINTS = np.array([0.01, 0.3, 0.5, 0.62, 0.99])
SIXTEEN = (np.arange(16) + 0.5) / 16
COAL = pp.Events((pp.datasets.coal().times - 1851) / 112, (0, 1))
PAPER = {"cells": 5, "mean": 4, "dependence": 0.9, "variance": 0.05}


def thinning(sampler):
    return 2 if sampler == "published" else 1


def cells_without_data(sampler):
    model = pp.VoronoiSteps(**PAPER, capacity=WIDEST, sampler=sampler)
    posterior = pp.fit(pp.Events([], (0, 1e-15)), model, num_samples=1000, thinning=thinning(sampler))
    return posterior, posterior.params["cells"].draws


@pytest.mark.parametrize("sampler", [pytest.param("auto", marks=pytest.mark.thorough), "published"])
@pytest.mark.slow
def test_without_data_it_returns_the_prior(sampler):
    posterior, cells = cells_without_data(sampler)
    k = np.arange(1, 11)
    assert_mean(cells[..., None] == k, stats.poisson.pmf(k, 5) / stats.poisson.sf(0, 5))
    assert_mean(cells, 5.034)
    prior = draw_prior(np.random.default_rng(0), np.full(10**5, 5.0), lambda _: 4, 0.9, np.full(10**5, 0.05), False)
    ours = np.log(posterior.intensity(1e-15 * POINTS).draws)
    assert_same_posterior(np.tanh(ours - 4), np.tanh(prior.at(POINTS) - 4).reshape(100, 1000, 5))


@pytest.mark.slow
def test_the_printed_jacobian_fails_that(monkeypatch):
    right = published._log_jacobian
    monkeypatch.setattr(published, "_log_jacobian", lambda kept: -right(kept))
    jax.clear_caches()
    try:
        assert cells_without_data("published")[1].mean() == pytest.approx(1.53, abs=0.05)
    finally:
        jax.clear_caches()


def features(sample, free):
    levels = np.tanh(sample.at(POINTS) - 1.5)
    widths = np.diff(sample.edges)
    columns = [sample.size, sample.sites[:, 0], widths.max(axis=1), widths[:, 0], levels[:, 1] * levels[:, 2]]
    return np.column_stack([*columns, levels, levels**2, free]).astype(float).round(4)  # Widths have atoms.


@both
@pytest.mark.parametrize("closed", [False, pytest.param(True, marks=pytest.mark.thorough)], ids=["line", "circle"])
def test_alternating_with_fresh_data_preserves_the_prior(sampler, closed):
    """With a gap, and with the cell count's mean, the levels' mean and their variance all learned."""
    rng, size, parts = np.random.default_rng(1), 6000, [(0, 0.4), (0.55, 1)]
    priors = dist.LogNormal(1.0, 0.3), dist.Normal(1.5, 0.4), 0.8, dist.LogNormal(-2.5, 0.4)
    model = pp.VoronoiSteps(*priors, capacity=WIDEST, sampler=sampler)
    problem = model.prepare(pp.Events([0.1, 0.2, 0.7, 0.9], parts, period=1 if closed else None))

    def prior(size):
        free = rng.normal([1, 1.5, -2.5], [0.3, 0.4, 0.4], (size, 3))
        return draw_prior(rng, np.exp(free[:, 0]), lambda _: free[:, 1:2], 0.8, np.exp(free[:, 2]), closed), free

    def observe(sample):
        """Return padded times. A state whose data would not fit sits the round out, which is exact too."""
        counts = rng.poisson(np.minimum(np.exp(sample.log_levels) * np.diff(sample.edges), 10_000))
        cell = np.repeat(np.arange(counts.size), counts.ravel())
        times = rng.uniform(sample.edges[:, :-1].ravel()[cell], sample.edges[:, 1:].ravel()[cell]) % 1
        seen = (times < 0.4) | (times > 0.55)
        row, table = cell[seen] // WIDEST, np.full((size, 257), np.inf, np.float32)
        table[row, np.minimum(np.arange(len(row)) - np.searchsorted(row, row), 256)] = times[seen]
        return np.sort(table)[:, :256], np.isinf(table[:, 255])

    def step(key, state, times, fits, number):
        data = problem._replace(times=times, events=jnp.isfinite(times).sum().astype(times.dtype), fingerprint=number)
        return jax.tree.map(lambda new, old: jnp.where(fits, new, old), model.step(key, state, data)[0], state)

    (sample, free), keys = prior(size), jax.random.split(jax.random.key(0), (13, size))
    state = jax.jit(jax.vmap(model.init, (0, None)))(keys[0], problem)
    pattern = state.pattern._replace(size=jnp.asarray(sample.size), sites=jnp.asarray(sample.sites))
    state = state._replace(pattern=pattern, log_levels=jnp.asarray(sample.log_levels), free=jnp.asarray(free))
    steps = jax.jit(jax.vmap(step, (0, 0, 0, 0, None)))
    for number, round_keys in enumerate(keys[1:]):
        state = steps(round_keys, state, *observe(sample), number)
        sites = np.where(np.arange(WIDEST) < state.pattern.size[:, None], np.asarray(state.pattern.sites) % 1, 2)
        ordered = (np.take_along_axis(np.asarray(x), np.argsort(sites), 1) for x in (sites, state.log_levels))
        sample = with_edges(np.asarray(state.pattern.size), *ordered, closed)
    assert smallest_p(features(sample, state.free), features(*prior(100_000))) > SMALLEST_P


@both
@pytest.mark.parametrize("closed", [False, True], ids=["forecast", "circle"])
@pytest.mark.thorough
def test_tiny_data_matches_importance_sampling(sampler, closed):
    """With replicates, a gap, other units, and a mean that is a function of time."""
    times, parts = np.array([0.02, 0.05, 0.1, 0.33, 0.7]), np.array([(0, 0.35), (0.5, 0.8)])
    size, rng = 150_000, np.random.default_rng(2)
    sample = draw_prior(rng, np.full(size, 2.5), lambda x: 1.5 - x, 0.7, np.full(size, 0.1), closed)
    exposure = 2 * sum(sample.overlap(*part) for part in parts)
    weights = np.exp(
        sample.at(times).sum(axis=1) - np.sum(exposure * np.exp(np.minimum(sample.log_levels, 50)), axis=1)
    )
    count = np.sum(sample.overlap(0, 0.3) * np.exp(np.minimum(sample.log_levels, 50)), axis=1)
    values = np.column_stack([sample.size[:, None] == [1, 2, 3, 4], np.tanh(sample.at(POINTS) - 1), count])
    exact = np.average(values, axis=0, weights=weights)
    exact_error = np.sqrt(weights**2 @ (values - exact) ** 2) / weights.sum()

    data = pp.Events(10 * times, 10 * parts, replicates=2, period=10 if closed else None)
    model = pp.VoronoiSteps(
        2.5,
        lambda t: 1.5 - t / 10 - np.log(10),
        0.7,
        0.1,
        domain=None if closed else (0, 10),
        capacity=WIDEST,
        sampler=sampler,
    )
    fit = pp.fit(data, model, num_samples=1000, thinning=thinning(sampler))
    levels = np.tanh(np.log(10 * fit.intensity(10 * POINTS).draws) - 1)
    mean, error = mean_and_error(
        np.dstack([fit.params["cells"].draws[..., None] == [1, 2, 3, 4], levels, fit.cumulative(3).draws])
    )
    np.testing.assert_array_less(np.abs(mean - exact) / np.hypot(error, exact_error), Z)


def watched(posterior):
    return np.dstack([np.log(posterior.intensity(SIXTEEN).draws), posterior.params["cells"].draws])


@pytest.fixture(scope="module")
def coal_baseline():
    rows = np.array(
        [baselines.voronoi_steps(COAL.times, SIXTEEN, 5200, thin=100, seed=seed)[200:] for seed in range(32)]
    )
    return np.dstack([np.log(rows[..., :16]), rows[..., 16]])


@both
@pytest.mark.slow
def test_coal_matches_the_c_baseline(sampler, coal_baseline):
    posterior = pp.fit(
        COAL, pp.VoronoiSteps(**PAPER, capacity=WIDEST, sampler=sampler), num_samples=1000, thinning=thinning(sampler)
    )
    ours, k = watched(posterior), np.arange(4, 12)
    assert_same_posterior(ours, coal_baseline)
    assert_same_posterior(*((draws[..., 16:] == k).astype(float) for draws in (ours, coal_baseline)))
    jumps = posterior.steps.jump_probability(56)
    jumps.index = 1851 + 112 * jumps.index
    first = jumps.idxmax()
    assert sorted([first, jumps[abs(jumps.index - first) > 10].idxmax()]) == pytest.approx([1890, 1948], abs=3)


@both
@pytest.mark.thorough
def test_padding_batch_and_dtype_change_nothing(sampler, coal_baseline):
    model = pp.VoronoiSteps(**PAPER, capacity=37, sampler=sampler)
    posterior = pp.fit(
        COAL, model, num_chains=34, num_samples=1000, thinning=thinning(sampler), dtype="float64", seed=1
    )
    assert_same_posterior(watched(posterior), coal_baseline)


@pytest.mark.parametrize(
    ("sampler", "capacity"),
    [
        ("auto", 4),
        *(pytest.param(*row, marks=pytest.mark.thorough) for row in [("auto", 1), ("published", 1), ("published", 4)]),
    ],
)
def test_hard_states_never_give_nan_in_float32(sampler, capacity):
    """Tied events, sites that nearly coincide, and a size of 1 or at capacity."""
    model = pp.VoronoiSteps(8, capacity=capacity, sampler=sampler)
    problem, keys = (
        model.prepare(pp.Events([0, 0.5, 0.5, 0.5, 0.5, 0.5, 1])),
        jax.random.split(jax.random.key(0), (201, 32)),
    )
    state = jax.jit(jax.vmap(model.init, (0, None)))(keys[0], problem)
    crowded = jnp.broadcast_to(0.5 + 1.5e-6 * (jnp.arange(capacity) - 1), state.log_levels.shape)
    pattern = state.pattern._replace(size=jnp.full(32, capacity), sites=crowded)
    state, step = (
        state._replace(pattern=pattern, fingerprint=state.fingerprint + 1),
        jax.jit(jax.vmap(model.step, (0, 0, None))),
    )
    before = state.log_levels[:, 0]
    for round_keys in keys[1:]:
        state, info = step(round_keys, state, problem)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, info)))
        assert 1 <= state.pattern.size.min() <= state.pattern.size.max() <= capacity
    assert np.mean(state.log_levels[:, 0] != before) > 0.5


@pytest.mark.slow
def test_the_published_tuning_changes_the_moves_and_not_the_posterior():
    usual, tuned = (
        pp.fit(COAL, pp.VoronoiSteps(**PAPER, capacity=24, sampler="published", **tuning), num_samples=1000, thinning=4)
        for tuning in ({}, {"jump_rate": 0.3, "level_step": 0.3, "sharpness": 2})
    )
    assert_same_posterior(
        *(np.dstack([fit.params["cells"].draws, fit.intensity(POINTS).draws]) for fit in (usual, tuned))
    )
    assert tuned.diagnostics["level_acceptance"] > 1.5 * usual.diagnostics["level_acceptance"]
    assert tuned.diagnostics["birth_acceptance"] < usual.diagnostics["birth_acceptance"]
