"""The Pólya urn of section 3.2, on a fixed number of slots.

The paper integrates over the place of a new cluster, which few kernels allow. Here every empty slot holds a fresh atom
from the base instead, and these share the mass for a whole sweep, much as in Favaro and Teh (2013). Any kernel allows
that, and no atom changes while the events are visited.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.kernels.form import Form
from jaxpp.kernels.smooth import Circular
from jaxpp.numerics import lanes, random
from jaxpp.numerics.arrays import fusion_barrier, sum_first_axis
from jaxpp.numerics.categorical import draw_rows
from jaxpp.papers.mixture.likelihood.event_rows import EventRows, Places
from jaxpp.papers.mixture.samplers import parameters
from jaxpp.papers.mixture.samplers.atoms import move_atoms
from jaxpp.papers.mixture.samplers.latents import Latents, Summary, start, summarise
from jaxpp.papers.mixture.samplers.measure import Measure, draw_gammas
from jaxpp.papers.mixture.samplers.members import Labels
from jaxpp.papers.mixture.samplers.split_merge import split_or_merge
from jaxpp.papers.mixture.samplers.target import Quadrature, Sites, Target, fresh_atoms, locate, log_tilt, setting_of

_UNROLLED = 96


class Problem(NamedTuple):
    target: Target  # the posterior, whose slots are room for clusters
    spare: Array  # 1 for each fresh atom in a draw of the measure, then 0
    quadrature: Quadrature  # stands for the fresh atoms in the measure's mean
    splits: tuple[()] | None  # () to split and merge clusters; as structure, it is known when compiling


class State(NamedTuple):
    latents: Latents  # the clusters, their atoms and the parameters. The weights are integrated out.
    tuning: parameters.Tuning  # of the moves of the parameters


class Info(NamedTuple):
    acceptance: parameters.Acceptance  # of the moves of the parameters
    residuals: Array  # (2,) of the mass and of the width from the centres that they are reflected about
    summary: Summary  # of the new state
    at_capacity: Array  # () whether every slot holds a cluster, though there are more events


class _Data(NamedTuple):
    rows: EventRows  # with no entries: only their type and layout
    kernel: Form
    events: Array


def init(key: random.Key, problem: Problem) -> State:
    """Begin at one of the target's starts."""
    latents = start(key, problem.target, bundled=False)
    return State(latents, parameters.first_tuning(problem.target, latents))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Split or merge, move the atoms (remark 2) and redraw the empty ones, move the parameters, and reseat events."""
    seat_key, split_key, atom_key, parameter_key = random.split(key, 4)
    target, latents = problem.target.given(state.latents.whitened), state.latents
    setting = setting_of(target, latents.free)
    if problem.splits is not None:
        latents = split_or_merge(split_key, target, setting, latents)
    latents = move_atoms(atom_key, target, setting, latents, 0.0)
    latents, acceptance, residuals = parameters.move_parameters(
        parameter_key, target, latents, state.tuning, _partition
    )
    latents = reseat(seat_key, problem.target.given(latents.whitened), latents)
    summary = summarise(target, latents)
    return State(latents, state.tuning), Info(acceptance, residuals, summary, is_full(target, latents))


def is_full(target: Target, latents: Latents) -> Array:
    """Say whether the number of slots binds."""
    return jnp.all(latents.sizes > 0) & (len(latents.sizes) < target.events)


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune the moves of the parameters during warm-up."""
    return state._replace(
        tuning=parameters.adapt(state.tuning, state.latents, info.acceptance, info.residuals, iteration)
    )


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


