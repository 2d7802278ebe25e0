"""The options for intervals, competing causes, weights, terms on subjects and survival curves."""

import numpy as np
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.cli import main as cli
from jaxpp.terms import Smooth, Trend
from tests.cli.running import arguments, read, refusal
from tests.cli.test_terms import model_and_data

VISITS = "from,to,n,arm,age\n0,2,3,a,50\n2,,4,b,61\n1,NA,1,a,70\n3,3,2,b,44\n"
INTERVALS = "--time from --upper to"


def test_an_empty_upper_end_is_censoring_and_is_never_dropped():
    found = read(VISITS, f"{INTERVALS} --weights n --drop-missing").to_frame()
    assert list(found["upper"]) == [2] * 3 + [np.inf] * 5 + [3] * 2


def test_subjects_get_a_baseline_beside_their_terms():
    assert model_and_data(f"{INTERVALS} --smooth age --frailty", VISITS)[0] == pp.Additive(
        Trend(), Smooth("age"), frailty=True
    )


def test_survival_from_an_age_at_entry():
    options = "--time age_out --entry age_in --event died --given 60 --model gamma-chain"
    assert cli.main(arguments("age_scale.csv", options)) == 0
    curve = pd.read_csv("out/survival.csv")
    assert np.interp(70, curve["time"], curve["mean"]) == pytest.approx(0.84, abs=0.035)  # which is one standard error


def test_competing_causes_give_incidences_for_each_group():
    table = pp.Cohort({1: 0.3, 2: 0.1}, {"Arm": ["a", "b"] * 200}, follow_up=4)(0).to_frame()
    options = "--time time --outcome outcome --no-event censored --curves arm --horizon 2"
    assert cli.main(arguments(table.to_csv(), options)) == 0
    incidence = pd.read_csv("out/incidence.csv").groupby(["level", "time"])["mean"].sum()
    np.testing.assert_allclose(incidence + pd.read_csv("out/survival.csv")["mean"].to_numpy(), 1)
    means = pd.read_csv("out/lifetimes.csv").query("name == 'restricted mean to 2'")
    assert list(means["level"]) == ["a", "b"] and np.allclose(means["median"], 1.38, atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{INTERVALS} --event n", "Give either --event or --upper"),
        (f"{INTERVALS} --given 7", "--given must lie from 0 to the end of follow-up, 3"),
        (f"{INTERVALS} --model kernel-mixture", "Use --model gamma-chain, log-gaussian or additive"),
        (f"{INTERVALS} --trend --forecast 2", "Leave out --forecast"),
        ("--time age --outcome arm --no-event c", "'arm' never has the value 'c'"),
        ("--time age --weights n", "Leave out --weights"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message, capsys):
    assert message in refusal(VISITS, options, capsys)
