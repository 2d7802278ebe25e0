"""Simultaneous bands, against posteriors whose share inside a band is known exactly."""

import re

import numpy as np
import pytest
from scipy import signal, stats

import jaxpp as pp
from jaxpp.posterior.estimates.estimate import Estimate
from tests.checks import Z

pytestmark = pytest.mark.filterwarnings("error:There are too few draws")


def histogram(points, shape=1.0):
    """Return data, a model, its bins' middles, and a function from a band to the exact share inside it."""
    data = pp.simulate(4 * points, (0, 1), seed=1)
    exact = stats.gamma(shape + np.histogram(data.times, points, (0, 1))[0], scale=1 / (0.001 + 1 / points))
    model, middles = pp.IndependentGamma(points, shape, 0.001), (np.arange(points) + 0.5) / points
    return data, model, middles, lambda lower, upper: np.prod(exact.cdf(upper) - exact.cdf(lower))


def assert_holds(shares, level):
    """On average a band holds its level, and misses at least half of what it may."""
    error = Z * stats.sem(shares)
    assert level - error < np.mean(shares) < 1 - (1 - level) / 2 + error


@pytest.mark.parametrize(
    ("points", "shape", "level"), [(10, 1, 0.95), (400, 1, 0.9), (1000, 0.1, 0.95), (100, 1, 0.99)]
)
def test_a_band_holds_its_share_of_independent_bins(points, shape, level):
    data, model, middles, share = histogram(points, shape)
    fits = (pp.fit(data, model, num_samples=500, seed=seed) for seed in range(16))
    assert_holds([share(*fit.intensity(middles).band(level)) for fit in fits], level)


def test_a_band_is_little_wider_than_the_exact_one():
    data, model, middles, _ = histogram(400)
    rate = pp.fit(data, model).intensity(middles)
    ours, exact = (np.diff(each, axis=0).mean() for each in (rate.band(0.95), rate.interval(0.95 ** (1 / 400))))
    assert exact < ours < 1.3 * exact


def test_a_band_allows_for_autocorrelation():
    shares = []
    for rng in map(np.random.default_rng, range(16)):
        draws = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(4, 1600, 100)), axis=1)[:, 100:]
        lower, upper = Estimate._of(draws).band(0.95)
        shares.append(np.prod(stats.norm.cdf(upper) - stats.norm.cdf(lower)))
    assert_holds(shares, 0.95)


def test_a_band_keeps_to_the_values_that_are_possible_and_to_the_points_chosen():
    posterior = pp.fit(pp.Survival(np.linspace(0.1, 5, 30), np.ones(30)), pp.IndependentGamma(30))
    survival = posterior.survival(np.linspace(0, 5, 50))
    lower, upper = survival.band(0.99)
    assert (lower[0], upper[0]) == (1, 1) and lower.min() >= 0 and upper.max() == 1
    assert survival[20].band() == survival[20].interval()


def test_too_few_draws_warn_and_the_number_asked_for_is_enough():
    data, model, middles, _ = histogram(100)
    with pytest.warns(UserWarning, match="too few draws for this band") as caught:
        pp.fit(data, model, num_samples=100).intensity(middles).band(0.99)
    wanted = int(re.search(r"num_chains=4 and num_samples=(\d+)", str(caught[0].message))[1])
    assert wanted <= 1024
    pp.fit(data, model, num_samples=wanted).intensity(middles).band(0.99)


def test_a_study_draws_what_its_bands_need_unless_the_number_is_fixed():
    data, model, middles, share = histogram(50)
    metrics = {
        "share": lambda posterior: share(*posterior.intensity(middles).band(0.999)),
        "width": pp.metrics.band_width(0.999, simultaneous=True),
        "draws": lambda posterior: posterior.diagnostics["num_samples"],
    }
    table = pp.study(lambda _: data, {"bins": model}, metrics, repeats=6)
    assert table["warning"].isna().all() and (4 * table["draws"] > 15_000).all()
    assert_holds(table["share"], 0.999)
    fixed = pp.study(lambda _: data, {"bins": model}, metrics, repeats=1, num_samples=100)
    assert fixed["draws"][0] == 100 and "too few draws for this band" in fixed["warning"][0]


def test_a_study_lengthens_a_sampled_fit_too():
    metrics = {
        "width": pp.metrics.band_width(0.995, simultaneous=True),
        "draws": lambda posterior: posterior.diagnostics["num_samples"],
    }
    table = pp.study(lambda seed: pp.simulate(100, (0, 1), seed=seed), {"chain": pp.GammaChain(16)}, metrics, repeats=2)
    assert table["warning"].isna().all() and (4 * table["draws"] > 3000).all()
