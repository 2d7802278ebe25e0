import pickle
from collections import defaultdict

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from numpyro import distributions
from scipy import stats

import jaxpp as pp
from jaxpp import kernels
from jaxpp.data.interface import unwrap
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.setups.blocked import MarginalSetup
from jaxpp.papers.mixture.setups.urn import UrnSetup
from jaxpp.posterior.plots.map import plot_map
from tests.checks import Z, assert_mean, assert_same_posterior
from tests.mixture_reference import BOX, HOLED, TIMES, XY, Laplace, cases

CENTRES, SHARES, VARIANCES = np.array([[0, 0], [4, 4], [-3, 3]]), np.array([0.2, 0.4, 0.4]), np.array([1, 0.5, 0.5])
PLANE = [(-10, 12), (-8, 12)]
LINE = pp.Events(TIMES, (2, 10))


@pytest.fixture(scope="module")
def paper():
    """The simulation of section 4.2, fitted with defaults."""
    rng = np.random.default_rng(0)
    which = rng.choice(3, 144, p=SHARES)
    xy = rng.normal(CENTRES[which], np.sqrt(1 + VARIANCES[which, None]))
    return pp.fit(pp.Points(pd.DataFrame(xy, columns=["east", "north"]), PLANE)), np.bincount(which)


@pytest.fixture(scope="module")
def on_polygon():
    return pp.fit(pp.Points(XY, HOLED), cases()["polygon gaussian"].model(), num_samples=128)


@pytest.mark.slow
def test_the_papers_three_clusters_are_recovered(paper):
    posterior, counts = paper
    for centre, count, variance in zip(CENTRES, counts, VARIANCES, strict=True):
        mass = posterior.mixing_mass(shapely.Point(centre).buffer(2.1))
        assert abs(mass.mean - count * -np.expm1(-(2.1**2) / (2 * variance))) < 3 * mass.sd < count
    # The broad cluster is a shoulder of its neighbour, and no clear peak. So compare heights: at centres, and between.
    places = np.vstack([CENTRES, (CENTRES + np.roll(CENTRES, 1, axis=0)) / 2])
    clusters = [stats.multivariate_normal(*law).pdf(places) for law in zip(CENTRES, 1 + VARIANCES, strict=True)]
    truth, found = counts @ np.array(clusters), posterior.intensity(places)
    assert np.all(np.abs(found.mean - truth) < 3 * found.sd)
    assert np.all(3 * found.sd[:3] < truth[:3])  # A missed cluster cannot hide in a wide posterior.
    assert posterior.mixing_mass([(6.5, 12), (-8, 1)]).mean < 1
    assert posterior.mixing_mass().mean == pytest.approx(144, rel=0.02)
    assert posterior.expected_count().mean == pytest.approx(144, rel=0.02)


def test_means_vary_less_than_draws(paper):
    estimate = paper[0].intensity([[4, 4], [10, -6]])
    assert np.all(estimate._means.sd < estimate.sd)
    assert_mean(estimate.draws[..., 0], estimate.mean[0])
    assert set(paper[0].params) == {"mass", "scale", "bandwidth", "clusters"}


def test_maps_tables_and_arviz_name_the_axes(paper):
    posterior = pickle.loads(pickle.dumps(paper[0]))
    assert "intensity[-7.25, -5.5]" in posterior.summary().index
    assert posterior.to_arviz().posterior["intensity"].coords["east"].size == 16
    assert posterior.intensity([[0, 0]]).to_frame().index.names == ["east", "north"]
    with pytest.raises(ValueError, match="kind must be"):
        posterior.plot(kind="variance")


def test_queries_on_a_polygon_agree_with_each_other(on_polygon):
    cells = (np.stack(np.meshgrid(np.arange(150), np.arange(100), indexing="ij"), axis=-1) + 0.5) / 50 + [0, 1]
    on_grid, inside = on_polygon.intensity(cells).mean, shapely.contains_xy(HOLED, *np.moveaxis(cells, -1, 0))
    np.testing.assert_allclose(on_polygon.intensity(cells[::31, 7]).mean, on_grid[::31, 7], rtol=1e-10)
    assert on_polygon.expected_count().mean == pytest.approx(on_grid[inside].sum() / 2500, rel=2e-3)
    assert on_polygon.expected_count([(0, 1), (1, 2)]).mean == pytest.approx(on_grid[:50, :50].sum() / 2500, rel=1e-3)
    corner = on_polygon.expected_count(shapely.box(0, 1, 1, 2)).mean
    assert corner == pytest.approx(on_polygon.cumulative([1, 2]).mean, rel=1e-3)
    ratio = on_polygon.intensity(XY[0]).draws / on_polygon.expected_count().draws
    np.testing.assert_allclose(on_polygon.density(XY[0]).draws, ratio)


