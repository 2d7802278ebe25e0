"""Exposure that varies, and subjects with several rows, through everything that takes the data."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxpp as pp
from jaxpp.engine.identity import digest
from jaxpp.interop.numpyro import poisson_process
from tests.checks import Z, assert_same_posterior

CAMERAS = pp.Events(np.append(np.arange(60) / 2 + 0.2, np.arange(60) / 2 + 10.3), exposure=[(0, 30), (10, 40)])
EDGES, PEOPLE = np.arange(9.0), np.array([10, 10, 10, 0, 100, 100, 100, 100.0])
ROWS = np.column_stack([EDGES[:-1], EDGES[1:], PEOPLE])
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(0.8 * PEOPLE)
AS_COUNTS = pp.Events.from_counts(np.where(PEOPLE > 0, COUNTS, np.nan), EDGES, exposure=PEOPLE)
AS_TIMES = pp.Events(EDGES[:-1].repeat(COUNTS) + RNG.random(COUNTS.sum()), exposure=ROWS)
ON_CIRCLE = pp.Events.from_counts(COUNTS, EDGES + 0.5, exposure=PEOPLE, period=3)
WEIGHTED = {"times": AS_TIMES, "counts": AS_COUNTS, "circle": ON_CIRCLE}
CONSTANT = pp.IndependentGamma(1, shape=1.0, rate=1.0)
short_run = pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")


@pytest.mark.parametrize(
    "model",
    [
        None,
        pp.IndependentGamma(),
        *(
            pytest.param(each, marks=pytest.mark.thorough)
            for each in (pp.VoronoiSteps(), pp.LogGaussian(16), pp.KernelMixture(atoms=64))
        ),
    ],
)
def test_overlapping_deployments_give_one_flat_rate(model):
    np.testing.assert_allclose(pp.fit(CAMERAS, model).intensity([5, 15, 25, 35]).mean, 2, rtol=0.1)


def test_counts_give_the_rate_per_head_as_their_times_do():
    at = [0.5, 2.5, 4.5, 7.5]
    fits = pp.fit_many([AS_COUNTS, AS_TIMES], pp.GammaChain(EDGES), num_chains=32, num_samples=500)
    assert_same_posterior(*(fit.intensity(at).draws for fit in fits))
    np.testing.assert_array_less(np.abs(fits[0].intensity(at).mean - 0.8), 3 * fits[0].intensity(at).sd)
    assert "per unit of exposure" in repr(fits[0]) and "exposure" in fits[0].plot().get_ylabel()


@pytest.mark.parametrize("data", WEIGHTED.values(), ids=WEIGHTED)
def test_scores_simulations_checks_and_files_use_the_exposure(data, tmp_path):
    pp.fit(data, CONSTANT).save(tmp_path / "fit.nc")
    posterior, events, exposure = pp.load(tmp_path / "fit.nc"), COUNTS.sum(), PEOPLE.sum()
    law = stats.gamma(1 + events, scale=1 / (1 + exposure))
    assert posterior.intensity(1).mean == pytest.approx(law.mean())
    assert posterior.log_score(data) == pytest.approx(
        np.log(law.expect(lambda rate: np.exp(events * np.log(rate) - rate * exposure + events))) - events, abs=0.05
    )
    sizes = [len(posterior.simulate(seed)) for seed in range(20)]
    assert abs(np.mean(sizes) - exposure * law.mean()) < Z * stats.sem(sizes)
    assert digest(posterior.data) == digest(data)
    assert posterior.check().p_value > 0.01
    score = pp.compare(data, [CONSTANT])["log_score"].iloc[0]
    assert score == pytest.approx(events * np.log(events / exposure) - events, abs=3)
    factor = log_density(lambda: poisson_process("data", data, lambda _: 0.7), (), {}, {})[0]
    assert factor == pytest.approx(events * np.log(0.7) - 0.7 * exposure, rel=1e-5)


def test_ignoring_the_exposure_fails_the_check_and_changes_the_digest():
    plain = pp.Events(AS_TIMES.times, AS_TIMES.window)
    assert pp.fit(plain, CONSTANT).check().p_value < 0.01 and digest(plain) != digest(AS_TIMES)


def test_the_gamma_process_simulates_and_updates_under_exposure():
    posterior = pp.fit(AS_TIMES, pp.GammaProcess())
    early = [np.sum(posterior.simulate(seed).times < 3) for seed in range(40)]
    assert abs(np.mean(early) - 10 * posterior.expected_count((0, 3)).mean) < Z * stats.sem(early)
    twice = pp.Events(np.tile(AS_TIMES.times, 2), exposure=ROWS, replicates=2)
    model = pp.GammaProcess(1.0, 1.0)
    updated = pp.fit(AS_TIMES, model).process.update(AS_TIMES)
    assert updated.cumulative(6).mean == pytest.approx(pp.fit(twice, model).cumulative(6).mean)


def test_fractional_weights_leave_a_true_gap_and_dates_work():
    days = pd.date_range("2024-01-01", periods=6)
    frame = pd.DataFrame({"from": days[[0, 1, 4]], "to": days[[2, 3, 5]], "share": [0.1, 0.2, 0.7]})
    data = pp.Events(["2024-01-02 12:00"], exposure=frame)
    exposure = 5 * data.histogram(np.linspace(0, 1, 6))[1]
    np.testing.assert_allclose(exposure, [0.1, 0.3, 0.2, 0, 0.7])
    assert exposure[3] == 0 and data.window == [(days[0], days[3]), (days[4], days[5])]


@pytest.mark.parametrize(("step", "period", "bins"), [("D", "week", 7), ("MS", "year", 12), ("7D", "year", 52)])
def test_seasons_fold_counts_with_their_real_lengths(step, period, bins):
    edges = pd.date_range("2018-01-01", "2024-01-01", freq=step)
    data = pp.Events.from_counts(3 * (edges[1:] - edges[:-1]).days, edges, period=period)
    posterior = pp.fit(data, pp.IndependentGamma(shape=1e-9, rate=1e-9))
    assert posterior.params["bins"].mean == bins
    np.testing.assert_allclose(posterior.intensity().mean, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.Events([1], (0, 2), exposure=[(0, 2)]), "either window or exposure"),
        (lambda: pp.Events([3], exposure=[(0, 2), (2, 4, 0)]), "outside the window.*Add to the exposure"),
        (lambda: pp.Events([1], exposure=[(0, 2), (3, 2)]), "does not end after its start at row 1"),
        (lambda: pp.Events([1], exposure=[(0, 2, -1)]), "is negative"),
        (lambda: pp.Events([1], exposure=[(0, 2), (1,)]), "two or three entries at row 1"),
        (lambda: pp.Events.from_counts([1, 2], [0, 1, 2], exposure=[1, 0]), "above 0 with no exposure at row 1"),
        (lambda: pp.Events.from_counts([1, 2], [0, 1, 2], exposure=[1, 1, 1]), "has 2 rows"),
        (lambda: pp.Events.from_counts([0, 0], [0, 1, 2], exposure=[0, 0]), "nothing was observed"),
        (lambda: pp.Events.from_counts([1, 2], [0, 1, 9], period=4), "longer than the period at row 1"),
    ],
)
def test_bad_exposure_names_its_cause(make, message):
    with pytest.raises(pp.DataError, match=message):
        make()


@pytest.mark.parametrize("period", [None, 7])
@pytest.mark.parametrize(("mean", "factor"), [(1, 2.5), (3, 6), (50, 6)])
def test_overdispersed_counts_say_by_what_factor_the_intervals_are_too_narrow(mean, factor, period):
    rng, edges, said = np.random.default_rng(1), np.arange(701), []
    for _ in range(12):
        data = pp.Events.from_counts(rng.negative_binomial(mean / (factor - 1), 1 / factor, 700), edges, period=period)
        with pytest.warns(UserWarning, match="overdispersed"):
            said.append(float(re.search(r"too narrow by a factor of about (\d\.\d)", repr(pp.fit(data, CONSTANT)))[1]))
    assert np.mean(said) == pytest.approx(factor**0.5, abs=Z * stats.sem(said) + 0.05)  # The message rounds it.


def test_poisson_counts_with_trends_and_jumps_seldom_look_overdispersed():
    rng, shapes = np.random.default_rng(2), [np.ones(60), np.linspace(0.1, 2, 60), np.repeat([1, 5, 2], 20)]
    sets = [rng.poisson(level * shape) for level in (0.3, 5, 500) for shape in shapes for _ in range(50)]
    assert sum(bool(pp.Events.from_counts(each, np.arange(61))._data.notes()) for each in sets) <= 4


@pytest.fixture(scope="module")
def split_subjects():
    """Each subject's follow-up, whole and cut at time 0.4."""
    time = np.minimum(np.random.default_rng(3).exponential(size=150), 2)
    late = np.flatnonzero(time > 0.4)
    cut = np.append(np.minimum(time, 0.4), time[late]), np.append(time <= 0.4, time[late] < 2)
    entry, subject = np.repeat([0, 0.4], [150, len(late)]), np.append(np.arange(150), late)
    return pp.Survival(time, time < 2), pp.Survival(*cut, entry=entry, subject=subject)


