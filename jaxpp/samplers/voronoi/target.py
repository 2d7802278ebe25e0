"""The posterior density (2.18) of Arjas and Heikkinen, and the state that both samplers share.

The density is kept as a term for each cell. A move then compares cell with cell, and what it left alone cancels exactly
instead of drowning the difference in float32.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import pick, slots, splice, total
from jaxpp.numerics.priors import constrain
from jaxpp.numerics.tridiagonal import pivots
from jaxpp.samplers.voronoi.cells import Cells, Pattern, Problem, before, cells_of, tally

_SPIKE = 1e-4


class State(NamedTuple):
    pattern: Pattern
    log_levels: Array  # (capacity,) eta
    free: Array  # (learned,) unconstrained hyperparameters
    fingerprint: Array


class Info(NamedTuple):
    """`tried` and `accepted` follow the sampler's `MOVES`."""

    tried: Array
    accepted: Array
    at_capacity: Array  # moves that wanted one more cell and had no room
    spiked: Array  # whether a very narrow cell holds several events


class Prior(NamedTuple):
    cells: Array  # lambda_xi times the domain's length
    mean: Array  # mu
    dependence: Array  # beta
    variance: Array  # sigma^2
    log_density: Array  # of the hyperparameters, with the normaliser of the pattern's prior


def prior_at(free: Array, problem: Problem) -> Prior:
    """Return the hyperparameters at the unconstrained coordinates `free`."""
    (cells, mean, dependence, variance), log_prior = constrain(problem.prior, free)
    return Prior(cells, mean, dependence, variance, log_prior - cells - jnp.log(-jnp.expm1(-cells)))


def init(key: random.Key, problem: Problem) -> State:
    """Scatter up to half as many sites as there is room for, and give each cell about its own rate."""
    capacity, dtype = len(problem.room), problem.room.dtype
    uniforms = random.uniform(key, capacity + 1 + len(problem.start), dtype)
    size = 1 + (uniforms[capacity] * (capacity // 2)).astype(jnp.int32)
    sites = (slots(problem.room).astype(dtype) + 0.05 + 0.9 * uniforms[:capacity]) / size.astype(dtype)
    pattern = tally(size, jnp.where(slots(sites) < size, sites, 0), problem)
    cells, free = cells_of(pattern, problem), problem.start + uniforms[capacity + 1 :] - 0.5
    prior = prior_at(free, problem)
    mean, weight = prior.mean + cells.trend, cells.events + cells.exposure * problem.average
    own = jnp.log((cells.events + 0.5) / (cells.exposure + 0.5 / problem.average))
    log_levels = mean + (own - mean) * weight / (weight + cells.width / prior.variance)
    return State(pattern, jnp.where(cells.used, log_levels, 0), free, problem.fingerprint)


def current(state: State, problem: Problem) -> State:
    """Count again if the state last saw other data. It is a loop so that `vmap` can skip it."""

    def recount(state: State) -> State:
        # The sites depend on the loop's state, or XLA would move the search out of it.
        sites = jnp.where(state.fingerprint == problem.fingerprint, 0, state.pattern.sites)
        return state._replace(pattern=tally(state.pattern.size, sites, problem), fingerprint=problem.fingerprint)

    return lax.while_loop(lambda state: state.fingerprint != problem.fingerprint, recount, state)


def prior_matrices(cells: Cells, prior: Prior, problem: Problem) -> tuple[Array, Array]:
    """Stack the tridiagonal matrices whose pivots give the determinant of Gamma, as diagonals and links.

    The first is Gamma without a circle's closing link. A circle also needs it without its first and last cells.
    """
    links = prior.dependence * cells.link
    if problem.closed is None:
        return cells.width[None], links[None]
    inner = cells.used & jnp.pad(cells.used[1:], (0, 1)) & (slots(links) > 0)
    inner_links = jnp.where(inner & (slots(links) > 1), links, 0)
    return jnp.stack([cells.width, jnp.where(inner, cells.width, 1)]), jnp.stack([links, inner_links])


def log_terms(
    cells: Cells, size: Array, log_levels: Array, prior: Prior, prior_pivots: Array, problem: Problem
) -> Array:
    """Return each cell's share of the log posterior. With `prior.log_density`, their sum is the whole."""
    deviation = log_levels - prior.mean - cells.trend
    coupled = 2 * prior.dependence * cells.link * before(deviation, size)
    field = jnp.log(prior_pivots[0] * (prior.cells**2 / (2 * math.pi * prior.variance)))
    field -= deviation * (cells.width * deviation - coupled) / prior.variance
    if problem.closed is not None:
        field += jnp.where(slots(field) == 0, _log_closure(cells, size, prior, prior_pivots), 0)
    # The likelihood is taken relative to the average rate's, which is the same for every pattern.
    relative, expected = log_levels - jnp.log(problem.average), cells.exposure * problem.average
    fit = cells.events * relative - jnp.where(expected > 0, expected * (jnp.exp(relative) - 1), 0)
    return jnp.where(cells.used, field / 2 + fit, 0)


def exact_terms(pattern: Pattern, cells: Cells, log_levels: Array, prior: Prior, problem: Problem) -> Array:
    """`log_terms`, for a caller that has no pivots."""
    return log_terms(cells, pattern.size, log_levels, prior, pivots(*prior_matrices(cells, prior, problem)), problem)


def change_in(new: Array, old: Array, index: Array, change: Array) -> Array:
    """Return sum(new) - sum(old) for terms that were spliced, matching each cell with its old self."""
    return total(new - splice(old, index, change)) - jnp.where(change < 0, pick(old, index), 0)


def walk(uniforms: Array, free: Array) -> Array:
    """Move one hyperparameter, on a scale drawn from 0.1 to 4 so that nothing needs tuning."""
    chosen = slots(free) == (uniforms[0] * len(free)).astype(jnp.int32)
    return free + jnp.where(chosen, (2 * uniforms[1] - 1) * 4 * 40 ** -(uniforms[2] ** 2), 0)


def is_spiked(pattern: Pattern, problem: Problem) -> Array:
    """Whether a cell has closed in on tied events, where the likelihood has no bound."""
    cells = cells_of(pattern, problem)
    return jnp.any((cells.width < _SPIKE) & (cells.events > 2 + 100 * cells.exposure * problem.average))


def _log_closure(cells: Cells, size: Array, prior: Prior, prior_pivots: Array) -> Array:
    """The log of a circle's determinant over that of the line cut from it."""
    links, (outer, inner) = prior.dependence * cells.link, jnp.log(prior_pivots)
    shortened = jnp.where(size > 1, links[0] ** 2 * jnp.exp(total(inner - outer)), 0)
    around = jnp.exp(total(jnp.where(cells.used, jnp.log(jnp.maximum(links, 1e-30)), 0) - outer))
    return jnp.log1p(-shortened - 2 * around)
