"""Data as a table of cells, on each of which the linear predictor is constant.

The cells are bins of time by rows of covariates. The predictor in a cell is its bin's log level plus the coefficients
times its row. So it is held as those two vectors, and the whole table is never written out.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.arrays import capacity_for, padded_leaf
from jaxpp.numerics.either import AnyArray


class Predictor(NamedTuple):
    log_levels: AnyArray  # (bins,) They must be finite even where nothing was observed.
    coefficients: AnyArray  # (features,)


class Quadratic(NamedTuple):
    """A log likelihood to second order in a displacement d: gradient' d - d' information d / 2."""

    gradient: AnyArray
    information: AnyArray


class Cells(ABC):
    """A pytree that gives each unit of a likelihood its expected count. Padding has no exposure and no events.

    Derivatives are in the log levels and then the coefficients. They are written by hand, so that the host need not
    compile, and tests hold them to `log_likelihood`.
    """

    events: Array  # (units,) each one's count
    design: Array  # (features, rows) the centred covariates, and any functions of them

    @abstractmethod
    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        """Evaluate it up to a constant. Pure."""

    @abstractmethod
    def expected(self, predictor: Predictor) -> AnyArray:
        """Return each unit's expected count."""

    @abstractmethod
    def gradient_of_expected(self, predictor: Predictor, weights: AnyArray) -> AnyArray:
        """Return the gradient of a weighted sum of those counts."""

    @abstractmethod
    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """Expand the log likelihood about a predictor. The cells must not be padded yet."""

    @abstractmethod
    def in_bins(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's events, and its exposure with every row weighted by its relative risk."""

    @abstractmethod
    def padded(self, capacity: int) -> Self:
        """Pad the bins to `capacity`, and every other axis to one of a few sizes."""

    @property
    @abstractmethod
    def products(self) -> int:
        """The multiplications in one evaluation, if they are many."""

    @property
    @abstractmethod
    def needs_float64(self) -> bool:
        """Whether float32 would round the log likelihood by a good part of 1."""


def room_for(size: int) -> int:
    """Small sizes vary much from one simulated data set to the next, and padding them costs little."""
    return max(16, 1 << (size - 1).bit_length()) if size <= 512 else capacity_for(size)


def padded_row(values: Array) -> Array:
    """Pad the last axis to one of a few sizes."""
    return padded_leaf(np.asarray(values), room_for(values.shape[-1]))
