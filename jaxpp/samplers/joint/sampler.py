"""The joint sampler: Crank-Nicolson proposals of everything at once, with Hamiltonian moves in reserve.

Where the Laplace approximation is good, warm-up grows the joint move into an independent draw, and the local moves run
only now and then, to free a chain from a far tail. Where it is poor, as with few events, separation or many covariates,
they run at every step. They are a Hamiltonian move of the white coordinates, and a random walk of the hyperparameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.forms import skipping
from jaxpp.numerics.leapfrog import leapfrog
from jaxpp.numerics.metropolis import accept_or_reject, tune
from jaxpp.samplers import hyperproposal
from jaxpp.samplers.joint.target import Draw, Problem, given

WARMUP = 96
_LOCAL_EVERY = 16
_PATH_LENGTH, _MOST_LEAPFROG_STEPS = 1.8, 32
_DIVERGENT = 1000.0  # an error in the energy


class Point(NamedTuple):
    white: Array  # (coordinates,)
    free: Array  # (learned,) the hyperparameters, unconstrained
    log_density: Array  # () minus infinity until it has first been evaluated
    draw: Draw  # what the point stands for


class State(NamedTuple):
    point: Point  # where the chain is
    block_size: Array  # () the weight of fresh noise in the joint move; 1 or more is an independent draw
    walk_size: Array  # () of the hyperparameters' random walk, in standard deviations
    step_size: Array  # () of a leapfrog step
    clock: Array  # () steps since the local moves were last due on schedule


class Trial(NamedTuple):
    """Both are 0 if the move was not made at this step."""

    tried: Array  # ()
    acceptance: Array  # () the probability with which it was accepted


class Info(NamedTuple):
    block: Trial  # the joint move
    walk: Trial  # the hyperparameters' random walk
    hamiltonian: Trial  # the move of the white coordinates
    divergence_rate: Array  # () whether a Hamiltonian path diverged; averaged over steps, this is a rate
    leapfrog_steps: Array  # () that path's length


def init(key: random.Key, problem: Problem) -> State:
    """Start near the approximation's centre. The effects start at theirs, which their prior is sure to allow."""
    dtype, learned = problem.edges.dtype, len(problem.moments.mean)
    noise = random.to_normal(random.uniform(key, problem.levels.size + learned, dtype))
    white = jnp.pad(0.7 * noise[learned:], (0, problem.likelihood.size))
    free = hyperproposal.colour(jnp.clip(noise[:learned], -2, 2), problem.moments)
    point = Point(white, free, jnp.full((), -jnp.inf, dtype), problem.guess)
    block_size, walk_size, step_size = jnp.array([1.0, 1.7, 0.4], dtype)
    return State(point, block_size, walk_size, step_size, jnp.zeros((), jnp.int32))


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Make the Hamiltonian move if it is due. Then make the joint move, or after every other Hamiltonian the walk."""
    local_key, block_key = random.split(key, 2)
    due, dtype = (state.clock == 0) | (state.block_size < 1), state.block_size.dtype
    path = _Path(state.point, *jnp.zeros(3, dtype))

    def if_due() -> _Path:
        # Under vmap a `cond` would run on every step. A loop of at most one pass is skipped when no chain needs it.
        def once(index: Array, path: _Path) -> _Path:
            return _move_hamiltonian(random.fold_in(local_key, index), path.point, state.step_size, True, problem)

        return lax.fori_loop(jnp.zeros((), jnp.int32), due.astype(jnp.int32), once, path)

    def masked() -> _Path:
        moved = _move_hamiltonian(random.fold_in(local_key, 0), state.point, state.step_size, due, problem)
        return jax.tree.map(lambda new, old: jnp.where(due, new, old), moved, path)

    path = skipping(if_due, masked)
    walks = due & (state.clock % 2 == 0) & (state.point.free.size > 0)
    point, acceptance = _move_block(block_key, state._replace(point=path.point), walks, problem)
    block, walk = (Trial(made.astype(dtype), jnp.where(made, acceptance, 0)) for made in (~walks, walks))
    info = Info(block, walk, Trial(due.astype(dtype), path.acceptance), path.diverged, path.steps)
    return state._replace(point=point, clock=(state.clock + 1) % _LOCAL_EVERY), info


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune each move that was made. Room above 1 keeps a run of rejections from undoing a full-size joint move."""

    def tuned(size: Array, trial: Trial, target: float, most: float) -> Array:
        return jnp.where(trial.tried > 0, jnp.clip(tune(size, trial.acceptance, target, iteration), 1e-4, most), size)

    return state._replace(
        block_size=tuned(state.block_size, info.block, 0.33, 3),
        walk_size=tuned(state.walk_size, info.walk, 0.35, 10),
        step_size=tuned(state.step_size, info.hamiltonian, 0.75, 0.7),
    )


