import dataclasses
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jaxpp as pp
from jaxpp.models.level import LevelPrior
from tests.checks import SMALLEST_P, assert_mean, assert_same_posterior, smallest_p


def covariance(points, lengthscale, amplitude):
    distance = 3**0.5 * np.abs(points[:, None] - points) / lengthscale[:, None, None]
    return amplitude[:, None, None] ** 2 * (1 + distance) * np.exp(-distance)


def prior(rng, points, size):
    """Return the log lengthscale, the log amplitude and the centred log levels."""
    logs = rng.normal([[0.5], [-0.3]], 0.4, (2, size))
    root = np.linalg.cholesky(covariance(points, *np.exp(logs)))
    paths = np.einsum("nij,nj->ni", root, rng.normal(size=(size, len(points))))
    return np.column_stack([*logs, paths + rng.normal(LEVEL.mean - np.log(6), LEVEL.sd, (size, 1))])


LEVEL = LevelPrior(1.5, 0.4)  # The default is too vague to simulate from.
MODEL = pp.LogGaussian([0, 1, 3, 4], dist.LogNormal(0.5, 0.4), dist.LogNormal(-0.3, 0.4)).with_level(LEVEL)
NUTS = dataclasses.replace(MODEL, sampler="nuts").with_level(LEVEL)
MIDDLES = np.array([0.5, 2, 3.5])
YEARS = [1860, 1880, 1900, 1930, 1955]
TINY = pp.Events([0.1, 0.2, 0.3, 0.5, 0.7, 3.5], [(0, 1), (3, 4)])


def watched(posterior):
    logs = [np.log(posterior.params[name].draws) for name in ("lengthscale", "amplitude")]
    return np.dstack([*logs, np.log(posterior.intensity(MIDDLES).draws / 3)])


@pytest.mark.thorough
@pytest.mark.parametrize("model", [MODEL, NUTS], ids=["auto", "nuts"])
def test_tiny_data_with_a_gap_matches_importance_sampling(model):
    sample = prior(np.random.default_rng(0), MIDDLES, 10**6)
    weights = np.exp(sample[:, 2:] @ [5, 0, 1] - 3 * np.exp(sample[:, 2:]) @ [1, 0, 1])
    assert weights.sum() ** 2 / np.sum(weights**2) > 200_000  # Its own error is then a quarter of the chains'.
    draws = watched(pp.fit(TINY, model, num_chains=32, num_samples=400))
    for power in (1, 2):
        assert_mean(draws**power, np.average(sample**power, axis=0, weights=weights))
    other = watched(pp.fit(TINY, model, num_chains=6, num_samples=1000, dtype="float64", seed=1))
    assert_same_posterior(draws, other)


@pytest.mark.parametrize("model", [MODEL, pytest.param(NUTS, marks=pytest.mark.thorough)], ids=["auto", "nuts"])
@pytest.mark.slow
def test_steps_preserve_the_prior_with_no_data_and_with_fresh_data(model):
    rng, size, problem = np.random.default_rng(1), 2000, model.prepare(TINY)
    keys = jax.random.split(jax.random.key(0), (100, size))

    @jax.jit
    @jax.vmap
    def step(key, state, counts, share):
        cells = replace(problem.cells, counts=counts, events=counts, at_reference=share * problem.cells.at_reference)
        posed = jax.device_put(replace(problem, cells=cells))
        if model.sampler == "auto":  # Its state holds its density, which the new data have changed.
            log_ratio, value = posed.given(state.point.free)(state.point.white)
            state = state._replace(point=state.point._replace(log_ratio=log_ratio, value=value))
            state = state._replace(block_size=np.float32(0.6))
        return model.step(key, state, posed)[0]

    levels = jax.jit(jax.vmap(lambda state: model.intensity(state, problem, MIDDLES / 4)))
    for share in (0, 1):
        exposure = np.tile(share * problem.cells.in_bins(None)[1], (size, 1))
        state = jax.vmap(model.init, (0, None))(keys[0], problem)
        for round_keys in keys[1:]:
            counts = np.pad(rng.poisson(levels(state) * exposure[:, :3]), ((0, 0), (0, 13)))
            state = step(round_keys, state, counts.astype(float), np.full(size, 1.0 * share))
        learned = jax.vmap(model.parameters, (0, None))(state, problem)
        ours = np.log(np.column_stack([learned["lengthscale"], learned["amplitude"], levels(state) / 12]))
        assert smallest_p(ours, prior(rng, MIDDLES, 50_000)) > SMALLEST_P


