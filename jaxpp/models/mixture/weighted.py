"""The weighted gamma kernel mixture of Ishwaran and James (2004), as users meet it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxpp.hyperparameters import positive_or_prior
from jaxpp.models.mixture.build import build
from jaxpp.models.mixture.common import Mixture
from jaxpp.models.mixture.observed import Observed
from jaxpp.numerics.priors import is_learned
from jaxpp.samplers.mixture.target import Problem


@dataclass(frozen=True)
class KernelMixture(Mixture):
    """A sum of kernels, whose places and weights are a weighted gamma process. It is the default but for `Events`.

    It suits clustered patterns and smooth curves, and can keep a curve monotone, U-shaped or single-peaked.
    Covariates z multiply it by exp(theta (z - their mean)), unless your own kernel takes them.

    If the events crowd into a small part of a line, and the kernel's width and the base are left to their defaults, the
    mixture lives on a rescaled time that stretches that part. `bandwidth` is then on that scale, as the summary says.

    Args:
        kernel: One of `jaxpp.kernels`, or your own. The default is `Gaussian()`, or with a period `VonMises()`.
        mass: The total of the paper's alpha. More mass means more and lighter atoms. The default learns it.
        scale: The paper's beta: a number, a distribution, or a function of an atom's place. The default learns it.
        base: The NumPyro distribution of an atom's place. The default is uniform on the window and on a margin around
            it, as far as the kernel reaches, so that the intensity does not sag at the edges.
        coefficients: The prior of theta in the covariates' own units: one NumPyro distribution for each or for all, or
            numbers that fix it. By default each is normal around 0, with an sd of 2.5 over its covariate's sd.
        atoms: The paper's N. For the urn it counts only the fresh atoms in each draw. By default the fit chooses, and
            runs again with more if they were too few.
        sampler: `"urn"` truncates nothing, and `"blocked"` and `"stick"` are faster on large data. `"auto"` takes the
            urn on small data unless `atoms` is given, and else `"blocked"`.
    """

    kernel: Any = None
    _: KW_ONLY
    mass: Any = None
    scale: Any = None
    base: Any = None
    coefficients: Any = None
    atoms: int | None = None
    sampler: str = "auto"

    def __post_init__(self) -> None:
        self._check()
        if not callable(self.scale) or is_learned(self.scale):
            object.__setattr__(self, "scale", positive_or_prior(self.scale, "scale"))

    def prepare(self, data: Any) -> Problem:
        return build(self, Observed.of(data, type(self).__name__), coefficients=self.coefficients)
