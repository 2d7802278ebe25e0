"""Whole analyses with `Additive`. Most tests share two fits, since each kind of model takes seconds to compile."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpp as pp
from experiments import additive_coverage
from jaxpp.terms import Cycle, Groups, Smooth, Trend
from tests.checks import Z
from tests.test_plain_truths import covers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVELS = {"north": 0.4, "south": 0.0, "west": -0.4}
MODEL = pp.Additive(Trend(), Cycle("year", by="site"), Smooth("heat"), Groups("site"))
FITTED, OUTBREAK, UNSEEN = 3 * 156, 200, 100  # rows


def season(weeks):
    return 0.5 * np.sin(2 * np.pi * (weeks.dt.day_of_year + 2.5) / 365.25)


def simulated():
    rng, weeks = np.random.default_rng(0), pd.date_range("2020-01-06", periods=208, freq="7D")
    rows = pd.DataFrame({"week": weeks.repeat(3), "site": list(LEVELS) * 208, "heat": rng.uniform(-2, 2, 624)})
    rows["people"] = np.where(rows.index == UNSEEN, 0, rng.uniform(900, 1100, 624))
    effects = 0.3 * rows.index / FITTED + season(rows.week) + rows.site.map(LEVELS) + 0.1 * rows.heat**2
    rows["rate"] = 0.005 * np.exp(effects)
    rows["cases"] = rng.poisson(7 * rows.people * rows.rate * rng.gamma(50, 1 / 50, 624))
    rows.loc[OUTBREAK, "cases"] *= 4
    return rows


ROWS = simulated()


def counts(rows, *, known=True):
    return pp.Counts(rows.cases if known else None, rows.week, covariates=rows[["site", "heat"]], exposure=rows.people)


def assert_near(estimate, truth):
    np.testing.assert_array_less(np.abs(estimate.mean - np.asarray(truth)), Z * estimate.sd)
    assert np.all(estimate.sd < 0.2 * estimate.mean)


@pytest.fixture(scope="module")
def fit():
    return pp.fit(counts(ROWS[:FITTED]), MODEL)


def test_each_effect_is_found_and_centred(fit):
    weeks = ROWS.week[:FITTED:40] + pd.Timedelta(days=3.5)
    assert_near(fit.effect("cycle", weeks), np.exp(season(ROWS.week[:FITTED:40])))
    assert_near(fit.effect(Trend(), weeks), np.exp(0.3 * (weeks.index / FITTED - 0.5)))
    assert_near(fit.effect("site", list(LEVELS)), np.exp(list(LEVELS.values())))
    assert_near(fit.effect("heat", 2) / fit.effect("heat", 0), np.exp(0.4))
    assert_near(fit.params["dispersion"] + 0.02, 0.04)
    observed = ROWS[:FITTED].drop(UNSEEN)
    for name, x in {"heat": ROWS.heat[:FITTED], "trend": observed.week + pd.Timedelta(days=3.5)}.items():
        np.testing.assert_allclose(np.log(fit.effect(name, x).draws).mean(axis=-1), 0, atol=2e-3)
    assert fit.params["size[cycle(year) by site]"].median < 0.1 < fit.params["size[cycle(year)]"].median


def test_the_rate_is_a_constant_times_the_effects(fit):
    row, when = {"site": "west", "heat": 1.5}, pd.to_datetime(["2020-05-01", "2021-11-11", "2023-06-01"])
    factors = fit.effect("trend", when) * fit.effect("cycle", when, row) * fit.effect("heat", 1.5)
    constant = (fit.intensity(when, row) / factors / fit.effect("site", "west")).draws
    other = fit.intensity(when[0], {"site": "north", "heat": 0}) / fit.effect("trend", when[0]) / fit.effect("heat", 0)
    other /= fit.effect("cycle", when[0], {"site": "north"}) * fit.effect("site", "north")
    np.testing.assert_allclose(constant / other.draws[..., None], 1, rtol=1e-5)


def test_a_forecast_holds_the_counts_and_widens(fit):
    later = ROWS[FITTED:]
    lower, upper = (forecast := fit.predict(counts(later, known=False))).interval(0.95)
    assert later.cases.between(lower, upper).mean() > 0.85 and np.isfinite(forecast.mean).all()
    assert list(forecast.to_frame().index.names) == ["time", "site"]
    assert np.all(
        np.diff(np.log(fit.effect("trend", ["2022-06-01", "2023-03-01", "2024-03-01"]).draws).std((0, 1))) > 0
    )
    too_far = pd.DataFrame({"week": pd.date_range("2020-01-06", periods=240, freq="7D"), "site": "west", "heat": 0.0})
    with pytest.raises(pp.DataError, match=r"beyond the fit's reach .* at rows 235 "):
        fit.predict(counts(too_far.assign(people=1000), known=False))


def test_an_unobserved_row_and_a_new_level_are_predicted(fit):
    rows = ROWS.loc[[UNSEEN, UNSEEN]].assign(people=1000, site=["south", "east"])
    seen, new = (fit.predict(counts(rows, known=False))[row] for row in (0, 1))
    assert seen.mean == pytest.approx(7000 * ROWS.rate[UNSEEN], rel=0.2)
    assert np.diff(new.interval()) > 2 * np.diff(seen.interval())


def test_a_forgotten_exposure_is_noticed(fit):
    with pytest.warns(UserWarning, match="The new rows have no exposure"):
        fit.predict(pp.Counts(None, ROWS.week[-6:], covariates=ROWS[-6:][["site", "heat"]]))


def test_queries_agree_on_one_row(fit):
    row, covariates = ROWS.loc[7], ROWS.loc[7, ["site", "heat"]].to_dict()
    week = row.week, row.week + pd.Timedelta(days=7)
    expected, dispersion = fit.expected_count(week, covariates).draws, fit.params["dispersion"].draws
    np.testing.assert_allclose(expected, 7 * fit.intensity(row.week + pd.Timedelta(days=3.5), covariates).draws, 1e-5)
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * expected * row.people))
    terms = fit.log_likelihood()
    assert terms.shape == (*expected.shape, FITTED) and not terms[..., UNSEEN].any()
    np.testing.assert_allclose(terms[..., 7], law.logpmf(row.cases), rtol=1e-4)
    for_one = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * expected))
    assert fit.predict_count(week, covariates).pmf(1) == pytest.approx(for_one.pmf(1).mean(), rel=1e-3)


def test_the_check_finds_the_outbreak(fit):
    check = fit.check()
    assert list(check.surprises.index) == [OUTBREAK] and check.surprises.site.iloc[0] == "west"
    assert abs(check.autocorrelation[1]) < Z / FITTED**0.5
    assert len(fit.simulate().to_frame()) == FITTED


def test_arviz_can_leave_each_observed_row_out(fit):
    import arviz

    with pytest.warns(UserWarning, match="Pareto"):  # for the outbreak
        assert arviz.loo(fit.to_arviz(), pointwise=True).pareto_k.size == FITTED - 1


def test_it_is_drawn_described_and_kept(fit, tmp_path):
    titles = [ax.get_title("left") for ax in fit.plot(kind="effects").figure.axes]
    assert sorted(titles) == ["cycle(year) by site", "groups(site)", "smooth(heat)", "trend"]
    assert len(fit.plot(kind="forecast", new_data=counts(ROWS[FITTED:])).figure.axes) == 3
    assert "The term groups(site) multiplies the rate by" in repr(fit.summary())
    fit.save(tmp_path / "fit.nc")
    for again in (pp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert again.model == MODEL
        np.testing.assert_array_equal(*(each.predict(counts(ROWS[-6:])).draws for each in (again, fit)))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda fit: fit.effect("wind"), "'wind' is not an effect of this fit"),
        (lambda fit: fit.effect("heat", 50), "'heat' lies far beyond its fitted values"),
        (lambda fit: fit.intensity("2021-01-01", {"site": "west"}), "The covariate 'heat' is missing"),
        (lambda fit: fit.log_likelihood(counts(ROWS, known=False)), "nothing to score"),
    ],
)
def test_a_bad_query_names_its_cause(fit, query, message):
    with pytest.raises(ValueError, match=message):
        query(fit)


def plain(values=(3, 5) * 20, **covariates):
    return pp.Counts(values, range(len(values)), covariates=covariates or None)


@pytest.mark.parametrize(
    ("data", "terms", "message"),
    [
        (plain(x=range(40)), [Smooth("wind")], "needs the covariate 'wind', which is not in the data. They have 'x'"),
        (plain(), [Cycle(52)], "is longer than the window"),
        (plain(), [Cycle(1)], "is finer than the counts can show"),
        (plain(x=[0, 1] * 20), [Smooth("x")], "'x' has only two values"),
        (plain(site=["a"] * 40), [Groups("site")], "'site' has only one group"),
        (plain([0] * 40), [], "The counts are all zero"),
        (pp.Counts([1, 2], [0, 0], [1, 1], {"x": [0, 1]}), [Trend()], "All the counts are of one interval"),
        (pp.Events(np.arange(70).repeat(3)), [Cycle(7)], "with the end one step after the last time"),
        (pp.Counts(None, range(9)), [], "rows to predict"),
        (pp.Events([1, 2.5], (0, 8), period=2), [], "give it to a Cycle"),
    ],
)
def test_bad_input_names_its_cause(data, terms, message):
    with pytest.raises(pp.DataError, match=message):
        pp.fit(data, pp.Additive(*terms))


def test_more_weights_than_memory_holds_are_refused():
    row = np.arange(400_000)
    data = pp.Counts(1 + 0 * row, row % 2, covariates={"a": row // 2, "b": (row + 1) // 2})
    with pytest.raises(MemoryError, match=r"400,002 weights.*Leave out the term groups"):
        pp.fit(data, pp.Additive(Groups("a"), Groups("b")))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.Additive(Trend), "must be an instance"),
        (lambda: pp.Additive([Trend()]), "one after another"),
        (lambda: pp.Additive(Trend(), Trend()), "repeats an earlier term"),
        (lambda: Trend(by=np.zeros(3)), "must be the name of a covariate"),
        (lambda: Cycle(-1), "period"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_resolution_follows_the_data_and_says_when_it_cannot():
    def posed(wavelength):
        rate = 200 * np.exp(0.3 * np.sin(2 * np.pi * np.arange(2000) / wavelength))
        problem = pp.Additive().prepare(data := plain(np.random.default_rng(0).poisson(rate)))
        return sum(block.centre.size for block in problem.blocks), pp.Additive().report_defaults(
            data, problem, {}
        ).notes

    (slow, _), (fast, notes), (_, too_fast) = map(posed, (900, 30, 8))
    assert fast > 2 * slow and not notes
    assert "The term trend is too coarse" in too_fast[0].text


def test_other_models_take_a_plain_series_only():
    model, (values, edges) = pp.IndependentGamma(4), ([3, 0, 5, 9], [0, 1, 2, 3, 4])
    ours, theirs = (pp.fit(each, model) for each in (plain(values), pp.Events.from_counts(values, edges)))
    np.testing.assert_array_equal(ours.intensity().mean, theirs.intensity().mean)
    assert ours.predict(plain(values)).mean == pytest.approx(values, abs=0.2)
    for data in (plain(values, x=[1, 2, 4, 3]), pp.Events([1, 2, 3], group=list("aba"))):
        with pytest.raises(pp.DataError, match=r"fits a single plain series.*Use Additive"):
            pp.fit(data, model)


@pytest.mark.slow
def test_arrivals_follow_the_local_clock_in_each_group():
    window = tuple(pd.to_datetime(["2024-02-01", "2024-06-01"]).tz_localize("Europe/Berlin"))

    def arrivals(depth):
        def rate(when):
            daily = depth * np.sin(2 * np.pi * (when.hour + when.minute / 60) / 24)
            return 60 * np.exp(daily + 0.3 * np.cos(2 * np.pi * (when.day_of_week + when.hour / 24) / 7))

        return pp.simulate(rate, window, seed=round(10 * depth)).times

    deep, shallow = arrivals(1.0), arrivals(0.4)
    data = pp.Events(deep.append(shallow), window, group=["deep"] * len(deep) + ["shallow"] * len(shallow))
    posterior = pp.fit(data, pp.Additive(Trend(), Cycle("day", by="group"), Cycle("week")))
    for group, depth in {"deep": 1.0, "shallow": 0.4}.items():
        for day in ("2024-02-14", "2024-05-15", "2024-07-10"):  # The last is a forecast.
            hours = pd.to_datetime([f"{day} {hour}:00" for hour in (6, 12, 18)]).tz_localize("Europe/Berlin")
            assert_near(posterior.effect("day", hours, {"group": group}), np.exp([depth, 0, -depth]))
    assert_near(posterior.effect("week", [0, 3.5]), np.exp([0.3, -0.3]))
    assert list(posterior.simulate().group.categories) == ["deep", "shallow"]
    assert posterior.check().p_value > 0.001


@pytest.mark.slow
def test_what_the_terms_miss_is_named_with_its_remedy():
    rng, week = np.random.default_rng(0), np.arange(400)
    with pytest.warns(UserWarning, match=r"followed a cycle with the period 25,.*add terms.Cycle\(25\)"):
        pp.fit(plain(rng.poisson(50 * np.exp(0.4 * np.sin(2 * np.pi * week / 25)))))
    with pytest.warns(UserWarning, match=r"stray from the fit together.*Add terms.Trend\(\)"):
        pp.fit(plain(rng.poisson(50 * np.exp(week / 400))), pp.Additive(Cycle(12)))
    with pytest.warns(UserWarning, match="overdispersed.*Leave `dispersion` unset"):
        pp.fit(plain(rng.poisson(50 * rng.gamma(10, 0.1, 400))), pp.Additive(Cycle(12), dispersion=False))


@pytest.mark.slow
def test_studies_and_checkpoints_take_it(tmp_path):
    def simulate(seed):
        return plain(np.random.default_rng(seed).poisson(30 * np.exp(np.sin(np.pi * np.arange(90) / 1.5))))

    model = pp.Additive(Cycle(3))
    table = pp.compare(simulate(0), {"cycle": model, "steps": pp.IndependentGamma(2)})
    assert table.index[0] == "cycle" and table.difference["steps"] < -Z * table.difference_se["steps"]
    rows = pp.study(simulate, {"cycle": model}, {"d": lambda posterior: posterior.params["dispersion"].mean}, repeats=4)
    assert rows.converged.all() and rows.d.max() < 0.03
    first, again = (pp.fit(simulate(0), model, checkpoint=tmp_path / "run.npz") for _ in range(2))
    np.testing.assert_array_equal(first.intensity(5).draws, again.intensity(5).draws)
    assert pp.calibrate(model, simulate(0), repeats=64).p_values.min() > 1e-4


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*dominated by a few draws")
@pytest.mark.parametrize("truth", additive_coverage.TRUTHS)
def test_plain_truths_are_covered(truth):
    scores = additive_coverage.score(additive_coverage.TRUTHS[truth], repeats=24)
    assert all(covers(scores[name], 0.9) for name in scores)