@pytest.mark.slow
def test_hot_spots_are_mapped(on_polygon, coal_fit):
    image = on_polygon.plot(kind="exceedance", threshold=1.0).images[0]
    rows, columns = image.get_array().shape
    corner = on_polygon.intensity([1.5 / columns, 1 + 1 / rows])
    assert image.get_array()[0, 0] == pytest.approx(corner.probability_above(1.0)) and image.get_clim() == (0, 1)
    for fit, arguments in (
        (on_polygon, {"kind": "exceedance"}),
        (on_polygon, {"threshold": 1}),
        (coal_fit, {"kind": "exceedance", "threshold": 1}),
    ):
        with pytest.raises(ValueError, match="kind='exceedance'"):
            fit.plot(**arguments)
    plt.close("all")


def test_colours_span_a_mild_pattern():
    norm = plot_map(unwrap(pp.Points(XY, HOLED)), np.linspace(210, 340, 6).reshape(2, 3), "", None).images[0].norm
    assert (norm(210), norm(340)) == (0, 1)
    plt.close("all")


def test_prediction_on_a_polygon(on_polygon):
    new = pp.Points(XY[[0, 0, 3]], HOLED, replicates=2)
    each = on_polygon.intensity(new.xy).draws.prod(axis=2) * np.exp(-2 * on_polygon.expected_count().draws)
    assert on_polygon.log_score(new) == pytest.approx(np.log(each.mean()))
    patterns = [on_polygon.simulate(seed) for seed in range(40)]
    assert all(shapely.intersects_xy(HOLED, pattern.xy).all() and pattern.window is HOLED for pattern in patterns)
    counts = [len(pattern) for pattern in patterns]
    assert abs(np.mean(counts) - on_polygon.predict_count().mean) < Z * stats.sem(counts)
    with pytest.raises(pp.DataError, match="does not cover"):
        on_polygon.log_score(pp.Points([], [(0, 9), (0, 9)]))
    with pytest.raises(pp.DataError, match="does not lie within"):
        on_polygon.expected_count(shapely.box(0, 0, 1, 2))


def test_the_map_shows_the_mean_the_sd_the_window_and_the_points(on_polygon):
    mean, sd = on_polygon.plot().figure.axes[:2]
    assert mean.images[0].get_array().max() == pytest.approx(on_polygon.intensity().mean.max())
    assert sd.images[0].get_array().max() == pytest.approx(on_polygon.intensity().sd.max())
    np.testing.assert_array_equal(mean.collections[0].get_offsets(), XY)
    assert len(mean.patches[0].get_path().to_polygons()) == 2
    plt.close("all")


@pytest.mark.slow
def test_map_coordinates_and_units_change_nothing(paper):
    posterior, shift = paper[0], np.array([512_345.0, 6_123_456.0])
    moved = pp.fit(pp.Points(30 * posterior.data.xy + shift, 30 * np.array(PLANE) + shift[:, None]), seed=1)
    assert_same_posterior(posterior.intensity(CENTRES).draws, 900 * moved.intensity(30 * CENTRES + shift).draws)
    assert_same_posterior(30 * posterior.params["bandwidth"].draws, moved.params["bandwidth"].draws)


@pytest.mark.thorough
def test_repeated_points_are_kept_and_leave_the_bandwidth_above_the_rounding(paper):
    rounded = 2 * np.round(paper[0].data.xy / 2)
    posterior = pp.fit(pp.Points(rounded, PLANE))
    assert posterior.expected_count().mean == pytest.approx(144, rel=0.02)
    assert posterior.params["bandwidth"].draws.min() >= 2 - 1e-5


