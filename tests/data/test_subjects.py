import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.likelihoods.cautions import likelihood_cautions

TABLE = pd.DataFrame(
    {
        "id": ["b", "a", "b", "c", "a"],
        "days": [4.0, 2, 1, 3, 5],
        "status": [0, 1, 1, 0, 1],
        "age": [50, 61, 50, 47, 61],
        "arm": ["z", "m", "z", "k", "m"],
    }
)


def cautions(data):
    return [note.text for note in likelihood_cautions(unwrap(data))]


def changed(**columns):
    return TABLE.assign(**columns)


def survival(table, *covariates, entry=None):
    entry = None if entry is None else table[entry]
    return pp.Survival(table["days"], table["status"], table[list(covariates)] if covariates else None, entry=entry)


def panel(table, **options):
    return pp.Panel(table["id"], table["days"], table["status"], **options)


@pytest.mark.parametrize("convert", [pd.DataFrame, lambda table: pl.DataFrame(table.to_dict("list"))])
def test_text_becomes_indicators_against_the_first_level(convert):
    covariates = survival(convert(TABLE), "arm")._data.covariates
    assert covariates.coding.names == ["arm[m]", "arm[z]"]
    np.testing.assert_array_equal(covariates.design, [[0, 1], [1, 0], [0, 1], [0, 0], [1, 0]])


def test_a_categorical_keeps_its_own_first_level():
    ordered = pd.Categorical(TABLE["arm"], ["unused", "z", "m", "k"])
    assert survival(changed(arm=ordered), "arm")._data.covariates.coding.names == ["arm[m]", "arm[k]"]
    enum = pl.DataFrame({"arm": pl.Series(TABLE["arm"].tolist(), dtype=pl.Enum(["z", "m", "k"]))})
    assert pp.Survival(TABLE["days"], TABLE["status"], enum)._data.covariates.coding.names == ["arm[m]", "arm[k]"]


def test_a_matrix_and_booleans_are_numbers():
    data = pp.Survival([1, 2, 3], [True, False, True], [[1, True], [2, False], [4, False]])
    assert data._data.covariates.coding.names == ["x0", "x1"]
    assert repr(data) == "Survival(3 subjects with 2 events on [0, 3], 2 covariates)"


def test_queries_are_matched_by_name():
    coding = survival(changed(age=[50, 61, 58, 47, 60]), "age", "arm")._data.covariates.coding
    for query in (
        {"arm": "z", "age": 7, "other": 1},
        pd.Series({"arm": "z", "age": 7}),
        [7, 0, 1],
        {"age": 7, "arm[m]": 0, "arm[z]": 1},
    ):
        np.testing.assert_array_equal(coding.read(query), [[7, 0, 1]])
    np.testing.assert_array_equal(coding.read({"arm": ["k", "m"], "age": 7}), [[7, 0, 0], [7, 1, 0]])
    with pytest.raises(pp.DataError, match=r"'arm' has a level that was not seen in fitting at row 1 \(q\).*'k', 'm'"):
        coding.read({"arm": ["k", "q"], "age": 7})
    with pytest.raises(pp.DataError, match="covariate 'age' is missing"):
        coding.read({"arm": "k"})


def test_spells_follow_each_subject_in_any_row_order():
    assert pp.Recurrent(TABLE["id"], TABLE["days"], TABLE["status"]).to_frame()["entry"].tolist() == [1, 0, 0, 0, 2]
    by_subject, by_row = [0.5, 1, 0.5, 0, 1], [2, 0, 0, 0, 2]
    for entry, expected in ((by_subject, [1, 1, 0.5, 0, 2]), (by_row, by_row)):
        data = pp.Recurrent(TABLE["id"], TABLE["days"], TABLE["status"], entry=entry)
        assert data.to_frame()["entry"].tolist() == expected
    assert panel(changed(status=[3, 1, 1, 0, 5]), cumulative=True).to_frame()["count"].tolist() == [2, 1, 1, 0, 4]


def test_the_mean_covariates_weigh_subjects_not_rows():
    data = pp.Recurrent(TABLE["id"], TABLE["days"], TABLE["status"], TABLE[["age"]])
    assert data._data.covariates.mean == pytest.approx([(50 + 61 + 47) / 3])


