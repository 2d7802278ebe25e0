"""Covariates and panel counts under `GammaChain` and `LogGaussian`."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxpp as pp
from experiments import coverage, regression_reference
from jaxpp.data.interface import unwrap
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.likelihoods.subjects import Subjects
from tests.checks import SMALLEST_P, Z, assert_same_posterior

both_priors = pytest.mark.parametrize(
    "model", [pp.GammaChain, pytest.param(pp.LogGaussian, marks=pytest.mark.thorough)]
)


def trial(size=14, scale=1.0):
    rng = np.random.default_rng(size)
    dose = rng.normal(size=size)
    time = rng.exponential(np.exp(-0.5 * dose))
    return np.minimum(time, 1.5), time < 1.5, {"dose": scale * dose}


def assert_finite(posterior):
    assert posterior.diagnostics["converged"] and np.isfinite(posterior.summary().to_numpy()).all()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("model", ["GammaChain", "LogGaussian"])
@pytest.mark.parametrize("name", regression_reference.SUBJECTS)
def test_public_data_agree_with_r(name, model, shared):
    posterior = pp.fit(*regression_reference.posed(name, shared, model))
    mean, sd, inside = regression_reference.compare(name, posterior, shared)
    assert mean < 0.5 and sd < 0.2 and inside is not False


def test_exposure_within_a_bin_is_exact_and_equal_rows_are_merged():
    entry, exit, arm = np.array([0, 0.1, 0.45, 0.3]), np.array([1, 0.15, 0.8, 0.62]), np.array([0, 1, 1, 0])
    edges = np.array([0, 0.25, 0.5, 1])
    data = unwrap(pp.Survival(exit, [0, 1, 1, 0], arm, entry=entry))
    subjects = Subjects.on_bins(data, edges, data.covariates.centred, Poisson())
    by_row = np.diff(np.clip(edges, entry[:, None], exit[:, None]))
    by_arm = subjects.exposure.T[np.argsort(subjects.design[0])] / np.exp(subjects.typical)
    np.testing.assert_allclose(by_arm, [by_row[arm == each].sum(axis=0) for each in (0, 1)], atol=1e-15)


def test_a_panels_bins_follow_its_events_only_if_they_crowd():
    def first_width(truth):
        data = coverage.panel(coverage.TRUTHS[truth], False, np.random.default_rng(0))
        return pp.GammaChain().prepare(data).family().breaks()[1]

    assert first_width("early events") < 1 / 100
    assert first_width("edge peak") == pytest.approx(1 / 48)


def test_the_approximation_finds_a_small_amplitude_for_flat_panels():
    """Visits say nothing about rough curves, and must not seem to ask for them."""
    for seed in range(12):
        data = coverage.panel(coverage.TRUTHS["flat"], False, np.random.default_rng(seed))
        assert pp.LogGaussian().prepare(data).moments.mean[1] < 0


def test_a_panels_problem_has_one_shape_whatever_its_counts():
    visits = np.random.default_rng(0).uniform(0.5, 1.5, (30, 4)).cumsum(axis=1).ravel()
    few, many = (pp.Panel(np.arange(120) // 4, visits, np.full(120, count)) for count in (1, 10**6))
    small, large = (pp.GammaChain().prepare(data).cells for data in (few, many))
    assert (small.exposure.shape, small.visits.shares.shape) == (large.exposure.shape, large.visits.shares.shape)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error:The fit does not follow")
@pytest.mark.parametrize(("rate", "variance", "shared_visits"), [(1e4, 1, False), (1e4, 1, True), (3, 5, False)])
def test_panels_with_huge_counts_or_frailties_converge(rate, variance, shared_visits):
    rng, arm = np.random.default_rng(0), np.arange(60) % 2
    visits = np.tile([1.0, 2, 4, 8], (60, 1)) if shared_visits else rng.uniform(0.5, 3, (60, 4)).cumsum(axis=1)
    risks = rate * rng.gamma(1 / variance, variance, 60) * np.exp(-0.5 * arm)
    counts = rng.poisson(risks[:, None] * np.diff(visits, prepend=0))
    data = pp.Panel(np.arange(60).repeat(4), visits.ravel(), counts.ravel(), arm.repeat(4))
    assert_finite(posterior := pp.fit(data, pp.GammaChain(frailty=True)))
    assert abs(posterior.params["frailty"].mean - variance) < Z * posterior.params["frailty"].sd


@both_priors
def test_the_size_of_a_covariate_changes_nothing(model):
    plain, huge = (pp.fit(pp.Survival(*trial(scale=scale)), model(), seed=int(scale)) for scale in (1, 1e6))
    assert_same_posterior(plain.params["coefficients"].draws, 1e6 * huge.params["coefficients"].draws)
    assert_same_posterior(plain.survival([0.3, 1], {"dose": 1}).draws, huge.survival([0.3, 1], {"dose": 1e6}).draws)


@both_priors
def test_no_events_and_a_separating_covariate_have_finite_answers(model):
    time, event, covariates = trial()
    assert_finite(pp.fit(pp.Survival(time, 0 * event, covariates), model()))
    with pytest.warns(UserWarning, match="'died'"):
        separated = pp.fit(pp.Survival(time, event, {"died": 1 * event}), model())
    assert_finite(separated)
    assert separated.coefficients.loc["died", "lower"] > 0


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*dominated by a few draws")
@pytest.mark.parametrize("model", [pp.GammaChain, pp.LogGaussian])
def test_one_subject_or_no_events_leave_the_frailty_finite(model):
    for data in (pp.Recurrent([1, 1, 1], [2.0, 3.5, 9], [1, 1, 0]), pp.Panel([1, 1, 2], [1, 2.5, 2], [0, 0, 0])):
        assert_finite(posterior := pp.fit(data, model(frailty=True)))
        assert np.isfinite(posterior.frailties.to_numpy()).all()


@pytest.mark.thorough
def test_a_mean_that_a_frailty_leaves_to_the_prior_warns():
    """Two subjects without events may just have tiny frailties, so the rate at a frailty of 1 can be enormous."""
    posterior = pp.fit(pp.Recurrent([1, 2], [1.0, 1.0], [0, 0]), pp.LogGaussian(8, frailty=True))
    with pytest.warns(RuntimeWarning, match="dominated by a few draws"):
        _ = posterior.cumulative(1).mean


@pytest.mark.thorough
@pytest.mark.parametrize("frailty", [0, 1e-9, dist.LogNormal(-15.0, 2.0)], ids=["zero", "tiny", "learned"])
def test_a_variance_near_zero_is_no_frailty(frailty):
    data = pp.Survival(*trial())
    without, tiny = pp.fit(data, pp.GammaChain()), pp.fit(data, pp.GammaChain(frailty=frailty), seed=1)
    assert_same_posterior(*(fit.survival([0.3, 1], {"dose": 1}).draws for fit in (without, tiny)))
    np.testing.assert_allclose(tiny.frailties, np.tile([1, 0, 1, 1], (14, 1)), atol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [pp.GammaChain, pp.LogGaussian])
def test_fifty_covariates_converge(model):
    rng = np.random.default_rng(0)
    z, truth = rng.normal(size=(300, 1)) + rng.normal(size=(300, 50)), 0.1 * (-1) ** np.arange(50)
    time = rng.exponential(size=300) / np.exp(z @ truth)
    assert_finite(posterior := pp.fit(pp.Survival(np.minimum(time, 1), time < 1, z), model()))
    assert np.all(np.abs(posterior.coefficients["mean"] - truth) < Z * posterior.coefficients["sd"])


@pytest.mark.thorough
def test_a_bounded_prior_truncates_the_posterior_and_a_number_fixes_theta():
    data = pp.Survival(*trial(200))
    free, bounded = (
        pp.fit(data, pp.GammaChain(coefficients=dist.Uniform(lower, 3.0)), num_samples=1000)
        .params["coefficients"]
        .draws
        for lower in (-3.0, 0.6)
    )
    assert stats.ks_2samp(free[:, ::10][free[:, ::10] > 0.6], bounded[:, ::20].ravel()).pvalue > SMALLEST_P
    fixed = pp.fit(data, pp.GammaChain(coefficients=0.5))
    ratio = fixed.intensity(1, {"dose": 2}).draws / fixed.intensity(1, {"dose": 0}).draws
    np.testing.assert_allclose(ratio, np.e, rtol=1e-5)


def test_what_does_not_apply_is_refused():
    with pytest.raises(pp.DataError, match="'gibbs' takes no covariates"):
        pp.fit(pp.datasets.veteran(), pp.GammaChain(sampler="gibbs"))
    with pytest.raises(ValueError, match="no covariates, so leave `coefficients` unset"):
        pp.fit(pp.datasets.coal(), pp.LogGaussian(coefficients=dist.Normal()))
    time, event, covariates = trial()
    two = pd.DataFrame(covariates).assign(age=np.arange(14))
    with pytest.raises(ValueError, match="cannot be stacked"):
        pp.GammaChain().prepare_many([pp.Survival(time, event, each) for each in (covariates, two)])
