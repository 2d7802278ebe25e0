"""The mixture samplers against their own prior, and against the papers' algorithms in C."""

import functools

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Uniform
from scipy.special import ndtr

import jaxpp as pp
from experiments.benchmarks import baselines
from jaxpp.numerics.arrays import cast
from jaxpp.papers.mixture.likelihood.binned import BinnedLikelihood
from jaxpp.papers.mixture.likelihood.event_rows import Places
from jaxpp.papers.mixture.samplers import marginal_hmc
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.members import Labels
from jaxpp.papers.mixture.samplers.parameters import Walks
from jaxpp.papers.mixture.samplers.target import locate, node_exposure, setting_of
from jaxpp.papers.mixture.setups.blocked import MarginalSetup
from jaxpp.papers.mixture.setups.setup import with_slots
from tests.checks import SMALLEST_P, Z, assert_same_posterior, mean_and_error, smallest_p

RUNS, ROOM, SLOTS = 1500, 128, 48
CENTRES, SPREAD = np.log([2.0, 6.0, 0.12]), 0.25  # of the log-normal priors on mass, scale and bandwidth


def prior(rng, sampler):
    """Log hyperparameters, atoms and weights: for the blocked sampler from its own finite prior, else the full one."""
    free = CENTRES + SPREAD * rng.normal(size=(RUNS, 3))
    mass, scale, _ = np.exp(free).T[..., None]
    if sampler in ("blocked", "marginal"):
        gammas = np.exp(
            np.log(rng.gamma(1 + mass / SLOTS, size=(RUNS, SLOTS))) + np.log(rng.random((RUNS, SLOTS))) * SLOTS / mass
        )
    else:
        breaks = rng.beta(1, mass, (RUNS, SLOTS))
        gammas = rng.gamma(mass) * -np.diff(np.cumprod(1 - breaks, axis=1), prepend=1)
    return free, rng.random((RUNS, SLOTS)), scale * gammas


def statistics(free, atoms, weights):
    width = np.exp(free[:, 2:])
    heights = [np.sum(weights * np.exp(-(((x - atoms) / width) ** 2) / 2), axis=1) for x in (0, 0.5)]
    return np.column_stack(
        [free, np.log(weights.sum(axis=1)), np.sqrt(heights).T, weights.max(axis=1) / weights.sum(axis=1)]
    )


def observe(rng, free, atoms, weights, exposure):
    """Simulate events on (0, 1), and keep the atoms that hold one, then the heaviest."""
    times, labels, counts = np.zeros((RUNS, ROOM)), np.zeros((RUNS, ROOM), np.int32), np.zeros((RUNS, ROOM))
    kept = np.empty((2, RUNS, SLOTS))
    for run, width in enumerate(np.exp(free[:, 2])):
        parents = np.repeat(np.arange(atoms.shape[1]), rng.poisson(exposure * weights[run]))
        places = rng.normal(atoms[run, parents], width)
        parents, places = (values[(places > 0) & (places < 1)] for values in (parents, places))
        order = np.lexsort([-weights[run], ~np.isin(np.arange(atoms.shape[1]), parents)])
        kept[:, run] = atoms[run, order[:SLOTS]], weights[run, order[:SLOTS]]
        times[run, : len(places)], labels[run, : len(places)], counts[run, : len(places)] = (
            places,
            np.argsort(order)[parents],
            1,
        )
    return times, labels, counts, *kept


@functools.cache
def compiled(sampler):
    mass, scale, width = (LogNormal(centre, SPREAD) for centre in CENTRES)
    options = {"mass": mass, "scale": scale, "base": Uniform(0.0, 1.0), "atoms": SLOTS}
    model = pp.KernelMixture(pp.kernels.Gaussian(width), sampler=sampler.replace("marginal", "blocked"), **options)
    shared = model.prepare(pp.Events(np.linspace(0, 1, ROOM), (0, 1)))
    shared = shared._replace(setup=MarginalSetup()) if sampler == "marginal" else shared
    shared = cast(
        shared._replace(sampling=shared.sampling._replace(target=with_slots(shared.target, np.ones(SLOTS)))), np.float32
    )

    def advance(key, exposure, steps, free, atoms, log_gammas, times, labels, counts, grid):
        target = jax.tree.map(jax.numpy.asarray, shared.target)
        region = target.exposure._replace(weight=exposure[None, None])
        target = target._replace(rows=Places(times[None], counts), events=counts.sum(), exposure=region)
        own = {"urn": {"spare": np.ones(256, np.float32), "splits": ()}, "stick": {}}
        own = own.get(sampler, {"binned": BinnedLikelihood(grid, None)})
        problem = shared._replace(sampling=shared.sampling._replace(target=target, **own))
        setting, members = setting_of(target, free), Labels(labels)
        sites, at_nodes = locate(target, setting, atoms[None]), node_exposure(target, setting)
        state = model.init(key, problem)
        latents = Latents(members, members.sizes(target.rows, SLOTS), sites, at_nodes, free, free[:0])
        state = (
            state._replace(latents=latents)
            if sampler == "urn"
            else state._replace(latents=latents, log_gammas=log_gammas)
        )
        if sampler != "marginal":
            state = state._replace(tuning=state.tuning._replace(walks=Walks(*np.float32([0.3, 0.3, 0.15]))))
        if sampler in ("blocked", "marginal"):
            state = state._replace(
                hmc=marginal_hmc.Tuning(*cast((0.4, CENTRES, np.full(3, 0.06), np.full(3, 30.0)), np.float32))
            )
        state = jax.lax.fori_loop(0, steps, lambda i, s: model.step(jax.random.fold_in(key, i), s, problem)[0], state)
        return state.latents.free, model.draw(jax.random.fold_in(key, steps), state, problem)

    return jax.jit(jax.vmap(advance, (0, None, None, *[0] * 7)))


