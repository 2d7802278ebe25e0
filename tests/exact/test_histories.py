"""Interval-censored times under each prior, and the terms of `Additive` on subjects, go through the five checks.

The second implementation is a plain NumPyro model with a table of subjects by bins, in which each frailty is a
variable. For `Additive` it shares only the terms' functions and the bins.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.likelihoods.frailty import Tally
from jaxpp.likelihoods.histories import Censored
from jaxpp.likelihoods.time_at_risk import Bins
from jaxpp.models.level import LevelPrior
from jaxpp.terms import Smooth, Trend
from jaxpp.terms.additive.curves import Intercept
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.linear import Linear
from tests.checks import SMALLEST_P, assert_same_posterior, assert_weighted_mean, smallest_p, spare_unless
from tests.samplers import subjects_reference as binned

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:.*separates")]

CHAINS, TIMES = 2000, np.array([0.11, 0.83])
SIZE, LEVEL = dist.LogNormal(-1.3, 0.3), LevelPrior(1.3, 0.3)


class Case(binned.Case):
    def model(self):
        if self.prior != "additive":
            return binned.Case(self.prior, "survival", self.frailty).model()
        terms = Trend("site", size=SIZE), Trend("x", size=SIZE), Smooth("x", size=SIZE)
        return pp.Additive(
            *terms, coefficients=binned.THETA, frailty=binned.FRAILTY if self.frailty else None
        ).with_level(LEVEL)

    def rows(self, subjects):
        """Each has one row, with a visit midway. Some enter late, and of intervals every fourth is an exact time."""
        rng, who = np.random.default_rng(subjects), np.arange(subjects)
        entry = np.where((who % 3 == 1) & (self.kind != "panel"), rng.uniform(0, 0.2, subjects), 0)
        visit, end = rng.uniform(0.3, 0.6, subjects), np.where(who, rng.uniform(0.7, 1, subjects), 1)
        time = np.where(who, entry + rng.exponential(0.6, subjects), 2)
        lower, exit = np.where(time < visit, entry, visit), np.where(time < visit, visit, end)
        is_exact = (time > end) | (who % 4 == 3) | (self.kind == "survival")
        lower, exit = (np.where(is_exact, np.minimum(time, end), each) for each in (lower, exit))
        count = rng.poisson(exit) if self.kind == "panel" else time <= end
        columns = {"entry": entry, "lower": lower, "exit": exit, "count": count}
        return pd.DataFrame(columns | {"site": (who % 2).astype(str), "x": rng.normal(size=subjects)})

    def data(self, rows):
        covariates = rows[["site", "x"]]
        if self.kind == "panel":
            return pp.Panel(rows.index, rows.exit, rows["count"], covariates)
        if self.kind == "survival":
            return pp.Survival(rows.exit, rows["count"], covariates, entry=rows.entry)
        return pp.Survival.from_intervals(rows.lower, rows.exit.where(rows["count"]), covariates, entry=rows.entry)

    def watched(self, posterior):
        """The learned hyperparameters by name, and the hazards of the first two subjects, all on a log scale."""
        hazards = posterior.intensity(TIMES, posterior.data.to_frame()[["site", "x"]][:2]).draws
        learned = [posterior.params[name].draws for name in sorted(posterior.params) if _is_watched(name)]
        return np.log(np.dstack([*learned, hazards.reshape(*hazards.shape[:2], -1)]))

    def numpyro_model(self, rows, observed):
        problem = self.model().prepare(data := self.data(rows))
        edges = np.asarray(problem.sums.edges, float) if self.prior == "additive" else binned.EDGES
        log_hazards_of = _of_terms(problem, data, edges) if self.prior == "additive" else _of_bins(self, problem, rows)
        entry, lower, exit, count = (rows[name].to_numpy(float) for name in ("entry", "lower", "exit", "count"))

        def model():
            log_hazards, learned = log_hazards_of()
            hazards = jnp.exp(log_hazards)
            if self.frailty:
                variance = learned["frailty"] = numpyro.sample("variance", binned.FRAILTY)
                hazards *= numpyro.sample("frailties", dist.Gamma(1 / variance, 1 / variance).expand([len(rows), 1]))

            def expected(start, end):
                return jnp.sum(hazards * np.diff(np.clip(edges, start[:, None], end[:, None])), axis=1)

            if self.kind == "panel":
                terms = count * jnp.log(expected(entry, exit)) - expected(entry, exit)
            else:
                at_exit = hazards[np.arange(len(rows)), np.searchsorted(edges[1:-1], exit, side="right")]
                chances = jnp.where(lower < exit, -jnp.expm1(-expected(lower, exit)), at_exit)
                terms = count * jnp.log(chances) - expected(entry, lower)
            numpyro.factor("data", observed * numpyro.deterministic("log_likelihood", terms.sum()))
            hyperparameters = jnp.log(jnp.array([learned[name] for name in sorted(learned)]))
            numpyro.deterministic("watched", jnp.append(hyperparameters, log_hazards[:2, _bins_watched(edges)]))

        return model


def _is_watched(name):
    return name.startswith(("size", "frailty", "smoothing", "lengthscale", "amplitude"))


def _bins_watched(edges):
    return np.searchsorted(edges, TIMES) - 1


def _of_bins(case, problem, rows):
    design = rows[["site", "x"]].to_numpy(float)

    def log_hazards():
        learned = {name: numpyro.sample(name, prior) for name, prior in binned.HYPERPRIORS[case.prior].items()}
        is_chain = case.prior == "chain"
        levels = (
            binned.chain(*learned.values()) if is_chain else binned.matern(problem.terms[0].mean, *learned.values())
        )
        log_risks = (design - design.mean(axis=0)) @ numpyro.sample("theta", binned.THETA.expand([2]))
        return jnp.log(levels) + log_risks[:, None], learned

    return log_hazards


def _of_terms(problem, data, edges):
    middles, frame, inputs = (edges[1:] + edges[:-1]) / 2, data.to_frame(), Inputs.of(unwrap(data), [])
    cells, matrices = frame.iloc[np.repeat(frame.index, len(middles))], []
    for part in problem.sums.parts:
        arguments = part.arguments(np.tile(middles, len(frame)), cells, inputs, problem.sums.clock)
        matrix = np.asarray(part.term.functions(arguments))
        if part.levels:
            matrix = np.hstack([matrix * (cells.site == level).to_numpy()[:, None] for level in "01"])
        elif part.by:
            matrix = matrix * ((cells.x - frame.x.mean()) / frame.x.std(ddof=0)).to_numpy()[:, None]
        matrices.append(matrix)

    def log_hazards():
        total, learned = 0, {}
        for number, (part, matrix) in enumerate(zip(problem.sums.parts, matrices, strict=True)):
            prior = binned.THETA if isinstance(part.term, Linear) else dist.Normal()
            weights = numpyro.sample(f"weights {number}", prior.expand([matrix.shape[1]]))
            if isinstance(part.term, Intercept):
                weights = part.term.mean + LEVEL.sd * weights
            elif not isinstance(part.term, Linear):
                weights *= learned.setdefault(f"size[{part.label}]", numpyro.sample(f"size {number}", SIZE))
            total += matrix @ weights
        return total.reshape(len(frame), -1), learned

    return log_hazards


CASES = [
    Case("additive", "intervals", True),
    Case("chain", "intervals", False),
    Case("additive", "survival", False),
    Case("chain", "intervals", True),
    Case("matern", "intervals", False),
    Case("matern", "intervals", True),
    Case("additive", "intervals", False),
    Case("additive", "panel", True),
]
each_case = pytest.mark.parametrize("case", [spare_unless(case in CASES[:2], case) for case in CASES], ids=str)


@functools.cache
def from_the_prior(case):
    model, names = case.numpyro_model(case.rows(6), observed=0), ["watched", "log_likelihood"]
    drawn = jax.jit(Predictive(model, num_samples=300_000, parallel=True, return_sites=names))(jax.random.key(0))
    return [np.asarray(drawn[name], float) for name in names]


@each_case
def test_on_tiny_data_it_matches_importance_sampling(case):
    draws = case.watched(pp.fit(case.data(case.rows(6)), case.model(), num_chains=32, num_samples=1500))
    (sample, log_weights), centre = from_the_prior(case), draws.mean(axis=(0, 1))
    assert_weighted_mean(draws, sample, log_weights)
    assert_weighted_mean(np.abs(draws - centre), np.abs(sample - centre), log_weights)


def fresh_intervals(cells, logs, likelihood, halves, rng):
    """Every subject is seen after each of two `halves`, which are tables of their time at risk."""
    risks = np.exp(logs.risks)
    if not likelihood.is_poisson:
        variance = np.asarray(likelihood.frailty, float)[:, None]
        risks = risks * rng.gamma(1 / variance, variance, risks.shape)
    levels = np.exp(np.where(halves.any(axis=(0, 2)), logs.levels, 0))
    survived = (levels @ halves * risks).cumsum(axis=0) <= rng.exponential(size=risks.shape)
    found = np.hstack([~survived[0], survived[0] & ~survived[1]])
    none = jax.tree.map(np.zeros_like, {name: getattr(cells, name, None) for name in ("at_events", "in_profiles")})
    none = {name: each for name, each in none.items() if each is not None} | {"counts": 0 * cells.counts}
    tally = None if likelihood.is_poisson else Tally(0 * cells.events, 0 * cells.events)
    censored = Censored(np.hstack(halves), np.tile(np.arange(risks.shape[1]), 2), found[0])
    shared = replace(cells, events=0 * cells.events, tally=tally, censored=censored, **none)
    each = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (CHAINS, *np.shape(leaf))), shared)
    exposure = np.einsum("hnp,hcp->ncp", survived, halves)
    return replace(each, exposure=exposure, censored=each.censored._replace(counts=1.0 * found))


def p_of_the_prior(case, follow_up, error=1.0):
    """Alternate steps with fresh data, and compare where the chains end with the prior."""
    model, rng, rows = case.model(), np.random.default_rng(0), case.rows(6)
    problem = model.prepare(case.data(rows))
    cells, keys = problem.cells, jax.random.split(jax.random.key(0), (80, CHAINS))
    halves = follow_up * (cells.exposure > 0) * rng.uniform(0, 2 * cells.exposure.max(), (2, *cells.exposure.shape)) / 4

    @jax.jit
    @jax.vmap
    def step(key, state, own):
        posed = jax.device_put(replace(problem, cells=own))
        log_ratio, value = posed.given(state.point.free)(state.point.white)
        return model.step(key, state._replace(point=state.point._replace(log_ratio=log_ratio, value=value)), posed)[0]

    @jax.jit
    @jax.vmap
    def read(state):
        value = state.point.value
        predictor = value.predictor if case.prior == "additive" else value
        return jax.device_put(cells).logs(predictor), value.likelihood

    state = jax.jit(jax.vmap(model.init, (0, None)))(keys[0], problem)
    if case.prior != "additive":
        state = state._replace(block_size=0.6 * state.block_size)  # so that every move is made at every step
    for round_keys in keys[1:]:
        data = fresh_intervals(cells, *jax.device_get(read(state)), halves, rng)
        state = step(round_keys, state, replace(data, exposure=error * data.exposure))
    learned = jax.vmap(model.parameters, (0, None))(state, problem)
    hyperparameters = np.log([learned[name] for name in sorted(learned) if _is_watched(name)]).T
    prior = model.prior_sample(case.data(rows), rng, 30_000)
    at_means = [jax.vmap(model.intensity, (0, None, None))(state, problem, TIMES)]
    at_means.append(jax.vmap(jax.device_put(prior.family).at, (0, None))(prior.draws, jnp.asarray(TIMES)))
    return min(
        smallest_p(hyperparameters, from_the_prior(case)[0][:30_000, : hyperparameters.shape[1]]),
        smallest_p(*map(np.log, at_means)),
        smallest_p(np.asarray(learned["coefficients"]), prior.parameters["coefficients"]),
    )


@pytest.mark.spare
@pytest.mark.parametrize("case", [case for case in CASES if case.kind == "intervals"], ids=str)
def test_with_no_data_it_returns_the_prior_and_fresh_data_keep_that_unless_the_step_is_wrong(case, monkeypatch):
    monkeypatch.setattr(Bins, "suit_a_matrix", lambda *_: True)
    assert p_of_the_prior(case, follow_up=0) > SMALLEST_P
    error = 2.0 if case.frailty else 1.5  # A frailty absorbs part of an error in the follow-up.
    assert p_of_the_prior(case, follow_up=1) > SMALLEST_P > p_of_the_prior(case, follow_up=1, error=error)


@pytest.mark.spare
@pytest.mark.parametrize("case", CASES[:3], ids=str)
def test_it_matches_nuts_whatever_the_batch_the_dtype_and_the_form_of_its_table(case, monkeypatch):
    rows = case.rows(60)
    sampler = NUTS(case.numpyro_model(rows, observed=1), target_accept_prob=0.9)
    mcmc = MCMC(sampler, num_warmup=500, num_samples=6000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    plain = case.watched(pp.fit(case.data(rows), case.model(), num_samples=2000))
    assert_same_posterior(plain, np.asarray(mcmc.get_samples()["watched"], float)[None])
    monkeypatch.setattr(Bins, "suit_a_matrix", lambda *_: False)
    wide = pp.fit(case.data(rows), case.model(), num_chains=5, num_samples=3000, dtype="float64", seed=1)
    assert_same_posterior(plain, case.watched(wide))
