"""The part of the state that every mixture sampler has: clusters of events, their atoms, and the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.papers.mixture.samplers.members import Labels, Shares
from jaxpp.papers.mixture.samplers.target import Sites, Target, locate, node_exposure, setting_of


class Latents(NamedTuple):
    members: Labels | Shares  # which slot holds each event
    sizes: Array  # (slots,) how many events each holds
    sites: Sites  # each slot's atom
    node_exposure: Array  # (nodes,) the exposure at the nodes of the target's quadrature
    free: Array  # (learned,) the mass, the scale and the width, unconstrained
    whitened: Array  # (learned coefficients,) theta, whitened


class Summary(NamedTuple):
    """What the model needs to know of a state, to judge whether the slots and the tables were enough."""

    mass: Array  # () the total of the shape measure
    clusters: Array  # () how many slots hold events
    unsupported_width: Array  # () whether the kernel's width lies outside the target's `supported_widths`


def start(key: random.Key, target: Target, *, bundled: bool) -> Latents:
    """Take one of the starts, with its mass, scale and coefficients disturbed. `bundled` rows hold many events."""
    dtype, capacity = target.slots.dtype, len(target.slots)
    uniforms = random.uniform(key, 3 + target.learned_coefficients, dtype)
    whitened = jnp.zeros_like(uniforms[3:])  # Elsewhere, a user's kernel that takes theta might miss an event.
    if target.coefficients is not None and target.proportional is not None:
        whitened = target.coefficients.start(uniforms[3:])
    target = target.given(whitened)
    atoms, labels, free = (part[(uniforms[0] * len(part)).astype(jnp.int32)] for part in target.starts)
    disturbed = target.prior.learned.mass + target.prior.learned.scale
    free = free.at[:disturbed].add(uniforms[1 : 1 + disturbed] - 0.5)
    setting, sizes = setting_of(target, free), Labels(labels).sizes(target.rows, capacity)
    members = (
        Shares(jax.nn.one_hot(labels, capacity, dtype=dtype).T * target.rows.counts) if bundled else Labels(labels)
    )
    return Latents(members, sizes, locate(target, setting, atoms), node_exposure(target, setting), free, whitened)


def even_log_gammas(target: Target, latents: Latents) -> Array:
    """Return starting weights: each atom's events, plus an equal share of the mass."""
    return jnp.log(target.slots * (latents.sizes + setting_of(target, latents.free).mass / target.slots.sum()))


def summarise(target: Target, latents: Latents) -> Summary:
    """Describe a finished step."""
    setting, (narrowest, widest) = setting_of(target, latents.free), target.supported_widths
    width = setting.kernel.width
    return Summary(setting.mass, jnp.sum(latents.sizes > 0), (width < narrowest) | (width > widest))
