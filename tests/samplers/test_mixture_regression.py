"""Subjects and covariates against the oracle, whose evidence is integrated over a grid of theta."""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal
from scipy import stats
from scipy.special import ndtr

import jaxpp as pp
from tests.checks import Z
from tests.mixture_reference import BOX, MASS, SCALE, XY, even, widened
from tests.oracle import exact_mixture

END, TARGETS, QUERY = 6.0, np.array([0.1, 2.2, 5.5]), 0.7
THETA, PRIOR = np.linspace(-4, 4, 41), (0.2, 0.9)
WHO, TIME, ENTRY = (
    np.array([0, 0, 1, 2, 2, 2, 3, 4]),
    np.array([1.1, 3, 2.5, 0.4, 2.5, 6, 4.2, 5]),
    np.array([0, 0, 1, 0, 0, 0, 3, 0]),
)
EVENT, COUNT, COVARIATE = (
    np.array([1, 0, 1, 1, 1, 0, 1, 0]),
    np.array([2, 0, 1, 0, 3, 1, 0, 1]),
    np.array([1, 1, -0.5, 2, 2, 2, 0, -1]),
)
ATOMS = {"urn": None, "blocked": 512, "stick": 48}


@dataclasses.dataclass(frozen=True)
class Accelerated:
    """Covariates speed up time: a normal kernel at t exp(theta z), times that rate."""

    def value(self, t, v, z, theta):
        speed = jnp.exp(theta @ z / 4)
        return speed * jnp.exp(-(((t * speed - v) / 0.8) ** 2) / 2) / (0.8 * np.sqrt(2 * np.pi))

    def integral(self, lower, upper, v, z, theta):
        from jax.scipy.special import ndtr

        speed = jnp.exp(theta @ z / 4)
        return ndtr((upper * speed - v) / 0.8) - ndtr((lower * speed - v) / 0.8)


# Each kernel, with its value, its primitive in t, and the range of its default base.
KERNELS = {
    "gaussian": (
        pp.kernels.Gaussian(0.8),
        lambda t, v: stats.norm.pdf(t, v, 0.8),
        lambda t, v: ndtr((t - v) / 0.8),
        (-2.4, END + 2.4),
    ),
    "rectangular": (
        pp.kernels.Rectangular(0.9),
        lambda t, v: np.abs(t - v) <= 0.9,
        lambda t, v: np.clip(t - v, -0.9, 0.9),
        (-0.9, END + 0.9),
    ),
    "decreasing": (pp.kernels.Decreasing(), lambda t, v: t <= v, np.minimum, (0, 2 * END)),
    "bathtub": (
        pp.kernels.Bathtub(2),
        lambda t, v: np.abs(t - 2) >= v,
        lambda t, v: np.sign(t - 2) * np.maximum(np.abs(t - 2) - np.maximum(v, 0), 0),
        (-4, 4),
    ),
}
KERNELS["accelerated"] = (Accelerated(), *KERNELS["gaussian"][1:3], (0, END))


def subjects(kind, covariates):
    """The data, and by hand each row's start, count and the mean covariate."""
    z, previous = {"z": COVARIATE} if covariates else None, np.array([0, 1.1, 0, 0, 0.4, 2.5, 0, 0])
    if kind == "survival":
        return pp.Survival(TIME, EVENT, z, entry=ENTRY), ENTRY, EVENT, COVARIATE.mean()
    if kind == "recurrent":
        return pp.Recurrent(WHO, TIME, EVENT, z, entry=ENTRY), np.maximum(previous, ENTRY), EVENT, 0.3
    return pp.Panel(WHO, TIME, COUNT, z), previous, COUNT, 0.3


def over_theta(at_theta):
    """Return the posterior means of theta, of its square, and of the targets."""
    with np.errstate(all="ignore"):  # Far out, the evidence may underflow.
        means, evidence = zip(*map(at_theta, THETA), strict=True)
    weights = np.exp(evidence - np.max(evidence)) * stats.norm.pdf(THETA, *PRIOR)
    return np.average(np.column_stack([THETA, THETA**2, np.nan_to_num(means)]), axis=0, weights=weights)


@functools.cache
def exact(kind, name, covariates):
    _, start, counts, mean = subjects(kind, covariates)
    _, value, primitive, base = KERNELS[name]
    v, weights = even(base, count=1200)

    def at_theta(theta):
        def kernel(function, t, z):
            if name != "accelerated":
                return np.exp(theta * (z - mean))[..., None] * function(t[:, None], v[:, 0])
            speed = np.exp(theta * z / 4)[..., None]
            return function(t[:, None] * speed, v[:, 0]) * (speed if function is value else 1)

        spells = kernel(primitive, TIME, COVARIATE) - kernel(primitive, start, COVARIATE)
        rows = np.repeat(spells if kind == "panel" else kernel(value, TIME, COVARIATE), counts, axis=0)
        query = np.array([QUERY])
        wanted = [
            kernel(value, TARGETS, query),
            kernel(primitive, TARGETS, query) - kernel(primitive, 0 * TARGETS, query),
        ]
        return exact_mixture(rows, np.vstack(wanted), MASS * weights, SCALE, spells.sum(axis=0))

    return over_theta(at_theta) if covariates else at_theta(0.0)[0]


