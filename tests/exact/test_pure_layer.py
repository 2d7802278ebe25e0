"""`jit(vmap(vmap(pp.sample)))` over `prepare_many` has the posteriors of `fit_many`, for every sampled model."""

import jax
import numpy as np
import pytest

import jaxpp as pp
from tests.checks import assert_same_posterior, spare_unless

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")]

CHAINS, DRAWS, POSITIONS = 32, 100, np.array([0.15, 0.5, 0.85])
KERNEL = pp.kernels.Gaussian(0.15)


def events(size):
    return pp.Events(np.random.default_rng(size).beta(2, 3, size), (0, 1))


def subjects(size):
    rng = np.random.default_rng(size)
    dose = rng.normal(size=size)
    time = rng.exponential(np.exp(-0.5 * dose))
    return pp.Survival(np.minimum(time, 1), time < 1, covariates={"dose": dose})


MODELS = {
    "gamma chain": (pp.GammaChain(), events, 100),
    "jump": (pp.IndependentGamma(sampler="jump"), events, 300),
    "log-Gaussian": (pp.LogGaussian(6), events, 150),
    "Voronoi": (pp.VoronoiSteps(), events, 300),
    "urn": (pp.ShrinkageMixture(KERNEL, mass=2, sampler="urn"), events, 100),
    "stick": (pp.KernelMixture(KERNEL, mass=2, sampler="stick"), events, 300),
    "blocked": (pp.KernelMixture(KERNEL, mass=2, sampler="blocked"), subjects, 300),
}


@pytest.mark.parametrize("name", [spare_unless(name not in ("urn", "stick", "jump"), name) for name in MODELS])
def test_stacked_problems_have_the_posteriors_of_many_fits(name):
    """The sizes differ so much that the small data set is mostly padding."""
    model, simulate, warmup = MODELS[name]
    datasets = [simulate(size) for size in (8, 90)]

    def one_chain(key, problem):
        return pp.sample(key, model, problem, warmup, DRAWS, keep=lambda *both: model.intensity(*both, POSITIONS))

    run = jax.jit(jax.vmap(jax.vmap(one_chain, in_axes=(0, None))))
    stacked = run(jax.random.split(jax.random.key(0), (len(datasets), CHAINS)), model.prepare_many(datasets))
    fits = pp.fit_many(datasets, model, num_chains=CHAINS, num_warmup=warmup, num_samples=DRAWS)
    for draws, posterior in zip(np.asarray(stacked, float), fits, strict=True):
        expected = posterior.intensity(POSITIONS).draws
        if name == "urn":  # Its state gives the mean intensity for its clusters, which varies less than a draw.
            assert_same_posterior(draws, expected, powers=[1])
        else:
            assert_same_posterior(np.sqrt(draws), np.sqrt(expected))
