"""The default sampler: all levels and the smoothing move at once, with the links integrated out.

The move is a Crank-Nicolson step in the standard normal coordinates of a Laplace approximation, accepted against the
exact density. Where the approximation is good, warm-up grows it into an independent draw. Local moves cover what a
Gaussian misses: sharp jumps, empty stretches and far tails. They run on every step unless the block move is at full
size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.likelihoods.poisson import poisson_change
from jaxpp.mcmc import crank_nicolson
from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.papers.gamma_chain import whitening
from jaxpp.papers.gamma_chain.conditionals import draw_levels, draw_links, start, walk
from jaxpp.papers.gamma_chain.target import (
    Problem,
    following,
    in_use,
    link_change,
    linked,
    smoothing_at,
    smoothing_change,
)

WARMUP = 64
_LOCAL_EVERY = 16


class State(NamedTuple):
    log_levels: Array  # (capacity,) log psi
    free: Array  # (learned,) the smoothing, unconstrained
    block_size: Array  # () the weight of fresh noise in the block move; 1 or more is an independent draw
    clock: Array  # () steps since the local moves were last due on schedule


class Info(NamedTuple):
    block_acceptance: Array  # () the probability with which the block move was accepted


def init(key: random.Key, problem: Problem) -> State:
    """Start from the Laplace approximation, with a block move that suits most data even if it is never tuned."""
    log_levels, free = start(key, problem)
    return State(log_levels, free, jnp.full((), 0.7, log_levels.dtype), jnp.zeros((), jnp.int32))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Make the local moves if they are due, then the block move."""
    # Under vmap a `cond` would run on every step. A loop of at most one pass is skipped when no chain needs it.
    due = ((state.clock == 0) | (state.block_size < 1)).astype(jnp.int32)
    first = 0 * due  # If this did not differ by chain from the start, vmap would go through the moves twice.
    state = lax.fori_loop(first, due, lambda i, state: move_locally(key, 1 + i, state, problem), state)
    state, acceptance = move_block(key, state, problem)
    return state._replace(clock=(state.clock + 1) % _LOCAL_EVERY), Info(acceptance)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the block move during warm-up."""
    return state._replace(block_size=crank_nicolson.tuned(state.block_size, info.block_acceptance, 0.25, iteration))


def move_block(key: random.Key, state: State, problem: Problem) -> tuple[State, Array]:
    """Propose new levels and smoothing together."""
    capacity, dtype = len(state.log_levels), state.log_levels.dtype
    uniforms = random.uniform(key, capacity + 8, dtype)
    noise = random.to_normal(uniforms)
    for_smoothing = noise[capacity : capacity + state.free.size]
    proposal = crank_nicolson.propose(state.block_size, state.free, for_smoothing, problem.laplace)
    old, new, change = smoothing_change(state.free, proposal.free, problem, collapsed=True)

    old_gaussian, new_gaussian = (whitening.gaussian_at(problem.laplace, s.log_alpha) for s in (old, new))
    old_white = whitening.whiten_levels(state.log_levels, old_gaussian)
    new_white = jnp.where(in_use(problem), proposal.mix(old_white, noise[:capacity]), 0)
    log_levels = whitening.colour_levels(new_white, new_gaussian)

    likelihood = poisson_change(problem.counts, problem.log_exposure, state.log_levels, log_levels)
    links = link_change(state.log_levels, log_levels, old, new, problem)
    gaussians = (new_white**2 - old_white**2) / 2 + (new_gaussian.log_scale - old_gaussian.log_scale)
    log_ratio = sum(map(sum_first_axis, (likelihood, links, gaussians))) + change + proposal.log_ratio
    (log_levels, free), acceptance = accept_or_reject(
        uniforms[-1], log_ratio, (log_levels, proposal.free), (state.log_levels, state.free)
    )
    return state._replace(log_levels=log_levels, free=free), acceptance


@jax.jit  # vmap revisits a loop's body several times; this way it is traced once.
def move_locally(key: random.Key, stream: Array, state: State, problem: Problem) -> State:
    """Sweep the levels, rescale them all, then move the smoothing given the levels."""
    capacity = len(state.log_levels)
    key, stream = lax.optimization_barrier((key, stream))  # Or XLA would begin on the uniforms outside the loop.
    uniforms = random.uniform(key, 4 * capacity + 8, state.log_levels.dtype, stream=stream)
    log_levels = _sweep(uniforms[: 4 * capacity].reshape(2, 2, capacity), state, problem)
    log_levels = _rescale(uniforms[-2:], log_levels, problem)
    return _move_smoothing(uniforms[4 * capacity : -2], state._replace(log_levels=log_levels), problem)


def _sweep(uniforms: Array, state: State, problem: Problem) -> Array:
    """A Gibbs sweep. There is no old link to keep when an attempt fails, so the levels beside it sit out."""
    smoothing = smoothing_at(state.free, problem)
    log_links, succeeded = draw_links(uniforms[0], state.log_levels, smoothing, problem)
    failed = linked(problem) & ~succeeded
    drawn = draw_levels(uniforms[1], state.log_levels, log_links, smoothing, problem)
    return jnp.where(failed | following(failed, problem), state.log_levels, drawn)


def _rescale(uniforms: Array, log_levels: Array, problem: Problem) -> Array:
    """Draw the common factor of all levels, which the links do not constrain, from its gamma conditional."""
    shape, log_fitted = problem.counts.sum(), log_levels + problem.log_exposure
    top = log_fitted.max()
    noise, succeeded = random.log_gamma_attempt(uniforms, shape)
    shift = noise - (top + jnp.log(sum_first_axis(jnp.exp(log_fitted - top)) / shape))
    return jnp.where(succeeded & in_use(problem), log_levels + shift, log_levels)


def _move_smoothing(uniforms: Array, state: State, problem: Problem) -> State:
    if not state.free.size:
        return state
    # Given the levels, log alpha has a spread of 1 to 1.4 over the root of the bin count, so nothing needs tuning.
    proposed = walk(uniforms[: state.free.size], state.free, jnp.full((), 3, state.free.dtype), problem)
    old, new, change = smoothing_change(state.free, proposed, problem, collapsed=True)
    log_ratio = sum_first_axis(link_change(state.log_levels, state.log_levels, old, new, problem)) + change
    return state._replace(free=accept_or_reject(uniforms[-1], log_ratio, proposed, state.free)[0])
