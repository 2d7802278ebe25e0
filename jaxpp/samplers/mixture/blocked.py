"""The blocked Gibbs sampler of section 4.1, for the prior with N atoms that each have the shape mass / N."""

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.numerics.special import log_rising
from jaxpp.samplers.mixture.allocate import allocate
from jaxpp.samplers.mixture.atoms import move_atoms
from jaxpp.samplers.mixture.hyper import move_hyperparameters
from jaxpp.samplers.mixture.measure import Measure, draw_gammas
from jaxpp.samplers.mixture.target import Info, Problem, State, report, setting_of


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Draw the labels, the atoms, the hyperparameters and then the weights."""
    label_key, atom_key, hyper_key, weight_key = random.split(key, 4)
    setting, atoms = setting_of(problem, state.free), problem.slots.sum()

    def partition(mass: Array, sizes: Array, decay: Array) -> Array:
        return log_rising(mass / atoms, sizes) - problem.slots * decay * (mass / atoms)

    state = allocate(label_key, problem, setting, state)
    state = move_atoms(atom_key, problem, setting, state, setting.mass / atoms)
    state, acceptance = move_hyperparameters(hyper_key, problem, state, partition)
    state = state._replace(log_gammas=draw_gammas(weight_key, _shapes(problem, state)), sweep=state.sweep + 1)
    return state, report(problem, state, acceptance, jnp.zeros((), jnp.int32))


def measure(key: random.Key, state: State, problem: Problem) -> Measure:
    """The state holds an exact draw already."""
    return Measure(state.sites, state.log_gammas, jnp.log(_shapes(problem, state)))


def _shapes(problem: Problem, state: State) -> Array:
    return problem.slots * (state.sizes + setting_of(problem, state.free).mass / problem.slots.sum())