@pytest.mark.parametrize(
    ("times", "resolution"), [([1, 2, 4], 0), ([1, 1, 1, 2, 2, 4], 1), ([0, 0.001, *range(1, 9), 8], 0.001)]
)
def test_one_chance_tie_sets_no_high_floor(times, resolution):
    assert Observed.of(unwrap(pp.Events(times, (0, 10)))).resolution == pytest.approx(resolution, abs=1e-7)


@pytest.mark.thorough
def test_an_empty_pattern_gives_the_conjugate_answer():
    posterior = pp.fit(pp.Points([], BOX, replicates=2), cases()["plane gaussian"].model())
    covered = cases()["plane gaussian"].covered()
    assert posterior.expected_count().mean == pytest.approx(2.5 * np.mean(covered / (1 / 1.5 + 2 * covered)), rel=2e-3)
    assert pp.KernelMixture().prepare(pp.Points([], HOLED)).target.events == 0


@pytest.mark.thorough
def test_the_urn_grows_until_it_never_runs_out(monkeypatch):
    data, model = pp.Events(np.linspace(2, 10, 30), (2, 10)), pp.KernelMixture(kernels.Gaussian(0.1), mass=12, scale=1)
    roomy = pp.fit(data, model, num_samples=256)
    bucket, calls = UrnSetup.bucket, iter([16])
    monkeypatch.setattr(UrnSetup, "bucket", lambda *arguments: next(calls, None) or bucket(*arguments))
    grown = pp.fit(data, model, num_samples=256, seed=1)
    assert grown.diagnostics["capacity"] > 16 < grown.params["clusters"].draws.max()
    assert_same_posterior(roomy.params["clusters"].draws, grown.params["clusters"].draws)


@pytest.mark.parametrize("sampler", ["blocked", "stick"])
def test_chosen_atoms_follow_the_mass_and_grow_with_it(sampler):
    data = pp.Events(np.linspace(0, 1, 2000), (0, 1))
    model, heavy = (pp.KernelMixture(mass=mass, sampler=sampler) for mass in (5, 50))
    problem = model.prepare(data)
    assert heavy.prepare(data).target.slots.sum() > max(5 * problem.target.slots.sum(), 2 * 50 * np.log1p(2000 / 50))
    averages = defaultdict(float)
    review = model.review(averages | {"summary.mass": 5}, 1, problem)
    assert not review.notes and review.retry is None and not review.hopeless
    assert (
        model.review(averages | {"summary.mass": 50}, 1, problem).retry.target.slots.sum()
        >= heavy.prepare(data).target.slots.sum()
    )


@pytest.mark.parametrize(
    ("name", "direction", "floor"),
    [("increasing", np.ones(8), 2), ("decreasing", -np.ones(8), 10), ("hump", np.sign(6.5 - np.arange(2, 10)), 5)],
)
def test_shape_kernels_keep_every_draw_in_shape(name, direction, floor):
    posterior = pp.fit(cases()[name].data, cases()[name].model(), num_samples=128)
    curves = posterior.intensity(np.arange(2, 11)).draws
    assert np.all(np.diff(curves) * direction >= -1e-12)
    np.testing.assert_allclose(
        posterior.mixing_mass((floor - 1e-7, floor + 1e-7)).draws, curves.min(axis=2), atol=1e-2, rtol=1e-6
    )


def test_datetimes_give_the_answer_for_days():
    start, case = pd.Timestamp("2024-03-01"), cases()["bathtub"]
    day = np.vectorize(lambda days: start + pd.Timedelta(days=days), otypes=[object])
    data = pp.Events(day(TIMES), day([2.0, 10.0]), replicates=2)
    posterior = pp.fit(
        data, pp.KernelMixture(kernels.Bathtub(day(5.2).item()), mass=2.5, scale=1.5), thinning=4, num_samples=256
    )
    assert_mean(posterior.intensity(day(case.targets)).draws, case.exact()[:-1])


