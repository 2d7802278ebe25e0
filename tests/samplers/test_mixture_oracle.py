"""The mixture samplers against the exact posterior of tiny data."""

import functools
import itertools

import numpy as np
import pytest
from numpyro.distributions import Gamma, LogNormal
from scipy import stats
from scipy.special import gammaln

import jaxpp as pp
from jaxpp.models.mixture import build
from tests import mixture_reference as reference
from tests.checks import Z, assert_mean, assert_same_posterior
from tests.oracle import exact_mixture

CASES = reference.cases()
RUN = {"num_chains": 32, "num_samples": 256, "thinning": 4}
QUADRATURE = 2e-3  # The relative error of the reference's own integrals, for kernels with jumps.
ATOMS = {"urn": None, "blocked": 768, "stick": 48}
# Each sampler and form of kernel compiles afresh, so the rest of the table runs only on request.
USUAL = {
    "urn": ["rectangular", "increasing", "von mises", "plane gaussian"],
    "blocked": ["gaussian"],
    "stick": ["gaps, base and scale"],
}


@functools.cache
def exact(name):
    return CASES[name].exact()


def errors(name, sampler, atoms, **run):
    case = CASES[name]
    posterior = pp.fit(case.data, case.model(sampler=sampler, atoms=atoms), **RUN | run)
    return reference.errors(posterior, case.targets, exact(name))


def truncation(sampler, events, atoms):
    """Of N atoms, at most one an event is taken, and no longer carries the prior's share of the mean."""
    return events / atoms if sampler == "blocked" else 0


@pytest.mark.parametrize(
    ("sampler", "name"),
    [
        pytest.param(sampler, name, marks=[] if name in USUAL[sampler] else [pytest.mark.thorough])
        for sampler, name in itertools.product(ATOMS, CASES)
    ],
)
def test_every_kernel_matches_the_oracle(sampler, name):
    error, mcse = errors(name, sampler, ATOMS[sampler])
    assert mcse.max() < 0.03
    allowed = Z * mcse + QUADRATURE + truncation(sampler, len(CASES[name].data), ATOMS[sampler])
    np.testing.assert_array_less(np.abs(error), allowed)


@pytest.mark.parametrize("sampler", ["blocked", "stick"])
@pytest.mark.thorough
def test_too_few_atoms_warn_and_miss_the_oracle(sampler):
    with pytest.warns(pp.ConvergenceWarning, match="4 atoms are too few"):
        error, mcse = errors("gaussian", sampler, 4, num_samples=512)
    assert np.max(np.abs(error) / mcse) > 2 * Z


def test_large_counts_are_split_by_one_multinomial_draw(monkeypatch):
    monkeypatch.setattr(build, "_MOST_LABELLED", 0)
    assert CASES["counts"].model(sampler="stick").prepare(CASES["counts"].data).bundled
    error, mcse = errors("counts", "stick", 32, thinning=1)
    np.testing.assert_array_less(np.abs(error), Z * mcse + QUADRATURE)


@pytest.mark.thorough
def test_split_counts_agree_with_labelled_ones(monkeypatch):
    data, draws = pp.Events.from_counts([12, 40, 75, 31, 0, 22, 58, 9], np.arange(9)), []
    for most in (0, 100):
        monkeypatch.setattr(build, "_MOST_LABELLED", most)
        posterior = pp.fit(data, pp.KernelMixture(atoms=48), num_chains=16, num_samples=1000)
        curve = posterior.intensity(np.arange(8) + 0.3).draws
        draws.append(np.dstack([curve, *(np.log(posterior.params[name].draws) for name in ("bandwidth", "mass"))]))
    assert_same_posterior(*draws)


@pytest.mark.thorough
def test_float64_and_other_chains_change_nothing():
    error, mcse = errors("plane gaussian", "urn", 200, dtype="float64", num_chains=48)
    np.testing.assert_array_less(np.abs(error), Z * mcse + QUADRATURE)


