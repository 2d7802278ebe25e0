"""The default sampler: every move carries all the levels along with it.

Given the sites, a tridiagonal Gaussian built from the counts approximates the levels' posterior. Moves hold the levels'
standard normal coordinates under that Gaussian fixed, and a new cell gets a fresh one. They are then accepted almost as
if the levels had been integrated out, yet against the exact density.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import forms, lanes, random
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.lanes import earlier, pick, slots, splice
from jaxpp.numerics.priors import is_learned
from jaxpp.numerics.recurrences import autoregress, eliminate_right_side, pivots
from jaxpp.papers.voronoi import centred, proposals, target
from jaxpp.papers.voronoi.cells import Pattern, Problem, cells_of, edit, recut
from jaxpp.papers.voronoi.proposals import Proposal
from jaxpp.papers.voronoi.target import Info, State

MOVES = ("levels", "hyperparameter", "death", "shift", "birth", "merge", "edge", "split")
WARMUP = 64

_ENTER, _LEVELS, _PRIOR, _JUMP, _SHIFT, _EDGE, _SPLIT = range(7)
_ROUND = (*[_JUMP] * 3, _SHIFT, *[_SPLIT] * 3, _SHIFT, *[_JUMP] * 4, _EDGE) * 2
_REPORTED_AS = (-1, 0, 1, 3, 3, 6, 6)  # Each kind's place in MOVES; a change in size moves it by one.


class _Weighed(NamedTuple):
    pattern: Pattern
    free: Array
    white: Array  # the levels' standard normal coordinates
    log_levels: Array
    weights: Array  # each cell's log of the posterior over the Gaussian
    log_prior: Array


@lanes.across_lanes
def step(problem: Problem, key: random.Key, state: State) -> tuple[State, Info]:
    """Make the centred moves, whiten the levels, and then move the sites, the hyperparameters and the levels."""
    state = target.current(state, problem)
    # Hyperparameters hold each other back, so each of several needs more moves.
    walks = len(state.free) ** 2 + (len(state.free) == 1)
    kinds = np.array([_ENTER, *_ROUND, *[_PRIOR] * walks, _LEVELS], np.int32)
    capacity = len(state.log_levels)
    ends = np.cumsum([2 * capacity, 7 * len(kinds), centred.uniforms_needed(capacity)]).tolist()
    for_levels, for_moves, for_centred = jnp.split(lanes.uniform(key, ends[-1], state.log_levels.dtype), ends[:-1])
    for_moves = for_moves.reshape(len(kinds), 7, -1)
    if is_learned(problem.prior[-1]):  # A fixed variance keeps the empty cells' levels within the Gaussian's reach.
        state = centred.move(for_centred, state, problem)
    if problem.closed is not None:  # Cut the circle somewhere new, so that no place is always at an end.
        pattern, source = recut(state.pattern, for_moves[0, 1] - 0.5, problem)
        state = state._replace(pattern=pattern, log_levels=pick(state.log_levels, source))
    zeros = jnp.zeros_like(state.log_levels)
    start = _Weighed(state.pattern, state.free, zeros, state.log_levels, zeros, zeros[0])
    direction = jnp.where(for_moves[0, 0] < 0.5, 1, -1).astype(jnp.int32)
    move = functools.partial(_move, problem, for_levels)
    (end, _), (change, acceptance, bound) = lax.scan(move, (start, direction), (kinds, for_moves))
    moves = jnp.asarray(np.array(_REPORTED_AS, np.int32)[kinds, None]) + change
    info = target.report(moves, MOVES, acceptance, bound, end.pattern, problem)
    return State(end.pattern, end.log_levels, end.free, state.fingerprint), info


def _move(
    problem: Problem, for_levels: Array, carry: tuple[_Weighed, Array], row: tuple[Array, Array]
) -> tuple[tuple[_Weighed, Array], tuple[Array, ...]]:
    """Make one Metropolis move. All chains take the same kind together, so on a CPU only that branch runs.

    Changes of size keep their direction until one is rejected. That is exact too, and travels further than a coin.
    """
    (old, direction), (kind, uniforms) = carry, row
    stay = proposals.stay(old.pattern)

    def on_sites(proposal: Proposal) -> tuple[Proposal, Array, Array]:
        return proposal, splice(old.white, proposal.slot, proposal.change, random.to_normal(uniforms[0])), old.free

    def on_levels() -> tuple[Proposal, Array, Array]:
        white, log_ratio = _refresh(uniforms, for_levels, old)
        return stay._replace(log_ratio=log_ratio), white, old.free

    branches = [
        lambda: (stay, old.white, old.free),
        on_levels,
        lambda: (stay, old.white, target.walk(uniforms, old.free)),
        lambda: on_sites(proposals.birth_or_death(uniforms, old.pattern, direction)),
        lambda: on_sites(proposals.shift_sites(uniforms, old.pattern, problem)),
        lambda: on_sites(
            proposals.redraw_edge(uniforms, old.pattern, jnp.where(kind == _SPLIT, direction, 0), problem)
        ),
    ]
    # A kind past the last branch takes that one.
    (sites, slot, change, log_ratio, moved), white, free = forms.switch(kind, branches)
    pattern = edit(old.pattern, sites, slot, change, moved, problem)
    new = _weigh(pattern, free, white, old.log_levels, kind == _ENTER, problem)
    log_ratio += target.change_in(new.weights, old.weights, slot, change) + (new.log_prior - old.log_prior)
    new, acceptance = accept_or_reject(uniforms[6], jnp.where(kind == _ENTER, 0, log_ratio), new, old)
    direction = jnp.where((change != 0) & (uniforms[6] >= acceptance), -direction, direction)
    return (new, direction), (change, acceptance, pattern.size > len(sites))


def _refresh(uniforms: Array, for_levels: Array, old: _Weighed) -> tuple[Array, Array]:
    """Redraw about a dozen levels, or walk one. The walk is what leads back from tails heavier than the Gaussian's."""
    count, walking = old.pattern.size.astype(old.white.dtype), uniforms[0] < 0.2
    noise, chance = random.to_normal(for_levels[: len(old.white)]), for_levels[len(old.white) :]
    walker = slots(noise) == (uniforms[1] * count).astype(jnp.int32)
    redrawn = chance * count < jnp.where(uniforms[0] < 0.35, 3, 12 + count * uniforms[2] ** 2)
    white = jnp.where(walking, old.white + jnp.where(walker, 2 * noise, 0), jnp.where(redrawn, noise, old.white))
    return white, jnp.where(walking, (old.white**2 - white**2).sum(axis=0) / 2, 0)


