"""Whole analyses of survival data: strata, intervals, competing causes, weights, and the summaries of a trial."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

import jaxpp as pp
from jaxpp.terms import Groups, Smooth, Trend
from tests.checks import Z, assert_same_posterior

COLON, MGUS = pp.datasets.colon().to_frame(), pp.datasets.mgus2().to_frame()
PATIENT = {"rx": "Obs", "sex": 0, "age": 60, "nodes": 1, "obstruct": 0}
TWO_CAUSES = pp.Cohort(
    {"relapse": 0.3, "death": 0.1}, {"arm": ["a", "b"] * 300}, coefficients={"relapse": {"arm[b]": -0.7}}, follow_up=4
)


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference.json").read_text())


@pytest.fixture(scope="module")
def colon():
    data = pp.Survival(COLON["time"], COLON["event"], COLON[list(PATIENT)])
    return pp.fit(data, pp.Additive(Trend(by="obstruct"), Smooth("age"), Smooth("nodes")))


@pytest.fixture(scope="module")
def causes():
    return pp.fit(TWO_CAUSES(0))


def assert_holds(estimate, truth):
    np.testing.assert_array_less(np.abs(estimate.mean - truth), Z * estimate.sd)


def test_colons_curved_effects_agree_with_mgcv(colon, reference):
    for name, low, high in [("nodes", 1, 5), ("nodes", 5, 15), ("age", 60, 75)]:
        effect, known = colon.effect(name, [low, high]), reference["colon"]["smooth"][f"{name}_{high}_over_{low}"]
        assert abs(np.log((effect[1] / effect[0]).draws).mean() - known["log_ratio"]) < known["se"]


@pytest.mark.slow
def test_colons_strata_and_restricted_means_agree_with_r(reference):
    known = reference["colon"]
    data = pp.Survival(COLON["time"], COLON["event"], COLON[list(PATIENT)])
    mean = pp.fit(data, pp.Additive(Trend(by="obstruct"))).coefficients["mean"]
    found = {"rxLev+5FU": mean["rx[Lev+5FU]"] - mean["rx[Lev]"], "rxObs": -mean["rx[Lev]"]} | dict(mean)
    for name, value in known["stratified_by_obstruct"]["coef"].items():
        assert abs(found[name] - value) < 0.5 * known["stratified_by_obstruct"]["se"][name]
    arms = pp.fit(pp.Survival(COLON["time"], COLON["event"], COLON[["rx"]]), pp.Additive(Trend(by="rx")))
    for name, value in known["restricted_mean_1826"].items():
        assert abs(arms.restricted_mean(1826, {"rx": name[3:]}).mean - value) < 0.5 * known["restricted_mean_se"][name]


def test_mgus2_agrees_with_r(reference):
    known, columns = reference["mgus2"], (MGUS["time"], MGUS["outcome"])
    post = pp.fit(pp.Survival.from_outcomes(*columns, MGUS[["age", "sex"]], censored="censored"))
    plain = pp.fit(pp.Survival.from_outcomes(*columns, censored="censored"))
    for cause in ("death", "progression"):
        expected, errors = (np.array([*known[cause][name].values()]) for name in ("coef", "se"))
        np.testing.assert_array_less(np.abs(post.coefficients.loc[cause, "mean"] - expected), 0.5 * errors)
        incidence = plain.incidence(known["times"], cause=cause).mean
        np.testing.assert_array_less(np.abs(incidence - known["incidence"][cause]), known["se"][cause])


def test_bcdeter_agrees_with_r(reference, shared):
    table, known = pd.read_csv(shared / "bcdeter.csv"), reference["bcdeter"]
    post = pp.fit(pp.Survival.from_intervals(table["lower"], table["upper"], table[["treat"]]))
    assert isinstance(post.model, pp.GammaChain)
    assert abs(post.coefficients.loc["treat", "mean"] - known["weibull_log_hazard_ratio"]) < 0.5 * known["se"]


@pytest.mark.parametrize(
    "model",
    [pp.GammaChain(), *(pytest.param(each, marks=pytest.mark.slow) for each in (pp.LogGaussian(), pp.Additive()))],
)
def test_intervals_give_the_true_survival(model, tmp_path):
    cohort = pp.Cohort(1.0, 4000, follow_up=4, visits=8, interval_censored=True)
    post = pp.fit(cohort(0), model)
    assert_holds(post.survival([1, 2]), np.exp([-1, -2]))
    assert post.survival(1).sd < 0.01 and post.check().p_values.min() > 1e-3
    assert len(post.simulate().to_frame().query("lower < upper < inf")) > 3800
    post.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pp.load(tmp_path / "fit.nc").data.to_frame(), post.data.to_frame())


@pytest.mark.slow
def test_a_failed_check_names_the_term_that_finds_both_hazard_ratios():
    changing = {"treated": lambda t: np.where(t < 1, -1, 1) * np.log(3)}
    data = pp.Cohort(0.3, {"treated": [0, 1] * 500}, coefficients=changing, follow_up=2)(0)
    assert "Trend(by='treated')" in repr(pp.fit(data, pp.GammaChain()).check())
    post = pp.fit(data, pp.Additive(Trend(by="treated")))
    lower, upper = post.effect("trend by treated", [0.5, 1.5]).interval(0.999)
    assert lower[0] < 1 / 3 < upper[0] < 1 < lower[1] < 3 < upper[1]


def test_the_summaries_are_those_of_the_survival_curve(colon):
    times = np.linspace(365, 1826, 400)
    curve = colon.survival(times, PATIENT).draws
    conditional = colon.survival(times, PATIENT, given=365).draws
    np.testing.assert_allclose(conditional, curve / curve[..., :1], rtol=1e-4)
    area = colon.restricted_mean(1826, PATIENT, given=365).draws
    np.testing.assert_allclose(area, 365 + trapezoid(conditional, times), rtol=1e-4)
    medians = colon.median_survival(ill := PATIENT | {"nodes": 15}).draws[0, :3]
    np.testing.assert_allclose(np.diag(colon.survival(medians, ill).draws[0, :3]), 0.5, rtol=1e-4)
    assert np.isinf(colon.median_survival(PATIENT | {"rx": "Lev+5FU"}).median)


def test_an_average_is_over_the_rows_and_one_row_takes_the_rest_from_the_data(colon):
    rows = COLON[list(PATIENT)]
    each = colon.survival([365, 1826], rows[:5]).draws
    np.testing.assert_allclose(colon.survival([365, 1826], rows[:5], average=True).draws, each.mean(axis=2), rtol=1e-5)
    whole, partial = (colon.survival(1826, z, average=True).draws for z in (rows.assign(rx="Lev"), {"rx": "Lev"}))
    np.testing.assert_allclose(partial, whole)


@pytest.mark.parametrize(
    "model",
    [pp.GammaProcess(), pp.IndependentGamma()]
    + [pytest.param(each, marks=pytest.mark.slow) for each in (pp.VoronoiSteps(), pp.KernelMixture(), pp.Additive())],
    ids=lambda model: type(model).__name__,
)
def test_every_model_takes_competing_causes(model, tmp_path):
    post = pp.fit(pp.Cohort({1: 0.3, 2: 0.1}, 400, follow_up=4)(0), model)
    first, second, survival = post.incidence(2, cause=1), post.incidence(2, cause=2), post.survival(2)
    assert_holds(first, 0.75 * -np.expm1(-0.8))
    assert_holds(post.restricted_mean(2), -np.expm1(-0.8) / 0.4)
    assert_holds(post.median_survival(), np.log(2) / 0.4)
    assert abs(first.mean + second.mean + survival.mean - 1) < Z * survival.sd / 30
    post.save(tmp_path / "fit.nc")
    assert pp.load(tmp_path / "fit.nc").incidence(2, cause=1).mean == pytest.approx(first.mean, abs=Z * first.sd / 30)


def test_each_cause_has_its_own_hazard_and_coefficients(causes):
    assert_holds(causes.params["coefficients"], [0, -0.7])
    assert list(causes.coefficients.index) == [("death", "arm[b]"), ("relapse", "arm[b]")]
    assert_holds(causes.cumulative(2, {"arm": "a"}, cause="relapse"), 0.6)
    parts = [causes.incidence([1, 4], {"arm": "b"}, cause=cause, given=0.5) for cause in ("death", "relapse")]
    np.testing.assert_allclose((parts[0] + parts[1] + causes.survival([1, 4], {"arm": "b"}, given=0.5)).draws, 1)
    assert pickle.loads(pickle.dumps(causes)).coefficients.equals(causes.coefficients)


def test_competing_causes_are_checked_simulated_scored_and_studied(causes):
    assert causes.check().p_values.min() > 1e-3
    counts = [each.to_frame()["outcome"].value_counts() for each in (causes.data, causes.simulate())]
    assert np.all(np.abs(counts[0] - counts[1]) < Z * np.sqrt(2 * counts[0]))
    assert causes.log_likelihood().shape[2] == 600
    metrics = {"bias": pp.metrics.bias(), "arm": pp.metrics.coefficient_bias("relapse: arm[b]")}
    table = pp.study(TWO_CAUSES, {"chain": pp.GammaChain()}, metrics, repeats=2)
    assert np.all(table["bias"].abs() < 0.1) and np.all(table["arm"].abs() < 0.6)


def test_figures_have_a_curve_for_each_group_and_the_numbers_at_risk(colon, causes):
    ax = colon.plot(kind="survival", by="rx")
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["rx = Obs", "rx = Lev", "rx = Lev+5FU", "Kaplan-Meier"]
    assert {str(size) for size in COLON["rx"].value_counts()} < {text.get_text() for text in ax.texts}
    incidence = causes.plot(kind="incidence", by="arm", cause="relapse")
    for line, steps in zip(incidence.lines, incidence.patches, strict=True):
        assert abs(line.get_ydata()[-1] - steps.get_data().values[-1]) < 0.04
    assert len(colon.plot(kind="coefficients").get_yticks()) == len(colon.coefficients)


def test_an_outcome_that_is_spelt_in_two_ways_is_pointed_out():
    with pytest.warns(UserWarning, match=r"'Alive\.' and 'alive' in 'outcome' are fitted as different outcomes"):
        pp.Survival.from_outcomes([1, 2, 3], ["alive", "Alive.", "dead"], censored="alive")


def test_a_row_of_some_weight_is_so_many_rows():
    table = pd.DataFrame({"time": [1.5, 2.25, 3, 4.5], "event": [1, 0, 1, 1], "x": [0, 1, 1, 0.5], "n": [3, 20, 0, 7]})
    rows = table.loc[table.index.repeat(table["n"])]
    weighted = pp.Survival(table["time"], table["event"], table[["x"]], weights=table["n"])
    repeated = pp.Survival(rows["time"], rows["event"], rows[["x"]], window=(0, 4.5))
    first, second = (pp.fit(data, pp.GammaChain(4)).cumulative([2, 4]).draws for data in (weighted, repeated))
    assert_same_posterior(np.log(first), np.log(second))
    panel = pp.Panel(["a", "a", "b"], [1, 2, 3], [0, 2, 1], weights=[2, 2, 3])
    assert (panel.subjects, len(panel)) == (5, 7)


@pytest.mark.slow
def test_terms_combine_with_a_frailty_late_entry_and_centres():
    centre = np.arange(600) % 20
    effects = np.random.default_rng(0).normal(0, 0.5, 20)

    def log_risks(z):
        return effects[z["centre"].astype(int)] + z["x"] ** 2

    covariates = {"centre": centre.astype(str), "x": np.linspace(-1, 1, 600)}
    rows = pp.Cohort(1.0, covariates, coefficients=log_risks, follow_up=3, frailty=0.4, recurrent=True)(0).to_frame()
    rows = rows[rows["time"] > 0.5]
    data = pp.Recurrent(rows["subject"], rows["time"], rows["event"], rows[["centre", "x"]], entry=0.5)
    post = pp.fit(data, pp.Additive(Trend(), Smooth("x"), Groups("centre"), frailty=True))
    assert_holds(post.params["frailty"], 0.4)
    assert_holds((curve := post.effect("x", [0, 0.9]))[1] / curve[0], np.exp(0.81))
    assert np.corrcoef(np.log(post.effect("centre", np.arange(20).astype(str)).mean), effects)[0, 1] > 0.85


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.Survival.from_intervals([1, 5, 2], [2, 3, None]), "reversed, at row 1"),
        (lambda: pp.Survival.from_intervals([1, 5], [2, 6], entry=[0, 5.5]), "comes after .* at row 1"),
        (lambda: pp.Survival.from_outcomes([1, 2], ["a", "b"], censored="none"), "'none' never occurs"),
        (
            lambda: pp.Survival.from_outcomes([1, 2], pd.Categorical(["a", "-"], ["a", "b", "-"]), censored="-"),
            "The cause 'b' has no events",
        ),
        (lambda: pp.Survival([1, 2], [1, 0], weights=[1, 2.5]), "not a whole number at row 1"),
        (lambda: pp.Panel([1, 1], [1, 2], [0, 2], weights=[1, 2]), "differs between a subject's rows at row 1"),
        (
            lambda: pp.Additive(Trend("site")).prepare(pp.Survival([1, 2, 3], [1, 1, 0], {"site": list("aab")})),
            "stratum of one subject at row 2",
        ),
        (lambda: pp.fit(pp.Survival.from_intervals([0, 1], [1, 2]), pp.KernelMixture()), "cannot take interval"),
        (lambda: pp.fit(pp.Survival.from_intervals([0, 1], [1, 2]), pp.GammaProcess()), "cannot take interval"),
        (lambda: pp.Cohort(1, 10, follow_up=1, interval_censored=True), "needs `visits`"),
        (lambda: pp.Cohort({"a": 1}, 10, coefficients={"b": 1}, follow_up=1), "a dict by the causes"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
