"""Hamiltonian Monte Carlo on the field and the parameters together, with paths of one length for all chains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot
from jaxpp.numerics.leapfrog import Path, split_leapfrog
from jaxpp.numerics.metropolis import accept_or_reject, summed_change
from jaxpp.samplers import chees
from jaxpp.samplers.lattice.target import Point, Position, Problem, evaluate

_SHORTEST_STEP = 0.6  # of the tuned size. Each chain draws its own, which frees one that is stuck.


class Tuning(NamedTuple):
    """What the chains that run together have in common."""

    path: chees.Tuning
    mean: Array  # (learned,) a running mean of the whitened parameters
    variance: Array  # (learned,) their running variance


class State(NamedTuple):
    position: Position  # in the target's coordinates
    point: Point  # what the position stands for
    paths: Array  # () how many it has followed, which decides the length of the next
    tuning: Tuning  # from warm-up


class Info(NamedTuple):
    acceptance: Array  # () the probability with which the path was accepted
    divergence_rate: Array  # () whether its energy blew up; averaged over steps, this is a rate
    leapfrog_steps: Array  # () its length
    length_gradient: Array  # () what it says about the best length
    growth: Array  # (columns, rows) each cell's intensity over the reference, for means that use every step


def origin(problem: Problem) -> Position:
    """Return the position of the host's estimate."""
    return Position(*map(jnp.zeros_like, (problem.centre, problem.leading.observations.pull, problem.scales)))


def init(key: random.Key, problem: Problem) -> State:
    """Scatter the parameters. The field starts at its centre, since noise could give a crowded cell a huge level."""
    zero = origin(problem)
    position = zero._replace(parameters=3 * random.uniform(key, len(problem.centre), problem.centre.dtype) - 1.5)
    tuning = Tuning(chees.first_tuning(problem.centre), zero.parameters, zero.parameters + 1)
    return State(position, evaluate(position, problem)[1], jnp.zeros((), jnp.int32), tuning)


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Follow one path, and accept or reject its end."""
    tuning, dtype, keys = state.tuning, problem.centre.dtype, random.split(key, 4)
    sd = jnp.sqrt(tuning.variance)

    def restored(standard: Position) -> Position:
        return standard._replace(parameters=tuning.mean + sd * standard.parameters)

    def log_ratio(standard: Position) -> tuple[Array, Point]:
        position = restored(standard)
        value, point = evaluate(position, problem)
        return value + jnp.sum(standard.parameters**2 - position.parameters**2) / 2, point

    start = state.position._replace(parameters=(state.position.parameters - tuning.mean) / sd)
    momentum = Position._make(
        random.to_normal(random.uniform(each, part.size, dtype)).reshape(part.shape)
        for each, part in zip(keys[1:], start, strict=True)
    )
    for_size, for_acceptance = random.uniform(keys[0], 2, dtype)
    step_size = tuning.path.step_size * (_SHORTEST_STEP + 2 * (1 - _SHORTEST_STEP) * for_size)
    steps = chees.leapfrog_steps(tuning.path, state.paths)
    end = split_leapfrog(log_ratio, Path(start, momentum, jnp.zeros((), dtype), state.point), step_size, steps)

    gain = end.gain - summed_change(_energies(end.point, end.momentum), _energies(start, momentum))
    proposed, current = (restored(end.point), end.extra), (state.position, state.point)
    (position, point), acceptance = accept_or_reject(for_acceptance, gain, proposed, current)
    gradient = chees.length_gradient(
        _slow_part(start), _slow_part(end.point), _slow_part(end.momentum), steps * step_size
    )
    info = Info(acceptance, ~(gain > -1000), steps, gradient, _growth(point, problem))
    return State(position, point, state.paths + 1, tuning), info


def adapt_together(states: State, info: Info, weights: Array, iteration: Array) -> State:
    """Tune the paths and the parameters' scales from all the chains, which lie along the first axis."""
    shared, parameters = jax.tree.map(lambda leaf: leaf[0], states.tuning), states.position.parameters
    path = chees.adapt(shared.path, info.acceptance, info.length_gradient, weights, iteration)
    gain, deviations = 2 / (iteration.astype(weights.dtype) + 30), parameters - shared.mean
    variance = (1 - gain) * (shared.variance + gain * dot(weights, deviations**2))
    tuning = Tuning(path, shared.mean + gain * dot(weights, deviations), variance)
    return states._replace(
        tuning=jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape), tuning, states.tuning)
    )


def _growth(point: Point, problem: Problem) -> Array:
    """Return each cell's intensity at its own mean covariates, over that of the likelihood's reference."""
    change = jax.tree.map(jnp.subtract, point.draw, problem.likelihood.reference)
    by_covariates = sum(each * slope for each, slope in zip(change.coefficients, problem.slopes, strict=True))
    return jnp.exp(change.log_levels + by_covariates)


def _energies(position: Position, momentum: Position) -> Position:
    return jax.tree.map(lambda place, push: (place**2 + push**2) / 2, position, momentum)


def _slow_part(position: Position) -> Array:
    """The length of the paths is tuned for the parameters, and for the leading modes as if they were one more."""
    return jnp.concatenate([position.parameters, position.leading / len(position.leading) ** 0.5])
