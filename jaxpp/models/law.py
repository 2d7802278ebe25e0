"""What the posterior needs of a closed form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.data.timeline import Pieces

Features = Callable[[np.ndarray], np.ndarray]  # from (terms,) scales to (terms, features), and 0 at scale 0


class Law:
    """A posterior that mixes components, under each of which a region's mass is a sum of independent gamma variates.

    Moments, Laplace transforms and predictive counts are then all sums over the terms of shape times a function of
    scale. Positions and intensities are in rescaled units.
    """

    weights: np.ndarray  # (components,)
    block: int = 512  # how many regions `sums` should be given at once

    def sums(self, pieces: Pieces, owners: int, features: Features) -> np.ndarray:
        """Return (components, owners, features): each region's sum of shape times `features(scale)`."""
        raise NotImplementedError


class StepLaw(Law):
    """A law of step functions, which also has an intensity."""

    problem: Any  # what the model's pure methods need to evaluate a draw
    bins: np.ndarray  # (components,)

    def levels(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (components, positions) shapes and scales of the intensity."""
        raise NotImplementedError

    def draw(self, shape: tuple[int, int], seed: np.ndarray) -> Any:
        """Return independent draws, with the leading axes `shape`."""
        raise NotImplementedError

    def log_predictive(self, new: Any) -> float:
        """Return the log mean likelihood of new event times that are on the fitted timeline."""
        raise NotImplementedError
