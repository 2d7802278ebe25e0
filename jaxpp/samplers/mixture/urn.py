"""The Pólya urn of section 3.2, on a fixed number of slots.

The paper integrates over the place of a new cluster, which few kernels allow. Here each event is offered one
auxiliary atom instead, drawn near it and weighted by importance (algorithm 8 of Neal, 2000), which any kernel allows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.kernels.form import Form, product, wrap
from jaxpp.numerics import lanes, random
from jaxpp.numerics.arrays import once
from jaxpp.numerics.categorical import draw_rows, smallest
from jaxpp.samplers.mixture.atoms import move_atoms
from jaxpp.samplers.mixture.coefficients import move_parameters
from jaxpp.samplers.mixture.measure import Measure, draw_gammas
from jaxpp.samplers.mixture.rows import Labels, Rows
from jaxpp.samplers.mixture.target import (
    Info,
    Problem,
    Setting,
    State,
    fresh_atoms,
    locate,
    log_tilt,
    report,
    setting_of,
)

_FROM_BASE = 0.2  # The share of auxiliary atoms that ignore the event, so that every place can be proposed.
_REACH = 2.6  # spreads: a triangle this wide is close to a normal
_UNROLLED = 96


class _Data(NamedTuple):
    rows: Any  # with no entries: only their type and layout
    kernel: Form
    events: Array


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Reseat each event in turn, move the clusters' atoms (remark 2), then draw the hyperparameters."""
    seat_key, atom_key, hyper_key = random.split(key, 3)
    setting = setting_of(problem, state.free)
    state, refused = reseat(seat_key, problem, setting, state)
    state = move_atoms(atom_key, problem, setting, state, 0.0)
    state, acceptance = move_parameters(hyper_key, problem, state, _partition)
    return state, report(problem, state, acceptance, refused)


def measure(key: random.Key, state: State, problem: Problem) -> Measure:
    """Draw (18): a gamma weight for each cluster, and fresh atoms for the rest of the measure.

    The fresh atoms are a randomly shifted lattice in the base's quantiles. Each has the base's law, as the paper asks,
    and together they add less spurious variance than independent ones.
    """
    place_key, weight_key = random.split(key, 2)
    axes, count, dtype = len(state.sites.atoms), len(problem.spare), state.sizes.dtype
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19] * axes)[: axes - 1, None] * np.arange(count) % 1
    lattice = jnp.concatenate([jnp.arange(count, dtype=dtype)[None] / problem.spare.sum(), jnp.asarray(steps, dtype)])
    uniforms = jnp.clip((lattice + random.uniform(place_key, axes, dtype)[:, None]) % 1, 2.0**-24, 1 - 2.0**-24)
    setting = setting_of(problem, state.free)
    fresh = locate(problem, setting, fresh_atoms(place_key, problem, uniforms))
    shapes = jnp.concatenate([state.sizes, problem.spare * setting.mass / problem.spare.sum()])
    sites = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), state.sites, fresh)
    return Measure(sites, draw_gammas(weight_key, shapes), jnp.log(shapes))


def expected_measure(state: State, problem: Problem) -> Measure:
    """The measure's mean given the clusters, with the nodes in place of fresh atoms."""
    setting = setting_of(problem, state.free)
    nodes = locate(problem, setting, problem.nodes)
    log_shapes = jnp.log(jnp.concatenate([state.sizes, setting.mass * problem.node_weights]))
    return Measure(jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), state.sites, nodes), log_shapes, log_shapes)


