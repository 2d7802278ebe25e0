"""A sum of three terms goes through the five checks: a gamma chain, a wave and a curved effect, with a frailty.

The second implementation is a plain NumPyro model, in which the chain's links and the frailties are variables.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import jaxpp as pp
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.terms.model import SumOfTerms
from jaxpp.terms.random_walk import RandomWalk
from tests.checks import SMALLEST_P, assert_same_posterior, assert_weighted_mean, smallest_p
from tests.samplers.subjects_reference import EDGES, FIRST, FRAILTY, MIDDLES, THETA, Case
from tests.samplers.test_regression import CHAINS, fresh_data
from tests.terms.waves import Square, Wave

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:.*separates")]

SMOOTHING, SIZE, CASE = dist.LogNormal(1.8, 0.4), dist.LogNormal(-1.2, 0.4), Case("chain", "recurrent", True)
TERMS = RandomWalk(SMOOTHING, FIRST), Wave(SIZE), Square(SIZE)
MODEL = SumOfTerms(TERMS, GammaFrailty(FRAILTY), tuple(EDGES), THETA)
POSITIVE = "smoothing", "size_2", "size_3", "frailty"


def plain_model(rows, *, observed):
    def normal(name, count):
        return numpyro.sample(name, dist.Normal().expand([count]))

    alpha, wave_size, square_size, variance = map(numpyro.sample, POSITIVE, (SMOOTHING, SIZE, SIZE, FRAILTY))
    gammas = numpyro.sample("gammas", dist.Gamma(alpha, alpha).expand([2, 3]))
    chain = numpyro.sample("first", dist.Gamma(*FIRST)) * jnp.cumprod(jnp.append(1, gammas[0] / gammas[1]))
    wave = wave_size * normal("wave", 2) @ np.array([np.sin(2 * np.pi * MIDDLES), np.cos(2 * np.pi * MIDDLES)])
    levels, theta = chain * jnp.exp(wave), numpyro.sample("theta", THETA.expand([2]))
    square, subjects = square_size * normal("square", 1), rows.subject.max() + 1
    frailties = numpyro.sample("frailties", dist.Gamma(1 / variance, 1 / variance).expand([subjects]))

    z = rows.covariates - np.average(rows.covariates, axis=0, weights=1 / np.bincount(rows.subject)[rows.subject])
    risks = frailties[rows.subject] * jnp.exp(z @ theta + square * z[:, 1] ** 2)
    overlaps = np.diff(np.clip(EDGES, rows.entry[:, None], rows.exit[:, None]))
    at_events = rows.count @ jnp.log(levels[np.searchsorted(EDGES, rows.exit) - 1] * risks)
    log_likelihood = numpyro.deterministic("log_likelihood", at_events - risks @ overlaps @ levels)
    numpyro.factor("data", log_likelihood * observed)
    hyperparameters = jnp.array([alpha, wave_size, square_size, variance])
    numpyro.deterministic("watched", jnp.concatenate([jnp.log(hyperparameters), jnp.log(levels), square, theta]))


@functools.cache
def from_the_prior():
    drawn = Predictive(plain_model, num_samples=300_000, parallel=True)(jax.random.key(0), CASE.rows(5), observed=0)
    return np.asarray(drawn["watched"], float), np.asarray(drawn["log_likelihood"], float)


def watched(posterior):
    mean = posterior.data.to_frame().iloc[:, [0, -2, -1]].groupby("subject").mean().mean().to_numpy()
    below, at, above = (np.log(posterior.intensity(MIDDLES, np.add(mean, (0, dose))).draws) for dose in (-1, 0, 1))
    hyperparameters = (np.log(posterior.params[name].draws) for name in POSITIVE)
    square = (below + above - 2 * at)[..., 0] / 2
    return np.dstack([*hyperparameters, at, square, posterior.params["coefficients"].draws])


@functools.cache
def stepper():
    problem = MODEL.prepare(CASE.data(CASE.rows(5)))
    return problem, jax.jit(
        jax.vmap(lambda key, state, cells: MODEL.step(key, state, replace(problem, cells=cells))[0])
    )


def p_of_the_prior(follow_up, error=1.0):
    (problem, step), rng = stepper(), np.random.default_rng(0)
    subjects = replace(problem.cells, exposure=follow_up * problem.cells.exposure)
    keys = jax.random.split(jax.random.key(0), (60, CHAINS))
    state = jax.jit(jax.vmap(MODEL.init, (0, None)))(keys[0], problem)
    for round_keys in keys[1:]:
        data = fresh_data(CASE, subjects, jax.device_get(state.point.value), rng)
        state = step(round_keys, state, replace(data, exposure=error * data.exposure))
    learned, draw = jax.jit(jax.vmap(MODEL.parameters, (0, None)))(state, problem), state.point.value
    ours = np.column_stack([*(np.log(learned[name]) for name in POSITIVE), draw.log_levels[:, :4], draw.coefficients])
    return smallest_p(ours, from_the_prior()[0][:30_000])


def test_with_no_data_it_returns_the_prior_and_fresh_data_keep_that_unless_the_step_is_wrong():
    assert p_of_the_prior(follow_up=0) > SMALLEST_P
    assert p_of_the_prior(follow_up=1) > SMALLEST_P > p_of_the_prior(follow_up=1, error=1.3)


def test_on_tiny_data_it_matches_importance_sampling():
    draws = watched(pp.fit(CASE.data(CASE.rows(5)), MODEL, num_samples=4000))
    (sample, log_weights), centre = from_the_prior(), draws.mean(axis=(0, 1))
    assert_weighted_mean(draws, sample, log_weights)
    assert_weighted_mean(np.abs(draws - centre), np.abs(sample - centre), log_weights)


@pytest.mark.spare
def test_it_matches_nuts_on_the_plain_model():
    mcmc = MCMC(NUTS(plain_model, target_accept_prob=0.95), num_warmup=1000, num_samples=12_000, progress_bar=False)
    mcmc.run(jax.random.key(0), rows := CASE.rows(60), observed=1)
    ours = watched(pp.fit(CASE.data(rows), MODEL, num_samples=4000))
    assert_same_posterior(ours, np.asarray(mcmc.get_samples()["watched"], float)[None])


@pytest.mark.spare
def test_padding_the_batch_and_the_dtype_change_nothing():
    small, large = (CASE.data(CASE.rows(size)) for size in (12, 150))
    plain = pp.fit(small, MODEL, num_samples=4000)
    wide = pp.fit(small, MODEL, num_chains=5, num_samples=4000, dtype="float64", seed=1)
    assert_same_posterior(watched(plain), watched(wide))

    def one_chain(key, problem):
        return pp.sample(key, MODEL, problem, 200, 1000, keep=MODEL.parameters)["coefficients"]

    padded = jax.tree.map(lambda leaf: leaf[0], MODEL.prepare_many([small, large]))
    draws = jax.jit(jax.vmap(one_chain, (0, None)))(jax.random.split(jax.random.key(0), 32), padded)
    assert_same_posterior(plain.params["coefficients"].draws, np.asarray(draws, float))