@pytest.mark.thorough
def test_the_pure_layer_runs_under_vmap():
    model = cases()["plane gaussian"].model()
    problem, keys = model.prepare(cases()["plane gaussian"].data), jax.random.split(jax.random.key(0), 1024)

    def chain(key):
        state = model.init(key, problem)
        state = jax.lax.fori_loop(0, 30, lambda i, s: model.step(jax.random.fold_in(key, i), s, problem)[0], state)
        return model.intensity(state, problem, (cases()["plane gaussian"].targets - [0, 1]) / [3, 2])

    assert_mean(np.asarray(jax.jit(jax.vmap(chain))(keys))[:, None] / 6, cases()["plane gaussian"].exact()[:-1])


class Negative(Laplace):
    def integral(self, lower, upper, v):
        return -super().integral(lower, upper, v)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (
            lambda: pp.KernelMixture(kernels.Rectangular(0.5), base=distributions.Uniform(2, 6)),
            pp.DataError,
            r"cannot be reached.* rows 5 \(8.7\), 6",
        ),
        (
            lambda: pp.KernelMixture(kernels.Increasing(), base=distributions.Uniform(2, 10)),
            pp.DataError,
            r"cannot be reached.* row 0 ",
        ),
        (lambda: pp.KernelMixture(kernels.Rectangular(0.5), scale=lambda v: v < 6), pp.DataError, "cannot be reached"),
        (lambda: pp.KernelMixture(kernels.Rectangular(0.01), atoms=3), ValueError, "3 atoms cannot reach every event"),
        (
            lambda: pp.KernelMixture(kernels.Rectangular(1), base=distributions.Uniform(50, 60)),
            ValueError,
            "cannot reach the window",
        ),
        (lambda: pp.KernelMixture(Negative()), ValueError, "negative"),
        (lambda: pp.KernelMixture(kernels.VonMises()), ValueError, "needs Events with a period"),
        (lambda: pp.KernelMixture(kernels.Hump((1, 2))), ValueError, "one coordinate for each"),
        (lambda: pp.KernelMixture(kernels.Gaussian), TypeError, r"write Gaussian\(\)"),
        (lambda: pp.KernelMixture("gaussian"), TypeError, "lacks value and integral"),
        (lambda: pp.KernelMixture(kernels.Gaussian(-1)), ValueError, "bandwidth must be"),
        (lambda: pp.KernelMixture(base=distributions.Poisson(3)), ValueError, "continuous"),
        (lambda: pp.KernelMixture(base=distributions.Normal(np.zeros(2))), ValueError, "with 1 coordinate"),
        (lambda: pp.KernelMixture(scale=lambda v: 0 * v), ValueError, "scale is 0"),
        (lambda: pp.KernelMixture(scale=np.inf), ValueError, "scale must be a finite"),
        (lambda: pp.KernelMixture(sampler="slice"), ValueError, "sampler must be"),
        (lambda: pp.KernelMixture(coefficients=distributions.Normal()), ValueError, "no covariates"),
    ],
)
def test_errors_name_the_cause(model, error, message):
    with pytest.raises(error, match=message):
        model().prepare(LINE)


def test_other_models_have_no_mixing_measure_or_map(coal_fit):
    with pytest.raises(ValueError, match="has a mixing measure"):
        coal_fit.mixing_mass()
    with pytest.raises(ValueError, match="On a line, kind must"):
        coal_fit.plot(kind="sd")


@pytest.mark.thorough
def test_redwood_beats_spatstat_held_out(shared):
    table, score = pd.read_csv(shared / "redwood.csv"), 0
    for fold in (0, 1):
        posterior = pp.fit(pp.Points(table[table.fold == fold][["x", "y"]], [(0, 1), (0, 1)]))
        score += np.log(posterior.intensity(table[table.fold != fold][["x", "y"]]).mean).sum()
        score -= posterior.expected_count().mean
    assert score > 717.0


def test_a_scale_function_need_not_make_sense_in_the_default_margin():
    table = pp.KernelMixture(scale=np.sqrt).prepare(pp.Events(np.linspace(1, 9, 30), (0, 10))).target.relative_scale
    np.testing.assert_allclose(
        jax.tree.map(jax.numpy.asarray, table).at(np.array([[-0.3, 0.4, 1.3]])), [0, 2, 10**0.5], atol=0.03
    )