def test_cutting_subjects_into_rows_changes_no_answer(split_subjects, monkeypatch):
    monkeypatch.setattr("jaxpp.engine.outcomes.checksum", lambda _: 0)  # Both then have the same random numbers.
    whole, cut = (pp.fit(data, CONSTANT) for data in split_subjects)
    assert cut.data.subjects == 150 and cut.survival(1).mean == pytest.approx(whole.survival(1).mean)
    pd.testing.assert_frame_equal(*(pp.compare(data, [CONSTANT]) for data in split_subjects), rtol=1e-6)


def test_a_simulated_subject_has_no_row_after_their_event(split_subjects):
    posterior, deaths = pp.fit(split_subjects[1], CONSTANT), []
    for seed in range(10):
        rows = posterior.simulate(seed).to_frame().sort_values("entry").groupby("subject")["event"]
        assert rows.ngroups == 150 and rows.sum().equals(rows.last())
        deaths.append(rows.sum().sum())
    assert abs(np.mean(deaths) - len(posterior.data)) < Z * len(posterior.data) ** 0.5


@pytest.mark.thorough
def test_heart_agrees_with_r(shared):
    table, theirs = pd.read_csv(shared / "heart.csv"), json.loads((shared / "reference.json").read_text())["heart"]
    data = pp.Survival(
        table["stop"], table["event"], table[list(theirs["coef"])], entry=table["start"], subject=table["id"]
    )
    gaps = (pp.fit(data).coefficients["mean"] - pd.Series(theirs["coef"])).abs() / pd.Series(theirs["se"])
    print(gaps)
    assert data.subjects == 103 and gaps.max() < 0.5
