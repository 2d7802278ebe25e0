"""The compiled sampling loop. It is pure and has no host callback, so it can be cached and exported.

One call runs several *rows*, each some chains of one problem. Rows go under `vmap`, and over a mesh of devices under
`shard_map`. They never exchange anything.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpp.models.base import Model
from jaxpp.numerics import random

# Every core already runs its own group of chains, so XLA's splitting of single operations would only add hand-overs.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
ROWS = PartitionSpec("rows")


class Row(NamedTuple):
    """What stays fixed while chains run."""

    problem: Any
    landmarks: Any  # the positions at which the intensity is watched
    words: Any  # of the key
    chains: Any  # their numbers
    origins: Any  # chains with one origin start alike


class Stretch(NamedTuple):
    """A run of steps. These are values, not shapes, so one compiled loop serves warm-up and any thinning."""

    first: Any  # the number of steps taken before
    draws: Any
    thinning: Any
    adapting: Any


class Output(NamedTuple):
    """Arrays with the axes (chain, draw, ...), except for `totals`."""

    draws: Any
    watched: Any  # the quantities that decide convergence
    totals: Any  # the sums of the steps' info


@functools.partial(jax.jit, static_argnums=(0, 1))
def start(model: Model, mesh: Mesh | None, rows: Row) -> Any:
    """Initialise the chains. In a row's key, origins count down and chains count up."""

    def one_row(row: Row) -> Any:
        return jax.vmap(lambda origin: model.init(random.fold_in(_key(row), -1 - origin), row.problem))(row.origins)

    return _over_rows(one_row, mesh, (rows,))


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnames="buffers", compiler_options=_ONE_THREAD)
def advance(
    model: Model, mesh: Mesh | None, rows: Row, states: Any, buffers: Any, stretch: Stretch
) -> tuple[Any, Output]:
    """Run the chains, writing draws into the first places of `buffers`, whose memory is reused.

    A step's key depends only on the seed, the chain's number and the step's number, never on how work is divided.
    """
    return _over_rows(functools.partial(_advance, model), mesh, (rows, states, buffers), stretch)


@functools.partial(jax.jit, static_argnums=0)
def one_draw(model: Model, row: Row, states: Any) -> tuple[Any, Array]:
    """A draw and what is watched of it. Only traced, for its shapes."""
    row, state = jax.tree.map(lambda leaf: leaf[0], row), jax.tree.map(lambda leaf: leaf[0, 0], states)
    draw = model._keep(_key(row), state, row.problem)
    return draw, _watch(model, draw, row)


def _over_rows(function: Callable[..., Any], mesh: Mesh | None, batched: tuple[Any, ...], *shared: Any) -> Any:
    def on_device(batched: tuple[Any, ...], *shared: Any) -> Any:
        if len(batched[0].chains) > 1:
            return jax.vmap(lambda each: function(*each, *shared))(batched)
        # Without vmap, a lone problem's branches and loops stay plain ones.
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batched), *shared))

    if mesh is None:
        return on_device(batched, *shared)
    specs = (ROWS, *[PartitionSpec()] * len(shared))
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=ROWS, check_vma=False)(batched, *shared)


def _advance(model: Model, row: Row, states: Any, buffers: Any, stretch: Stretch) -> tuple[Any, Output]:
    step, problem = jax.jit(jax.vmap(model.step, in_axes=(0, 0, None))), row.problem
    chain_keys = jax.vmap(random.fold_in, in_axes=(None, 0))(_key(row), row.chains)

    def keys_at(index: Array) -> random.Key:
        return jax.vmap(random.fold_in, in_axes=(0, None))(chain_keys, index)

    def take_step(iteration: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        states, info = step(keys_at(2 * iteration), carry[0], problem)
        tuned = jax.vmap(model._adapt, in_axes=(0, 0, None))(states, info, iteration)
        states = jax.tree.map(lambda a, b: a if a is b else jnp.where(stretch.adapting, a, b), tuned, states)
        return states, jax.tree.map(lambda total, value: total + value.astype(total.dtype), carry[1], info)

    def take_draw(index: Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        first = stretch.first + index * stretch.thinning
        last = first + stretch.thinning
        states, totals = lax.fori_loop(first, last, take_step, carry[:2])
        draws = jax.vmap(model._keep, in_axes=(0, 0, None))(keys_at(2 * last - 1), states, problem)
        store = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=1)
        return states, totals, jax.tree.map(store, carry[2], draws)

    totals = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, float), step.eval_shape(chain_keys, states, problem)[1])
    zero = jnp.zeros_like(stretch.draws)
    states, totals, draws = lax.fori_loop(zero, stretch.draws, take_draw, (states, totals, buffers))
    return states, Output(draws, jax.vmap(jax.vmap(lambda draw: _watch(model, draw, row)))(draws), totals)


def _watch(model: Model, draw: Any, row: Row) -> Array:
    """Return the learned parameters, then the intensity at the landmarks."""
    parameters = [jnp.ravel(value) for value in model._parameters(draw, row.problem).values()]
    return jnp.concatenate(
        [values.astype(float) for values in (*parameters, model._watch(draw, row.problem, row.landmarks))]
    )


def _key(row: Row) -> random.Key:
    return jax.random.wrap_key_data(row.words, impl="threefry2x32")
