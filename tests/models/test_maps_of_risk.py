"""Maps with groups, an exposure or times, as users meet them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import jaxpp as pp
from experiments import map_coverage as truths
from jaxpp.terms import Cycle, Field, Smooth, Trend
from tests.checks import Z

SQUARE = truths.SQUARE
TRIANGLE = shapely.Polygon([(500_000, 4_100_000), (520_000, 4_100_000), (500_000, 4_115_000)])
PIXELS = pd.DataFrame((np.indices((10, 10)).reshape(2, -1).T + 0.5) / 10, columns=["x", "y"])
PEOPLE = PIXELS.assign(people=np.where(PIXELS.x < 0.3, 100.0, 1.0) * (PIXELS.y < 0.9))
QUICK = {"num_chains": 4, "num_warmup": 40, "num_samples": 64}


def assert_holds(estimate, truth):
    np.testing.assert_array_less(np.abs(estimate.mean - truth), Z * estimate.sd)


def of_people(rate=10, seed=0):
    return pp.simulate(lambda x, y: rate * np.where(x < 0.3, 100, 1) * (y < 0.9), SQUARE, seed=seed).xy


@pytest.fixture(scope="module")
def everything():
    """Two groups over 2024, of which one is three times as common. Both double in the second half of the year."""
    rng = np.random.default_rng(0)
    xy = of_people(20)
    days = 366 * np.where(rng.random(len(xy)) < 1 / 3, 0, 0.5) + rng.uniform(0, 183, len(xy))
    time, group = (
        pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"),
        rng.choice(["a", "b"], len(xy), p=[0.25, 0.75]),
    )
    data = pp.Points(xy, SQUARE, exposure=PEOPLE, group=group, time=time, time_window=("2024-01-01", "2025-01-01"))
    with pytest.warns(pp.ConvergenceWarning):
        return pp.fit(data, pp.Additive(Trend(rough=True), Field(by="group", size=0.1)), **QUICK)


@pytest.mark.slow
def test_a_hot_spot_among_the_cases_is_found_and_none_is_made_up():
    hot, flat = (truths.scores(truths.cases_and_controls(peak, seed=0)) for peak in (3, 1))
    assert hot[2] and hot[3] and flat[3] and min(hot[0], flat[0]) > 0.9


@pytest.mark.thorough
def test_a_moving_hot_spot_is_followed():
    coverage, at_spot, found, converged = truths.scores(result := truths.moving_spot(seed=0))
    assert coverage > 0.85 and at_spot > 0.6 and found and converged
    post, spot = result.posterior, [(0.55, 0.75), (0.25, 0.45)]
    late, early = (post.expected_count(spot, time=span) for span in ((0.6, 1), (0, 0.4)))
    assert (late / early).probability_above(1.5) > 0.99 and post.check().p_value > 0.01
    assert post.plot(kind="ratio", time=[0.75, 0.1]).images[0].get_array().max() > 2
    assert len(post.plot(kind="effects").figure.axes) == 9  # four maps with their colour bars, and the trend


@pytest.mark.thorough
def test_chorleys_ratio_is_finite_and_converged_everywhere(shared):
    table, window = pd.read_csv(shared / "chorley.csv"), shapely.Polygon(pd.read_csv(shared / "chorley_window.csv"))
    post = pp.fit(pp.Points(table[["x", "y"]], window, group=table["marks"]), pp.Additive(Field(by="group")))
    ratio = post.density(None, {"group": "larynx"}) / post.density(None, {"group": "lung"})
    assert 0.5 < ratio.mean.min() < ratio.mean.max() < 2
    assert pp.diagnose(ratio.draws[..., ::25])["rhat"].max() < 1.02


@pytest.mark.parametrize(
    "model",
    [pp.LogGaussian(10, 0.5, 0.1), *(pytest.param(each, marks=pytest.mark.slow) for each in (pp.Additive(), None))],
    ids=lambda model: type(model).__name__,
)
def test_rates_are_per_head_and_counts_are_for_all_the_people(model):
    post = pp.fit(data := pp.Points(of_people(), SQUARE, exposure=PEOPLE), model)
    assert_holds(post.intensity([[0.1, 0.5], [0.4, 0.5]]), 10)
    assert_holds(post.expected_count(), len(data))
    assert_holds(post.expected_count(shapely.box(0.2, 0, 0.5, 1)), 10 * 0.9 * 10.2)
    new = post.simulate(seed=1)
    assert new.xy[:, 1].max() < 0.9 and np.mean(new.xy[:, 0] < 0.3) > 0.93
    assert abs(len(new) - len(data)) < Z * np.sqrt(2 * len(data)) and post.check().p_value > 0.01
    twice = pp.Points(data.xy, SQUARE, exposure=PEOPLE.assign(people=2 * PEOPLE.people))
    assert post.log_score(twice) < post.log_score(data) - len(data) / 2


@pytest.mark.slow
def test_a_rasters_effect_may_be_curved():
    height = np.sin(40 * PIXELS.x * PIXELS.y)

    def rate(x, y):
        return 500 * np.exp(1.5 * height.to_numpy()[10 * (10 * x).astype(int) + (10 * y).astype(int)] ** 2)

    data = pp.Points(pp.simulate(rate, SQUARE).xy, SQUARE, raster=PIXELS.assign(height=height))
    curve = pp.fit(data, pp.Additive(Field(), Smooth("height"))).effect("height", [-0.9, 0, 0.9])
    assert_holds(curve[[0, 2]] / curve[1], np.exp(1.5 * 0.81))


def test_queries_take_a_group_and_a_time(everything):
    rates = everything.intensity([0.1, 0.5], {"group": ["a", "b"]}, time=["2024-03-01", "2024-10-01"])
    assert_holds(rates, 20 / 366 * np.outer([0.25, 0.75], [2 / 3, 4 / 3]))
    assert_holds(everything.intensity([0.1, 0.5], {"group": "b"}), 15 / 366)
    halves = ("2024-01-01", "2024-07-02"), ("2024-07-02", "2025-01-01")
    early, late, whole = (everything.expected_count(None, {"group": "b"}, time=each) for each in (*halves, None))
    np.testing.assert_allclose((early + late).draws, whole.draws)
    assert_holds(whole, np.sum(everything.data.group == "b"))
    density = everything.density(truths.FINE, {"group": "a"}, time="2024-05-05")
    assert density.mean.mean() == pytest.approx(1, abs=0.01)
    assert everything.predict_count(time=halves[0], covariates={"group": "b"}).mean == pytest.approx(early.mean)


def test_it_is_simulated_scored_checked_and_saved(everything, tmp_path):
    data, new = everything.data, everything.simulate(seed=1)
    tables = [pd.crosstab(each.group, each.time > "2024-07-02").to_numpy() for each in (data, new)]
    np.testing.assert_array_less(np.abs(tables[0] - tables[1]), Z * np.sqrt(2 * tables[0]))
    by_hand = -sum(everything.expected_count(None, {"group": level}).draws for level in "ab")
    few = pp.Points(
        data.xy[:2], SQUARE, group=pd.Categorical(["a", "b"]), time=data.time[:2], time_window=data.time_window
    )
    for place, level, time in zip(few.xy, few.group, few.time, strict=True):
        by_hand += np.log(everything.intensity(place, {"group": level}, time=time).draws)
    np.testing.assert_allclose(everything.log_likelihood(few).sum(axis=2), by_hand, rtol=1e-6)
    check = everything.check()
    assert check.p_value > 0.01 and list(check.p_values.index[3:]) == ["groups by places", "times", "times by places"]
    everything.save(tmp_path / "fit.nc")
    for other in (pp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(everything))):
        assert other.log_score(new) == pytest.approx(everything.log_score(new))


@pytest.mark.slow
def test_a_check_and_a_comparison_see_a_hot_spot_that_the_model_lacks():
    xy = np.vstack([pp.simulate(rate, SQUARE).xy for rate in (300, lambda x, y: 600 * (x < 0.3))])
    data = pp.Points(xy, SQUARE, group=np.arange(len(xy)) < len(pp.simulate(300, SQUARE)))
    assert pp.fit(data).check().p_values["groups by places"] < 0.01
    table = pp.compare(data, {"shared": None, "own": pp.Additive(Field(by="group"))}, folds=2)
    assert table.loc["shared", "difference"] < -3 * table.loc["shared", "difference_se"]


def test_figures_have_a_map_for_each_group_and_time_and_a_ratio_about_1(everything):
    figure = everything.plot(time=["2024-03-01", "2024-10-01"]).figure
    assert [ax.get_title("left") for ax in figure.axes[:2]] == ["group = a, 2024-03-01", "group = a, 2024-10-01"]
    ratio = everything.plot(kind="ratio")
    assert ratio.get_title("left") == "group = a against group = b" and ratio.images[0].norm(1.0) == pytest.approx(0.5)
    assert everything.plot(kind="ratio", threshold=3).images[0].get_array().max() < 0.01


def test_long_coordinates_do_not_collide():
    ax = pp.fit(pp.simulate(1e-6, TRIANGLE), pp.LogGaussian(10, 5000, 0.1)).plot()
    ax.figure.canvas.draw()
    labels = [each for each in ax.get_xticklabels() if 500_000 <= float(each.get_text()) <= 520_000]
    boxes = np.array([each.get_window_extent().intervalx for each in labels])
    assert len(boxes) > 1 and np.all(boxes[1:, 0] > boxes[:-1, 1])


ONE = [[0.5, 0.5], [0.2, 0.95]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.Points(ONE, SQUARE, exposure=PEOPLE), "exposure is 0 at row 1"),
        (lambda: pp.Points(ONE, SQUARE, exposure=PIXELS.assign(n=-9.0)), "'n' is negative"),
        (lambda: pp.Points(ONE, SQUARE, exposure=PEOPLE.assign(n=1)), "one column beside"),
        (lambda: pp.Points(ONE, SQUARE, group=["a"]), "'group' has 1"),
        (lambda: pp.Points(ONE, SQUARE, time=[1, 5], time_window=(0, 4)), "outside the window .* at row 1"),
        (lambda: pp.Points(ONE, SQUARE, time_window=(0, 4)), "Give `time`"),
        (lambda: pp.fit(pp.Points(ONE, SQUARE, group=["a", "b"]), pp.LogGaussian()), "have groups. Use Additive"),
        (lambda: pp.fit(pp.Points(ONE, SQUARE, time=[1, 2]), pp.KernelMixture()), "have times. Use Additive"),
        (lambda: pp.fit(pp.Points(ONE[:1], SQUARE, exposure=PEOPLE), pp.GammaProcess()), "cannot take a map"),
        (lambda: pp.fit(pp.Points(ONE[:1], SQUARE, exposure=PEOPLE), pp.ShrinkageMixture()), "cannot take a map"),
        (lambda: pp.fit(pp.Points(ONE, SQUARE), pp.Additive(Cycle(1))), "needs a time for each point"),
        (lambda: pp.fit(pp.Points(ONE, SQUARE), pp.Additive(Field("group"))), "needs the covariate 'group'"),
        (lambda: pp.fit(pp.datasets.coal(), pp.Additive(Field())), "is for Points"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_other_fits_refuse_a_time(coal_fit):
    with pytest.raises(ValueError, match="Only a fit to Points that have times"):
        coal_fit.intensity(1900, time=1900)
