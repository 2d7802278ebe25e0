"""The cells of a pattern of sites on the unit interval or circle, and the data in them.

The first `size` entries of each padded vector are in use. A state keeps the running event count at every edge, so a
move searches the events for a few edges only. Shapes below are a chain's; in use, a last axis of chains is added.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import count_below, fusion_barrier, interpolate, look_up
from jaxpp.numerics.arrivals import Watched
from jaxpp.numerics.lanes import earlier, extend, pick, slots, splice
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.papers.voronoi.counted import Intervals

SMALLEST_GAP = 1e-6  # Sites may come no closer, so that float32 can tell them apart.


class Exposure(NamedTuple):
    """A step function, padded for `count_below`."""

    knots: Array
    running: Array  # the integral up to each knot
    heights: Array  # after each knot


class Problem(NamedTuple):
    """Positions are on the domain rescaled to length 1, and so are intensities."""

    room: Array  # (capacity,) zeros; only its length matters
    likely_cells: Array  # () the prior's mean number, or if that is learned about the most that it may be
    times: Array  # of the events, sorted, and padded with infinity
    events: Array  # () their number, which is NaN if resimulated ones overflowed
    exposure: Exposure | Array  # a number, if it is constant over the domain
    fingerprint: Array  # () tells whether a state's counts are of this data
    typical: Array  # () the constant intensity that data and prior would agree on
    prior: tuple[Hyperparameter, ...]  # cells, mean, dependence, variance
    trend: Array  # () or (points,): added to the mean; a vector is a function on an even grid
    start: Array  # (learned,) the hyperparameters that chains start near, unconstrained
    span: Array  # (2,) the domain's ends, on the window's unit interval
    closed: tuple[()] | None  # () on a circle; as structure, it is known when compiling
    watched: Watched | None  # the exposure on the window, unless the problem is only to be sampled
    counted: Intervals | None  # if the events' times are unknown. `times` then only guides the proposals.


class Pattern(NamedTuple):
    size: Array  # () the number of cells, the paper's K
    sites: Array  # (capacity,) the points that generate the cells, increasing
    events: Array  # (capacity + 1,) before each edge
    exposure: Array | None  # (capacity + 1,) before each edge, unless exposure is constant
    origin: Array  # () sites lie from here to 1 further; 0 on a line


class Cells(NamedTuple):
    """Padding has width 1, and no links, events or exposure."""

    used: Array
    start: Array  # the lower edge
    width: Array  # l_k
    link: Array  # l_kj, to the cell before; the first is 0 on a line
    events: Array
    exposure: Array
    trend: Array
    valid: Array  # whether the site is in order, inside and not too close, in a pattern of a possible size


def before(values: Array, size: Array, problem: Problem) -> Array:
    """Each entry's predecessor. On a circle, the first has the last in use."""
    return (
        earlier(values)
        if problem.closed is None
        else jnp.where(slots(values) == 0, pick(values, size - 1), earlier(values))
    )


def beside_edges(size: Array, sites: Array, *, closed: bool) -> tuple[Array, Array]:
    """The sites on either side of every edge. Past an end they wrap, or on a line mirror the end site."""
    left, right = extend(sites, 1, 0), extend(sites, 0, 1)
    low, high = (pick(sites, size - 1) - 1, sites[0] + 1) if closed else (-right, 2 - left)
    return jnp.where(slots(left) == 0, low, left), jnp.where(slots(left) >= size, high, right)


def edges_of(size: Array, sites: Array, *, closed: bool) -> Array:
    """Return the capacity + 1 edges. On a circle the last in use is the first plus 1."""
    left, right = beside_edges(size, sites, closed=closed)
    return (left + right) / 2


def tally(size: Array, sites: Array, origin: Array, problem: Problem) -> Pattern:
    """Search the data for every edge."""
    edges = edges_of(size, sites, closed=problem.closed is not None)
    return Pattern(size, sites, *_running_totals(edges, slots(edges), size, problem), origin)