def test_survival_reduces_to_events_and_exposure():
    counts, exposure = pp.Survival([0, 1, 3, 4], [1, 1, 0, 1], entry=None).histogram([0, 0.5, 1])
    np.testing.assert_allclose([counts, 4 * exposure], [[2, 1], [5, 3]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: survival(changed(status=[1, 2, 2, 1, 1])),
            r"'status' is neither 0 nor 1 at rows 1 \(2\), 2.*`status == 2`",
        ),
        (lambda: survival(changed(status=[0, 3, 1, 1, 1])), "'status' .* row 1 .*1 for an event"),
        (lambda: survival(changed(status=["dead", "alive", "dead", "dead", "dead"])), "not a number.*1 for an event"),
        (lambda: survival(changed(status=[0, 1, None, 1, 1])), "'status' is missing.* row 2"),
        (lambda: survival(changed(days=[1, 2, 3, np.nan, 5])), "'days' is missing.* row 3"),
        (lambda: survival(changed(age=[1, None, 3, 4, 5]), "age"), "'age' is missing at row 1"),
        (lambda: survival(changed(arm=["a", "b", None, "a", "b"]), "arm"), "'arm' is missing at row 2"),
        (lambda: survival(changed(days=[1, -2, 3, 4, 5])), r"'days' is negative at row 1 \(-2"),
        (
            lambda: survival(changed(start=[0, 3, 0, 0, 0]), entry="start"),
            "'start' comes after the exit in 'days' at row 1",
        ),
        (lambda: survival(changed(start=[0, 2, 0, 0, 0]), entry="start"), "'start' equals the event's time.* row 1"),
        (lambda: survival(changed(age=7), "age"), "'age' is constant in all 5 rows"),
        (lambda: survival(changed(arm="a"), "arm"), "'arm' is constant"),
        (
            lambda: survival(changed(born=2020 - TABLE["age"], n=[1, 5, 2, 2, 0]), "age", "n", "born"),
            "'born' is collinear with 'age' in all",
        ),
        (lambda: survival(TABLE, "arm", "age"), r"'age' is collinear with 'arm\[m\]', 'arm\[z\]'"),
        (lambda: survival(changed(days=0)), "Nobody was ever at risk"),
        (lambda: pp.Survival([1, 2], [1]), "'time' has 2 rows, but 'event' has 1"),
        (lambda: pp.Survival([1, 2], [1, 0], [[1], [2], [3]]), "'covariates' has 3"),
        (lambda: panel(changed(days=[4, 2, 4, 3, 5])), "'days' repeats a visit of the same subject at row 2"),
        (lambda: panel(TABLE, cumulative=True), "'status' is cumulative, but falls at row 0"),
        (lambda: panel(changed(status=[0, 1.5, 1, 0, 1])), r"'status' is not a whole number at row 1 \(1.5\)"),
        (lambda: panel(changed(days=[4, 0, 1, 3, 5])), "'status' is above 0 at time 0 at row 1"),
        (lambda: panel(changed(id=["a", None, "b", "b", "c"])), "'id' is missing at row 1"),
        (lambda: pp.fit(panel(TABLE), pp.IndependentGamma()), "cannot take Panel"),
        (lambda: pp.fit(survival(TABLE, "age"), pp.GammaProcess()), "takes no covariates"),
        (lambda: pp.fit(survival(TABLE), pp.ShrinkageMixture()), "even exposure"),
    ],
)
def test_errors_name_the_column_and_rows(make, message):
    with pytest.raises(pp.DataError, match=message):
        make()


def test_a_covariate_that_separates_the_events_is_named():
    rng = np.random.default_rng(0)
    time, event, age = rng.exponential(size=200), rng.random(200) < 0.7, rng.normal(size=200)
    nearly = age + 0.01 * rng.normal(size=200)
    assert not cautions(pp.Survival(time, event, {"age": age, "nearly": nearly, "rare": np.arange(200) < 3}))
    for name, values in {"spared": ~event & (rng.random(200) < 0.3), "clock": -time}.items():
        (message,) = cautions(pp.Survival(time, event, {"age": age, name: values}))
        assert message.startswith(f"'{name}' separates")


def test_only_overdispersed_counts_warn():
    rng = np.random.default_rng(0)
    subject, z = np.repeat(np.arange(150), 4), np.repeat(rng.normal(size=150), 4)
    gaps = rng.uniform(0.5, 2, (150, 4))
    for frailty in (np.ones(150), rng.gamma(2, 0.5, 150)):
        data = pp.Panel(
            subject, gaps.cumsum(axis=1).ravel(), rng.poisson(gaps.ravel() * np.exp(z / 2) * frailty[subject]), z
        )
        assert len(cautions(data)) == (np.ptp(frailty) > 0)
    huge = rng.poisson(1e4 * np.diff(gaps.cumsum(axis=1) ** 2, prepend=0))
    assert not cautions(pp.Panel(subject, gaps.cumsum(axis=1).ravel(), huge.ravel()))
    with pytest.warns(UserWarning, match="overdispersed.*too narrow"):
        pp.fit(pp.Recurrent([0] * 30 + [1, 2], [*range(1, 31), 30, 30], [1] * 30 + [0, 0]), pp.GammaProcess())


