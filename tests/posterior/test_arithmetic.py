"""Contrasts within a fit and between fits."""

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.posterior.estimates.estimate import Estimate
from tests.checks import Z
from tests.engine.toy import Constant

TIMES = pp.simulate(40, (0, 1)).times
BINS = pp.IndependentGamma(4, 1, 0.1)


def correlation(a, b):
    return np.corrcoef(a.draws.ravel(), b.draws.ravel())[0, 1]


@pytest.mark.parametrize("model", [Constant(), pp.GammaChain(), BINS, pp.GammaProcess()], ids=repr)
@pytest.mark.slow
def test_fits_to_different_data_have_independent_draws_and_one_call_the_same(model):
    sets = pp.Events(TIMES, (0, 1)), pp.Events(TIMES[1:], (0, 1)), pp.Events(2 * TIMES, (0, 2))
    first, *others = (pp.fit(data, model).expected_count() for data in sets)
    for other in others:
        size = min(first.draws.shape[1], other.draws.shape[1])
        a, b = (each.draws[:, :size].ravel() for each in (first, other))
        assert abs(np.corrcoef(a, b)[0, 1]) < Z * first.mcse / first.sd + Z / len(a) ** 0.5
    np.testing.assert_array_equal(pp.fit(pp.Events(TIMES.copy(), (0, 1)), model).expected_count().draws, first.draws)


def test_separate_calls_of_fit_many_are_independent_too():
    a, b = (pp.fit_many([pp.Events(each, (0, 1))], Constant())[0].expected_count() for each in (TIMES, TIMES[1:]))
    assert abs(correlation(a, b)) < Z / a.draws.size**0.5


def test_one_fit_combines_draw_by_draw(coal_fit):
    a, b, smoothing = coal_fit.intensity([1860, 1900]), coal_fit.cumulative(1940), coal_fit.params["smoothing"]
    x, y, z = a.draws, b.draws[..., None], smoothing.draws[..., None]
    np.testing.assert_allclose(((a - b) / a * smoothing + 2).draws, (x - y) / x * z + 2)
    np.testing.assert_allclose((1 / a - np.array([1, 2]) * -a).draws, 1 / x + [1, 2] * x)
    np.testing.assert_allclose((a[1] / a[0]).draws, x[..., 1] / x[..., 0])
    np.testing.assert_allclose((a[:, None] - a).mean, a.mean[:, None] - a.mean)
    assert (a - coal_fit.intensity([1860, 1900])).sd.tolist() == [0, 0]


def test_rows_of_covariates_belong_to_one_fit():
    time = np.random.default_rng(0).exponential(size=60)
    posterior = pp.fit(pp.Survival(time, np.ones(60), {"arm": np.arange(60) % 2}), pp.GammaChain(8))
    both = posterior.intensity(0.5, {"arm": [0, 1]})
    ratio = posterior.intensity(0.5, {"arm": 1}) / both[0]
    np.testing.assert_allclose(ratio.draws, np.exp(posterior.params["coefficients"][0].draws), rtol=1e-5)


def test_different_fits_are_independent_even_if_their_draws_are_the_same():
    data = pp.Events(TIMES, (0, 1))
    a, b, longer = (pp.fit(data, BINS, num_samples=size).expected_count() for size in (2000, 2000, 5000))
    for difference in (a - b, longer - a):
        assert difference.sd == pytest.approx(2**0.5 * a.sd, rel=Z / (2 * 8000) ** 0.5)
        assert difference.mean == 0
    np.testing.assert_allclose(((a - b) / b).draws, (a / b - 1).draws)


def test_a_closed_form_stays_exact_when_it_is_scaled_or_indexed():
    rate = pp.fit(pp.Events(TIMES, (0, 1)), BINS).intensity([0.1, 0.4, 0.9])
    scaled, (lower, upper) = (5 - pd.Series([2, -3, 1]) * rate)[:2], rate.interval()
    np.testing.assert_allclose(
        scaled.interval(), [5 - [2, -3] * np.array(each) for each in ([upper[0], lower[1]], [lower[0], upper[1]])]
    )
    np.testing.assert_allclose([scaled.mean, scaled.sd], [5 - [2, -3] * rate.mean[:2], [2, 3] * rate.sd[:2]])
    assert not scaled.mcse.any()


def test_queries_of_a_gamma_process_are_drawn_again_together():
    posterior = pp.fit(pp.Events(TIMES, (0, 1)), pp.GammaProcess())
    late = posterior.cumulative(1) - posterior.cumulative(0.8)
    assert late.draws.min() > 0
    assert late.sd == pytest.approx(posterior.expected_count((0.8, 1)).sd, rel=Z / 4000**0.5)


def test_labels_are_kept_only_where_they_still_apply(coal_fit):
    a, b = coal_fit.intensity([1860, 1900, 1940]), coal_fit.intensity([1870, 1910, 1950])
    assert list((2 * a / a[0])[1:].to_frame().index) == [1900, 1940]
    assert list((a - b).to_frame().index) == [0, 1, 2]
    assert repr(a[0] - b[0]).startswith("Estimate(mean=")


def test_sources_are_read_a_block_at_a_time():
    values, widths = np.random.default_rng(0).random((100, 50)), []

    def evaluate(columns):
        widths.append(columns.stop - columns.start)
        return values[:, columns]

    source = Estimate(evaluate, (1, 100), np.arange(50), block_values=800)
    np.testing.assert_allclose((source / source[::-1]).draws[0], values / values[:, ::-1])
    assert max(widths) <= 8


def test_what_cannot_be_combined_is_refused(coal_fit):
    a = coal_fit.intensity([1860, 1900])
    with pytest.raises(ValueError, match=r"shapes \(2,\) and \(3,\)"):
        a - coal_fit.intensity([1860, 1900, 1940])
    with pytest.raises(ValueError, match="not a number"):
        a + "one"
    with pytest.raises(IndexError):
        a[2]
