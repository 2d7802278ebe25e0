"""Default fits of ordinary data, whose truths were not drawn from any prior."""

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from experiments import coverage
from jaxpp.data.interface import unwrap
from jaxpp.numerics.arrays import cast
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.shape import sample
from tests.checks import Z, kaplan_meier
from tests.exact.mixture_cases import PLACES, XY
from tests.mixture_reference import BOX, HOLED, Laplace

pytestmark = pytest.mark.filterwarnings("error:The fit does not follow", "error:.*sits at the bound")

short_run = pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
SHORT = {"num_chains": 2, "num_samples": 400}  # This is enough for means.
thorough_kinds = [pytest.param(kind, marks=pytest.mark.thorough) for kind in ("Points", "Recurrent", "Panel")]


def covers(held, share=0.93):
    """Take each data set's share of places inside their intervals. Those may all miss together, so it counts once."""
    return stats.binom.cdf(np.ceil(np.sum(held)), len(held), share) > 0.001


def test_the_tolerance_of_coverage_rejects_poor_intervals():
    assert covers(np.arange(32) < 27) and not covers(np.arange(32) < 23)
    assert covers(np.arange(256) < 230) and not covers(np.arange(256) < 220)


@pytest.mark.parametrize("kind", ["Events", "Survival", *thorough_kinds])
@pytest.mark.slow
def test_a_flat_truth_is_found_at_the_edges_too(kind):
    scores = coverage.score(kind, coverage.TRUTHS["flat"], False, repeats=256 if kind == "Events" else 32, samples=100)
    bias = scores[["Bias at edges", "Bias inside"]].to_numpy()
    np.testing.assert_array_less(np.abs(bias.mean(axis=0)), np.maximum(0.1, Z * stats.sem(bias)))
    assert covers(scores["Coverage at edges"]) and covers(scores["Coverage inside"])
    assert not scores["warned"].any()


@pytest.mark.parametrize(("truth", "rounded"), [("trend", False), ("edge peak", True), ("early events", False)])
@pytest.mark.slow
def test_the_gamma_chain_covers_other_truths(truth, rounded):
    scores = coverage.score("Events", coverage.TRUTHS[truth], rounded, repeats=256, samples=0)
    assert covers(scores["Coverage inside"])
    assert abs(scores["Bias inside"].mean()) < 0.2


@pytest.mark.parametrize(
    ("data", "kernel", "edges"),
    [
        (pp.Events([3.0], [(0, 4), (6, 10)]), pp.kernels.Gaussian(0.5), [0, 4, 10]),
        (pp.Events([3.0], (0, 10)), pp.kernels.Rectangular(0.5), [0, 10]),
        (pp.Events([3.0], (0, 10)), Laplace(), [0, 10]),
        (pp.Points(XY, BOX), pp.kernels.Gaussian(0.3), [(0, 1), (3, 2)]),
        (pp.Points(XY, HOLED), pp.kernels.Gaussian(0.3), [(0, 1), (2.4, 3), (1, 1.3)]),
    ],
    ids=["gap", "rectangular", "own", "box", "polygon"],
)
def test_the_prior_mean_does_not_sag_at_an_edge(data, kernel, edges):
    target, observed = pp.KernelMixture(kernel).prepare(data).target, Observed.of(unwrap(data))
    inside = PLACES[0] + 0.4 if isinstance(data, pp.Points) else 2.0
    places = np.array([observed.position(place, "place") for place in (inside, *edges)]).T
    atoms = np.asarray(sample(target.base, observed.axes))
    values = np.asarray(cast(target.kernel, np.float32).value(*cast((places[..., None], atoms[:, None]), np.float32)))
    gaps = values[1:] - values[0]
    np.testing.assert_array_less(np.abs(gaps.mean(axis=1)), Z * stats.sem(gaps, axis=1))
    assert np.all(Z * stats.sem(gaps, axis=1) < 0.4 * values[0].mean())