def on_a_grid(prior, count):
    """Values evenly spread in the log, with their prior probabilities."""
    values = np.geomspace(*prior.ppf([2e-5, 1 - 2e-5]), count)
    return list(zip(values, prior.pdf(values) * values, strict=True))


@functools.cache
def learned_means(shrinkage):
    """Weigh the oracle over a grid of mass, scale and bandwidth. Returns their means, then the intensity's."""
    case, rows = CASES["gaussian"], []
    v, base = reference.even((2, 10), count=160)
    events, masses = len(case.data), on_a_grid(stats.gamma(4, scale=1 / 2), 14)
    scales = on_a_grid(stats.lognorm(0.4, scale=1.5), 9)
    for width, width_prior in on_a_grid(stats.lognorm(0.4, scale=0.7), 11):
        covered = np.diff(stats.norm.cdf([[2], [10]], v[:, 0], width), axis=0)[0]
        at_events, at_targets = (stats.norm.pdf(x[:, None], v[:, 0], width) for x in (reference.TIMES, case.targets))
        for mass, mass_prior in masses:
            if shrinkage is not None:
                shape, evidence = exact_mixture(
                    at_events / covered, at_targets / covered, mass * base, 1.0, 0 * v[:, 0]
                )
                evidence += gammaln(mass) - gammaln(mass + events)
            for scale, scale_prior in scales:
                if shrinkage is None:
                    mean, log_weight = exact_mixture(at_events, at_targets, mass * base, scale, 2 * covered)
                else:
                    mean = shape / (mass + events) * (mass - shrinkage + events) / (2 + 1 / scale)
                    log_weight = evidence + stats.nbinom.logpmf(events, mass - shrinkage, 1 / (1 + 2 * scale))
                rows.append([np.exp(log_weight) * mass_prior * scale_prior * width_prior, mass, scale, width, *mean])
    weights, *columns = np.transpose(rows)
    return np.array(columns) @ weights / weights.sum()


@pytest.mark.parametrize(
    ("sampler", "shrinkage"),
    [
        ("urn", None),
        ("blocked", -1.0),
        *(pytest.param(*row, marks=pytest.mark.thorough) for row in [("stick", None), ("urn", -1.0)]),
    ],
)
@pytest.mark.thorough
def test_learned_hyperparameters_match_the_oracles_evidence(sampler, shrinkage, monkeypatch):
    monkeypatch.setattr(build, "_FEWEST_GLIDING", 0)
    monkeypatch.setattr("jaxpp.samplers.mixture.glide._FEWEST_EACH", 0)
    case, kernel = CASES["gaussian"], pp.kernels.Gaussian(LogNormal(np.log(0.7), 0.4))
    atoms = {"blocked": 256}.get(sampler, ATOMS[sampler])
    options = {"mass": Gamma(4.0, 2.0), "scale": LogNormal(np.log(1.5), 0.4), "sampler": sampler, "atoms": atoms}
    model = (
        pp.KernelMixture(kernel, **options)
        if shrinkage is None
        else pp.ShrinkageMixture(kernel, shrinkage=shrinkage, **options)
    )
    posterior = pp.fit(case.data, model, num_chains=32, num_samples=256, thinning=1 if sampler == "blocked" else 4)
    estimates = [
        *(posterior.params[name] for name in ("mass", "scale", "bandwidth")),
        posterior.intensity(case.targets),
    ]
    if sampler == "blocked":
        assert posterior.diagnostics["glide_acceptance"] > 0.5
        mean, mcse = (np.hstack([getattr(each, name) for each in estimates]) for name in ("mean", "mcse"))
        np.testing.assert_array_less(
            np.abs(mean - learned_means(shrinkage)), Z * mcse + truncation(sampler, 7, atoms) * mean
        )
    else:
        assert_mean(np.dstack([each.draws for each in estimates]), learned_means(shrinkage))
