"""The posterior density (2.18) of Arjas and Heikkinen, and the state that both samplers share.

The density is kept as a term for each cell. A move then compares cell with cell, and what it left alone cancels exactly
instead of drowning the difference in float32.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import lanes, random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.lanes import later, slots, splice
from jaxpp.numerics.priors import constrain
from jaxpp.numerics.recurrences import pivots
from jaxpp.papers.voronoi.cells import Cells, Pattern, Problem, before, cells_of, tally

_SPIKE = 1e-4
_HIGHEST_LOG = 80.0  # An unobserved cell may pass it, and must not overflow float32.


class State(NamedTuple):
    pattern: Pattern  # the sites, and the data between their edges
    log_levels: Array  # (capacity,) the log intensity in each cell
    free: Array  # (learned,) unconstrained hyperparameters
    fingerprint: Array  # () of the data that `pattern` has counted


class Info(NamedTuple):
    """`tried` and `accepted` follow the sampler's `MOVES`."""

    tried: Array  # (moves,) how many of each kind were proposed
    accepted: Array  # (moves,) the sum of their acceptance probabilities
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
    (cells, mean, dependence, variance), log_prior = jax.vmap(constrain, (None, 1), (1, 0))(problem.prior, free)
    return Prior(cells, mean, dependence, variance, log_prior - cells - jnp.log(-jnp.expm1(-cells)))


