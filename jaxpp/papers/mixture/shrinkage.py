"""Komaki's shrinkage priors, as users meet them."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxpp.data.values import as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import positive_or_prior, real_or_prior, support_bounds
from jaxpp.models.level import FEW_EVENTS, PRIOR_EVENTS, VAGUE
from jaxpp.models.registry import built_in
from jaxpp.numerics.priors import Distribution, Hyperparameter, is_learned
from jaxpp.papers.mixture.arguments import Arguments
from jaxpp.papers.mixture.build import Problem
from jaxpp.papers.mixture.common import Mixture
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers.target import TotalCountPrior
from jaxpp.papers.mixture.smoothing import Kernel, takes_theta


@built_in("shrinkage-mixture", for_maps=True)
@dataclass(frozen=True)
class ShrinkageMixture(Mixture):
    """A mixture of kernels for the intensity's shape, times an independent total count that is shrunk.

    It is made for predicting a new pattern from few events. Each kernel is rescaled to be a density on the window, and
    the shape is a Dirichlet process mixture of those. The window must have been watched evenly.

    Args:
        kernel: As for `KernelMixture`.
        mass: The concentration of the Dirichlet process. More mass means more and lighter atoms. The default learns it.
        shrinkage: A number below the mass. The total's gamma prior has the shape mass - shrinkage. 0 gives a plain
            gamma process. The default is mass - 1. With a fixed mass and an infinite scale, that predicts better than
            any smaller value, whatever the truth. If the mass and the scale are left unset too, under ten events get
            mass - 0.6, whose intervals cover better.
        scale: The scale of the total's gamma prior. Infinity makes that prior improper, and free of units.
        base: As for `KernelMixture`.
        atoms: As for `KernelMixture`.
        sampler: As for `KernelMixture`.

    Example:
        >>> model = pp.ShrinkageMixture(pp.kernels.VonMises(concentration=5), mass=6)
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    mass: Hyperparameter | None = None
    shrinkage: float | None = None
    scale: Hyperparameter | None = math.inf
    base: Distribution | None = None
    atoms: int | None = None
    sampler: str = "auto"

    _takes_exposure = False

    def __post_init__(self) -> None:
        self._check()
        if callable(self.scale) and not is_learned(self.scale):
            raise ValueError(
                "ShrinkageMixture's scale belongs to the total count, so it cannot be a function of place."
            )
        if not (isinstance(self.scale, float | np.floating) and self.scale == math.inf):
            object.__setattr__(self, "scale", positive_or_prior(self.scale, "scale"))
        if is_learned(self.shrinkage):
            raise ValueError("shrinkage cannot be learned: only the one total count would inform it. Give a number.")
        object.__setattr__(self, "shrinkage", real_or_prior(self.shrinkage, "shrinkage"))
        if self.shrinkage is None or self.mass is None:
            return
        if is_learned(self.mass):
            if (least := float(support_bounds(self.mass)[0])) < self.shrinkage:
                raise ValueError(f"shrinkage must stay below the mass, but the mass's prior reaches down to {least:g}.")
        elif self.shrinkage >= self.mass:
            raise ValueError(f"shrinkage must be below the mass, {self.mass:g}; not {self.shrinkage:g}.")

    def constants(self, problem: Problem) -> Mapping[str, object]:
        fixed = {name: value for name, value in super().constants(problem).items() if value != math.inf}
        shrinkage = self.mass - 1 if self.shrinkage is None and isinstance(self.mass, float) else self.shrinkage
        return fixed if shrinkage is None else {**fixed, "shrinkage": shrinkage}

    def risk_difference(self, total: float, observed: float = 1, future: float = 1) -> float:
        """Compute how much better this prior predicts a new pattern than the same prior with `shrinkage=0`.

        The mass and the scale must be numbers. The shape of the true intensity does not enter.

        Args:
            total: The true expected count of one replicate.
            observed: The number of replicates that are fitted.
            future: The number of replicates that are predicted.

        Returns:
            The fall in Kullback-Leibler risk, which is the gain in the expected log score.

        Example:
            >>> round(pp.ShrinkageMixture(mass=2 * np.pi).risk_difference(total=4 * np.pi), 3)
            0.482
        """
        from scipy.integrate import quad
        from scipy.stats import poisson

        if not isinstance(self.mass, float) or not isinstance(self.scale, float):
            raise ValueError("The risk difference is exact only for a fixed mass and scale. Give numbers for both.")
        total, start = as_positive(total, "total"), as_positive(observed, "observed")
        of_mass, offset = self._total_shape()
        plain, shrunk, rate = self.mass, of_mass * self.mass + offset, 1 / self.scale

        def per_replicate(time: float) -> float:
            mean = time * total
            counts = np.arange(max(0, int(mean - 12 * mean**0.5)), int(mean + 12 * mean**0.5) + 40)
            gap = np.average(np.log1p((plain - shrunk) / (counts + shrunk)), weights=poisson.pmf(counts, mean))
            return (plain - shrunk) / (time + rate) - total * gap

        return quad(per_replicate, start, start + as_positive(future, "future"), epsabs=1e-11)[0]

    def _total_shape(self) -> tuple[float, float]:
        """The prior shape of the total, as a multiple of the mass and a constant."""
        return (0.0, 1.0) if self.shrinkage is None else (1.0, -self.shrinkage)

    def _arguments(self) -> Arguments:
        return Arguments(self.kernel, self.mass, self.scale, self.base, self.atoms, self.sampler)._replace(
            least_mass=max(self.shrinkage or 0, 0), level=self._level
        )

    def _read(self, observed: Observed) -> tuple[Arguments, Observed]:
        watched = observed.watched
        if observed.data.covariate_sets or takes_theta(self.kernel):
            raise DataError("ShrinkageMixture takes no covariates or coefficients. Use KernelMixture.")
        if np.ptp(watched.weight) > 1e-9 * watched.weight.max():
            raise DataError(
                "ShrinkageMixture needs even exposure, but some times or phases were watched more than others. "
                "Use KernelMixture, or with a period a window of whole cycles."
            )
        has_defaults = self.mass is None and self.shrinkage is None and self.scale == math.inf and self._level == VAGUE
        shape = (0.0, PRIOR_EVENTS) if has_defaults and len(observed.data) < FEW_EVENTS else self._total_shape()
        total_count = TotalCountPrior(*shape, float(watched.weight[0]))
        return self._arguments()._replace(total_count=total_count), observed.unweighted()
