"""The contract of a model whose rate is a product of named effects, each of which a user can ask for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.interface import Data
from jaxpp.data.lattice import Lattice

PLACE = ("x", "y")  # the columns of a frame that hold a place on a map, as the position of its cell's middle
SLICES = 24  # of the time window, within each of which a changing map is taken to stand still


class NamedTerm(ABC):
    """A term as a user writes it. `jaxpp.terms` has them."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The name of its effect, which `Posterior.effect` also takes."""


class Effect(NamedTuple):
    """One factor of the rate."""

    name: str
    kind: Literal["trend", "cycle", "smooth", "field", "levels", "linear"]
    columns: tuple[str, ...] = ()  # the covariates that it is a function of. With none, it is a function of time.
    period: float | None = None  # of a cycle, in the data's unit
    by: tuple[str, ...] = ()  # covariates whose levels each depart from it
    per: str | None = None  # a numeric covariate, if this is how that one's effect varies


class FittedTerms(ABC):
    """Evaluates all draws with NumPy. Results have a row for each place and a column for each draw.

    A `frame` has the covariates at each place. One that it lacks stands at its mean, or at the average of its levels.
    """

    effects: tuple[Effect, ...]
    levels: Mapping[str, tuple[Any, ...]]  # of each covariate that has such
    means: Mapping[str, float]  # of each of the others
    frame: pd.DataFrame  # the fitted covariates
    lattice: Lattice | None  # of a map, on whose cells the fields are constant
    coefficient_names: list[str]
    varying: list[str]  # the covariates that some function of time is `by`
    step: float  # the length, on the unit interval, over which the rate may be taken for that at the middle

    @abstractmethod
    def find(self, term: object) -> Effect:
        """Return the effect that a user means by a term, its name or its number."""

    @abstractmethod
    def log_rates(self, positions: np.ndarray, frame: pd.DataFrame, *, with_swings: bool = True) -> np.ndarray:
        """Return the log intensity on the unit interval. A trend's fast swings may be left out."""

    @abstractmethod
    def log_curves(self, positions: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """Return the constant and the functions of time among those, which need only the `varying` covariates."""

    @abstractmethod
    def log_risks(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the rest, but for a map's change."""

    @abstractmethod
    def log_changes(self, times: np.ndarray, frame: pd.DataFrame) -> Iterator[np.ndarray | float]:
        """Yield that change at each of these positions in time."""

    @abstractmethod
    def log_factors(self, effect: Effect, positions: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """Return the log of one effect. For a cycle, the positions are shares of its period."""


class HasTerms(ABC):
    """A family whose draws are the weights of such terms."""

    @abstractmethod
    def fitted_terms(self, data: Data, draws: Any) -> FittedTerms:
        """Take draws whose arrays have one leading axis."""


class FitsRows(ABC):  # noqa: B024
    """A model whose counts need not be Poisson, so that it is judged on whole rows and not on thinned ones."""
