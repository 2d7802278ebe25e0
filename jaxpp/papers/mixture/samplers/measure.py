"""Draws of the mixing measure, which are all that is stored of a mixture's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics import random
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.target import Sites, Target, log_tilt, setting_of


class Measure(NamedTuple):
    """Atoms with their gamma weights before the tilt, and those weights' means given the clusters."""

    sites: Sites
    log_gammas: Array
    log_means: Array


class TotalCount(NamedTuple):
    """The shrinkage prior's expected count of one replicate, which given the hyperparameters is a gamma variate."""

    log_value: Array  # () the log of that variate
    shape: Array  # () of its gamma distribution
    rate: Array  # () of the same


class Draw(NamedTuple):
    """The intensity is the sum of the atoms' kernels, each times its weight and any total count."""

    atoms: Array  # (axes, atoms) their places
    log_weights: Array  # (atoms,) minus infinity for padding
    log_means: Array  # (atoms,) the weights' means given the clusters, times the mean of any total count
    width: Array  # () of the kernel, in the user's units
    theta: Array  # (coefficients,) in the covariates' units
    total_count: TotalCount | None  # for the shrinkage prior


def draw_gammas(key: random.Key, shapes: Array) -> Array:
    """Draw the logs of gammas. A shape of 0 gives minus infinity."""
    return jnp.log(shapes) + random.log_gamma(key, jnp.where(shapes > 0, shapes, 100))


def as_draw(key: random.Key | None, target: Target, latents: Latents, measure: Measure) -> Draw:
    """Tilt the weights. Under the shrinkage prior, also normalise them and draw the total count, if given a key."""
    setting, total_count = setting_of(target, latents.free), None
    tilt, (sites, log_weights, log_means) = log_tilt(target, setting, measure.sites), measure
    if (count_prior := target.prior.total_count) is not None:
        shape = count_prior.of_mass * setting.mass + count_prior.offset + target.events
        rate = count_prior.replicates + 1 / setting.scale
        log_mean = jnp.log(shape / rate)
        log_weights, log_means = jax.nn.log_softmax(log_weights), jax.nn.log_softmax(log_means) + log_mean
        total_count = TotalCount(log_mean + (0 if key is None else random.log_gamma(key, shape[None])[0]), shape, rate)
    theta = target.theta(latents.whitened)
    return Draw(sites.atoms, log_weights + tilt, log_means + tilt, setting.kernel.width, theta, total_count)
