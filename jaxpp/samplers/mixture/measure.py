"""Draws of the mixing measure, which are all that is stored of a mixture's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.samplers.mixture.target import Problem, Setting, Sites, State, log_tilt, setting_of


class Measure(NamedTuple):
    """Atoms with their gamma weights before the tilt, and those weights' means given the clusters."""

    sites: Sites
    log_gammas: Array
    log_means: Array


class Draw(NamedTuple):
    """The intensity is the sum of the atoms' kernels, each times exp(`log_total` + its log weight)."""

    atoms: Array
    log_weights: Array
    log_means: Array  # includes the total's mean
    log_total: Array  # the shrinkage prior's total count, or 0
    free: Array
    theta: Array
    clusters: Array


def draw_gammas(key: random.Key, shapes: Array) -> Array:
    """Draw the logs of gammas. A shape of 0 gives minus infinity."""
    return jnp.log(shapes) + random.log_gamma(key, jnp.where(shapes > 0, shapes, 100))


def total_law(problem: Problem, setting: Setting) -> tuple[Array, Array]:
    """Return the posterior shape and rate of the shrinkage prior's total count."""
    law = problem.prior.total
    assert law is not None
    return law.of_mass * setting.mass + law.offset + problem.events, law.replicates + 1 / setting.scale


def as_draw(key: random.Key | None, problem: Problem, state: State, measure: Measure) -> Draw:
    """Tilt the weights. Under the shrinkage prior, also normalise them and draw the total, if given a key."""
    setting, log_total = setting_of(problem, state.free), jnp.zeros((), state.sizes.dtype)
    tilt, (sites, log_weights, log_means) = log_tilt(problem, setting, measure.sites), measure
    if problem.prior.total is not None:
        shape, rate = total_law(problem, setting)
        log_total = jnp.log(shape / rate)
        log_weights, log_means = jax.nn.log_softmax(log_weights), jax.nn.log_softmax(log_means) + log_total
        log_total += 0 if key is None else random.log_gamma(key, shape[None])[0]
    clusters = jnp.sum(state.sizes > 0, dtype=jnp.int32)
    theta = state.whitened if problem.regression is None else problem.regression.theta(state.whitened)
    return Draw(sites.atoms, log_weights + tilt, log_means + tilt, log_total, state.free, theta, clusters)
