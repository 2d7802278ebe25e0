"""From white coordinates to log levels that are a Matérn 3/2 process.

The process is a linear function of two standard normal *innovations* a bin. Each map here turns white coordinates into
innovations, and so needs no inverse of the process's covariance, which a smooth process would leave beyond float32.
If the process's mean is learned, it takes one more white coordinate, the last.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import dot, sum_first_axis
from jaxpp.numerics.matern import closed_scale, markov_steps, matern_correlation, matern_path
from jaxpp.numerics.pairs import Matrix, Pair, add, autoregress_pairs, each, riccati, subtract
from jaxpp.numerics.trees import as_pytree
from jaxpp.numerics.whitening import whitening
from jaxpp.terms.term import Coordinates, ToWeights


class MeanPrior(NamedTuple):
    """The normal prior of the process's mean."""

    offset: Array  # () its centre, less `Process.mean`
    sd: Array  # ()
    information: Array  # () that the data have about a shift of all the levels, which is roughly their events


class Process(NamedTuple):
    mean: Array  # () of the log levels, or if that is learned the host's estimate of it
    mean_prior: MeanPrior | None  # None if the mean is fixed
    gaps: Array  # (capacity,) from the middle of the bin before, in the lengthscale's unit; 0 for padding
    closed: tuple[()] | None  # () on a circle; as structure, it is known when compiling

    def path(self, innovations: Array, lengthscale: Array) -> Array:
        return matern_path(innovations.reshape(2, -1), self.gaps, lengthscale, closed=self.closed is not None)

    @property
    def size(self) -> int:
        """The number of white coordinates that the innovations and the mean take."""
        return 2 * len(self.gaps) + (self.mean_prior is not None)

    def split_off_mean(self, white: Array, lengthscale: Array, amplitude: Array) -> tuple[Array, Array, Array]:
        """Return the other coordinates, the mean's distance from `mean`, and its part of the log ratio.

        The last coordinate is that distance in approximate posterior sds. With r = sqrt(3) / lengthscale, a path of
        length L tells its mean with the variance amplitude^2 / (1 + r L / 4), and the data's noise adds to that.
        """
        if (prior := self.mean_prior) is None:
            return white, jnp.zeros((), white.dtype), jnp.zeros((), white.dtype)
        span = 3**0.5 * self.gaps.sum() / lengthscale
        share = 1 / (1 + span / 4) if self.closed is None else closed_scale(span) ** 2 * 4 / span
        sd = (prior.sd**-2 + 1 / (share * amplitude**2 + 1 / (prior.information + 0.5))) ** -0.5
        rise = sd * white[-1]
        return white[:-1], rise, jnp.log(sd) + (white[-1] ** 2 - ((rise - prior.offset) / prior.sd) ** 2) / 2


@as_pytree
@dataclass(frozen=True)
class NonCentred(Coordinates):
    """The white coordinates are the innovations themselves. The data play no part."""

    process: Process

    @property
    def size(self) -> int:
        return self.process.size

    def given(self, term: Any, data_weight: Array | float = 1.0) -> ToWeights:
        lengthscale, amplitude = term.priors

        def to_weights(white: Array, shift: Array | float) -> tuple[Array, Array]:
            innovations, rise, of_mean = self.process.split_off_mean(white, lengthscale, amplitude)
            return self.process.mean + rise + amplitude * self.process.path(innovations, lengthscale), of_mean

        return to_weights


@as_pytree
@dataclass(frozen=True)
class Filtered(Coordinates):
    """For a likelihood with a term for each bin. A Kalman filter does the work, in time linear in the bins.

    With y a log level less the mean, its log likelihood is taken for `gradient` y - `precision` y^2 / 2.
    """

    process: Process
    precision: Array  # (capacity,)
    gradient: Array  # (capacity,)

    @property
    def size(self) -> int:
        return self.process.size

    def given(self, term: Any, data_weight: Array | float = 1.0) -> ToWeights:
        (lengthscale, amplitude), closed = term.priors, self.process.closed is not None
        distance, decay, *noise = markov_steps(self.process.gaps, lengthscale, closed=closed)
        zero = jnp.zeros_like(decay)
        transition, spread = Matrix(decay, zero, distance * decay, decay), Matrix(noise[0], zero, *noise[1:])
        scale = amplitude * (closed_scale(distance.sum()) if closed else 1)

        # Backwards: what the bins from each one on say about the state there, and so about its innovations.
        information = _information(transition, spread, Matrix(zero, zero, zero, scale**2 * self.precision), closed)
        root = _covariance_root(spread.transposed @ information @ spread)
        gain = root @ root.transposed @ spread.transposed
        feedback = gain @ information @ transition
        steered = subtract(transition, spread @ feedback)
        log_jacobian = sum_first_axis(jnp.log(root.determinant))

        def look_ahead(gradient: Array) -> Pair:
            """Return the innovations' means, were the state before each 0."""
            in_states = each(jnp.flip, Pair(zero, scale * gradient))
            later = autoregress_pairs(_backwards(steered.transposed), in_states, closed=closed)[0]
            return gain.apply(each(jnp.flip, later))

        # A rise of the mean takes `precision` times as much from `gradient`, and the filter is linear in that.
        responses = jax.vmap(look_ahead)(jnp.stack([self.gradient, self.precision]))

        def to_weights(white: Array, shift: Array | float) -> tuple[Array, Array]:
            white, rise, of_mean = self.process.split_off_mean(white, lengthscale, amplitude)
            ahead, noise = each(lambda both: both[0] - rise * both[1], responses), Pair(*white.reshape(2, -1))
            planned = add(ahead, root.apply(noise))
            states, determinant = autoregress_pairs(steered, spread.apply(planned), closed=closed)
            # On a line the first transition is 0, so nothing wraps round.
            innovations = subtract(planned, feedback.apply(each(lambda values: jnp.roll(values, 1), states)))
            squares = noise.first**2 + noise.second**2 - innovations.first**2 - innovations.second**2
            log_ratio = of_mean + log_jacobian + sum_first_axis(squares) / 2
            if closed:
                log_ratio += jnp.log(jnp.expm1(-distance.sum()) ** 2 / jnp.abs(determinant))
            return self.process.mean + rise + scale * states.second, log_ratio

        return to_weights


