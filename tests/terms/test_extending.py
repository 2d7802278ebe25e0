"""What a new likelihood and a new term get, with no edit elsewhere."""

import contextlib

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxpp as pp
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.terms.matern import Matern
from jaxpp.terms.model import SumOfTerms
from jaxpp.terms.random_walk import RandomWalk
from tests.checks import SMALLEST_P, Z
from tests.terms.waves import Square, Wave
from tests.terms.zero_inflated import ZeroInflated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ODDS, EDGES = dist.LogNormal(-1.0, 1.0), np.linspace(0, 1, 193)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
thorough = pytest.mark.thorough


def curve(t):
    return np.exp(0.5 * np.sin(2 * np.pi * t))


def simulated(kind, odds, seed):
    """The rate is 3 curve(t) exp(0.3 z + 0.25 z^2) a subject, or 1500 curve(t) for counts and events."""
    rng, law = np.random.default_rng(seed), ZeroInflated(odds) if odds else Poisson()
    if kind == "events":
        return pp.simulate(lambda t: 1500 * curve(t), (0, 1), seed=seed)
    if kind == "counts":
        return pp.Events.from_counts(law.simulate(rng, 1500 * curve(MIDDLES) / len(MIDDLES)), EDGES)
    z = np.linspace(-1.5, 1.5, 300)
    counts = law.simulate(rng, 3 * curve(MIDDLES).mean() * np.exp(0.3 * z + 0.25 * z**2))
    who = np.repeat(np.arange(300), counts)
    times = np.interp(rng.random(len(who)), np.append(0, np.cumsum(curve(MIDDLES))) / curve(MIDDLES).sum(), EDGES)
    if kind == "survival":
        first = np.ones(300)
        np.minimum.at(first, who, times)
        return pp.Survival(first, first < 1, {"z": z})
    if kind == "panel":
        found = np.histogram2d(who, times, [np.arange(301), EDGES[::24]])[0]
        return pp.Panel(np.arange(300).repeat(8), np.tile(EDGES[24::24], 300), found.ravel(), {"z": z.repeat(8)})
    who, event = np.append(who, np.arange(300)), np.arange(len(who) + 300) < len(who)
    return pp.Recurrent(who, np.append(times, np.ones(300)), event, {"z": z[who]})


@pytest.mark.parametrize(
    ("kind", "terms", "likelihood"),
    [
        ("counts", [RandomWalk()], ZeroInflated(ODDS)),
        ("recurrent", [Wave(), Square()], ZeroInflated(ODDS)),
        pytest.param("counts", [Matern(), Wave()], ZeroInflated(ODDS), marks=thorough),
        pytest.param("counts", [Wave()], GammaFrailty(dist.LogNormal(-3.0, 1.0)), marks=thorough),
        pytest.param("events", [RandomWalk(), Wave()], Poisson(), marks=thorough),
        pytest.param("events", [Wave(), Matern(), RandomWalk()], Poisson(), marks=thorough),
        pytest.param("survival", [RandomWalk(), Square()], ZeroInflated(ODDS), marks=thorough),
        pytest.param("panel", [Matern(), Square()], ZeroInflated(ODDS), marks=thorough),
        pytest.param("panel", [Wave(), Square()], GammaFrailty(dist.LogNormal(-3.0, 1.0)), marks=thorough),
    ],
    ids=lambda each: "+".join(type(term).__name__ for term in each) if isinstance(each, list) else str(each)[:9],
)
def test_any_combination_gets_fits_scores_simulation_and_checks(kind, terms, likelihood):
    odds = 0.5 * isinstance(likelihood, ZeroInflated)
    data, new = (simulated(kind, odds, seed) for seed in (0, 1))
    posterior, times = pp.fit(data, SumOfTerms(terms, likelihood, bins=24)), MIDDLES[[44, 140]]
    if kind in ("counts", "events"):
        rate, truth = posterior.intensity(times), 1500 * curve(times)
    else:
        rate, truth = posterior.intensity(times, {"z": [0, 1.5]}), np.outer(3 * np.exp([0, 1.0125]), curve(times))
    assert np.all(np.abs(rate.mean - truth) < 4 * rate.sd) and np.all(rate.sd[..., 0] < 0.5 * truth[..., 0])
    assert not odds or abs(posterior.params["odds"].mean - odds) < 4 * posterior.params["odds"].sd < 1
    assert posterior.check().p_value > 0.001
    assert len(posterior.simulate(seed=1)) == pytest.approx(len(data), rel=0.35)
    with pytest.warns(UserWarning, match="overdispersed") if odds and kind != "survival" else contextlib.nullcontext():
        plain = pp.fit(data, SumOfTerms(bins=24))
    assert posterior.log_score(new) > plain.log_score(new) + 5 and plain.check().p_value < 0.05


def test_scores_predictions_and_new_counts_follow_the_likelihoods_own_formula():
    counts, odds = np.array([0, 9, 0, 14, 11, 0, 8, 12]), 0.6
    data = pp.Events.from_counts(counts, np.arange(9))
    posterior = pp.fit(data, SumOfTerms(likelihood=ZeroInflated(odds), bins=1))
    means = posterior.intensity(4).draws.reshape(-1, 1)
    chances = (odds * (counts == 0) + stats.poisson.pmf(counts, (1 + odds) * means)) / (1 + odds)
    expected = np.log(chances.prod(axis=1).mean()) + special.gammaln(counts + 1).sum()
    assert posterior.log_score(data) == pytest.approx(expected)
    assert posterior.predict_count((0, 1)).pmf(9) == pytest.approx(chances[:, 1].mean())
    assert posterior.predict_count((0, 1)).interval(0.9)[0] == 0
    zeros = np.mean([posterior.simulate(seed).counts == 0 for seed in range(100)])
    assert abs(zeros - odds / (1 + odds)) < Z * (0.25 / 800) ** 0.5


def test_what_a_combination_cannot_mean_is_refused():
    with pytest.raises(pp.DataError, match="plain event times have neither"):
        SumOfTerms(likelihood=ZeroInflated(1.0)).prepare(simulated("events", 0, 0))
    with pytest.raises(pp.DataError, match="Square is a term of the covariates"):
        SumOfTerms([Square()]).prepare(simulated("events", 0, 0))


@thorough
def test_ten_hyperparameters_are_learned_and_needless_terms_shrink():
    posterior = pp.fit(simulated("counts", 0, 0), SumOfTerms([Wave(cycles=k) for k in range(1, 11)], bins=96))
    sizes = [posterior.params[f"size_{k}"].mean for k in range(1, 11)]
    assert sizes[0] > 2 * max(sizes[1:])


@thorough
def test_a_new_term_and_a_new_likelihood_get_calibration():
    model = SumOfTerms([Wave(), Square()], ZeroInflated(dist.LogNormal(-1.0, 0.5)), 8, dist.Normal(0.0, 0.3))
    like = simulated("recurrent", 0.5, 0)
    result = pp.calibrate(model, like, repeats=200)
    assert {"size_1", "size_3", "odds"} <= set(result.p_values.index) and result.p_values.min() > SMALLEST_P
