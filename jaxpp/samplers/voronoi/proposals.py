"""Proposals for the sites alone. Each takes five uniforms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import once, pick, slots, splice, total
from jaxpp.samplers.voronoi.cells import Pattern, Problem, all_neighbours, neighbours


class Proposal(NamedTuple):
    """The new sites number `change` more, and only the edges at `index` and the one after differ."""

    sites: Array
    index: Array
    change: Array
    log_ratio: Array  # of the proposal's density back over forth


def stay(pattern: Pattern) -> Proposal:
    """Leave the sites alone."""
    return Proposal(pattern.sites, jnp.int32(0), jnp.int32(0), jnp.zeros((), pattern.sites.dtype))


def birth_or_death(uniforms: Array, pattern: Pattern, problem: Problem) -> Proposal:
    """Add a site anywhere, or remove one."""
    sites, count, birth, place = pattern.sites, pattern.size.astype(uniforms.dtype), uniforms[0] < 0.5, uniforms[1]
    below = total(((slots(sites) < pattern.size) & (sites < place)).astype(sites.dtype))
    index, change = jnp.where(birth, below, place * count).astype(jnp.int32), jnp.where(birth, 1, -1).astype(jnp.int32)
    return Proposal(
        splice(sites, index, change, place), index, change, jnp.log(jnp.where(birth, 1 / (count + 1), count))
    )


def shift_site(uniforms: Array, pattern: Pattern, problem: Problem) -> Proposal:
    """Move a site between its neighbours, and with it the two edges of its cell."""
    index = (uniforms[0] * pattern.size.astype(uniforms.dtype)).astype(jnp.int32)
    left, right = neighbours(pattern.size, pattern.sites, index + jnp.arange(2, dtype=jnp.int32), closed=True)
    if problem.closed is None:
        left, right = jnp.maximum(left, 0), jnp.minimum(right, 1)
    step = (uniforms[1] - 0.5) * (right[1] - left[0]) * _scale(uniforms[2], problem)
    return stay(pattern)._replace(sites=pattern.sites + jnp.where(slots(pattern.sites) == index, step, 0), index=index)


def redraw_edge(uniforms: Array, pattern: Pattern, problem: Problem) -> Proposal:
    """Split a cell, merge two, or move the edge between two, and leave every other edge in place. For a line only.

    Moving a site moves two edges, so an edge that the data pins down also pins its sites' neighbours. But sites can
    zigzag, each moving against the last, with no edge moving. The sites on the left of the chosen cells do so as one
    chain and those on the right as another, which gives a range to the site at each chain's inner end. Two new sites
    are drawn from the two ranges, or one from their overlap.
    """
    sites, size, number = pattern.sites, pattern.size, slots(pattern.sites)
    splitting, merging = uniforms[0] < 0.4, uniforms[0] > 0.6
    choices = jnp.where(splitting, size, size - 1)
    first = (uniforms[1] * choices.astype(sites.dtype)).astype(jnp.int32)
    last = jnp.where(splitting, first, first + 1)
    ends = jnp.stack([first, last])

    # How far each site can go down and up within its cell. The chosen cells count as one.
    left, right = all_neighbours(size, sites, closed=False)
    edges = once((left + right) / 2)
    down = sites - jnp.where(number == last, pick(edges, first), edges[:-1])
    up = jnp.where(number == first, pick(edges, last + 1), edges[1:]) - sites
    member = jnp.stack([number <= first, (number >= last) & (number < size)])
    along = (number[None] - ends[:, None]) % 2 == 0
    slack = jnp.stack([jnp.where(along, down[None], up[None]), jnp.where(along, up[None], down[None])])
    below, above = jnp.where(member[None], slack, jnp.inf).min(axis=-1)
    inner = pick(sites, ends)
    low, length = inner - below, below + above
    overlap = (low + length).min() - low.max()

    moved = inner + (uniforms[2:4] - 0.5) * length * _scale(uniforms[4], problem)
    new = jnp.where(
        splitting, low + uniforms[2:4] * length, jnp.where(merging, low.max() + uniforms[2] * overlap, moved)
    )
    steps = jnp.where(along, 1, -1).astype(sites.dtype) * once(new - inner)[:, None]
    zigzag = sites + jnp.where(number <= first, steps[0], jnp.where(number < size, steps[1], 0))
    change = splitting.astype(jnp.int32) - merging.astype(jnp.int32)
    log_ratio = jnp.where(change == 0, 0, change.astype(sites.dtype) * jnp.log(length.prod() / overlap))
    possible = (choices > 0) & ((change == 0) | (overlap > 0))
    return Proposal(
        splice(zigzag, first + 1, change, new[1]), first + 1, change, jnp.where(possible, log_ratio, -jnp.inf)
    )


def _scale(uniform: Array, problem: Problem) -> Array:
    """Draw a share of the available room, down to about the spacing of events, so that nothing needs tuning."""
    return 2 * jnp.exp(-uniform * jnp.log(4 + problem.events / 8))
