"""The full conditionals (10) to (13) of Gugushvili et al., and the starting point that both samplers share."""

import jax.numpy as jnp
from jax import Array

from jaxpp.mcmc import crank_nicolson
from jaxpp.numerics import random
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.priors import is_learned
from jaxpp.numerics.special import log_mean_gap
from jaxpp.papers.gamma_chain.target import Problem, Smoothing, following, in_use, linked, previous, smoothing_at
from jaxpp.papers.gamma_chain.whitening import colour_levels, gaussian_at

_OVERDISPERSION = 1.5  # Chains start wider apart than the posterior, or R-hat could not see them fail to meet.


def start(key: random.Key, problem: Problem) -> tuple[Array, Array]:
    """Draw log levels and the smoothing's unconstrained coordinates from the Laplace approximation."""
    capacity, learned = len(problem.counts), sum(map(is_learned, problem.smoothing))
    white = random.to_normal(random.uniform(key, capacity + learned, problem.counts.dtype))
    free = crank_nicolson.colour(_OVERDISPERSION * jnp.clip(white[capacity:], -2, 2), problem.laplace)
    gaussian = gaussian_at(problem.laplace, smoothing_at(free, problem).log_alpha)
    log_levels = colour_levels(jnp.where(in_use(problem), white[:capacity], 0), gaussian)
    # Over an empty stretch a Gaussian reaches levels that the data rules out entirely.
    ceiling = jnp.log(2 * problem.counts + 20) - problem.log_exposure
    return jnp.minimum(log_levels, jnp.maximum(ceiling, gaussian.centre + 1)), free


def draw_links(uniforms: Array, log_levels: Array, smoothing: Smoothing, problem: Problem) -> tuple[Array, Array]:
    """Attempt to draw each log zeta given its two levels. Returns the values and which attempts succeeded."""
    left, weight = previous(log_levels, problem), smoothing.weight
    step = log_levels - left
    noise, succeeded = random.log_gamma_attempt(uniforms, smoothing.shape_sum)
    return fusion_barrier(
        left + (weight * step + log_mean_gap(step, weight) - jnp.where(succeeded, noise, 0))
    ), succeeded


def draw_levels(uniforms: Array, log_levels: Array, log_links: Array, smoothing: Smoothing, problem: Problem) -> Array:
    """Draw each log level given its two links. A level whose attempt fails stays as it was."""
    has_left = linked(problem)
    has_right = following(has_left, problem) & in_use(problem)
    left_shape, right_shape = jnp.where(has_left, smoothing.psi, 0), jnp.where(has_right, smoothing.zeta, 0)
    shape = jnp.where(in_use(problem), problem.counts + left_shape + right_shape, 1)
    # The three parts of the rate, each times the old level, so that their sum over the shape is near 1.
    data = log_levels + problem.log_exposure - jnp.log(shape)
    left = jnp.where(has_left, log_levels - log_links, -jnp.inf)
    right = jnp.where(has_right, log_levels - following(log_links, problem), -jnp.inf)
    top = jnp.maximum(data, jnp.maximum(left, right))
    rate = jnp.exp(data - top) + (left_shape * jnp.exp(left - top) + right_shape * jnp.exp(right - top)) / shape
    noise, succeeded = random.log_gamma_attempt(uniforms, shape)
    return fusion_barrier(
        jnp.where(succeeded & in_use(problem), log_levels + (noise - top - jnp.log(rate)), log_levels)
    )


def walk(uniforms: Array, free: Array, step_size: Array, problem: Problem) -> Array:
    """Propose a random-walk step for the smoothing, in units of its spread given the levels."""
    return free + step_size * random.to_normal(uniforms) / jnp.sqrt(problem.bins.astype(free.dtype))
