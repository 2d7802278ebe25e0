"""Designs, competitors, the ready metrics and summaries. The models have closed forms, so that nothing compiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpp as pp

PROCESS = pp.PoissonProcess(10, (0, 2))
DESIGN = {"intensity": {"flat": 10, "ramp": lambda t: 10 * t}, "replicates": [1, 4]}
AT = [0.5, 1.5]


def average(data):
    return lambda t: len(data) / data.replicates / 2


def own(result, replicates):
    return [replicates, isinstance(result, pp.Posterior)]


MODELS = {"bins": pp.IndependentGamma(2, 1, 1), "average": average}
METRICS = {"ise": pp.metrics.integrated_squared_error(), "along": pp.metrics.coverage(at=AT), "own": own}


def run(**options):
    return pp.study(
        **{"simulate": PROCESS, "models": MODELS, "metrics": METRICS, "design": DESIGN, "repeats": 6} | options
    )


@pytest.fixture(scope="module")
def table():
    return run()


def test_each_row_is_of_its_cells_truth(table):
    assert list(table.columns[:5]) == ["intensity", "replicates", "repeat", "model", "seed"] and len(table) == 48
    assert table["error"].isna().all() and table["converged"].all() and table["seed"].nunique() == 24
    for row in table[table["intensity"] == "ramp"].itertuples():
        data = pp.PoissonProcess(DESIGN["intensity"]["ramp"], (0, 2), replicates=row.replicates)(row.seed)
        assert row.own.tolist() == [row.replicates, row.model == "bins"]
        if row.model == "average":
            assert row.ise == pytest.approx(2 * (average(data)(0) - 10) ** 2 + 200 / 3, rel=1e-4)
            assert np.isnan(row.along).all()
        else:
            below = stats.gamma.cdf([5, 15], 1 + data.histogram([0, 0.5, 1])[0], scale=1 / (1 + row.replicates))
            np.testing.assert_array_equal(row.along, np.abs(below - 0.5) < 0.475)


def test_a_cell_does_not_depend_on_the_others(table):
    alone = run(design={"replicates": np.array([4]), "intensity": {"flat": 10}}, repeats=3)
    same = table.query("intensity == 'flat' and replicates == 4 and repeat < 3").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone[table.columns], same)


def test_functions_get_the_values_that_they_name():
    def simulate(seed, rate):
        return pp.simulate(rate, (0, 1), seed=seed)

    models, metrics = (
        {"scaled": lambda data, factor: factor * len(data)},
        {"share": lambda result, **cell: result / cell["rate"]},
    )
    found = pp.study(simulate, models, metrics, design={"rate": [1e4], "factor": [1, 3]}, repeats=2)
    np.testing.assert_allclose(found["share"], found["factor"], rtol=0.05)


def test_a_priors_defaults_are_fixed_for_each_cell_but_a_search_for_bins_is_not():
    models = {"given": pp.IndependentGamma(1, 5.0), "search": pp.IndependentGamma()}
    metrics = {"mean": lambda post: post.intensity(1).mean, "bins": lambda post: post.params["bins"].mean}
    metrics["events"] = lambda post: len(post.data)
    found = pp.study(pp.PoissonProcess(lambda t: 15 * t, (0, 2)), models, metrics, repeats=30)
    given = found[found["model"] == "given"]
    np.testing.assert_allclose(given["mean"], (5 + given["events"]) / (5 / 15 + 2))
    assert found["bins"][found["model"] == "search"].nunique() > 1


def test_a_checkpoint_keeps_arrays_and_cells(table, tmp_path):
    run(repeats=2, checkpoint=tmp_path / "study")
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path / "study"), table)
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path / "study"), table)
    with pytest.raises(ValueError, match="different data and design"):
        run(design=DESIGN | {"replicates": [1, 5]}, checkpoint=tmp_path / "study")


def test_the_summary_has_means_errors_paired_differences_and_failures(table):
    table = table.copy()
    table.loc[0, ["ise", "along", "converged", "error"]] = np.nan, np.nan, False, "It failed."
    table.loc[2, "converged"] = False
    summary = pp.summarise(table, versus="bins")
    assert summary[["intensity", "replicates", "model"]].values.tolist()[:3] == [
        ["flat", 1, "bins"], ["flat", 1, "average"], ["flat", 4, "bins"],
    ]  # fmt: skip
    first, second, (bins, rival) = summary.iloc[0], summary.iloc[1], (table[start:12:2] for start in range(2))
    assert first[["repeats", "failed", "unconverged"]].tolist() == [6, 1, 1]
    assert first[["ise", "ise_mcse"]].tolist() == pytest.approx([bins["ise"].mean(), bins["ise"].sem()])
    np.testing.assert_allclose(first["along_mcse"], stats.sem(np.stack(bins["along"][1:])))
    paired = rival["ise"].to_numpy()[1:] - bins["ise"].to_numpy()[1:]
    assert second[["ise_difference", "ise_difference_mcse"]].tolist() == pytest.approx(
        [paired.mean(), stats.sem(paired)]
    )
    np.testing.assert_array_equal(second["own_difference"], [0, -1])


def test_a_table_is_summarised_after_a_file_or_with_added_columns(table, tmp_path):
    table.to_parquet(tmp_path / "table")
    pd.testing.assert_frame_equal(pp.summarise(pd.read_parquet(tmp_path / "table")), pp.summarise(table))
    assert "root_mcse" in pp.summarise(table.assign(root=table["ise"] ** 0.5))
    table.to_csv(tmp_path / "table", index=False)
    for bad, options, message in [
        (pd.read_csv(tmp_path / "table"), {}, "turns arrays into text"),
        (pd.concat([table, table]), {}, "two rows for one repeat"),
        (table[["ise"]], {}, "what `study` returned"),
        (table, {"versus": "kernel"}, "'bins', 'average'"),
        (table.assign(own=[np.zeros(2 + each) for each in table["repeat"]]), {}, "'own' gave arrays of the shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            pp.summarise(bad, **options)


def test_the_figures_show_the_summary(table):
    summary = pp.summarise(table).query("intensity == 'ramp' and model == 'bins'")
    across, along = pp.plot_study(table, "ise"), pp.plot_study(table, "along")
    assert [ax.get_title("left") for ax in across.axes] == ["flat", "ramp"] and len(along.axes) == 4
    np.testing.assert_allclose(across.axes[1].containers[0].lines[0].get_ydata().astype(float), summary["ise"])
    level, curve = along.axes[3].lines  # The point estimate has no coverage.
    np.testing.assert_allclose(curve.get_xydata().T, [AT, summary["along"].iloc[1]])
    assert level.get_ydata()[0] == 0.95


def test_the_metrics_on_a_known_posterior():
    post, law = pp.fit(pp.Events([1, 2, 3], (0, 6)), pp.IndependentGamma(1, 2.0, 4.0)), stats.gamma(5, scale=0.1)
    lower, upper = law.interval(0.9)
    assert pp.metrics.bias(lambda t: t)(post) == pytest.approx(0.5 - 3)
    scores = pp.metrics.interval_score(lambda t: t, 0.9, at=[0, 0.5, 2])(post)
    np.testing.assert_allclose(scores, upper - lower + 20 * np.array([lower, 0, 2 - upper]))
    with pytest.raises(ValueError, match="has no truth"):
        pp.metrics.bias()(post)


def test_a_cohort_gives_its_coefficient_and_its_curve_at_the_mean_covariates():
    cohort = pp.Cohort(0.5, {"dose": [0, 4] * 10}, coefficients=[0.25], follow_up=2)
    models = {"wide": lambda data: {"dose": (0.3, -0.1, 0.7)}, "point": lambda data: {"dose": 0.3}}
    models |= {"curve": lambda data: lambda t: 0.5 * np.exp(0.5), "number": len}
    ready = pp.metrics
    metrics = {"bias": ready.coefficient_bias(), "held": ready.coefficient_coverage("dose"), "curve": ready.bias()}
    metrics |= {"power": ready.power(), "against one": ready.power(null=1)}
    found = pp.study(cohort, models, metrics, repeats=1)
    nan = np.nan
    expected = [[0.05, 1, nan, 0, 1], [0.05, nan, nan, nan, nan], [nan, nan, 0, nan, nan], [nan] * 5]
    np.testing.assert_allclose(found[list(metrics)], expected, atol=1e-12)
    assert found["error"][:3].isna().all() and "the result is int" in found["error"][3]


def test_a_point_estimate_of_a_map_is_scored_over_its_window():
    process = pp.PoissonProcess(lambda x, y: 50 * x, [(0, 1), (0, 2)])
    metrics = {"ise": pp.metrics.integrated_squared_error(), "at": pp.metrics.bias(at=[[0, 0], [1, 1]])}
    (row,) = pp.study(process, {"flat": lambda data: lambda xy: 25}, metrics, repeats=1).itertuples()
    assert row.ise == pytest.approx(2 * 2500 / 12, rel=1e-3) and row.at.tolist() == [25, -25]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": [1, 2]}, "design must be a dict"),
        ({"design": {"replicates": 4}}, "must be a list of values"),
        ({"design": {"replicates": [1, 1]}}, "no two with the same label"),
        ({"design": {"intensity": [lambda t: t]}}, "dict by label"),
        ({"design": {"size": [1, 2]}}, "Nothing takes the design's 'size'.*has the arguments 'intensity'"),
        ({"design": {"seed": [1, 2]}}, "names another column"),
        ({"design": {"replicates": [1, 0]}}, "(?s)replicates must.*cell {'replicates': 0}"),
        ({"simulate": lambda seed, **_: PROCESS(seed)}, "In the metric 'ise'.*has no truth"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**changes)
