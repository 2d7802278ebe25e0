import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import jaxpp as pp
from experiments import coverage, frailty_coverage, regression_reference
from tests.checks import SMALLEST_P, Z

PATIENT = {"treat": "placebo", "sex": "male", "age": 10}


@pytest.fixture(scope="module")
def cgd():
    return pp.fit(pp.datasets.cgd(), pp.GammaChain(frailty=True))


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["GammaChain", "LogGaussian"])
@pytest.mark.parametrize("name", regression_reference.WITH_FRAILTY)
def test_public_data_agree_with_r(name, model, shared):
    posterior = pp.fit(*regression_reference.posed(name, shared, model))
    lower, upper = posterior.params["frailty"].interval(0.8)
    assert regression_reference.compare(name, posterior, shared)[0] < 0.5
    assert lower < regression_reference.frailty_variance(name, shared) < upper


def test_each_subject_has_a_row(cgd):
    table, variance = cgd.frailties, cgd.params["frailty"].draws
    assert list(table.columns) == ["mean", "sd", "lower", "upper"] and len(table) == cgd.data.subjects
    for subject in (table["mean"].idxmax(), table["mean"].idxmin()):
        rows = cgd.data.to_frame().groupby("subject").get_group(subject)
        expected = cgd.cumulative(rows["time"].max(), rows.iloc[0, 4:].to_dict()).draws
        given = stats.gamma(1 / variance + rows["event"].sum(), scale=1 / (1 / variance + expected))
        mean, sd, lower, upper = table.loc[subject]
        assert (mean, sd) == pytest.approx((given.mean().mean(), np.sqrt(given.mean().var() + given.var().mean())))
        assert (given.cdf(lower).mean(), given.cdf(upper).mean()) == pytest.approx((0.025, 0.975), abs=0.003)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error:The fit does not follow", "error:.*overdispersed")
def test_the_bladder_patients_differ_greatly_and_nothing_warns():
    assert pp.fit(pp.datasets.bladder(), pp.GammaChain(frailty=True)).params["frailty"].interval()[0] > 1


def test_only_a_fit_with_a_frailty_has_the_table(coal_fit):
    assert not hasattr(coal_fit, "frailties")


def test_survival_and_counts_are_for_a_new_subject(cgd):
    variance, expected = cgd.params["frailty"].draws, cgd.cumulative(300, PATIENT).draws
    np.testing.assert_allclose(cgd.survival(300, PATIENT).draws, (1 + variance * expected) ** (-1 / variance), 1e-6)
    counts = stats.nbinom(1 / variance, 1 / (1 + variance * cgd.cumulative(300).draws))
    assert cgd.predict_count((0, 300)).pmf(3) == pytest.approx(counts.pmf(3).mean(), rel=1e-5)
    assert cgd.predict_count((0, 300)).pmf(0) == pytest.approx(cgd.survival(300).mean, rel=1e-5)
    assert "frailty of 1" in repr(cgd)
    for kind in ("intensity", "survival"):
        cgd.plot(kind=kind)
    plt.close("all")


def test_a_new_subjects_score_integrates_their_frailty_out(cgd):
    table, shape, total = cgd.data.to_frame(), 1 / cgd.params["frailty"].draws, 0
    chosen = table[table["subject"].isin(table["subject"].unique()[:12])]
    chosen = chosen.assign(time=0.987 * chosen["time"])  # Whole days would be read as intervals.
    for _, rows in chosen.groupby("subject"):
        covariates, times = rows.iloc[0, 4:].to_dict(), rows.query("event == 1")["time"].to_numpy()
        expected = cgd.cumulative(rows["time"].max(), covariates).draws
        total += special.gammaln(shape + len(times)) - special.gammaln(shape) + shape * np.log(shape)
        total -= (shape + len(times)) * np.log(shape + expected)
        total += np.log(cgd.intensity(times, covariates).draws).sum(axis=2) if len(times) else 0
    new = pp.Recurrent(chosen["subject"], chosen["time"], chosen["event"], chosen.iloc[:, 4:])
    assert cgd.log_score(new) == pytest.approx(np.log(np.exp(total).mean()), abs=1e-3)


def test_simulated_subjects_differ_as_the_real_ones_do(cgd):
    def pairs(data):
        """The pairs of events within subjects, over the square of the events, grow with the frailty's variance."""
        counts = data.to_frame().groupby("subject")["event"].sum()
        return np.sum(counts * (counts - 1)) / counts.sum() ** 2

    with pytest.warns(UserWarning, match=r"overdispersed.*GammaChain\(frailty=True\)"):
        poisson = pp.fit(cgd.data, pp.GammaChain())
    with_frailty, without = ([pairs(fit.simulate(seed)) for seed in range(60)] for fit in (cgd, poisson))
    assert stats.ttest_ind(with_frailty, without, equal_var=False).statistic > Z
    assert np.quantile(with_frailty, 0.05) < pairs(cgd.data) < np.quantile(with_frailty, 0.95)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("simulate", [frailty_coverage.recurrent, frailty_coverage.panel])
def test_checks_and_comparisons_allow_for_it(simulate):
    models = {"frailty": pp.GammaChain(frailty=True), "none": pp.GammaChain()}
    p_values = [fit.check().p_value for fit in pp.fit_many(map(simulate, range(12)), models["frailty"])]
    assert stats.kstest(p_values, "uniform", alternative="greater").pvalue > SMALLEST_P
    assert pp.compare(simulate(0), models).index[0] == "frailty"


@pytest.mark.thorough
@pytest.mark.parametrize("simulate", [frailty_coverage.recurrent, frailty_coverage.panel])
def test_intervals_for_a_treatment_cover_only_with_it(simulate):
    for frailty in (True, None):
        share, _ = frailty_coverage.coverage(simulate, pp.GammaChain(frailty=frailty), repeats=200)
        assert (stats.binomtest(round(200 * share), 200, 0.95).pvalue > SMALLEST_P) == bool(frailty)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["Survival", "Recurrent", "Panel"])
def test_the_baseline_of_a_plain_truth_is_covered(kind):
    scores = coverage.score(kind, coverage.TRUTHS["trend"], False, 64, 0, pp.GammaChain(frailty=True))
    assert scores["Coverage inside"].mean() > 0.95 - Z * stats.sem(scores["Coverage inside"])


@pytest.mark.parametrize("model", [pp.GammaChain, pp.LogGaussian])
def test_bad_frailties_are_refused(model):
    with pytest.raises(pp.DataError, match="A frailty belongs to a subject"):
        pp.fit(pp.datasets.coal(), model(frailty=True))
    with pytest.raises(ValueError, match="frailty"):
        model(frailty=-1)
