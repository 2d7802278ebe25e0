"""From white coordinates to the weights of a sum of terms, through its Laplace approximation.

Given the hyperparameters, each term in turn makes its weights from its own white coordinates, allowing for what the
terms before it have added to the linear predictor.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import Predictor
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.arrays import as_leaf, dot, pad, padded_leaf
from jaxpp.numerics.learnable import Learnable
from jaxpp.numerics.priors import constrain, is_learned
from jaxpp.terms import newton
from jaxpp.terms.laplace import Approximation
from jaxpp.terms.linear import Affine
from jaxpp.terms.term import Coordinates, Term


class Block(NamedTuple):
    """A term as the sampler holds it."""

    term: Term
    coordinates: Coordinates
    basis: Array | None  # (weights, capacity) of a term of time, unless it has a weight for each bin
    centre: Array  # its part of the predictor, about which the approximation was made
    slopes: Predictor | None  # the coordinates' shift for a change in what earlier terms add, if there are such


class Coloured(NamedTuple):
    """What some white coordinates stand for."""

    predictor: Predictor
    change: Predictor  # from the approximation's centre
    log_ratio: Array  # of the weights' prior density, with the Jacobian, over the coordinates' standard normal one


def blocks_of(terms: Sequence[Term], found: Approximation, capacity: int) -> tuple[Block, ...]:
    """Make a block of each term, on the host. Log levels are padded to `capacity`."""
    model, guess, blocks = found.model, found.guess, []
    bins, jacobians = len(model.observed), newton.jacobians(model, guess)
    for index, jacobian in enumerate(jacobians):
        term, own, centre = terms[index], found.conditionals[index], guess.weights[index]
        size = capacity if term.of_time and jacobian.basis is None else len(centre)
        coordinates, to_shift = model.terms[index].coordinates(own.data, centre, size)
        basis = None if jacobian.basis is None else padded_leaf(jacobian.basis.T, capacity)
        part = jacobian.times(centre)[jacobian.start : jacobian.stop]
        slopes = _slopes_of(-to_shift @ own.cross[:, : max(bins, jacobian.start)], bins, capacity) if index else None
        blocks.append(Block(term, coordinates, basis, padded_leaf(part, capacity) if term.of_time else part, slopes))
    shared = before = jacobians[0].total
    for index in range(guess.shared, len(terms)):
        own, centre = found.conditionals[index], guess.weights[index]
        coordinates, to_shift = model.terms[index].coordinates(own.data, centre, centre.shape[1])
        of_shared, of_own = np.split(-to_shift @ own.cross[..., :before], [shared], axis=-1)
        slopes = _slopes_of(of_shared, bins, capacity)._replace(departures=of_own if before > shared else None)
        blocks.append(Block(terms[index], coordinates, None, centre, slopes))
        before += centre.shape[1]
    return tuple(blocks)


class OfLikelihood(NamedTuple):
    """The white coordinates of the likelihood's learned parameters, which follow the weights."""

    coordinates: Affine  # of the parameters, unconstrained
    slopes: Predictor  # their shift for a change in the predictor

    @classmethod
    def of(cls, found: Approximation, capacity: int) -> Self:
        own = found.conditionals[-1]
        coordinates = Affine(found.guess.free + own.step, as_leaf(np.linalg.cholesky(own.covariance)))
        return cls(coordinates, _slopes_of(-own.covariance @ own.cross, len(found.model.observed), capacity))

    def split(self, white: Array) -> list[Array]:
        """Divide all the white coordinates into the terms' and these, which are the last. Pure."""
        return jnp.split(white, [len(white) - self.coordinates.size])

    def at(self, likelihood: Likelihood, white: Array, change: Predictor) -> tuple[Likelihood, Array]:
        """Give the parameters their values, and return the log ratio of their prior to a standard normal. Pure."""
        (at_values,), log_prior = at_free((likelihood,), self.coordinates.weights(white, shift(self.slopes, change)))
        return at_values, log_prior + dot(white, white) / 2


def _slopes_of(matrix: np.ndarray, bins: int, capacity: int) -> Predictor:
    """Split columns for the predictor into those of the levels, and those of the coefficients."""
    return Predictor(pad(matrix[..., :bins], capacity), matrix[..., bins:])


def colouring(
    blocks: Sequence[Block], terms: Sequence[Term], observed: Array, data_weight: Array | float = 1.0
) -> Callable[[Array], Coloured]:
    """Take the terms with values for their hyperparameters, and return a function of their white coordinates. Pure."""
    maps = [block.coordinates.given(term, data_weight) for block, term in zip(blocks, terms, strict=True)]
    cuts = np.cumsum([block.coordinates.size for block in blocks])[:-1]

    def colour(white: Array) -> Coloured:
        total = change = Predictor(jnp.zeros(len(observed), white.dtype), jnp.zeros(0, white.dtype))
        log_ratio = jnp.zeros((), white.dtype)
        for block, to_weights, own in zip(blocks, maps, jnp.split(white, cuts), strict=True):
            weights, of_term = to_weights(own, 0.0 if block.slopes is None else shift(block.slopes, change))
            part = weights if block.basis is None else dot(weights, block.basis)
            # A level in a gap may overflow, and nothing depends on it.
            own_change = jnp.where(observed, part - block.centre, 0) if block.term.of_time else part - block.centre
            total, change = _plus(total, part, block.term), _plus(change, own_change, block.term)
            log_ratio += of_term
        return Coloured(total, change, log_ratio)

    return colour


def shift(slopes: Predictor, change: Predictor) -> Array:
    """Multiply the slopes by a change in the predictor. Pure."""
    total = dot(slopes.log_levels, change.log_levels) + dot(slopes.coefficients, change.coefficients)
    if slopes.departures is None:
        return total
    return total + jnp.einsum("gd,gwd->gw", change.departures, slopes.departures, precision="highest")


def at_free(parts: Sequence[Learnable], free: Array) -> tuple[list[Any], Array]:
    """Give some parts the values of their unconstrained coordinates. Also returns the log prior of those."""
    found, log_prior, first = [], jnp.zeros((), free.dtype), 0
    for part in parts:
        if part.priors:
            last = first + sum(map(is_learned, part.priors))
            values, own = constrain(part.priors, free[first:last])
            part, log_prior, first = part.at(values), log_prior + own, last
        found.append(part)
    return found, log_prior


def _plus(predictor: Predictor, part: Array, term: Term) -> Predictor:
    if term.of_time:
        return predictor._replace(log_levels=predictor.log_levels + part)
    if part.ndim == 1:
        return predictor._replace(coefficients=jnp.concatenate([predictor.coefficients, part]))
    earlier = predictor.departures
    return predictor._replace(departures=part if earlier is None else jnp.concatenate([earlier, part], axis=1))
