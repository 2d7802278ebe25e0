"""The contract for a posterior that has a closed form. It continues `protocols`, and is in the same units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Times
from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.overlay import AnyPieces, Partition
from jaxpp.models.protocols import Family, Sample
from jaxpp.models.reports import Defaults

Features = Callable[[np.ndarray], np.ndarray]  # from (terms,) scales to (terms, features), and 0 at scale 0
Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from positions and scales to (terms, features)

NO_INTENSITY = (
    "A gamma process is a discrete measure, so it has no intensity or density. "
    "Use `cumulative` or `expected_count`, or a model such as GammaChain."
)


class ClosedForm(ABC):
    """A posterior that mixes components, under each of which a region's mass is a sum of independent gamma variates.

    Moments, Laplace transforms and predictive counts are then all sums over the terms of shape times a function of
    scale.
    """

    weights: np.ndarray  # (components,) their probabilities

    @abstractmethod
    def sums(self, pieces: Any, owners: int, features: Features) -> np.ndarray:
        """Return (components, owners, features): each region's sum of shape times `features(scale)`.

        The `pieces` are `Pieces`, or in the plane they may be `Shapes`.
        """

    @abstractmethod
    def regions_at_once(self) -> int:
        """Say how many regions `sums` should be given in one call."""

    @abstractmethod
    def constants(self) -> Mapping[str, object]:
        """Return by name the hyperparameters that were fixed, or chosen from the data."""


class HasClosedForm(ABC):
    """A model whose posterior needs no sampling, at least under some of its settings."""

    @abstractmethod
    def closed_form(self, data: Dataset) -> ClosedForm | None:
        """Return the posterior, or None if it must be sampled."""

    @abstractmethod
    def write_closed_form(self, posterior: Any) -> Mapping[str, object]:
        """Return named arrays and numbers for a saved file. Raises a `TypeError` if they would need code."""

    @abstractmethod
    def read_closed_form(self, saved: Mapping[str, Any], data: Data) -> ClosedForm:
        """Invert `write_closed_form`."""


class ClosedFormSteps(ClosedForm):
    """A posterior of step functions on a line, with a component for each of some binnings."""

    bins: np.ndarray  # (components,) their numbers of bins
    family: Family  # evaluates the draws of `sample`
    defaults: Defaults  # what the model has to say about its default prior

    @abstractmethod
    def levels(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (components, positions) shapes and scales of the intensity."""

    @abstractmethod
    def sample(self, shape: tuple[int, int], seed: np.ndarray) -> Sample:
        """Return independent draws, with the leading axes `shape`."""

    @abstractmethod
    def log_predictive(self, new: LineData) -> float:
        """Return the log mean likelihood of new event times that are on the fitted timeline."""

    @abstractmethod
    def evidence_table(self) -> pd.DataFrame:
        """Return each component's `log_evidence`, `probability` and prior `rate`, in the user's units."""

    @abstractmethod
    def log_evidence(self, counts: np.ndarray) -> np.ndarray:
        """Return the log evidence for any `counts` of equal bins, or NaN where the data allow no such bins."""


class RandomMeasure(ClosedForm):
    """A posterior that is a weighted gamma process, and so has no intensity."""

    data: Data

    @property
    @abstractmethod
    def atoms(self) -> np.ndarray:
        """The (events, axes) positions at which the shape measure has a unit atom."""

    @abstractmethod
    def places(self, positions: np.ndarray) -> Times:
        """Return (points, axes) positions as a user's function expects them."""

    @abstractmethod
    def grid(self, pieces: AnyPieces) -> Partition:
        """Return cells on which these regions and the exposure are constant."""

    @abstractmethod
    def cell_gammas(self, grid: Partition) -> tuple[np.ndarray, np.ndarray]:
        """Return the shape and scale of the gamma with each cell's mean and variance: exact for a constant scale."""

    @abstractmethod
    def integral(self, pieces: AnyPieces, owners: int, integrand: Integrand) -> np.ndarray:
        """Integrate against the posterior shape measure over each region."""

    @abstractmethod
    def predict(self, exposure: float, rng: np.random.Generator) -> np.ndarray:
        """Draw the positions of new events, with repeats, under a constant exposure everywhere."""

    @abstractmethod
    def updated(self, new: Data) -> Self:
        """Take in new data that are aligned with the fitted ones."""

    @abstractmethod
    def convolved(self, other: Self, times: np.ndarray) -> list[float]:
        """Return the two mean measures' product of the pairs whose sum is at most each time."""


class IsMeasure(HasClosedForm):
    """A model whose closed form is always a `RandomMeasure`."""
