"""NUTS on the joint sampler's target. A position is the white coordinates, and then the learned hyperparameters."""

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.samplers import nuts
from jaxpp.samplers.joint.target import Counts, Draw, Problem, given


def free_part(position: Array, problem: Problem) -> Array:
    """Return the hyperparameters' unconstrained coordinates."""
    return position[problem.size :]


def evaluate(position: Array, problem: Problem) -> tuple[Array, Draw]:
    """Return the log density and the draw."""
    return given(free_part(position, problem), problem)(position[: problem.size])


def events_in(problem: Problem) -> Array:
    """Count the data's events."""
    likelihood = problem.likelihood
    return (likelihood.counts if isinstance(likelihood, Counts) else likelihood.subjects.events).sum()


def init(key: random.Key, problem: Problem) -> nuts.State:
    """Start near a flat intensity, with the hyperparameters scattered."""
    offsets = random.uniform(key, problem.size + len(problem.moments.mean), problem.edges.dtype) - 0.5
    return nuts.init(offsets.at[problem.size :].add(problem.moments.mean), 1 / jnp.sqrt(25 + events_in(problem)))


def step(key: random.Key, state: nuts.State, problem: Problem) -> tuple[nuts.State, nuts.Info]:
    """Make one transition."""
    return nuts.step(key, state, lambda position: -evaluate(position, problem)[0])


adapt = nuts.adapt
