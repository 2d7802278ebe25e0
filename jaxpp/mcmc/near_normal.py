"""A sampler for a target with few free coordinates: Crank-Nicolson proposals of everything, and local moves in reserve.

Where the target is nearly normal, warm-up grows the proposal into an independent draw, and the local moves run only now
and then, to free a chain from a far tail. Otherwise they run at every step. They are a Hamiltonian move of the white
coordinates, and a random walk of the free ones. No gradient in the free coordinates is needed, so those may be costly.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.mcmc import crank_nicolson, hamiltonian
from jaxpp.mcmc.metropolis import accept_or_reject
from jaxpp.mcmc.target import Point, Target
from jaxpp.mcmc.tuning import tune
from jaxpp.numerics import random
from jaxpp.numerics.forms import skipping

WARMUP = 96
_LOCAL_EVERY = 16
_PATH_LENGTH, _MOST_LEAPFROG_STEPS, _LONGEST_STEP = 1.8, 32, 0.91


class GuessedTarget(Target, Protocol):
    """Its white coordinates are one vector."""

    @property
    def guess(self) -> Any:
        """A value that stands for a chain's start until its first move, which spares compiling the target twice."""


class State(NamedTuple):
    point: Point  # where the chain is
    block_size: Array  # () the weight of fresh noise in the block move; 1 or more is an independent draw
    walk_size: Array  # () of the free coordinates' random walk, in standard deviations
    step_size: Array  # () of a leapfrog step
    clock: Array  # () steps since the local moves were last due on schedule


class Trial(NamedTuple):
    """Both are 0 if the move was not made at this step."""

    tried: Array  # ()
    acceptance: Array  # () the probability with which it was accepted


class Info(NamedTuple):
    block: Trial  # the Crank-Nicolson move of everything
    walk: Trial  # the free coordinates' random walk
    hamiltonian: Trial  # the move of the white coordinates
    divergence_rate: Array  # () whether a Hamiltonian path diverged; averaged over steps, this is a rate
    leapfrog_steps: Array  # () that path's length


class _Path(NamedTuple):
    point: Point
    acceptance: Array
    diverged: Array
    steps: Array


def init(key: random.Key, target: GuessedTarget) -> State:
    """Start near the approximation's centre."""
    dtype, learned = target.moments.mean.dtype, len(target.moments.mean)
    noise = random.to_normal(random.uniform(key, len(target.scatter) + learned, dtype))
    free = crank_nicolson.colour(jnp.clip(noise[:learned], -2, 2), target.moments)
    point = Point(target.scatter * noise[learned:], free, jnp.full((), -jnp.inf, dtype), target.guess)
    block_size, walk_size, step_size = jnp.array([1.0, 1.7, 0.5], dtype)
    return State(point, block_size, walk_size, step_size, jnp.zeros((), jnp.int32))


def step(key: random.Key, state: State, target: Target) -> tuple[State, Info]:
    """Make the Hamiltonian move if it is due. Then make the block move, or after every other Hamiltonian the walk."""
    local_key, block_key = random.split(key, 2)
    due, dtype = (state.clock == 0) | (state.block_size < 1), state.block_size.dtype
    path = _Path(state.point, *jnp.zeros(3, dtype))

    def if_due() -> _Path:
        # Under vmap a `cond` would run on every step. A loop of at most one pass is skipped when no chain needs it.
        def once(index: Array, path: _Path) -> _Path:
            return _move_hamiltonian(random.fold_in(local_key, index), path.point, state.step_size, True, target)

        return lax.fori_loop(jnp.zeros((), jnp.int32), due.astype(jnp.int32), once, path)

    def masked() -> _Path:
        moved = _move_hamiltonian(random.fold_in(local_key, 0), state.point, state.step_size, due, target)
        return jax.tree.map(lambda new, old: jnp.where(due, new, old), moved, path)

    path = skipping(if_due, masked)
    walks = due & (state.clock % 2 == 0) & (state.point.free.size > 0)
    point, acceptance = _move_block(block_key, state._replace(point=path.point), walks, target)
    block, walk = (Trial(made.astype(dtype), jnp.where(made, acceptance, 0)) for made in (~walks, walks))
    info = Info(block, walk, Trial(due.astype(dtype), path.acceptance), path.diverged, path.steps)
    return state._replace(point=point, clock=(state.clock + 1) % _LOCAL_EVERY), info


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune each move that was made."""
    block_size = crank_nicolson.tuned(state.block_size, info.block.acceptance, 0.33, iteration)
    walk_size = jnp.clip(tune(state.walk_size, info.walk.acceptance, 0.35, iteration), 1e-4, 10)
    step_size = jnp.clip(tune(state.step_size, info.hamiltonian.acceptance, 0.75, iteration), 1e-4, _LONGEST_STEP)
    return state._replace(
        block_size=jnp.where(info.block.tried > 0, block_size, state.block_size),
        walk_size=jnp.where(info.walk.tried > 0, walk_size, state.walk_size),
        step_size=jnp.where(info.hamiltonian.tried > 0, step_size, state.step_size),
    )


def rates(averages: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Turn the steps' averaged `Info` into each move's acceptance rate."""
    found: dict[str, object] = {}
    for move, name in (("block", "block_acceptance"), ("walk", "walk_acceptance"), ("hamiltonian", "acceptance")):
        tried = averages.get(f"{move}.tried", 0)
        found[name] = averages[f"{move}.acceptance"] / tried if tried else averages.get(name, 0.0)
    return found


def _move_block(key: random.Key, state: State, walks: Array, target: Target) -> tuple[Point, Array]:
    """Propose every coordinate anew, or if `walks` only the free ones. The two share one evaluation."""
    old, learned = state.point, len(state.point.free)
    uniforms = random.uniform(key, len(old.white) + learned + 1, old.white.dtype)
    noise = random.to_normal(uniforms[1:])
    size = jnp.where(old.log_ratio > -jnp.inf, state.block_size, 1)
    proposal = crank_nicolson.propose(size, old.free, noise[:learned], target.moments)
    walked = old.free + state.walk_size * (target.moments.root * noise[None, :learned]).sum(axis=1)

    free = jnp.where(walks, walked, proposal.free)
    white = jnp.where(walks, old.white, proposal.mix(old.white, noise[learned:]))
    new = Point(white, free, *target.given(free)(white))
    log_ratio = (new.log_ratio - old.log_ratio) + jnp.where(walks, 0, proposal.log_ratio)
    return accept_or_reject(uniforms[0], log_ratio, new, old)


@jax.jit  # vmap revisits a loop's body several times; this way it is traced once.
def _move_hamiltonian(key: random.Key, old: Point, step_size: Array, due: Array | bool, target: Target) -> _Path:
    given, dtype = target.given(old.free), old.white.dtype

    def evaluate(white: Array) -> tuple[Array, tuple[Array, Any]]:
        log_ratio, value = given(white)
        return log_ratio, (log_ratio, value)

    uniforms = random.uniform(key, len(old.white) + 2, dtype)
    start = hamiltonian.Phase(old.white, random.to_normal(uniforms[2:]))
    steps = jnp.where(due, jnp.minimum(jnp.ceil(_PATH_LENGTH / step_size), _MOST_LEAPFROG_STEPS), 0)
    jittered, kept = step_size * (0.5 + uniforms[0]), (old.log_ratio, old.value)
    moved = hamiltonian.move(evaluate, start, kept, jittered, steps.astype(jnp.int32), uniforms[1], about_normal=True)
    return _Path(Point(moved.position, old.free, *moved.kept), moved.acceptance, moved.diverged.astype(dtype), steps)
