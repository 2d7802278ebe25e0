"""The default priors of the overall level and of coefficients, where the data are few or skewed."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from experiments.safeguards import cox
from tests.checks import Z, assert_mean

SLOW = [pytest.param(pp.KernelMixture(), marks=pytest.mark.thorough)]


def events(count):
    return pp.Events(np.random.default_rng(count).uniform(0, 50, count), (0, 50))


@pytest.mark.parametrize("model", [pp.GammaChain(), pp.IndependentGamma(), pp.GammaProcess()], ids=repr)
@pytest.mark.parametrize("count", [0, 1, 4])
def test_the_gamma_models_give_the_total_its_vague_posterior(model, count):
    draws, exact = (
        pp.fit(events(count), model).expected_count().draws,
        stats.gamma(count + 0.6, scale=1 / (1 + 0.006 / (count + 1))),
    )
    for share in (0.025, 0.5, 0.975):
        assert_mean(1.0 * (draws < exact.ppf(share)), share)


@pytest.mark.parametrize("model", [pp.VoronoiSteps(), pp.LogGaussian(), pp.KernelMixture()], ids=repr)
@pytest.mark.slow
def test_the_other_models_give_no_events_a_proper_upper_limit(model):
    assert 2.3 < pp.fit(events(0), model).expected_count().interval()[1] < 4


@pytest.mark.thorough
@pytest.mark.parametrize(("mass", "shape"), [(None, 0.6), (3, 1)])
def test_only_the_default_shrinkage_mixture_departs_from_komakis_prior(mass, shape):
    draws = pp.fit(events(2), pp.ShrinkageMixture(mass=mass)).expected_count().draws
    assert_mean(1.0 * (draws < stats.gamma(2 + shape).median()), 0.5)


@pytest.mark.parametrize("model", [pp.GammaChain(), pp.IndependentGamma()], ids=repr)
def test_counts_that_are_all_0_have_it_too(model):
    posterior = pp.fit(pp.Events.from_counts(np.zeros(365), np.arange(366)), model)
    assert 2.3 < posterior.expected_count().interval()[1] < 4


@pytest.mark.parametrize("period", [None, 50])
@pytest.mark.parametrize("sampler", ["auto", pytest.param("nuts", marks=pytest.mark.thorough)])
@pytest.mark.slow
def test_the_mean_of_a_log_gaussian_curve_has_its_prior(period, sampler):
    """With one bin, the log of the total is normal about 10, with the variance 16 plus the squared amplitude."""
    data, logs = pp.Events([20.0], (0, 50), period=period), np.linspace(-15, 5, 4001)
    weights = stats.norm.pdf(logs, 10, (16 + 2**2) ** 0.5) * stats.poisson.pmf(1, np.exp(logs))
    total = pp.fit(data, pp.LogGaussian(1, amplitude=2, sampler=sampler)).expected_count()
    assert_mean(np.log(total.draws), np.average(logs, weights=weights))


def test_a_regression_with_no_events_has_the_same_limit():
    data = pp.Survival(np.ones(100), np.zeros(100), {"arm": np.arange(100) % 2})
    posterior = pp.fit(data, pp.GammaChain())
    total = 50 * (posterior.cumulative(1, {"arm": 0}) + posterior.cumulative(1, {"arm": 1}))
    assert_mean(1.0 * (total.draws < stats.gamma(0.6, scale=1 / 1.006).ppf(0.9)), 0.9)


@pytest.mark.filterwarnings("error", "ignore:9999 .* looks like a code")
@pytest.mark.parametrize("model", [pp.GammaChain(), *SLOW], ids=repr)
@pytest.mark.parametrize("kind", ["log-normal", "a code among normals", "a code among 0 and 1", "mostly 0"])
def test_extreme_covariates_neither_shrink_the_coefficient_nor_pass_for_separation(kind, model):
    rng = np.random.default_rng(0)
    x = {
        "log-normal": rng.lognormal(0, 2, 1000),
        "a code among normals": np.append(9999, rng.normal(size=999)),
        "a code among 0 and 1": np.append(9999, rng.random(999) < 0.3),
        "mostly 0": rng.lognormal(0, 2.5, 1000) * (rng.random(1000) < 0.3),
    }[kind]
    time, end = rng.exponential(size=1000) / 0.3 * np.exp(np.minimum(x / 2, 600)), rng.uniform(1, 10, 1000)
    time, event = np.minimum(time, end), time <= end
    theta, (estimate, error) = pp.fit(pp.Survival(time, event, x), model).params["coefficients"], cox(time, event, x)
    assert abs(theta.mean[0] - estimate) < 0.5 * error + Z * theta.mcse[0]


def test_true_separation_is_still_named_beside_a_skewed_covariate():
    rng = np.random.default_rng(1)
    spared, dose = np.arange(300) < 30, rng.lognormal(0, 2, 300)
    data = pp.Survival(rng.exponential(size=300), ~spared, {"dose": dose, "spared": spared})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pp.fit(data, pp.GammaChain())
    assert [str(each.message).split(" separates")[0] for each in caught] == ["'spared'"]
