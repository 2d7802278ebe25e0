"""Binned Poisson counts whose log levels are a Matérn 3/2 process, non-centred for NUTS."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.likelihoods.counts import poisson_misfit
from jaxpp.numerics import random
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.matern import matern_path
from jaxpp.numerics.priors import Hyperparameter, constrain
from jaxpp.samplers import nuts


class Problem(NamedTuple):
    bins: Array  # () bins in use; the rest is padding
    edges: Array  # (capacity + 1,) padded with infinity
    counts: Array  # (capacity,) the events in each bin
    exposure: Array  # (capacity,) that of each bin
    gaps: Array  # (capacity,) from the middle of the bin before, in the lengthscale's unit
    mean: Array  # () of the log levels
    kernel: tuple[Hyperparameter, Hyperparameter]  # lengthscale and amplitude
    start: Array  # (learned,) the hyperparameters that chains start near, unconstrained
    closed: tuple[()] | None  # () on a circle; as structure, it is known when compiling


def free_part(position: Array, problem: Problem) -> Array:
    """A position is two standard normals a bin, then the learned hyperparameters."""
    return position[2 * len(problem.counts) :]


def log_levels_and_prior(position: Array, problem: Problem) -> tuple[Array, Array]:
    """Return the log levels at a position, and its log prior."""
    white = position[: 2 * len(problem.counts)]
    (lengthscale, amplitude), log_prior = constrain(problem.kernel, free_part(position, problem))
    path = matern_path(white.reshape(2, -1), problem.gaps, lengthscale, closed=problem.closed is not None)
    return problem.mean + amplitude * path, log_prior - sum_first_axis(white**2) / 2


def potential(position: Array, problem: Problem) -> Array:
    """Return minus the log posterior."""
    log_levels, log_prior = log_levels_and_prior(position, problem)
    return sum_first_axis(poisson_misfit(problem.counts, problem.exposure, log_levels)) - log_prior


def init(key: random.Key, problem: Problem) -> nuts.State:
    """Start near a flat intensity, with the hyperparameters scattered."""
    size = 2 * len(problem.counts)
    offsets = random.uniform(key, size + len(problem.start), problem.counts.dtype) - 0.5
    return nuts.init(offsets.at[size:].add(problem.start), 1 / jnp.sqrt(25 + problem.counts.sum()))


def step(key: random.Key, state: nuts.State, problem: Problem) -> tuple[nuts.State, nuts.Info]:
    """Make one NUTS transition."""
    return nuts.step(key, state, lambda position: potential(position, problem))
