"""NumPyro's No-U-Turn sampler as a pure step, with a step size and a diagonal metric that tune one step at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpp.mcmc.target import Point, Target, scattered
from jaxpp.mcmc.tuning import track, tune
from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot

WARMUP = 300
_ACCEPTANCE = 0.97  # Non-centred hyperparameters make the curvature vary widely, and longer steps diverge.


class State(NamedTuple):
    point: Point  # where the chain is
    position: Array  # (coordinates,) its free coordinates, whitened by the target's moments, and then its white ones
    step_size: Array  # () of a leapfrog step
    mean: Array  # (coordinates,) a running mean from warm-up
    variance: Array  # (coordinates,) a running variance from warm-up, which is the inverse mass matrix


class Info(NamedTuple):
    acceptance: Array  # () the mean acceptance probability along the trajectory
    divergence_rate: Array  # () whether it diverged; averaged over steps, this is a rate
    leapfrog_steps: Array  # () its length


def init(key: random.Key, target: Target) -> State:
    """Start with the unit metric."""
    mean, (free_key, white_key) = target.moments.mean, random.split(key, 2)
    whitened = random.uniform(free_key, len(mean), mean.dtype) - 0.5
    position = jnp.concatenate([whitened, ravel_pytree(scattered(white_key, target))[0] / 2])
    return State(_point_at(position, target), position, target.least_sd, position, jnp.ones_like(position))


def step(key: random.Key, state: State, target: Target) -> tuple[State, Info]:
    """Make one transition."""
    from numpyro.infer.hmc import hmc

    def potential(position: Array) -> Array:
        white = position[len(target.moments.mean) :]
        return dot(white, white) / 2 - _point_at(position, target).log_ratio

    begin, transition = hmc(potential, algo="NUTS")
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False}
    with jax.default_matmul_precision("highest"):
        start = begin(
            state.position, 0, step_size=state.step_size, inverse_mass_matrix=state.variance, rng_key=key, **fixed
        )
        end = transition(start)
    info = Info(end.accept_prob, end.diverging, end.num_steps)
    return state._replace(point=_point_at(end.z, target), position=end.z), info


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the step size and the metric during warm-up."""
    mean, variance = track(state.mean, state.variance, state.position, iteration)
    step_size = tune(state.step_size, info.acceptance, _ACCEPTANCE, iteration)
    return state._replace(step_size=step_size, mean=mean, variance=variance)


def _point_at(position: Array, target: Target) -> Point:
    whitened, flat = jnp.split(position, [len(target.moments.mean)])
    free, white = target.moments.mean + dot(target.moments.root, whitened), ravel_pytree(target.scatter)[1](flat)
    return Point(white, free, *target.given(free)(white))
