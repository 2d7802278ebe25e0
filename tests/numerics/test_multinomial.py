import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpp.numerics.multinomial import binomial, multinomial
from tests.checks import SMALLEST_P

SIZE = 400_000


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("trials", "chance"),
    [(1, 0.3), (19, 0.5), (20, 0.5), (30, 0.6), (1000, 0.0099), (1000, 0.0101), (10**4, 0.9999), (10**6, 0.4)],
)
def test_binomials_have_their_law_on_both_sides_of_the_change_of_method(trials, chance, wide, form):
    with jax.enable_x64(wide):
        arguments = jnp.asarray(np.full((SIZE, 3), [trials, 7 * chance, 7 * (1 - chance)]).T)
        draws = np.asarray(jax.jit(binomial)(jax.random.key(0), *arguments))
    law = stats.binom(trials, chance)
    cuts = np.setdiff1d(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]), trials)
    seen = np.bincount(np.searchsorted(cuts, draws), minlength=len(cuts) + 1)
    assert stats.chisquare(seen, SIZE * np.diff([0, *law.cdf(cuts), 1])).pvalue > SMALLEST_P
    assert np.all(draws % 1 == 0) and draws.min() >= 0 and draws.max() <= trials


def test_multinomials_have_their_joint_law(form):
    weights, size = np.array([0, 5, 0, 1, 2, 0]) * 1e-12, 100_000
    draws = np.asarray(multinomial(jax.random.key(0), jnp.full(size, 6.0), jnp.tile(weights[:, None], size)))
    assert np.all(draws.sum(axis=0) == 6) and not draws[weights == 0].any()
    outcomes, seen = np.unique(draws[weights > 0].T, axis=0, return_counts=True)
    expected = stats.multinomial(6, np.array([5, 1, 2]) / 8).pmf(outcomes)
    common = size * expected > 10
    seen, expected = ([*each[common], whole - each[common].sum()] for each, whole in ((seen, size), (expected, 1)))
    assert stats.chisquare(seen, size * np.array(expected)).pvalue > SMALLEST_P


def test_columns_with_no_law_get_nothing_and_do_not_hang(form):
    weights = jnp.array([[0, jnp.nan, 1, 1], [0, 1, 1, 1e-30]])
    draws = multinomial(jax.random.key(0), jnp.array([50.0, 50, 0, 50]), weights)
    np.testing.assert_array_equal(draws, [[0, 0, 0, 50], [0, 0, 0, 0]])
