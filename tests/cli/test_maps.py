"""The options for points with groups, an exposure or times."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.cli import main as cli
from jaxpp.terms import Cycle, Field, Trend
from tests.cli.running import arguments, refusal
from tests.cli.test_terms import model_and_data

_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(_RNG.random((120, 2)), columns=["e", "n"]).assign(Kind=["case", "control", "control"] * 40)
FILE = TABLE.assign(seen=pd.date_range("2024-01-01", periods=120)).to_csv(index=False)
POINTS = "--x e --y n --window 0 1 0 1"


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ("--group kind", [Field("group")]),
        ("--time seen", [Trend(), Field()]),
        ("--time seen --group kind --cycle week kind --field seen", [Cycle("week", "group"), Field("time")]),
        ("--model additive", [Field()]),
    ],
)
def test_groups_and_times_get_their_terms(options, terms):
    assert model_and_data(f"{POINTS} {options}", FILE)[0] == pp.Additive(*terms)


@pytest.mark.slow
def test_it_writes_each_groups_map_at_each_time_and_their_ratio():
    Path("people.csv").write_text("e,n,people\n0.25,0.5,10\n0.75,0.5,10\n")
    options = (
        "--group kind --exposure people.csv --time seen --time-window 2024-01-01 2024-04-30 --at 2024-02-01 2024-04-01"
    )
    assert cli.main(arguments(FILE, f"{POINTS} {options}")) == 0
    means = pd.read_csv("out/intensity.csv").groupby(["group", "time"])["mean"].mean()
    np.testing.assert_allclose(means, np.array([40, 40, 80, 80]) / 1200, rtol=0.4)
    assert pd.read_csv("out/ratio.csv")["median"].between(0.5, 2).all()
    assert set(pd.read_csv("out/effects.csv")["term"]) == {"trend", "field", "field by group"}
    assert {"intensity.png", "ratio.png", "effects.png"} < {each.name for each in Path("out").iterdir()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{POINTS} --group kind --model log-gaussian", "have groups. Use --model additive"),
        (f"{POINTS} --trend", "Name their column with --time"),
        (f"{POINTS} --at 3", "Leave out --at"),
        (f"{POINTS} --time seen --at 2031-01-01", "'--at' lies outside the window"),
        ("--time seen --group kind", "Leave out --group"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message, capsys):
    assert message in refusal(FILE, options, capsys)
