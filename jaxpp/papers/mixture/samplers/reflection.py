"""Proposals that put the mass or the kernel's width on the far side of its centre given the clusters.

The clusters hold each of these to a small part of its posterior, so a random walk or even an exact draw moves it
slowly. A reflection takes steps twice as long as an exact draw does (Adler, 1981). The centre is a formula in the
clusters, which warm-up corrects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.mcmc.tuning import track
from jaxpp.numerics.arrays import sum_first_axis
from jaxpp.numerics.priors import Distribution, constrain_one, unconstrain_one
from jaxpp.papers.mixture.samplers.atoms import Pooled, offsets
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.target import Target

_CORRELATION = -0.95


class Guess(NamedTuple):
    """A normal approximation to the log of a hyperparameter, given the clusters."""

    centre: Array
    spread: Array


class Correction(NamedTuple):
    """How a hyperparameter is found to lie about its guess. Each field has an entry for the mass and for the width."""

    mean: Array  # in the guess's spreads
    variance: Array  # in their squares

    def of(self, guess: Guess, index: int) -> Guess:
        """Correct the guess for the mass (0) or for the width (1)."""
        return Guess(guess.centre + guess.spread * self.mean[index], guess.spread * jnp.sqrt(self.variance[index]))


def no_correction(like: Array) -> Correction:
    """Trust the guesses."""
    return Correction(jnp.zeros(2, like.dtype), jnp.ones(2, like.dtype))


def adapt(correction: Correction, residuals: Array, iteration: Array) -> Correction:
    """Follow the hyperparameters' distances from their guesses, in the guesses' spreads."""
    residuals = jnp.where(jnp.isfinite(residuals), residuals, correction.mean)
    return Correction(*track(*correction, residuals, iteration, power=5, delay=10))


def guess_mass(target: Target, sizes: Array) -> Guess:
    """Find the mass at which the prior expects as many clusters as there are."""
    clusters, events = 1 + sum_first_axis(jnp.minimum(sizes, 1)), 2 + target.events
    mass = clusters
    for _ in range(4):
        mass = clusters / jnp.log1p(events / mass)
    return Guess(jnp.log(mass), jax.lax.rsqrt(clusters))


def guess_width(target: Target, latents: Latents, pooled: Pooled) -> Guess:
    """Estimate the spread from the events' distances to their clusters' centres, and one more of the usual size."""
    kernel, prior, rows, axes = target.kernel, target.prior, target.rows, len(pooled.centres)
    typical = jnp.stack([kernel.spread(axis) for axis in range(axes)])[:, None]
    distances = offsets(kernel, rows.extent[0], latents.members.own(pooled.centres)) / typical
    freedom = 1 + axes * (target.events - sum_first_axis(jnp.minimum(pooled.sizes, 1)))
    log_ratio = jnp.log((1 + sum_first_axis(rows.counts * sum(distances**2))) / freedom) / 2
    log_width = jnp.log(kernel.width / prior.width_unit) + log_ratio / kernel.spread_power
    return Guess(
        log_width / prior.width_power, jax.lax.rsqrt(2 * freedom) / jnp.abs(kernel.spread_power * prior.width_power)
    )


def residual(prior: Distribution, free: Array, guess: Guess) -> Array:
    """Return the distance of a hyperparameter's log from the guess's centre, in its spreads."""
    return (jnp.log(constrain_one(prior, free)[0]) - guess.centre) / guess.spread


def reflect(prior: Distribution, free: Array, guess: Guess, normal: Array) -> tuple[Array, Array]:
    """Propose an unconstrained coordinate. Also returns the log of the proposal's density back over forth."""

    def log_slope(free: Array) -> Array:
        value, slope = jax.jvp(lambda free: constrain_one(prior, free)[0], (free,), (jnp.ones_like(free),))
        return jnp.log(jnp.abs(slope) / value).astype(free.dtype)

    old = residual(prior, free, guess).astype(free.dtype)
    new = _CORRELATION * old + (1 - _CORRELATION**2) ** 0.5 * normal
    proposed = unconstrain_one(prior, jnp.exp(guess.centre + guess.spread * new))
    return proposed, (new**2 - old**2) / 2 + log_slope(free) - log_slope(proposed)
