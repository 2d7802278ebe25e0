"""The lattice sampler keeps its prior. Its posteriors are checked in `tests/exact/test_lattice.py`."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxpp.numerics.spectral import Axis, Spectrum
from jaxpp.terms.field.problem import White
from tests.checks import SMALLEST_P, smallest_p
from tests.samplers.lattice_reference import Dense, model, points

BINS, CHAINS, ROUNDS = (9, 6), 1000, 40
MODEL, DATA = model(BINS), points(12)


@pytest.mark.parametrize("shape", [(48, 24), (100, 1), (200, 3)], ids=str)
@pytest.mark.parametrize(("lengthscale", "split"), [(0.05, 1), (0.2, 1), (1.0, 1), (0.1, 2), (1.0, 2)])
def test_the_modes_have_the_matern_covariance_from_edge_to_edge(shape, lengthscale, split):
    """With a split of 2, the waves of a lattice are read in cells of half its width."""
    axes = [Axis.of(cells, cells / shape[0], split * cells) for cells in shape]
    shape = [len(each.waves) for each in axes]
    shares = np.asarray(Spectrum.of(*axes).shares(np.float32(lengthscale)))
    for column, row in [(0, 0), (shape[0] // 2, shape[1] // 2)]:
        covariance = (axes[0].waves * axes[0].waves[column]) @ shares @ (axes[1].waves * axes[1].waves[row]).T
        distance = 3**0.5 * np.hypot(*(np.indices(shape).T - [column, row]).T) / shape[0] / lengthscale
        np.testing.assert_allclose(covariance, (1 + distance) * np.exp(-distance), atol=0.005)


@functools.cache
def stepper():
    problem = jax.device_put(MODEL.prepare(DATA))

    def step(key, state, counts, totals, exposure):
        likelihood = problem.likelihood._replace(counts=counts, totals=totals)
        posed = replace(problem, likelihood=likelihood._replace(expected=exposure * likelihood.expected))
        return MODEL.step(key, state, posed)[0]

    return problem, jax.jit(jax.vmap(step, (0, 0, 0, 0, None)))


@functools.cache
def with_no_data():
    """The coordinates stay those that the data chose, so they are far from the prior's own."""
    (problem, step), nothing = stepper(), (np.zeros((CHAINS, *BINS)), np.zeros((CHAINS, 2)), 0.0)
    states = jax.jit(jax.vmap(MODEL.init, (0, None)))(jax.random.split(jax.random.key(0), CHAINS), problem)
    for keys in jax.random.split(jax.random.key(1), (3 * ROUNDS, CHAINS)):
        states = step(keys, states, *nothing)
    return states


def p_of_the_prior(states):
    draw, values, mean = jax.device_get(states.point.value)
    log_levels = draw.log_levels.reshape(CHAINS, -1) - np.log(6)  # The window's box has an area of 6.
    ours = np.column_stack([mean, np.log(values.lengthscale), np.log(values.amplitude), draw.coefficients, log_levels])
    theirs = np.delete(Dense.of(DATA, BINS).from_prior(10_000)[0], 3, axis=1)

    def with_contrasts(table):
        return np.column_stack(
            [table[:, :6], table[:, 5] - table[:, 0], np.abs(table[:, [6, 30, -1]].T - table[:, 5]).T]
        )

    return smallest_p(with_contrasts(ours), with_contrasts(theirs))


def p_of_the_joint_test(exposure):
    """Geweke's test. Each cell's points fall in its parts, and on the population's members, by their risks."""
    (problem, step), states, rng = stepper(), with_no_data(), np.random.default_rng(0)
    likelihood = problem.likelihood
    expected_counts = jax.jit(jax.vmap(lambda draw: likelihood.evaluate(draw)[1]))
    for keys in jax.random.split(jax.random.key(2), (ROUNDS, CHAINS)):
        counts = rng.poisson(expected_counts(states.point.value.draw))
        change, totals = np.asarray(states.point.value.draw.coefficients - likelihood.reference.coefficients), []
        for mix, each, number in zip(likelihood[-2:], change.T, (counts, counts.sum(axis=(1, 2))), strict=True):
            shares, design = (np.moveaxis(np.asarray(part, float), 0, -1) for part in (mix.shares, mix.design[0]))
            risks = shares * np.exp(np.multiply.outer(each, design)) + 1e-300
            drawn = rng.multinomial(number, risks / risks.sum(axis=-1, keepdims=True))
            totals.append((drawn * design).reshape(CHAINS, -1).sum(axis=1))
        states = step(keys, states, counts.astype(float), np.transpose(totals), exposure)
    return p_of_the_prior(states)


@pytest.mark.thorough
def test_with_no_data_it_returns_the_prior():
    assert p_of_the_prior(with_no_data()) > SMALLEST_P


@pytest.mark.thorough
def test_fresh_data_from_each_state_keep_the_prior_unless_the_step_is_wrong():
    assert p_of_the_joint_test(1.0) > SMALLEST_P > p_of_the_joint_test(1.3)


def test_the_coordinates_have_the_right_jacobian():
    """With no data, integrating the field out must leave the parameters' prior. Given them the field is normal."""
    with jax.enable_x64(True):
        problem = jax.device_put(MODEL.prepare(points(400)))
        nothing = {name: 0 * getattr(problem.likelihood, name) for name in ("counts", "totals", "expected")}
        problem = replace(problem, likelihood=problem.likelihood._replace(**nothing))
        origin = problem.scatter
        leading, size = origin.leading.size, origin.leading.size + origin.others.size

        def log_density(field, free):
            white = White(field[:leading], field[leading:].reshape(origin.others.shape))
            return problem.given(free)(white)[0] - field @ field / 2

        @jax.jit
        def expansion(parameters):
            zero, free = jax.numpy.zeros(size), problem.moments.mean + problem.moments.root @ parameters
            value, gradient = jax.value_and_grad(log_density)(zero, free)
            return value - problem.prior.constrain(free)[1], gradient, -jax.jacrev(jax.grad(log_density))(zero, free)

        found = [jax.device_get(expansion(each)) for each in np.random.default_rng(0).normal(size=(3, 4))]
    integrals = [
        value + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2
        for value, gradient, precision in found
    ]
    np.testing.assert_allclose(integrals, 0, atol=1e-5)
