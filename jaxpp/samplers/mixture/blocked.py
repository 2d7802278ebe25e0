"""The blocked Gibbs sampler of section 4.1, for the prior with N atoms that each have the shape mass / N."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.likelihoods.binned import BinnedLikelihood
from jaxpp.numerics import random
from jaxpp.numerics.metropolis import tune
from jaxpp.numerics.special import log_rising
from jaxpp.samplers.mixture import parameters
from jaxpp.samplers.mixture.allocate import Layout, allocate
from jaxpp.samplers.mixture.atoms import move_atoms
from jaxpp.samplers.mixture.latents import Latents, Summary, even_log_gammas, start, summarise
from jaxpp.samplers.mixture.marginal_hmc import marginal_hmc
from jaxpp.samplers.mixture.measure import Measure, draw_gammas
from jaxpp.samplers.mixture.target import Target, setting_of


class Problem(NamedTuple):
    target: Target  # the posterior, whose slots are the N atoms
    layout: Layout  # of its rows
    binned: BinnedLikelihood | None  # gives the forces of marginal HMC, which is left out if this is None


class State(NamedTuple):
    latents: Latents  # the clusters, their atoms and the parameters
    log_gammas: Array  # (slots,) the atoms' weights, before their tilt
    sweep: Array  # () how many steps have been taken
    tuning: parameters.Tuning  # of the moves of the parameters
    hmc_step_size: Array  # () of marginal HMC


class Info(NamedTuple):
    acceptance: parameters.Acceptance  # of the moves of the parameters
    summary: Summary  # of the new state
    hmc_tried: Array  # () whether marginal HMC was worth a try
    hmc_acceptance: Array  # () the probability with which it was accepted, or 0


def init(key: random.Key, problem: Problem) -> State:
    """Begin at one of the target's starts."""
    latents = start(key, problem.target, bundled=problem.layout.bundled)
    log_gammas, tuning = even_log_gammas(problem.target, latents), parameters.first_tuning(problem.target, latents)
    return State(latents, log_gammas, jnp.zeros((), jnp.int32), tuning, jnp.full((), 0.5, log_gammas.dtype))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Try marginal HMC, if that helps; then draw the labels, the atoms, the parameters and the weights."""
    hmc_key, label_key, atom_key, parameter_key, weight_key = random.split(key, 5)
    target, latents, log_gammas = problem.target.given(state.latents.whitened), state.latents, state.log_gammas
    hmc_tried, hmc_acceptance = jnp.zeros((), bool), jnp.zeros_like(target.events)
    if problem.binned is not None:
        latents, log_gammas, hmc_tried, hmc_acceptance = marginal_hmc(
            hmc_key, target, problem.binned, latents, log_gammas, state.hmc_step_size
        )
    setting, atoms = setting_of(target, latents.free), target.slots.sum()

    def partition(mass: Array, sizes: Array, decay: Array) -> Array:
        return log_rising(mass / atoms, sizes) - target.slots * decay * (mass / atoms)

    latents = allocate(label_key, target, problem.layout, latents, log_gammas, state.sweep, stale=hmc_tried)
    latents = move_atoms(atom_key, target, setting, latents, setting.mass / atoms)
    latents, acceptance = parameters.move_parameters(parameter_key, target, latents, state.tuning, partition)
    log_gammas = draw_gammas(weight_key, _shapes(target, latents))
    state = state._replace(latents=latents, log_gammas=log_gammas, sweep=state.sweep + 1)
    return state, Info(acceptance, summarise(target, latents), hmc_tried, hmc_acceptance)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune every proposal during warm-up."""
    tuned = tune(state.hmc_step_size, info.hmc_acceptance, 0.7, iteration)
    return state._replace(
        tuning=parameters.adapt(state.tuning, state.latents, info.acceptance, iteration),
        hmc_step_size=jnp.clip(jnp.where(info.hmc_tried, tuned, state.hmc_step_size), 0.1, 1),
    )


def measure(key: random.Key | None, state: State, problem: Problem) -> Measure:
    """The state holds an exact draw already, so the key is not needed."""
    return Measure(state.latents.sites, state.log_gammas, jnp.log(_shapes(problem.target, state.latents)))


def _shapes(target: Target, latents: Latents) -> Array:
    return target.slots * (latents.sizes + setting_of(target, latents.free).mass / target.slots.sum())
