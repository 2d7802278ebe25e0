"""Step functions on fixed bins that covariates and a frailty multiply."""

from dataclasses import dataclass, field

import numpy as np
from jax import Array

from jaxpp.models.protocols import Family, HasFrailty, HasRegression, OnFixedBins
from jaxpp.models.step_functions import FixedBins
from jaxpp.numerics.trees import as_pytree
from jaxpp.samplers.joint.target import RegressionDraw as Draw


@as_pytree
@dataclass(frozen=True)
class ProportionalBins(Family[Draw], OnFixedBins[Draw], HasRegression[Draw], HasFrailty[Draw]):
    baseline: FixedBins
    with_frailty: bool = field(metadata={"static": True})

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

    def log_levels(self, draws: Draw) -> np.ndarray:
        return self.baseline.log_levels(draws.log_levels)

    def is_proportional(self) -> bool:
        return True

    def coefficients(self, draws: Draw) -> np.ndarray:
        return np.asarray(draws.coefficients)

    def frailty_variances(self, draws: Draw) -> np.ndarray | None:
        return np.asarray(draws.frailty) if self.with_frailty else None
