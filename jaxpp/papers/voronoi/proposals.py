"""Proposals for the sites alone. Each takes six uniforms, and if it can change the size, which way to go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.lanes import earlier, later, pick, slots, splice
from jaxpp.papers.voronoi.cells import Pattern, Problem, beside_edges, edges_of

_LONGEST_RUN = 4


class Proposal(NamedTuple):
    """The new sites number `change` more, from `slot` on."""

    sites: Array
    slot: Array
    change: Array
    log_ratio: Array  # of the proposal's density back over forth
    moved: Array  # (3,) the numbers of all the edges that may differ, of which some may repeat


def stay(pattern: Pattern) -> Proposal:
    """Leave the sites alone."""
    zero = jnp.zeros_like(pattern.size)
    return Proposal(pattern.sites, zero, zero, zero.astype(pattern.sites.dtype), jnp.stack([zero] * 3))


def birth_or_death(uniforms: Array, pattern: Pattern, change: Array) -> Proposal:
    """Add a site anywhere, or remove one."""
    sites, count, birth, place = (
        pattern.sites,
        pattern.size.astype(uniforms.dtype),
        change > 0,
        pattern.origin + uniforms[1],
    )
    below = ((slots(sites) < pattern.size) & (sites < place)).astype(sites.dtype).sum(axis=0)
    slot = jnp.where(birth, below, uniforms[1] * count).astype(jnp.int32)
    log_ratio = jnp.log(jnp.where(birth, 1 / (count + 1), count))
    return Proposal(splice(sites, slot, change, place), slot, change, log_ratio, jnp.stack([slot, slot, slot + 1]))


def shift_sites(uniforms: Array, pattern: Pattern, problem: Problem) -> Proposal:
    """Move a run of one to four sites, each against the last, which moves only the edges at the two ends of the run.

    So a site can cross a cell whose own edges the data pin down.
    """
    slot, number = (uniforms[1] * pattern.size.astype(uniforms.dtype)).astype(jnp.int32), slots(pattern.sites)
    run = jnp.minimum(1 + (_LONGEST_RUN * uniforms[4]).astype(jnp.int32), pattern.size - slot)
    left, right = beside_edges(pattern.size, pattern.sites, closed=problem.closed is not None)
    if problem.closed is None:
        left, right = jnp.maximum(left, 0), jnp.minimum(right, 1)
    room = jnp.minimum(pick(right, slot + run) - pick(left, slot), 1) / run.astype(uniforms.dtype)
    # The edges at the ends of a long run are less likely to be pinned, so its steps are more often long.
    step = fusion_barrier((uniforms[2] - 0.5) * room * _scale(uniforms[3] ** run.astype(uniforms.dtype), problem))
    steps = jnp.where((number >= slot) & (number < slot + run), jnp.where((number - slot) & 1 == 0, step, -step), 0)
    return stay(pattern)._replace(sites=pattern.sites + steps, slot=slot, moved=jnp.stack([slot, slot, slot + run]))


def redraw_edge(uniforms: Array, pattern: Pattern, change: Array, problem: Problem) -> Proposal:
    """Split a cell, merge two, or move the edge between two, and leave every other edge in place.

    Moving a site moves two edges, so an edge that the data pins down also pins its sites' neighbours. But sites can
    zigzag, each moving against the last, with no edge moving. The sites on the left of the chosen cells do so as one
    chain and those on the right as another, which gives a range to the site at each chain's inner end. Two new sites
    are drawn from the two ranges, or one from their overlap. On a circle the chains end at the origin, and the edge
    there gives way.

    In a long chain, some site is always too near its edge to move far. So a chain is often cut short, and the edge at
    its outer end gives way too.
    """
    sites, size, number, splitting = pattern.sites, pattern.size, slots(pattern.sites), change > 0
    choices = jnp.where(splitting, size, size - 1)
    first = (uniforms[1] * choices.astype(sites.dtype)).astype(jnp.int32)
    last = jnp.where(splitting, first, first + 1)

    # How far each site can go down and up within its cell. The chosen cells count as one.
    edges = edges_of(size, sites, closed=problem.closed is not None)
    edges = fusion_barrier(
        jnp.where(slots(edges) == 0, pattern.origin, jnp.where(slots(edges) >= size, pattern.origin + 1, edges))
    )
    to_left, to_right = _reaches(uniforms[5], len(sites))
    lowest, highest = first - to_left, last + to_right
    floor = jnp.where((number == lowest) & (number > 0), earlier(sites), edges[:-1])
    ceiling = jnp.where((number == highest) & (number < size - 1), later(sites), edges[1:])
    down = fusion_barrier(sites - jnp.where(number == last, pick(edges, first), floor))
    up = fusion_barrier(jnp.where(number == first, pick(edges, last + 1), ceiling) - sites)

    def chain(member: Array, end: Array) -> tuple[Array, Array, Array, Array]:
        """Return each site's direction, the inner end's site, and the start and length of its range."""
        along, site = (number - end) & 1 == 0, pick(sites, end)
        below = jnp.where(member, jnp.where(along, down, up), 1).min(axis=0)
        above = jnp.where(member, jnp.where(along, up, down), 1).min(axis=0)
        return jnp.where(member, jnp.where(along, 1, -1), 0).astype(sites.dtype), site, site - below, below + above

    left_way, left_site, left_low, left_length = chain((number >= lowest) & (number <= first), first)
    right_way, right_site, right_low, right_length = chain(
        (number >= last) & (number <= highest) & (number < size), last
    )
    low = jnp.maximum(left_low, right_low)
    overlap = jnp.minimum(left_low + left_length, right_low + right_length) - low

    def draw(uniform: Array, site: Array, start: Array, length: Array) -> Array:
        moved = site + (uniform - 0.5) * length * scale
        return fusion_barrier(
            jnp.where(splitting, start + uniform * length, jnp.where(change < 0, low + uniforms[2] * overlap, moved))
        )

    scale = _scale(uniforms[4], problem)
    left, right = (
        draw(uniforms[2], left_site, left_low, left_length),
        draw(uniforms[3], right_site, right_low, right_length),
    )
    zigzag = fusion_barrier(
        sites + jnp.where(number <= first, left_way * (left - left_site), right_way * (right - right_site))
    )
    log_ratio = jnp.where(change == 0, 0, change.astype(sites.dtype) * jnp.log(left_length * right_length / overlap))
    possible = (choices > 0) & ((change == 0) | (overlap > 0))
    log_ratio = jnp.where(possible, log_ratio, -jnp.inf)
    moved = jnp.stack([jnp.maximum(lowest, 0), first + 1, highest + 1 + change])
    return Proposal(splice(zigzag, first + 1, change, right), first + 1, change, log_ratio, moved)


def _reaches(uniform: Array, capacity: int) -> tuple[Array, Array]:
    """Draw how many sites follow the chosen ones on each side: 1, 2, 3 or all."""
    pair = (16 * uniform).astype(jnp.int32)
    left, right = (jnp.where(each == 0, capacity, each) for each in (pair & 3, pair >> 2))
    return left, right


def _scale(uniform: Array, problem: Problem) -> Array:
    """Draw a share of the available room, down to about the spacing of events, so that nothing needs tuning."""
    return 2 * jnp.exp(-uniform * jnp.log(4 + problem.events / 8))
