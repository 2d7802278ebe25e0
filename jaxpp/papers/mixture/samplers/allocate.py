"""Giving every event to an atom at once, given the weights: step 1 of section 4.1.

With many atoms and a narrow kernel, a tile of neighbouring events looks only at the atoms in a strip around it, and
not at the very light ones. That choice does not depend on the labels, and an event whose atom is left out keeps it, so
this is still exact. Now and then each tile looks at every atom. On an accelerator, all events always do.

An event is offered only the atoms other than its own, and a Metropolis step corrects for that (Liu, 1996). Labels then
tend to swing away from where they were. As the weights and the atoms overshoot too, clusters gain some momentum.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.kernels.form import Form
from jaxpp.numerics import forms, random
from jaxpp.numerics.arrays import dot, fusion_barrier, look_up, sum_first_axis
from jaxpp.numerics.categorical import draw_rows
from jaxpp.numerics.multinomial import multinomial
from jaxpp.papers.mixture.likelihood.event_rows import EventRows, across
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.members import Labels, Shares
from jaxpp.papers.mixture.samplers.target import Target, log_tilt, setting_of

LARGEST_TILE = 128
_BLOCK = 64
_MOST_AT_ONCE = 256
_REACH = 3.5  # spreads
_LIGHT = 0.03  # events, that an atom may expect and still be left out of a strip
_SLOT_BITS = 16
_DECISIONS = 1 << 29  # a stream of random numbers, beyond those of the tiles
MOST_ATOMS = 1 << _SLOT_BITS


def tiles_for(rows: int) -> tuple[int, int]:
    """Return a number of tiles and their size. Padding `rows` to their product changes neither."""
    tiles = max(1, -(-rows // LARGEST_TILE))
    step = 1 << max(tiles.bit_length() - 4, 0)
    tiles = step * -(-tiles // step)
    return tiles, LARGEST_TILE if tiles > 8 else 16 * max(1, -(-rows // (16 * tiles)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """How the target's rows are laid out."""

    axis: int  # along which they are sorted
    bundled: bool  # whether a row may hold many events


def allocate(
    key: random.Key,
    target: Target,
    layout: Layout,
    latents: Latents,
    log_gammas: Array,
    sweep: Array,
    stale: Array | bool = False,
) -> Latents:
    """Redraw the members of every atom, but not their sizes.

    The number of the `sweep` picks the tile that sees every atom. If the labels are `stale`, every tile does.
    """
    setting = setting_of(target, latents.free)
    log_weights = log_gammas + log_tilt(target, setting, latents.sites)
    weights, kernel, atoms = jnp.exp(log_weights - log_weights.max()), setting.kernel, latents.sites.atoms
    if isinstance(latents.members, Shares):
        return latents._replace(members=_split(key, target.rows, kernel, atoms, weights, latents.members))
    rows = _in_tiles(target.rows)
    tiles, size = rows.counts.shape
    old = latents.members.slots
    shunned = jnp.where(stale, -1, old).reshape(tiles, size)

    def among_all() -> tuple[Array, Array]:
        uniforms = random.uniform(key, tiles * size, weights.dtype).reshape(tiles, size)
        return forms.map_tiles(lambda tile: _draw(kernel, atoms, weights, *tile), (rows, shunned, uniforms))

    def among_nearby() -> tuple[Array, Array]:
        unrestricted = stale | (jnp.arange(tiles, dtype=jnp.int32) == sweep % (4 * tiles + 16))
        expected = weights * latents.sites.exposure
        heavy = expected * target.events > _LIGHT * sum_first_axis(expected)
        return _nearby(key, rows, kernel, atoms, weights, heavy, shunned, layout.axis, unrestricted)

    has_strips = len(weights) > _MOST_AT_ONCE and kernel.local and not kernel.closed
    offered, on_offer = map(jnp.ravel, forms.skipping(among_nearby, among_all) if has_strips else among_all())
    offered = fusion_barrier(jnp.where(offered < 0, old, offered))

    def value_at(slots: Array) -> Array:
        places = jnp.stack([look_up(coordinates, slots) for coordinates in atoms])
        return look_up(weights, slots) * target.rows.value(kernel, places)

    on_offer_back = on_offer - value_at(offered) + value_at(old)
    accepted = stale | (random.uniform(key, len(old), weights.dtype, stream=_DECISIONS) * on_offer_back < on_offer)
    return latents._replace(members=Labels(jnp.where(accepted, offered, old)))