def alternate(sampler, exposure, assumed, rounds, steps, start=None):
    """Alternate fresh data with `steps` steps. Returns the smallest p-value against the prior."""
    rng = np.random.default_rng(0)
    free, atoms, weights = prior(rng, sampler)
    free = free if start is None else free + start
    for index in range(rounds):
        times, labels, counts, atoms, weights = observe(rng, free, atoms, weights, exposure)
        _, scale, width = np.exp(free).T[..., None]
        untilted = weights * (1 / scale + assumed * (ndtr((1 - atoms) / width) - ndtr(-atoms / width)))
        grids = np.array(
            [
                BinnedLikelihood.of_places(row[used > 0, None], 32).counts
                for row, used in zip(times, counts, strict=True)
            ]
        )
        arrays = cast((free, atoms, np.log(np.maximum(untilted, 1e-300)), times, labels, counts, grids), np.float32)
        free, draw = compiled(sampler)(
            jax.random.split(jax.random.key(index), RUNS), np.float32(assumed), steps, *arrays
        )
        free, atoms, weights = np.float64(free), np.float64(draw.atoms[:, 0]), np.exp(np.float64(draw.log_weights))
    return smallest_p(statistics(free, atoms, weights), statistics(*prior(rng, sampler)))


@pytest.mark.parametrize("sampler", ["urn", "blocked", "marginal", pytest.param("stick", marks=pytest.mark.thorough)])
@pytest.mark.slow
def test_each_sampler_preserves_the_prior(sampler):
    """Without data from a displaced start; with fresh data in turn (Geweke); and not if the exposure is 30% out."""
    assert alternate(sampler, 0, 0, rounds=1, steps=16, start=0.4) > SMALLEST_P
    assert alternate(sampler, 1, 1, rounds=8, steps=2) > SMALLEST_P
    assert alternate(sampler, 1, 1.3, rounds=3, steps=2) < SMALLEST_P


@pytest.mark.filterwarnings("ignore:.*atoms are too few")
@pytest.mark.parametrize("atoms", [50, 320])
@pytest.mark.thorough
def test_blocked_matches_c_on_clustered_points(atoms):
    """With 320 atoms, each tile of points sees only a strip of them."""
    rng = np.random.default_rng(1)
    xy = np.repeat(rng.random((25, 2)), 9, axis=0) + 0.03 * rng.normal(size=(225, 2))
    xy, places = xy[np.all((xy > 0) & (xy < 1), axis=1)], np.vstack([xy[4::27].clip(0, 1), [[0.5, 0.5], [0, 0]]])
    model = pp.KernelMixture(pp.kernels.Gaussian(0.03), mass=20, scale=10, base=Uniform(np.zeros(2), 1.0), atoms=atoms)
    posterior = pp.fit(pp.Points(xy, [(0, 1), (0, 1)]), model, num_chains=32, num_samples=256)
    theirs = [baselines.square_blocked(xy, places, 400, 0.03, 20, 10, atoms, seed)[150:] for seed in range(32)]
    assert_same_posterior(np.sqrt(posterior.intensity(places).draws), np.sqrt(theirs))


@pytest.mark.parametrize("sampler", ["urn", "stick"])
@pytest.mark.thorough
def test_the_shrinkage_shape_matches_the_urn_in_c(sampler):
    angles = pp.simulate(lambda u: 24 * (np.sin(u) + 2), (0, 2 * np.pi)).times
    model = pp.ShrinkageMixture(pp.kernels.VonMises(5), mass=2 * np.pi, sampler=sampler)
    posterior = pp.fit(pp.Events(angles, (0, 2 * np.pi), period=2 * np.pi), model, num_chains=32, num_samples=512)
    places = np.arange(8) * np.pi / 4
    theirs = np.array([baselines.circle_urn(angles, places, 600, seed=seed)[100:] for seed in range(32)])
    (ours, our_error), (mean, error) = mean_and_error(posterior.density(places).draws), mean_and_error(theirs)
    np.testing.assert_array_less(np.abs(ours - mean[:-1]), Z * np.hypot(our_error, error[:-1]))
    # Our count of clusters has as many draws as theirs, and mixes no worse than half as fast.
    assert abs(posterior.diagnostics["clusters"] - mean[-1]) < Z * 3**0.5 * error[-1]