def test_the_data_decide_whether_labels_are_kept():
    rng = np.random.default_rng(0)
    clustered = (rng.random((40, 2)).repeat(10, axis=0) + rng.normal(0, 0.005, (400, 2))) % 1
    smooth, tight = (
        pp.KernelMixture().prepare(pp.Points(xy, [(0, 1), (0, 1)])) for xy in (rng.random((400, 2)), clustered)
    )
    assert isinstance(smooth.setup, MarginalSetup)
    assert not isinstance(tight.setup, MarginalSetup) and not tight.has_marginal_hmc


@pytest.mark.thorough
def test_a_fit_without_labels_starts_again_with_them_if_the_kernel_turns_out_narrow(monkeypatch):
    monkeypatch.setattr("jaxpp.papers.mixture.build.likely_spread", lambda *_: 0.1)
    rng = np.random.default_rng(0)
    data = pp.Events(np.linspace(0.1, 0.9, 10).repeat(30) + rng.normal(0, 0.002, 300), (0, 1))
    assert isinstance(pp.KernelMixture().prepare(data).setup, MarginalSetup)
    lower, upper = pp.fit(data, pp.KernelMixture()).params["bandwidth"].interval(0.9999)
    assert lower < 0.002 < upper < 0.003


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
def test_the_urn_draws_the_same_on_any_number_of_cores(set_cores):
    data, draws = pp.Points(np.random.default_rng(0).beta(2, 2, (40, 2)), [(0, 1), (0, 1)]), []
    for cores in (2, 4):
        set_cores(cores)
        draws.append(pp.fit(data, num_chains=64, num_samples=16).params["bandwidth"].draws)
    np.testing.assert_array_equal(*draws)


def gentle(size, seed=0):
    return pp.simulate(lambda t: size * (0.6 + 0.8 * t), (0, 1), seed=seed)


@pytest.mark.parametrize("model", [pp.KernelMixture(), pp.ShrinkageMixture()], ids=lambda each: type(each).__name__)
def test_auto_keeps_the_urn_for_the_fewest_events_and_for_tight_clusters(model):
    rng = np.random.default_rng(0)
    tight = pp.Events(np.linspace(0.1, 0.9, 10).repeat(10) + rng.normal(0, 0.002, 100), (0, 1))
    setups = [model.prepare(each).setup for each in (gentle(20), tight, gentle(100))]
    assert setups == [UrnSetup(), UrnSetup(), MarginalSetup(for_urn=True)]
    assert model.prepare_many([gentle(100), gentle(150)]).setup == MarginalSetup(for_urn=True)
    assert model.prepare_many([gentle(100), tight]).setup == UrnSetup()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pp.KernelMixture, pp.ShrinkageMixture])
def test_without_labels_few_events_get_the_urns_posterior(kind):
    """Under the shrinkage prior's infinite scale, a wrong force on the mass would stall the move."""
    data = gentle(60)
    auto, urn = pp.fit(data, kind()), pp.fit(data, kind(sampler="urn"), num_samples=512, thinning=32)
    assert auto.diagnostics["converged"] and auto.diagnostics["glide_acceptance"] > 0.6
    assert set(auto.params) == set(urn.params) and set(urn.diagnostics) - set(auto.diagnostics) == set()

    def features(post):
        learned = [np.log(post.params[name].draws) for name in ("mass", "bandwidth", "clusters")]
        return np.dstack([post.intensity([0.02, 0.5, 0.9]).draws, *learned])

    assert_same_posterior(features(auto), features(urn))


@pytest.mark.thorough
def test_the_urn_takes_over_if_few_points_turn_out_to_lie_in_small_clusters():
    """The points come in loose threes. A few hundred atoms would give fewer clusters, and more mass."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0.05, 0.95, (40, 2)).repeat(3, axis=0) + rng.normal(0, 0.04, (120, 2))
    data = pp.Points(places.clip(0, 1), [(0, 1), (0, 1)])
    assert pp.KernelMixture().prepare(data).setup == MarginalSetup(for_urn=True)
    auto, urn = (pp.fit(data, pp.KernelMixture(sampler=sampler)) for sampler in ("auto", "urn"))
    assert auto.diagnostics["sampler"] == "urn"
    learned = ("mass", "bandwidth", "clusters")
    assert_same_posterior(*(np.dstack([np.log(post.params[name].draws) for name in learned]) for post in (auto, urn)))
