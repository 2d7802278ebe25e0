"""The five checks, for both samplers: prior, joint distribution, exact answer, baseline, and invariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxpp as pp
from experiments.benchmarks import baselines
from jaxpp.papers.gamma_chain.target import smoothing_at
from tests.checks import SMALLEST_P, assert_mean, assert_same_posterior, smallest_p
from tests.samplers.chain_reference import draw_prior, exact_means

pytestmark = pytest.mark.parametrize("sampler", ["auto", "gibbs"])

FIRST = (2.0, 0.5)
PAPER = {"bins": 48, "smoothing": dist.Exponential(0.1), "first": (0.1, 0.1)}


def middles(data, bins):
    start, end = data.window
    return start + (end - start) * (np.arange(bins) + 0.5) / bins


def watched(posterior, points):
    return np.log(np.dstack([posterior.intensity(points).draws, posterior.params["smoothing"].draws]))


def features(log_levels, shapes):
    """Marginals, and joint features that a sampler could get wrong while keeping them."""
    steps = log_levels - np.roll(log_levels, 1, axis=1)
    energy = np.log(np.sum(steps**2, axis=1) * shapes.mean(axis=1))
    return np.column_stack([log_levels, steps, np.log(np.abs(steps) + 1e-3), np.log(shapes), energy])


def prior_sample(rng, size, bins, kind, shape=6.0):
    """Return log levels and (zeta, psi) rows under Gamma(shape, 1) priors."""
    shapes = rng.gamma(shape, size=(size, 2)) if kind == "pair" else np.repeat(rng.gamma(shape, size=(size, 1)), 2, 1)
    return draw_prior(rng, *shapes.T, bins, FIRST, kind == "circle"), shapes


def model_for(kind, bins, sampler, shape=6.0):
    prior = dist.Gamma(shape, 1.0)
    return pp.GammaChain(bins, (prior, prior) if kind == "pair" else prior, FIRST, sampler=sampler)


@pytest.mark.parametrize(
    "kind",
    ["line", pytest.param("circle", marks=pytest.mark.thorough), pytest.param("pair", marks=pytest.mark.thorough)],
)
@pytest.mark.slow
def test_without_data_it_returns_the_prior(sampler, kind):
    data = pp.Events([], (0, 1e-9), period=1e-9 if kind == "circle" else None)
    posterior = pp.fit(data, model_for(kind, 5, sampler), num_chains=2048, num_warmup=600, num_samples=4, thinning=100)
    shapes = np.broadcast_to(posterior.params["smoothing"].draws[:, -1].reshape(2048, -1), (2048, 2))
    ours = features(np.log(posterior.intensity(middles(data, 5)).draws[:, -1]), shapes)
    assert smallest_p(ours, features(*prior_sample(np.random.default_rng(0), 100_000, 5, kind))) > SMALLEST_P


def geweke(sampler, kind, exposure_error=1.0):
    """Start independent chains at the prior, and alternate fresh counts with a step."""
    rng, size, bins, shape = np.random.default_rng(1), 20_000, 4, 6.0
    model = model_for(kind, bins, sampler, shape)
    data = pp.Events([0.1, 0.3, 0.35, 0.9], [(0, 0.5), (0.8, 1)], period=1 if kind == "circle" else None)
    problem, exposure = model.prepare(data), data.histogram(np.linspace(0, 1, bins + 1))[1]
    log_levels, shapes = prior_sample(rng, size, bins, kind, shape)

    def padded(values):
        return jnp.pad(jnp.asarray(values, jnp.float32), ((0, 0), (0, len(problem.counts) - bins)))

    keys = jax.random.split(jax.random.key(0), (41, size))
    state = jax.jit(jax.vmap(model.init, (0, None)))(keys[0], problem)
    state = state._replace(log_levels=padded(log_levels), free=jnp.log(shapes[:, : state.free.shape[1]]))
    if sampler == "gibbs":
        rate = shapes[:, :1] * np.exp(np.roll(log_levels, 1, axis=1)) + shapes[:, 1:] * np.exp(log_levels)
        state = state._replace(
            log_links=padded(np.log(rate / rng.gamma(shapes.sum(1, keepdims=True), size=rate.shape)))
        )
    else:  # Both regimes: small block moves with local moves, and independent draws.
        state = state._replace(block_size=jnp.tile(jnp.array([0.5, 2.0]), size // 2))
    step = jax.jit(jax.vmap(lambda key, state, counts: model.step(key, state, problem._replace(counts=counts))[0]))
    for round_keys in keys[1:]:
        counts = rng.poisson(exposure_error * exposure * np.exp(np.asarray(state.log_levels[:, :bins], float)))
        state = step(round_keys, state, padded(counts + FIRST[0] * (np.arange(bins) == 0)))
    smoothing = jax.vmap(smoothing_at, (0, None))(state.free, jax.tree.map(jnp.asarray, problem))
    ours = features(np.asarray(state.log_levels[:, :bins], float), np.column_stack([smoothing.zeta, smoothing.psi]))
    return smallest_p(ours, features(*prior_sample(rng, 10 * size, bins, kind, shape)))


@pytest.mark.parametrize("kind", ["line", "circle", pytest.param("pair", marks=pytest.mark.thorough)])
def test_alternating_with_fresh_data_preserves_the_prior(sampler, kind):
    assert geweke(sampler, kind) > SMALLEST_P


def test_the_joint_test_notices_a_five_percent_error(sampler):
    assert geweke(sampler, "line", exposure_error=1.05) < SMALLEST_P


GRID = np.exp(np.linspace(np.log(0.05), np.log(40), 40))
NODES = np.polynomial.legendre.leggauss(16)
TINY = {
    "line": (dist.Gamma(6.0, 2.0), np.column_stack([GRID, GRID]), GRID * stats.gamma.pdf(GRID, 6, scale=0.5)),
    "circle": (dist.Gamma(6.0, 2.0), np.column_stack([GRID, GRID]), GRID * stats.gamma.pdf(GRID, 6, scale=0.5)),
    "bounded": (dist.Uniform(0.5, 4.5), np.repeat(2.5 + 2 * NODES[0][:, None], 2, 1), NODES[1]),
    "half learned": (
        (dist.Gamma(6.0, 2.0), 1.5),
        np.column_stack([GRID, 0 * GRID + 1.5]),
        GRID * stats.gamma.pdf(GRID, 6, scale=0.5),
    ),
    "fixed pair": ((0.7, 3.0), np.array([[0.7, 3.0]]), np.ones(1)),
    "shapes under 1": (0.4, np.array([[0.4, 0.4]]), np.ones(1)),
}


@pytest.mark.parametrize("kind", TINY)
def test_three_uneven_bins_match_quadrature(sampler, kind):
    smoothing, shapes, weights = TINY[kind]
    times, edges = [0.1, 0.2, 0.3, 0.35, 0.4, 0.45, 0.9, 1.8], np.array([0, 0.5, 1.5, 2])
    data = pp.Events(times, (0, 2), replicates=2, period=2 if kind == "circle" else None)
    levels, weights = exact_means([6, 1, 1], 2 * np.diff(edges), FIRST, shapes, weights, kind == "circle")
    posterior = pp.fit(data, pp.GammaChain(edges, smoothing, FIRST, sampler=sampler), num_samples=4000)
    assert_mean(posterior.intensity([0.2, 1, 1.9]).draws, levels)
    if len(weights) > 1:
        assert_mean(posterior.params["smoothing"].draws.reshape(64, 4000, -1)[..., 0], weights @ shapes[:, 0])


@pytest.fixture(scope="module")
def coal_baseline():
    coal = pp.datasets.coal()
    counts, edges = np.histogram(coal.times, 48)
    return np.log([baselines.gamma_chain(counts, np.diff(edges), 101_000, seed=seed)[1000::10] for seed in range(8)])


@pytest.mark.slow
def test_coal_matches_the_c_baseline(sampler, coal_baseline):
    coal = pp.datasets.coal()
    posterior = pp.fit(
        coal, pp.GammaChain(**PAPER, sampler=sampler), num_samples=2000, thinning=12 if sampler == "gibbs" else 1
    )
    assert_same_posterior(watched(posterior, middles(coal, 48)), coal_baseline)
    assert posterior.params["smoothing"].mean == pytest.approx(24.1, abs=0.3)
    assert posterior.intensity(coal.window[0]).mean == pytest.approx(3.80, abs=0.03)


@pytest.mark.thorough
def test_spiky_data_matches_the_c_baseline(sampler):
    counts = np.array([0, 0, 40, 1, 0, 0, 0, 3, 90, 85, 0, 0, 2, 0, 17, 0])
    model = pp.GammaChain(None, PAPER["smoothing"], PAPER["first"], sampler=sampler)
    posterior = pp.fit(pp.Events.from_counts(counts, np.arange(17)), model, num_samples=2000, thinning=4)
    baseline = np.log([baselines.gamma_chain(counts, np.ones(16), 201_000, seed=seed)[1000::10] for seed in range(8)])
    assert_same_posterior(watched(posterior, np.arange(16) + 0.5), baseline)


@pytest.mark.parametrize(
    "change",
    [
        "padding",
        *(pytest.param(each, marks=pytest.mark.thorough) for each in ("padding on a circle", "batch", "dtype")),
    ],
)
@pytest.mark.slow
def test_padding_batch_and_dtype_change_nothing(sampler, change, monkeypatch):
    coal = pp.datasets.coal()
    data = pp.Events(coal.times, coal.window, period=111.5 if "circle" in change else None)
    model, points = pp.GammaChain(**PAPER, sampler=sampler), middles(coal, 16)
    settings = {"num_samples": 1000, "thinning": 8 if sampler == "gibbs" else 1}
    reference = watched(pp.fit(data, model, **settings), points)
    if "padding" in change:
        monkeypatch.setattr("jaxpp.papers.gamma_chain.problem.capacity_for", lambda size: size + 27)
    settings |= {"batch": {"num_chains": 5, "num_samples": 10_000}, "dtype": {"dtype": "float64"}}.get(change, {})
    assert_same_posterior(watched(pp.fit(data, model, seed=1, **settings), points), reference)
