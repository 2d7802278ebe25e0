"""The compiled sampling loop. It is pure and has no host callback, so it can be cached and exported."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.models.base import Model
from jaxpp.numerics import random
from jaxpp.posterior.diagnostics import WATCHED_POSITIONS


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
    """Initialise chains. Those with the same origin start at the same state."""
    return jax.vmap(lambda origin: model.init(random.fold_in(key, origin), problem))(origins)


@functools.partial(jax.jit, static_argnums=(0, 1))
def advance(
    model: Model, capacity: int, problem: Any, key: random.Key, chains: Array, states: Any, stretch: Stretch
) -> tuple[Any, Output]:
    """Run the numbered `chains` for up to `capacity` draws.

    A step's key depends only on the seed, the chain's number and the step's number, never on how work is divided.
    """

    def run_chain(chain: Array, state: Any) -> tuple[Any, Any, Any]:
        chain_key = random.fold_in(key, chain)

        def take_step(iteration: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, info = model.step(random.fold_in(chain_key, 2 * iteration), carry[0], problem)
            tuned = model._adapt(state, info, iteration)
            state = jax.tree.map(lambda a, b: a if a is b else jnp.where(stretch.adapting, a, b), tuned, state)
            return state, jax.tree.map(lambda total, value: total + jnp.asarray(value, total.dtype), carry[1], info)

        def take_draw(index: Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            first = stretch.first + index * stretch.thinning
            last = first + stretch.thinning
            state, totals = lax.fori_loop(first, last, take_step, carry[:2])
            draw = model._keep(random.fold_in(chain_key, 2 * last - 1), state, problem)
            store = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
            return state, totals, jax.tree.map(store, carry[2], draw)

        info, draw = jax.eval_shape(lambda: (model.step(key, state, problem)[1], model._keep(key, state, problem)))
        totals = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, float), info)
        buffer = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), draw)
        return lax.fori_loop(jnp.zeros_like(stretch.draws), stretch.draws, take_draw, (state, totals, buffer))

    states, totals, draws = jax.vmap(run_chain)(chains, states)
    return states, Output(draws, jax.vmap(jax.vmap(lambda draw: watch(model, draw, problem)))(draws), totals)


def watch(model: Model, draw: Any, problem: Any) -> Array:
    """Return the learned parameters, then the intensity at evenly spread positions."""
    parameters = [jnp.ravel(value) for value in model._parameters(draw, problem).values()]
    intensity = model._evaluate(draw, problem, jnp.asarray(WATCHED_POSITIONS))
    return jnp.concatenate([values.astype(float) for values in (*parameters, intensity)])