def assert_matches(posterior, estimates, expected, sampler):
    if "coefficients" in posterior.params:
        theta = posterior.params["coefficients"]
        estimates = [theta, pp.Estimate._of(theta.draws**2), *estimates]
    mean, mcse, sd = (np.hstack([getattr(each, name) for each in estimates]) for name in ("mean", "mcse", "sd"))
    assert np.all(mcse < 0.04 * sd)
    truncation = len(posterior.data) / ATOMS["blocked"] * (sampler == "blocked")
    np.testing.assert_array_less(
        np.abs(mean - expected), Z * mcse + (2e-3 + truncation) * np.maximum(np.abs(expected), sd)
    )


USUAL = {("urn", "survival", "decreasing", True)}
TABLE = {
    *itertools.product(ATOMS, ["survival", "recurrent", "panel"], ["rectangular"], [False, True]),
    ("urn", "survival", "bathtub", True),
    ("stick", "survival", "accelerated", True),
    ("blocked", "panel", "gaussian", True),
    ("urn", "recurrent", "decreasing", True),
    ("urn", "panel", "accelerated", True),
    ("urn", "survival", "gaussian", False),
}


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize(
    ("sampler", "kind", "name", "covariates"),
    [pytest.param(*row, marks=[] if row in USUAL else [pytest.mark.thorough]) for row in sorted(USUAL | TABLE)],
)
def test_subjects_match_the_oracle(sampler, kind, name, covariates):
    options = {"sampler": sampler, "atoms": ATOMS[sampler], "coefficients": Normal(*PRIOR) if covariates else None}
    model = pp.KernelMixture(KERNELS[name][0], mass=MASS, scale=SCALE, **options)
    posterior = pp.fit(subjects(kind, covariates)[0], model, num_chains=32, num_samples=256, thinning=4)
    query = {"z": QUERY} if covariates else None
    estimates = [posterior.intensity(TARGETS, query), posterior.cumulative(TARGETS, query)]
    assert_matches(posterior, estimates, exact(kind, name, covariates), sampler)


@pytest.mark.parametrize("source", ["raster", "marks"])
@pytest.mark.thorough
def test_spatial_regression_matches_the_oracle(source):
    values, (v, weights) = np.array([[0.0, 1.5], [-1, 0.5], [2, -0.3]]), even(*widened(BOX, 1.8), count=60)
    marks, population, targets = np.array([1.0, 2, 0, 2, 1, 2]), np.array([0.0, 0, 0, 1, 1, 2]), XY[[0, 4]] + 0.05
    across, up = (
        np.diff(ndtr((edges[:, None] - v[:, axis]) / 0.6), axis=0)
        for axis, edges in enumerate((np.arange(4), np.arange(1, 4)))
    )

    def at_theta(theta):
        risk = np.exp(theta * (values - values.mean())) if source == "raster" else np.ones((3, 2))
        at_places = [
            risk[xy[:, 0].astype(int), xy[:, 1].astype(int) - 1, None]
            * stats.norm.pdf(xy[:, None], v, 0.6).prod(axis=2)
            for xy in (XY, targets)
        ]
        covered = np.einsum("ab,av,bv->v", risk, across, up)
        corner = risk[0, 0] * (ndtr((0.5 - v[:, 0]) / 0.6) - ndtr(-v[:, 0] / 0.6)) * up[0]
        if source == "marks":
            at_places[0] *= np.exp(theta * (marks - population.mean()))[:, None]
            covered, corner = np.array([covered, corner]) * np.exp(theta * (population - population.mean())).mean()
        return exact_mixture(
            at_places[0], np.vstack([at_places[1], covered, corner]), MASS * weights, SCALE, 2 * covered
        )

    x, y = np.meshgrid([0.5, 1.5, 2.5], [1.5, 2.5], indexing="ij")
    raster = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": values.ravel()})
    data = pp.Points(
        XY,
        BOX,
        replicates=2,
        **{"raster": raster} if source == "raster" else {"marks": marks, "population": population},
    )
    model = pp.KernelMixture(pp.kernels.Gaussian(0.6), mass=MASS, scale=SCALE, coefficients=Normal(*PRIOR))
    posterior = pp.fit(data, model, num_samples=256, thinning=4)
    estimates = [posterior.intensity(targets), posterior.expected_count(), posterior.expected_count([(0, 0.5), (1, 2)])]
    assert_matches(posterior, estimates, over_theta(at_theta), "urn")

    theta = posterior.params["coefficients"].draws[..., 0]
    name, old = ("z", 0.0) if source == "raster" else ("x0", population.mean())
    np.testing.assert_allclose(
        posterior.intensity(targets[0], {name: 3}).draws, np.exp(theta * (3 - old)) * estimates[0].draws[..., 0]
    )
    new = pp.Points(targets[:1], BOX, **{} if source == "raster" else {"marks": [2.0], "population": population})
    rate = estimates[0].draws[..., 0] * (1 if source == "raster" else np.exp(theta * (2 - old)))
    assert posterior.log_score(new) == pytest.approx(np.log(np.mean(rate * np.exp(-estimates[1].draws))))
    patterns = [posterior.simulate(seed) for seed in range(30)]
    assert abs(np.mean(counts := list(map(len, patterns))) - 2 * estimates[1].mean) < Z * stats.sem(counts)
    assert source == "raster" or pd.concat([each.marks for each in patterns])["x0"].mean() > population.mean() + 0.2
