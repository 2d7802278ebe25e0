import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

import jaxpp as pp
from jaxpp.interop.numpyro import GammaChainPrior, from_numpyro, poisson_process
from tests.checks import SMALLEST_P, assert_mean, assert_same_posterior, smallest_p
from tests.samplers.chain_reference import draw_prior, link_density


def test_the_density_is_the_chains():
    levels, zeta = np.array([0.5, 2, 1.9, 0.01]), np.array([0.3, 40])
    links = np.log(link_density(np.diff(np.log(levels)), zeta[:, None], 5) / levels[1:]).sum(axis=1)
    prior = GammaChainPrior(4, (zeta, 5), (2, 3))
    np.testing.assert_allclose(
        jax.jit(lambda prior: prior.log_prob(levels))(prior), links + stats.gamma.logpdf(0.5, 2, scale=1 / 3), rtol=1e-5
    )


def test_the_circles_density_integrates_to_one():
    x = np.linspace(-9, 5, 141)
    logs = np.stack(np.meshgrid(x, x, x), axis=-1)
    density = np.exp(GammaChainPrior(3, 2.0, (3, 2), periodic=True).log_prob(np.exp(logs)) + logs.sum(axis=-1))
    assert density.sum() * 0.1**3 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("smoothing", "periodic"), [((2.0, 7.0), False), (3.0, True)])
def test_samples_follow_the_prior(smoothing, periodic):
    ours = np.log(GammaChainPrior(4, smoothing, (2, 3), periodic=periodic).sample(jax.random.key(0), (10_000,)))
    theirs = draw_prior(np.random.default_rng(0), *np.broadcast_to(smoothing, (50_000, 2)).T, 4, (2, 3), periodic)
    assert smallest_p(*(np.column_stack([x, x - np.roll(x, 1, axis=1)]) for x in (ours, theirs))) > SMALLEST_P


GAPPED = pp.Events([1, 2, 7], [(1, 3), (5, 9)], replicates=2)


@pytest.mark.parametrize(
    ("data", "intensity", "edges", "expected"),
    [
        (GAPPED, jnp.array([2.0, 3.0]), None, np.log(12) - 2 * (4 + 12)),
        (GAPPED, jnp.array([2.0, 3.0]), [1, 2, 9], np.log(18) - 2 * (2 + 15)),
        (GAPPED, lambda t: t**2, None, 2 * np.log(14) - 2 * (26 + 604) / 3),
        (pp.Events([1, 5], (0, 6), period=4), lambda phase: 1 + phase, None, np.log(4) - 16),
        (pp.Events.from_counts([2, 1], [0, 1, 3]), lambda t: t, None, np.log(0.25 * 2) - 4.5),
    ],
)
def test_the_factor_is_the_log_likelihood(data, intensity, edges, expected):
    assert log_density(poisson_process, ("events", data, intensity, edges), {}, {})[0] == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("period", [None, 111.5])
@pytest.mark.thorough
def test_nuts_on_the_bridge_gives_the_gamma_chains_posterior(period):
    coal = pp.datasets.coal()
    data = pp.Events(coal.times, coal.window, period=period)

    def model():
        smoothing = numpyro.sample("smoothing", dist.Exponential(0.1))
        poisson_process(
            "events", data, numpyro.sample("levels", GammaChainPrior(48, smoothing, (0.1, 0.1), periodic=bool(period)))
        )

    mcmc = MCMC(
        NUTS(model), num_warmup=500, num_samples=2000, num_chains=4, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    samples = mcmc.get_samples(group_by_chain=True)
    ours = pp.fit(data, pp.GammaChain(48, dist.Exponential(0.1), (0.1, 0.1)))
    start, end = (0, period) if period else coal.window
    levels = ours.intensity(start + (end - start) * (np.arange(48) + 0.5) / 48).draws
    theirs = np.dstack([samples["levels"], samples["smoothing"]]).astype(float)
    assert_same_posterior(np.log(np.dstack([levels, ours.params["smoothing"].draws])), np.log(theirs))


def levels_between(edges):
    def model(data):
        levels = numpyro.sample("levels", dist.Gamma(2.0, 0.5).expand([len(edges) - 1]))
        numpyro.deterministic("ratio", levels[1] / levels[0])
        poisson_process("events", data, levels, edges)

    return from_numpyro(model, "levels")


def test_a_numpyro_model_has_its_exact_posterior_on_its_own_bins_for_each_data_set():
    datasets = [pp.simulate(rate, [(0, 2), (3, 10)], replicates=2) for rate in (1, 6)]
    model = levels_between([0, 1, 10])
    assert len({jax.tree.structure(model.prepare(data)) for data in datasets}) == 1  # They share compiled code.
    for data, post in zip(datasets, pp.fit_many(datasets, model), strict=True):
        exact = pp.fit(data, pp.IndependentGamma([0, 1, 10], 2.0, 0.5))
        assert_mean(post.intensity([0.5, 2]).draws, exact.intensity([0.5, 2]).mean)
        np.testing.assert_allclose(post.params["ratio"].draws, (post.intensity(5) / post.intensity(0)).draws, 1e-5)


def test_data_that_change_a_number_in_the_model_do_not_share_its_code():
    def model(data):
        poisson_process("events", data, numpyro.sample("levels", dist.Gamma(len(data), np.ones(1))))

    problems = [from_numpyro(model, "levels").prepare(pp.Events(times, (0, 9))) for times in ([1], [1, 2])]
    densities = [jax.jit(lambda each: each.traced(each.arrays, np.ones(1))[0])(problem) for problem in problems]
    np.testing.assert_allclose(densities, 2 * np.array([1, 2]) - 10 * np.e, rtol=1e-5)


@pytest.mark.slow
def test_a_numpyro_model_is_calibrated_compared_and_studied():
    model, process = levels_between([0, 1, 10]), pp.PoissonProcess(lambda t: np.where(t < 1, 12, 2), (0, 10))
    assert pp.calibrate(model, process(), repeats=128).p_values.min() > SMALLEST_P
    assert pp.compare(process(), {"ours": model, "flat": pp.IndependentGamma(1)}).index[0] == "ours"
    table = pp.study(process, {"ours": model}, {"held": pp.metrics.coverage()}, repeats=8, dtype="float64")
    assert table["converged"].all() and table["held"].mean() > 0.6


@pytest.mark.parametrize(
    ("prior", "site", "message"),
    [
        (dist.Gamma(np.ones(2)), "rates", "no site named 'rates', but has 'levels'"),
        (dist.Normal(np.ones(2)), "levels", "can be negative"),
        (dist.Poisson(np.ones(2)), "levels", "is discrete"),
        (dist.Gamma(np.ones((3, 2))), "levels", "must have the shape"),
        (None, "levels", "no likelihood"),
    ],
)
def test_a_faulty_numpyro_model_is_refused(prior, site, message):
    def model(data):
        if prior is not None:
            poisson_process("events", data, numpyro.sample("levels", prior))

    with pytest.raises(ValueError, match=message):
        pp.fit(pp.datasets.coal(), from_numpyro(model, site))
