"""Terms whose prior is a penalty on some contrasts of the weights, as a smoother's is.

The contrasts u = D w are independent, each with a density of roughly sqrt(t) exp(-t energy(u)). The hyperparameters
set the *strengths* t. For a normal prior the energy is u^2 / 2, and t is the precision.

At one value of the hyperparameters, a generalised eigendecomposition gives a basis in which both the data's precision
and the prior's are diagonal. Other values then need no new factorisation. That is exact if all strengths are equal,
and otherwise only the diagonal of the prior's precision is followed.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import Quadratic
from jaxpp.numerics.arrays import FixedMatrix, dot, pad, padded_leaf, sum_first_axis, times_fixed
from jaxpp.numerics.either import AnyArray, namespace, times_vector
from jaxpp.numerics.learnable import Value
from jaxpp.numerics.priors import ShiftedLogNormal
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.term import Coordinates, Gaussian, Term, ToWeights

_STRENGTHS = 1e-6, 1e10  # Beyond these, one part of the precision would be lost in the rounding of the other.


class _Modes(NamedTuple):
    """For weights in groups, the axis of the groups comes just before that of the modes or the weights."""

    basis: np.ndarray  # (weights, modes)
    of_data: np.ndarray  # (2, modes) the precision that the data give each mode, and their gradient
    of_prior: np.ndarray  # (2, strengths, modes) the same from the contrasts of each strength, if that were 1
    energies: np.ndarray  # (strengths,) of those contrasts
    counts: np.ndarray  # (strengths,) and their numbers


class Penalised(Term):
    """With one strength, the weights may have a first axis of groups, which are independent given that strength."""

    @abstractmethod
    def strengths(self) -> AnyArray:
        """Return one for all the contrasts, or along a last axis one for each. It is pure for JAX's arrays."""

    @abstractmethod
    def log_prior(self, weights: Array) -> Array:
        """Return terms, one for each weight, that add up to the exact log prior with its normalising constant. Pure."""

    def contrasts(self, weights: AnyArray) -> AnyArray:
        """Multiply by D, along the last axis."""
        return weights

    def energy(self, contrasts: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return each contrast's energy, and the slope of that over the contrast, which stands for its curvature."""
        return contrasts**2 / 2, namespace(contrasts).ones_like(contrasts)

    def with_anchor(self, data: Quadratic, weights: AnyArray) -> Quadratic:
        """Add any part of the prior that has no hyperparameter."""
        return data

    def condition(self, data: Quadratic, weights: AnyArray) -> Gaussian:
        data, prior = self.with_anchor(data, weights), self._penalty(weights)
        covariance = namespace(weights).linalg.inv(data.information + prior.information)
        return Gaussian(times_vector(covariance, data.gradient + prior.gradient), covariance)

    def log_evidence(self, data: Quadratic, weights: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Each mode adds (gradient^2 / precision - log precision) / 2 to the log prior of the present weights."""
        modes = self._modes(data, weights)
        strengths = self.at(each[..., None] for each in np.meshgrid(*axes, indexing="ij")).strengths()
        precision, gradient = (
            own.ravel() + strengths @ rows.reshape(len(rows), -1)
            for own, rows in zip(modes.of_data, modes.of_prior, strict=True)
        )
        log_prior = np.log(strengths) @ modes.counts / 2 - strengths @ modes.energies
        return log_prior + np.sum(gradient**2 / precision - np.log(precision), axis=-1) / 2

    def coordinates(self, data: Quadratic, weights: np.ndarray, capacity: int) -> tuple[Coordinates, np.ndarray]:
        modes = self._modes(data, weights)
        rows = pad(pad(modes.basis, capacity).mT, capacity)
        of_data, of_prior, origin = (padded_leaf(each, capacity) for each in (modes.of_data, modes.of_prior, weights))
        return Diagonalised(origin, FixedMatrix.of(rows), of_data, of_prior), rows[..., : weights.shape[-1]]

    def _bounded_strengths(self) -> AnyArray:
        xp = namespace(strengths := self.strengths())
        return xp.clip(xp.atleast_1d(strengths), *_STRENGTHS)

    def _penalty(self, weights: AnyArray) -> Quadratic:
        xp, contrasts = namespace(weights), self.contrasts(weights)
        precisions = self._bounded_strengths() * self.energy(contrasts)[1]
        transposed = self.contrasts(xp.eye(weights.shape[-1]))  # D'
        return Quadratic(-(precisions * contrasts) @ transposed.T, self._sandwich(transposed, precisions))

    def _sandwich(self, transposed: AnyArray, precisions: AnyArray) -> AnyArray:
        """Return D' diag(precisions) D. Where the contrasts are the weights, that needs no product."""
        scaled = transposed * precisions[..., None, :]
        return scaled if type(self).contrasts is Penalised.contrasts else scaled @ transposed.T

    def _modes(self, data: Quadratic, weights: np.ndarray) -> _Modes:
        data, prior = self.with_anchor(data, weights), self._penalty(weights)
        shares, basis = _generalised_eigh(prior.information, data.information + prior.information)
        of_modes, contrasts = self.contrasts(basis.mT), self.contrasts(weights)[..., None, :]
        energies, curvatures = self.energy(contrasts)
        of_prior = np.stack([of_modes**2, -contrasts * of_modes]) * curvatures  # The last axis has the contrasts.
        counts = np.ones(energies.size)
        if len(self._bounded_strengths()) == 1:
            of_prior, energies, counts = of_prior.sum(axis=-1, keepdims=True), energies.sum(), counts.sum()[None]
        of_data = np.array([np.maximum(1 - shares, 1e-12), times_vector(basis.mT, data.gradient)])
        return _Modes(basis, of_data, np.moveaxis(of_prior, -1, 1), np.ravel(energies), counts)


def _generalised_eigh(part: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the part's share of each mode's precision, and the modes. SciPy takes only one pair of matrices."""
    if whole.ndim == 2:
        from scipy.linalg import eigh

        return eigh(part, whole)
    whiten = np.linalg.inv(np.linalg.cholesky(whole))
    shares, turned = np.linalg.eigh(whiten @ part @ whiten.mT)
    return shares, whiten.mT @ turned


@as_pytree
@dataclass(frozen=True)
class Diagonalised(Coordinates):
    """The weights are the `origin` plus a multiple of each mode. Padding has no precision."""

    origin: Array  # (capacity,) or (groups, capacity)
    basis: FixedMatrix  # (..., capacity, capacity) with a row for each mode
    of_data: Array  # (2, ..., capacity) as in `_Modes`
    of_prior: Array  # (2, strengths, ..., capacity)

    @property
    def size(self) -> int:
        return self.origin.size

    def given(self, term: Penalised, data_weight: Array | float = 1.0) -> ToWeights:
        strengths, in_use = jnp.atleast_1d(term.strengths()), self.of_data[0] > 0
        of_prior = strengths * self.of_prior[:, 0] if len(strengths) == 1 else dot(strengths, self.of_prior)
        precision, gradient = data_weight * self.of_data + of_prior
        precision = jnp.where(in_use, precision, 1)

        def to_weights(white: Array, shift: Array | float) -> tuple[Array, Array]:
            white = white.reshape(self.origin.shape)
            multiples = (gradient + data_weight * shift) / precision + white / jnp.sqrt(precision)
            weights = self.origin + times_fixed(multiples, self.basis)
            terms = term.log_prior(weights) + jnp.where(in_use, white**2 - jnp.log(precision), 0) / 2
            return weights, sum_first_axis(terms.ravel())

        return to_weights


@dataclass(frozen=True)
class Basis(Penalised):
    """Some `functions` with independent normal weights. Their sd is `size`, or whatever `sd` makes of other fields."""

    size: Value = ShiftedLogNormal(np.log(0.3), 1.0)  # noqa: RUF009

    hyperparameters = ("size",)

    def sd(self) -> AnyArray:
        """Return one for all the weights, or along a last axis one for each. It is pure for JAX's arrays."""
        return self.size

    def strengths(self) -> AnyArray:
        return self.sd() ** -2.0

    def log_prior(self, weights: Array) -> Array:
        sd = self.sd()
        return -((weights / sd) ** 2) / 2 - jnp.log(sd)

    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        return self.sd() * rng.normal(size=(draws, size))
