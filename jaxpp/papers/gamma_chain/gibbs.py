"""The paper's sampler: Gibbs updates of links and levels, then a Metropolis step on the smoothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.mcmc.tuning import tune
from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.papers.gamma_chain.conditionals import draw_levels, draw_links, start, walk
from jaxpp.papers.gamma_chain.target import Problem, linked, previous, smoothing_at, smoothing_change

WARMUP = 1000


class State(NamedTuple):
    log_levels: Array  # (capacity,) log psi
    free: Array  # (learned,) the smoothing, unconstrained
    log_links: Array  # (capacity,) log zeta
    walk_size: Array  # () of the random walk on the smoothing


class Info(NamedTuple):
    smoothing_acceptance: Array  # () the probability with which that walk was accepted


def init(key: random.Key, problem: Problem) -> State:
    """Start from the Laplace approximation."""
    level_key, link_key = random.split(key, 2)
    log_levels, free = start(level_key, problem)
    uniforms = random.uniform(link_key, 2 * len(log_levels), log_levels.dtype).reshape(2, -1)
    log_links, succeeded = draw_links(uniforms, log_levels, smoothing_at(free, problem), problem)
    fallback = jnp.maximum(log_levels, previous(log_levels, problem))
    return State(log_levels, free, jnp.where(succeeded, log_links, fallback), jnp.full((), 2.4, log_levels.dtype))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Draw the links, then the levels, then move the smoothing."""
    capacity = len(state.log_levels)
    uniforms = random.uniform(key, 4 * capacity + 8, state.log_levels.dtype)
    for_links, for_levels = uniforms[: 4 * capacity].reshape(2, 2, capacity)
    smoothing = smoothing_at(state.free, problem)
    drawn, succeeded = draw_links(for_links, state.log_levels, smoothing, problem)
    log_links = jnp.where(succeeded, drawn, state.log_links)
    log_levels = draw_levels(for_levels, state.log_levels, log_links, smoothing, problem)
    return _move_smoothing(
        uniforms[4 * capacity :], state._replace(log_levels=log_levels, log_links=log_links), problem
    )


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the random walk during warm-up."""
    if not state.free.size:
        return state
    return state._replace(walk_size=tune(state.walk_size, info.smoothing_acceptance, 0.4, iteration))


def _move_smoothing(uniforms: Array, state: State, problem: Problem) -> tuple[State, Info]:
    def misfit(log_levels: Array) -> Array:
        log_ratio = log_levels - state.log_links
        return sum_first_axis(jnp.where(linked(problem), jnp.expm1(log_ratio) - log_ratio, 0))

    proposed = walk(uniforms[: state.free.size], state.free, state.walk_size, problem)
    old, new, change = smoothing_change(state.free, proposed, problem, collapsed=False)
    log_ratio = (
        change
        - (new.zeta - old.zeta) * misfit(previous(state.log_levels, problem))
        - (new.psi - old.psi) * misfit(state.log_levels)
    )
    free, acceptance = accept_or_reject(uniforms[-1], log_ratio, proposed, state.free)
    return state._replace(free=free), Info(acceptance)
