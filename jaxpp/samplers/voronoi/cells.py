"""The cells of a pattern of sites on the unit interval or circle, and the data in them.

The first `size` entries of each padded vector are in use. A state keeps the running event count at every edge, so a
move searches the events for two edges only.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import count_below, interpolate, once, pick, slots, splice, total
from jaxpp.numerics.priors import Hyperparameter

SMALLEST_GAP = 1e-6  # Sites may come no closer, so that float32 can tell them apart.


class Exposure(NamedTuple):
    """A step function, padded for `count_below`."""

    knots: Array
    running: Array  # the integral up to each knot
    heights: Array  # after each knot


class Problem(NamedTuple):
    """Positions are on the domain rescaled to length 1, and so are intensities."""

    room: Array  # (capacity,) zeros; only its length matters
    times: Array  # sorted, and padded with infinity
    events: Array  # ()
    exposure: Exposure | Array  # a number, if it is constant over the domain
    fingerprint: Array  # () tells whether a state's counts are of this data
    average: Array  # () the data's mean intensity
    prior: tuple[Hyperparameter, ...]  # cells, mean, dependence, variance
    trend: Array  # () or (points,): added to the mean; a vector is a function on an even grid
    start: Array  # (learned,) unconstrained
    span: Array  # (2,) the domain's ends, on the window's unit interval
    closed: tuple[()] | None  # () on a circle; as structure, it is known when compiling


class Pattern(NamedTuple):
    size: Array  # () K
    sites: Array  # (capacity,) xi, increasing
    events: Array  # (capacity + 1,) before each edge
    exposure: Array | None  # (capacity + 1,) before each edge, unless exposure is constant


class Cells(NamedTuple):
    """Padding has width 1, and no links, events or exposure."""

    used: Array
    width: Array  # l_k
    link: Array  # l_kj, to the cell before; the first is 0 on a line
    events: Array
    exposure: Array
    trend: Array
    valid: Array  # () whether the sites are in order, inside, and not too close


def before(values: Array, size: Array) -> Array:
    """Each entry's predecessor, going round from the first to the last in use."""
    return jnp.where(slots(values) == 0, pick(values, size - 1), jnp.pad(values[:-1], (1, 0)))


def neighbours(size: Array, sites: Array, index: Array, closed: bool) -> tuple[Array, Array]:
    """The sites on either side of the edges at `index`. Past an end they wrap, or on a line mirror the end site."""
    first, last = sites[0], pick(sites, size - 1)
    left = jnp.where(index <= 0, last - 1 if closed else -first, pick(sites, index - 1))
    return left, jnp.where(index >= size, first + 1 if closed else 2 - last, pick(sites, index))


def all_neighbours(size: Array, sites: Array, closed: bool) -> tuple[Array, Array]:
    """`neighbours` for every edge, without gathering."""
    index, first, last = jnp.arange(len(sites) + 1, dtype=jnp.int32), sites[0], pick(sites, size - 1)
    left = jnp.where(index == 0, last - 1 if closed else -first, jnp.pad(sites, (1, 0)))
    return left, jnp.where(index >= size, first + 1 if closed else 2 - last, jnp.pad(sites, (0, 1)))


def edges_of(size: Array, sites: Array, closed: bool) -> Array:
    """Return the (capacity + 1,) edges, padded with infinity. On a circle the last is the first plus 1."""
    left, right = all_neighbours(size, sites, closed)
    return jnp.where(slots(left) <= size, (left + right) / 2, jnp.inf)


def tally(size: Array, sites: Array, problem: Problem) -> Pattern:
    """Search the data for every edge."""
    left, right = all_neighbours(size, sites, problem.closed is not None)
    return Pattern(size, sites, *_running_totals((left + right) / 2, slots(left), size, problem))


def edit(pattern: Pattern, sites: Array, index: Array, change: Array, problem: Problem) -> Pattern:
    """Take on `sites`, which number `change` more, and whose edges differ only at `index` and the one after."""
    size, closed = pattern.size + change, problem.closed is not None
    pair = jnp.minimum(index + jnp.arange(2, dtype=jnp.int32), size)
    left, right = neighbours(size, sites, pair, closed)
    found = _running_totals((left + right) / 2, pair, size, problem)
    whole = (problem.events, problem.exposure.running[-1] if isinstance(problem.exposure, Exposure) else None)

    def update(old: Array, new: Array, turn: Array | None) -> Array:
        values, number = splice(old, index, change), slots(old)
        if closed:  # The first and the last edge are one.
            values = jnp.where((number == size) & (pair[0] == 0), new[0] + turn, values)
            values = jnp.where((number == 0) & (pair[1] == size), new[1] - turn, values)
        return once(jnp.where(number == pair[0], new[0], jnp.where(number == pair[1], new[1], values)))

    kept = (
        None if old is None else update(old, new, turn)
        for old, new, turn in zip(pattern[2:], found, whole, strict=True)
    )
    return Pattern(size, sites, *kept)  # type: ignore[arg-type]


def cells_of(pattern: Pattern, problem: Problem) -> Cells:
    """Measure the cells."""
    size, sites, closed = pattern.size, pattern.sites, problem.closed is not None
    left, right = all_neighbours(size, sites, closed)
    half_gap, used = once((right - left) / 2), slots(sites) < size
    width = jnp.where(used, half_gap[:-1] + half_gap[1:], 1)
    fits = (jnp.minimum(half_gap[:-1], half_gap[1:]) > SMALLEST_GAP / 2) & (sites >= 0) & (sites < 1)
    valid = (total((used & ~fits).astype(sites.dtype)) == 0) & (size >= 1) & (size <= len(sites))
    events = jnp.where(used, jnp.diff(pattern.events), 0)
    exposure = problem.exposure * width if pattern.exposure is None else jnp.diff(pattern.exposure)
    # Rounding must not leave an event in a cell without exposure.
    exposure = jnp.where(used, jnp.maximum(exposure, jnp.minimum(events, 1) * 1e-9), 0)
    trend = interpolate(problem.trend, sites * (len(problem.trend) - 1)) if problem.trend.ndim else problem.trend
    link = jnp.where(used & (closed | (slots(sites) > 0)), half_gap[:-1], 0)
    return Cells(used, width, link, events, exposure, trend, valid)


def _running_totals(edges: Array, index: Array, size: Array, problem: Problem) -> tuple[Array, Array | None]:
    """Return the events and the exposure before the numbered edges."""
    if problem.closed is None:  # An event on either end is inside.
        turns, edges = jnp.zeros_like(edges), jnp.where(index == 0, -1, jnp.where(index >= size, 2, edges))
    else:
        turns = jnp.floor(edges)
    edges = once(edges - turns)
    events = once(count_below(problem.times, edges).astype(edges.dtype) + turns * problem.events)
    if not isinstance(problem.exposure, Exposure):
        return events, None
    (knots, running, heights), inside = problem.exposure, jnp.clip(edges, 0, 1)
    step = count_below(knots, inside) - 1
    return events, once(pick(running, step) + pick(heights, step) * (inside - pick(knots, step)) + turns * running[-1])
