"""A sampler for a target with many free coordinates, or very many white ones: Hamiltonian moves of everything.

The chains that run together share a step size and a length of path, so they take the same number of leapfrog steps and
none waits for another. That length climbs the gradient of the ChEES criterion of Hoffman, Radul and Sountsov (2021),
which is the expected square of (|q'|^2 - |q|^2) for a move from q to q', both measured from the mean.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.mcmc import hamiltonian
from jaxpp.mcmc.target import Point, Target, normal_like, scattered
from jaxpp.mcmc.tuning import track, tune
from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot

WARMUP = 120
_ACCEPTANCE, _LEARNING_RATE = 0.8, 0.05
_SHORTEST_JITTER = 0.6  # of the tuned step size. Each chain draws its own, which frees one that is stuck.
_MOST_STEPS = 256
_GOLDEN_STRIDE = 40503  # 65,536 over the golden ratio


@jax.tree_util.register_static
@dataclass(frozen=True)
class Limits:
    """Of the tuning, in posterior sds. With longer steps, a chain can stick where the curvature is high."""

    first_step: float = 0.15
    longest_step: float = 0.45
    first_length: float = 2.5  # of the average path
    shortest_length: float = 2.0
    longest_length: float = 7.0


# For a target that is often nearly normal. A quarter turn, of the length pi / 2, then gives an independent draw.
BOLD = Limits(first_step=0.3, longest_step=0.8, first_length=1.5, shortest_length=1.3)


class LimitedTarget(Target, Protocol):
    @property
    def limits(self) -> Limits:
        """How bold its tuning may be."""


class Tuning(NamedTuple):
    """What the chains that run together have in common."""

    step_size: Array  # () of a leapfrog step
    log_length: Array  # () of the average path
    adam: Any  # the state of Optax's optimiser for `log_length`
    mean: Array  # (learned,) a running mean of `State.whitened`
    variance: Array  # (learned,) its running variance


class State(NamedTuple):
    point: Point  # where the chain is
    whitened: Array  # (learned,) its free coordinates, whitened by the target's moments
    paths: Array  # () how many it has followed, which decides the length of the next
    tuning: Tuning  # from warm-up
    limits: Limits = Limits()  # the target's


class Info(NamedTuple):
    acceptance: Array  # () the probability with which the path was accepted
    divergence_rate: Array  # () whether its energy blew up; averaged over steps, this is a rate
    leapfrog_steps: Array  # () its length
    length_gradient: Array  # () its estimate of the criterion's gradient in the log length
    averaged: Array | None = None  # anything that a model wants averaged over all steps, the thinned ones too


class _Position(NamedTuple):
    standard: Array  # (learned,) `State.whitened`, standardised by the running moments
    white: Any


def init(key: random.Key, target: LimitedTarget) -> State:
    """Scatter the free coordinates, and assume that all are roughly standardised."""
    zeros, limits, (free_key, white_key) = jnp.zeros_like(target.moments.mean), target.limits, random.split(key, 2)
    whitened = 3 * random.uniform(free_key, len(zeros), zeros.dtype) - 1.5
    free, white = _free(whitened, target), scattered(white_key, target)
    step_size = jnp.full((), limits.first_step, zeros.dtype)
    log_length = jnp.log(jnp.full((), limits.first_length, zeros.dtype))
    tuning = Tuning(step_size, log_length, _optimiser().init(log_length), zeros, zeros + 1)
    return State(Point(white, free, *target.given(free)(white)), whitened, jnp.zeros((), jnp.int32), tuning, limits)


def step(key: random.Key, state: State, target: Target) -> tuple[State, Info]:
    """Follow one path, and accept or reject its end."""
    tuning, sd, (own_key, momentum_key) = state.tuning, jnp.sqrt(state.tuning.variance), random.split(key, 2)

    def evaluate(position: _Position) -> tuple[Array, tuple[Any, ...]]:
        free = _free(whitened := tuning.mean + sd * position.standard, target)
        log_ratio, value = target.given(free)(position.white)
        return log_ratio + dot(position.standard, position.standard) / 2, (whitened, free, log_ratio, value)

    position = _Position((state.whitened - tuning.mean) / sd, state.point.white)
    start = hamiltonian.Phase(position, normal_like(momentum_key, position))
    jitter, uniform = random.uniform(own_key, 2, sd.dtype)
    step_size = tuning.step_size * (_SHORTEST_JITTER + 2 * (1 - _SHORTEST_JITTER) * jitter)
    steps, step_sizes = _leapfrog_steps(tuning, state.paths), jax.tree.map(lambda _: step_size, position)
    kept = (state.whitened, *state.point[1:])
    moved = hamiltonian.move(evaluate, start, kept, step_sizes, steps, uniform, about_normal=True)

    whitened, *rest = moved.kept
    gradient = jnp.where(moved.diverged, 0, _length_gradient(position, moved.end, steps * step_size))
    info = Info(moved.acceptance, moved.diverged, steps, gradient)
    return state._replace(point=Point(moved.position.white, *rest), whitened=whitened, paths=state.paths + 1), info


def adapt(state: State, info: Info, iteration: Array) -> State:
    """Tune a chain that runs alone."""
    states, infos = jax.tree.map(lambda leaf: leaf[None], (state, info))
    tuned = adapt_together(states, infos, jnp.ones_like(infos.acceptance), iteration)
    return state._replace(tuning=jax.tree.map(lambda leaf: leaf[0], tuned.tuning))


def adapt_together(states: State, info: Info, weights: Array, iteration: Array) -> State:
    """Update the shared tuning from all the chains, which lie along the first axis. Their `weights` add up to 1."""
    shared, acceptance = jax.tree.map(lambda leaf: leaf[0], states.tuning), dot(weights, info.acceptance)
    gradient = dot(weights * info.acceptance, info.length_gradient) / (acceptance + 1e-3)
    # One wild path would otherwise swamp the optimiser's running scale for the rest of warm-up.
    change, adam = _optimiser().update(-jnp.arcsinh(gradient), shared.adam)
    limits = states.limits
    lengths = jnp.array([limits.shortest_length, limits.longest_length], gradient.dtype)
    log_length = jnp.clip(shared.log_length + change, *jnp.log(lengths))
    step_size = jnp.minimum(tune(shared.step_size, acceptance, _ACCEPTANCE, iteration), limits.longest_step)
    mean, variance = track(shared.mean, shared.variance, states.whitened, iteration, delay=30, weights=weights)
    tuning = Tuning(step_size, log_length, adam, mean, variance)
    return states._replace(
        tuning=jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape), tuning, states.tuning)
    )


def _free(whitened: Array, target: Target) -> Array:
    return target.moments.mean + dot(target.moments.root, whitened)


def _leapfrog_steps(tuning: Tuning, count: Array) -> Array:
    """Say how many steps the path with this number takes. Lengths spread evenly from 1/3 to 5/3 of the average."""
    share = (count % 65536).astype(jnp.uint32) * _GOLDEN_STRIDE % 65536 / jnp.asarray(65536, tuning.step_size.dtype)
    length = (1 + 4 * share) / 3 * jnp.exp(tuning.log_length)
    return jnp.clip(jnp.ceil(length / tuning.step_size), 1, _MOST_STEPS).astype(jnp.int32)


def _length_gradient(start: _Position, end: hamiltonian.Phase, length: Array) -> Array:
    """Return length (|q'|^2 - |q|^2) q'.p', where q has the free coordinates, and the slow white ones as one more."""

    def slow_part(position: _Position) -> Array:
        slow = jax.tree.leaves(position.white)[0]
        return jnp.concatenate([position.standard, slow / len(slow) ** 0.5])

    before, after, momentum = map(slow_part, (start, *end))
    gradient = length * (dot(after, after) - dot(before, before)) * dot(after, momentum)
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def _optimiser() -> Any:
    import optax

    return optax.adam(_LEARNING_RATE, b1=0.0, b2=0.95)
