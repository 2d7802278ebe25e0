"""`LogGaussian` for `Points`. The sampler's exact checks are in `tests/samplers` and `tests/exact`."""

import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from numpyro import distributions as dist

import jaxpp as pp
from jaxpp.cli.main import main
from jaxpp.data.interface import unwrap
from jaxpp.data.lattice import Lattice
from jaxpp.engine import schedule
from jaxpp.terms.field import resolution
from tests.checks import SMALLEST_P, Z, assert_mean
from tests.engine.test_checkpoint import interrupt_after
from tests.samplers.lattice_reference import RASTER, WINDOW, model, points

SQUARE, BINS = [(0, 1), (0, 1)], 16
short_runs = pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning", "ignore:The lengthscale is about")


def hill(x, y):
    return 100 + 2000 * np.exp(-((x - 0.3) ** 2 + (y - 0.7) ** 2) / 0.05)


HILL = pp.simulate(hill, SQUARE)


@pytest.fixture(scope="module")
def hill_fit():
    return pp.fit(HILL, pp.LogGaussian(BINS))


@pytest.fixture(scope="module")
def raster_fit():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pp.fit(points(150), model((9, 6)), num_samples=64, thinning=2)


def test_it_finds_a_hill(hill_fit):
    places = np.array([[0.28, 0.72], [0.9, 0.1]])
    estimate = hill_fit.intensity(places)
    np.testing.assert_array_less(np.abs(estimate.mean - hill(*places.T)), 3 * estimate.sd)
    np.testing.assert_allclose(estimate.probability_above(500), [1, 0])
    assert set(hill_fit.params) == {"mean", "lengthscale", "amplitude", "bins"}
    assert "on a lattice of 16 x 16 cells" in repr(hill_fit)
    assert hill_fit.check().p_value > 0.01
    assert abs(len(hill_fit.simulate()) - len(HILL)) < Z * (2 * len(HILL)) ** 0.5


def test_boxes_polygons_and_the_map_add_up_alike(hill_fit):
    box = hill_fit.expected_count([(0.11, 0.52), (0.3, 0.97)]).draws
    np.testing.assert_allclose(hill_fit.expected_count(shapely.box(0.11, 0.3, 0.52, 0.97)).draws, box)
    np.testing.assert_allclose(hill_fit.intensity().mean.mean(), hill_fit.expected_count().mean)
    terms = np.log(hill_fit.intensity(HILL.xy).draws).sum(axis=2) - hill_fit.expected_count().draws
    assert hill_fit.log_score(HILL) == pytest.approx(np.logaddexp.reduce(terms, axis=None) - np.log(terms.size))


def test_utm_coordinates_give_the_same_map(hill_fit):
    origin = np.array([512_000, 6_200_000])
    moved = pp.fit(pp.Points(origin + 2000 * HILL.xy, np.add.outer(origin, [0, 2000])), pp.LogGaussian(BINS))
    for ours, theirs, factor in [
        (moved.intensity(np.add(origin, [600, 1400])), hill_fit.intensity([0.3, 0.7]), 2000**-2),
        (moved.params["lengthscale"], hill_fit.params["lengthscale"], 2000),
    ]:
        assert abs(ours.mean - factor * theirs.mean) < Z * np.hypot(ours.mcse, factor * theirs.mcse)


def test_a_flat_pattern_comes_out_flat():
    means = pp.fit(pp.simulate(400, SQUARE), pp.LogGaussian(BINS)).intensity().mean
    assert means.std() < 0.05 * means.mean()


@pytest.mark.parametrize("size", [0, 1])
def test_next_to_no_points_give_a_small_count(size):
    posterior = pp.fit(pp.Points(np.full((size, 2), 0.4), SQUARE), pp.LogGaussian(BINS))
    assert 0.1 < posterior.expected_count().mean < size + 1


def test_a_raster_keeps_its_detail_inside_a_cell(raster_fit):
    """The two places are in one cell of the lattice, and in neighbouring pixels."""
    draws, slope = raster_fit.intensity([[0.1, 0.2], [0.32, 0.2]]).draws, RASTER.set_index(["x", "y"])["slope"]
    theta = raster_fit.params["coefficients"].draws[..., 0]
    np.testing.assert_allclose(np.log(draws[..., 1] / draws[..., 0]), theta * (slope.iloc[5] - slope.iloc[0]))
    assert_mean(2 * raster_fit.expected_count().draws[..., None], 150)
    assert shapely.intersects_xy(WINDOW, raster_fit.simulate().xy).all()


