"""Terms with no hyperparameter: the linear effects of the covariates, and a constant."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.hyperparameters import support_bounds
from jaxpp.likelihoods.cells import Quadratic
from jaxpp.models.coefficients import (
    CoefficientPrior,
    Coefficients,
    coefficients_of,
    draw_coefficients,
    normal_stand_in,
)
from jaxpp.numerics.arrays import as_leaf, dot
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.priors import is_learned
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.term import FROM_DATA, Coordinates, Gaussian, Layout, Term, ToWeights


@dataclass(frozen=True, kw_only=True)
class Unpenalised(Term):
    """In the approximation, independent normals stand in for its prior."""

    mean: Array = FROM_DATA  # (weights,)
    sd: Array = FROM_DATA  # (weights,) 0 for a weight that is fixed

    @abstractmethod
    def log_prior(self, weights: Array) -> Array:
        """Return the exact log prior, up to a constant. Pure."""

    def condition(self, data: Quadratic, weights: AnyArray) -> Gaussian:
        """With S the diagonal of the sds, the covariance is S (I + S information S)^-1 S, whatever the units."""
        xp = namespace(weights)
        scales = xp.outer(self.sd, self.sd)
        covariance = scales * xp.linalg.inv(xp.eye(len(weights)) + scales * data.information)
        prior_gradient = (self.mean - weights) / xp.where(self.sd > 0, self.sd, 1) ** 2
        return Gaussian(covariance @ (data.gradient + prior_gradient), covariance)

    def coordinates(self, data: Quadratic, weights: np.ndarray, capacity: int) -> tuple[Coordinates, np.ndarray]:
        step, covariance = self.condition(data, weights)
        root = np.linalg.cholesky(covariance) if np.any(self.sd) else np.empty((len(weights), 0))
        return Affine(as_leaf(weights + step), as_leaf(root)), covariance


@as_pytree
@dataclass(frozen=True)
class Affine(Coordinates):
    """The weights are `centre` + shift + `root` x the white coordinates."""

    centre: Array  # (weights,)
    root: Array  # (weights, white)

    scatter = 0.0  # A prior with bounds is sure to allow the centre.

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def weights(self, white: Array, shift: Array | float) -> Array:
        return self.centre + shift + dot(self.root, white)

    def given(self, term: Unpenalised, data_weight: Array | float = 1.0) -> ToWeights:
        def to_weights(white: Array, shift: Array | float) -> tuple[Array, Array]:
            weights = self.weights(white * data_weight**-0.5, shift)
            return weights, term.log_prior(weights) + (dot(white, white) - self.size * jnp.log(data_weight)) / 2

        return to_weights


@as_pytree
@dataclass(frozen=True)
class Linear(Unpenalised):
    """Its weights are the regression coefficients. The argument is `coefficients` of `GammaChain`."""

    prior: CoefficientPrior = None  # until `on` has read it
    coefficients: Coefficients = FROM_DATA

    of_time = False

    def on(self, layout: Layout) -> Self:
        coefficients = coefficients_of(self.prior, layout.data)
        assert coefficients is not None
        return self.under(coefficients)

    def under(self, coefficients: Coefficients) -> Self:
        """Return this term with the prior that was read."""
        fixed = np.asarray(coefficients.centre), np.zeros(len(coefficients.centre))
        mean, sd = map(as_leaf, normal_stand_in(coefficients) if coefficients.learned else fixed)
        return replace(self, prior=None, coefficients=coefficients, mean=mean, sd=sd)

    def functions(self, where: np.ndarray) -> np.ndarray:
        return where

    def start(self, size: int, level: float) -> np.ndarray:
        return np.asarray(self.coefficients.centre)

    def log_prior(self, weights: Array) -> Array:
        return self.coefficients.log_prior(weights).sum() if self.coefficients.learned else jnp.zeros((), weights.dtype)

    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        return draw_coefficients(self.coefficients, rng, draws)

    def revised(self, mean: np.ndarray, variance: np.ndarray) -> Self | None:
        """Take a step of expectation propagation: move the stand-in for a prior with bounds, so that each coefficient
        gets the moments of its approximate posterior when that is cut off at them.
        """
        prior = self.coefficients.prior
        if not is_learned(prior) or np.all(np.isinf(bounds := np.broadcast_arrays(*support_bounds(prior)))):
            return None
        from scipy.stats import truncnorm

        sd = np.sqrt(variance)
        lower, upper = (np.clip((bound - mean) / sd, -300, 300) for bound in bounds)
        new_mean, new_variance = truncnorm.stats(np.minimum(lower, 299), np.maximum(upper, -299), mean, sd)
        new_mean = np.clip(new_mean, bounds[0] + 1e-3 * sd, bounds[1] - 1e-3 * sd)
        precision = self.sd**-2.0 + np.maximum(1 / new_variance - 1 / variance, 0)
        times_mean = self.mean / self.sd**2 + new_mean / new_variance - mean / variance
        return replace(self, mean=times_mean / precision, sd=precision**-0.5)

    def reported(self, weights: AnyArray) -> dict[str, AnyArray]:
        return {"coefficients": weights} if self.coefficients.learned else {}

    def fixed(self) -> dict[str, AnyArray]:
        return {} if self.coefficients.learned else {"coefficients": self.coefficients.centre}


@as_pytree
@dataclass(frozen=True)
class Constant(Unpenalised):
    """The overall level, for a sum in which no other term holds it."""

    def on(self, layout: Layout) -> Self:
        assert layout.level is not None
        mean, sd = layout.level.log_level(layout.exposure.sum(), layout.data.timeline.length), layout.level.sd
        return replace(self, mean=as_leaf(np.array([mean])), sd=as_leaf(np.array([sd])))

    def functions(self, where: np.ndarray) -> np.ndarray:
        return np.ones((len(where), 1))

    def log_prior(self, weights: Array) -> Array:
        return -jnp.sum(((weights - self.mean) / self.sd) ** 2) / 2

    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        return rng.normal(self.mean, self.sd, (draws, 1))