def reseat(key: random.Key, target: Target, latents: Latents) -> Latents:
    """Draw each event's slot in turn, given all the others.

    With K clusters in N slots, each of the N! / (N - K)! arrangements is equally likely. The factor (N - K)! is the
    integral of u^(N - K) exp(-u), so given a gamma variate u, every empty slot has the weight mass / u.
    """
    rows, setting = target.rows, setting_of(target, latents.free)
    assert isinstance(latents.members, Labels)
    labels, kernel, dtype = latents.members.slots, setting.kernel, latents.sizes.dtype
    uniforms = random.uniform(key, len(labels) + random.UNIFORMS_A_GAMMA, dtype)
    shape = 1 + sum_first_axis((latents.sizes == 0).astype(dtype))
    of_empty = setting.mass / shape * jnp.exp(-random.log_gamma_from(uniforms[len(labels) :], shape))
    atoms, shared = latents.sites.atoms, target.kernel
    if isinstance(kernel, Circular) and isinstance(rows, Places):  # This spares a sine for each event and slot.
        rows, atoms = rows._replace(x=kernel.features(rows.x)), kernel.features(atoms)
        kernel, shared = kernel.in_the_plane(), shared.in_the_plane()  # type: ignore[attr-defined]
    table = jnp.concatenate([atoms, jnp.exp(log_tilt(target, setting, latents.sites))[None]])
    visits = jnp.concatenate([jnp.stack([uniforms[: len(labels)], labels.astype(dtype)]), *rows[:-1]]).T
    empty_rows = jax.tree.map(lambda leaf: leaf[..., :0], rows)
    data = _Data(empty_rows, replace(shared, theta=None), target.events.astype(jnp.int32))
    seats, sizes = _sweep(data, (kernel.width, kernel.theta), of_empty, visits, table, latents.sizes)
    return latents._replace(members=Labels(seats.astype(jnp.int32)), sizes=sizes)


@lanes.across_lanes
def _sweep(
    data: _Data, shape: tuple[Array, Array | None], of_empty: Array, visits: Array, table: Array, sizes: Array
) -> tuple[Array, Array]:
    """Visit the events, with the chains along the last axis. Arrays are packed, as each operation has a fixed cost.

    `shape` is the kernel's width and theta, and `table` holds each slot's atom and tilt. A visit holds a uniform, the
    event's label and its row. Returns the new labels and the slots' sizes.
    """
    kernel = replace(data.kernel, width=shape[0], theta=shape[1])
    slots = fusion_barrier(lanes.slots(sizes) + 0 * sizes)  # Numbered afresh in the loop, they would not vectorise.
    ends = np.cumsum([len(leaf) for leaf in data.rows[:-1]])[:-1]

    def recounted(sizes: Array, joined: Array, left: Array) -> Array:
        if len(sizes) <= _UNROLLED:
            return sizes + (jnp.where(slots == joined, 1.0, 0.0) - jnp.where(slots == left, 1.0, 0.0))
        chains = sizes.shape[1]
        places = jnp.stack([joined, left]).astype(jnp.int32) * chains + jnp.arange(chains, dtype=jnp.int32)
        changes = np.repeat(np.array([1, -1], sizes.dtype), chains)
        flat = sizes.ravel().at[places.ravel()].add(changes, mode="promise_in_bounds", wrap_negative_indices=False)
        return flat.reshape(sizes.shape)

    def visit(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        seats, others, last_seat = carry  # `others` still lacks the last event.
        facts = fusion_barrier(lax.dynamic_index_in_dim(visits, index, keepdims=False, allow_negative_indices=False))
        uniform, label = facts[:2]
        row = jax.tree.unflatten(jax.tree.structure(data.rows), [*jnp.split(facts[2:, None], ends), None])
        others = recounted(others, last_seat, label)
        weights = jnp.where(others > 0, others, of_empty) * table[-1] * row.value(kernel, table[:-1])
        joined, _ = draw_rows(weights, uniform, unrolled=_UNROLLED)
        seat = fusion_barrier(jnp.where(joined >= 0, joined.astype(label.dtype), label))
        return lax.dynamic_update_index_in_dim(seats, seat, index, 0, allow_negative_indices=False), others, seat

    start = (
        visits[:, 1],
        sizes - (slots == 0),
        jnp.zeros_like(of_empty),
    )  # as if an event had just been seated in slot 0
    seats, others, last_seat = lax.fori_loop(jnp.int32(0), data.events, visit, start)
    return seats, others + (slots == last_seat)


def _partition(mass: Array, sizes: Array, decay: Array) -> Array:
    return jnp.where(sizes > 0, jnp.log(mass), 0)