def durations(kind):
    rng = np.random.default_rng(0)
    if kind == "log-normal":
        return np.exp(rng.normal(3, 2, 300)), np.ones(300, bool)
    time, seen = np.ceil(rng.exponential(10, 300)), np.ceil(rng.uniform(0, 48, 300))
    return np.minimum(time, seen), time <= seen


@short_run
@pytest.mark.parametrize("model", [None, pp.GammaChain()], ids=["default", "chain"])
@pytest.mark.parametrize("kind", ["log-normal", "whole months"])
@pytest.mark.slow
def test_survival_stays_near_kaplan_meier(kind, model):
    time, event = durations(kind)
    posterior, at = pp.fit(pp.Survival(time, event), model, **{} if model else SHORT), np.unique(time)
    assert np.abs(posterior.survival(at).mean - kaplan_meier(time, event, at)).max() < 0.035
    said = "rounded to steps of 1" if kind == "whole months" else "follow the events"
    assert said in repr(posterior)


@short_run
@pytest.mark.slow
def test_early_events_give_the_right_coefficient_and_survival():
    treated = np.arange(400) % 2
    spent = np.random.default_rng(5).exponential(size=400) / np.exp(treated)
    event = spent < 0.8
    time = np.where(event, -np.log1p(-np.where(event, spent, 0) / 0.8), 365)
    posterior, at = pp.fit(pp.Survival(time, event, {"treated": treated}), **SHORT), np.array([0.5, 1, 2, 7])
    # On the scale of `spent` the hazards are constant, so their ratio has a closed form.
    rates = [event[treated == arm].sum() / np.minimum(spent, 0.8)[treated == arm].sum() for arm in (0, 1)]
    theta = posterior.coefficients.iloc[0]
    assert theta["mean"] == pytest.approx(np.log(rates[1] / rates[0]), abs=0.5 * theta["sd"])
    right = np.exp(-rates[1] * 0.8 * -np.expm1(-at))
    np.testing.assert_allclose(posterior.survival(at, {"treated": 1}).mean, right, atol=0.04)
    assert "`bandwidth` is on the rescaled axis" in repr(posterior)


@pytest.mark.slow
def test_voronoi_cells_do_not_close_in_on_whole_days():
    rng = np.random.default_rng(1)
    days = np.floor(np.append(rng.uniform(0, 40, 80), rng.uniform(40, 80, 320)))
    rate = pp.fit(pp.Events(days, (0, 80)), pp.VoronoiSteps()).intensity([20, 20.5, 60, 60.5])
    np.testing.assert_array_less(np.abs(rate.mean - [2, 2, 8, 8]), 2 * rate.sd)
    assert np.all(rate.sd < 0.25 * rate.mean)


@short_run
@pytest.mark.slow
def test_a_gross_misfit_warns_with_a_remedy_unless_the_prior_is_the_users():
    falling = pp.simulate(lambda t: 900 * np.exp(-6 * t), (0, 1))
    run = {"num_chains": 4, "num_warmup": 100, "num_samples": 32}
    with pytest.warns(UserWarning, match="does not follow the data: up to .* Try the default kernel"):
        posterior = pp.fit(falling, pp.KernelMixture(pp.kernels.Increasing()), **run)
    assert "cannot be trusted" in repr(posterior)
    assert "cannot be trusted" not in repr(pp.fit(falling, pp.GammaChain(2)))


@short_run
@pytest.mark.thorough
def test_a_bandwidth_at_its_bound_warns():
    rng = np.random.default_rng(0)
    time = np.append(rng.choice([2.0, 4.5, 8], 300) + 1e-3 * rng.normal(size=300), np.full(100, 10.0))
    with pytest.warns(UserWarning, match="does not follow"), pytest.warns(UserWarning, match="sits at the bound"):
        pp.fit(pp.Survival(time, time < 10), num_samples=64)
