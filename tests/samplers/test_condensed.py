import numpy as np
import pytest

from jaxpp.papers.mixture.likelihood.condensed import condense


@pytest.mark.parametrize("decimals", [2, 3, 12])
@pytest.mark.parametrize("events", [0, 7, 300, 100_000])
def test_condensed_events_give_the_same_log_likelihood(events, decimals):
    """The kernel is as narrow as a panel. Rounding and few events leave panels with fewer events than places."""
    rng = np.random.default_rng(0)
    positions, atoms, weights = rng.beta(0.7, 2, events).round(decimals), rng.random(80), rng.gamma(0.5, size=80)

    def log_intensity(x):
        return np.log(np.exp(-(((x[:, None] - atoms) * 32) ** 2) / 2) @ weights)

    places, counts = condense(positions, 32)
    assert counts.min() >= 0
    assert abs(counts @ log_intensity(places) - log_intensity(positions).sum()) <= 1e-6 * events