def reseat(key: random.Key, problem: Problem, setting: Setting, state: State) -> tuple[State, Array]:
    """Return the new seating with stale sizes, and how many new clusters found no free slot."""
    rows, kernel, sites, axes = problem.rows, setting.kernel, state.sites, len(state.sites.atoms)
    assert isinstance(state.members, Labels)
    labels = state.members.slots
    uniforms = random.uniform(key, (axes + 2) * len(labels), state.sizes.dtype).reshape(axes + 2, -1)
    offered = fresh_atoms(key, problem, uniforms[:axes])
    if kernel.local:
        centre, reach = _near(rows, kernel)
        signed = 2 * uniforms[:axes] - 1
        near = centre + reach * jnp.sign(signed) * (1 - jnp.sqrt(1 - jnp.abs(signed)))
        offered = once(jnp.where(uniforms[-2] < _FROM_BASE, offered, near - jnp.floor(near) if kernel.closed else near))
    new = locate(problem, setting, offered)
    tilt, new_tilt = (jnp.exp(log_tilt(problem, setting, each)) for each in (sites, new))

    def as_new_cluster(atoms: Array, log_base: Array, tilt: Array) -> Array:
        weight = setting.mass * tilt * rows.value(kernel, atoms)
        if kernel.local:
            distance = jnp.abs(wrap(atoms - centre) if kernel.closed else atoms - centre)
            density = product(jnp.maximum(1 - distance / reach, 0) / reach)
            weight /= _FROM_BASE + jnp.where(density > 0, (1 - _FROM_BASE) * density * jnp.exp(-log_base), 0)
        return jnp.where(log_base > -jnp.inf, weight, 0)

    # An event that is alone keeps its own atom as the auxiliary one. Nothing can change that atom before its turn.
    own = state.members.own(jnp.concatenate([sites.atoms, sites.log_base[None], tilt[None]]))
    weights = as_new_cluster(offered, new.log_base, new_tilt), as_new_cluster(own[:-2], own[-2], own[-1])
    table = jnp.concatenate([sites.atoms, tilt[None]])
    visits = [offered, jnp.stack([new_tilt, *weights, uniforms[-1], labels.astype(tilt.dtype)]), *rows[:-1]]
    data = _Data(
        jax.tree.map(lambda leaf: leaf[..., :0], rows),
        replace(problem.kernel, theta=None),
        problem.events.astype(jnp.int32),
    )
    seats, table = _sweep(data, (kernel.width, kernel.theta), jnp.concatenate(visits).T, table, state.sizes)
    capacity = len(state.sizes)
    refused = seats == 2 * capacity
    members = Labels(jnp.where(refused, labels, seats.astype(jnp.int32) % capacity))
    return state._replace(members=members, sites=locate(problem, setting, table[:axes])), refused.sum()


def _near(rows: Rows, kernel: Form) -> tuple[Array, Array]:
    """The centre and half-width of the triangular density that proposes an atom near each event."""
    lower, upper = rows.extent
    spread = jnp.stack([kernel.spread(axis) for axis in range(len(lower))])[:, None]
    return (lower + upper) / 2, jnp.minimum(_REACH * spread + (upper - lower) / 2, 0.5 if kernel.closed else 1)


@lanes.across_lanes
def _sweep(data: _Data, tuning: tuple[Array, Any], visits: Array, table: Array, sizes: Array) -> tuple[Array, Array]:
    """Visit the events, with the chains along the last axis. Arrays are packed, as each operation has a fixed cost.

    `table` holds each slot's atom and tilt. A visit holds the offered atom and its tilt, the weights of that atom
    and of the event's own as a new cluster, a uniform, the label, and the event's row. The seat of an event that opens
    a cluster is its slot plus the capacity, and twice the capacity if there was no room.
    """
    kernel, axes, capacity = replace(data.kernel, width=tuning[0], theta=tuning[1]), len(table) - 1, len(sizes)
    slots, chains = lanes.slots(sizes).astype(sizes.dtype), jnp.arange(sizes.shape[1], dtype=jnp.int32)
    ends = np.cumsum([len(leaf) for leaf in data.rows[:-1]])[:-1]

    def visit(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        seats, table, sizes = carry
        facts = once(lax.dynamic_index_in_dim(visits, index, keepdims=False, allow_negative_indices=False))
        offered_weight, own_weight, uniform, label = facts[axes + 1 : axes + 5]
        row = data.rows._make([*jnp.split(facts[axes + 5 :, None], ends), None])
        others = once(sizes - (slots == label))  # An operation in place would not vectorise.
        weights = others * table[axes] * row.value(kernel, table[:axes])
        # The first free slot, or -1 if the event was alone.
        free = once(smallest(jnp.where(others > 0, capacity, jnp.where(slots == label, -1, slots))))
        outside = jnp.where(free < 0, own_weight, offered_weight)
        joined, inside = draw_rows(weights, uniform, outside, unrolled=_UNROLLED)
        opens = (free >= 0) & (outside > 0) & (uniform * (inside + outside) >= inside)
        seat = once(jnp.where(joined >= 0, joined.astype(label.dtype), jnp.where(opens, capacity + free, label)))
        sizes = others + (
            slots == jnp.where(seat == 2 * capacity, label, jnp.where(seat < capacity, seat, seat - capacity))
        )
        born = seat.astype(jnp.int32) - capacity
        table = table.at[:, born, chains].set(facts[: axes + 1], mode="drop", wrap_negative_indices=False)
        return lax.dynamic_update_index_in_dim(seats, seat, index, 0, allow_negative_indices=False), table, sizes

    return lax.fori_loop(jnp.int32(0), data.events, visit, (visits[:, axes + 4], table, sizes))[:2]


def _partition(mass: Array, sizes: Array, decay: Array) -> Array:
    return jnp.where(sizes > 0, jnp.log(mass), 0)
