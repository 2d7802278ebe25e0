"""Renewing the approximation of a lone Matérn term as a pure function, after its counts or its prior have changed.

The host factorises dense matrices for this. Here the sampler's own Kalman filter does all the work. Its white
coordinates at 0 give one Newton step for the levels, and its log ratio there gives the evidence of the hyperparameters.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.likelihoods.binned import Binned
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.numerics.arrays import dot
from jaxpp.terms.blocks import at_free
from jaxpp.terms.matern import Matern
from jaxpp.terms.matern_coordinates import Filtered, NonCentred, Process
from jaxpp.terms.problem import Problem

_MOST_ROUNDS, _NEWTON_STEPS_A_ROUND = 16, 2
_LONGEST_RISE, _LARGEST_VARIANCE = 2.0, 3.0  # of a log level: in one step, and as it is allowed for in its offset
_PROBES = 16  # draws from the approximation, from which each level's variance is estimated
_GRID = np.linspace(-3.6, 3.6, 7)  # of each hyperparameter, in sds


class _Guess(NamedTuple):
    """Where the likelihood is expanded."""

    log_levels: Array
    offsets: Array  # half of each one's variance, since E exp(y) = exp(mean + variance / 2)
    mean: Array  # () the process's own


def renewed(problem: Problem, term: Matern, counts: Array) -> Problem:
    """Return the problem with this term and these counts."""
    (block,), cells = problem.blocks, problem.cells
    assert isinstance(cells, Binned) and isinstance(block.coordinates, Filtered | NonCentred)
    posterior = _Posterior(term, block.coordinates.process, counts, exposure := cells.exposure)
    average = jnp.log(jnp.maximum(counts.sum(), 1) / exposure.sum())
    mean = term.mean if posterior.process.mean_prior is None else average
    guess = _Guess(average + jnp.log((counts + 2) / (exposure * jnp.exp(average) + 2)), jnp.zeros_like(counts), mean)
    if isinstance(block.coordinates, NonCentred):
        moments, coordinates = problem.moments, NonCentred(posterior.process_about(mean))
    else:
        guess, moments = _take_turns(posterior, guess, problem.moments)
        coordinates = posterior.coordinates(guess)  # type: ignore[assignment]
    return replace(
        problem,
        cells=Binned.of_bins(counts, exposure),
        blocks=(block._replace(term=term, coordinates=coordinates, centre=guess.log_levels),),
        moments=moments,
        guess=problem.guess._replace(log_levels=guess.log_levels),
    )


class _Posterior(NamedTuple):
    term: Matern
    process: Process
    counts: Array
    exposure: Array

    def process_about(self, mean: Array) -> Process:
        prior = self.process.mean_prior
        if prior is not None:
            prior = prior._replace(offset=self.term.mean - mean, information=self.counts.sum())
        return self.process._replace(mean=mean, mean_prior=prior)

    def coordinates(self, guess: _Guess) -> Filtered:
        fitted = jnp.where(self.exposure > 0, self.exposure * jnp.exp(guess.log_levels + guess.offsets), 0)
        return Filtered(
            self.process_about(guess.mean), fitted, self.counts - fitted + fitted * (guess.log_levels - guess.mean)
        )

    def newton_step(self, guess: _Guess, free: Array) -> _Guess:
        """The levels are affine in the white coordinates, of which the last moves the process's mean."""
        coordinates, (term,) = self.coordinates(guess), at_free((self.term,), free)[0]
        last, probes = np.eye(coordinates.size)[-1], np.random.default_rng(0).normal(size=(_PROBES, coordinates.size))
        white = jnp.asarray(np.vstack([0 * last, last, probes]), free.dtype)
        paths, _ = jax.vmap(coordinates.given(term), (0, None))(white, 0.0)
        log_levels, mean = paths[0], guess.mean
        if (prior := coordinates.process.mean_prior) is not None:
            # The log density's slope in the mean is linear in it, so two values say where it is 0.
            _, rise, _ = coordinates.process.split_off_mean(white[1], *term.priors)
            slope = jnp.sum(self.counts - coordinates.precision * (1 + log_levels - guess.log_levels))
            fall = jnp.sum(coordinates.precision * (paths[1] - log_levels)) + rise / prior.sd**2
            distance = (slope + prior.offset / prior.sd**2) / fall
            log_levels, mean = log_levels + distance * (paths[1] - log_levels), mean + distance * rise
        offsets = jnp.minimum(jnp.mean((paths[2:] - paths[0]) ** 2, axis=0), _LARGEST_VARIANCE) / 2
        share = 1 / jnp.maximum(jnp.max(log_levels - guess.log_levels) / _LONGEST_RISE, 1)
        return jax.tree.map(lambda old, new: old + share * (new - old), guess, _Guess(log_levels, offsets, mean))

    def log_density(self, guess: _Guess, free: Array) -> Array:
        """Return the approximate log posterior of the hyperparameters, under the likelihood's expansion."""
        coordinates, ((term,), log_prior) = self.coordinates(guess), at_free((self.term,), free)
        log_levels, log_ratio = coordinates.given(term)(jnp.zeros(coordinates.size, free.dtype), 0.0)
        change, fitted = log_levels - guess.log_levels, coordinates.precision
        return log_prior + log_ratio + jnp.sum(change * (self.counts - fitted - fitted * change / 2))


def _take_turns(posterior: _Posterior, guess: _Guess, moments: Moments) -> tuple[_Guess, Moments]:
    """Improve the levels and the hyperparameters' moments in turn, until both stay where they are."""

    def take_turn(carry: tuple[Array, Array, _Guess, Moments]) -> tuple[Array, Array, _Guess, Moments]:
        rounds, _, old, moments = carry
        guess = lax.fori_loop(0, _NEWTON_STEPS_A_ROUND, lambda _, each: posterior.newton_step(each, moments.mean), old)
        moved = jnp.max((guess.log_levels - old.log_levels) ** 2 - guess.offsets / 2) > 0  # by half an sd
        moments, unsettled = _surveyed(posterior, guess, moments) if len(moments.mean) else (moments, False)
        return rounds + 1, moved | unsettled, guess, moments

    start = jnp.zeros((), jnp.int32), jnp.ones((), bool), guess, moments
    return lax.while_loop(lambda carry: carry[1] & (carry[0] < _MOST_ROUNDS), take_turn, start)[2:]


def _surveyed(posterior: _Posterior, guess: _Guess, old: Moments) -> tuple[Moments, Array]:
    """Find the moments on a grid that the old ones lay out. Also says whether they have yet to settle."""
    learned, dtype = len(old.mean), old.mean.dtype
    white, identity = (
        jnp.asarray(np.reshape(np.meshgrid(*[_GRID] * learned), (learned, -1)).T, dtype),
        jnp.eye(learned, dtype=dtype),
    )
    log_density = jax.vmap(posterior.log_density, (None, 0))(guess, old.mean + dot(white, old.root.T))
    weights = jax.nn.softmax(jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf))[:, None]
    move = jnp.sum(weights * white, axis=0)
    covariance = dot((white - move).T, weights * (white - move))
    unsettled = (jnp.sum(move**2) > 0.25) | (jnp.abs(covariance - identity).max() > 0.5)
    # A grid that missed the mass, or was too coarse for it, finds too little spread. So the next is kept wide enough.
    covariance += jnp.where(unsettled, jnp.outer(move, move) / 4 + identity / 8, 0)
    mean = old.mean + jnp.sum(old.root * move, axis=1)
    return Moments.of(mean, dot(dot(old.root, covariance), old.root.T)), unsettled
