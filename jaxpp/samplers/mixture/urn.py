"""The Pólya urn of section 3.2, on a fixed number of slots.

The paper integrates over the place of a new cluster, which few kernels allow. Here each event is offered one
auxiliary atom instead, drawn near it and weighted by importance (algorithm 8 of Neal, 2000), which any kernel allows.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.kernels.form import Form, product, wrap
from jaxpp.likelihoods.event_rows import EventRows
from jaxpp.numerics import lanes, random
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.categorical import draw_rows, smallest
from jaxpp.samplers.mixture import parameters
from jaxpp.samplers.mixture.atoms import move_atoms
from jaxpp.samplers.mixture.latents import Latents, Summary, start, summarise
from jaxpp.samplers.mixture.measure import Measure, draw_gammas
from jaxpp.samplers.mixture.members import Labels
from jaxpp.samplers.mixture.target import Quadrature, Setting, Sites, Target, fresh_atoms, locate, log_tilt, setting_of

_FROM_BASE = 0.2  # The share of auxiliary atoms that ignore the event, so that every place can be proposed.
_REACH = 2.6  # spreads: a triangle this wide is close to a normal
_UNROLLED = 96


class Problem(NamedTuple):
    target: Target  # the posterior, whose slots are room for clusters
    spare: Array  # 1 for each fresh atom in a draw of the measure, then 0
    quadrature: Quadrature  # stands for the fresh atoms in the measure's mean


class State(NamedTuple):
    latents: Latents  # the clusters, their atoms and the parameters. The weights are integrated out.
    tuning: parameters.Tuning  # of the moves of the parameters


class Info(NamedTuple):
    acceptance: parameters.Acceptance  # of the moves of the parameters
    summary: Summary  # of the new state
    at_capacity: Array  # () how many new clusters found no free slot


class _Data(NamedTuple):
    rows: EventRows  # with no entries: only their type and layout
    kernel: Form
    events: Array


def init(key: random.Key, problem: Problem) -> State:
    """Begin at one of the target's starts."""
    latents = start(key, problem.target, bundled=False)
    return State(latents, parameters.first_tuning(problem.target, latents))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Reseat each event in turn, move the clusters' atoms (remark 2), then move the parameters."""
    seat_key, atom_key, parameter_key = random.split(key, 3)
    target = problem.target.given(state.latents.whitened)
    setting = setting_of(target, state.latents.free)
    latents, refused = reseat(seat_key, target, setting, state.latents)
    latents = move_atoms(atom_key, target, setting, latents, 0.0)
    latents, acceptance = parameters.move_parameters(parameter_key, target, latents, state.tuning, _partition)
    return State(latents, state.tuning), Info(acceptance, summarise(target, latents), refused)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the moves of the parameters during warm-up."""
    return state._replace(tuning=parameters.adapt(state.tuning, state.latents, info.acceptance, iteration))


def measure(key: random.Key | None, state: State, problem: Problem) -> Measure:
    """Draw (18): a gamma weight for each cluster, and fresh atoms for the rest. Without a key, return the mean.

    The fresh atoms are a randomly shifted lattice in the base's quantiles. Each has the base's law, as the paper asks,
    and together they add less spurious variance than independent ones.
    """
    target, latents = problem.target.given(state.latents.whitened), state.latents
    setting = setting_of(target, latents.free)

    def with_atoms(atoms: Array) -> Sites:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), latents.sites, locate(target, setting, atoms))

    if key is None:
        log_shapes = jnp.log(jnp.concatenate([latents.sizes, setting.mass * problem.quadrature.weights]))
        return Measure(with_atoms(problem.quadrature.nodes), log_shapes, log_shapes)
    place_key, weight_key = random.split(key, 2)
    fresh = fresh_atoms(place_key, target, _shifted_lattice(place_key, len(latents.sites.atoms), problem.spare))
    shapes = jnp.concatenate([latents.sizes, problem.spare * setting.mass / problem.spare.sum()])
    return Measure(with_atoms(fresh), draw_gammas(weight_key, shapes), jnp.log(shapes))


def _shifted_lattice(key: random.Key, axes: int, spare: Array) -> Array:
    """Return (axes, spare) uniforms that cover the unit box evenly."""
    count, dtype = len(spare), spare.dtype
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19] * axes)[: axes - 1, None] * np.arange(count) % 1
    lattice = jnp.concatenate([jnp.arange(count, dtype=dtype)[None] / spare.sum(), jnp.asarray(steps, dtype)])
    return jnp.clip((lattice + random.uniform(key, axes, dtype)[:, None]) % 1, 2.0**-24, 1 - 2.0**-24)


def reseat(key: random.Key, target: Target, setting: Setting, latents: Latents) -> tuple[Latents, Array]:
    """Return the new seating with stale sizes, and how many new clusters found no free slot."""
    rows, kernel, sites, axes = target.rows, setting.kernel, latents.sites, len(latents.sites.atoms)
    assert isinstance(latents.members, Labels)
    labels = latents.members.slots
    uniforms = random.uniform(key, (axes + 2) * len(labels), latents.sizes.dtype).reshape(axes + 2, -1)
    offered = fresh_atoms(key, target, uniforms[:axes])
    if kernel.local:
        centre, reach = _near(rows, kernel)
        signed = 2 * uniforms[:axes] - 1
        near = centre + reach * jnp.sign(signed) * (1 - jnp.sqrt(1 - jnp.abs(signed)))
        offered = fusion_barrier(
            jnp.where(uniforms[-2] < _FROM_BASE, offered, near - jnp.floor(near) if kernel.closed else near)
        )
    new = locate(target, setting, offered)
    tilt, new_tilt = (jnp.exp(log_tilt(target, setting, each)) for each in (sites, new))

    def as_new_cluster(atoms: Array, log_base: Array, tilt: Array) -> Array:
        weight = setting.mass * tilt * rows.value(kernel, atoms)
        if kernel.local:
            distance = jnp.abs(wrap(atoms - centre) if kernel.closed else atoms - centre)
            density = product(jnp.maximum(1 - distance / reach, 0) / reach)
            weight /= _FROM_BASE + jnp.where(density > 0, (1 - _FROM_BASE) * density * jnp.exp(-log_base), 0)
        return jnp.where(log_base > -jnp.inf, weight, 0)

    # An event that is alone keeps its own atom as the auxiliary one. Nothing can change that atom before its turn.
    own = latents.members.own(jnp.concatenate([sites.atoms, sites.log_base[None], tilt[None]]))
    weights = as_new_cluster(offered, new.log_base, new_tilt), as_new_cluster(own[:-2], own[-2], own[-1])
    table = jnp.concatenate([sites.atoms, tilt[None]])
    visits = [offered, jnp.stack([new_tilt, *weights, uniforms[-1], labels.astype(tilt.dtype)]), *rows[:-1]]
    data = _Data(
        jax.tree.map(lambda leaf: leaf[..., :0], rows),
        replace(target.kernel, theta=None),
        target.events.astype(jnp.int32),
    )
    seats, table = _sweep(data, (kernel.width, kernel.theta), jnp.concatenate(visits).T, table, latents.sizes)
    capacity = len(latents.sizes)
    refused = seats == 2 * capacity
    members = Labels(jnp.where(refused, labels, seats.astype(jnp.int32) % capacity))
    return latents._replace(members=members, sites=locate(target, setting, table[:axes])), refused.sum()


def _near(rows: EventRows, kernel: Form) -> tuple[Array, Array]:
    """The centre and half-width of the triangular density that proposes an atom near each event."""
    lower, upper = rows.extent
    spread = jnp.stack([kernel.spread(axis) for axis in range(len(lower))])[:, None]
    return (lower + upper) / 2, jnp.minimum(_REACH * spread + (upper - lower) / 2, 0.5 if kernel.closed else 1)


@lanes.across_lanes
def _sweep(
    data: _Data, shape: tuple[Array, Array | None], visits: Array, table: Array, sizes: Array
) -> tuple[Array, Array]:
    """Visit the events, with the chains along the last axis. Arrays are packed, as each operation has a fixed cost.

    `shape` is the kernel's width and theta, and `table` holds each slot's atom and tilt. A visit holds the offered atom
    and its tilt, the weights of that atom and of the event's own as a new cluster, a uniform, the label, and the
    event's row. The seat of an event that opens a cluster is its slot plus the capacity, and twice the capacity if
    there was no room.
    """
    kernel, axes, capacity = replace(data.kernel, width=shape[0], theta=shape[1]), len(table) - 1, len(sizes)
    slots, chains = lanes.slots(sizes).astype(sizes.dtype), jnp.arange(sizes.shape[1], dtype=jnp.int32)
    ends = np.cumsum([len(leaf) for leaf in data.rows[:-1]])[:-1]

    def visit(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        seats, table, sizes = carry
        facts = fusion_barrier(lax.dynamic_index_in_dim(visits, index, keepdims=False, allow_negative_indices=False))
        offered_weight, own_weight, uniform, label = facts[axes + 1 : axes + 5]
        row = jax.tree.unflatten(jax.tree.structure(data.rows), [*jnp.split(facts[axes + 5 :, None], ends), None])
        others = fusion_barrier(sizes - (slots == label))  # An operation in place would not vectorise.
        weights = others * table[axes] * row.value(kernel, table[:axes])
        # The first free slot, or -1 if the event was alone.
        free = fusion_barrier(smallest(jnp.where(others > 0, capacity, jnp.where(slots == label, -1, slots))))
        outside = jnp.where(free < 0, own_weight, offered_weight)
        joined, inside = draw_rows(weights, uniform, outside, unrolled=_UNROLLED)
        opens = (free >= 0) & (outside > 0) & (uniform * (inside + outside) >= inside)
        seat = fusion_barrier(
            jnp.where(joined >= 0, joined.astype(label.dtype), jnp.where(opens, capacity + free, label))
        )
        sizes = others + (
            slots == jnp.where(seat == 2 * capacity, label, jnp.where(seat < capacity, seat, seat - capacity))
        )
        born = seat.astype(jnp.int32) - capacity
        table = table.at[:, born, chains].set(facts[: axes + 1], mode="drop", wrap_negative_indices=False)
        return lax.dynamic_update_index_in_dim(seats, seat, index, 0, allow_negative_indices=False), table, sizes

    return lax.fori_loop(jnp.int32(0), data.events, visit, (visits[:, axes + 4], table, sizes))[:2]


def _partition(mass: Array, sizes: Array, decay: Array) -> Array:
    return jnp.where(sizes > 0, jnp.log(mass), 0)
