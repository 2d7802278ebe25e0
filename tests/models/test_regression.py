import dataclasses
import json
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from numpyro import distributions
from scipy import stats
from scipy.special import ndtr

import jaxpp as pp
from experiments import regression_reference
from jaxpp.numerics.arrays import cast
from tests.checks import Z, assert_same_posterior

TIMES = [30, 100, 400]
SUBJECT = {"trt": 1, "celltype": "adeno", "karno": 60, "diagtime": 5, "age": 62, "prior": 0}


@pytest.fixture(scope="module")
def veteran():
    return pp.fit(pp.datasets.veteran())


def rebuilt(table):
    return pp.Survival(table["time"], table["event"], table.iloc[:, 4:])


def test_veteran_agrees_with_the_partial_likelihood(veteran, shared):
    mean, sd, inside = regression_reference.compare("veteran", veteran, shared)
    assert mean < 0.5 and sd < 0.2 and inside
    means = json.loads((shared / "reference.json").read_text())["veteran"]["survival_at_means"]["covariates"]
    np.testing.assert_allclose(veteran.survival(TIMES, list(means.values())).mean, veteran.survival(TIMES).mean)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("name", ["lung", "flchain", "cgd", "bei"])
def test_public_data_agree_with_r(name, shared):
    mean, sd, inside = regression_reference.compare(name, pp.fit(*regression_reference.posed(name, shared)), shared)
    assert mean < 0.5 and sd < 0.2 and inside is not False


def test_the_tables_name_the_coefficients(veteran):
    table = pickle.loads(pickle.dumps(veteran)).coefficients
    assert list(table.columns[:7]) == ["mean", "sd", "lower", "upper", "ess", "rhat", "hazard_ratio"]
    np.testing.assert_allclose(table["hazard_ratio_lower"], np.exp(table["lower"]))
    assert (
        list(veteran.summary().index[:8]) == list(table.index) == list(veteran.to_arviz().posterior["covariate"].values)
    )


def test_curves_for_any_covariates(veteran):
    older, theta = SUBJECT | {"age": 72}, veteran.params["coefficients"].draws
    one, both = (
        veteran.cumulative(TIMES, SUBJECT),
        veteran.cumulative(TIMES, pd.DataFrame([SUBJECT, older]).iloc[:, ::-1]),
    )
    np.testing.assert_allclose(both.mean[0], one.mean)
    np.testing.assert_allclose(both.draws[:, :, 1], one.draws * np.exp(10 * theta[..., 6:7]))
    np.testing.assert_allclose(veteran.survival(TIMES, pd.DataFrame([SUBJECT])).draws, np.exp(-one.draws))
    assert both.to_frame().index.names == ["row", "time"]
    ax = veteran.plot(kind="survival", covariates=SUBJECT)
    times, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve[::50], veteran.survival(times[::50], SUBJECT).mean)
    assert ax.get_ylabel() == "Survival"
    plt.close("all")
    with pytest.raises(pp.DataError, match="'celltype' has a level that was not seen"):
        veteran.intensity(30, SUBJECT | {"celltype": "oat"})


def test_new_subjects_are_scored_and_simulated(veteran):
    table = veteran.data.to_frame()[::9]
    rows = table.iloc[:, 4:].to_dict("records")
    each = sum(
        event * np.log(veteran.intensity(time, z).draws) - veteran.cumulative(time, z).draws
        for time, event, z in zip(table["time"], table["event"], rows, strict=True)
    )
    assert veteran.log_score(rebuilt(table)) == pytest.approx(np.log(np.exp(each).mean()))
    copies = pd.concat([veteran.simulate(seed).to_frame() for seed in range(20)], keys=range(20))
    early = ((copies["time"] <= 20) & (copies["event"] == 1)).groupby(level=0).mean()
    expected = 1 - veteran.survival(20, veteran.data.to_frame()).mean.mean()
    assert abs(early.mean() - expected) < Z * stats.sem(early)


def test_order_units_and_offsets_change_no_prediction(veteran):
    table = veteran.data.to_frame().sample(frac=1, random_state=0)
    other = pp.fit(
        rebuilt(table.assign(time=table["time"] * 86400, age=table["age"] + 2000, karno=table["karno"] * 1e6)), seed=1
    )
    moved = other.survival(np.multiply(TIMES, 86400), SUBJECT | {"age": 2062, "karno": 6e7})
    assert_same_posterior(veteran.survival(TIMES, SUBJECT).draws, moved.draws)
    ours, theirs = (pp.KernelMixture().prepare(data) for data in (veteran.data, rebuilt(table)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9), ours, theirs)


