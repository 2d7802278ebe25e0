"""Every sampler of step functions on every type of data that it takes, with its hyperparameters learned."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxpp as pp
from jaxpp.models.level import LevelPrior
from tests.checks import Z, assert_mean, assert_weighted_mean, spare_unless
from tests.samplers import chain_reference, voronoi_reference

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:.*overdispersed")]

TIMES, EDGES = np.array([0.05, 0.11, 0.19, 0.3, 0.45, 0.9]), np.linspace(0, 1, 4)
MIDDLES, COUNTS = (EDGES[1:] + EDGES[:-1]) / 2, np.array([4, 1, 1])


class Case(NamedTuple):
    """Data with events at `TIMES`, and by hand the (start, end) of every spell at risk."""

    data: Any
    spells: list

    def exposure(self, edges):
        return sum(np.diff(np.clip(edges, *spell)) for spell in self.spells)


CASES = {
    "events": Case(pp.Events(TIMES, [(0, 0.5), (0.6, 1)], replicates=2), 2 * [(0, 0.5), (0.6, 1)]),
    "circle": Case(pp.Events(TIMES, (0, 1.5), period=1), [(0, 1), (0, 0.5)]),
    "counts": Case(pp.Events.from_counts(COUNTS, EDGES, replicates=2), 2 * [(0, 1)]),
    "survival": Case(
        pp.Survival([*TIMES, 0.7, 1], 6 * [1] + 2 * [0], entry=[0, 0, 0.1, 0, 0, 0.5, 0, 0.2]),
        [*zip([0, 0, 0.1, 0, 0, 0.5], TIMES, strict=True), (0, 0.7), (0.2, 1)],
    ),
    "recurrent": Case(pp.Recurrent([0, 0, 1, 0, 1, 1, 0, 1], [*TIMES, 0.5, 1], 6 * [1] + 2 * [0]), [(0, 0.5), (0, 1)]),
}
every_type = pytest.mark.parametrize("name", CASES)


@every_type
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_the_gamma_chain_matches_quadrature(name, sampler):
    case, first, grid = CASES[name], (2.0, 0.5), np.geomspace(0.05, 40, 40)
    prior = np.column_stack([grid, grid]), grid * stats.gamma.pdf(grid, 6, scale=0.5)
    levels, weights = chain_reference.exact_means(COUNTS, case.exposure(EDGES), first, *prior, name == "circle")
    posterior = pp.fit(
        case.data, pp.GammaChain(3, dist.Gamma(6.0, 2.0), first, sampler=sampler), num_chains=64, num_samples=2000
    )
    assert_mean(posterior.intensity(MIDDLES).draws, levels)
    assert_mean(posterior.params["smoothing"].draws, weights @ grid)


@every_type
@pytest.mark.parametrize("sampler", ["auto", "jump"])
def test_independent_gammas_match_quadrature(name, sampler):
    """The number of bins and the levels' rate are both learned. Counts allow only their own intervals, or one bin."""
    case, shape, rates, rows = CASES[name], 2.0, np.linspace(0.005, 8, 800)[:, None], []
    prior = np.array([0, 0.5, 0 if name == "counts" else 0.2, 0.3])
    for bins in np.flatnonzero(prior):
        edges = np.linspace(0, 1, bins + 1)
        shapes, posterior_rates = shape + np.histogram(TIMES, edges)[0], rates + case.exposure(edges)
        terms = special.gammaln(shapes) - special.gammaln(shape) + shape * np.log(rates)
        evidence = np.exp(np.sum(terms - shapes * np.log(posterior_rates), axis=1, keepdims=True))
        weights = prior[bins] * stats.gamma.pdf(rates, 3, scale=1 / 4) * evidence
        rows.append(np.hstack([weights, bins + 0 * rates, rates, (shapes / posterior_rates)[:, [0, -1]]]))
    weights, *columns = np.vstack(rows).T
    model = pp.IndependentGamma(dist.Categorical(prior / prior.sum()), shape, dist.Gamma(3.0, 4.0), sampler=sampler)
    if name == "counts" and sampler == "jump":  # A jump to a neighbouring count cannot pass 2.
        model = pp.IndependentGamma(3, shape, model.rate, sampler=sampler)
        weights = weights * (columns[0] == 3)
    posterior = pp.fit(case.data, model, num_samples=2000)
    exact = np.array(columns) @ weights / weights.sum()
    assert_mean(np.dstack([posterior.params["rate"].draws, posterior.intensity([0.1, 0.9]).draws]), exact[1:])
    assert np.mean(posterior.params["bins"].mean) == pytest.approx(
        exact[0], abs=Z * posterior.params["bins"].mcse + 1e-9
    )


