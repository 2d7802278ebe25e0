"""`Additive` on points, and an exposure under the two other models of a map, go through the exact checks.

For `Additive`, the second implementation evaluates every function at every group, short time and place. It shares only
those functions with the sampler, and none of its tables or quick sums.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.likelihoods.cells import Predictor
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.models.level import LevelPrior
from jaxpp.terms import Cycle, Field, Smooth, Trend
from jaxpp.terms.additive import cells, fields, map_layout, posing
from jaxpp.terms.additive.curves import Intercept
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.linear import Linear
from tests.checks import SMALLEST_P, assert_same_posterior, assert_weighted_mean, smallest_p

pytestmark = pytest.mark.thorough

SIDE, TIMES, CHAINS = 4, 48, 1024
SIZE, THETA, LEVEL = dist.LogNormal(-1.5, 0.3), dist.Normal(0, 0.3), LevelPrior(mean=2.5, sd=0.3)
SQUARE, MIDDLES = [(0, 1), (0, 1)], (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
PIXELS = pd.DataFrame(MIDDLES, columns=["x", "y"])
RASTER, PEOPLE = PIXELS.assign(height=np.sin(np.arange(16.0) ** 2)), PIXELS.assign(people=1 + np.arange(16) % 5)
TERMS = Field("group", size=SIZE), Field("time", size=SIZE), Trend("group", size=SIZE), Cycle(0.5, size=SIZE)
MODEL = pp.Additive(*TERMS, Smooth("height", size=SIZE), coefficients=THETA).with_level(LEVEL)
GROUP, TIME, PLACE = np.indices((2, TIMES, SIDE**2)).reshape(3, -1)
WATCHED = np.array([5, 400, 900, 1500])


@pytest.fixture(autouse=True)
def few_cells_and_waves(monkeypatch):
    monkeypatch.setattr(map_layout, "_SIDE", SIDE)
    monkeypatch.setattr(cells, "_cell_width", lambda *_: 1 / TIMES)
    for name in ("_FEWEST_WAVES", "_MOST_WAVES", "_CHANGING_WAVES"):
        monkeypatch.setattr(fields, name, 6)


def points(count):
    rng = np.random.default_rng(count)
    xy, labels = rng.beta(2, 3, (count, 2)), {"group": np.arange(count) % 3 > 0, "time": rng.beta(2, 1.5, count)}
    return pp.Points(xy, SQUARE, raster=RASTER, exposure=PEOPLE, time_window=(0, 1), **labels)


def plain_model(data):
    """Return a function from standard normals to the watched quantities and the log likelihood, and their number."""
    problem, times = MODEL.prepare(data), (TIME + 0.5) / TIMES
    in_slices = (np.floor(times * 24) + 0.5) / 24
    frame = RASTER.iloc[PLACE].assign(group=GROUP > 0, time=in_slices)
    inputs, parts = Inputs.of(unwrap(data), []), sorted(problem.sums.parts, key=lambda part: part.label)
    matrices = [
        np.asarray(part.term.functions(part.arguments(times, frame, inputs, problem.sums.clock))) for part in parts
    ]
    matrices = [
        np.hstack([each * (level == GROUP)[:, None] for level in (0, 1)]) if part.levels else each
        for part, each in zip(parts, matrices, strict=True)
    ]
    exposure, (column, row) = PEOPLE["people"].to_numpy()[PLACE] / (TIMES * SIDE**2), (SIDE * data.xy.T).astype(int)
    cell = np.ravel_multi_index(
        (data.group.codes, (TIMES * data.time).astype(int), column, row), (2, TIMES, SIDE, SIDE)
    )
    counts = np.bincount(cell, minlength=len(GROUP))

    def evaluate(normals):
        log_rates, log_sizes = 0, []
        for part, matrix in zip(parts, matrices, strict=True):
            first, weights, normals = jnp.split(normals, [1, 1 + matrix.shape[1]])
            if isinstance(part.term, Intercept):
                weights = LEVEL.mean - np.log(exposure.sum()) + LEVEL.sd * weights
            elif isinstance(part.term, Linear):
                weights = THETA.scale * weights
            else:
                log_sizes.append(SIZE.loc + SIZE.scale * first)
                weights = jnp.exp(log_sizes[-1]) * weights
            log_rates += matrix @ weights
        return jnp.concatenate([*log_sizes, log_rates[WATCHED]]), counts @ log_rates - exposure @ jnp.exp(log_rates)

    return evaluate, sum(1 + each.shape[1] for each in matrices)


def log_sizes(parameters):
    return [np.log(parameters[name]) for name in sorted(parameters, key=lambda name: name[:-1]) if "size" in name]


def watched(posterior):
    """A change is taken at its slice's middle, and the curves at their cell's."""
    rates = []
    for group, time, place in zip(
        GROUP[WATCHED] > 0, (TIME[WATCHED] + 0.5) / TIMES, MIDDLES[PLACE[WATCHED]], strict=True
    ):
        in_slice, now = (
            posterior.effect("field", place, time=each) for each in ((np.floor(time * 24) + 0.5) / 24, time)
        )
        rates.append(np.log((posterior.intensity(place, {"group": group}, time=time) * in_slice / now).draws))
    return np.dstack([*log_sizes({name: each.draws for name, each in posterior.params.items()}), *rates])


def from_the_prior(data, size):
    evaluate, count = plain_model(data)
    drawn = jax.lax.map(evaluate, jax.random.normal(jax.random.key(0), (size, count)), batch_size=5000)
    return [np.asarray(each, float) for each in drawn]


def test_on_tiny_data_it_matches_importance_sampling():
    draws = watched(pp.fit(points(9), MODEL, num_samples=4000))
    (sample, log_weights), centre = from_the_prior(points(9), 200_000), draws.mean(axis=(0, 1))
    assert_weighted_mean(draws, sample, log_weights)
    assert_weighted_mean(np.abs(draws - centre), np.abs(sample - centre), log_weights)


@pytest.mark.spare
@pytest.mark.filterwarnings("ignore:The fit does not follow")
def test_it_matches_nuts_whatever_the_batch_and_the_dtype():
    evaluate, count = plain_model(data := points(400))
    mcmc = MCMC(
        NUTS(potential_fn=lambda z: z @ z / 2 - evaluate(z)[1]), num_warmup=500, num_samples=4000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), init_params=jnp.zeros(count))
    plain = watched(pp.fit(data, MODEL, num_samples=1500))
    assert_same_posterior(plain, np.asarray(jax.vmap(evaluate)(mcmc.get_samples())[0], float)[None])
    assert_same_posterior(plain, watched(pp.fit(data, MODEL, num_chains=5, num_samples=2000, dtype="float64", seed=1)))


@pytest.mark.spare
def test_with_no_data_it_returns_the_prior_and_fresh_data_keep_that_unless_the_step_is_wrong():
    problem, rng = MODEL.prepare(data := points(9)), np.random.default_rng(0)
    table, prior = jax.device_put(problem.cells), from_the_prior(data, 30_000)[0]

    @functools.partial(jax.vmap, in_axes=(0, 0, 0, 0, None))
    def step(key, state, events, in_times, exposure):
        own = replace(problem.cells, events=events, in_times=in_times, at_reference=exposure * table.at_reference)
        state = MODEL.step(key, state, replace(problem, cells=own))[0]
        predictor = state.point.value.predictor
        return state, table.log_risks(predictor), table._log_curves(predictor), MODEL.parameters(state, problem)

    def p_of_the_prior(exposure, error=1.0, step=jax.jit(step)):  # noqa: B008
        keys = jax.random.split(jax.random.key(0), (80, CHAINS))
        state = jax.jit(jax.vmap(MODEL.init, (0, None)))(keys[0], problem)
        events, in_times = (np.zeros((CHAINS, *each.shape)) for each in (table.events, table.in_times))
        for round_keys in keys[1:]:
            state, log_risks, log_curves, learned = step(
                round_keys, state, 1.0 * events, 1.0 * in_times, error * exposure
            )
            events = rng.poisson(exposure * problem.cells.at_reference * np.exp(log_risks - problem.cells.reference))
            chances = np.exp(np.asarray(log_curves, float)).reshape(CHAINS, 2 * 24, -1)
            in_times = rng.multinomial(events.sum(axis=2), chances / chances.sum(axis=2, keepdims=True))
            in_times = in_times.reshape(CHAINS, 2, TIMES)
        group, time = GROUP[WATCHED], TIME[WATCHED]
        within = np.log(2 * chances / chances.sum(axis=2, keepdims=True)).reshape(CHAINS, 2, TIMES)[:, group, time]
        rates = np.asarray(log_risks)[:, 24 * group + time // 2, PLACE[WATCHED]] + within
        return smallest_p(np.column_stack([*log_sizes(learned), rates]), prior)

    assert p_of_the_prior(exposure=0.0) > SMALLEST_P
    assert p_of_the_prior(exposure=1.0) > SMALLEST_P > p_of_the_prior(exposure=1.0, error=1.3)


def test_the_hosts_derivatives_are_those_of_the_samplers_likelihood(monkeypatch):
    found = []
    monkeypatch.setattr(posing, "approximate", lambda model, weights, _: found.extend([model, weights]) or 1 / 0)
    with jax.enable_x64(True):
        with pytest.raises(ZeroDivisionError):
            MODEL.prepare(points(40))
        table, weights = found[0].cells, 0.1 * np.random.default_rng(0).normal(size=sum(map(len, found[1])))
        padded = jax.device_put(table.padded())

        def log_likelihood(x):
            return padded.log_likelihood(Predictor(x[:0], x), Poisson())

        gradient, information = table.expand(Predictor(weights[:0], weights), Poisson())
        np.testing.assert_allclose(gradient, jax.grad(log_likelihood)(weights), atol=1e-9)
        np.testing.assert_allclose(information, -jax.jit(jax.hessian(log_likelihood))(weights), atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        pp.LogGaussian(SIDE, 0.4, SIZE),
        pp.KernelMixture(pp.kernels.Gaussian(0.3), mass=20, scale=1.2, atoms=128, sampler="stick"),  # about 9 points
    ],
    ids=lambda model: type(model).__name__,
)
def test_an_exposure_gives_the_posterior_of_importance_sampling(model):
    """The prior's draws are integrated against the exposure by the midpoint rule."""
    data, fine = pp.Points(points(9).xy, SQUARE, exposure=PEOPLE), (np.indices((24, 24)).reshape(2, -1).T + 0.5) / 24
    model = model.anchored(data)
    prior = model.prior_sample(data, np.random.default_rng(0), 60_000)
    places, family = jnp.asarray(np.vstack([data.xy, fine])), jax.device_put(prior.family)
    rates = np.asarray(jax.lax.map(lambda draw: family.at(draw, places), prior.draws, batch_size=500), float)
    people = PEOPLE["people"].to_numpy()[(SIDE * fine).astype(int) @ [SIDE, 1]]
    expected = rates[:, 9:] @ people / len(fine)
    post = pp.fit(data, model, num_chains=32, num_samples=1000)
    draws = np.dstack([post.intensity(data.xy[:3]).draws, post.expected_count().draws])
    assert_weighted_mean(draws, np.column_stack([rates[:, :3], expected]), np.log(rates[:, :9]).sum(axis=1) - expected)
