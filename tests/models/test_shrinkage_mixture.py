import numpy as np
import pytest
from numpyro.distributions import Gamma, Normal
from scipy import stats
from scipy.integrate import quad
from scipy.special import gammaln

import jaxpp as pp
from tests import mixture_reference as reference
from tests.checks import SMALLEST_P, Z
from tests.oracle import exact_mixture

TURN = 2 * np.pi
ANGLES = np.array([0.29, 1.55, 2.06, 2.85, 2.87, 3.60, 5.55, 5.61, 5.65, 6.01])
EXACT = np.array([2.30706, 1.30921, 1.52960, 2.02947, 1.96167, 1.21402, 1.16936, 2.48470])


def circle(angles, replicates=1):
    return pp.Events(angles, (0, TURN), period=TURN, replicates=replicates)


def komaki(**options):
    return pp.ShrinkageMixture(pp.kernels.VonMises(5), mass=TURN, **options)


@pytest.mark.parametrize(
    ("options", "replicates", "total"),
    [({}, 1, 11), ({"shrinkage": 0}, 1, 10 + TURN), ({"shrinkage": 2, "scale": 0.5}, 3, (8 + TURN) / 5)],
)
def test_the_papers_example(options, replicates, total):
    posterior = pp.fit(circle(ANGLES, replicates), komaki(**options))
    np.testing.assert_allclose(posterior.intensity(np.arange(8) * TURN / 8).mean, EXACT * total / 11, rtol=0.01)
    assert posterior.expected_count().mean == pytest.approx(total, rel=1e-5)
    assert posterior.mixing_mass().mean == pytest.approx(total, rel=1e-5)
    rate = replicates + 1 / options.get("scale", np.inf)
    assert (
        stats.kstest(posterior.expected_count().draws.ravel(), stats.gamma(total * rate, scale=1 / rate).cdf).pvalue
        > SMALLEST_P
    )
    counts = np.arange(30)
    np.testing.assert_allclose(
        posterior.predict_count().pmf(counts), stats.nbinom.pmf(counts, total * rate, rate / (rate + 1)), rtol=1e-4
    )


def test_the_log_score_is_the_predictive_density_of_a_whole_pattern():
    """(17) is a ratio of two evidences, and the count is negative binomial."""
    old, new, v = ANGLES[::2], np.array([0.4, 2.0, 5.6]), reference.middles(0, TURN, 200)

    def log_density(angles):
        evidence = exact_mixture(
            stats.vonmises.pdf(angles[:, None] - v, 5), np.ones((1, 200)), np.full(200, TURN / 200), 1.0, 0 * v
        )[1]
        return evidence + gammaln(TURN) - gammaln(TURN + len(angles))

    exact = (
        log_density(np.append(old, new))
        - log_density(old)
        + stats.nbinom.logpmf(3, 6, 1 / 3)
        + gammaln(4)
        - 3 * np.log(2)
    )
    posterior = pp.fit(circle(old), komaki())
    each = posterior.density(new).draws.prod(axis=2).mean(axis=1)
    assert abs(posterior.log_score(circle(new, 2)) - exact) < Z * stats.sem(each) / each.mean()
    assert posterior.log_score(circle([], 2)) == pytest.approx(stats.nbinom.logpmf(0, 6, 1 / 3), abs=1e-5)


@pytest.mark.thorough
def test_kernels_become_densities_on_a_window_with_gaps():
    data = pp.Events(reference.TIMES, [(2, 6), (8, 10)], replicates=2)
    parts = reference.widened(data.window, 0.34 * 0.6)  # The default base reaches 0.34 bandwidths past each part.
    nodes = np.concatenate([reference.middles(*part, 300) for part in parts])[:, None]
    case = reference.Case(data, None, reference.normal, *reference.weighted(nodes, np.repeat(np.diff(parts), 300)))
    covered = case.covered()
    shape = exact_mixture(
        case.rows() / covered, case.values(case.targets) / covered, 3 * case.weights, 1.0, 0 * covered
    )[0]
    posterior = pp.fit(data, pp.ShrinkageMixture(pp.kernels.Gaussian(0.6), mass=3))
    error, mcse = reference.errors(posterior, case.targets, np.append(shape / 10, 1) * 8 / 2)
    np.testing.assert_array_less(np.abs(error), Z * mcse + 1e-4)


def test_the_risk_difference():
    assert komaki().risk_difference(4 * np.pi) == pytest.approx(0.481767, abs=1e-6)
    assert komaki(shrinkage=0).risk_difference(5) == 0

    def risk(shape, total=3.0, observed=2, future=1.5, scale=4.0):
        """The shapes' risks cancel, which leaves that of the negative binomial count."""
        n, m, rate = np.arange(80)[:, None], np.arange(80), observed + 1 / scale
        loss = stats.poisson.logpmf(m, future * total) - stats.nbinom.logpmf(m, shape + n, rate / (rate + future))
        return np.sum(stats.poisson.pmf(n, observed * total) * stats.poisson.pmf(m, future * total) * loss)

    assert komaki(shrinkage=2, scale=4).risk_difference(3, 2, 1.5) == pytest.approx(risk(TURN) - risk(TURN - 2))


def test_the_kullback_leibler_loss():
    data = pp.Events(reference.TIMES, [(2, 6), (8, 10)])
    posterior = pp.fit(data, pp.IndependentGamma(1, 2.0, 1.0))
    exact = sum(quad(lambda t: 9 / 7 - t / 4 + t / 4 * np.log(t / 4 / (9 / 7)), *part)[0] for part in data.window)
    assert pp.metrics.kullback_leibler(lambda t: t / 4)(posterior) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: komaki().prepare(pp.Events(ANGLES, (0, 9), period=TURN)), "even exposure"),
        (lambda: komaki(shrinkage=7), "below the mass"),
        (lambda: komaki(shrinkage=Normal()), "cannot be learned"),
        (lambda: komaki(scale=np.exp), "cannot be a function"),
        (lambda: pp.ShrinkageMixture(mass=Gamma(2, 1), shrinkage=1), "reaches down to 0"),
        (lambda: pp.ShrinkageMixture().risk_difference(3), "fixed mass"),
        (
            lambda: pp.ShrinkageMixture(pp.kernels.Rectangular(1), base=Normal(0, 9)).prepare(pp.Events([1], (0, 2))),
            "misses the window",
        ),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
