"""Whatever is written by hand for speed is held to the one definition of each likelihood."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.likelihoods.binned import Binned
from jaxpp.likelihoods.cells import Predictor
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson, poisson_change
from jaxpp.likelihoods.subjects import Subjects
from jaxpp.likelihoods.time_at_risk import Bins
from jaxpp.models.level import VAGUE
from jaxpp.numerics.priors import ShiftedLogNormal
from jaxpp.terms import newton
from jaxpp.terms.linear import Linear
from jaxpp.terms.matern import Matern
from jaxpp.terms.posing import Specification, sum_of
from jaxpp.terms.random_walk import RandomWalk
from tests.checks import Z
from tests.samplers.subjects_reference import EDGES, Case
from tests.terms.waves import Square, Wave
from tests.terms.zero_inflated import ZeroInflated

COUNTS, EXPECTED = np.array([0, 1, 3, 40.0]), np.array([0.5, 2, 2.5, 37])


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def subjects(kind):
    if kind == "intervals":
        lower, upper = [0, 0.1, 0.3, 0.45, 0.6, 1], [0.4, 0.1, 0.9, None, 0.65, None]
        z = np.sin(np.arange(12.0) ** 2).reshape(6, 2)
        return unwrap(pp.Survival.from_intervals(lower, upper, z, entry=[0, 0, 0.2, 0.1, 0, 0]))
    case = Case("chain", kind, True)
    return unwrap(case.data(case.rows(12)))


@pytest.mark.parametrize("variance", [1e-9, 1e-4, 0.1, 0.2, 1.0, 30.0])
def test_the_frailtys_factor_is_the_average_over_frailties(variance):
    frailties = np.random.default_rng(0).gamma(1 / variance, variance, (400_000, 1))
    terms = frailties**COUNTS * np.exp(-(frailties - 1) * EXPECTED)
    exact, error = GammaFrailty(variance).log_factors(COUNTS, EXPECTED), terms.std(axis=0) / len(terms) ** 0.5
    np.testing.assert_array_less(np.abs(np.exp(exact + EXPECTED) - terms.mean(axis=0)), Z * error + 1e-6)
    in_float32 = GammaFrailty(jnp.float32(variance)).log_factor(jnp.float32(COUNTS), jnp.float32(EXPECTED))
    np.testing.assert_allclose(in_float32, exact, atol=2e-5)


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [(Poisson(), stats.poisson(EXPECTED)), (GammaFrailty(0.4), stats.nbinom(2.5, 2.5 / (2.5 + EXPECTED)))],
)
def test_shortcuts_agree_with_the_factor(likelihood, law):
    np.testing.assert_allclose(likelihood.pmf(COUNTS, EXPECTED), law.pmf(COUNTS))
    np.testing.assert_allclose(likelihood.cdf(5, EXPECTED[:, None]), Likelihood.cdf(likelihood, 5, EXPECTED[:, None]))
    by_hand, derived = (each.frailty_moments(likelihood, COUNTS, EXPECTED) for each in (type(likelihood), Likelihood))
    np.testing.assert_allclose(by_hand, derived)
    total = likelihood.total(COUNTS, EXPECTED, likelihood.tally(COUNTS))
    assert total == pytest.approx(np.sum(COUNTS + likelihood.log_factors(COUNTS, EXPECTED)))
    drawn = likelihood.simulate(np.random.default_rng(0), np.tile(EXPECTED, (10_000, 1)))
    np.testing.assert_array_less(np.abs((drawn <= 2).mean(axis=0) - law.cdf(2)), Z * 0.005)


def test_the_gamma_chains_own_sampler_has_the_same_poisson_likelihood():
    new = np.log(EXPECTED) + np.array([0.01, -0.1, 0.5, -2])
    old_value, new_value = (np.log(Poisson().pmf(COUNTS, each)) for each in (EXPECTED, np.exp(new)))
    np.testing.assert_allclose(poisson_change(COUNTS, 0.0, np.log(EXPECTED), new), new_value - old_value)


@pytest.mark.parametrize("likelihood", [Poisson(), GammaFrailty(0.4), ZeroInflated(0.3)], ids=repr)
@pytest.mark.parametrize("kind", ["counts", "recurrent", "panel", "intervals"])
def test_the_cells_derivatives_are_those_of_their_log_likelihood(kind, likelihood):
    if kind == "counts":
        rows = unwrap(pp.Events.from_counts([3, 0, 0, 5, 2, 0, 7, 1, 4, 0], np.arange(11))).counted
        cells = Binned.of_rows(rows, EDGES, likelihood)
    else:
        cells = Subjects.on_bins(data := subjects(kind), EDGES, data.covariates.centred, likelihood)
    point = np.linspace(0.1, 0.9, 4 + len(cells.design))

    def log_likelihood(x):
        return cells.log_likelihood(Predictor(x[:4], x[4:]), likelihood)

    gradient, information = jax.jit(lambda x: (jax.grad(log_likelihood)(x), -jax.hessian(log_likelihood)(x)))(point)
    predictor = Predictor(point[:4], point[4:])
    found = cells.expand(predictor, likelihood)
    np.testing.assert_allclose([found.gradient, cells.gradient(predictor, likelihood)], [gradient] * 2, atol=1e-9)
    # Where the times of events are unknown, another matrix with its expectation stands for the observed information.
    rows = slice({"panel": 4, "intervals": len(point)}.get(kind, 0), None)
    np.testing.assert_allclose(found.information[rows], information[rows], atol=1e-9)


@pytest.mark.parametrize("likelihood", [Poisson(), GammaFrailty(0.4)], ids=repr)
@pytest.mark.parametrize("kind", ["recurrent", "panel", "intervals"])
def test_running_totals_stand_for_the_table_of_time_at_risk(kind, likelihood, monkeypatch):
    data, found = subjects(kind), []
    for suits in (True, False):
        monkeypatch.setattr(Bins, "suit_a_matrix", lambda *_, suits=suits: suits)
        cells = Subjects.on_bins(data, EDGES, data.covariates.centred, likelihood)
        predictor = Predictor(np.linspace(0.1, 0.9, 4), np.array([0.3, -0.2]))
        padded = jax.device_put((cells.padded(16), predictor._replace(log_levels=np.pad(predictor[0], (0, 12)))))
        found.append([padded[0].log_likelihood(padded[1], likelihood), *cells.expand(predictor, likelihood)])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_negative_binomial_stays_finite_where_a_path_has_gone_astray():
    likelihood, counts = GammaFrailty(jnp.float32(1e30)), jnp.float32([0, 500])
    assert np.isfinite(likelihood.total(counts, jnp.float32([0, 0]), likelihood.tally(np.asarray(counts))))


@pytest.mark.parametrize("dispersion", [False, 0.3])
@pytest.mark.parametrize("scattered", [False, True])
def test_a_tables_derivatives_are_those_of_its_log_likelihood(dispersion, scattered):
    """Rows that share few times do not lie on a grid, and their designs are read by an index."""
    rng, (week, site) = np.random.default_rng(0), np.divmod(np.arange(60), 6)
    covariates = {"site": site.astype(str), "ward": (week + site) % 3, "x": rng.normal(size=60)}
    data = pp.Counts(rng.poisson(5, 60), start := week + scattered * site / 7, start + 1, covariates)
    terms = pp.terms.Trend("site"), pp.terms.Cycle(4, "x"), pp.terms.Smooth("x", "site"), pp.terms.Groups("ward")
    problem = pp.Additive(*terms, dispersion=dispersion).prepare(data)
    cells, likelihood = problem.cells.with_variance(0 * problem.cells.events), problem.likelihood
    shared, own = (sum(each.centre.shape[-1] for each in problem.blocks if each.centre.ndim == axes) for axes in (1, 2))
    point = 0.1 * rng.normal(size=shared + 6 * own)

    def predictor(x):
        return Predictor(x[:0], x[:shared], x[shared:].reshape(6, own))

    def log_likelihood(x):
        return jax.tree.map(jnp.asarray, problem.cells).log_likelihood(predictor(x), likelihood)

    gradient, information = jax.jit(lambda x: (jax.grad(log_likelihood)(x), -jax.hessian(log_likelihood)(x)))(point)
    on_host = replace(
        cells,
        **{
            name: tuple(replace(each, transposed=None) for each in getattr(cells, name))
            for name in ("shared", "of_groups")
        },
    )
    found, in_groups = (each(predictor(point), likelihood) for each in (on_host.expand, on_host.expand_in_groups))
    np.testing.assert_allclose(np.append(found.gradient, in_groups.gradient), gradient, atol=1e-9)
    np.testing.assert_allclose(found.information, information[:shared, :shared], atol=1e-9)
    np.testing.assert_allclose(in_groups.cross.reshape(-1, shared), information[shared:, :shared], atol=1e-9)
    np.testing.assert_allclose(block_diag(*in_groups.information), information[shared:, shared:], atol=1e-9)


def model_and_guess(terms, likelihood, kind):
    data = (
        unwrap(pp.Events.from_counts([3, 0, 5, 2, 9], np.union1d(EDGES, 0.4))) if kind == "counts" else subjects(kind)
    )
    model, weights = sum_of(Specification(terms, Linear(), likelihood, VAGUE), data, data, EDGES)
    return model, newton.Guess(tuple(weights), np.full(len(model.tables), -0.5), np.zeros(4))


def test_newtons_step_is_that_of_the_whole_precision_matrix():
    model, guess = model_and_guess([Wave(0.5), Wave(0.2, cycles=2), Square(0.3)], Poisson(), "recurrent")
    layout, data = newton.jacobians(model, guess), newton.expand(model, guess).data
    jacobian = np.hstack([each.times(np.eye(len(own))) for each, own in zip(layout, guess.weights, strict=True)])
    constant, linear = model.terms[2], model.terms[4]
    mean, sd = np.r_[np.zeros(4), constant.mean, 0, linear.mean], np.r_[0.5, 0.5, 0.2, 0.2, constant.sd, 0.3, linear.sd]
    covariance = np.linalg.inv(jacobian.T @ data.information @ jacobian + np.diag(sd**-2))
    gradient = data.gradient @ jacobian + (mean - np.concatenate(guess.weights)) / sd**2
    step = newton.newton_step(model, guess)
    np.testing.assert_allclose(np.concatenate(step.changes), covariance @ gradient)
    np.testing.assert_allclose(np.concatenate(step.variances), np.diag(covariance))
    np.testing.assert_allclose(step.predictor_covariance, jacobian @ covariance @ jacobian.T, atol=1e-12)


def test_newtons_step_is_a_pure_function_too():
    terms = [RandomWalk(5.0), Matern(0.5, 0.3), Wave(0.5)]
    model, guess = model_and_guess(terms, GammaFrailty(ShiftedLogNormal(-1.0, 1.0)), "counts")
    on_host, compiled = (step(model, guess) for step in (newton.newton_step, jax.jit(newton.newton_step)))
    for ours, theirs in zip(*map(jax.tree.leaves, (on_host, compiled)), strict=True):
        assert isinstance(ours, np.ndarray)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
