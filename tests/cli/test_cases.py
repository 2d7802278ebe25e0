"""Files as people hold them. Those in `cases` are made up, after faults that users of other tools have reported."""

import errno
import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.cli import main as cli
from jaxpp.data.tables import source
from tests.cli.running import CASES, arguments, read, refusal

COUNTS = "--time date --count cases"


def test_an_offset_after_utc_lies_east():
    first = read("gmt_offset.csv", "--time when --timezone Asia/Singapore").times[0]
    assert first == pd.Timestamp("2024-01-09 13:14+08:00")


@pytest.mark.parametrize("zone", ["GMT+5:30", "UTC +05:30", "+0530", "GMT+0530 (India Standard Time)"])
def test_other_spellings_of_offsets(zone):
    data = read(f"t\n15 Jan 2024 14:30 {zone}\n16 Jan 2024 14:30 {zone}\n", "")
    assert data.times[0] == pd.Timestamp("2024-01-15 09:00Z")


def test_a_web_servers_log_has_datetimes():
    assert read("apache.csv", "--time time").times[0] == pd.Timestamp("2024-01-15 14:30:22Z")


def test_clock_times_without_a_colon_are_named_and_the_remedy_works():
    data = read("hhmm.csv", "--time time_occ --period 24", r"form HHMM.*time_occ // 100 \+ time_occ % 100 / 60")
    hours = pp.Events(data.times // 100 + data.times % 100 / 60, period=24)
    assert np.argmax(hours.histogram(np.linspace(0, 1, 25))[0]) in (20, 21)


def test_a_column_that_means_censored(capsys):
    assert len(read("adtte.csv", "--time AVAL --event CNSR", "by its name it may mean")) == 70
    assert len(read("adtte.csv", "--time AVAL --censored CNSR")) == 30
    assert len(read("t,c\n1,0\n2,1\n3,2\n4,0\n", "--time t --censored c")) == 2
    assert cli.main(arguments("adtte.csv", "--time AVAL --event CNSR --model gamma-process")) == 0
    assert "use --censored CNSR" in capsys.readouterr().err


def test_unix_times():
    read("epoch_ms.csv", "--time time --unit day", "--unit has no effect.*--epoch ms")
    data = read("epoch_ms.csv", "--time time --unit day --epoch ms")
    assert len(data) / ((data.window[1] - data.window[0]) / pd.Timedelta("1D")) == pytest.approx(5, rel=0.15)
    data = read("t\n1704100000\n1704200000\n", "--epoch s --timezone Asia/Tokyo --window 1704067200 1704240000")
    assert data.window[0] == pd.Timestamp("2024-01-01 09:00+09:00") and str(data.times.tz) == "Asia/Tokyo"


def test_daily_counts_give_a_curve():
    assert cli.main(arguments("daily_counts.csv", COUNTS)) == 0
    assert pd.read_csv("out/intensity.csv")["mean"].mean() == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize(
    "months", ["2024-01 2024-02 2024-04", "Jan-2024 Feb-2024 Apr-2024", "2024-01-31 2024-02-29 2024-04-30"]
)
def test_months_keep_their_lengths_and_a_missing_one_is_not_observed(months):
    rows = (f"{month},{count}\n" for month, count in zip(months.split(), (62, 58, 60), strict=True))
    data = read("".join(["date,cases\n", *rows]), COUNTS)
    assert list(data.edges) == list(pd.date_range("2024-01-01", "2024-05-01", freq="MS"))
    assert data.exposure.tolist() == [1, 1, 0, 1]
    posterior = pp.fit(data, pp.IndependentGamma(shape=1e-9, rate=1e-9))
    np.testing.assert_allclose(posterior.intensity(["2024-01-31", "2024-02-29", "2024-04-30"]).mean, 2)
    assert "1 of the 4 intervals was not observed" in repr(posterior)


@pytest.mark.parametrize(
    ("times", "options", "days"),
    [
        ("2024-W01 2024-W02 2024-W03", "", [7, 7, 7]),
        ("2024-Q1 2024-Q2 2024-Q3", "", [91, 91, 92]),
        ("2024-03-30 2024-03-31 2024-04-01", "--timezone Europe/Berlin", [1, 23 / 24, 1]),
    ],
)
def test_other_schedules(times, options, days):
    data = read("".join(["date,cases\n", *(f"{time},5\n" for time in times.split())]), f"{COUNTS} {options}")
    np.testing.assert_allclose((data.edges[1:] - data.edges[:-1]) / pd.Timedelta("1D"), days)


def test_groups_of_counts_share_a_schedule_and_keep_their_exposure():
    text = "date,cases,people,town\n2021,9,30,b\n2020,4,10,a\n2021,,0,a\n2022,6,20,a\n2020,3,10,b\n"
    towns = read(text, f"{COUNTS} --exposure people --by town")
    assert [each.edges.tolist() for each in towns.values()] == 2 * [[2020, 2021, 2022, 2023]]
    assert [(each.counts.tolist(), each.exposure.tolist()) for each in towns.values()] == [
        ([4, 0, 6], [10, 0, 20]),
        ([3, 9, 0], [10, 30, 0]),
    ]


def test_doubtful_counts_are_not_passed_over(capsys):
    assert read("date,cases\n0,5\n2,5\n5,5\n", COUNTS, "not evenly spaced").edges.tolist() == [0, 2, 5, 8]
    read("date,cases\n0,1\n1,2\n4,1\n", COUNTS, "add them with a count of 0")
    assert "repeats 1 at row 2" in refusal("date,cases\n0,5\n1,5\n1,5\n", COUNTS, capsys)
    assert "row 0" in refusal("date,cases\n9,-5\n1,5\n", COUNTS, capsys)
    assert "looks like a month" in refusal("date,cases\n202311,5\n202312,5\n202401,5\n", COUNTS, capsys)


def test_start_and_stop_rows():
    options = "--time stop --entry start --event event"
    assert "353 rows with" in repr(read("start_stop.csv", f"{options} --covariates treated"))
    data = read("start_stop.csv", f"{options} --covariates treated --subject id")
    assert isinstance(data, pp.Survival) and "200 subjects in 353 rows" in repr(data)
    assert cli.main(arguments("start_stop.csv", f"{options} --subject id --model gamma-process")) == 0
    assert {"survival.csv", "cumulative.csv"} <= set(os.listdir("out"))


def test_a_geojson_window_is_a_polygon_in_degrees():
    data = read("points.csv", f"--x lon --y lat --window {CASES / 'window.geojson'}", "not equal areas")
    assert data.window.bounds == (10, 59, 11, 60)


def test_durations_are_read_in_the_unit_but_dates_are_refused(capsys):
    for unit, days in (("", 1), ("--unit week", 7)):
        data = read("durations.csv", f"--time dur --event died {unit}")
        np.testing.assert_allclose(data.to_frame()["time"], np.array([152, 10, 365]) / days)
    assert "the time since each subject's start" in refusal(
        "durations.csv", "--time end --entry start --event died", capsys
    )


def test_a_date_before_the_year_1_is_the_only_row_named(capsys):
    assert re.search(
        r"at row 0 \(-0464-01-01\),.* numbers of years", refusal("bce.csv", "--time time --unit year", capsys)
    )


@pytest.mark.parametrize(
    "options", ["--time t --event e --unit day", "--x t --y e --window 0 9 0 9 --unit day", "--time t --date-order dmy"]
)
def test_an_option_with_no_effect_says_so(options):
    read("t,e\n1,1\n2,0\n", options, "has no effect")


def test_gzip_is_unpacked_under_the_size_limit(monkeypatch):
    packed = gzip.compress(b"t\n" + b"1.5\n" * 1000)
    Path("in.gz").write_bytes(packed)
    assert pp.read_table("in.gz")["t"].tolist() == [1.5] * 1000
    Path("cut.gz").write_bytes(packed[:-12])
    with pytest.raises(pp.DataError, match="damaged or cut short"):
        pp.read_table("cut.gz")
    monkeypatch.setattr(source, "LIMIT", 2000)
    with pytest.raises(pp.DataError, match=r"Unpacked, in\.gz is over the size limit"):
        pp.read_table("in.gz")


@pytest.mark.parametrize("locked", ["summary.csv", "intensity.png", "fit.nc"])
def test_a_locked_file_leaves_all_earlier_output(locked, monkeypatch, capsys):
    options, replace = "--model independent-gamma", os.replace
    assert cli.main(arguments("t\n1\n2\n4\n", options)) == 0
    before = {file.name: file.read_bytes() for file in Path("out").iterdir()}

    def unless_locked(*paths):
        if Path("out", locked).absolute() in [Path(path).absolute() for path in paths]:
            raise PermissionError(errno.EACCES, "It is being used by another process")
        replace(*paths)

    monkeypatch.setattr(os, "replace", unless_locked)
    assert f"{locked} cannot be replaced" in refusal("t\n1\n5\n6\n9\n", options, capsys)
    assert {file.name: file.read_bytes() for file in Path("out").iterdir()} == before


@pytest.mark.thorough
def test_a_damaged_entry_in_the_cache_is_replaced(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-m", "jaxpp", *arguments("t\n1\n2\n4\n", "--model gamma-chain")]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    entry = max((tmp_path / "cache").glob("*-cache"), key=os.path.getsize)
    entry.write_bytes(entry.read_bytes()[:100])
    assert "cache" not in subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stderr
    assert entry.stat().st_size > 100
