"""The default sampler: every move carries all the levels along with it.

Given the sites, a tridiagonal Gaussian built from the counts approximates the levels' posterior. Moves hold the levels'
standard normal coordinates under that Gaussian fixed, and a new cell gets a fresh one. They are then accepted almost as
if the levels had been integrated out, yet against the exact density.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import autoregress, once, slots, splice, total
from jaxpp.numerics.metropolis import accept_or_reject
from jaxpp.numerics.tridiagonal import eliminate_right_side, pivots
from jaxpp.samplers.voronoi import proposals, target
from jaxpp.samplers.voronoi.cells import Pattern, Problem, cells_of, edit
from jaxpp.samplers.voronoi.proposals import Proposal
from jaxpp.samplers.voronoi.target import Info, State

MOVES = ("levels", "hyperparameter", "death", "shift", "birth", "merge", "edge", "split")
WARMUP = 128

_ENTER, _LEVELS, _PRIOR, _JUMP, _SHIFT, _EDGE = range(6)
_ROUND = (_JUMP, _EDGE, _JUMP, _SHIFT, _EDGE, _JUMP, _EDGE)
_REPORTED_AS = (-1, 0, 1, 3, 3, 6)  # Each kind's place in MOVES; a change in size moves it by one.


class _Carry(NamedTuple):
    pattern: Pattern
    free: Array
    white: Array  # the levels' standard normal coordinates
    log_levels: Array
    weights: Array  # each cell's log of the posterior over the Gaussian
    log_prior: Array


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Whiten the levels, then run through moves on the sites, the hyperparameters and the levels."""
    state, dtype = target.current(state, problem), state.log_levels.dtype
    on_sites = [_SHIFT if kind == _EDGE and problem.closed is not None else kind for kind in _ROUND]
    kinds = np.array([_ENTER, *(on_sites + [_PRIOR] * len(state.free) + [_LEVELS]) * 2], np.int32)
    move_key, level_key = random.split(key, 2)
    uniforms = random.uniform(move_key, 8 * len(kinds), dtype).reshape(-1, 8)
    zeros = jnp.zeros_like(state.log_levels)
    start = _Carry(state.pattern, state.free, zeros, state.log_levels, zeros, zeros[0])
    rows = (kinds, uniforms, random.split(level_key, len(kinds)))
    end, (change, acceptance, bound) = lax.scan(lambda carry, row: _move(*row, carry, problem), start, rows)
    named = np.array(_REPORTED_AS, np.int32)[kinds] + change
    tried = (named[:, None] == jnp.arange(len(MOVES), dtype=jnp.int32)[None]).astype(dtype)
    info = Info(tried.sum(axis=0), acceptance @ tried, bound.sum(), target.is_spiked(end.pattern, problem))
    return State(end.pattern, end.log_levels, end.free, state.fingerprint), info


@jax.jit  # vmap revisits a loop's body several times; this way it is traced once.
def _move(
    kind: Array, uniforms: Array, key: random.Key, old: _Carry, problem: Problem
) -> tuple[_Carry, tuple[Array, ...]]:
    """Make one Metropolis move. All chains take the same kind together, so only that branch runs."""
    stay = proposals.stay(old.pattern)

    def on_sites(proposal: Proposal) -> tuple[Proposal, Array, Array]:
        return proposal, splice(old.white, proposal.index, proposal.change, random.to_normal(uniforms[6])), old.free

    def on_levels() -> tuple[Proposal, Array, Array]:
        white, log_ratio = _refresh(key, uniforms, old)
        return stay._replace(log_ratio=log_ratio), white, old.free

    branches = [
        lambda: (stay, old.white, old.free),
        on_levels,
        lambda: (stay, old.white, target.walk(uniforms, old.free)),
        lambda: on_sites(proposals.birth_or_death(uniforms, old.pattern, problem)),
        lambda: on_sites(proposals.shift_site(uniforms, old.pattern, problem)),
        lambda: on_sites(proposals.redraw_edge(uniforms, old.pattern, problem)),
    ]
    (sites, index, change, log_ratio), white, free = lax.switch(kind, branches[: 6 if problem.closed is None else 5])
    pattern = edit(old.pattern, sites, index, change, problem)
    new, valid = _weigh(pattern, free, white, old.log_levels, kind == _ENTER, problem)
    log_ratio += target.change_in(new.weights, old.weights, index, change) + (new.log_prior - old.log_prior)
    log_ratio = jnp.where(kind == _ENTER, 0, jnp.where(valid, log_ratio, -jnp.inf))
    new, acceptance = accept_or_reject(uniforms[7], log_ratio, new, old)
    return new, (change, acceptance, pattern.size > len(sites))


def _refresh(key: random.Key, uniforms: Array, old: _Carry) -> tuple[Array, Array]:
    """Redraw about a dozen levels, or walk one. The walk is what leads back from tails heavier than the Gaussian's."""
    count, walking = old.pattern.size.astype(old.white.dtype), uniforms[0] < 0.25
    noise, chance = random.uniform(key, 2 * len(old.white), old.white.dtype).reshape(2, -1)
    noise, walker = random.to_normal(noise), slots(noise) == (uniforms[1] * count).astype(jnp.int32)
    share = jnp.where(uniforms[0] < 0.4, 3, 12) / count
    white = jnp.where(walking, old.white + jnp.where(walker, 2 * noise, 0), jnp.where(chance < share, noise, old.white))
    return white, jnp.where(walking, total(old.white**2 - white**2) / 2, 0)


def _weigh(
    pattern: Pattern, free: Array, white: Array, given: Array, entering: Array, problem: Problem
) -> tuple[_Carry, Array]:
    """Colour `white` into levels, or when `entering` whiten the `given` levels, and weigh the result."""
    cells, prior = cells_of(pattern, problem), target.prior_at(free, problem)
    mean = prior.mean + cells.trend

    # Expand each cell's likelihood about its own rate, shrunk as far as the prior would shrink it alone.
    firmness = cells.width * (jnp.sqrt(1 - prior.dependence**2) / prior.variance)
    rate = (cells.events + firmness) / (cells.exposure + firmness / problem.average)
    fitted = cells.exposure * rate
    skew = fitted / (2 * (fitted + firmness))
    pull = jnp.where(cells.used, fitted * (jnp.log(rate) - mean) + (cells.events - fitted) - skew, 0)

    # A circle's closing link is left out of the Gaussian.
    diagonals, links = target.prior_matrices(cells, prior, problem)
    diagonal, link = fitted + cells.width / prior.variance, links[0] / prior.variance
    both = pivots(jnp.concatenate([diagonal[None], diagonals]), jnp.concatenate([link[None], links]))
    coupling, root = jnp.where(slots(link) > 0, link, 0) / both[0], jnp.sqrt(both[0])
    centre = eliminate_right_side(coupling, pull) / both[0]

    deviation = given - mean
    white = jnp.where(entering, (deviation - coupling * jnp.pad(deviation[:-1], (1, 0)) - centre) * root, white)
    white = once(jnp.where(cells.used, white, 0))
    log_levels = jnp.where(entering, given, mean + autoregress(coupling, centre + white / root))
    log_levels = once(jnp.where(cells.used, log_levels, 0))
    gaussian = jnp.where(cells.used, jnp.log(root) - (white**2 + math.log(2 * math.pi)) / 2, 0)
    weights = target.log_terms(cells, pattern.size, log_levels, prior, both[1:], problem) - gaussian
    return _Carry(pattern, free, white, log_levels, once(weights), prior.log_density), cells.valid
