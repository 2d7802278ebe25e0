import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from jaxpp.data.interface import unwrap, wrap
from tests.checks import SMALLEST_P, Z

BINS = {count: pp.IndependentGamma(count) for count in (1, 4, 32)}


def folds_of(data, folds, rng):
    return [(wrap(kept), wrap(held)) for kept, held in unwrap(data).split(folds, rng)]


def steps(t):
    return np.array([100, 400, 150, 600])[np.minimum(t, 3).astype(int)]


def as_counts(data):
    return pp.Events.from_counts(np.histogram(data.times, 32, (0, 4))[0], np.linspace(0, 4, 33))


@pytest.mark.parametrize("form", [lambda data: data, as_counts])
@pytest.mark.parametrize(("truth", "best"), [(steps, 4), (300, 1)])
def test_the_true_model_comes_first(truth, best, form):
    table = pp.compare(form(pp.simulate(truth, (0, 4))), {count: BINS[count] for count in {1, best, 32}})
    assert table.index[0] == best and table["difference"].iloc[0] == 0 and table["converged"].all()
    assert best == 1 or table.loc[1, "difference"] < -5 * table.loc[1, "difference_se"]


def test_scores_and_errors_are_those_of_known_intensities():
    """Under such priors the data change nothing, so the difference is a Poisson sum with a known mean and sd."""
    models = [pp.IndependentGamma(1, 1e9, 1e9 / level) for level in (200, 100)]
    data = pp.simulate(100, (0, 1), replicates=2)
    table = pp.compare(data, models, folds=3)
    assert list(table.index) == ["IndependentGamma 1", "IndependentGamma 0"]
    np.testing.assert_allclose(table["log_score"], [len(data) * np.log(x) - 2 * x for x in (100, 200)], rtol=1e-6)
    assert table["difference_se"].iloc[1] == pytest.approx(len(data) ** 0.5 * np.log(2), rel=1e-5)


def test_thinning_keeps_every_event_once_and_shares_the_exposure():
    data = pp.simulate(500, [(0, 1), (0, 1)], replicates=2)
    splits = folds_of(data, 4, np.random.default_rng(0))
    assert sorted(np.concatenate([held.xy[:, 0] for _, held in splits])) == sorted(data.xy[:, 0])
    assert {(kept.replicates, held.replicates, len(kept) + len(held)) for kept, held in splits} == {
        (1.5, 0.5, len(data))
    }
    assert stats.chisquare([len(held) for _, held in splits]).pvalue > SMALLEST_P


def test_subjects_are_held_out_whole():
    rng = np.random.default_rng(0)
    time = rng.weibull(3, 300)
    table = pp.compare(pp.Survival(np.minimum(time, 1.2), time < 1.2), BINS)
    assert table.loc[1, "difference"] < -Z * table.loc[1, "difference_se"]
    fixed = pp.compare(pp.Survival(time, time < 9), [pp.IndependentGamma(1, 1e9, 5e8)]).iloc[0]
    assert (fixed["log_score"], fixed["se"]) == pytest.approx(
        (300 * np.log(2) - 2 * time.sum(), 2 * 300**0.5 * time.std()), rel=1e-4
    )
    for kept, held in folds_of(pp.datasets.cgd(), 5, rng):
        assert not set(kept.to_frame()["subject"]) & set(held.to_frame()["subject"])
        assert kept.subjects + held.subjects == 128


@pytest.mark.thorough
def test_mixtures_are_ranked_on_points_and_on_subjects():
    points = pp.simulate(lambda x, y: 150 * stats.norm.pdf(x, 0.5, 0.1) * stats.norm.pdf(y, 0.5, 0.1), [(0, 1), (0, 1)])
    widths = {width: pp.KernelMixture(pp.kernels.Gaussian(width), mass=2) for width in (0.02, 0.1, 0.5)}
    assert pp.compare(points, widths, folds=3).index[0] == 0.1
    kernel = pp.kernels.Gaussian(200)
    effects = {"none": pp.KernelMixture(kernel, mass=3, coefficients=0), "learned": pp.KernelMixture(kernel, mass=3)}
    assert pp.compare(pp.datasets.veteran(), effects, folds=3).index[0] == "learned"


@pytest.mark.parametrize(
    ("data", "models", "message"),
    [
        (pp.Events([1, 2]), BINS, "at least as many events"),
        (pp.datasets.coal(), [pp.GammaProcess()], "no intensity"),
        (pp.datasets.coal(), pp.GammaChain(), "must be a list"),
    ],
)
def test_errors_name_the_cause(data, models, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pp.compare(data, models)
