"""NumPyro's No-U-Turn sampler as a pure step, with a step size and a diagonal metric that tune one step at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.metropolis import track, tune
from jaxpp.numerics.random import Key

_TARGET = 0.97  # Non-centred hyperparameters make the curvature vary widely, and longer steps diverge.


class State(NamedTuple):
    position: Array  # (coordinates,) unconstrained
    step_size: Array  # () of a leapfrog step
    mean: Array  # (coordinates,) a running mean from warm-up
    variance: Array  # (coordinates,) a running variance from warm-up, which is the inverse mass matrix


class Info(NamedTuple):
    acceptance: Array  # () the mean acceptance probability along the trajectory
    divergence_rate: Array  # () whether it diverged; averaged over steps, this is a rate
    leapfrog_steps: Array  # () its length


def init(position: Array, step_size: Array) -> State:
    """Start with the unit metric."""
    return State(position, step_size, position, jnp.ones_like(position))


def step(key: Key, state: State, potential: Callable[[Array], Array]) -> tuple[State, Info]:
    """Make one transition."""
    from numpyro.infer.hmc import hmc

    begin, transition = hmc(potential, algo="NUTS")
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False}
    with jax.default_matmul_precision("highest"):
        start = begin(
            state.position, 0, step_size=state.step_size, inverse_mass_matrix=state.variance, rng_key=key, **fixed
        )
        end = transition(start)
    return state._replace(position=end.z), Info(end.accept_prob, end.diverging, end.num_steps)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the step size and the metric during warm-up."""
    step_size = tune(state.step_size, info.acceptance, _TARGET, iteration)
    return State(state.position, step_size, *track(state.mean, state.variance, state.position, iteration))
