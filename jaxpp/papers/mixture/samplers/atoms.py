"""Moving every atom at once, given which events it holds: step 3 of section 4.1, and the urn's acceleration step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.kernels.form import Form, wrap
from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.numerics import random
from jaxpp.papers.mixture.likelihood.event_rows import Places
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.members import Labels
from jaxpp.papers.mixture.samplers.target import Setting, Sites, Target, fresh_atoms, locate, weigh

_OVERSHOOT = -0.9  # Landing on the far side of a cluster's centre carries the labels further.


class Pooled(NamedTuple):
    """Each cluster's events, summed up. Its likelihood is in proportion to the kernel at `centres` to the `powers`."""

    sizes: Array  # (slots,)
    centres: Array  # (axes, slots)
    powers: Array  # (slots,)


def pool(target: Target, latents: Latents) -> Pooled | None:
    """Sum up the clusters, if the kernel and the events allow it."""
    kernel, rows, members = target.kernel, target.rows, latents.members
    if not (kernel.pools and isinstance(rows, Places) and isinstance(members, Labels)):
        return None
    sums = members.sums(rows, jnp.concatenate([rows.counts[None], kernel.features(rows.x)]), len(latents.sizes))
    return Pooled(sums[0], *kernel.pooled(sums[1:], sums[0]))


def offsets(kernel: Form, places: Array, centres: Array) -> Array:
    """Subtract places, on a circle the short way round."""
    return wrap(places - centres) if kernel.closed else places - centres


def settle(target: Target, setting: Setting, atoms: Array) -> Sites:
    """Locate atoms that may have gone round a circle."""
    return locate(target, setting, atoms - jnp.floor(atoms) if target.kernel.closed else atoms)


def move_atoms(key: random.Key, target: Target, setting: Setting, latents: Latents, shape: Array | float) -> Latents:
    """Redraw each atom, then let it walk. `shape` is the part of the mass that each atom carries itself.

    An empty atom is redrawn from the base, and any other around its cluster's centre, if that is known.
    """
    kernel, (axes, capacity), dtype = setting.kernel, latents.sites.atoms.shape, latents.sizes.dtype
    pooled = pool(target, latents)
    sizes = latents.members.sizes(target.rows, capacity) if pooled is None else pooled.sizes
    rounds = 4 if pooled is None else 1
    uniforms = random.uniform(key, rounds * (axes + 2) * capacity, dtype).reshape(rounds, axes + 2, capacity)
    spread = jnp.stack([jnp.minimum(kernel.spread(axis), 1) if kernel.local else 0.5 for axis in range(axes)])[:, None]
    fresh = fresh_atoms(key, target, uniforms[0, :axes])

    def score(sites: Sites) -> Array:
        tilt, decay = weigh(target, setting, sites.exposure, sites.relative_scale)
        if pooled is None:
            log_likelihood = latents.members.by_slot(target.rows, kernel, sites.atoms)
        else:
            log_likelihood = pooled.powers * kernel.log_value(pooled.centres, sites.atoms)
        return jnp.where(sizes > 0, sizes * tilt + log_likelihood, 0) - shape * decay

    def attempt(current: tuple[Sites, Array], move: tuple[Array, Array]) -> tuple[tuple[Sites, Array], None]:
        (sites, old_score), (is_first, row) = current, move
        from_base = is_first & ((sizes == 0) | (pooled is None))
        atoms, correction, reach = sites.atoms, jnp.zeros_like(sizes), row[-2]
        if pooled is not None:  # The wider a cluster's own normal, the more the window's edge distorts it.
            width = spread * lax.rsqrt(jnp.maximum(pooled.powers, 1e-6))
            walking_share = jnp.where(is_first, jnp.clip(width.max(axis=0), 0.03, 0.5), 1)
            around_centre, reach = ~from_base & (reach > walking_share), reach / walking_share
        atoms += spread * _walk_size(kernel, sizes, reach) * (2 * row[:axes] - 1)
        if pooled is not None:
            old = offsets(kernel, sites.atoms, pooled.centres) / width
            new = _OVERSHOOT * old + (1 - _OVERSHOOT**2) ** 0.5 * random.to_normal(row[:axes])
            atoms = jnp.where(around_centre, pooled.centres + width * new, atoms)
            too_far = kernel.closed & (jnp.abs(width * new)[0] > 0.5)
            correction = jnp.where(around_centre, jnp.where(too_far, -jnp.inf, sum(new**2 - old**2) / 2), 0)
        proposed = settle(target, setting, jnp.where(from_base, fresh, atoms))
        correction += jnp.where(from_base & (proposed.log_base > -jnp.inf), 0, proposed.log_base - sites.log_base)
        new_score = score(proposed)
        return accept_or_reject(row[-1], new_score - old_score + correction, (proposed, new_score), current)[0], None

    moves = jnp.arange(rounds) == 0, uniforms
    (sites, _), _ = lax.scan(attempt, (latents.sites, score(latents.sites)), moves)
    return latents._replace(sizes=sizes, sites=sites)


def _walk_size(kernel: Form, sizes: Array, uniforms: Array) -> Array:
    """A smooth kernel holds an atom to within 1 / root(size) of its spread, and a 0/1 kernel to within 1 / size."""
    held = jnp.log(jnp.maximum(sizes, 1))
    if kernel.positive:
        return jnp.exp(1.5 * jnp.minimum(uniforms, 1) + 0.5 - held / 2)
    return jnp.exp(1.5 - uniforms * (held + (2 if kernel.local else 5)))