@pytest.mark.parametrize(
    "kernel", [pp.kernels.Gaussian(), pp.kernels.Gaussian(0.05), pp.kernels.Rectangular(0.3)], ids=repr
)
def test_the_exposure_needs_no_subjects_by_atoms_matrix(kernel):
    rng = np.random.default_rng(0)
    entry, z = rng.uniform(0, 4, 3000) * (rng.random(3000) < 0.5), rng.normal(size=3000)
    exit = np.minimum(entry + rng.exponential(2, 3000), 10)
    data, atoms = pp.Survival(exit, rng.random(3000) < 0.2, z, entry=entry), np.linspace(0, 10, 500)
    problem = cast(pp.KernelMixture(kernel).prepare(data), np.float32)
    width = 0.1 if kernel == pp.kernels.Gaussian() else float(problem.target.kernel.width)
    primitive = (
        (lambda t: np.clip(t[:, None] - atoms, -width, width))
        if hasattr(kernel, "half_width")
        else (lambda t: ndtr((t[:, None] - atoms) / width))
    )
    exact = np.exp(0.8 * (z - z.mean())) @ (primitive(exit) - primitive(entry))

    def found(problem):
        region = problem.target.proportional.at_risk.at(problem.target.proportional.risks.at(np.float32([0.8])))
        return region.integral(problem.target.kernel.at_width(np.float32(width)), jax.numpy.asarray(atoms[None] / 10))

    np.testing.assert_allclose(jax.jit(found)(problem), exact, rtol=1e-4)
    sizes = [np.prod(var.aval.shape) for equation in jax.make_jaxpr(found)(problem).eqns for var in equation.outvars]
    assert max(sizes) < 3000 * 500 / 4


@pytest.mark.thorough
def test_twenty_correlated_covariates_mix():
    rng = np.random.default_rng(0)
    z = (3 * rng.normal(size=(400, 1)) + rng.normal(size=(400, 20))) * np.geomspace(1e-3, 1e3, 20)
    truth = 0.2 * (-1) ** np.arange(20) / np.geomspace(1e-3, 1e3, 20)
    time = rng.exponential(size=400) / np.exp(z @ truth)
    model = pp.KernelMixture(pp.kernels.Decreasing(), mass=2, scale=1, atoms=64)
    table = pp.fit(
        pp.Survival(np.minimum(time, 2), time < 2, z), model, num_chains=8, num_samples=500, thinning=6
    ).coefficients
    assert table["ess"].min() > 1000
    assert np.all(np.abs(table["mean"] - truth) < Z * table["sd"])


@pytest.mark.thorough
@pytest.mark.parametrize("paper", [True, False])
def test_thiotepa_lowers_the_bladder_counts(paper):
    model = pp.KernelMixture(pp.kernels.Increasing(), mass=1, scale=1e5, base=distributions.Uniform(0, 64), atoms=50)
    with pytest.warns(UserWarning, match="overdispersed"):
        posterior = pp.fit(pp.datasets.bladder(), model if paper else None)
    placebo, thiotepa = np.moveaxis(posterior.cumulative(40, {"treatment": ["placebo", "thiotepa"]}).draws, 2, 0)
    assert np.mean(thiotepa < placebo) > 0.99
    simulated = [len(posterior.simulate(seed)) for seed in range(20)]
    assert abs(np.mean(simulated) - 574) < Z * stats.sem(simulated)


@pytest.mark.thorough
def test_spatial_coefficients_are_recovered_on_a_polygon():
    rng, window = np.random.default_rng(0), shapely.Point(5, 5).buffer(5)
    field, (x, y) = rng.normal(size=(20, 20)), np.meshgrid(*[np.arange(20) / 2 + 0.25] * 2, indexing="ij")

    def intensity(x, y):
        cell = np.minimum(2 * np.stack([x, y]), 19).astype(int)
        return 1.15 * np.exp(0.6 * field[*cell]) * (1 + 8 * np.exp(-((x - 3) ** 2 + (y - 6) ** 2) / 8))

    xy, raster = pp.simulate(intensity, window).xy, {"x": x.ravel(), "y": y.ravel(), "soil": field.ravel()}
    marks = {"smokes": rng.random(len(xy)) < 0.25 * np.e / (0.75 + 0.25 * np.e)}
    data = pp.Points(xy, window, raster=raster, marks=marks, population={"smokes": np.arange(400) < 100})
    posterior = pp.fit(data, pp.KernelMixture(pp.kernels.Gaussian(1.5), mass=8))
    table = posterior.coefficients
    assert np.all(np.abs(table["mean"] - [0.6, 1]) < 3.5 * table["sd"]) and table["sd"].max() < 0.15
    assert posterior.expected_count().mean == pytest.approx(len(xy), rel=0.02)


