"""The blocked Gibbs sampler of section 4.1, for the prior with N atoms that each have the shape mass / N."""

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.numerics.special import log_rising
from jaxpp.samplers.mixture.allocate import allocate
from jaxpp.samplers.mixture.atoms import move_atoms
from jaxpp.samplers.mixture.coefficients import move_parameters
from jaxpp.samplers.mixture.glide import glide
from jaxpp.samplers.mixture.measure import Measure, draw_gammas
from jaxpp.samplers.mixture.target import Info, Problem, State, report, setting_of


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Glide, if that helps; then draw the labels, the atoms, the hyperparameters and the weights."""
    glide_key, label_key, atom_key, hyper_key, weight_key = random.split(key, 5)
    glided, carried = jnp.zeros((), bool), jnp.zeros_like(problem.events)
    if problem.sketch is not None:
        state, glided, carried = glide(glide_key, problem, state)
    setting, atoms = setting_of(problem, state.free), problem.slots.sum()

    def partition(mass: Array, sizes: Array, decay: Array) -> Array:
        return log_rising(mass / atoms, sizes) - problem.slots * decay * (mass / atoms)

    state = allocate(label_key, problem, setting, state, stale=glided)
    state = move_atoms(atom_key, problem, setting, state, setting.mass / atoms)
    state, acceptance = move_parameters(hyper_key, problem, state, partition)
    state = state._replace(log_gammas=draw_gammas(weight_key, _shapes(problem, state)), sweep=state.sweep + 1)
    return state, report(problem, state, acceptance.at[3].set(carried), jnp.zeros((), jnp.int32), glided)


def measure(key: random.Key, state: State, problem: Problem) -> Measure:
    """The state holds an exact draw already."""
    return Measure(state.sites, state.log_gammas, jnp.log(_shapes(problem, state)))


def _shapes(problem: Problem, state: State) -> Array:
    return problem.slots * (state.sizes + setting_of(problem, state.free).mass / problem.slots.sum())
