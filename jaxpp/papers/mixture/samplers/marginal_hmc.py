"""Marginal HMC: a Hamiltonian move of all weights, atoms and hyperparameters, with the labels summed out.

Labels hold a cluster of e events to within 1 / root(e) of where it is, although overlapping kernels could trade weight
freely. On smooth data Gibbs sweeps therefore need thousands of steps for one effective sample. L leapfrog steps go as
far as L^2 sweeps. Their forces come from a binned likelihood on a coarse grid, and the end point is accepted against
the exact one, so the binning affects only the speed.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.mcmc import hamiltonian
from jaxpp.mcmc.metropolis import summed_change
from jaxpp.mcmc.tuning import track, tune
from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.papers.mixture.likelihood.binned import BinnedLikelihood
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.marginal_target import Exact, Point, binned_log_density, exact, weights_of
from jaxpp.papers.mixture.samplers.target import Sites, Target, setting_of, weigh

SMALLEST_STEP = 0.04
FEWEST_EACH = 3  # events a cluster, under which labels hold nothing back
_MOST_STEPS = 192
_CROSSING = 2.5  # posterior sds, that a path could carry each hyperparameter


class Tuning(NamedTuple):
    step_size: Array  # () of a leapfrog step, in each coordinate's own scale
    mean: Array  # (learned,) a running mean of the unconstrained hyperparameters
    variance: Array  # (learned,) their running variance
    curvature: Array  # (learned,) the running mean of the squared force on each, which is its mean curvature


class Moved(NamedTuple):
    latents: Latents  # whose labels are stale, and whose sizes are those that new labels would have on average
    log_gammas: Array  # (slots,) the weights before their tilt
    acceptance: Array  # () the probability with which the move was accepted
    force: Array  # (learned,) on the hyperparameters at the start of the path


def first_tuning(target: Target, free: Array) -> Tuning:
    """Assume that the data pin the hyperparameters down as firmly as labels would."""
    curvature = jnp.full_like(free, 10) + target.events / 2
    return Tuning(jnp.full((), 0.5, free.dtype), free, jnp.full_like(free, 0.1), curvature)


def adapt(tuning: Tuning, free: Array, acceptance: Array, force: Array, iteration: Array) -> Tuning:
    """Tune the move during warm-up."""
    # Shorter steps cannot cure an error in the forces, so the shorter they are, the less is asked of them.
    wanted = 0.8 + 0.2 * jnp.minimum(jnp.log(tuning.step_size / 0.3), 0)
    step_size = jnp.clip(tune(tuning.step_size, acceptance, wanted, iteration), SMALLEST_STEP, 1.5)
    squares = jnp.minimum(force**2, 20 * tuning.curvature)
    curvature, _ = track(tuning.curvature, tuning.curvature, squares, iteration, power=3, delay=10)
    return Tuning(step_size, *track(tuning.mean, tuning.variance, free, iteration, power=3, delay=10), curvature)


def is_worthwhile(target: Target, binned: BinnedLikelihood, tuning: Tuning) -> Array:
    """Say whether clusters are large enough for labels to hold them back, and the grid fine enough for the kernel."""
    typical = setting_of(target, tuning.mean)
    worthwhile = target.events > FEWEST_EACH * typical.mass * jnp.log1p(target.events / typical.mass)
    if typical.kernel.positive:
        for axis, nodes in enumerate(binned.nodes):
            worthwhile &= typical.kernel.spread(axis) * (nodes - 1) > 1
    return worthwhile


def log_shares_of(target: Target, latents: Latents, log_gammas: Array) -> Array:
    """Return the logs of the atoms' shares of the gamma process, before any scale."""
    sites = latents.sites
    return jax.nn.log_softmax(log_gammas - weigh(target, setting_of(target, latents.free), *sites[2:])[1])


