"""Every mixture sampler on every type of data, with mass, scale, bandwidth and coefficients learned."""

import itertools

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Normal

import jaxpp as pp
from jaxpp.data.time_scale import TimeScale
from jaxpp.numerics.arrays import cast
from jaxpp.papers.mixture import build
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers import marginal_hmc
from jaxpp.papers.mixture.setups import blocked, urn
from tests.checks import Z, assert_mean, spare_unless
from tests.exact.mixture_cases import BEND, CASES, MARGIN, PRIORS, SHRINKAGE, THETA, exact_means

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:.*overdispersed")]

ATOMS = {"urn": None, "blocked": 256, "stick": 64}
QUADRATURE = 5e-3  # the relative error of the reference's integrals, which is largest on the polygon


@pytest.fixture(autouse=True)
def known_margin_and_every_move(monkeypatch):
    """The Hamiltonian move, and splits and merges, are otherwise kept for larger data."""
    monkeypatch.setattr(urn, "_LARGE_CLUSTER", 0)
    monkeypatch.setattr(build, "margins", lambda seen, *_, **__: MARGIN / seen.length * (not seen.closed))
    monkeypatch.setattr(blocked, "FEWEST_FOR_HMC", 0)
    monkeypatch.setattr(marginal_hmc, "FEWEST_EACH", 0)


def model_for(case, sampler, shrinks=False, atoms=None):
    mass, scale, width = (LogNormal(*prior) for prior in PRIORS.values())
    options = {"mass": mass, "scale": scale, "sampler": sampler, "atoms": atoms or ATOMS[sampler]}
    if shrinks:
        return pp.ShrinkageMixture(pp.kernels.Gaussian(width), shrinkage=SHRINKAGE, **options)
    coefficients = Normal(*THETA) if case.regression else None
    return pp.KernelMixture(pp.kernels.Gaussian(width), coefficients=coefficients, **options)


def assert_exact(name, sampler, shrinks):
    case = CASES[name]()
    thinning = 1 if sampler == "blocked" else 4
    posterior = pp.fit(case.data, model_for(case, sampler, shrinks), num_chains=32, num_samples=256, thinning=thinning)
    estimates = [pp.Estimate._of(np.log(posterior.params[each].draws)) for each in PRIORS]
    estimates += [*[posterior.params.get("coefficients")] * case.regression, posterior.intensity(case.targets)]
    mean, mcse, sd = (np.hstack([getattr(each, field) for each in estimates]) for field in ("mean", "mcse", "sd"))
    assert np.all(mcse < 0.04 * sd)
    assert sampler != "blocked" or posterior.diagnostics["glide_acceptance"] > 0.3
    # Of N atoms, at most one an event is taken, and no longer carries the prior's share of the mean.
    truncation = len(case.data) / ATOMS["blocked"] * (sampler == "blocked")
    size = np.where(np.arange(len(sd)) < len(sd) - len(case.targets), sd, mean)
    np.testing.assert_array_less(np.abs(mean - exact_means(name, shrinks)), Z * mcse + (QUADRATURE + truncation) * size)


def with_every_sampler(names):
    """In `.ci/run`, the samplers take the types of data in turn."""
    pairs = itertools.product(enumerate(names), enumerate(ATOMS))
    cases = [spare_unless((row + column) % len(ATOMS) == 1, name, sampler) for (row, name), (column, sampler) in pairs]
    return pytest.mark.parametrize(("name", "sampler"), cases)


@with_every_sampler([name for name in CASES if name not in ("events", "circle")])
def test_the_kernel_mixture_matches_the_oracle(name, sampler, monkeypatch):
    if name == "rescaled survival":
        monkeypatch.setattr(build, "_may_rescale_time", lambda *_: True)
        monkeypatch.setattr(Observed, "best_time_scale", lambda _: TimeScale(**BEND))
    assert_exact(name, sampler, shrinks=False)


@with_every_sampler(["events", "counts", "circle", "box"])
def test_the_shrinkage_mixture_matches_the_oracle(name, sampler):
    assert_exact(name, sampler, shrinks=True)


@pytest.mark.parametrize(
    ("name", "shrinks"),
    [spare_unless(name in ("recurrent", "raster"), name, False) for name in CASES if "rescaled" not in name]
    + [spare_unless(name == "counts", name, True) for name in ("events", "counts", "circle", "box")],
)
def test_the_sampler_without_labels_matches_the_oracle(name, shrinks, monkeypatch):
    monkeypatch.setattr(build, "likely_spread", lambda *_: 0.1)
    case = CASES[name]()
    assert isinstance(model_for(case, "blocked", shrinks).prepare(case.data).setup, blocked.MarginalSetup)
    assert_exact(name, "blocked", shrinks)


@pytest.mark.parametrize(("name", "sampler"), [("box", "blocked"), ("panel", "blocked"), ("counts", "stick")])
def test_the_accelerators_forms_pass_too(name, sampler, as_on_an_accelerator):
    assert_exact(name, sampler, shrinks=False)


@pytest.mark.parametrize("name", ["events", "box"])
def test_the_hamiltonian_move_is_reversible(name):
    """Reversing a move turns its log ratio r into -r. So at equilibrium, the moves with r > 0, which are sure to be
    accepted, are half of all the accepted ones. That holds however little a wrong ratio would shift the posterior.
    """
    case = CASES[name]()
    model = model_for(case, "blocked", atoms=32)
    problem = cast(model.prepare(case.data), np.float32)

    def acceptances(key):
        keys = jax.random.split(key, 101)
        steps = jax.lax.scan(
            lambda state, each: model.step(each, state, problem), model.init(keys[0], problem), keys[1:]
        )
        return steps[1].hmc_acceptance[50:]

    chances = np.asarray(jax.jit(jax.vmap(acceptances))(jax.random.split(jax.random.key(0), 256)), float)
    assert chances.mean() > 0.3
    assert_mean(chances - 2 * (chances == 1), 0)
