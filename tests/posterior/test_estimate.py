import tracemalloc

import arviz
import numpy as np
import pytest
from scipy import signal

from jaxpp.posterior.estimates.estimate import Estimate

DRAWS = np.random.default_rng(0).gamma(3, size=(4, 1000, 2, 3))


def autoregression(chains, draws, memory):
    noise = np.random.default_rng(1).normal(size=(chains, draws + 500, 1))
    return signal.lfilter([1], [1, -memory], noise, axis=1)[:, 500:]


def test_the_probability_above_a_threshold_is_the_share_of_draws():
    flat, each = DRAWS.reshape(4000, 6), np.arange(4.0)
    layout = np.array([5, 0, 0, 3])  # Points in one bin share a column.
    in_blocks = Estimate(lambda columns: flat[:, columns], (4, 1000), layout, block_values=8000)
    np.testing.assert_array_equal(in_blocks.probability_above(each), np.mean(flat[:, layout] > each, axis=0))
    np.testing.assert_array_equal(Estimate._of(DRAWS).probability_above(3), np.mean(DRAWS > 3, axis=(0, 1)))
    with pytest.raises(ValueError, match=r"Give one number, or the shape \(4,\)"):
        in_blocks.probability_above([1, 2])
    with pytest.raises(ValueError, match="threshold"):
        in_blocks.probability_above(np.nan)


def test_summaries_match_numpy():
    estimate, flat = Estimate._of(DRAWS), DRAWS.reshape(4000, 2, 3)
    np.testing.assert_array_equal(estimate.draws, DRAWS)
    np.testing.assert_allclose([estimate.mean, estimate.sd], [flat.mean(0), flat.std(0, ddof=1)])
    np.testing.assert_allclose([estimate.median, *estimate.interval(0.8)], np.quantile(flat, [0.5, 0.1, 0.9], axis=0))
    np.testing.assert_allclose(estimate.to_frame()["upper"], estimate.interval()[1].ravel())


def test_the_band_holds_whole_draws_and_ignores_constants():
    draws = np.dstack([DRAWS.reshape(4, 1000, 6), np.zeros((4, 1000))])
    lower, upper = Estimate._of(draws).band(0.9)
    assert 0.9 <= np.all((draws >= lower) & (draws <= upper), axis=2).mean() <= 0.9 + 3 * (0.09 / 4000) ** 0.5
    assert lower[-1] == upper[-1] == 0


def test_a_constant_is_exact():
    estimate = Estimate._of(np.full((4, 100), 0.1))
    assert (estimate.mean, estimate.sd, estimate.mcse, estimate.interval()) == (0.1, 0, 0, (0.1, 0.1))


def test_mcse_allows_for_autocorrelation():
    assert Estimate._of(autoregression(16, 10_000, 0.8)).mcse == pytest.approx(5 / 400, rel=0.1)


def test_a_dominated_mean_warns():
    with pytest.warns(RuntimeWarning, match="dominated by a few draws"):
        _ = Estimate._of(np.exp(10 * DRAWS)).mean


@pytest.mark.parametrize("level", [0, 95, np.nan])
def test_bad_levels(level):
    with pytest.raises(ValueError, match="between 0 and 1"):
        Estimate._of(DRAWS).interval(level)


def test_a_fine_grid_is_evaluated_in_blocks(coal_fit):
    grid = np.linspace(1852, 1962, 10_000)
    tracemalloc.start()
    means = coal_fit.intensity(grid).mean, coal_fit.cumulative(grid).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.all(np.diff(means[1]) > 0)
    assert peak < 64 * 128 * len(grid) * 8 / 5


@pytest.mark.parametrize("rounded", [False, True])
def test_diagnostics_match_arviz(rounded):
    values = autoregression(4, 2000, 0.7) * np.arange(1, 5)[:, None, None] ** 0.3
    values = np.round(values) if rounded else values
    ess, rhat = Estimate._of(values)._convergence()
    assert ess == pytest.approx(float(arviz.ess(values[..., 0])), rel=0.02)
    assert rhat == pytest.approx(float(arviz.rhat(values[..., 0])), abs=1e-4)
