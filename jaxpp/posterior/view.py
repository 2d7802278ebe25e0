"""What a `Posterior` asks of the way its fit is held: as draws, or in closed form."""

from typing import Any

from jaxpp.posterior.counts import PredictiveCount
from jaxpp.posterior.estimate import Estimate
from jaxpp.posterior.regions import Regions


class View:
    """Answers in the user's units."""

    data: Any
    reader: Any

    def given(self, covariates: Any) -> "View":
        """The view for these covariates."""
        if covariates is not None:
            raise ValueError("This fit has no covariates, so leave `covariates` unset.")
        return self

    def rate(self, x: Any, *, normalised: bool = False) -> Estimate:
        """The intensity, or if `normalised` the density."""
        raise NotImplementedError

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        """The integral over each region, or if `survival` the probability of no event there."""
        raise NotImplementedError

    def count(self, region: Regions) -> PredictiveCount:
        """The predictive count in one region."""
        return PredictiveCount(self.mass(region))

    def mixing_mass(self, region: Any) -> Estimate:
        """A mixture's mixing measure of a region of atoms."""
        raise ValueError("Only a KernelMixture or ShrinkageMixture fit has a mixing measure.")

    def simulate(self, seed: Any) -> Any:
        """A predictive data set."""
        raise NotImplementedError

    def log_score(self, new: Any) -> float:
        """The log mean likelihood of new data."""
        raise NotImplementedError

    def quadrature(self) -> tuple[Any, Any]:
        """Times or places that resolve the intensity over the window or one period, and the size each stands for."""
        raise ValueError("This fit has no intensity to integrate.")

    def learned(self) -> dict[str, Estimate]:
        """The learned hyperparameters."""
        return {}

    def constants(self) -> dict[str, Any]:
        """The fixed ones."""
        return {}

    def profile(self) -> dict[str, Estimate]:
        """The curve at a few evenly spread places, under its name."""
        raise NotImplementedError

    def plot(self, ax: Any, color: Any, kind: str) -> Any:
        """Draw the fit."""
        raise NotImplementedError
