import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from tests.checks import SMALLEST_P, Z


def test_times_follow_the_intensity():
    events = pp.simulate(lambda t: 3 * t**2, (0, 2), replicates=5000)
    assert abs(len(events) - 40_000) < Z * 200
    assert stats.kstest(events.times**3 / 8, "uniform").pvalue > SMALLEST_P
    assert (events.window, events.replicates) == ((0, 2), 5000)


def test_counts_are_poisson_and_gaps_stay_empty():
    runs = [pp.simulate(4.0, [(0, 1), (5, 6)], seed=seed).times for seed in range(600)]
    counts = np.array([len(times) for times in runs])
    assert abs(counts.mean() - 8) < Z * np.sqrt(8 / 600)
    assert abs(counts.var() - 8) < Z * np.sqrt((8 + 2 * 64) / 600)
    assert not np.any((np.concatenate(runs) > 1) & (np.concatenate(runs) < 5))


def test_a_peak_between_the_probes_raises_the_bound():
    events = pp.simulate(lambda t: 1e6 + 1e9 * ((t > 0.50001) & (t < 0.50005)), (0, 1))
    assert abs(np.sum((events.times > 0.50001) & (events.times < 0.50005)) - 40_040) < Z * 200


def test_seeds_and_scalar_functions():
    vectorised = pp.simulate(lambda t: 9 * np.exp(t), (0, 1), seed=jax.random.key(3))
    assert np.array_equal(
        vectorised.times, pp.simulate(lambda t: 9 * math.exp(t), (0, 1), seed=jax.random.key(3)).times
    )
    assert not np.array_equal(vectorised.times, pp.simulate(lambda t: 9 * np.exp(t), (0, 1), seed=4).times)
    assert len(pp.simulate(0, (0, 1))) == 0


def test_datetimes():
    events = pp.simulate(lambda t: 100.0 * (t.hour < 6), ("2024-01-01", "2024-01-11"), unit="hour")
    assert events.times.hour.max() == 5
    assert abs(len(events) - 6000) < Z * 6000**0.5


@pytest.mark.parametrize(
    ("intensity", "message"),
    [(-1, "not negative"), (lambda t: t * np.nan, "finite"), (lambda t: [1, 2], "one number"), (1e15, "limit")],
)
def test_bad_intensities(intensity, message):
    with pytest.raises(pp.DataError, match=message):
        pp.simulate(intensity, (0, 1))
