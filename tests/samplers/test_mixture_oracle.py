"""The mixture samplers against the exact posterior of tiny data."""

import functools
import itertools

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.papers.mixture import rows
from tests import mixture_reference as reference
from tests.checks import Z, assert_same_posterior

CASES = reference.cases()
RUN = {"num_chains": 32, "num_samples": 256, "thinning": 4}
QUADRATURE = 2e-3  # The relative error of the reference's own integrals, for kernels with jumps.
ATOMS = {"urn": None, "blocked": 768, "stick": 48}
# Each sampler and form of kernel compiles afresh, so the rest of the table runs only on request.
USUAL = {"urn": ["rectangular", "increasing"], "blocked": [], "stick": ["gaps, base and scale"]}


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


@pytest.mark.slow
def test_large_counts_are_split_by_one_multinomial_draw(monkeypatch):
    monkeypatch.setattr(rows, "_MOST_LABELLED", 0)
    assert CASES["counts"].model(sampler="stick").prepare(CASES["counts"].data).sampling.layout.bundled
    error, mcse = errors("counts", "stick", 32, thinning=1)
    np.testing.assert_array_less(np.abs(error), Z * mcse + QUADRATURE)


@pytest.mark.thorough
def test_split_counts_agree_with_labelled_ones(monkeypatch):
    data, draws = pp.Events.from_counts([12, 40, 75, 31, 0, 22, 58, 9], np.arange(9)), []
    for most in (0, 100):
        monkeypatch.setattr(rows, "_MOST_LABELLED", most)
        posterior = pp.fit(data, pp.KernelMixture(atoms=48), num_chains=16, num_samples=1000)
        curve = posterior.intensity(np.arange(8) + 0.3).draws
        draws.append(np.dstack([curve, *(np.log(posterior.params[name].draws) for name in ("bandwidth", "mass"))]))
    assert_same_posterior(*draws)


@pytest.mark.thorough
def test_float64_and_other_chains_change_nothing():
    error, mcse = errors("plane gaussian", "urn", 200, dtype="float64", num_chains=48)
    np.testing.assert_array_less(np.abs(error), Z * mcse + QUADRATURE)
