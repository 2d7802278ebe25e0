import io
import os
import subprocess
import sys
import warnings

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.cli import inputs
from jaxpp.cli import main as cli


def fit(text, *options):
    with open("in.csv", "wb") as file:
        file.write(text if isinstance(text, bytes) else text.encode())
    return cli.main(["fit", "in.csv", "--out", "out", *options])


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder the Linux way")
@pytest.mark.thorough
def test_the_demo_writes_its_files_and_reuses_compiled_code(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    cached = []
    for hash_seed in "12":
        environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONHASHSEED": hash_seed}
        run = subprocess.run(
            [sys.executable, "-m", "jaxpp", "demo"], capture_output=True, text=True, env=environment, check=True
        )
        cached.append(sorted(os.listdir("cache/jaxpp")))
    assert cached[0] == cached[1]
    assert sum(name.startswith("jit_advance") for name in cached[0]) == 1
    assert "draws converged" in run.stdout
    assert pd.read_csv("jaxpp-demo/summary.csv").rhat.max() <= 1.01
    assert matplotlib.image.imread("jaxpp-demo/intensity.png").std() > 0.05


def test_the_demo_needs_no_arguments(capsys):
    assert cli.main(["demo"]) == 0
    assert "draws converged" in capsys.readouterr().out
    assert len(pp.load("jaxpp-demo/fit.nc").data) == 191


def test_fit_gives_what_the_library_gives():
    times = np.array([1, 2, 2.5, 3, 7, 8.25])
    options = "--time t --window -1 4 --window 6 9 --replicates 3 --bins 8 --seed 4 --model GammaChain"
    assert fit(pd.DataFrame({"id": "a", "t": times}).to_csv(index=False), *options.split()) == 0
    table = pd.read_csv("out/intensity.csv")
    expected = pp.fit(pp.Events(times, [(-1, 4), (6, 9)], replicates=3), pp.GammaChain(8), seed=4).intensity(table.time)
    assert list(table.columns) == ["time", "mean", "lower", "upper"]
    np.testing.assert_allclose(table[["mean", "lower", "upper"]].T, [expected.mean, *expected.interval()])
    assert sorted(os.listdir("out")) == ["fit.nc", "intensity.csv", "intensity.png", "summary.csv"]
    np.testing.assert_array_equal(pp.load("out/fit.nc").intensity(table.time).mean, expected.mean)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.5\n2\n8.25\n", ""),
        ("1.5\n2\n8.25\n", "--time t"),
        ("Visits\n\nNote; T \na;1,5\n;\nb;2\nc;8,25\n", "--time t"),
        ("t\n1,500\n2\n8,250\n", "--decimal ,"),
        ("t,u\n1.5,\nNA,a\n2,\n,b\n8.25,\n", "--time t --drop-missing"),
        ("t\n01:30\n2:00 AM\n08:15:00\n", ""),
    ],
)
def test_forms_of_a_file_give_the_clean_ones_events(text, options, tmp_path):
    assert parsed(text, options, tmp_path).times.tolist() == [1.5, 2, 8.25]


def test_standard_input_is_read_and_dropped_rows_are_counted(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("t\n1\nNA\n2\nNA\n4\n".encode("utf-16"))))
    assert cli.main(["fit", "-", "--out", "out", "--drop-missing", "--model", "gamma-process"]) == 0
    assert "dropped 2 of 5 rows" in capsys.readouterr().err
    assert len(pp.load("out/fit.nc").data) == 3


def test_windows_and_periods_are_spelt_as_the_times_are(tmp_path):
    clock = parsed("t\n14:30\n09:00\n", "--period day --window 08:00 18:00", tmp_path)
    assert (clock.times.tolist(), clock.window, clock.period) == ([14.5, 9], (8, 18), 24)
    dated = parsed("t\n01/02/2020\n03/02/2020\n", "--date-order dmy --window 01/02/2020 01/03/2020", tmp_path)
    assert dated.window == (pd.Timestamp("2020-02-01"), pd.Timestamp("2020-03-01"))


