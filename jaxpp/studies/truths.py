"""What the known truths of a study have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxpp.data.arguments import Intensity, Seed
from jaxpp.data.dataset import Dataset
from jaxpp.data.exposure import Exposure

_CELLS = 1 << 14
_DATA_SETS_TRIED = 9
_NEAR_START = np.geomspace(1e-12, 1e-3, 256)  # Further cuts, for a rate that is infinite there, as Weibull's can be.


class Truth(ABC):
    """A frozen dataclass of its arguments, which draws data and tells the metrics what they should find."""

    @abstractmethod
    def __call__(self, seed: Seed = 0) -> Dataset: ...

    def __getstate__(self) -> dict[str, object]:
        """It goes to a worker with every batch, and its tables are quicker to make again than to send."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _typical_data(self) -> Dataset | None:
        """Data such as it leads one to expect, from which a prior's defaults can be fixed. It may have none.

        Of a few data sets, they are the one with the middle number of events. Events that lay exactly as expected
        would look far smoother than any real ones.
        """
        return sorted(map(self, range(_DATA_SETS_TRIED)), key=len)[_DATA_SETS_TRIED // 2]

    @abstractmethod
    def _curve_for(self, data: Dataset) -> Intensity:
        """Return what `Posterior.intensity` estimates, in a fit to these data."""

    def _coefficients_for(self, data: Dataset) -> Mapping[str, float]:
        """Return the true coefficients, by the names that they have in a fit to these data."""
        return {}


class Integral(NamedTuple):
    """A rate's integral from the start of the unit interval, which is taken to be linear between the knots."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rate: Callable[[np.ndarray], np.ndarray], exposure: Exposure) -> Self:
        """Integrate the rate times the exposure by the midpoint rule. The rate is not called in a gap."""
        knots = np.unique(np.concatenate([np.linspace(0, 1, _CELLS + 1), _NEAR_START, exposure.knots]))
        middles = (knots[1:] + knots[:-1]) / 2
        masses = np.diff(knots) * exposure.at(middles)
        masses[masses > 0] *= rate(middles[masses > 0])
        return cls(knots, np.append(0, np.cumsum(masses)))

    @property
    def total(self) -> float:
        return float(self.values[-1])

    def up_to(self, positions: np.ndarray) -> np.ndarray:
        return np.interp(positions, self.knots, self.values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Return the positions at which the integral reaches these values."""
        return np.interp(values, self.values, self.knots)