@pytest.mark.parametrize(
    "model",
    [
        pp.GammaChain(8),
        pp.IndependentGamma(8),
        pp.GammaProcess(),
        pytest.param(pp.LogGaussian(16), marks=pytest.mark.thorough),
        pytest.param(pp.VoronoiSteps(), marks=pytest.mark.thorough),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("recurrent", [False, True])
def test_without_covariates_every_model_follows_nelson_aalen(model, recurrent):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 1, 600) * (np.arange(600) % 2)
    time, end = np.sqrt(entry**2 + rng.exponential(size=600)), entry + rng.uniform(0, 1.5, 600)
    exit, event = np.minimum(time, end), time < end
    data = (
        pp.Recurrent(np.arange(600), exit, event, entry=entry) if recurrent else pp.Survival(exit, event, entry=entry)
    )
    posterior, deaths = pp.fit(data, model), exit[event & (exit < 1.2)]
    estimate = posterior.cumulative(1.2)
    assert (
        abs(estimate.mean - np.sum(1 / ((entry < deaths[:, None]) & (exit >= deaths[:, None])).sum(axis=1)))
        < 0.6 * estimate.sd
    )
    counts = [len(posterior.simulate(seed)) for seed in range(10)]
    assert type(posterior.simulate()) is type(data) and abs(np.mean(counts) - len(data)) < Z * stats.sem(counts)


def test_a_death_at_time_zero_is_counted():
    data = pp.Survival([0, 0, 1, 2], [1, 1, 0, 1])
    assert pp.fit(data, pp.IndependentGamma(1, 1.0, 1.0)).intensity(0).mean == pytest.approx((1 + 3) / (1 + 3))
    assert pp.fit(data, pp.GammaProcess(1e-9, 1e9)).cumulative(0.5).mean > 0.49
    assert pp.KernelMixture().prepare(data).target.rows.counts.sum() == 3


def test_panel_cost_follows_the_visits():
    table = pp.datasets.bladder().to_frame()
    rows = [
        len(
            pp.KernelMixture()
            .prepare(pp.Panel(table["subject"], table["time"], table["count"] * factor))
            .target.rows.counts
        )
        for factor in (10, 10_000)
    ]
    assert rows[0] == rows[1] < len(table)


@dataclasses.dataclass(frozen=True)
class NeedsTheta:
    def value(self, x, v, z, theta):
        return theta[0]

    def integral(self, lower, upper, v, z, theta):
        return theta[0] * (upper - lower)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pp.datasets.cgd, {"coefficients": distributions.Normal(np.zeros(2))}, r"shape \(2,\), but there are 3"),
        (pp.datasets.cgd, {"coefficients": distributions.Poisson(1)}, "continuous"),
        (pp.datasets.coal, {"kernel": NeedsTheta()}, "give `coefficients` a prior"),
    ],
)
def test_bad_priors_on_coefficients_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        pp.KernelMixture(**options).prepare(data())


@pytest.mark.thorough
def test_numbers_fix_the_coefficients_and_a_kernel_may_learn_its_own():
    fixed = pp.fit(pp.Survival([1, 2, 3], [1, 0, 1], [1, 0, 5]), pp.KernelMixture(mass=2, coefficients=0.5))
    assert fixed.coefficients.loc["x0", ["mean", "sd"]].tolist() == [0.5, 0]
    np.testing.assert_allclose(fixed.intensity(1, 4).mean / fixed.intensity(1, 2).mean, np.e)
    # The intensity is theta x Gamma(2, 1), so given theta the count is negative binomial.
    model = pp.KernelMixture(NeedsTheta(), mass=2, scale=1, coefficients=distributions.LogNormal(0.0, 0.5))
    theta, grid = (
        pp.fit(pp.Events(np.linspace(0, 1, 9), (0, 1)), model).params["coefficients"],
        np.linspace(0.01, 20, 4000),
    )
    exact = np.average(grid, weights=stats.lognorm(0.5).pdf(grid) * stats.nbinom.pmf(9, 2, 1 / (1 + grid)))
    assert abs(theta.mean - exact) < Z * theta.mcse
