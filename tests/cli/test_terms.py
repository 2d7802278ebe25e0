"""The options for terms and forecasts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.cli import main as cli
from jaxpp.cli import models, rows
from jaxpp.cli.options import in_own_terms
from jaxpp.terms import Cycle, Groups, Smooth, Trend
from tests.cli.running import arguments, read, refusal

DAYS = pd.date_range("2024-01-01", periods=56)
TABLE = pd.DataFrame({"day": DAYS.repeat(2), "site": [7, 9] * 56, "Heat": np.sin(np.arange(112.0) ** 2), "people": 50})
TABLE["cases"] = np.random.default_rng(0).poisson(np.where(TABLE.day.dt.day_of_week < 5, 40, 20))
FILE, COUNTS = TABLE.to_csv(index=False), "--time day --count cases"


def model_and_data(options, file=FILE):
    data = read(file, options)
    return models.model(cli.parse(arguments(file, options)), data), data


def test_each_option_makes_its_term_and_brings_its_columns():
    options = "--trend --trend site --rough --cycle week site --cycle 3.5 --smooth heat --groups site --dispersion 0"
    model, data = model_and_data(f"{COUNTS} --exposure people {options}")
    trends, cycles = (Trend(rough=True), Trend("site", rough=True)), (Cycle("week", "site"), Cycle(3.5))
    assert model == pp.Additive(*trends, *cycles, Smooth("heat"), Groups("site"), dispersion=False)
    found = data.to_frame()
    assert list(found["count"]) == list(TABLE.cases) and list(found.site) == list(TABLE.site)
    np.testing.assert_allclose(found[["exposure", "heat"]], TABLE[["people", "Heat"]])


def test_covariates_alone_ask_for_the_model_and_are_the_groups_of_events():
    assert model_and_data(f"{COUNTS} --categorical site")[0] == pp.Additive()
    model, events = model_and_data("--time t --trend ward", "t,ward\n1.5,a\n2.25,b\n4,a\n")
    assert model == pp.Additive(Trend("group")) and list(events.group) == list("aba")


def test_dates_with_a_cycle_get_whole_days():
    assert read(FILE, "--time day --cycle week").window == (DAYS[0], DAYS[-1] + pd.Timedelta(days=1))


def test_totals_and_longer_intervals_are_worked_out_in_each_series():
    totals = TABLE.assign(cases=TABLE.groupby("site").cases.cumsum()).to_csv(index=False)
    found = read(totals, f"{COUNTS} --groups site --cumulative --every week").to_frame()
    assert list(found["count"]) == list(TABLE.groupby(["site", TABLE.index // 14]).cases.sum())
    assert set(found.end - found.start) == {pd.Timedelta(days=7)}


def test_rows_to_forecast_come_from_a_number_or_a_file():
    def ahead(options, file=FILE):
        return rows.to_forecast(cli.parse(arguments(file, options)), {"": read(file, options)})[""].to_frame()

    assert list(ahead(f"{COUNTS} --groups site --forecast 2").start.dt.day) == [26, 26, 27, 27]
    Path("next.csv").write_text("site;day;people\n9;26.02.2024;60\n9;27.02.2024;70\n")
    found = ahead(f"{COUNTS} --groups site --exposure people --forecast next.csv")
    assert (list(found.start.dt.day), list(found.exposure), list(found.site)) == ([26, 27], [60, 70], [9, 9])
    assert list(ahead("--time t --window 0 5 --forecast 2", "t\n1.5\n2.25\n").end) == [6, 7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{COUNTS} --trend", "repeats or overlaps the interval of another row"),
        (f"{COUNTS} --groups site --model gamma-chain", "--groups is for --model additive"),
        (f"{COUNTS} --groups site --bins 4", "--bins does not apply to additive"),
        (f"{COUNTS} --groups site --cycle year", "The period of --cycle year, 365.25 day(s), is longer than"),
        (f"{COUNTS} --groups site --cycle day week year", "Repeat it for more"),
        (f"{COUNTS} --groups site --forecast 1.5", "a whole number of intervals"),
        (f"{COUNTS} --groups site --smooth heat --every week", "change over time"),
        (f"{COUNTS} --smooth wind", "wind"),
        ("--time day --trend --period week", "Give the period to --cycle"),
        ("--time day --covariates site,heat", "Event times take one covariate"),
        ("--time people --event cases --dispersion 0", "Leave out --dispersion"),
    ],
)
def test_a_refusal_names_its_cause(options, message, capsys):
    assert message in refusal(FILE, options, capsys)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Fit it with Additive(terms.Trend(), terms.Cycle('week')).", "Fit it with --trend --cycle week."),
        ("Add terms.Trend(by='site'), and see `check`.", "Add --trend site."),
        ("Fit Additive(), and add a Cycle.", "Use --model additive, and add a --cycle."),
        ("or give the data period='day'.", "or use --period day."),
    ],
)
def test_remedies_are_given_as_options(message, expected):
    assert in_own_terms(message) == expected


@pytest.mark.slow
def test_effects_and_forecasts_are_written():
    assert cli.main(arguments(FILE, f"{COUNTS} --cycle week site --groups site --forecast 7")) == 0
    posterior, effects = pp.load("out/fit.nc"), pd.read_csv("out/effects.csv")
    assert list(effects) == ["term", "level", "x", "mean", "lower", "upper"]
    own = effects[(effects.term == "cycle(week) by site") & (effects.level == 9)]
    np.testing.assert_allclose(own["mean"], posterior.effect("cycle", own.x, {"site": 9}).mean)
    forecast = pd.read_csv("out/forecast.csv")
    np.testing.assert_allclose(forecast["mean"], [40] * 10 + [20] * 4, rtol=0.25)
    assert all(Path(f"out/{name}.png").stat().st_size > 10_000 for name in ("effects", "forecast"))


def test_each_group_of_rows_gives_its_warnings():
    running = TABLE.assign(cases=np.where(TABLE.site == 7, TABLE.groupby("site").cases.cumsum(), TABLE.cases))
    read(running.to_csv(index=False), f"{COUNTS} --by site --smooth heat", "In the group '7': .*never fall")