def test_names_stay_text_in_files_and_pictures():
    names = ["=1+1", "$\\nonsense{$", "007", "NA", "../up", "_x", "-2"]
    table = pd.DataFrame({"$t^{$": np.arange(14.0), "g": names * 2})
    assert fit(table.to_csv(index=False), "--time", "$t^{$", "--by", "g", "--model", "gamma-process") == 0
    for file in ("summary.csv", "cumulative.csv"):
        written = pd.read_csv(f"out/{file}", dtype=str, keep_default_na=False)
        assert set(written.group) == {"'=1+1", *names[1:]}
    assert len([file for file in os.listdir("out") if file.endswith(".nc")]) == 7
    assert pp.load("out/fit-4-007.nc").data.times.tolist() == [2, 9]


def test_datetimes_fold_on_the_named_clock():
    text = "when\n" + "".join(f"2024-07-{day:02}T12:{day:02}:00Z\n" for day in range(1, 21))
    assert fit(text, *["--period", "day", "--unit", "hour", "--timezone", "Asia/Tokyo", "--bins", "12"]) == 0
    table = pd.read_csv("out/intensity.csv")
    assert 20 <= table.time[table["mean"].idxmax()] <= 22


def test_a_header_alone_means_no_events():
    assert fit("t\n", "--window", "2024-01-01", "2024-02-01", "--bins", "4") == 0
    assert pd.read_csv("out/intensity.csv").time[0].startswith("2024-01-01")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,u\n1,a\n,b\n3,c\n", "--time t", "'t' is missing at row 1"),
        ("t\n1\ninf\n", "", "infinite"),
        ("t\n1\nsoon\n3\n", "", "not a number at row 1 (soon)"),
        ("t\n1\n20\n", "--window 0 10", "outside the window"),
        ("t\n1\n2\n", "--window 10 0", "reversed"),
        ("t\n1\n2\n", "--window 0 5 --window 4 9", "overlap"),
        ("t\n1\n2\n", "--window 0", "--window takes"),
        ("t\n2024-01-01\n2024-01-02T00:00Z\n", "", "mixes naive and zoned"),
        ("t\n2024-03-31 02:30\n2024-04-02\n", "--timezone Europe/Berlin", "skip or repeat"),
        ("t\n2024-01-01\n2024-01-02\n", "--timezone Mars/Base", "--timezone must be"),
        ("t\n1\n2\n", "--time year", "no column 'year'. Its columns are 't'"),
        ("a,b\n1,2\n", "", "--time"),
        ("t,t\n1,2\n3,4\n", "--time t", "two columns"),
        ("t,u\n1,5,a\n2,5,b\n", "--time t", "do not match its header"),
        ("t\n1,234\n2,345\n", "", "--decimal"),
        ("t\n01/02/2020\n03/04/2020\n", "", "--date-order"),
        ("t\n3\n3\n", "", "Give --window START END"),
        ("t\n1\n2\n", "--window 0 soon", "--window takes"),
        ("t,d\n2020-01-01,1\n", "--time t --event d", "holds dates"),
        ("", "", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "", "neither text nor a workbook"),
        ("t,u\n1,a\nNA,NA\n3,c\n", "--time t", "--drop-missing"),
        ("t\n1\n2\n", "--bins 0", "bins must be"),
        ("t\n1\n2\n", "--chains 0", "--chains must be"),
        ("t\n1\n2\n", "--model spline", "--model must be"),
        ("t\n1\n2\n", "--kernel hump", "--centre and"),
        ("t\n1\n2\n", "--kernel cubic", "--kernel must be"),
        ("t\n1\n2\n", "--kernel gaussian --model gamma-chain", "--kernel does not apply"),
        ("x,y\n1,2\n", "--x x", "both --x and --y"),
        ("x,y\n1,2\n", "--x x --y y", "Points need --window"),
        ("x,y\n1,2\n", "--x x --y x --window 0 3 0 3", "named twice"),
        ("x,y\n1,2\n", "--x x --y y --window 0 1 0 1", "outside the window"),
        ("x,y\n1,2\n1,\n", "--x x --y y --window 0 3 0 3", "'y' is missing at row 1"),
        ("x,y\n0,0\n1,1\n1,0\n0,1\n", "--x x --y y --window in.csv", "crosses itself"),
        ("x,y\n1,2\n", "--x x --y y --window 0 3 0 3 --period 2", "--period, which does not apply"),
        ("x,y\n1,2\n", "--x x --y y --window 0 3 0 3 --model gamma-chain", "For points, --model"),
        ("t,d\n1,1\n2,2\n", "--time t --event d", "'d' is neither 0 nor 1 at row 1 (2)"),
        ("t,d,g\n1,1,a\n2,0,NA\n3,1,b\n", "--time t --event d --covariates g", "'g' is missing at row 1"),
        ("t,d,g\n1,1,5\n2,0,?\n3,1,6\n", "--time t --event d --covariates g", "'g' mixes numbers and text at row 1"),
        (
            "t,d,g\n1,1,5\n2,0,6\n",
            "--time t --event d --covariates g --model voronoi-steps",
            "Use --model gamma-chain,",
        ),
        ("t\n1\n2\n", "--frailty", "--frailty needs data on subjects"),
        ("t,d\n1,1\n2,0\n", "--time t --event d --frailty --model kernel-mixture", "--frailty does not apply"),
        ("t,d\n1,1\n", "--time t --event d --window 0 4", "--window, which does not apply"),
        ("t,d\n1,1\n", "--time t --count d", "at least two different times"),
        ("t,d\n1,1\n", "--time t --subject d", "either --event or"),
        ("t,d\n1,1\n", "--time t --covariates d", "event times can only have groups"),
        ("x,y,m\n1,2,3\n", "--x x --y y --window 0 3 0 3 --covariates m", "needs --raster"),
        ("t,g\n1,a\n2,\n", "--time t --by g", "'g' is missing at row 1"),
        ("t,d,g\n1,1,a\n0,1,b\n", "--time t --event d --by g", "In the group 'b': Nobody"),
        ("t,d,z\n1,1,5%\n2,0,7%\n", "--time t --event d --covariates z", "'z' has values such as 5%"),
        ("t\n1\n2\n", "--out in.csv/sub", "is a file"),
    ],
)
def test_errors_are_one_line_and_leave_earlier_output(text, options, message, capsys, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.csv").write_text("earlier")
    assert fit(text, *options.split()) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert [(file.name, file.read_text()) for file in (tmp_path / "out").iterdir()] == [("summary.csv", "earlier")]


def test_a_failure_while_writing_leaves_earlier_output(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.csv").write_text("earlier")
    assert fit("t\n1\n2\n", "--bins", "4") == 1
    assert [(file.name, file.read_text()) for file in (tmp_path / "out").iterdir()] == [("summary.csv", "earlier")]


@pytest.mark.parametrize(
    ("model", "stem"),
    [
        ("independent-gamma", "intensity"),
        pytest.param("log-gaussian", "intensity", marks=pytest.mark.thorough),
        pytest.param("voronoi-steps", "intensity", marks=pytest.mark.thorough),
        ("gamma-process", "cumulative"),
    ],
)
def test_every_model_runs(model, stem):
    assert fit("t\n2024-01-01\n2024-01-03\n2024-01-04\n2024-01-09\n", "--model", model) == 0
    assert sorted(os.listdir("out")) == sorted(["fit.nc", f"{stem}.csv", f"{stem}.png", "summary.csv"])
    table = pd.read_csv(f"out/{stem}.csv")
    total = table["mean"].iloc[-1] if stem == "cumulative" else 8 * table["mean"].mean()
    assert total == pytest.approx(4.6, rel=0.1)


@pytest.mark.thorough
def test_points_in_a_polygon_give_a_map(tmp_path):
    (tmp_path / "edge.csv").write_text("x,y\n0,0\n4,0\n0,2\n")
    assert fit("E,N\n1,0.5\n1.1,0.4\n0.2,1.5\n", "--x", "e", "--y", "n", "--window", "edge.csv") == 0
    table = pd.read_csv("out/intensity.csv")
    assert list(table.columns) == ["x", "y", "mean", "lower", "upper"]
    assert np.all(table.x / 4 + table.y / 2 <= 1 + 1e-9)
    assert 4 * table["mean"].mean() == pytest.approx(
        pd.read_csv("out/summary.csv", index_col=0)["mean"]["expected_count"], rel=0.01
    )
    assert matplotlib.image.imread("out/intensity.png").std() > 0.05


def parsed(text, options, tmp_path):
    (tmp_path / "in.csv").write_text(text)
    return inputs.datasets(cli.parse(["fit", "in.csv", "--out", "out", *options.split()]))[""]


def test_the_columns_named_decide_the_type_of_data(tmp_path):
    text = "id,from,t,d,arm\n07,0,1,1,a \n07,1,4,1,a\n7,2,3,0,b\n"
    for options, kind, entry in [
        ("--event d --entry from", pp.Survival, [0, 1, 2]),
        ("--event d --subject id", pp.Recurrent, [0, 1, 0]),
        ("--count d --subject id", pp.Panel, [0, 1, 0]),
    ]:
        data = parsed(text, f"--time T --covariates ARM {options}", tmp_path)
        assert type(data) is kind
        assert data.to_frame()[["entry", "ARM"]].to_dict("list") == {"entry": entry, "ARM": ["a", "a", "b"]}
    assert len(parsed(text, "--time t --count d --subject id --cumulative", tmp_path)) == 1


def test_points_take_a_polygon_a_raster_and_a_population(tmp_path):
    (tmp_path / "edge.csv").write_text("x,y\n0,0\n4,0\n0,2\n")
    (tmp_path / "cells.csv").write_text("x,y,a,b\n1,1,5,0\n3,1,6,0\n")
    (tmp_path / "all.csv").write_text("m\nold\nyoung\n")
    text, options = "E,N,m\n1,0.5,old\n", "--x e --y n --window edge.csv"
    assert parsed(text, options, tmp_path).window.area == 4
    assert parsed(text, f"{options} --raster cells.csv --covariates a", tmp_path)._data.covariate_sets[
        0
    ].coding.names == ["a"]
    assert parsed(text, f"{options} --population all.csv --covariates m", tmp_path).marks["m"].tolist() == ["old"]


def test_survival_data_give_coefficients_and_a_survival_curve(capsys):
    table = pp.datasets.veteran().to_frame()
    warnings.simplefilter("always", pp.ConvergenceWarning)
    assert (
        fit(
            table.to_csv(), *["--time", "time", "--event", "event", "--covariates", "karno,celltype", "--samples", "32"]
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "hazard_ratio" in printed.out and "Raise --samples" in printed.err
    coefficients, survival = pd.read_csv("out/coefficients.csv", index_col=0), pd.read_csv("out/survival.csv")
    assert coefficients.loc["karno", "hazard_ratio_upper"] < 1
    assert survival["mean"][0] == 1 and survival["mean"].is_monotonic_decreasing
    assert matplotlib.image.imread("out/survival.png").std() > 0.05


def test_a_frailty_is_learned_and_tabulated(capsys):
    options = ["--subject", "subject", "--time", "time", "--event", "event", "--covariates", "treat,sex,age"]
    assert fit(pp.datasets.cgd().to_frame().to_csv(), *options, "--frailty") == 0
    assert capsys.readouterr().err == ""
    assert pp.load("out/fit.nc").model == pp.GammaChain(frailty=True)
    frailties = pd.read_csv("out/frailties.csv", index_col=0)
    assert frailties.shape == (128, 4) and frailties["mean"].max() > 2


def test_groups_share_a_window_and_come_first_in_the_tables(capsys):
    text = "t,site\n1,b\n2,a\n2.5,b\n3,b\n9,a\n"
    assert fit(text, "--time", "t", "--by", "site", "--model", "independent-gamma", "--bins", "1") == 0
    table, summary = pd.read_csv("out/intensity.csv"), pd.read_csv("out/summary.csv")
    assert list(table.columns) == ["group", "time", "mean", "lower", "upper"]
    assert table.groupby("group")["mean"].mean().to_dict() == pytest.approx({"a": 2.6 / 8, "b": 3.6 / 8}, rel=0.005)
    assert list(summary.columns[:2]) == ["group", "name"]
    assert "site = b" in capsys.readouterr().out
    assert matplotlib.image.imread("out/intensity.png").std() > 0.05