def intensities(rows: EventRows, kernel: Form, atoms: Array, weights: Array) -> tuple[Array, Array]:
    """Sum the weighted kernels at each row. Also returns how many of the events each atom would expect to hold."""

    def one_tile(tile: EventRows) -> tuple[Array, Array]:
        values = across(jax.tree.map(fusion_barrier, tile)).value(kernel, atoms[:, :, None])
        rates = dot(weights, values)
        return rates, dot(values, jnp.where(tile.counts > 0, tile.counts / rates, 0))

    rates, shares = forms.map_tiles(one_tile, _in_tiles(rows))
    return rates.ravel(), weights * sum_first_axis(shares)


def _in_tiles(rows: EventRows) -> EventRows:
    shape = tiles_for(len(rows.counts))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], *shape), -2, 0), rows)


def _draw(
    kernel: Form,
    atoms: Array,
    weights: Array,
    rows: EventRows,
    shunned: Array,
    uniforms: Array,
    outside: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Draw for each row an atom other than its `shunned` one. Also returns the total weight that was on offer."""
    # A slice inside the loop over atoms would keep that loop from vectorising.
    rows, shunned, uniforms = jax.tree.map(fusion_barrier, (rows, shunned.astype(weights.dtype), uniforms))
    offered = jnp.where(jnp.arange(len(weights), dtype=weights.dtype)[:, None] == shunned, 0, weights[:, None])
    values = offered * across(rows).value(kernel, atoms[:, :, None])
    return draw_rows(values, uniforms, outside, unrolled=_BLOCK if len(weights) <= _BLOCK else 16)


def _nearby(
    key: random.Key,
    rows: EventRows,
    kernel: Form,
    atoms: Array,
    weights: Array,
    heavy: Array,
    shunned: Array,
    axis: int,
    unrestricted: Array,
) -> tuple[Array, Array]:
    """Sort the `heavy` atoms along `axis`, and for each tile pass through a run of them, a block at a time."""
    capacity, (tiles, size) = len(weights), shunned.shape
    slots = jnp.arange(capacity, dtype=jnp.int32)

    def coarse(position: Array) -> Array:
        return (jnp.clip(position, 0, 1) * 32_000).astype(jnp.int32) << _SLOT_BITS

    keys = jnp.sort(jnp.where(heavy, coarse(atoms[axis]), 32_001 << _SLOT_BITS) | slots, stable=False)
    order = keys & (MOST_ATOMS - 1)
    rank = jnp.zeros_like(slots).at[order].set(slots, unique_indices=True)
    table = jnp.pad(jnp.concatenate([atoms, weights[None]])[:, order], ((0, 0), (0, _BLOCK)))
    (lower, upper), reach = rows.extent, _REACH * kernel.spread(axis)
    bounds = jnp.stack(
        [coarse(lower[:, axis].min(axis=1) - reach), coarse(upper[:, axis].max(axis=1) + reach) + MOST_ATOMS]
    )
    strips = jnp.searchsorted(keys, bounds, method="scan_unrolled")
    first, last = jnp.where(unrestricted, jnp.array([[0], [capacity]], jnp.int32), strips)

    def one_tile(tile: tuple[EventRows, Array, Array, Array, Array]) -> tuple[Array, Array]:
        rows, number, first, last, old_rank = tile

        def one_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            start, chosen, passed = carry
            block = fusion_barrier(lax.dynamic_slice_in_dim(table, start, _BLOCK, axis=1))
            stream = number * (capacity // _BLOCK + 2) + start // _BLOCK  # one for each block of each tile
            uniforms = random.uniform(key, size, weights.dtype, stream=stream)
            index, weight = _draw(kernel, block[:-1], block[-1], rows, old_rank - start, uniforms, passed)
            return start + _BLOCK, jnp.where(index < 0, chosen, start + index), passed + weight

        begin = first, jnp.full(size, -1, jnp.int32), jnp.zeros(size, weights.dtype)
        end, chosen, on_offer = lax.while_loop(lambda carry: carry[0] < last, one_block, begin)
        return jnp.where((old_rank < 0) | ((first <= old_rank) & (old_rank < end)), chosen, -1), on_offer

    old_ranks = jnp.where(shunned < 0, -1, look_up(rank, jnp.maximum(shunned, 0)))
    chosen, on_offer = lax.map(one_tile, (rows, jnp.arange(tiles, dtype=jnp.int32), first, last, old_ranks))
    return jnp.where(chosen < 0, -1, look_up(order, jnp.maximum(chosen, 0))), on_offer


def _split(key: random.Key, rows: EventRows, kernel: Form, atoms: Array, weights: Array, old: Shares) -> Shares:
    """Share out each row's count with one multinomial draw."""
    values = weights[:, None] * across(rows).value(kernel, atoms[:, :, None])
    new = multinomial(key, rows.counts, values)
    return Shares(jnp.where(new.sum(axis=0) == rows.counts, new, old.counts))
