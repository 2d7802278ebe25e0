"""Splitting one of the urn's clusters, or merging two. Reseating alone needs e sweeps to renew one of e events.

Two nearby events are picked, whatever their labels (Jain and Neal, 2004). If they sit together their cluster is split
between them, and otherwise their two clusters are merged. A split draws the first part's share and the gap between the
two atoms, whose weighted mean stays where the one atom was. The other events' labels are summed out of the ratio.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import random
from jaxpp.numerics.arrays import fusion_barrier, sum_first_axis
from jaxpp.papers.mixture.likelihood.event_rows import across
from jaxpp.papers.mixture.samplers.atoms import offsets, settle
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.members import Labels
from jaxpp.papers.mixture.samplers.target import Setting, Target, log_tilt

_ATTEMPTS = 2
_GAP = 1.4  # the typical gap between the atoms of a split, in units of what the events tolerate


def split_or_merge(key: random.Key, target: Target, setting: Setting, latents: Latents) -> Latents:
    """Make a few attempts. The atom that a merge leaves empty is stale, and must be redrawn from the base."""
    assert isinstance(latents.members, Labels)
    rows, axes = len(target.rows.counts), len(latents.sites.atoms)
    each = rows + 2 * random.UNIFORMS_A_GAMMA + axes + 4

    def attempt(index: Array, latents: Latents) -> Latents:
        uniforms = random.uniform(key, each, latents.sizes.dtype, stream=index)
        return _attempt(uniforms[:rows], uniforms[rows:], target, setting, latents)

    return lax.fori_loop(0, _ATTEMPTS, attempt, latents)


def _attempt(for_labels: Array, uniforms: Array, target: Target, setting: Setting, latents: Latents) -> Latents:
    assert isinstance(latents.members, Labels)
    labels, sizes, kernel, axes = latents.members.slots, latents.sizes, setting.kernel, len(latents.sites.atoms)
    slots, numbers = (jnp.arange(len(each), dtype=jnp.int32) for each in (sizes, labels))
    spread = jnp.stack([kernel.spread(axis) for axis in range(axes)])
    events = _two_events(uniforms[:2], target, spread[0])
    splitting = labels[events[0]] == labels[events[1]]
    pair = labels[events].at[1].set(jnp.where(splitting, jnp.argmin(sizes), labels[events[1]]).astype(jnp.int32))
    held, places = sizes[pair], latents.sites.atoms[:, pair]

    # The first part's share: uniform in a split, and in a merge from its beta distribution given the two sizes.
    shapes = jnp.maximum(held, 1)
    log_gammas = jnp.log(shapes) + jax.vmap(random.log_gamma_from)(uniforms[4 + axes :].reshape(2, -1), shapes)
    share = jnp.where(splitting, uniforms[2], jax.nn.sigmoid(log_gammas[0] - log_gammas[1]))
    # The events tolerate a gap that adds about 1 / root(their number) to the kernel's variance.
    gap_spread = _GAP * spread * lax.rsqrt(share * (1 - share) * jnp.sqrt(held.sum()))
    gap = jnp.where(splitting, gap_spread * random.to_normal(uniforms[4 : 4 + axes]), offsets(kernel, *places.T))
    whole = jnp.where(splitting, places[:, 0], places[:, 0] - (1 - share) * gap)
    sites = settle(target, setting, jnp.stack([whole + (1 - share) * gap, whole - share * gap, whole], axis=1))

    # Each event's tilted kernel at the first part's atom, at the second's, and at the whole's.
    tilts = jnp.exp(log_tilt(target, setting, sites))
    first, second, merged = fusion_barrier(tilts[:, None] * across(target.rows).value(kernel, sites.atoms[:, :, None]))
    first = jnp.where(numbers == events[0], first, jnp.where(numbers == events[1], 0, share * first))
    second = jnp.where(numbers == events[1], second, jnp.where(numbers == events[0], 0, (1 - share) * second))
    involved = (target.rows.counts > 0) & ((labels == pair[0]) | (labels == pair[1]))
    log_gap_density = -jnp.sum((gap / gap_spread) ** 2 / 2 + jnp.log(math.sqrt(2 * math.pi) * gap_spread))
    for_split = (
        sum_first_axis(jnp.where(involved, jnp.log((first + second) / merged), 0))
        + (sites.log_base[0] + sites.log_base[1] - sites.log_base[2])
        + (jnp.log(setting.mass) - log_gap_density)
    )
    possible = (events[0] != events[1]) & ~(splitting & ((held[1] > 0) | (kernel.closed & (jnp.abs(gap[0]) > 0.5))))
    log_ratio = jnp.where(possible, jnp.where(splitting, for_split, -for_split), -jnp.inf)

    to_second = involved & splitting & (for_labels * (first + second) >= first)
    moved = sum_first_axis(to_second.astype(sizes.dtype))

    def placed(old: Array, new: Array) -> Array:
        of_first = jnp.where(splitting, new[..., :1], new[..., 2:])
        return jnp.where(slots == pair[0], of_first, jnp.where(slots == pair[1], new[..., 1:2], old))

    proposed = (
        Labels(jnp.where(to_second, pair[1], jnp.where(involved, pair[0], labels))),
        placed(sizes, jnp.stack([held.sum() - moved, moved, held.sum()])),
        jax.tree.map(placed, latents.sites, sites),
    )
    members, sizes, sites = accept_or_reject(uniforms[3], log_ratio, proposed, latents[:3])[0]
    return latents._replace(members=members, sizes=sizes, sites=sites)


def _two_events(uniforms: Array, target: Target, spread: Array) -> Array:
    """Pick any event, and another that is about a spread away in their order."""
    count = jnp.maximum(target.events, 1)
    first = uniforms[0] * count
    second = first + (2 * uniforms[1] - 1) * (2 + count * jnp.minimum(spread, 0.5))
    return jnp.stack([first, second + 4 * count]).astype(jnp.int32) % count.astype(jnp.int32)
