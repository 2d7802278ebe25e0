"""The compiled sampling loop. It is pure and has no host callback, so it can be cached and exported.

One call runs several *groups*, each some chains of one problem. Groups go under `vmap`, and over a mesh of devices
under `shard_map`. They never exchange anything.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpp.models.protocols import Model
from jaxpp.numerics import random

State = TypeVar("State")
Result = TypeVar("Result")

GROUPS = PartitionSpec("groups")


class Group(NamedTuple):
    """What stays fixed while some chains of one problem run."""

    problem: object  # the model's pytree
    landmarks: Array  # the positions at which the intensity is watched
    words: Array  # (2,) of the key
    chains: Array  # (chains,) their numbers
    origins: Array  # (chains,) those with one origin start alike
    weights: Array  # (chains,) their shares in any tuning across chains, which are 0 for padding


class Stretch(NamedTuple):
    """A run of steps. These are values, not shapes, so one compiled loop serves warm-up and any thinning."""

    first: int  # the number of steps taken before
    draws: int  # to store
    thinning: int  # steps a draw
    adapting: bool  # whether this is warm-up
    held: int = 0  # how many earlier draws the buffers start with


class Kept(NamedTuple):
    """What is stored of a state."""

    draw: object  # for the model's family to evaluate
    parameters: dict  # the learned hyperparameters by name


class Output(NamedTuple):
    kept: Kept  # with the axes (chain, draw, ...)
    watched: np.ndarray | None  # (chain, draw, quantity): what decides convergence, until it is decided
    info_sums: Any  # the sums of the steps' info: a pytree from the loop, and then a dict by dotted name


def start(model: Model, mesh: Mesh | None, groups: Group) -> object:
    """Initialise the chains. In a group's key, origins count down and chains count up."""

    def one_group(group: Group) -> object:
        keys = jax.vmap(random.fold_in, in_axes=(None, 0))(_key(group), -1 - group.origins)
        states = _over_chains(model.init)(keys, group.problem)
        # States that have been on the host have no weak types, and must share the compiled loop with these.
        return jax.tree.map(lambda leaf: leaf if random.is_key(leaf) else leaf.astype(leaf.dtype), states)

    return _over_groups(one_group, mesh, (groups,))


def advance(
    model: Model, mesh: Mesh | None, groups: Group, states: State, buffers: Kept, stretch: Stretch
) -> tuple[State, Output]:
    """Run the chains, writing draws into the first free places of `buffers`, whose memory is reused.

    A step's key depends only on the seed, the chain's number and the step's number, never on how work is divided.
    """
    return _over_groups(functools.partial(_advance, model), mesh, (groups, states, buffers), stretch)


def one_draw(model: Model, mesh: Mesh | None, group: Group, states: object) -> tuple[Kept, Array]:
    """A draw and what is watched of it. Only traced, for its shapes."""
    group, state = jax.tree.map(lambda leaf: leaf[0], group), jax.tree.map(lambda leaf: leaf[0, 0], states)
    draw = _keep(model, _key(group), state, group.problem)
    return draw, watch(model, draw, group)


def watch(model: Model, kept: Kept, group: Group) -> Array:
    """Return the learned parameters, then the intensity at the landmarks, for one draw."""
    parameters = [jnp.ravel(value) for value in kept.parameters.values()]
    at_landmarks = model.family(group.problem).watched(kept.draw, group.landmarks)
    return jnp.concatenate([values.astype(float) for values in (*parameters, at_landmarks)])


def _over_groups(function: Callable[..., Result], mesh: Mesh | None, batched: tuple, *shared: object) -> Result:
    def on_device(batched: tuple, *shared: object) -> Result:
        if len(batched[0].chains) > 1:
            return jax.vmap(lambda each: function(*each, *shared))(batched)
        # Without vmap, a lone problem's branches and loops stay plain ones.
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batched), *shared))

    if mesh is None:
        return on_device(batched, *shared)
    specs = (GROUPS, *[PartitionSpec()] * len(shared))
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=GROUPS, check_vma=False)(batched, *shared)


def _over_chains(function: Callable[..., Result]) -> Callable[..., Result]:
    """Map over all arguments but the last, the problem. A lone chain is quicker to trace and to run without vmap."""

    def mapped(*arguments: Any) -> Result:
        *each, problem = arguments
        if len(each[0]) > 1:
            return jax.vmap(lambda own: function(*own, problem))(each)
        result = function(*jax.tree.map(lambda leaf: leaf[0], each), problem)
        return jax.tree.map(lambda leaf: jnp.expand_dims(jnp.asarray(leaf), 0), result)

    return mapped


def _advance(model: Model, group: Group, states: State, buffers: Kept, stretch: Stretch) -> tuple[State, Output]:
    step, problem = jax.jit(_over_chains(model.step)), group.problem
    chain_keys = jax.vmap(random.fold_in, in_axes=(None, 0))(_key(group), group.chains)

    def keys_at(index: Array) -> random.Key:
        return jax.vmap(random.fold_in, in_axes=(0, None))(chain_keys, index)

    def take_step(iteration: Array, carry: tuple[State, object]) -> tuple[State, object]:
        states, info = step(keys_at(2 * iteration), carry[0], problem)
        tuned = model.adapt_together(states, info, group.weights, iteration)
        states = jax.tree.map(lambda a, b: a if a is b else jnp.where(stretch.adapting, a, b), tuned, states)
        return states, jax.tree.map(lambda total, value: total + value.astype(total.dtype), carry[1], info)

    def take_draw(index: Array, carry: tuple[State, object, Kept]) -> tuple[State, object, Kept]:
        first = stretch.first + index * stretch.thinning
        last = first + stretch.thinning
        states, info_sums = lax.fori_loop(first, last, take_step, carry[:2])
        draws = _over_chains(functools.partial(_keep, model))(keys_at(2 * last - 1), states, problem)
        store = functools.partial(lax.dynamic_update_index_in_dim, index=stretch.held + index, axis=1)
        return states, info_sums, jax.tree.map(store, carry[2], draws)

    info_sums = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, float), step.eval_shape(chain_keys, states, problem)[1])
    zero = jnp.zeros_like(stretch.draws)
    states, info_sums, draws = lax.fori_loop(zero, stretch.draws, take_draw, (states, info_sums, buffers))
    watched = jax.vmap(jax.vmap(lambda kept: watch(model, kept, group)))(draws)
    return states, Output(draws, watched, info_sums)  # type: ignore[arg-type]


def _keep(model: Model, key: random.Key, state: object, problem: object) -> Kept:
    learned = {name: value for name, value in model.parameters(state, problem).items() if name != "at_capacity"}
    return Kept(model.draw(key, state, problem), learned)


def _key(group: Group) -> random.Key:
    return jax.random.wrap_key_data(group.words, impl="threefry2x32")
