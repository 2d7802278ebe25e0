"""Random walks on the mass, the scale and the kernel's width, given the clusters and not the weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import total
from jaxpp.numerics.metropolis import accept_or_reject, track, tune
from jaxpp.numerics.special import log_rising
from jaxpp.samplers.mixture.target import (
    Info,
    Problem,
    Setting,
    State,
    node_exposure,
    relative_scale,
    setting_of,
    uses_nodes,
    weigh,
)

# Each slot's term in the log probability of the clusters, given the mass, the sizes and the atoms' decay.
Partition = Callable[[Array, Array, Array], Array]

_ROUNDS = 2


def move_hyperparameters(key: random.Key, problem: Problem, state: State, partition: Partition) -> tuple[State, Array]:
    """Return the new state, and the acceptance probabilities of the moves of mass, scale and width."""
    learned, dtype = problem.prior.learned, state.sizes.dtype
    acceptance = jnp.zeros(5, dtype)
    if not any(learned):
        return state, acceptance
    # Raising the mass lowers the scale, which keeps the expected count.
    directions = jnp.eye(3, dtype=dtype).at[0, 1].set(-1 - problem.prior.scale_power)[:, np.array(learned)]
    uniforms = random.uniform(key, 6 * _ROUNDS, dtype).reshape(3, _ROUNDS, 2)
    # Steps that avoid 0 waste fewer evaluations than normal ones.
    jumps = 2 * uniforms[..., 0] - 1
    jumps = (jumps + jnp.sign(jumps)) * state.step_sizes[:3, None]

    def walk(kinds: list[int], point: Any, evaluate: Callable[[Array], tuple[Any, Any]]) -> tuple[Any, Array]:
        """`evaluate` maps free coordinates to the log target's terms and what else changes; `point` is all three."""

        def attempt(point: Any, move: tuple[Array, Array]) -> tuple[Any, Array]:
            free = point[0] + move[0]
            proposed = free, *evaluate(free)
            return accept_or_reject(move[1], change(proposed[1], point[1]), proposed, point)

        order = np.tile(kinds, _ROUNDS), np.repeat(np.arange(_ROUNDS), len(kinds))
        moves = jumps[order][:, None] * directions[order[0]], uniforms[..., 1][order]
        point, probabilities = lax.scan(attempt, point, moves)
        return point, acceptance.at[np.array(kinds)].set(probabilities.reshape(_ROUNDS, -1).mean(axis=0))

    def without_width(free: Array) -> tuple[Any, Any]:
        return log_terms(
            problem, setting_of(problem, free), state, partition, state.sites.exposure, state.node_exposure
        ), ()

    free, current = state.free, without_width(state.free)[0]
    if kinds := [kind for kind in (0, 1) if learned[kind]]:
        (free, current, _), acceptance = walk(kinds, (free, current, ()), without_width)
    if not learned[2]:
        return state._replace(free=free), acceptance
    own = state.members.own(state.sites.atoms)

    def with_width(free: Array) -> tuple[Any, Any]:
        setting = setting_of(problem, free)
        exposures = problem.exposure.integral(setting.kernel, state.sites.atoms), node_exposure(problem, setting)
        terms = log_terms(problem, setting, state, partition, *exposures)
        return (terms, state.members.terms(problem.rows, setting.kernel, own)), exposures

    events = state.members.terms(problem.rows, setting_of(problem, free).kernel, own)
    point = free, (current, events), (state.sites.exposure, state.node_exposure)
    (free, _, (exposure, at_nodes)), acceptance = walk([2], point, with_width)
    return state._replace(free=free, sites=state.sites._replace(exposure=exposure), node_exposure=at_nodes), acceptance


def log_terms(
    problem: Problem, setting: Setting, state: State, partition: Partition, exposure: Array, at_nodes: Array
) -> tuple[Array, Array]:
    """Return the log posterior but for the events' kernels, as one term for the whole and one a slot."""
    tilt, decay = weigh(problem, setting, exposure, state.sites.relative_scale)
    whole = setting.log_prior
    if problem.prior.total is not None:  # Normalising the gamma process gives the second term.
        whole += count_term(problem, setting) - log_rising(setting.mass, problem.events)
    if uses_nodes(problem):
        node_decay = weigh(problem, setting, at_nodes, relative_scale(problem, problem.nodes))[1]
        whole -= setting.mass * total(node_decay * problem.node_weights)
    return whole, jnp.where(state.sizes > 0, state.sizes * tilt, 0) + partition(setting.mass, state.sizes, decay)


def change(new: Any, old: Any) -> Array:
    """Subtract two pytrees of terms element by element and add up, which keeps float32 from cancelling."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: total(jnp.ravel(a - b)), new, old))).sum()


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune every proposal during warm-up."""
    walks = tune(state.step_sizes[:3], info.acceptance[:3], 0.35, iteration)
    glide = jnp.where(info.glided, tune(state.step_sizes[3], info.acceptance[3], 0.7, iteration), state.step_sizes[3])
    leap = jnp.clip(tune(state.step_sizes[4], info.acceptance[4], 0.8, iteration), 1e-6, 0.7)
    mean, variance = track(state.moments[0], state.moments[1], state.whitened, iteration)
    step_sizes = jnp.concatenate([walks, jnp.stack([jnp.clip(glide, 0.1, 1), leap])])
    return state._replace(step_sizes=step_sizes, moments=jnp.stack([mean, variance]))


def count_term(problem: Problem, setting: Setting) -> Array:
    """The log probability of the total count under the shrinkage prior. An infinite scale leaves it flat."""
    law = problem.prior.total
    assert law is not None
    finite = setting.scale < jnp.inf
    shape, seen = law.of_mass * setting.mass + law.offset, law.replicates * jnp.where(finite, setting.scale, 1)
    count = log_rising(shape, problem.events) - shape * jnp.log1p(seen) - problem.events * jnp.log1p(1 / seen)
    return jnp.where(finite, count, 0)
