"""The weighted gamma kernel mixture of Ishwaran and James (2004), as users meet it."""

from dataclasses import KW_ONLY, dataclass

from jaxpp.data.arguments import Intensity
from jaxpp.hyperparameters import positive_or_prior
from jaxpp.models.coefficients import CoefficientPrior
from jaxpp.models.registry import built_in
from jaxpp.numerics.priors import Distribution, Hyperparameter, is_learned
from jaxpp.papers.mixture.arguments import Arguments
from jaxpp.papers.mixture.common import Mixture
from jaxpp.papers.mixture.smoothing import Kernel


@built_in("kernel-mixture", for_maps=True)
@dataclass(frozen=True)
class KernelMixture(Mixture):
    """A sum of kernels with random places and weights. It is the default for points and for data on subjects.

    It suits clustered patterns and smooth curves, and can keep a curve monotone, U-shaped or single-peaked. A kernel's
    place is called an atom, and the atoms and their weights form a gamma process. Covariates multiply the intensity,
    unless your own kernel takes them.

    If the events crowd into a small part of a line, and the kernel's width and the base are left to their defaults, the
    mixture lives on a rescaled time that stretches that part. `bandwidth` is then on that scale, as the summary says.

    Args:
        kernel: One of `jaxpp.kernels`, or your own. The default is `Gaussian()`, or with a period `VonMises()`.
        mass: The gamma shape of the weights' total. More mass means more and lighter atoms. The default learns it.
        scale: The gamma scale of the weights: a number, a NumPyro distribution, or a function of an atom's place. The
            default learns it.
        base: The NumPyro distribution of an atom's place. The default is uniform on the window and on a margin around
            it, as far as the kernel reaches, so that the intensity does not sag at the edges.
        coefficients: As for `GammaChain`.
        atoms: How many atoms stand in for the infinitely many of the prior. For the urn it counts only those that hold
            no event. By default the fit chooses, and runs again with more if they were too few.
        sampler: `"urn"` truncates nothing, and `"blocked"` and `"stick"` are faster on large data. `"auto"` takes the
            urn for small data on a CPU, unless they are smooth or `atoms` is given. Otherwise it takes `"blocked"`.

    Example:
        >>> post = pp.fit(pp.datasets.coal(), pp.KernelMixture())
        >>> lower, upper = post.params["bandwidth"].interval()
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    mass: Hyperparameter | None = None
    scale: Hyperparameter | Intensity | None = None
    base: Distribution | None = None
    coefficients: CoefficientPrior = None
    atoms: int | None = None
    sampler: str = "auto"

    def __post_init__(self) -> None:
        self._check()
        if is_learned(self.scale) or not callable(self.scale):
            object.__setattr__(self, "scale", positive_or_prior(self.scale, "scale"))

    def _arguments(self) -> Arguments:
        common = Arguments(self.kernel, self.mass, 1.0, self.base, self.atoms, self.sampler)._replace(
            coefficients=self.coefficients, level=self._level
        )
        if not is_learned(self.scale) and callable(self.scale):
            return common._replace(relative_scale=self.scale)
        return common._replace(scale=self.scale)
