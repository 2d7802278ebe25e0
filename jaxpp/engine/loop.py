"""The compiled sampling loop. It is pure and has no host callback, so it can be cached and exported."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.models.base import Model
from jaxpp.numerics import random

# Every core already runs its own group of chains, so XLA's splitting of single operations would only add hand-overs.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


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
    totals: Any  # each chain's sum of the steps' info


@functools.partial(jax.jit, static_argnums=0)
def start(model: Model, problem: Any, key: random.Key, origins: Array) -> Any:
    """Initialise chains. Those with one origin start alike. In `key`, origins count down and chains count up."""
    return jax.vmap(lambda origin: model.init(random.fold_in(key, -1 - origin), problem))(origins)


@functools.partial(jax.jit, static_argnums=0, donate_argnames="buffers", compiler_options=_ONE_THREAD)
def advance(
    model: Model,
    problem: Any,
    landmarks: Array,
    key: random.Key,
    chains: Array,
    states: Any,
    buffers: Any,
    stretch: Stretch,
) -> tuple[Any, Output]:
    """Run the numbered `chains`, writing draws into the first rows of `buffers`, whose memory is reused.

    A step's key depends only on the seed, the chain's number and the step's number, never on how work is divided.
    """
    step = jax.jit(jax.vmap(model.step, in_axes=(0, 0, None)))
    chain_keys = jax.vmap(random.fold_in, in_axes=(None, 0))(key, chains)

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
    return states, Output(draws, jax.vmap(jax.vmap(lambda draw: watch(model, draw, problem, landmarks)))(draws), totals)


def watch(model: Model, draw: Any, problem: Any, landmarks: Array) -> Array:
    """Return the learned parameters, then the intensity at evenly spread positions."""
    parameters = [jnp.ravel(value) for value in model._parameters(draw, problem).values()]
    intensity = model._watch(draw, problem, landmarks)
    return jnp.concatenate([values.astype(float) for values in (*parameters, intensity)])
