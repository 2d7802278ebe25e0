"""The ready metrics themselves. Each scores any number of fits at once, from their summaries on cells."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from jaxpp.data.arguments import Intensity
from jaxpp.data.functions import evaluate
from jaxpp.posterior.cells import Cells
from jaxpp.posterior.posterior import Posterior, cells_of


class Ready(ABC):
    """It can also be called on one `Posterior`, as a user's metric is."""

    @property
    def is_pointwise(self) -> bool:
        """Whether it uses no band. Each fit must find its own band, and may need more draws for it."""
        return not getattr(self, "simultaneous", False)

    def __call__(self, posterior: Posterior) -> float:
        return float(self.of(cells_of(posterior))[0])

    @abstractmethod
    def of(self, cells: Cells) -> np.ndarray:
        """Return a value for each fit."""


@dataclass(frozen=True)
class SquaredError(Ready):
    truth: Intensity

    def of(self, cells: Cells) -> np.ndarray:
        return _integral((cells.mean - evaluate(self.truth, cells.places, "truth")) ** 2, cells)


@dataclass(frozen=True)
class KullbackLeibler(Ready):
    truth: Intensity

    def of(self, cells: Cells) -> np.ndarray:
        from scipy.special import kl_div

        return _integral(kl_div(evaluate(self.truth, cells.places, "truth"), cells.mean), cells)


@dataclass(frozen=True)
class Coverage(Ready):
    truth: Intensity
    level: float
    simultaneous: bool

    def of(self, cells: Cells) -> np.ndarray:
        lower, upper = cells.band(self.level) if self.simultaneous else cells.interval(self.level)
        truth = evaluate(self.truth, cells.places, "truth")
        inside = (lower <= truth) & (truth <= upper)
        return 1.0 * inside.all(axis=1) if self.simultaneous else _integral(inside, cells) / cells.sizes.sum()


@dataclass(frozen=True)
class BandWidth(Ready):
    level: float
    simultaneous: bool

    def of(self, cells: Cells) -> np.ndarray:
        lower, upper = cells.band(self.level) if self.simultaneous else cells.interval(self.level)
        return _integral(upper - lower, cells) / cells.sizes.sum()


def _integral(values: np.ndarray, cells: Cells) -> np.ndarray:
    """A matrix product could round a fit's sum differently in another batch."""
    return np.multiply(values, cells.sizes, order="C").sum(axis=1)
