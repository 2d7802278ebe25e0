"""Predictions for several new replicates, which share one unknown rate."""

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from tests.checks import Z

EVENTS = pp.Events([0.5, 1, 1.5, 4, 9], (0, 10), replicates=2)
POINTS = pp.Points(np.column_stack([EVENTS.times, EVENTS.times]), [(0, 10), (0, 10)], replicates=2)
COUNTS = np.arange(60)
# Under each of these the total is Gamma(3 + 5, rate 1 + 2).
CONJUGATE = {
    "bins": (EVENTS, pp.IndependentGamma(1, 3, 10)),
    "measure": (EVENTS, pp.GammaProcess(3, 1)),
    "measure in space": (POINTS, pp.GammaProcess(3, 1)),
    "shrinkage": (EVENTS, pp.ShrinkageMixture(pp.kernels.Gaussian(2), mass=4, shrinkage=1, scale=1)),
}


@pytest.fixture(
    scope="module", params=["bins", "measure", "measure in space", pytest.param("shrinkage", marks=pytest.mark.slow)]
)
def conjugate(request):
    return pp.fit(*CONJUGATE[request.param])


def test_the_total_count_is_negative_binomial(conjugate):
    count, exact = conjugate.predict_count(replicates=4.5), stats.nbinom(8, 3 / (3 + 4.5))
    assert count.pmf(COUNTS) == pytest.approx(exact.pmf(COUNTS), rel=1e-3)
    assert count.mean == pytest.approx(exact.mean(), rel=1e-4)
    assert count.interval() == exact.interval(0.95)


def test_simulated_replicates_share_one_draw(conjugate):
    sets, exact = [conjugate.simulate(seed, replicates=9) for seed in range(200)], stats.nbinom(8, 3 / (3 + 9))
    assert {each.replicates for each in sets} == {9} and conjugate.data.replicates == 2
    gaps = np.array([len(each) for each in sets]) - exact.mean()
    assert abs(gaps.mean()) < Z * stats.sem(gaps)
    assert abs(np.mean(gaps**2) - exact.var()) < Z * stats.sem(gaps**2)


def test_draws_give_a_mixture_of_poissons(coal_fit):
    means = 3 * coal_fit.expected_count((1950, 1960)).draws.reshape(-1, 1)
    count = coal_fit.predict_count((1950, 1960), replicates=3)
    assert count.pmf(COUNTS) == pytest.approx(stats.poisson.pmf(COUNTS, means).mean(axis=0))


@pytest.mark.slow
def test_each_new_subject_has_a_frailty_of_its_own():
    post = pp.fit(pp.datasets.cgd(), pp.GammaChain(frailty=True))
    means, frailty = post.expected_count().draws.ravel(), post.params["frailty"].draws.ravel()
    count, k = post.predict_count(replicates=5), np.arange(300)
    assert k**2 @ count.pmf(k) == pytest.approx(np.mean(5 * (means + frailty * means**2) + (5 * means) ** 2), rel=1e-3)
    with pytest.raises(ValueError, match="Recurrent data have no replicates"):
        post.simulate(replicates=2)


def test_replicates_are_checked(coal_fit):
    with pytest.raises(ValueError, match="replicates must be a finite number above 0"):
        coal_fit.predict_count(replicates=0)
    with pytest.raises(ValueError, match="replicates must be a whole number"):
        coal_fit.simulate(replicates=1.5)
