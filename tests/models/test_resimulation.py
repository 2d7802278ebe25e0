"""New events and new values in compiled code give the problems that `prepare` would."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import jaxpp as pp
from jaxpp.numerics import arrivals
from jaxpp.numerics.arrays import pad
from jaxpp.papers.gamma_chain.problem import approximated
from jaxpp.papers.voronoi import target as voronoi_target
from tests.checks import SMALLEST_P, Z

WINDOW = [(0, 3), (4.1, 10)]
KEY = jax.random.key(3)


def rate(x):
    return 150 + 100 * jnp.sin(7 * x)


def data(seed):
    """The events of `rate` that the key with this seed gives."""
    return pp.PoissonProcess(lambda t: (150 + 100 * np.sin(0.7 * t)) / 10, WINDOW, replicates=2)(seed)


def resimulated(model, intensity=rate):
    return jax.jit(model.resimulate, static_argnums=2)(KEY, model.prepare(data(0)), intensity)


def assert_alike(found, expected, *names, tolerance=1e-4):
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, expected)
    for name in names:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), tolerance, tolerance, err_msg=name)


def assert_same_table(found, expected):
    """Bin 1 may follow bin 0 by its coupling or by its anchor."""
    found, expected = (each.laplace for each in (found, expected))
    if found.anchor is not None:
        second = np.arange(found.anchor.shape[1]) == 1
        found = found._replace(coupling=found.coupling + second * found.anchor, anchor=~second * found.anchor)
    jax.tree.map(lambda ours, hosts: np.testing.assert_allclose(ours, hosts, atol=0.03), found, expected)


def test_counts_are_poisson_with_the_integral_over_what_was_watched():
    watched, edges = arrivals.Watched.of(np.array([0, 0.3, 0.6, 1]), np.array([1.0, 0, 4])), jnp.linspace(0, 1, 9)

    def draw(key):
        cumulative = jax.tree.map(jnp.asarray, watched).cumulative(lambda x: 2000 * x, edges)
        return arrivals.counts_in_bins(key, cumulative, edges, np.arange(8) != 3)

    counts = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 2000)))
    expected = 1000 * np.diff(np.minimum(edges, 0.3) ** 2 + 4 * np.maximum(edges, 0.6) ** 2)
    assert not counts[:, 3].any()
    scores = np.delete(counts - expected, 3, axis=1) / np.delete(expected, 3) ** 0.5
    np.testing.assert_array_less(np.abs(scores.mean(axis=0)), Z / 2000**0.5)
    np.testing.assert_array_less(np.abs(np.cov(scores.T) - np.eye(7)), Z * (2 / 2000) ** 0.5)


def test_a_gamma_chain_gets_the_hosts_events_and_approximation():
    model = pp.GammaChain(20).with_defaults_from(data(0))
    found, expected = resimulated(model), model.prepare(data(3))
    assert_alike(found, expected, "counts", "log_exposure")
    assert_same_table(found, expected)


def test_the_approximation_of_a_circle_is_the_hosts_though_the_links_dwarf_the_data(form):
    expected = pp.GammaChain(13, smoothing=1e7).prepare(pp.Events(data(0).times, WINDOW, period=7))
    found = jax.jit(approximated)(expected)
    assert_same_table(found, expected)


def test_a_gamma_chain_takes_other_values():
    model, other = pp.GammaChain(12, (3.0, 4.0), (1, 1)), {"smoothing": (30.0, 20.0), "first": (5.0, 0.2)}
    found = jax.jit(model.with_values)(model.prepare(data(0)), **other)
    expected = pp.GammaChain(12, **other).prepare(data(0))
    assert_alike(found, expected, "counts", "log_exposure", "smoothing")
    np.testing.assert_allclose(found.laplace.centre, expected.laplace.centre, atol=0.03)


def test_a_prior_on_the_bins_is_weighed_again():
    model = pp.IndependentGamma(distributions.DiscreteUniform(1, 12), 2.0, 0.1)
    found = jax.jit(lambda problem: model.with_values(problem, shape=0.5, rate=0.3))(resimulated(model))
    expected = dataclasses.replace(model, shape=0.5, rate=0.3).prepare(data(3))
    assert_alike(found, expected, "counts", "log_weight", "log_start", tolerance=1e-3)
    np.testing.assert_allclose(np.exp(found.log_proposal), np.exp(expected.log_proposal), atol=1e-3)


def test_voronoi_steps_get_the_hosts_times_on_their_domain():
    model = pp.VoronoiSteps(mean=2.0, variance=0.1, domain=(-2, 14))
    found = jax.jit(lambda problem: model.with_values(problem, mean=1.0, cells=4))(resimulated(model))
    expected = dataclasses.replace(model, mean=1.0, cells=4.0, capacity=len(found.room)).prepare(data(3))
    expected = expected._replace(times=pad(expected.times, len(found.times), np.inf))  # Its room follows other events.
    assert_alike(found, expected, "times", "events", "prior", "typical")


@pytest.mark.parametrize(
    ("model", "intensity"),
    [
        (pp.VoronoiSteps(), lambda x: 10 * rate(x)),
        (pp.IndependentGamma(4), lambda x: 1e9),
        (pp.IndependentGamma(4), lambda x: 100 * x - 1),
    ],
    ids=["too many times", "too many to count", "negative"],
)
def test_events_that_cannot_be_drawn_give_nan_and_are_not_cut_off(model, intensity):
    state = jax.jit(model.init)(KEY, problem := resimulated(model, intensity))
    assert np.isnan(model.intensity(state, problem, np.array([0.1, 0.9]))).all()
    assert model.parameters(state, problem).get("at_capacity", True)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (pp.GammaChain(4), lambda m, p: m.with_values(p, smoothing=2), "does not fix 'smoothing'.*fixes none"),
        (pp.GammaChain(4, 2), lambda m, p: m.with_values(p, smoothing=-2), "smoothing must be"),
        (pp.GammaChain(4, 2), lambda m, p: m.with_values(p, smoothing=[1, 2, 3]), "use vmap"),
        (pp.GammaProcess(), lambda m, p: m.resimulate(KEY, p, rate), "GammaProcess cannot resimulate"),
        (pp.GammaProcess(), lambda m, p: m.log_density(None, p), "has no log density"),
    ],
)
def test_a_refusal_names_its_cause(model, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        change(model, model.prepare(data(0)))


def test_data_with_covariates_are_refused():
    model, subjects = pp.GammaChain(4), pp.Cohort(1, {"z": [0, 1] * 10}, follow_up=1)()
    with pytest.raises(TypeError, match="no covariates"):
        model.resimulate(KEY, model.prepare(subjects), rate)


def draws_with_log_density(model, problem):
    def keep(*both):
        return model.intensity(*both, (np.arange(3) + 0.5) / 3), model.parameters(*both), model.log_density(*both)

    levels, parameters, found = jax.device_get(pp.sample(KEY, model, problem, 5, 12, keep=keep))
    assert len(np.unique(found)) > 3
    return levels.astype(float), parameters, found


def test_the_log_density_of_a_gamma_chain_is_that_of_its_log_levels_and_log_smoothing():
    model, (counts, exposure) = (
        pp.GammaChain(3, distributions.Exponential(0.1), (2, 1)),
        data(0).histogram([0, 1 / 3, 2 / 3, 1]),
    )
    levels, parameters, found = draws_with_log_density(model, model.prepare(data(0)))
    alpha, ratios = parameters["smoothing"].astype(float)[:, None], levels[:, 1:] / levels[:, :-1]
    of_links = np.sum(stats.betaprime.logpdf(ratios, alpha, alpha) + np.log(ratios), axis=1)
    of_first = stats.gamma.logpdf(levels[:, 0] / 10, 2) + np.log(levels[:, 0])
    expected = stats.poisson.logpmf(counts, levels * exposure).sum(axis=1) + of_links + of_first
    assert np.ptp(found - expected - (np.log(alpha) - 0.1 * alpha)[:, 0]) < 1e-3


def test_the_log_density_of_independent_levels_is_that_of_their_logs():
    model, (counts, exposure) = pp.IndependentGamma(3, 2, 1), data(0).histogram([0, 1 / 3, 2 / 3, 1])
    levels, _, found = draws_with_log_density(model, model.prepare(data(0)))
    expected = stats.gamma.logpdf(levels, 2 + counts, scale=1 / (0.1 + exposure)) + np.log(levels)
    assert np.ptp(found - expected.sum(axis=1)) < 1e-3


def test_the_log_density_of_one_voronoi_cell():
    """Alone, a cell's log level is normal with the prior's variance, and its site is uniform."""
    model, events = pp.VoronoiSteps(mean=2.0, variance=0.5), pp.Events([0.1, 0.2, 0.7], (0, 1))
    problem, log_levels = model.prepare(events), np.array([0.5, 1.0, 2.5])
    state = jax.jit(model.init)(KEY, problem)

    def at(log_level):
        pattern = state.pattern._replace(size=np.int32(1), sites=0 * state.pattern.sites + 0.4)
        alone = voronoi_target.State(pattern, 0 * state.log_levels + log_level, state.free, state.fingerprint + 1)
        return model.log_density(alone, problem)

    expected = 3 * log_levels - np.exp(log_levels) + stats.norm.logpdf(log_levels, 2, 0.5**0.5)
    assert np.ptp(jax.jit(jax.vmap(at))(log_levels) - expected) < 1e-4


@pytest.mark.slow
def test_the_log_density_of_a_sum_of_terms_has_the_spread_of_its_dimension():
    """Near a normal posterior in d dimensions, minus twice the log density is chi-squared."""
    model = pp.LogGaussian(12, 3.0, 0.3)
    problem = model.prepare(data(0))
    found = np.asarray(pp.sample(KEY, model, problem, 100, 1000, 3, keep=model.log_density))
    dimension = sum(block.coordinates.size for block in problem.blocks)
    assert stats.kstest(dimension - 2 * (found - found.mean()), "chi2", [dimension]).pvalue > SMALLEST_P


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.02, 1, 300])
def test_a_log_gaussian_approximation_is_near_the_hosts_even_for_far_other_events(scale):
    model = pp.LogGaussian(24).with_defaults_from(data(0))
    found = resimulated(model, lambda x: scale * rate(x))
    counts, edges = np.asarray(found.cells.counts, int)[:24], np.linspace(0, 10, 25)
    observed = np.diff(np.interp(edges, [0, 3, 4.1, 10], [0, 3, 3, 8.9])) / np.diff(edges)
    expected = model.prepare(pp.Events.from_counts(counts, edges, exposure=2 * observed.round(9)))
    assert_alike(found, expected)
    assert abs(counts.sum() / (scale * 263) - 1) < 0.05 + Z / (scale * 263) ** 0.5
    np.testing.assert_array_less(
        np.abs(expected.moments.inverse_root @ (found.moments.mean - expected.moments.mean)), 0.5
    )
    np.testing.assert_allclose(expected.moments.inverse_root @ found.moments.root, np.eye(2), atol=0.35)
