import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxpp.likelihoods.poisson import poisson_change
from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics.arrays import capacity_for
from jaxpp.numerics.recurrences import autoregress
from jaxpp.numerics.special import log_gamma_peak, log_mean_gap


def test_log_gamma_peak_holds_from_tiny_to_huge_shapes():
    shape = np.geomspace(1e-4, 1e8, 300)
    expected = shape * np.log(shape) - shape - special.gammaln(shape)
    np.testing.assert_allclose(log_gamma_peak(jnp.asarray(shape, jnp.float32)), expected, atol=5e-6)


@pytest.mark.parametrize("weight", [0.5, 0.1, 0.8])
def test_log_mean_gap_keeps_its_relative_accuracy(weight):
    step = np.concatenate([-np.geomspace(1e-4, 500, 200), np.geomspace(1e-4, 500, 200)])
    expected = np.logaddexp(np.log1p(-weight), np.log(weight) + step) - weight * step
    np.testing.assert_allclose(log_mean_gap(jnp.asarray(step, jnp.float32), weight), expected, rtol=2e-4)


def test_poisson_change_resolves_ten_million_events():
    old = np.float32(np.log(1e7) - 8)
    new = old + np.linspace(-1e-3, 1e-3, 21, dtype=np.float32)
    expected = 1e7 * (new.astype(float) - float(old)) - np.exp(8) * (np.exp(new.astype(float)) - np.exp(float(old)))
    np.testing.assert_allclose(
        poisson_change(jnp.float32(1e7), jnp.float32(8), old, jnp.asarray(new)), expected, atol=0.02
    )


def test_poisson_change_is_zero_without_exposure():
    assert poisson_change(
        jnp.zeros(2), jnp.full(2, -jnp.inf), jnp.array([0.0, 500]), jnp.array([900.0, -900])
    ).tolist() == [0, 0]


def test_autoregress_solves_the_bidiagonal_system(form):
    coupling, noise = np.random.default_rng(0).normal(size=(2, 9))
    expected = np.linalg.solve(np.eye(9) - np.diag(coupling[1:], -1), noise)
    np.testing.assert_allclose(autoregress(jnp.asarray(coupling), jnp.asarray(noise)), expected, rtol=1e-5)


def test_capacities_are_few_and_snug():
    sizes = np.arange(1, 5000)
    capacities = np.array([capacity_for(int(size)) for size in sizes])
    assert np.all((capacities >= sizes) & (capacities <= 1.15 * sizes + 16))
    assert len(set(capacities[:1024])) <= 32


def test_a_nan_ratio_rejects():
    value, probability = accept_or_reject(jnp.float32(1e-9), jnp.float32(np.nan), 1.0, 2.0)
    assert (value, probability) == (2, 0)
