"""Single moves of the mixtures, which the other moves of a step would cover for.

Each run draws a mixture from the prior, and events from that. So its state is a draw from its posterior,
and a right move leaves the average of any statistic alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta
from scipy import stats

import jaxpp as pp
from jaxpp.numerics import forms, random
from jaxpp.numerics.arrays import cast
from jaxpp.papers.mixture.likelihood.event_rows import Places
from jaxpp.papers.mixture.samplers.allocate import allocate
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.members import Labels
from jaxpp.papers.mixture.samplers.sliding import slide
from jaxpp.papers.mixture.samplers.split_merge import split_or_merge
from jaxpp.papers.mixture.samplers.target import locate, setting_of
from tests.checks import SMALLEST_P, Z

RUNS, EVENTS, SLOTS, MASS = 4000, 32, 24, 2.0


def moved(kernel, move, times, atoms, labels, *others, closed=True, base=None):
    """Apply `move(key, problem, latents, *others)` to every run. Its target has that run's events."""
    data = pp.Events(np.linspace(0.01, 0.99, EVENTS), (0, 1), period=1 if closed else None)
    model = pp.ShrinkageMixture(kernel, mass=MASS, base=base, atoms=atoms.shape[1], sampler="blocked")
    shared = jax.tree.map(jnp.asarray, cast(model.prepare(data).sampling, np.float32))

    def one(key, times, atoms, labels, *others):
        target, none = shared.target._replace(rows=Places(times[None], jnp.ones(EVENTS))), jnp.zeros(0)
        sites, members = locate(target, setting_of(target, none), atoms[None]), Labels(labels)
        latents = Latents(members, members.sizes(target.rows, len(atoms)), sites, none, none, none)
        return move(key, shared._replace(target=target), latents, *others)

    keys, arrays = jax.random.split(jax.random.key(0), RUNS), cast((times, atoms, labels, *others), np.float32)
    with forms.only("cpu"):
        return jax.device_get(jax.jit(jax.vmap(one))(keys, *arrays))


def draw_labels(rng, shares):
    return (rng.random((RUNS, EVENTS, 1)) > shares.cumsum(axis=1)[:, None, :-1]).sum(axis=2, dtype=np.int32)


def assert_unchanged(before, after):
    change = np.asarray(after, float) - before
    assert np.all((np.abs(change) > 1e-5).mean(axis=1) > 0.1)
    np.testing.assert_array_less(np.abs(change.mean(axis=1)), Z * change.std(axis=1) / RUNS**0.5)


def test_splits_and_merges_keep_the_dirichlet_process():
    rng, labels = np.random.default_rng(0), np.zeros((RUNS, EVENTS), np.int32)
    for event in range(1, EVENTS):
        opens, neighbour = rng.random(RUNS) < MASS / (MASS + event), rng.integers(event, size=RUNS)
        labels[:, event] = np.where(opens, labels.max(axis=1) + 1, labels[np.arange(RUNS), neighbour])
    atoms = rng.random((RUNS, SLOTS))
    times = (np.take_along_axis(atoms, labels, 1) + rng.vonmises(0, 3, labels.shape) / (2 * np.pi)) % 1
    order = rng.permuted(np.tile(np.arange(EVENTS), (RUNS, 1)), axis=1)
    times, labels = (np.take_along_axis(each, order, 1) for each in (times, labels))

    def many_times(key, problem, latents):
        target, setting = problem.target, setting_of(problem.target, latents.free)
        return jax.lax.fori_loop(
            0, 20, lambda i, each: split_or_merge(random.fold_in(key, i), target, setting, each), latents
        )

    def statistics(atoms, labels):
        sizes = (labels[..., None] == np.arange(SLOTS)).sum(axis=1)
        fit = np.cos(2 * np.pi * (times - np.take_along_axis(atoms, labels, 1))).mean(axis=1)
        return np.array([(sizes > 0).sum(axis=1), (sizes**2).sum(axis=1), fit]), sizes

    end = moved(pp.kernels.VonMises(3), many_times, times, atoms, labels)
    after, sizes = statistics(end.sites.atoms[:, 0], end.members.slots)
    np.testing.assert_array_equal(end.sizes, sizes)
    assert_unchanged(statistics(atoms, labels)[0], after)


