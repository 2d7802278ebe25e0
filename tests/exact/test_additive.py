"""Every term of `Additive` goes through the five checks, under both likelihoods.

The second implementation is a plain NumPyro model with a dense design matrix. It shares only the terms' functions.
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
from jaxpp.models.level import LevelPrior
from jaxpp.terms import Cycle, Groups, Smooth, Trend
from jaxpp.terms.additive.curves import Intercept, Steps
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.linear import Linear
from tests.checks import SMALLEST_P, assert_same_posterior, assert_weighted_mean, smallest_p, spare_unless

pytestmark = pytest.mark.thorough

CHAINS, WATCHED_ROWS = 2048, [0, 4, 8, 11]
SIZE, DISPERSION, THETA = dist.LogNormal(-1.5, 0.4), dist.LogNormal(-1.0, 0.5), dist.Normal(0, 0.3)
LEVEL = LevelPrior(mean=2.5, sd=0.4)
BY_LEVELS = Trend("site", size=SIZE), Cycle(3, "site", size=SIZE), Smooth("x", "site", size=SIZE)
BY_NUMBERS = Trend(rough=True, size=SIZE), Cycle(3, "x", size=SIZE), Smooth(("x", "y"), size=SIZE)
MODELS = {
    "negative binomial": pp.Additive(*BY_LEVELS, Groups("site", size=SIZE), dispersion=DISPERSION, coefficients=THETA),
    "Poisson": pp.Additive(*BY_NUMBERS, dispersion=False, coefficients=THETA),
}
MODELS = {name: model.with_level(LEVEL) for name, model in MODELS.items()}
each_case = pytest.mark.parametrize("case", [spare_unless(name != "Poisson", name) for name in MODELS])


def table(weeks, mean=1.0):
    """Two sites, with uneven exposures."""
    rng, (week, site) = np.random.default_rng(weeks), np.divmod(np.arange(2 * weeks), 2)
    covariates = pd.DataFrame(rng.normal(size=(2 * weeks, 2)), columns=["x", "y"]).assign(site=site.astype(str))
    exposure = rng.uniform(0.5, 1.5, 2 * weeks)
    return pp.Counts(rng.poisson(mean * exposure), week, covariates=covariates, exposure=exposure)


def designs(case, data):
    """Return each part with its (rows, weights) matrix."""
    problem, rows = MODELS[case].prepare(data), data.to_frame()
    inputs, found = Inputs.of(unwrap(data), ["site"] * (case != "Poisson")), []
    for part in problem.sums.parts:
        arguments = part.arguments((rows.start + 0.5).to_numpy() / rows.end.max(), rows, inputs, problem.sums.clock)
        matrix = np.asarray(part.term.functions(arguments))
        if part.levels:
            matrix = np.hstack([matrix * (rows.site == level).to_numpy()[:, None] for level in "01"])
        elif part.by:
            matrix = matrix * ((rows.x - rows.x.mean()) / rows.x.std(ddof=0)).to_numpy()[:, None]
        found.append((part, matrix))
    return found


def plain_model(case, rows, parts, *, observed):
    log_rates, learned = 0, {}
    for number, (part, matrix) in enumerate(parts):
        name, count = f"weights {number}", matrix.shape[1]
        if isinstance(part.term, Intercept):
            weights = numpyro.sample(name, dist.Normal(LEVEL.mean - np.log(rows.exposure.sum()), LEVEL.sd).expand([1]))
        elif isinstance(part.term, Linear):
            weights = numpyro.sample(name, THETA.expand([count]))
        else:
            size = learned[f"size[{part.label}]"] = numpyro.sample(f"size {number}", SIZE)
            if isinstance(part.term, Steps):
                alpha = 0.5 + rows.end.max() / (3 * size**2)
                weights = jnp.log(jnp.divide(*numpyro.sample(name, dist.Gamma(alpha, alpha).expand([2, count]))))
            else:
                weights = size * numpyro.sample(name, dist.Normal().expand([count]))
        log_rates += matrix @ weights
    expected = rows.exposure.to_numpy() * jnp.exp(log_rates)
    law = dist.Poisson(expected)
    if case != "Poisson":
        learned["dispersion"] = numpyro.sample("dispersion", DISPERSION)
        law = dist.NegativeBinomial2(expected, 1 / learned["dispersion"])
    log_likelihood = numpyro.deterministic("log_likelihood", law.log_prob(rows["count"].to_numpy()).sum())
    numpyro.factor("data", log_likelihood * observed)
    hyperparameters = jnp.log(jnp.array([learned[name] for name in sorted(learned)]))
    numpyro.deterministic("watched", jnp.concatenate([hyperparameters, log_rates[np.array(WATCHED_ROWS)]]))


@functools.cache
def from_the_prior(case):
    model = functools.partial(plain_model, case, table(6).to_frame(), designs(case, table(6)), observed=0)
    drawn = Predictive(model, num_samples=200_000, parallel=True, return_sites=["watched", "log_likelihood"])
    return [np.asarray(drawn(jax.random.key(0))[name], float) for name in ("watched", "log_likelihood")]


def watched(posterior):
    rows = posterior.data.to_frame().iloc[WATCHED_ROWS]
    rates = [posterior.intensity(row.start + 0.5, row[["x", "y", "site"]].to_dict()) for _, row in rows.iterrows()]
    names = sorted(name for name in posterior.params if name.startswith(("size", "dispersion")))
    return np.log(np.dstack([each.draws for each in (*map(posterior.params.get, names), *rates)]))


@functools.cache
def stepper(case):
    model = MODELS[case]
    problem = model.prepare(table(6))

    def step(key, state, events, at_reference):
        tally = None if problem.cells.tally is None else Tally(events.ravel(), jnp.ones(events.size))
        cells = replace(problem.cells, events=events, at_reference=at_reference, tally=tally)
        state = model.step(key, state, replace(problem, cells=cells))[0]
        return (
            state,
            jax.tree.map(jnp.asarray, problem.cells).log_risks(state.point.value.predictor),
            model.parameters(state, problem),
        )

    return problem, jax.jit(jax.vmap(step, (0, 0, 0, None)))


def p_of_the_prior(case, exposure, error=1.0):
    (problem, step), rng, model = stepper(case), np.random.default_rng(0), MODELS[case]
    cells, keys = problem.cells, jax.random.split(jax.random.key(0), (100, CHAINS))
    state, events = jax.jit(jax.vmap(model.init, (0, None)))(keys[0], problem), np.zeros((CHAINS, *cells.events.shape))
    for round_keys in keys[1:]:
        state, log_risks, learned = step(round_keys, state, 1.0 * events, error * exposure * cells.at_reference)
        expected = exposure * cells.at_reference * np.exp(np.asarray(log_risks, float) - cells.reference)
        if "dispersion" in learned:
            dispersion = np.asarray(learned["dispersion"], float)[:, None, None]
            expected *= rng.gamma(1 / dispersion, dispersion, expected.shape)
        events = rng.poisson(expected)
    week, site = np.divmod(WATCHED_ROWS, 2)
    hyperparameters = (np.log(learned[name]) for name in sorted(learned) if name != "coefficients")
    ours = np.column_stack([*hyperparameters, np.asarray(log_risks)[:, site, week] - np.log(6)])
    return smallest_p(ours, from_the_prior(case)[0][:30_000])


@each_case
def test_with_no_data_it_returns_the_prior_and_fresh_data_keep_that_unless_the_step_is_wrong(case):
    assert p_of_the_prior(case, exposure=0) > SMALLEST_P
    assert p_of_the_prior(case, exposure=1) > SMALLEST_P > p_of_the_prior(case, exposure=1, error=1.3)


@each_case
def test_on_tiny_data_it_matches_importance_sampling(case):
    draws = watched(pp.fit(table(6), MODELS[case], num_samples=4000))
    (sample, log_weights), centre = from_the_prior(case), draws.mean(axis=(0, 1))
    assert_weighted_mean(draws, sample, log_weights)
    assert_weighted_mean(np.abs(draws - centre), np.abs(sample - centre), log_weights)


@pytest.mark.spare
@pytest.mark.parametrize("case", MODELS)
def test_it_matches_nuts_on_the_plain_model(case):
    data = table(30, mean=8)
    model = functools.partial(plain_model, case, data.to_frame(), designs(case, data), observed=1)
    mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=1000, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    ours = watched(pp.fit(data, MODELS[case], num_samples=3000))
    assert_same_posterior(ours, np.asarray(mcmc.get_samples()["watched"], float)[None])


@pytest.mark.spare
@pytest.mark.parametrize("case", MODELS)
def test_padding_the_batch_and_the_dtype_change_nothing(case):
    model, data = MODELS[case], table(30, mean=8)
    plain = pp.fit(data, model, num_samples=3000)
    wide = pp.fit(data, model, num_chains=5, num_samples=3000, dtype="float64", seed=1)
    assert_same_posterior(watched(plain), watched(wide))

    def one_chain(key, problem):
        return pp.sample(key, model, problem, 200, 1000, keep=model.parameters)["coefficients"]

    problem = model.prepare(data)
    padded = replace(problem, cells=jax.tree.map(np.asarray, problem.cells).padded(128))
    draws = jax.jit(jax.vmap(one_chain, (0, None)))(jax.random.split(jax.random.key(0), 32), padded)
    assert_same_posterior(plain.params["coefficients"].draws, np.asarray(draws, float))


@pytest.mark.spare
def test_stacked_problems_have_the_posteriors_of_many_fits():
    model, rng = pp.Additive(Trend(), Cycle(12)), np.random.default_rng(0)
    datasets = [pp.Counts(rng.poisson(mean, 300), range(300)) for mean in (0.5, 200)]

    def one_chain(key, problem):
        return pp.sample(
            key, model, problem, 150, 200, keep=lambda *both: model.intensity(*both, np.array([0.15, 0.5]))
        )

    stacked = jax.jit(jax.vmap(jax.vmap(one_chain, (0, None))))(
        jax.random.split(jax.random.key(0), (2, 32)), model.prepare_many(datasets)
    )
    for draws, posterior in zip(
        np.asarray(stacked, float), pp.fit_many(datasets, model, num_samples=1500), strict=True
    ):
        assert_same_posterior(draws / 300, posterior.intensity([45, 150]).draws)
