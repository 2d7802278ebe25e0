"""Sums of terms on subjects. Its exact answers on tiny data are in `tests/exact/test_regression.py`."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.likelihoods.frailty import Tally
from jaxpp.likelihoods.histories import Visits
from tests.checks import SMALLEST_P, assert_same_posterior, smallest_p
from tests.samplers.subjects_reference import CASES, MIDDLES, Case

pytestmark = pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:.*separates")

CHAINS, ROUNDS = 1500, 100
every_case = pytest.mark.parametrize("case", CASES, ids=str)


def fresh_data(case, subjects, draws, rng):
    """Simulate from each chain's draw, for the same follow-up. In a panel, each profile is one visit."""
    exposure = np.broadcast_to(subjects.exposure, (CHAINS, *subjects.exposure.shape))
    risks = np.exp(draws.coefficients @ subjects.design)
    if case.frailty:
        variance = np.asarray(draws.likelihood.frailty, float)[:, None]
        risks *= rng.gamma(1 / variance, variance, (CHAINS, len(subjects.events)))[:, subjects.owners]
    levels = np.exp(np.where(subjects.exposure.any(axis=1), draws.log_levels - subjects.typical, 0))
    expected = levels[..., None] * exposure * risks[:, None]
    if case.kind == "survival":
        left = rng.exponential(size=risks.shape)[:, None] - expected.cumsum(axis=1) + expected
        counts, exposure = (left > 0) & (left < expected), exposure * np.clip(left / (expected + 1e-30), 0, 1)
    else:
        counts = rng.poisson(expected)
    events, visits, tally = counts.sum(axis=1, dtype=float), None, None
    if case.kind == "panel":
        visits, counts = Visits(exposure / (exposure.sum(axis=1, keepdims=True) + 1e-30), events), 0 * counts
    each_chain = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (CHAINS, *np.shape(leaf))), subjects)
    found = {"at_events": events @ subjects.design.T, "counts": counts.sum(axis=2, dtype=float)}
    if case.frailty:
        events = events @ np.eye(len(subjects.events))[subjects.owners]
        tally = Tally(events, np.ones_like(events))
    return replace(each_chain, exposure=exposure, visits=visits, events=events, tally=tally, **found)


@functools.cache
def stepper(case):
    model = case.model()
    problem = model.prepare(case.data(case.rows(5)))

    def step(key, state, subjects):
        posed = jax.device_put(replace(problem, cells=subjects))
        log_ratio, value = posed.given(state.point.free)(state.point.white)
        return model.step(key, state._replace(point=state.point._replace(log_ratio=log_ratio, value=value)), posed)[0]

    return model, problem, jax.jit(jax.vmap(step))


def p_of_the_prior(case, follow_up, error=1.0):
    """Alternate steps with fresh data, and compare where the chains end with the prior."""
    (model, problem, step), rng = stepper(case), np.random.default_rng(0)
    subjects = replace(problem.cells, exposure=follow_up * problem.cells.exposure)
    keys = jax.random.split(jax.random.key(0), (ROUNDS, CHAINS))
    state = jax.vmap(model.init, (0, None))(keys[0], problem)
    state = state._replace(block_size=0.6 * state.block_size)  # so that every move is made at every step
    for round_keys in keys[1:]:
        data = fresh_data(case, subjects, jax.device_get(state.point.value), rng)
        state = step(round_keys, state, replace(data, exposure=error * data.exposure))
    learned = jax.vmap(model.parameters, (0, None))(state, problem)
    positive = [learned[name] for name in ("smoothing", "lengthscale", "amplitude", "frailty") if name in learned]
    log_levels = state.point.value.log_levels[:, : len(MIDDLES)]
    ours = np.column_stack([*np.log(positive), log_levels, learned["coefficients"]])
    return smallest_p(ours, case.from_the_prior(case.rows(5), 30_000)[0])


@pytest.mark.thorough
@every_case
def test_steps_preserve_the_prior_and_an_error_in_the_exposure_shows(case):
    assert p_of_the_prior(case, follow_up=0) > SMALLEST_P
    assert p_of_the_prior(case, follow_up=1) > SMALLEST_P
    assert p_of_the_prior(case, follow_up=1, error=1.3) < SMALLEST_P


@pytest.mark.thorough
@every_case
def test_it_matches_nuts_on_a_plain_numpyro_model(case):
    rows = case.rows(60)
    ours = pp.fit(case.data(rows), case.model(), num_samples=1000)
    assert_same_posterior(case.watched(ours), case.by_nuts(rows, 12_000))


@pytest.mark.thorough
@pytest.mark.parametrize("case", [Case("chain", "panel", True), Case("matern", "survival", True)], ids=str)
def test_padding_the_batch_and_the_dtype_change_nothing(case):
    model, (small, large) = case.model(), (case.data(case.rows(size)) for size in (12, 150))
    plain = pp.fit(small, model, num_samples=1000)
    wide = pp.fit(small, model, num_chains=5, num_samples=4000, dtype="float64", seed=1)
    assert_same_posterior(case.watched(plain), case.watched(wide))

    def one_chain(key, problem):
        return pp.sample(key, model, problem, 100, 1000, keep=model.parameters)["coefficients"]

    padded = jax.tree.map(lambda leaf: leaf[0], model.prepare_many([small, large]))
    draws = jax.jit(jax.vmap(one_chain, (0, None)))(jax.random.split(jax.random.key(0), 32), padded)
    assert_same_posterior(plain.params["coefficients"].draws, np.asarray(draws, float))


@pytest.mark.thorough
def test_nuts_has_the_same_posterior_with_a_frailty():
    case = Case("matern", "panel", True)
    data = case.data(case.rows(40))
    assert_same_posterior(*(case.watched(pp.fit(data, case.model(sampler=name))) for name in ("auto", "nuts")))
