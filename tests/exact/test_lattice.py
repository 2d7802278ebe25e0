"""The log-Gaussian map in a polygon with a hole, with replicates, a raster and marks, against a dense covariance."""

import functools

import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.numerics import forms
from tests.checks import assert_same_posterior, assert_weighted_mean, spare_unless
from tests.samplers.lattice_reference import Dense, model, points

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:The lengthscale is about")]

BINS, DATA = (9, 6), points(150)
DENSE = Dense.of(DATA, BINS)


@functools.cache
def by_nuts():
    return DENSE.by_nuts(1500)


@pytest.mark.spare
def test_a_few_points_give_the_prior_weighted_by_their_likelihood():
    data = points(5)
    dense, posterior = Dense.of(data, BINS), pp.fit(data, model(BINS), num_samples=6000)
    draws, (sample, log_likelihood) = dense.quantities(posterior), dense.from_prior(400_000)
    for power in (1, 2):
        assert_weighted_mean(*((each - draws.mean(axis=(0, 1))) ** power for each in (draws, sample)), log_likelihood)


def on_an_accelerator():
    with forms.only("accelerator"):
        return pp.fit(DATA, model(BINS), num_samples=100)


WAYS = {
    "default": lambda: pp.fit(DATA, model(BINS), num_samples=1000),
    "float64": lambda: pp.fit(DATA, model(BINS), num_samples=3000, dtype="float64"),
    "in a batch": lambda: pp.fit_many([points(20), DATA], model(BINS), num_chains=2, num_samples=5000)[1],
    "nuts": lambda: pp.fit(DATA, model(BINS, sampler="nuts"), num_samples=1500),
    "accelerator": on_an_accelerator,
}


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
@pytest.mark.parametrize("way", [spare_unless(way == "default", way) for way in WAYS])
def test_it_agrees_with_nuts_on_a_dense_covariance(way):
    assert_same_posterior(DENSE.quantities(WAYS[way]()), by_nuts())


@pytest.mark.spare
def test_so_do_chains_that_tune_alone_in_the_pure_layer():
    chosen = model(BINS)

    def one_chain(key, problem):
        return pp.sample(key, chosen, problem, 150, 200, keep=chosen.parameters)

    run = jax.jit(jax.vmap(jax.vmap(one_chain, in_axes=(0, None))))
    found = run(jax.random.split(jax.random.key(0), (2, 32)), chosen.prepare_many([points(20), DATA]))
    draws = np.stack([found["mean"], np.log(found["lengthscale"]), np.log(found["amplitude"])], axis=3)
    assert_same_posterior(draws[1].astype(float), by_nuts()[..., :3])