def test_sliding_keeps_the_posterior_of_rectangles():
    rng, half = np.random.default_rng(0), 0.1
    shares, atoms = rng.dirichlet(np.full(SLOTS, 0.3), RUNS) + 1e-20, rng.random((RUNS, SLOTS))
    labels = draw_labels(rng, shares)
    times = (np.take_along_axis(atoms, labels, 1) + rng.uniform(-half, half, labels.shape)) % 1

    def statistics(atoms):
        reached = np.abs((times[..., None] - atoms[:, None] + 0.5) % 1 - 0.5) <= half + 1e-6
        phases = np.exp(2j * np.pi * atoms / (2 * half))
        return np.array(
            [np.log((reached * shares[:, None]).sum(axis=2)).sum(axis=1), np.abs((shares * phases).sum(axis=1))]
        )

    def move(key, problem, latents, log_shares):
        return slide(key, problem.target, latents, log_shares).sites.atoms[0]

    end = moved(pp.kernels.Rectangular(half), move, times, atoms, labels, np.log(shares))
    assert_unchanged(statistics(atoms), statistics(end))


def test_sliding_on_a_line_keeps_the_base_and_the_edges_in_the_posterior():
    """On a circle all places are alike. Here the base has a peak, and a rectangle that the window cuts is taller."""
    rng, half = np.random.default_rng(0), 0.2
    shares, atoms = rng.dirichlet(np.full(SLOTS, 0.3), RUNS) + 1e-20, rng.beta(2, 5, (RUNS, SLOTS))
    labels = draw_labels(rng, shares)
    own = np.take_along_axis(atoms, labels, 1)
    times = rng.uniform(np.maximum(own - half, 0), np.minimum(own + half, 1))

    def statistics(atoms):
        heights = shares / (np.minimum(atoms + half, 1) - np.maximum(atoms - half, 0))
        reached = np.abs(times[..., None] - atoms[:, None]) <= half + 1e-6
        of_events = np.log((reached * heights[:, None]).sum(axis=2)).sum(axis=1)
        return np.array([of_events, stats.beta.logpdf(atoms, 2, 5).sum(axis=1), atoms.mean(axis=1)])

    def move(key, problem, latents, log_shares):
        return slide(key, problem.target, latents, log_shares).sites.atoms[0]

    kernel, base = pp.kernels.Rectangular(half), Beta(2.0, 5.0)
    end = moved(kernel, move, times, atoms, labels, np.log(shares), closed=False, base=base)
    assert_unchanged(statistics(atoms), statistics(end))


@pytest.mark.parametrize(("slots", "closed"), [(SLOTS, True), (320, False)])
def test_labels_that_shun_their_own_atom_keep_their_distribution(slots, closed):
    """With 320 atoms on a line, the events see only the heavy ones nearby."""
    rng, width = np.random.default_rng(0), 0.01 if slots > SLOTS else 0.15
    shares, atoms = rng.dirichlet(np.full(slots, 30 / slots), RUNS) + 1e-20, rng.uniform(0.1, 0.9, (RUNS, slots))
    labels = draw_labels(rng, shares)
    times = (np.take_along_axis(atoms, labels, 1) + width * rng.normal(size=labels.shape)) % 1

    def statistics(labels):
        offsets = (times - np.take_along_axis(atoms, labels, 1) + 0.5) % 1 - 0.5
        return np.array([np.log(np.take_along_axis(shares, labels, 1)), offsets, offsets**2]).mean(axis=2)

    def move(key, problem, latents, log_shares):
        return allocate(key, problem.target, problem.layout, latents, log_shares, jnp.int32(1)).members.slots

    end = moved(pp.kernels.Gaussian(width), move, times, atoms, labels, np.log(shares), closed=closed)
    assert_unchanged(statistics(labels), statistics(end))


@pytest.mark.parametrize("shape", [1.0, 3.5, 1e5])
def test_reflecting_gamma_variates_keeps_their_distribution(shape):
    values = start = jnp.log(np.random.default_rng(0).gamma(shape, size=100_000).astype(np.float32))
    for key in jax.random.split(jax.random.key(0), 5):
        uniforms = random.uniform(key, 2 * len(values), values.dtype).reshape(2, -1)
        values = random.reflect_gamma(uniforms, values, jnp.float32(shape), -0.9)
    assert stats.kstest(np.exp(np.float64(values)), stats.gamma(shape).cdf).pvalue > SMALLEST_P
    assert np.corrcoef(start, values)[0, 1] < -0.2
