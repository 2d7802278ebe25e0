"""Data as a table of cells, on each of which the linear predictor is constant."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.arrays import capacity_for, padded_leaf
from jaxpp.numerics.either import AnyArray


class Predictor(NamedTuple):
    """The numbers from which the cells work out their linear predictor. Any of the three may be absent."""

    log_levels: AnyArray  # (bins,) They must be finite even where nothing was observed.
    coefficients: AnyArray  # (features,)
    departures: AnyArray = None  # (groups, own features) coefficients that act only on the cells of their group


class Quadratic(NamedTuple):
    """A log likelihood to second order in a displacement d: gradient' d - d' information d / 2."""

    gradient: AnyArray
    information: AnyArray


class InGroups(NamedTuple):
    """The rest of that expansion, where there are departures. No cell has two groups, so none informs on both."""

    gradient: np.ndarray  # (groups, own features)
    information: np.ndarray  # (groups, own features, own features)
    cross: np.ndarray  # (groups, own features, features) the information that they share with the coefficients


class Cells(ABC):
    """A pytree that gives each unit of a likelihood its expected count. Padding has no exposure and no events.

    Derivatives are in the log levels and then the coefficients. They are written by hand, so that the host need not
    compile, and tests hold them to `log_likelihood`.
    """

    events: Array  # (units,) each one's count

    @abstractmethod
    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        """Evaluate it up to a constant. Pure."""

    @abstractmethod
    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """Expand the log likelihood about a predictor. The cells must not be padded yet."""

    def expand_in_groups(self, predictor: Predictor, likelihood: Likelihood) -> InGroups | None:
        """Do the same for any departures."""
        return None

    @abstractmethod
    def log_risks(self, predictor: Predictor) -> AnyArray:
        """Return what the coefficients and the departures add to the linear predictor, anywhere in the table."""

    @property
    @abstractmethod
    def products(self) -> int:
        """The multiplications in one evaluation, if they are many."""

    @property
    @abstractmethod
    def needs_float64(self) -> bool:
        """Whether float32 would round the log likelihood by a good part of 1."""


class OfUnits(Cells):
    """Cells for which Newton's method also finds the likelihood's own parameters, from these two methods."""

    @abstractmethod
    def log_factor(self, predictor: Predictor, likelihood: Likelihood) -> AnyArray:
        """Return the part of the log likelihood that depends on those parameters."""

    @abstractmethod
    def gradient(self, predictor: Predictor, likelihood: Likelihood) -> AnyArray:
        """Return just the gradient of `expand`."""


class OnBins(OfUnits):
    """Cells that are bins of time by rows of covariates.

    The predictor in a cell is its bin's log level plus the coefficients times its row. So it is held as those two
    vectors, and the whole table is never written out.
    """

    design: Array  # (features, rows) the centred covariates, and any functions of them

    def log_risks(self, predictor: Predictor) -> AnyArray:
        return predictor.coefficients @ self.design

    @abstractmethod
    def in_bins(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's events, and its exposure with every row weighted by its relative risk."""

    @abstractmethod
    def padded(self, capacity: int) -> Self:
        """Pad the bins to `capacity`, and every other axis to one of a few sizes."""


def room_for(size: int) -> int:
    """Small sizes vary much from one simulated data set to the next, and padding them costs little."""
    return max(16, 1 << (size - 1).bit_length()) if size <= 512 else capacity_for(size)


def padded_row(values: Array) -> Array:
    """Pad the last axis to one of a few sizes."""
    return padded_leaf(np.asarray(values), room_for(values.shape[-1]))
