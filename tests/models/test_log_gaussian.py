import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jaxpp as pp
from tests.checks import SMALLEST_P, assert_mean, assert_same_posterior, smallest_p


def covariance(points, lengthscale, amplitude):
    distance = 3**0.5 * np.abs(points[:, None] - points) / lengthscale[:, None, None]
    return amplitude[:, None, None] ** 2 * (1 + distance) * np.exp(-distance)


def prior(rng, points, size):
    """Return the log lengthscale, the log amplitude and the centred log levels."""
    logs = rng.normal([[0.5], [-0.3]], 0.4, (2, size))
    root = np.linalg.cholesky(covariance(points, *np.exp(logs)))
    return np.column_stack([*logs, np.einsum("nij,nj->ni", root, rng.normal(size=(size, len(points))))])


MODEL = pp.LogGaussian([0, 1, 3, 4], dist.LogNormal(0.5, 0.4), dist.LogNormal(-0.3, 0.4))
MIDDLES = np.array([0.5, 2, 3.5])
TINY = pp.Events([0.1, 0.2, 0.3, 0.5, 0.7, 3.5], [(0, 1), (3, 4)])


def watched(posterior):
    logs = [np.log(posterior.params[name].draws) for name in ("lengthscale", "amplitude")]
    return np.dstack([*logs, np.log(posterior.intensity(MIDDLES).draws / 3)])


@pytest.mark.thorough
def test_tiny_data_with_a_gap_matches_importance_sampling():
    sample = prior(np.random.default_rng(0), MIDDLES, 10**6)
    weights = np.exp(sample[:, 2:] @ [5, 0, 1] - 3 * np.exp(sample[:, 2:]) @ [1, 0, 1])
    assert weights.sum() ** 2 / np.sum(weights**2) > 200_000  # Its own error is then a quarter of the chains'.
    draws = watched(pp.fit(TINY, MODEL, num_chains=32, num_samples=400))
    for power in (1, 2):
        assert_mean(draws**power, np.average(sample**power, axis=0, weights=weights))
    other = watched(pp.fit(TINY, MODEL, num_chains=6, num_samples=1000, dtype="float64", seed=1))
    assert_same_posterior(draws, other)


@pytest.mark.parametrize(
    "exposure", [pytest.param(0.0, marks=pytest.mark.thorough), 1.0], ids=["no data", "fresh data"]
)
def test_steps_preserve_the_prior(exposure):
    rng, size, problem = np.random.default_rng(1), 2000, MODEL.prepare(TINY)
    problem = problem._replace(exposure=exposure * problem.exposure)
    keys = jax.random.split(jax.random.key(0), (16, size))
    position = np.column_stack([rng.normal(size=(size, 32)), rng.normal([0.5, -0.3], 0.4, (size, 2))])
    state = jax.vmap(MODEL.init, (0, None))(keys[0], problem)._replace(position=position.astype("float32"))
    step = jax.jit(jax.vmap(lambda key, state, counts: MODEL.step(key, state, problem._replace(counts=counts))[0]))
    levels = jax.jit(jax.vmap(lambda state: MODEL.intensity(state, problem, MIDDLES / 4)))
    for round_keys in keys[1:]:
        counts = rng.poisson(np.asarray(levels(state)) * problem.exposure[:3])
        state = step(round_keys, state, np.pad(counts, ((0, 0), (0, 13))).astype("float32"))
    ours = np.column_stack([state.position[:, 32:], np.log(levels(state) / 12)])
    assert smallest_p(ours, prior(rng, MIDDLES, 50_000)) > SMALLEST_P


@pytest.mark.thorough
def test_defaults_converge_on_coal_and_agree_with_the_gamma_chain(coal_fit):
    posterior = pp.fit(coal_fit.data, pp.LogGaussian())
    assert posterior.summary().rhat.max() <= 1.01
    assert f"{posterior.diagnostics['divergences']} of" in repr(posterior)
    assert 10 < posterior.params["lengthscale"].median < 60
    years = [1860, 1880, 1900, 1930, 1955]
    np.testing.assert_array_less(
        np.abs(posterior.intensity(years).mean - coal_fit.intensity(years).mean), coal_fit.intensity(years).sd
    )


@pytest.mark.thorough
def test_defaults_converge_on_the_claw(shared):
    posterior = pp.fit(
        pp.Events(pd.read_csv(shared / "ppi_simpson_n500.csv").time, (0, 6), replicates=500), pp.LogGaussian()
    )
    assert posterior.diagnostics["converged"]
    assert posterior.intensity([2.5, 3, 3.5]).mean.min() > posterior.intensity([2.25, 3.75]).mean.max()


@pytest.mark.thorough
def test_no_events_on_a_circle_are_finite():
    assert np.isfinite(pp.fit(pp.Events([], (0, 30), period=24), pp.LogGaussian(12)).summary().to_numpy()).all()


def test_divergences_warn():
    counts = pp.Events.from_counts([3000, 0, 5000], MODEL.bins)
    with pytest.warns(pp.ConvergenceWarning) as caught:
        posterior = pp.fit(counts, MODEL, num_chains=32, num_warmup=0, num_samples=20)
    assert posterior.diagnostics["divergences"] > 6
    assert "diverged" in str(caught[-1].message)
