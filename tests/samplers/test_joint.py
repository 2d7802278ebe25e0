"""The joint sampler on subjects. Its exact answers on tiny data are in `tests/exact/test_regression.py`."""

import functools

import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.likelihoods import frailty
from jaxpp.likelihoods.subjects import Visits
from jaxpp.samplers.joint.target import given
from tests.checks import SMALLEST_P, Z, assert_same_posterior, smallest_p
from tests.samplers.subjects_reference import CASES, MIDDLES, Case

pytestmark = pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:.*separates")

CHAINS, ROUNDS = 1500, 100
every_case = pytest.mark.parametrize("case", CASES, ids=str)


def fresh_data(case, subjects, draws, rng):
    """Simulate from each chain's draw, for the same follow-up. In a panel, each unit is one visit."""
    exposure = np.broadcast_to(subjects.exposure, (CHAINS, *subjects.exposure.shape))
    risks = np.exp(draws.coefficients @ subjects.design)
    if case.frailty:
        variance = np.asarray(draws.frailty, float)[:, None]
        risks *= rng.gamma(1 / variance, variance, (CHAINS, len(subjects.owners.events)))[:, subjects.owners.of_units]
    levels = np.exp(np.where(subjects.exposure.any(axis=1), draws.log_levels - subjects.typical, 0))
    expected = levels[..., None] * exposure * risks[:, None]
    if case.kind == "survival":
        left = rng.exponential(size=risks.shape)[:, None] - expected.cumsum(axis=1) + expected
        counts, exposure = (left > 0) & (left < expected), exposure * np.clip(left / (expected + 1e-30), 0, 1)
    else:
        counts = rng.poisson(expected)
    events, visits, owners = counts.sum(axis=1, dtype=float), None, None
    if case.kind == "panel":
        visits, counts = Visits(exposure / (exposure.sum(axis=1, keepdims=True) + 1e-30), events), 0 * counts
    each_chain = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (CHAINS, *np.shape(leaf))), subjects)
    if case.frailty:
        totals = events @ np.eye(len(subjects.owners.events))[subjects.owners.of_units]
        owners = each_chain.owners._replace(events=totals, distinct=totals, how_many=np.ones_like(totals))
    found = {"events": events, "at_events": events @ subjects.design.T, "counts": counts.sum(axis=2, dtype=float)}
    return each_chain._replace(exposure=exposure, visits=visits, owners=owners, **found)


@functools.cache
def stepper(case):
    model = case.model()
    problem = model.prepare(case.data(case.rows(5)))

    def step(key, state, subjects):
        posed = jax.device_put(problem._replace(likelihood=problem.likelihood._replace(subjects=subjects)))
        log_density, draw = given(state.point.free, posed)(state.point.white)
        return model.step(key, state._replace(point=state.point._replace(log_density=log_density, draw=draw)), posed)[0]

    return model, problem, jax.jit(jax.vmap(step))


def p_of_the_prior(case, follow_up, error=1.0):
    """Alternate steps with fresh data, and compare where the chains end with the prior."""
    (model, problem, step), rng = stepper(case), np.random.default_rng(0)
    subjects = problem.likelihood.subjects
    subjects = subjects._replace(exposure=follow_up * subjects.exposure)
    keys = jax.random.split(jax.random.key(0), (ROUNDS, CHAINS))
    state = jax.vmap(model.init, (0, None))(keys[0], problem)
    state = state._replace(block_size=0.6 * state.block_size)  # so that every move is made at every step
    for round_keys in keys[1:]:
        data = fresh_data(case, subjects, jax.device_get(state.point.draw), rng)
        state = step(round_keys, state, data._replace(exposure=error * data.exposure))
    learned = jax.vmap(model.parameters, (0, None))(state, problem)
    positive = [learned[name] for name in ("smoothing", "lengthscale", "amplitude", "frailty") if name in learned]
    ours = np.column_stack([*np.log(positive), state.point.draw.log_levels[:, : len(MIDDLES)], learned["coefficients"]])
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


@pytest.mark.parametrize("variance", [1e-9, 1e-4, 0.1, 0.2, 1.0, 30.0])
def test_the_frailtys_factor_is_the_average_over_frailties(variance):
    events, expected = np.array([0, 1, 3, 40.0]), np.array([0.5, 2, 2.5, 37])
    frailties = np.random.default_rng(0).gamma(1 / variance, variance, (400_000, 1))
    terms = frailties**events * np.exp(-(frailties - 1) * expected)
    exact = frailty.log_factor(variance, events, expected)
    error = terms.std(axis=0) / len(terms) ** 0.5
    np.testing.assert_array_less(np.abs(np.exp(exact + expected) - terms.mean(axis=0)), Z * error + 1e-6)
    in_float32 = frailty.count_terms(variance, events) + frailty.misfit_terms(variance, events, expected) - events
    np.testing.assert_allclose(in_float32, exact, atol=2e-5)