def _move_block(key: random.Key, state: State, walks: Array, problem: Problem) -> tuple[Point, Array]:
    """Propose every coordinate anew, or if `walks` only the hyperparameters. The two share one evaluation."""
    old, learned = state.point, len(state.point.free)
    uniforms = random.uniform(key, len(old.white) + learned + 1, old.white.dtype)
    noise = random.to_normal(uniforms[1:])
    fresh = jnp.where(old.log_density > -jnp.inf, jnp.minimum(state.block_size, 1), 1)
    kept = jnp.sqrt(1 - fresh**2)

    old_position = hyperproposal.whiten(old.free, problem.moments)
    new_position = kept * old_position + fresh * noise[:learned]
    walked = old.free + state.walk_size * (problem.moments.root * noise[None, :learned]).sum(axis=1)
    free = jnp.where(walks, walked, hyperproposal.colour(new_position, problem.moments))
    white = jnp.where(walks, old.white, kept * old.white + fresh * noise[learned:])

    new = Point(white, free, *given(free, problem)(white))
    of_proposal = sum_first_axis(white**2 - old.white**2) / 2
    of_proposal += hyperproposal.log_density(old_position) - hyperproposal.log_density(new_position)
    log_ratio = (new.log_density - old.log_density) + jnp.where(walks, 0, of_proposal)
    return accept_or_reject(uniforms[0], log_ratio, new, old)


class _Path(NamedTuple):
    point: Point
    acceptance: Array
    diverged: Array
    steps: Array


@jax.jit  # vmap revisits a loop's body several times; this way it is traced once.
def _move_hamiltonian(key: random.Key, old: Point, step_size: Array, due: Array | bool, problem: Problem) -> _Path:
    evaluate, dtype = given(old.free, problem), old.white.dtype
    uniforms = random.uniform(key, len(old.white) + 2, dtype)
    momentum = random.to_normal(uniforms[2:])
    steps = jnp.where(due, jnp.minimum(jnp.ceil(_PATH_LENGTH / step_size), _MOST_LEAPFROG_STEPS), 0)
    step_sizes = jnp.full_like(momentum, step_size * (0.5 + uniforms[0]))
    gradient = jax.grad(lambda white: evaluate(white)[0])
    white, end_momentum, _ = leapfrog(gradient, old.white, momentum, step_sizes, steps.astype(jnp.int32))
    # The start is evaluated too, since a new chain does not yet know its density.
    log_densities, draws = jax.vmap(evaluate)(jnp.stack([old.white, white]))
    start, end = (
        Point(place, old.free, *jax.tree.map(lambda both, side=side: both[side], (log_densities, draws)))
        for side, place in enumerate((old.white, white))
    )
    start = start._replace(log_density=jnp.where(jnp.isnan(start.log_density), -jnp.inf, start.log_density))
    log_ratio = (end.log_density - start.log_density) + sum_first_axis(momentum**2 - end_momentum**2) / 2
    point, acceptance = accept_or_reject(uniforms[1], log_ratio, end, start)
    return _Path(point, acceptance, (~(log_ratio > -_DIVERGENT)).astype(dtype), steps)
