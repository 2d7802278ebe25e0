"""Moving every atom at once, given which events it holds: step 3 of section 4.1, and the urn's acceleration step."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.kernels.form import wrap
from jaxpp.likelihoods.event_rows import Places
from jaxpp.numerics import random
from jaxpp.numerics.metropolis import accept_or_reject
from jaxpp.samplers.mixture.latents import Latents
from jaxpp.samplers.mixture.members import Labels
from jaxpp.samplers.mixture.target import Setting, Sites, Target, fresh_atoms, locate, weigh

_OVERSHOOT = -0.7  # Landing on the far side of a cluster's centre carries the labels further.


def move_atoms(key: random.Key, target: Target, setting: Setting, latents: Latents, shape: Array | float) -> Latents:
    """Redraw each atom, then let it walk. `shape` is the part of the mass that each atom carries itself."""
    kernel, (axes, capacity), dtype = setting.kernel, latents.sites.atoms.shape, latents.sizes.dtype
    pools = kernel.pools and isinstance(target.rows, Places)
    sizes, centre, power, log_likelihood = _clusters(target, setting, latents, pools)
    walks = 1 if pools else 3
    uniforms = random.uniform(key, (1 + walks) * (axes + 2) * capacity, dtype).reshape(1 + walks, axes + 2, capacity)
    spread = jnp.stack([jnp.minimum(kernel.spread(axis), 1) if kernel.local else 0.5 for axis in range(axes)])[:, None]

    def score(sites: Sites) -> Array:
        tilt, decay = weigh(target, setting, sites.exposure, sites.relative_scale)
        return jnp.where(sizes > 0, sizes * tilt + log_likelihood(sites.atoms), 0) - shape * decay

    def settle(atoms: Array) -> Sites:
        return locate(target, setting, atoms - jnp.floor(atoms) if kernel.closed else atoms)

    def redraw(sites: Sites) -> tuple[Sites, Array]:
        atoms, correction = fresh_atoms(key, target, uniforms[0, :axes]), jnp.zeros_like(sizes)
        if pools:
            width = spread * lax.rsqrt(jnp.maximum(power, 1e-6))
            old = (wrap(sites.atoms - centre) if kernel.closed else sites.atoms - centre) / width
            new = _OVERSHOOT * old + (1 - _OVERSHOOT**2) ** 0.5 * random.to_normal(uniforms[0, :axes])
            atoms = jnp.where(sizes > 0, centre + width * new, atoms)
        proposed = settle(atoms)
        if pools:
            correction = proposed.log_base - sites.log_base + sum(new**2 - old**2) / 2
            correction = jnp.where(kernel.closed & (jnp.abs(width * new)[0] > 0.5), -jnp.inf, correction)
        correction = jnp.where(proposed.log_base > -jnp.inf, jnp.where(sizes > 0, correction, 0), -jnp.inf)
        scores = score(proposed), score(sites)
        ratio = scores[0] - scores[1] + correction
        return accept_or_reject(uniforms[0, -1], ratio, (proposed, scores[0]), (sites, scores[1]))[0]

    def walk(current: tuple[Sites, Array], row: Array) -> tuple[tuple[Sites, Array], None]:
        # A smooth kernel holds an atom to within 1 / root(size) of its spread, and a 0/1 kernel to within 1 / size.
        held = jnp.log(jnp.maximum(sizes, 1))
        reach = (
            1.5 * row[-2] + 0.5 - held / 2 if kernel.positive else 1.5 - row[-2] * (held + (2 if kernel.local else 5))
        )
        proposed = settle(current[0].atoms + spread * jnp.exp(reach) * (2 * row[:axes] - 1))
        new_score = score(proposed)
        ratio = new_score - current[1] + proposed.log_base - current[0].log_base
        return accept_or_reject(row[-1], ratio, (proposed, new_score), current)[0], None

    current = redraw(latents.sites)
    current = (walk(current, uniforms[1]) if pools else lax.scan(walk, current, uniforms[1:]))[0]
    return latents._replace(sizes=sizes, sites=current[0])


def _clusters(
    target: Target, setting: Setting, latents: Latents, pools: bool
) -> tuple[Array, Array, Array, Callable[[Array], Array]]:
    """Return each cluster's size, its centre and power if the kernel pools events, and its log likelihood."""
    kernel, rows, members, capacity = setting.kernel, target.rows, latents.members, len(latents.sizes)
    if not pools:
        sizes = members.sizes(rows, capacity)
        return sizes, sizes, sizes, lambda atoms: members.by_slot(rows, kernel, atoms)
    assert isinstance(members, Labels) and isinstance(rows, Places)
    sums = members.sums(rows, jnp.concatenate([rows.counts[None], kernel.features(rows.x)]), capacity)
    centre, power = kernel.pooled(sums[1:], sums[0])
    return sums[0], centre, power, lambda atoms: power * kernel.log_value(centre, atoms)