@pytest.mark.parametrize(("name", "sampler"), [*((name, "auto") for name in CASES), ("circle", "nuts")])
def test_the_log_gaussian_matches_importance_sampling(name, sampler):
    case, rng, size = CASES[name], np.random.default_rng(0), 400_000
    logs = rng.normal([[-0.7], [-0.3]], 0.4, (2, size))
    lengthscale, amplitude = np.exp(logs)[..., None, None]
    # On a circle, the covariance is summed over the turns and scaled to the same variance.
    turns = np.arange(-12, 13) if name == "circle" else np.zeros(1)
    distance = 3**0.5 * np.abs(MIDDLES[:, None] - MIDDLES[0] + turns) / lengthscale
    by_lag = np.sum((1 + distance) * np.exp(-distance), axis=2)
    covariance = amplitude**2 * (by_lag / by_lag[:, :1])[:, np.abs(np.arange(3)[:, None] - np.arange(3))]
    exposure = case.exposure(EDGES)
    log_levels = np.einsum("nij,nj->ni", np.linalg.cholesky(covariance), rng.normal(size=(size, 3)))
    level = LevelPrior(1.5, 0.4)  # The default is too vague for importance sampling.
    log_levels += rng.normal(level.mean - np.log(exposure.sum()), level.sd, (size, 1))
    model = pp.LogGaussian(3, dist.LogNormal(-0.7, 0.4), dist.LogNormal(-0.3, 0.4), sampler=sampler).with_level(level)
    posterior = pp.fit(case.data, model, num_chains=32, num_samples=400)
    estimates = posterior.params["lengthscale"], posterior.params["amplitude"], posterior.intensity(MIDDLES)
    assert_weighted_mean(
        np.log(np.dstack([each.draws for each in estimates])),
        np.column_stack([*logs, log_levels]),
        log_levels @ COUNTS - np.exp(log_levels) @ exposure,
    )


# With each, the (start, end, count) of its intervals. On the circle, the second one wraps round.
COUNTED = {
    "counts": (CASES["counts"], np.column_stack([EDGES[:-1], EDGES[1:], COUNTS])),
    "counts on a circle": (
        Case(pp.Events.from_counts([1, 4, 0], [0.3, 0.8, 1.2, 1.7], period=1), [(0.3, 1), (0, 0.7)]),
        [(0.3, 0.8, 1), (0.8, 1.2, 4)],
    ),
    "panel": (
        Case(pp.Panel([0, 0, 1, 1], [0.3, 1, 0.55, 0.8], [3, 1, 2, 0]), [(0, 1), (0, 0.8)]),
        [(0, 0.3, 3), (0.3, 1, 1), (0, 0.55, 2)],
    ),
}


def log_likelihood_of_events(sample, name):
    if name not in COUNTED:
        return sample.at(TIMES).sum(axis=1)
    levels = np.exp(np.minimum(sample.log_levels, 50))
    return sum(
        count
        * np.log(np.sum(levels * (sample.overlap(start, min(end, 1)) + sample.overlap(0, max(end - 1, 0))), axis=1))
        for start, end, count in COUNTED[name][1]
    )


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        spare_unless(sampler == "auto" or name not in COUNTED, name, sampler)
        for name in CASES | COUNTED
        for sampler in ("auto", "published")
    ],
)
def test_voronoi_steps_match_importance_sampling(name, sampler):
    case, rng, size = COUNTED[name][0] if name in COUNTED else CASES[name], np.random.default_rng(0), 200_000
    free = rng.normal([0.8, 1.2, -2.3], 0.4, (size, 3))
    sample = voronoi_reference.draw_prior(
        rng, np.exp(free[:, 0]), lambda _: free[:, 1:2], 0.7, np.exp(free[:, 2]), "circle" in name
    )
    exposure = sum(sample.overlap(*spell) for spell in case.spells)
    log_weights = log_likelihood_of_events(sample, name) - np.sum(
        exposure * np.exp(np.minimum(sample.log_levels, 50)), axis=1
    )
    priors = dist.LogNormal(0.8, 0.4), dist.Normal(1.2, 0.4), 0.7, dist.LogNormal(-2.3, 0.4)
    model = pp.VoronoiSteps(*priors, capacity=voronoi_reference.WIDEST, sampler=sampler)
    posterior = pp.fit(case.data, model, num_chains=64, num_samples=1000, thinning=4 if sampler == "published" else 1)
    expected, mean, variance, cells = (
        posterior.params[each].draws for each in ("expected_cells", "mean", "variance", "cells")
    )
    levels = np.tanh(np.log(posterior.intensity(MIDDLES).draws) - 1)
    assert_weighted_mean(
        np.dstack([np.log(expected), mean, np.log(variance), cells, levels]),
        np.column_stack([free, sample.size, np.tanh(sample.at(MIDDLES) - 1)]),
        log_weights,
    )


@pytest.mark.parametrize(
    ("check", "arguments"),
    [
        (test_the_gamma_chain_matches_quadrature, ("events", "auto")),
        (test_the_gamma_chain_matches_quadrature, ("circle", "auto")),
        (test_the_log_gaussian_matches_importance_sampling, ("circle", "auto")),
        (test_voronoi_steps_match_importance_sampling, ("survival", "auto")),
        (test_voronoi_steps_match_importance_sampling, ("circle", "auto")),
    ],
)
def test_the_accelerators_forms_pass_too(check, arguments, as_on_an_accelerator):
    check(*arguments)
