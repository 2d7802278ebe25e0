"""What a user chose for a mixture, in one form for both models."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from jaxpp.models.coefficients import CoefficientPrior
from jaxpp.models.level import VAGUE, LevelPrior
from jaxpp.numerics.priors import Distribution, Hyperparameter
from jaxpp.papers.mixture.samplers.target import TotalCountPrior
from jaxpp.papers.mixture.smoothing import Kernel


class Structure(NamedTuple):
    """Choices that leave the posterior alone. None leaves one to the data, and problems that are stacked share them."""

    bundled: bool | None = None  # whether a row may hold many events
    panels: bool | None = None  # whether the subjects at risk are integrated by panels
    marginal_hmc: bool | None = None  # whether the blocked sampler has that move
    labels: bool | None = None  # whether it keeps labels beside that move. If given, the move has its finest grid.
    splits: bool | None = None  # whether the urn splits and merges clusters


class Arguments(NamedTuple):
    """None stands for a default."""

    kernel: Kernel | None
    mass: Hyperparameter | None
    scale: Hyperparameter | None
    base: Distribution | None
    atoms: int | None
    sampler: str
    relative_scale: Callable[..., ArrayLike] | None = None  # a scale that is a function of place; `scale` is then 1
    coefficients: CoefficientPrior = None
    total_count: TotalCountPrior | None = None  # for the shrinkage prior
    least_mass: float = 0.0  # above which that prior's default mass must stay
    structure: Structure = Structure()
    level: LevelPrior = VAGUE  # from which the scale's default follows