def test_the_examples_have_rs_baselines():
    names = [getattr(pp.datasets, name)()._data.covariates.coding.names for name in ("veteran", "cgd", "bladder")]
    assert names[0][1:4] == ["celltype[smallcell]", "celltype[adeno]", "celltype[large]"]
    assert names[1:] == [["treat[rIFN-g]", "sex[female]", "age"], ["treatment[pyridoxine]", "treatment[thiotepa]"]]
    assert (pp.datasets.cgd().subjects, len(pp.datasets.cgd()), len(pp.datasets.bladder())) == (128, 76, 574)


def cells(**changes):
    x, y = np.meshgrid([0.0, 1, 2], [0.0, 2], indexing="ij")
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": np.arange(6.0)} | changes)


def test_a_rasters_cells_are_cut_to_the_window():
    raster = pp.Points([], [(0, 2), (0, 2)], raster=cells().sample(frac=1, random_state=0))._data.raster
    np.testing.assert_allclose(raster.areas * 4, [0.5, 0.5, 1, 1, 0.5, 0.5])
    places = np.array([[0, 0], [0.5, 1], [0.49, 0.99], [2, 2]]) / 2
    np.testing.assert_array_equal(raster.covariates.design[raster.unit_at(places), 0], [0, 3, 0, 5])
    triangle = shapely.Polygon([(0, 0), (2, 0), (0, 2)])
    assert pp.Points([], triangle, raster=cells(z=[1, 2, 3, 4, 5, np.nan]))._data.raster.areas.sum() == pytest.approx(
        0.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"raster": cells()[:4]}, r"lacks 2 cells of the window, such as the one at \(1.75, 0.5\)"),
        ({"raster": cells(z=[1, 2, np.nan, 4, 5, 6])}, "where 'z' is missing. That gap is too large"),
        ({"raster": cells(x=[0, 0, 1, 1, 2.4, 2.4])}, "not on a regular grid"),
        ({"raster": pd.concat([cells(), cells()[:1]])}, "repeats a cell"),
        ({"raster": cells(z=1)}, "'z' is constant"),
        ({"raster": cells()[["x", "y"]]}, "with covariates"),
        ({"marks": {"m": [1]}}, "marks and population go together"),
        ({"marks": {"m": ["c"]}, "population": {"m": ["a", "b"]}}, "'m' has a level that was not seen"),
        ({"marks": {"m": [1]}, "population": {"n": [1, 2]}}, "the marks' columns"),
    ],
)
def test_bad_rasters_and_marks_are_named(options, message):
    with pytest.raises(pp.DataError, match=message):
        pp.Points([[1, 1]], [(0, 2), (0, 2)], **options)


def test_a_status_with_several_outcomes_is_refused_with_a_way_out():
    with pytest.raises(pp.DataError, match=r"a code for each outcome, .* `event == 2`"):
        pp.Survival([1, 2, 3], [0, 1, 2])


def visits_until_the_event(rng, subjects, rate, visits):
    rows = []
    for subject, time in enumerate(rng.exponential(1 / rate, subjects)):
        seen = rng.uniform(0.3, 0.7, visits).cumsum()
        rows += [(subject, visit, int(visit >= time)) for visit in seen[: np.searchsorted(seen, time) + 1]]
    return list(zip(*rows, strict=True))


@pytest.mark.parametrize(("subjects", "rate", "visits"), [(400, 1, 8), (30, 0.2, 8), (200, 2, 1)])
def test_a_panel_of_interval_censored_times_warns(subjects, rate, visits):
    with pytest.warns(UserWarning, match="look like interval-censored times"):
        data = pp.Panel(*visits_until_the_event(np.random.default_rng(0), subjects, rate, visits))
    assert "interval-censored" in data._repr_html_()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("mean", "visits"), [(0.01, 4), (0.02, 1), (0.3, 1), (2, 4)])
def test_a_true_panel_does_not_however_rare_its_events(mean, visits):
    for rng in map(np.random.default_rng, range(20)):
        pp.Panel(np.arange(100).repeat(visits), np.tile(np.arange(1, visits + 1), 100), rng.poisson(mean, 100 * visits))