def move(
    key: random.Key, target: Target, binned: BinnedLikelihood, latents: Latents, log_shares: Array, tuning: Tuning
) -> Moved:
    """Follow a path from these shares, and then draw the weights' total. A smooth kernel's exposures may be stale."""
    slots, (axes, capacity), setting = target.slots, latents.sites.atoms.shape, setting_of(target, latents.free)
    sizes = [random.UNIFORMS_A_GAMMA, random.UNIFORMS_A_GAMMA, capacity, (axes + 1) * capacity + 6, 1, 1]
    uniforms = jnp.split(random.uniform(key, sum(sizes), slots.dtype), np.cumsum(sizes)[:-1])
    for_prior_total, for_total, for_gammas, for_momentum, (jitter,), (decision,) = uniforms

    log_units = log_shares + jnp.log(setting.mass) + random.log_gamma_from(for_prior_total, setting.mass)
    log_gammas = jnp.logaddexp(log_units, jnp.log(-jnp.log(for_gammas)))
    exponentials = jnp.where(slots > 0, (log_gammas - log_units) * setting.mass, 1e10)
    start, normals = Point(log_gammas, latents.sites.atoms, latents.free), random.to_normal(for_momentum)
    momentum = Point(normals[:capacity], normals[capacity:-6].reshape(axes, -1), normals[-6:][: len(start.free)])

    mobility, duration = _scales(target, tuning, exponentials, latents.sites)
    # A few paths take much shorter steps, and so get through where the posterior is stiffer than usual.
    step_sizes = jax.tree.map(lambda scale: scale * tuning.step_size * (0.1 + 1.3 * jnp.sqrt(jitter)), mobility)
    steps = jnp.clip(duration / tuning.step_size, 4, _MOST_STEPS).astype(jnp.int32)
    approximate = binned_log_density(target, binned, latents, exponentials)
    moved = hamiltonian.move(
        lambda point: (approximate(point), None),
        hamiltonian.Phase(start, momentum),
        None,
        step_sizes,
        steps,
        decision,
        rebound=functools.partial(_rebound, target),
        exact=functools.partial(_exact_rise, target, exponentials),
    )

    chosen = moved.kept
    shape = chosen.mass + target.events
    log_gammas = chosen.log_gammas + jnp.log(shape) + random.log_gamma_from(for_total, shape)
    latents = latents._replace(sizes=chosen.sizes, sites=chosen.sites, free=chosen.free)
    return Moved(latents, log_gammas, moved.acceptance, moved.first_gradient.free)


def _exact_rise(target: Target, exponentials: Array, start: Point, end: Point) -> tuple[Array, Exact, Exact]:
    """Return the rise in the exact log density, and both ends. A loop over them compiles the density once."""
    both = lax.map(
        functools.partial(exact, target, exponentials), jax.tree.map(lambda *ends: jnp.stack(ends), start, end)
    )
    old, new = (jax.tree.map(operator.itemgetter(side), both) for side in (0, 1))
    counts = target.rows.counts
    of_events = sum_first_axis(jnp.where(counts > 0, counts * jnp.log(new.rates / old.rates), 0))
    return of_events + summed_change(new.terms, old.terms), old, new


def _scales(target: Target, tuning: Tuning, exponentials: Array, sites: Sites) -> tuple[Point, Array]:
    """Return roughly the scale on which each coordinate is held by the others, and how long a path should last.

    Nothing here may depend on what the move changes, so the hyperparameters stand at their values during warm-up.
    """
    axes, smooth, deviations = len(target.kernel.stretch), target.kernel.positive, jnp.sqrt(tuning.variance)
    is_mass, _, is_width = np.eye(3, dtype=bool)[:, np.array(target.prior.learned)]
    moves, hyperparameters = smooth | ~is_width, lax.rsqrt(tuning.curvature + 2)
    crossing = _CROSSING * jnp.max(moves * deviations / hyperparameters, initial=0)
    duration = jnp.maximum(crossing, 2 + jnp.sqrt(target.events) / 3)

    # A narrow kernel holds the atoms most firmly, so the width is taken an sd to that side.
    widening = jnp.sign(target.kernel.spread_power * target.prior.width_power)
    typical = setting_of(target, tuning.mean - is_width * widening * deviations)
    # The move leaves the atoms of a kernel that is not smooth in place, and so may use their exposures.
    log_exposures = 0 if smooth else jnp.log(weights_of(target, target.slots, sites) * sites.exposure + 1e-30)
    # If the mass falls, the heaviest atoms take more of the events.
    masses = jnp.stack([typical.mass, setting_of(target, tuning.mean - 2 * is_mass * deviations).mass])
    sizes = target.events * jax.nn.softmax(log_exposures - exponentials / masses[:, None]).max(axis=0)
    spread = jnp.stack([typical.kernel.spread(axis) for axis in range(axes)])[:, None]
    if smooth:  # The events can hardly tell kernels apart that are as wide as the window.
        sizes /= 1 + (spread.min() / 0.4) ** 2
    # A coordinate's scale is 1 / sqrt(its precision from the events + a floor). The floor grows with the duration, so
    # that an atom with no events moves about five prior sds in a path. Longer steps would add to the error in the
    # energy for each of those many atoms, and gain nothing.
    weights = lax.rsqrt(sizes / 3 + jnp.clip((duration / 5) ** 2, 2, 30))
    atoms = lax.rsqrt((sizes + 1) / spread**2 + jnp.clip((duration / 3) ** 2, 16, 100)) * smooth
    return Point(target.slots * weights, target.slots * atoms, moves * hyperparameters), duration


def _rebound(target: Target, before: Point, drifted: hamiltonian.Phase) -> hamiltonian.Phase:
    """An atom that would leave the base turns back instead, which is still reversible and keeps volume."""
    after, momentum = drifted
    atoms = after.atoms - jnp.floor(after.atoms) if target.kernel.closed else after.atoms
    inside = target.base.log_density(atoms) > -jnp.inf
    turned = jnp.where(inside, momentum.atoms, -momentum.atoms)
    return hamiltonian.Phase(
        after._replace(atoms=jnp.where(inside, atoms, before.atoms)), momentum._replace(atoms=turned)
    )
