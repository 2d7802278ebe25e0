"""Appendix C of Gugushvili et al.: reversible jump between bin counts, under independent gamma levels.

The levels integrate out, so a jump is a Metropolis step on the evidence, followed by a fresh draw of the levels. Each
candidate count has one row of the padded tables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.mcmc.tuning import tune
from jaxpp.numerics import random
from jaxpp.numerics.arrivals import Watched
from jaxpp.numerics.priors import Hyperparameter, constrain
from jaxpp.numerics.special import log_gamma_peak, log_rising


class Problem(NamedTuple):
    bins: Array  # (rows,) each candidate's number of bins
    edges: Array  # (rows, capacity + 1) padded with infinity
    counts: Array  # (rows, capacity) the events in each bin
    exposure: Array  # (rows, capacity) that of each bin
    log_weight: Array  # (rows,) the log posterior, or if `gamma` is learned, the log prior
    log_start: Array  # (rows,) the log probability of starting at each candidate
    log_proposal: Array  # (rows, rows) the log probability of proposing the second from the first
    gamma: tuple[Hyperparameter, Hyperparameter]  # shape and rate, with rows' rates in `rate_factor`
    rate_factor: Array  # (rows,) turns the rate into each row's rate on the unit interval
    rate_power: Array  # () 1 if that rate is also proportional to the shape, else 0
    start: Array  # (learned,) the hyperparameters that chains start near, unconstrained
    log_prior: Array  # (rows,) of each candidate, and minus infinity for a spare row
    prior_counts: Array  # (rows, capacity) what a vague prior on the level adds to `counts`
    watched: Watched | None  # the exposure, unless the problem is only to be sampled


class State(NamedTuple):
    row: Array  # () the candidate that the chain is at
    log_levels: Array  # (capacity,) the log intensity in each of its bins
    free: Array  # (learned,) the shape and the rate, unconstrained
    walk_size: Array  # (learned,) of the random walk on each


class Info(NamedTuple):
    jump_acceptance: Array  # () the probability with which the jump was accepted
    walk_acceptance: Array  # (learned,) the same for each random walk


def init(key: random.Key, problem: Problem) -> State:
    """Start at a bin count from `log_start`."""
    start_key, level_key = random.split(key, 2)
    uniforms = random.uniform(start_key, 1 + len(problem.start), problem.counts.dtype)
    row, free = random.choose(uniforms[0], problem.log_start), problem.start + uniforms[1:] - 0.5
    return State(row, _draw_levels(level_key, row, free, problem), free, jnp.ones_like(free))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Jump to another bin count, move any learned shape or rate, then draw the levels."""
    move_key, level_key = random.split(key, 2)
    uniforms = random.uniform(move_key, 2 + 2 * len(state.free), problem.counts.dtype).reshape(-1, 2)
    row, free, walked = state.row, state.free, jnp.zeros_like(state.free)

    other = random.choose(uniforms[0, 0], problem.log_proposal[row])
    log_ratio = _log_target(other, free, problem) - _log_target(row, free, problem)
    log_ratio += problem.log_proposal[other, row] - problem.log_proposal[row, other]
    row, jumped = accept_or_reject(uniforms[0, 1], log_ratio, other, row)

    for index, (for_step, for_decision) in enumerate(uniforms[1:]):
        proposed = free.at[index].add(state.walk_size[index] * random.to_normal(for_step))
        log_ratio = _log_target(row, proposed, problem) - _log_target(row, free, problem)
        free, acceptance = accept_or_reject(for_decision, log_ratio, proposed, free)
        walked = walked.at[index].set(acceptance)
    return State(row, _draw_levels(level_key, row, free, problem), free, state.walk_size), Info(jumped, walked)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the random walks during warm-up."""
    return state._replace(walk_size=tune(state.walk_size, info.walk_acceptance, 0.4, iteration))


def log_density(state: State, problem: Problem) -> Array:
    """Return that of the bin count, the unconstrained hyperparameters and the log levels."""
    row, (shape, rate, _) = state.row, _prior(state.row, state.free, problem)
    shapes = shape + problem.counts[row]
    excess = state.log_levels - jnp.log(shapes / (rate + problem.exposure[row]))
    given_row = log_gamma_peak(shapes) - shapes * (jnp.expm1(excess) - excess)
    in_use = jnp.arange(len(shapes)) < problem.bins[row]
    return _log_target(row, state.free, problem) + jnp.sum(jnp.where(in_use, given_row, 0))


def log_posterior(problem: Problem) -> Array:
    """Return each candidate's, with any learned shape and rate at their start. The highest is 0.

    The evidence is measured against a constant rate's likelihood, so that float32 does not cancel.
    """
    shape, rates, _ = _prior(jnp.arange(len(problem.bins))[:, None], problem.start, problem)
    counts, exposure = problem.counts, problem.exposure
    average = jnp.maximum(counts[0].sum(), 1) / exposure[0].sum()
    of_counts = log_rising(shape, counts) + xlogy(counts, jnp.maximum(counts, 1) / (average * (rates + exposure)))
    scores = problem.log_prior + jnp.sum(of_counts - shape * jnp.log1p(exposure / rates), axis=1)
    return scores - scores.max()


def _prior(row: Array, free: Array, problem: Problem) -> tuple[Array, Array, Array]:
    """Return the levels' shape and rate, and the log prior of `free`."""
    (shape, rate), log_prior = constrain(problem.gamma, free)
    return shape, rate * problem.rate_factor[row] * shape**problem.rate_power, log_prior


def _log_target(row: Array, free: Array, problem: Problem) -> Array:
    if not free.size:
        return problem.log_weight[row]
    (shape, rate, log_prior), counts, exposure = _prior(row, free, problem), problem.counts[row], problem.exposure[row]
    terms = lax.lgamma(shape + counts) - lax.lgamma(shape) - shape * jnp.log1p(exposure / rate)
    return problem.log_weight[row] + log_prior + jnp.sum(terms - counts * jnp.log(rate + exposure))


def _draw_levels(key: random.Key, row: Array, free: Array, problem: Problem) -> Array:
    shape, rate, _ = _prior(row, free, problem)
    shapes = shape + problem.counts[row]
    return random.log_gamma(key, shapes) + jnp.log(shapes / (rate + problem.exposure[row]))
