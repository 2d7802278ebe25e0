import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro.distributions import Poisson
from scipy import stats

import jaxpp as pp
from experiments.calibration import CASES, Inflated
from jaxpp.papers.voronoi.prior_draws import draw_steps
from jaxpp.studies.calibration import _p_value
from jaxpp.terms.random_walk import draw_log_levels
from tests.checks import SMALLEST_P, Z, smallest_p
from tests.engine.toy import Constant, Ramp
from tests.samplers import chain_reference, voronoi_reference

LIKE = pp.Events(np.linspace(0, 1, 30), (0, 1))


def test_a_right_sampler_passes_and_a_wrong_one_fails():
    right, wrong = (pp.calibrate(Constant(extra), LIKE, repeats=150) for extra in (0, 3))
    assert right.p_values.min() > SMALLEST_P > wrong.p_values.min()
    assert (
        right.ranks.shape == (150, 5) and 0 <= right.ranks.min(axis=None) <= right.ranks.max(axis=None) <= right.draws
    )
    assert len(right.plot().axes) == 5
    plt.close("all")


@pytest.mark.slow
def test_a_cap_on_the_count_keeps_ranks_uniform_and_is_reported():
    result, kept = pp.calibrate(Constant(), LIKE, repeats=300, most_events=10), stats.nbinom.cdf(10, 3, 0.2 / 1.2)
    assert result.p_values.min() > SMALLEST_P
    assert abs(result.redrawn - 300 * (1 - kept) / kept) < Z * np.sqrt(300 * (1 - kept)) / kept


@pytest.mark.thorough
def test_the_default_gamma_chain_passes_and_a_broken_one_fails():
    result = pp.calibrate(pp.GammaChain(), LIKE, repeats=200)
    assert result.p_values.min() > SMALLEST_P and result.redrawn > 0 and "smoothing" in result.p_values
    assert pp.calibrate(Inflated(8, first=(4, 0.1)), LIKE, repeats=200).p_values.min() < SMALLEST_P


@pytest.mark.parametrize(
    "model",
    [
        pp.GammaProcess(5),
        pytest.param(pp.IndependentGamma(Poisson(3.0), 2.0), marks=pytest.mark.thorough),
        pp.IndependentGamma(shape=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_closed_forms_pass(model):
    assert pp.calibrate(model, pp.Events(LIKE.times / 3, [(0, 0.4), (0.6, 1)]), repeats=100).p_values.min() > SMALLEST_P


@pytest.mark.thorough
def test_a_mixture_passes():
    assert pp.calibrate(*CASES["KernelMixture, stick"], repeats=40).p_values.min() > SMALLEST_P


@pytest.mark.parametrize("closed", [False, True])
def test_prior_draws_match_the_references(closed):
    rng, ones, x = np.random.default_rng(0), np.ones(3000), np.array([0.01, 0.5, 0.97])
    chains = [
        draw(rng, 2 * ones, 3 * ones, 5, (2, 1), closed=closed)
        for draw in (draw_log_levels, chain_reference.draw_prior)
    ]
    assert smallest_p(*(np.diff(levels, prepend=0) for levels in chains)) > SMALLEST_P
    ours = [draw_steps(rng, (3, 1.0, 0.9, 0.05), np.zeros(1), closed=closed) for _ in ones]
    ours = np.array([levels[np.searchsorted(edges, x) - 1] for edges, levels, _ in ours])
    theirs = voronoi_reference.draw_prior(rng, 3 * ones, lambda sites: 1.0, 0.9, 0.05 * ones, closed).at(x)
    assert (
        smallest_p(*(np.column_stack([each, np.abs(np.diff(each, prepend=each[:, -1:]))]) for each in (ours, theirs)))
        > SMALLEST_P
    )


def test_p_values_are_uniform_for_uniform_ranks():
    values = [_p_value(ranks) for ranks in np.random.default_rng(0).integers(64, size=(2000, 200))]
    assert stats.kstest(values, "uniform").pvalue > SMALLEST_P


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pp.ShrinkageMixture(), {}, "proper prior"),
        (Ramp(), {}, "needs `sample_prior"),
        (pp.IndependentGamma(1, 1000.0, 0.01), {"most_events": 5}, "almost always gives over 5 events"),
        (Constant(), {"num_chains": 2, "num_samples": 8}, "at least 63 draws"),
    ],
)
def test_what_cannot_be_calibrated_says_why(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pp.calibrate(model, LIKE, repeats=2, **options)