def _weigh(pattern: Pattern, free: Array, white: Array, given: Array, entering: Array, problem: Problem) -> _Weighed:
    """Colour `white` into levels, or when `entering` whiten the `given` levels, and weigh the result."""
    cells, prior = cells_of(pattern, problem), target.prior_at(free, problem)
    mean, rows = prior.mean + cells.trend, pattern.size.max()

    # Each cell's log likelihood, N x - E exp(x), is expanded about its rate N / E, shrunk as the prior alone would.
    # The Gaussian then has the precision Q + diag(fitted), and its mean solves precision x = gradient.
    prior_precision = cells.width * (jnp.sqrt(1 - prior.dependence**2) / prior.variance)
    rate = (cells.events + prior_precision) / (cells.exposure + prior_precision / problem.typical)
    fitted = cells.exposure * rate
    skew = fitted / (2 * (fitted + prior_precision))
    gradient = jnp.where(cells.used, fitted * (jnp.log(rate) - mean) + (cells.events - fitted) - skew, 0)

    # A circle's closing link is left out of the Gaussian.
    link = jnp.where(slots(white) > 0, cells.link * (prior.dependence / prior.variance), 0)
    precision = pivots(fitted + cells.width / prior.variance, link, rows)
    coupling, root = link / precision, jnp.sqrt(precision)
    centre = eliminate_right_side(coupling, gradient, rows) / precision

    deviation = given - mean
    white = jnp.where(entering, (deviation - coupling * earlier(deviation) - centre) * root, white)
    white = fusion_barrier(jnp.where(cells.used, white, 0))
    log_levels = jnp.where(entering, given, mean + autoregress(coupling, centre + white / root, rows))
    log_levels = fusion_barrier(jnp.where(cells.used, log_levels, 0))
    terms = target.log_terms(cells, pattern.size, log_levels, prior, problem, scale=2 * math.pi / precision)
    return _Weighed(pattern, free, white, log_levels, fusion_barrier(terms + white**2 / 2), prior.log_density)
