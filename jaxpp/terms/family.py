"""The draws of a sum of terms on a line: a step function on fixed bins, which the covariates multiply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.models.protocols import Family, HasRegression, OnFixedBins
from jaxpp.models.step_functions import FixedBins
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.term import Term, features


class Draw(NamedTuple):
    log_levels: Array  # (capacity,) the sum of the terms of time, which is the log intensity at the mean covariates
    coefficients: Array  # (features,) the weights of the terms of the covariates, with the linear effects last
    likelihood: Likelihood  # with the values of its parameters


@as_pytree
@dataclass(frozen=True)
class ProportionalBins(Family[Draw], OnFixedBins[Draw], HasRegression[Draw]):
    baseline: FixedBins
    curved: tuple[Term, ...] = ()  # the terms of the covariates, other than their linear effects

    def at(self, draw: Draw, x: Array) -> Array:
        return self.baseline.at(draw.log_levels, x)

    def watched(self, draw: Draw, x: Array) -> Array:
        return self.baseline.watched(draw.log_levels, x)

    def integral(self, draw: Draw, intervals: Array) -> Array:
        return self.baseline.integral(draw.log_levels, intervals)

    def shape_only(self, draw: Draw) -> Draw:
        return draw._replace(log_levels=self.baseline.shape_only(draw.log_levels))

    def breaks(self) -> np.ndarray:
        return self.baseline.breaks()

    def likelihood(self, draws: Draw) -> Likelihood:
        return draws.likelihood

    def log_levels(self, draws: Draw) -> np.ndarray:
        return self.baseline.log_levels(draws.log_levels)

    def is_proportional(self) -> bool:
        return True

    def coefficients(self, draws: Draw) -> np.ndarray:
        return np.asarray(draws.coefficients)

    def features(self, centred: np.ndarray) -> np.ndarray:
        return np.hstack([features(self.curved, centred), centred])