def edit(pattern: Pattern, sites: Array, index: Array, change: Array, moved: Array, problem: Problem) -> Pattern:
    """Take on `sites`, which number `change` more from `index` on.

    Only the edges whose numbers are the rows of `moved` may differ, and on a circle the one that closes it.
    """
    size, closed = pattern.size + change, problem.closed is not None
    moved = jnp.stack([*jnp.minimum(moved, size), *[jnp.zeros_like(index)] * closed])
    found = _running_totals(pick(edges_of(size, sites, closed=closed), moved), moved, size, problem)

    def update(old: Array, whole: Array, new: Array) -> Array:
        number, values = slots(old), splice(old, index, change)
        for edge, value in zip(moved, new, strict=True):
            values = jnp.where(number == edge, value, values)
        return fusion_barrier(jnp.where(number == size, new[-1] + whole, values) if closed else values)

    return Pattern(size, sites, *jax.tree.map(update, pattern[2:4], _wholes(problem), found), pattern.origin)  # type: ignore[call-arg]


def recut(pattern: Pattern, origin: Array, problem: Problem) -> tuple[Pattern, Array]:
    """Number a circle's cells from another origin. Also returns the old slot of each new one."""
    turns = -jnp.floor(pattern.sites - origin)
    first = jnp.argmin(jnp.where(slots(turns) < pattern.size, pattern.sites + turns, jnp.inf), axis=0).astype(jnp.int32)
    laps, source = jnp.divmod(slots(pattern.events) + first, pattern.size)
    laps = laps.astype(turns.dtype) + pick(turns, first)
    totals = jax.tree.map(lambda old, whole: pick(old, source) + laps * whole, pattern[2:4], _wholes(problem))
    return Pattern(pattern.size, (pick(pattern.sites, source) + laps)[:-1], *totals, origin), source[:-1]  # type: ignore[call-arg]


def cells_of(pattern: Pattern, problem: Problem) -> Cells:
    """Measure the cells."""
    size, sites = pattern.size, pattern.sites
    left, right = beside_edges(size, sites, closed=problem.closed is not None)
    half_gap, used = fusion_barrier((right - left) / 2), slots(sites) < size
    width = jnp.where(used, half_gap[:-1] + half_gap[1:], 1)
    fits = (jnp.minimum(half_gap[:-1], half_gap[1:]) > SMALLEST_GAP / 2) & (sites >= pattern.origin)
    fits &= sites <= pattern.origin + 1
    valid = (fits | ~used) & (size >= 1) & (size <= len(sites))
    events = jnp.where(used, jnp.diff(pattern.events, axis=0), 0)
    exposure = jnp.asarray(problem.exposure) * width if pattern.exposure is None else jnp.diff(pattern.exposure, axis=0)
    # Rounding must not leave an event in a cell without exposure.
    exposure = jnp.where(used, jnp.maximum(exposure, jnp.minimum(events, 1) * 1e-9), 0)
    trend = interpolate(problem.trend, sites % 1 * (len(problem.trend) - 1)) if problem.trend.ndim else problem.trend
    link = jnp.where(used & ((problem.closed is not None) | (slots(sites) > 0)), half_gap[:-1], 0)
    return Cells(used, (left + right)[:-1] / 2, width, link, events, exposure, trend, valid)


def _wholes(problem: Problem) -> tuple[Array, Array | None]:
    """The events and the exposure of one turn."""
    return problem.events, problem.exposure.running[-1] if isinstance(problem.exposure, Exposure) else None


def _running_totals(edges: Array, index: Array, size: Array, problem: Problem) -> tuple[Array, Array | None]:
    """Return the events and the exposure before the numbered edges."""
    if problem.closed is None:  # An event on either end is inside.
        turns, edges = jnp.zeros_like(edges), jnp.where(index == 0, -1, jnp.where(index >= size, 2, edges))
    else:
        turns = jnp.floor(edges)
    edges = fusion_barrier(edges - turns)
    events = fusion_barrier(count_below(problem.times, edges).astype(edges.dtype) + turns * problem.events)
    if not isinstance(problem.exposure, Exposure):
        return events, None
    inside = jnp.clip(edges, 0, 1)
    step = jnp.maximum(count_below(problem.exposure.knots, inside) - 1, 0)
    knot, running, height = (look_up(column, step) for column in problem.exposure)
    return events, fusion_barrier(running + height * (inside - knot) + turns * problem.exposure.running[-1])
