"""The blocked sampler of remark 7, in which the gamma process is a gamma total times N broken sticks.

Unlike the N-atom prior, this form keeps the exact factor D, and its error falls exponentially in N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.special import log_rising
from jaxpp.papers.mixture.samplers import parameters
from jaxpp.papers.mixture.samplers.allocate import Layout, allocate
from jaxpp.papers.mixture.samplers.atoms import move_atoms
from jaxpp.papers.mixture.samplers.latents import Latents, Summary, even_log_gammas, start, summarise
from jaxpp.papers.mixture.samplers.measure import Measure, draw_gammas
from jaxpp.papers.mixture.samplers.target import Target, setting_of


class Problem(NamedTuple):
    target: Target  # the posterior, whose slots are the N sticks
    layout: Layout  # of its rows


class State(NamedTuple):
    latents: Latents  # the clusters, their atoms and the parameters, in the order of the sticks
    log_gammas: Array  # (slots,) the sticks' lengths times the total, before their tilt
    sweep: Array  # () how many steps have been taken
    tuning: parameters.Tuning  # of the moves of the parameters


class Info(NamedTuple):
    acceptance: parameters.Acceptance  # of the moves of the parameters
    residuals: Array  # (2,) of the mass and of the width from the centres that they are reflected about
    summary: Summary  # of the new state
    at_capacity: Array  # () whether the last stick, which stands for all later ones, holds an event


def init(key: random.Key, problem: Problem) -> State:
    """Begin at one of the target's starts."""
    latents = start(key, problem.target, bundled=problem.layout.bundled)
    tuning = parameters.first_tuning(problem.target, latents)
    return State(latents, even_log_gammas(problem.target, latents), jnp.zeros((), jnp.int32), tuning)


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Draw the labels, the atoms, their order, the parameters and then the sticks."""
    label_key, atom_key, order_key, parameter_key, weight_key = random.split(key, 5)
    target = problem.target.given(state.latents.whitened)
    setting, breaks = setting_of(target, state.latents.free), _breaks(target)
    last = target.slots - breaks
    latents = allocate(label_key, target, problem.layout, state.latents, state.log_gammas, state.sweep)
    latents = move_atoms(atom_key, target, setting, latents, 0.0)
    latents = reorder(order_key, target, setting.mass, latents)
    remaining, held_last = _later(latents.sizes) + latents.sizes, sum_first_axis(last * latents.sizes)

    def partition(mass: Array, sizes: Array, decay: Array) -> Array:
        return last * log_rising(mass, held_last) - breaks * jnp.log1p(remaining / mass)

    latents, acceptance, residuals = parameters.move_parameters(parameter_key, target, latents, state.tuning, partition)
    log_gammas = _lengths(target, draw_gammas(weight_key, _shapes(target, latents)))
    state = State(latents, log_gammas, state.sweep + 1, state.tuning)
    return state, Info(acceptance, residuals, summarise(target, latents), held_last > 0)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the moves of the parameters during warm-up."""
    return state._replace(
        tuning=parameters.adapt(state.tuning, state.latents, info.acceptance, info.residuals, iteration)
    )


def measure(key: random.Key | None, state: State, problem: Problem) -> Measure:
    """The state holds an exact draw. The breaks and the total are independent, so their means multiply as they do."""
    log_means = _lengths(problem.target, jnp.log(_shapes(problem.target, state.latents)))
    return Measure(state.latents.sites, state.log_gammas, log_means)


def reorder(key: random.Key, target: Target, mass: Array, latents: Latents) -> Latents:
    """Propose a whole new order of the sticks, which Gibbs steps would change only very slowly.

    Without truncation the order is that of exponential clocks: a cluster's has its size as its rate, and the empty
    sticks arrive as a Poisson process with the mass as its rate. So only the last stick can cause a rejection.
    """
    sizes, used = latents.sizes, target.slots > 0
    uniforms = random.uniform(key, len(sizes) + 2, sizes.dtype)
    waits = -jnp.log(uniforms[1:])
    arrivals = jnp.cumsum(jnp.where(used & (sizes == 0), waits[1:], 0)) / mass
    clocks = jnp.where(sizes > 0, waits[1:] / sizes, jnp.where(used, arrivals, jnp.inf))
    fits = jnp.where(sizes > 0, clocks, 0).max() < arrivals[-1] + waits[0] / mass
    order, slots = jnp.argsort(clocks).astype(jnp.int32), jnp.arange(len(sizes), dtype=jnp.int32)
    held = jnp.stack([sum_first_axis((target.slots - _breaks(target)) * each) for each in (sizes[order], sizes)])
    gain = gammaln(1 + mass + held) - gammaln(1 + held)
    order = accept_or_reject(uniforms[0], jnp.where(fits, gain[0] - gain[1], -jnp.inf), order, slots)[0]
    members = latents.members.moved(jnp.zeros_like(order).at[order].set(slots, unique_indices=True), order)
    sizes, sites = jax.tree.map(lambda leaf: leaf[..., order], (sizes, latents.sites))
    return latents._replace(members=members, sizes=sizes, sites=sites)


def _breaks(target: Target) -> Array:
    """1 for every stick but the last, which takes what is left."""
    return jnp.pad(target.slots[1:], (0, 1))


def _later(sizes: Array) -> Array:
    return jnp.cumsum(sizes[::-1])[::-1] - sizes


def _shapes(target: Target, latents: Latents) -> Array:
    """The shapes of the gammas behind each break's two parts, and of the total."""
    mass = setting_of(target, latents.free).mass
    return jnp.concatenate([1 + latents.sizes, mass + _later(latents.sizes), (mass + target.events)[None]])


def _lengths(target: Target, log_gammas: Array) -> Array:
    taken, left = log_gammas[:-1].reshape(2, -1)
    both = jnp.logaddexp(taken, left)
    before = jnp.pad(jnp.cumsum((left - both)[:-1]), (1, 0))
    return log_gammas[-1] + before + _breaks(target) * (taken - both) + jnp.log(target.slots)
