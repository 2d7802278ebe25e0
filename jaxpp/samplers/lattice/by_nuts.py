"""NUTS on the lattice's target, with the position laid out as one vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpp.numerics import random
from jaxpp.numerics.arrays import dot
from jaxpp.samplers import nuts
from jaxpp.samplers.lattice import sampler
from jaxpp.samplers.lattice.target import Point, Problem, evaluate


class State(NamedTuple):
    chain: nuts.State  # the position and its tuning
    point: Point  # what the position stands for


def init(key: random.Key, problem: Problem) -> State:
    """Start where the default sampler does."""
    start = sampler.init(key, problem)
    step_size = 1 / jnp.sqrt(25 + problem.likelihood.counts.sum())
    return State(nuts.init(ravel_pytree(start.position)[0], step_size), start.point)


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, nuts.Info]:
    """Make one transition."""
    unravel = ravel_pytree(sampler.origin(problem))[1]
    chain, info = nuts.step(key, state.chain, lambda flat: dot(flat, flat) / 2 - evaluate(unravel(flat), problem)[0])
    return State(chain, evaluate(unravel(chain.position), problem)[1]), info