@as_pytree
@dataclass(frozen=True)
class Dense(Coordinates):
    """For a likelihood that ties all bins together. Each new lengthscale costs a Cholesky factorisation.

    With y as above, the likelihood is taken for that of observing y `loadings` as `observations`, with unit noise.
    The white coordinates are the innovations of a path from the prior, and then the noise with which that is observed.
    """

    process: Process
    loadings: Array  # (capacity, capacity)
    observations: Array  # (capacity,)

    most_events = 2e4

    @property
    def size(self) -> int:
        return self.process.size + len(self.observations)

    @property
    def factorised(self) -> int:
        return len(self.observations)

    def given(self, term: Any, data_weight: Array | float = 1.0) -> ToWeights:
        (lengthscale, amplitude), places = term.priors, jnp.cumsum(self.process.gaps)
        turn = None if self.process.closed is None else places[-1] / lengthscale
        correlation = matern_correlation(jnp.abs(places[:, None] - places) / lengthscale, turn)
        cross = amplitude**2 * dot(correlation, self.loadings)  # the covariance of the levels with the observations
        whiten = whitening(jnp.eye(len(places), dtype=places.dtype) + dot(self.loadings.T, cross))
        log_jacobian = sum_first_axis(jnp.log(jnp.diagonal(whiten)))
        of_constant = self.loadings.sum(axis=0)  # what a rise of the mean by 1 takes from the observations

        def to_weights(white: Array, shift: Array | float) -> tuple[Array, Array]:
            # Matheron's rule corrects the path by how far its own observations are from the real ones. Its own are
            # left over as auxiliary variables, with their prior distribution.
            white, rise, of_mean = self.process.split_off_mean(white, lengthscale, amplitude)
            innovations, noise = white[: -len(places)], white[-len(places) :]
            path = amplitude * self.process.path(innovations, lengthscale)
            seen = dot(path, self.loadings)
            auxiliary = dot(whiten, seen + noise)
            residual = dot(dot(whiten, self.observations + shift - rise * of_constant) - auxiliary, whiten)
            correction = dot(cross, residual)
            added_to_prior = residual * (2 * seen + dot(correction, self.loadings))  # of the path's squared norm
            log_ratio = of_mean + log_jacobian + sum_first_axis(noise**2 - auxiliary**2 - added_to_prior) / 2
            return self.process.mean + rise + path + correction, log_ratio

        return to_weights


def _backwards(steps: Matrix) -> Matrix:
    """Reverse the bins, and give each the step that leads out of it."""
    return each(lambda values: jnp.roll(values[::-1], 1), steps)


def _information(transition: Matrix, spread: Matrix, observed: Matrix, closed: bool) -> Matrix:
    """On a circle the filter goes round twice, so that the last bins have heard from the first."""
    rows = _backwards(transition), _backwards(spread @ spread.transposed), each(jnp.flip, observed)
    information = riccati(*each(lambda values: jnp.tile(values, 1 + closed), rows))
    return each(lambda values: values[::-1][: len(observed.d)], information)


def _covariance_root(information: Matrix) -> Matrix:
    """Return a triangular square root of the inverse of the identity plus `information`."""
    first = jnp.maximum(1 + information.a, 1)
    slope = information.b / first
    second = 1 / jnp.sqrt(jnp.maximum(1 + information.d - slope * information.b, 1))
    return Matrix(1 / jnp.sqrt(first), -slope * second, jnp.zeros_like(first), second)
