"""Comparisons whose tolerances come from Monte Carlo error."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

Z = 4.5  # Two-sided p = 7e-6, so a thousand comparisons raise a false alarm less than once in a hundred suites.
SMALLEST_P = 7e-6


def mean_and_error(draws):
    """For (chain, draw, ...): the mean, and its standard error from the spread of independent chains or the ESS."""
    if len(draws) >= 32:
        means = draws.mean(axis=1)
        return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means))
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(effective_sample_size(draws))


def assert_mean(draws, expected):
    mean, error = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(mean - expected) / error, Z)


def assert_weighted_mean(draws, sample, log_weights):
    """Compare chains with a sample from the prior that is weighted by the likelihood."""
    weights = special.softmax(log_weights)
    exact = weights @ sample
    mean, error = mean_and_error(draws)
    error = np.hypot(error, np.sqrt(weights**2 @ (sample - exact) ** 2))
    assert np.all(error < 0.02 * draws.std(axis=(0, 1)))
    np.testing.assert_array_less(np.abs(mean - exact), Z * error)


def assert_same_posterior(first, second, powers=(1, 2)):
    """Compare the means and the variances of two sets of chains."""
    centre = first.mean(axis=(0, 1))
    for power in powers:
        (a, a_error), (b, b_error) = (mean_and_error((draws - centre) ** power) for draws in (first, second))
        np.testing.assert_array_less(np.abs(a - b) / np.hypot(a_error, b_error), Z)


def smallest_p(first, second):
    """Compare the columns of two independent samples, in distribution and in mean."""
    return min(stats.ks_2samp(first, second).pvalue.min(), stats.ttest_ind(first, second, equal_var=False).pvalue.min())


def kaplan_meier(time, event, at):
    return stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf.evaluate(at)


def spare_unless(kept, *values):
    """Make a test's parameters. Unless they are `kept`, `.ci/run` leaves them out."""
    return pytest.param(*values, marks=[] if kept else pytest.mark.spare)