@short_runs
def test_means_use_the_steps_that_thinning_leaves_out():
    every, thinned = (pp.fit(HILL, pp.LogGaussian(BINS), num_samples=n, thinning=64 // n) for n in (64, 8))
    np.testing.assert_allclose(thinned.intensity().mean, every.intensity().mean, rtol=1e-4)
    np.testing.assert_allclose(thinned.expected_count().mean, every.expected_count().mean, rtol=1e-4)
    assert np.abs(thinned.intensity().draws.mean(axis=(0, 1)) / every.intensity().mean - 1).max() > 0.05


def test_a_small_budget_keeps_only_the_draws_that_convergence_needs(monkeypatch):
    monkeypatch.setattr(schedule, "STORAGE_BUDGET", 1000)
    facts = pp.fit(HILL, pp.LogGaussian(BINS)).diagnostics
    assert facts["converged"] and 512 < facts["num_chains"] * facts["num_samples"] <= 1024


@short_runs
def test_a_resumed_run_has_the_same_draws_though_a_chain_is_padding(tmp_path, monkeypatch):
    def run(**options):
        return pp.fit(HILL, pp.LogGaussian(BINS), num_chains=5, num_samples=8, **options).expected_count().draws

    whole = run()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(3, patch)
        run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run"), whole)


@short_runs
def test_the_command_line_draws_it(tmp_path, capsys):
    pd.DataFrame(HILL.xy, columns=["x", "y"]).to_csv(tmp_path / "trees.csv", index=False)
    options = "--x x --y y --window 0 1 0 1 --model log-gaussian --bins 16x16 --samples 64"
    assert main(["fit", str(tmp_path / "trees.csv"), *options.split(), "--out", str(tmp_path / "out")]) == 0
    assert "16 x 16 cells" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "intensity.csv")["mean"].mean() == pytest.approx(len(HILL), rel=0.05)


def clusters(width, rng):
    return np.clip(rng.random((40, 2)).repeat(8, axis=0) + width * rng.normal(size=(320, 2)), 0, 1)


@pytest.mark.slow
def test_tight_clusters_refine_the_default_lattice_and_warn_on_a_given_one():
    rng = np.random.default_rng(0)
    loose, tight = (pp.Points(clusters(width, rng), SQUARE) for width in (0.08, 0.01))
    shapes = [pp.LogGaussian().prepare(data).likelihood.counts.shape for data in (loose, tight)]
    assert shapes[0] == (48, 48) and shapes[1][0] > 64
    with pytest.warns(UserWarning, match="cells of the 16 x 16 lattice are 0.0625 wide"):
        pp.fit(tight, pp.LogGaussian(BINS))


@pytest.mark.slow
def test_points_that_crowd_get_smaller_cells_but_no_shorter_waves():
    """Halving cells of width h gains (h / sd)^2 / 16 on a normal peak: 0.009 at 48 cells, and 0.002 at 96."""
    crowded = pp.Points(np.random.default_rng(0).normal(0.5, 0.055, (700, 2)), SQUARE)
    assert pp.LogGaussian().prepare(crowded).resolution == ((48, 48), (96, 96))
    assert pp.LogGaussian().prepare(HILL).resolution == ((48, 48), (48, 48))
    together = pp.LogGaussian().prepare_many([HILL, crowded])
    assert together.scales.shape[1:] == (61, 61) and together.likelihood.counts.shape[1:] == (96, 96)


@pytest.mark.parametrize(
    ("data", "arguments", "cause"),
    [
        (pp.Points(np.ones((2, 3)), [(0, 1)] * 3), {}, "one or two axes, and these have 3.*KernelMixture"),
        (HILL, {"frailty": True}, "Points have none"),
        (HILL, {"bins": "rule"}, "number of cells a side"),
        (HILL, {"bins": (0, 0.5, 1)}, "number of cells a side"),
        (HILL, {"bins": 5000}, "at most 2,048 cells a side"),
        (HILL, {"coefficients": 1.0}, "no covariates"),
        (pp.Events([1, 2], (0, 9)), {"bins": (9, 4)}, "edges that increase"),
    ],
)
def test_what_does_not_apply_is_refused(data, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pp.fit(data, pp.LogGaussian(**arguments))


def test_points_along_lines_are_named_and_do_not_refine_the_lattice():
    rng = np.random.default_rng(0)
    along = rng.random(300)
    xy = np.vstack([np.column_stack([along, 0.3 + 0.4 * along**2]), rng.random((200, 2))])
    road = unwrap(pp.Points(xy, SQUARE))
    assert pp.LogGaussian()._field._lattices(road) == [(48, 48)]
    assert "lie along lines" in resolution.too_coarse(Lattice(48, 48), road, 0.02)
    tight = (rng.random((50, 2)).repeat(10, axis=0) + rng.normal(0, 0.002, (500, 2))) % 1
    for other in (tight, rng.random((500, 2)).round(2)):
        assert resolution.share_on_lines(unwrap(pp.Points(other, SQUARE))) == 0


STRIP = shapely.Polygon([(0, 0), (0.025, 0), (1, 0.975), (1, 1), (0.975, 1), (0, 0.025)])
AWKWARD = {
    "long window": lambda: pp.simulate(lambda x, y: 4 * np.exp(np.sin(x / 8)), [(0, 100), (0, 1)]),
    "thin polygon": lambda: pp.simulate(lambda x, y: 6000 * np.exp(np.sin(6 * x)), STRIP),
    "one axis": lambda: pp.Points(np.random.default_rng(0).beta(2, 2, (300, 1)), [(0, 1)]),
    "one place": lambda: pp.Points(np.full((50, 2), 0.3), SQUARE),
    "repeats": lambda: pp.Points(np.random.default_rng(0).random((60, 2)).repeat(4, axis=0), SQUARE),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The lengthscale is about")
@pytest.mark.parametrize("name", AWKWARD)
def test_defaults_converge_on_awkward_patterns(name):
    data = AWKWARD[name]()
    count = pp.fit(data, pp.LogGaussian()).expected_count()
    assert abs(count.mean - len(data)) < count.sd < 1.2 * len(data) ** 0.5


@pytest.mark.thorough
def test_every_parameter_may_be_fixed():
    posterior = pp.fit(points(150), model((12, 8), lengthscale=1, amplitude=0.5, coefficients=[0.2, 0.4]))
    assert [name for name, estimate in posterior.params.items() if np.any(estimate.sd)] == ["mean"]
    assert_mean(2 * posterior.expected_count().draws[..., None], 150)


@pytest.mark.thorough
def test_a_bounded_prior_on_a_coefficient_holds_though_the_data_disagree():
    data = points(150)
    table = pp.fit(data, model((12, 8), coefficients=dist.Uniform(-2, -0.1))).coefficients
    assert table["upper"].max() < -0.1 and table["mean"]["age"] > -0.15


@pytest.mark.thorough
def test_with_next_to_no_field_bei_gives_the_exact_poisson_regression(shared):
    xy, raster = pd.read_csv(shared / "bei.csv")[["x", "y"]], pd.read_csv(shared / "bei_covariates.csv")
    table = pp.fit(pp.Points(xy, [(0, 1000), (0, 500)], raster=raster), pp.LogGaussian(amplitude=1e-4)).coefficients
    errors = np.array([0.00228864, 0.255828])
    np.testing.assert_array_less(np.abs(table["mean"] - [0.02145649, 5.848433]), 0.5 * errors)
    np.testing.assert_allclose(table["sd"], errors, rtol=0.15)


@pytest.mark.thorough
def test_it_is_compared_calibrated_and_fitted_in_batches():
    scores = pp.compare(HILL, {"coarse": pp.LogGaussian(2), "fine": pp.LogGaussian(BINS)}, folds=2)
    assert scores.index[0] == "fine"
    calibration = pp.calibrate(model((9, 6)), points(20), repeats=32, num_chains=2, num_samples=100)
    assert len(calibration.p_values) == 10 and calibration.p_values.min() > SMALLEST_P
    stacked = pp.LogGaussian().prepare_many([HILL, pp.simulate(2000, SQUARE)])
    np.testing.assert_allclose(stacked.likelihood.counts[0].sum(), len(HILL))