@lanes.across_lanes
def init(problem: Problem, key: random.Key) -> State:
    """Scatter up to half as many sites as there is room for, and give each cell about its own rate."""
    capacity, dtype = len(problem.room), problem.room.dtype
    uniforms = lanes.uniform(key, capacity + 1 + len(problem.start), dtype)
    size = 1 + (uniforms[capacity] * (capacity // 2)).astype(jnp.int32)
    sites = (slots(problem.room).astype(dtype) + 0.05 + 0.9 * uniforms[:capacity]) / size.astype(dtype)
    pattern = tally(size, jnp.where(slots(sites) < size, sites, 0), jnp.zeros_like(sites[0]), problem)
    cells, free = cells_of(pattern, problem), problem.start[:, None] + uniforms[capacity + 1 :] - 0.5
    prior = prior_at(free, problem)
    mean, weight = prior.mean + cells.trend, cells.events + cells.exposure * problem.typical
    own = jnp.log((cells.events + 0.5) / (cells.exposure + 0.5 / problem.typical))
    log_levels = mean + (own - mean) * weight / (weight + cells.width / prior.variance)
    return State(pattern, jnp.where(cells.used, log_levels, 0), free, jnp.full_like(size, problem.fingerprint))


def current(state: State, problem: Problem) -> State:
    """Count again if the state last saw other data. It is a loop so that `vmap` can skip it."""

    def recount(state: State) -> State:
        pattern = tally(state.pattern.size, state.pattern.sites, state.pattern.origin, problem)
        return state._replace(pattern=pattern, fingerprint=jnp.full_like(state.fingerprint, problem.fingerprint))

    def stale(state: State) -> Array:
        return jnp.any(state.fingerprint != problem.fingerprint)

    # The barrier ties the sites to the loop, or XLA would move the search out of it.
    return lax.while_loop(stale, lambda state: recount(lax.optimization_barrier(state)), state)


def log_terms(
    cells: Cells, size: Array, log_levels: Array, prior: Prior, problem: Problem, scale: Array | float = 1
) -> Array:
    """Return each cell's share of the log posterior, and of log(`scale`) / 2. `prior.log_density` is the rest."""
    links = prior.dependence * cells.link
    factors = pivots(cells.width, links, size.max())  # Their product is the determinant of Gamma.
    field = jnp.log(factors * scale * (prior.cells**2 / (2 * math.pi * prior.variance)))
    field -= quadratic_terms(cells, size, log_levels, prior, problem) / prior.variance
    if problem.closed is not None:
        field += jnp.where(slots(field) == 0, _log_closure(cells, size, links, factors), 0)
    # The likelihood is taken relative to the typical rate's, which is the same for every pattern.
    relative, expected = log_levels - jnp.log(problem.typical), cells.exposure * problem.typical
    fit = _of_events(cells, relative, problem) - jnp.where(expected > 0, expected * (jnp.exp(relative) - 1), 0)
    return jnp.where(cells.valid, jnp.where(cells.used, field / 2 + fit, 0), -jnp.inf)


def quadratic_terms(cells: Cells, size: Array, log_levels: Array, prior: Prior, problem: Problem) -> Array:
    """Return each cell's share of (x - mu)' Gamma (x - mu), with the link to the cell before it."""
    deviation = log_levels - prior.mean - cells.trend
    return deviation * (cells.width * deviation - 2 * prior.dependence * cells.link * before(deviation, size, problem))


@lanes.across_lanes
def log_density(problem: Problem, state: State) -> Array:
    """Return that of the sites, the log levels and the unconstrained hyperparameters."""
    state, prior = current(state, problem), prior_at(state.free, problem)
    terms = log_terms(cells_of(state.pattern, problem), state.pattern.size, state.log_levels, prior, problem)
    return sum_first_axis(terms) + prior.log_density


def change_in(new: Array, old: Array, index: Array, change: Array) -> Array:
    """Return sum(new) - sum(old) for terms that were spliced, matching each cell with its old self."""
    removed = jnp.where((slots(old) == index) & (change < 0), old, 0)
    return sum_first_axis(new - splice(old, index, change) - removed)


def walk(uniforms: Array, free: Array) -> Array:
    """Move one hyperparameter, on a scale drawn from 0.1 to 4 so that nothing needs tuning."""
    chosen = slots(free) == (uniforms[0] * len(free)).astype(jnp.int32)
    return free + jnp.where(chosen, (2 * uniforms[1] - 1) * 4 * jnp.exp(-math.log(40) * uniforms[2] ** 2), 0)


def report(
    moves: Array, names: tuple[str, ...], acceptance: Array, bound: Array, pattern: Pattern, problem: Problem
) -> Info:
    """Sum up a run of moves, given as places in `names`."""
    tried = (moves[:, None] == jnp.arange(len(names), dtype=moves.dtype)[None, :, None]).astype(acceptance.dtype)
    cells = cells_of(pattern, problem)
    # Where a cell closes in on tied events, the likelihood has no bound.
    spiked = (cells.width < _SPIKE) & (cells.events > 2 + 100 * cells.exposure * problem.typical)
    return Info(tried.sum(axis=0), (tried * acceptance[:, None]).sum(axis=0), bound.sum(axis=0), spiked.any(axis=0))


def _of_events(cells: Cells, relative: Array, problem: Problem) -> Array:
    """The events' terms, given the log levels over the typical rate. Counts span cells, so the first takes them all."""
    if problem.counted is None:
        return cells.events * relative
    levels = jnp.where(cells.used, jnp.exp(jnp.minimum(relative, _HIGHEST_LOG)), 0)
    total = problem.counted.log_likelihood(cells.start, cells.width, levels, closed=problem.closed is not None)
    return jnp.where(slots(relative) == 0, total, 0)


def _log_closure(cells: Cells, size: Array, links: Array, factors: Array) -> Array:
    """The log of a circle's determinant over that of the line cut from it."""
    inner = later(cells.used) & (slots(links) > 0)
    shorter = pivots(jnp.where(inner, cells.width, 1), jnp.where(inner & (slots(links) > 1), links, 0))
    across = jnp.where(size > 1, links[0] ** 2 * jnp.exp(sum_first_axis(jnp.log(shorter / factors))), 0)
    return jnp.log1p(-across - 2 * jnp.where(cells.used, links / factors, 1).prod(axis=0))
