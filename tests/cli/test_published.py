"""Files as agencies, registries and GIS tools publish them. Those in `cases` are made up."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.cli import main as cli
from tests.cli.running import CASES, read, refusal

FLAT_PRIOR = pp.IndependentGamma(shape=1e-9, rate=1e-9)
DAILY = "--time date --count cases"
AGE = "--time years --event died --covariates age"
TREES = f"--x x --y y --window 0 100 0 100 --raster {CASES / 'raster_nodata.csv'}"


def rate(data):
    """The events for each unit of time at risk, with days as the unit of dates."""
    lengths = np.diff(data.edges) / (np.timedelta64(1, "D") if isinstance(data.edges, pd.DatetimeIndex) else 1)
    return len(data) / np.sum(lengths * (1 if data.exposure is None else data.exposure))


def coefficients(data):
    return pp.fit(data, pp.GammaChain(8)).coefficients


def test_error_cells_are_named_by_their_rows(capsys):
    assert "#VALUE!" in (message := refusal("error_cells.xlsx", "--time when --window 0 100", capsys))
    assert "row" in message


def test_totals_so_far():
    options = "--time date --count total_cases"
    assert len(read("cumulative.csv", options, "never fall.*totals so far")) == 100_090
    assert len(read("cumulative.csv", f"{options} --cumulative")) == 1053


def test_a_total_after_missing_rows_holds_their_events_and_a_backlog_is_left_out(capsys):
    data = read("day,total\n0,900\n1,904\n2,907\n3,911\n6,920\n7,922\n", "--time day --count total --cumulative")
    assert (len(data), rate(data)) == (22, pytest.approx(22 / 7))
    assert "starts at 900" in capsys.readouterr().err


def test_a_correction_below_zero_is_added_into_its_week(capsys):
    assert "--every week" in refusal("negative.csv", DAILY, capsys)
    weekly = read("negative.csv", f"{DAILY} --every week")
    assert len(weekly) == pd.read_csv(CASES / "negative.csv").cases.sum()
    assert set(weekly.edges[1:-1].day_name()) == {"Monday"}


def test_a_weekend_rolled_into_monday():
    read("weekend_rolled_into_monday.csv", DAILY, "Monday may hold the missing days")
    assert rate(read("weekend_rolled_into_monday.csv", f"{DAILY} --every week")) == pytest.approx(9.7, abs=0.25)


def test_person_time_is_not_multiplied_by_the_length():
    options = "--time age --count deaths"
    read("person_years.csv", f"{options} --exposure person_years", "would count twice")
    posterior = pp.fit(read("person_years.csv", f"{options} --person-time person_years"), FLAT_PRIOR)
    assert posterior.intensity(85).mean == pytest.approx(0.116, abs=0.004)


def test_dates_that_end_their_weeks():
    options = "--time week_ending --count cases"
    read("week_ending.csv", options, "by their name they end them")
    data = read("week_ending.csv", f"{options} --ending")
    step = data.edges[1 + np.argmax(np.abs(np.diff(data.counts)))]
    assert (step.month, step.day) == (3, 10)


def test_weeks_written_as_numbers():
    data = read("yearweek.csv", "--time week --count cases")
    assert len(data.counts) == 157 and data.exposure is None
    assert set(np.diff(data.edges)) == {np.timedelta64(7, "D")}


def test_suppressed_counts_must_not_be_removed(capsys):
    message = refusal("suppressed.csv", "--time week --count cases", capsys)
    assert "biases the rate" in message and "2 or 3 for <5" in message


def test_the_hour_that_comes_twice_in_autumn():
    data = read("hourly_autumn.csv", "--time hour --count count --period day --unit hour --timezone Europe/Berlin")
    assert len(data.counts) == len(pd.read_csv(CASES / "hourly_autumn.csv"))
    assert pp.fit(data, pp.IndependentGamma(1)).intensity(2.5).mean == pytest.approx(5, rel=0.1)


def test_columns_between_spaces():
    assert len(read("spaces.txt", "--time week --count cases")) == 667


@pytest.mark.parametrize("midnight", ["", " 00:00:00"])
def test_dates_among_datetimes_are_named(midnight):
    header, *rows = (CASES / "dates_among_datetimes.csv").read_text().splitlines()
    text = "\n".join([header, *(row + midnight * (":" not in row) for row in rows)])
    read(text, "--time when --period day --unit hour", "exactly midnight at rows 8, .* and 128 more")


def test_a_code_among_the_ages():
    read("age_999.csv", AGE, "999 in 'age' looks like a code")
    found = coefficients(read("age_999.csv", f"{AGE} --missing 999 --drop-missing"))
    assert found.loc["age", "mean"] == pytest.approx(0.049, abs=0.002)


def test_statas_point_is_missing():
    dotted = read("age_dot.csv", f"{AGE} --drop-missing")
    assert coefficients(dotted).loc["age", "mean"] == pytest.approx(0.049, abs=0.002)


def test_whole_numbers_that_are_categories():
    options = "--time years --event died --covariates ethnic_group"
    assert "one slope over its 4 values" in repr(pp.fit(read("integer_groups.csv", options), pp.GammaChain(8)))
    found = coefficients(read("integer_groups.csv", f"{options} --categorical ethnic_group"))
    np.testing.assert_allclose(np.exp(found["mean"]), [2.9, 2.8, 0.87], rtol=0.05)


def test_one_outcome_among_several(capsys):
    assert "--event-code 2" in refusal("competing.csv", "--time years --event status", capsys)
    assert len(read("competing.csv", "--time years --event status --event-code 2")) == 367
    assert "overstates its risk" in capsys.readouterr().err


def test_two_endpoints_in_one_file():
    options = "--time years --event event --subject id"
    read("two_endpoints.csv", options, "'endpoint' tells the rows of a subject apart")
    posterior = pp.fit(read("two_endpoints.csv", f"{options} --where endpoint=OS"), pp.GammaProcess())
    assert posterior.survival(3).mean == pytest.approx(0.61, abs=0.015)


def test_codes_in_a_raster_are_filled_from_their_neighbours():
    read("trees.csv", TREES, "-9999 in .* looks like a code")
    posterior = pp.fit(read("trees.csv", f"{TREES} --missing -9999"), pp.LogGaussian(bins=8, amplitude=1e-3))
    (found,) = posterior.coefficients.itertuples()
    assert abs(found.mean - 0.008) < 2 * found.sd < 0.008
    assert "13 of the window's 400 cells" in repr(posterior)


def test_rings_are_parts_or_holes():
    window = CASES / "two_plots_window.csv"
    assert read("two_plots_points.csv", f"--x x --y y --window {window}").window.area == 1800
    Path("rings.csv").write_text("ring,x,y\na,0,0\na,9,0\na,9,9\na,0,9\nb,2,2\nb,4,2\nb,4,4\nb,2,4\n")
    assert read("x,y\n1,1\n8,5\n", "--x x --y y --window rings.csv").window.area == 81 - 4


@pytest.mark.filterwarnings("ignore:.*degrees of longitude")
@pytest.mark.parametrize("window", ["175 -175 -22 -14", "175 185 -22 -14"])
def test_the_180th_meridian_is_named(window, capsys):
    assert "180th meridian, add 360" in refusal("antimeridian.csv", f"--x lon --y lat --window {window}", capsys)


def test_deployments_are_effort_and_a_site_that_saw_nothing_is_kept():
    rows = ["a,2024-03-01,2024-03-11", "a,2024-03-06,2024-03-11", "b,2024-03-01,2024-03-03"]
    Path("cameras.csv").write_text("\n".join(["site,setup_date,retrieval_date", *rows]))
    seen = "site,when\na,2024-03-02 10:15\na,2024-03-07 21:40\na,2024-03-09 03:05\n"
    pooled = pp.fit(read(seen, "--time when --effort cameras.csv"), pp.IndependentGamma(1, shape=1e-9, rate=1e-9))
    assert pooled.intensity("2024-03-02").mean == pytest.approx(3 / 17)
    sites = read(seen, "--time when --effort cameras.csv --by site")
    assert {name: len(each) for name, each in sites.items()} == {"a": 3, "b": 0}


def test_a_carriage_return_in_a_name_splits_no_row():
    Path("in.csv").write_bytes(b'g,t\n"a\r=1+1",1\n"a\r=1+1",2\nb,3\n')
    pd.DataFrame({"g": ["a\r=1+1", "a\r=1+1", "b"], "t": [1, 2, 3]}).to_parquet("in.parquet")
    for file in ("in.csv", "in.parquet"):
        assert cli.main(["fit", file, "--out=out", "--time=t", "--by=g", "--model=independent-gamma"]) == 0
        with open("out/summary.csv", newline="") as table:
            rows = list(csv.reader(table))
        assert len(set(map(len, rows))) == 1 and not any(cell.startswith("=") for row in rows for cell in row)


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("coal.csv", "--time year"),
        ("veteran.csv", "--time time --event status --covariates trt,celltype,karno,diagtime,age,prior"),
    ],
)
def test_clean_data_raise_no_suspicion(file, options):
    assert len(read(str(Path(pp.datasets.__file__).parent / file), options)) > 100