@pytest.mark.thorough
@pytest.mark.parametrize("period", [None, 25])
def test_the_two_samplers_agree_on_coal(period):
    coal = pp.Events(pp.datasets.coal().times, period=period)
    fits = [pp.fit(coal, pp.LogGaussian(48, sampler=name)) for name in ("auto", "nuts")]
    logs = (
        np.log(np.dstack([fit.params["lengthscale"].draws, fit.params["amplitude"].draws, fit.intensity(YEARS).draws]))
        for fit in fits
    )
    assert_same_posterior(*logs)


@pytest.mark.thorough
def test_defaults_converge_on_177781_events(shared):
    times = pd.read_csv(shared / "ppi_testdat_n4000.csv").time
    posterior = pp.fit(pp.Events(times, (0, 10), replicates=4000), pp.LogGaussian())
    assert posterior.diagnostics["converged"]
    count = posterior.expected_count()
    assert abs(4000 * count.mean - len(times)) < 0.2 * len(times) ** 0.5


@pytest.mark.thorough
def test_defaults_converge_on_coal_and_agree_with_the_gamma_chain(coal_fit):
    posterior = pp.fit(coal_fit.data, pp.LogGaussian())
    assert posterior.summary().rhat.max() <= 1.01
    assert posterior.diagnostics["divergences"] == 0
    assert 10 < posterior.params["lengthscale"].median < 60
    np.testing.assert_array_less(
        np.abs(posterior.intensity(YEARS).mean - coal_fit.intensity(YEARS).mean), coal_fit.intensity(YEARS).sd
    )


@pytest.mark.thorough
def test_defaults_converge_on_the_claw(shared):
    posterior = pp.fit(
        pp.Events(pd.read_csv(shared / "ppi_simpson_n500.csv").time, (0, 6), replicates=500), pp.LogGaussian()
    )
    assert posterior.diagnostics["converged"]
    assert posterior.intensity([2.5, 3, 3.5]).mean.min() > posterior.intensity([2.25, 3.75]).mean.max()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_large_counts_that_differ_from_bin_to_bin_converge():
    rng = np.random.default_rng(0)
    counts = rng.poisson(1e4 * rng.lognormal(0, 0.3, 300))
    posterior = pp.fit(pp.Events.from_counts(counts, np.arange(301)), pp.LogGaussian())
    assert posterior.diagnostics["block_acceptance"] > 0.5
    np.testing.assert_allclose(posterior.intensity(np.arange(300) + 0.5).mean, counts, rtol=0.01)


@pytest.mark.thorough
def test_no_events_on_a_circle_are_finite():
    assert np.isfinite(pp.fit(pp.Events([], (0, 30), period=24), pp.LogGaussian(12)).summary().to_numpy()).all()


@pytest.mark.thorough
def test_divergences_of_nuts_warn():
    counts = pp.Events.from_counts([3000, 0, 5000], MODEL.bins)
    with pytest.warns(pp.ConvergenceWarning) as caught:
        posterior = pp.fit(counts, NUTS, num_chains=32, num_warmup=0, num_samples=20)
    assert posterior.diagnostics["divergences"] > 6
    assert "diverged" in str(caught[-1].message)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "sd"), [(-0.5, 0), (dist.Normal(-0.5, 0.6), 0.6)])
@pytest.mark.parametrize("on_map", [False, True])
def test_a_given_mean_is_a_log_intensity_in_the_datas_units(mean, sd, on_map):
    """With hardly any amplitude the intensity is exp(mean), whose posterior is found on a grid."""
    places = [0.1, 0.2, 0.5, 0.7, 3.5]
    data = pp.Events(places, (0, 6), replicates=2)
    if on_map:
        data = pp.Points(np.column_stack([places, np.ones(5)]), [(0, 4), (0, 1.5)], replicates=2)
    post = pp.fit(data, pp.LogGaussian(4, 2.0, 0.01, mean=mean))
    values = -0.5 + sd * (normal := np.linspace(-6, 6, 401))
    weights = np.exp(5 * values - 12 * np.exp(values) - normal**2 / 2)
    total = post.expected_count()
    assert post.diagnostics["converged"]
    assert total.mean == pytest.approx(6 * np.average(np.exp(values), weights=weights), abs=4 * total.mcse + 0.003)


def test_a_prior_on_the_mean_must_be_normal():
    with pytest.raises(ValueError, match="must be a Normal, not a Laplace"):
        pp.LogGaussian(mean=dist.Laplace())
