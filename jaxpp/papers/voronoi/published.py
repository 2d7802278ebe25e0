"""The sampler of section 3 of Arjas and Heikkinen: a change of level, a birth or a death.

It multiplies by the Jacobian, as their (3.12) says, where their section 3.1 divides. It also takes the weights of (3.6)
over the new cell's length. Learned hyperparameters, which the paper has not, get a random walk.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import lanes, random
from jaxpp.numerics.arrays import fusion_barrier, sum_first_axis
from jaxpp.numerics.lanes import pick, slots, splice
from jaxpp.papers.voronoi import target
from jaxpp.papers.voronoi.cells import Pattern, Problem, cells_of, edit
from jaxpp.papers.voronoi.target import Info, State

MOVES = ("level", "birth", "death", "hyperparameter")
WARMUP = 1000
_MOVES_A_STEP = 16


class Tuning(NamedTuple):
    """The defaults are the values of the paper's section 4."""

    jump_rate: float = 0.45  # c: births and deaths each take at most this share of the moves
    level_step: float = 1.0  # delta: a log level moves by at most this much
    sharpness: float = 5.0  # C: the larger, the nearer a new cell's level is to those that it replaces


class _Carry(NamedTuple):
    pattern: Pattern
    log_levels: Array
    free: Array
    width: Array
    terms: Array


def step(tuning: Tuning, problem: Problem, key: random.Key, state: State) -> tuple[State, Info]:
    """Make a run of the paper's moves. The last of the run is on a hyperparameter, if any is learned."""
    return lanes.across_lanes(functools.partial(_run_of_moves, tuning))(problem, key, state)


def _run_of_moves(tuning: Tuning, problem: Problem, key: random.Key, state: State) -> tuple[State, Info]:
    state = target.current(state, problem)
    cells, prior = cells_of(state.pattern, problem), target.prior_at(state.free, problem)
    terms = target.log_terms(cells, state.pattern.size, state.log_levels, prior, problem)
    uniforms = lanes.uniform(key, 4 * _MOVES_A_STEP, terms.dtype).reshape(_MOVES_A_STEP, 4, -1)
    on_prior = (jnp.arange(_MOVES_A_STEP) == _MOVES_A_STEP - 1) & bool(len(state.free))
    start = _Carry(state.pattern, state.log_levels, state.free, cells.width, terms)
    end, log = lax.scan(functools.partial(_move, tuning, problem), start, (uniforms, on_prior))
    info = target.report(log[0], MOVES, log[1], log[2], end.pattern, problem)
    return State(end.pattern, end.log_levels, end.free, state.fingerprint), info


def _move(tuning: Tuning, problem: Problem, old: _Carry, row: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, ...]]:
    uniforms, on_prior = row
    choice, place, noise, decision = uniforms
    sites, size, old_prior = old.pattern.sites, old.pattern.size, target.prior_at(old.free, problem)
    count = size.astype(sites.dtype)
    birth_chance = tuning.jump_rate * jnp.minimum(1, old_prior.cells / (count + 1))
    death_chance = jnp.where(size > 1, tuning.jump_rate * jnp.minimum(1, count / old_prior.cells), 0)
    kind = jnp.where(
        on_prior, 3, jnp.where(choice < birth_chance, 1, jnp.where(choice < birth_chance + death_chance, 2, 0))
    )
    birth, change = kind == 1, (kind == 1).astype(jnp.int32) - (kind == 2).astype(jnp.int32)
    below = ((slots(sites) < size) & (sites < place)).astype(sites.dtype).sum(axis=0)
    index = jnp.where(birth, below, place * count).astype(jnp.int32)

    new_sites = fusion_barrier(splice(sites, index, change, place))
    pattern = edit(old.pattern, new_sites, index, change, jnp.stack([index, index + 1]), problem)
    cells = cells_of(pattern, problem)
    born, birth_ratio = _split(old.log_levels, old.width, cells.width, cells.used, index, noise, tuning.sharpness)
    merged, death_ratio = _merge(old.log_levels, old.width, cells.width, cells.used, index, tuning.sharpness)
    nudged = old.log_levels + jnp.where((slots(sites) == index) & (kind == 0), tuning.level_step * (2 * noise - 1), 0)
    log_levels = fusion_barrier(jnp.where(cells.used, jnp.where(birth, born, jnp.where(change < 0, merged, nudged)), 0))
    free = jnp.where(on_prior, target.walk(uniforms, old.free), old.free)
    prior = target.prior_at(free, problem)

    terms = fusion_barrier(target.log_terms(cells, pattern.size, log_levels, prior, problem))
    log_ratio = target.change_in(terms, old.terms, index, change) + (prior.log_density - old_prior.log_density)
    log_ratio += jnp.where(birth, birth_ratio, jnp.where(change < 0, -death_ratio, 0))
    log_ratio -= change.astype(sites.dtype) * jnp.log(prior.cells)
    proposed = _Carry(pattern, log_levels, free, cells.width, terms)
    new, acceptance = accept_or_reject(decision, log_ratio, proposed, old)
    return new, (kind, acceptance, pattern.size > len(sites))


def _split(
    levels: Array, width: Array, new_width: Array, used: Array, index: Array, uniform: Array, sharpness: float
) -> tuple[Array, Array]:
    """Equations (3.5) to (3.8). Returns the new levels, and the log of the Jacobian over the proposal's density."""
    levels, width, newborn = (
        splice(levels, index, 1),
        splice(width, index, 1),
        slots(levels) == index,
    )
    kept = jnp.where(used & ~newborn, new_width / width, 1)
    noise = jnp.log(uniform / (1 - uniform)) / sharpness
    level = sum_first_axis((1 - kept) * width * levels) / pick(new_width, index) + noise
    born = jnp.where(newborn, level, (levels - (1 - kept) * level) / kept)
    return born, _log_jacobian(kept) - _log_noise_density(noise, sharpness)


def _merge(
    levels: Array, width: Array, new_width: Array, used: Array, index: Array, sharpness: float
) -> tuple[Array, Array]:
    """Equations (3.10) and (3.11). Returns the new levels, and the log ratio of the birth that would undo this."""
    level, kept = pick(levels, index), jnp.where(used, splice(width, index, -1) / new_width, 1)
    merged = kept * splice(levels, index, -1) + (1 - kept) * level
    noise = level - sum_first_axis((1 - kept) * new_width * merged) / pick(width, index)
    return merged, _log_jacobian(kept) - _log_noise_density(noise, sharpness)


def _log_jacobian(kept: Array) -> Array:
    """Equation (3.17), from the share of its length that each cell keeps at a birth."""
    return -sum_first_axis(jnp.log(kept))


def _log_noise_density(noise: Array, sharpness: float) -> Array:
    """Equation (3.7)."""
    size = sharpness * jnp.abs(noise)
    return jnp.log(sharpness / (1 + jnp.exp(-size)) ** 2) - size
