"""What a term is: some weights, their prior, and their part of the linear predictor.

A term of time adds `functions(time) @ weights` to the log intensity, and a term of the covariates adds
`functions(covariates) @ weights`. Most new terms need only extend `Basis`, and give those functions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from jaxpp.data.line_data import LineData
from jaxpp.likelihoods.binned import Binned
from jaxpp.likelihoods.cells import Quadratic
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.models.level import LevelPrior
from jaxpp.numerics.arrays import capacity_for
from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.learnable import Learnable

FROM_DATA: Any = None  # the default of a field that `Term.on` fills in

# From white coordinates, and the shift that earlier terms cause, to the weights and a log ratio. That is the log of the
# weights' prior density, times the map's Jacobian, over the standard normal density of the white coordinates.
ToWeights = Callable[[Array, Array | float], tuple[Array, Array]]


class Layout(NamedTuple):
    """What a term may scale its defaults to."""

    data: LineData
    edges: np.ndarray  # of the bins, on the unit interval
    # Terms of the covariates come first, and do not get the rest.
    counts: np.ndarray = FROM_DATA  # in each bin
    exposure: np.ndarray = FROM_DATA  # of each bin, with the subjects weighted by a first guess at their risks
    level: LevelPrior | None = None  # the prior of the overall level, for the one term that is to hold it

    @property
    def capacity(self) -> int:
        """The size to which arrays with an entry for each bin are padded."""
        return capacity_for(len(self.edges) - 1)


class Gaussian(NamedTuple):
    """An approximate posterior of a term's weights."""

    step: AnyArray  # from the present weights to its mean
    covariance: AnyArray


class Conditional(NamedTuple):
    """Some weights, given that the terms before them have moved the predictor by d.

    They are normal, and their mean moves by `step` - `covariance` @ `cross` @ d.
    """

    data: Quadratic  # about these weights, at d = 0
    cross: AnyArray  # (weights, predictor) J' H
    step: AnyArray
    covariance: AnyArray

    def integrated_out_of(self, data: Quadratic) -> Quadratic:
        """Return what is left of the expansion in the predictor."""
        return Quadratic(
            data.gradient - self.step @ self.cross, data.information - self.cross.T @ self.covariance @ self.cross
        )


class Coordinates(ABC):
    """A pytree that makes a term's approximate posterior standard normal, whatever its hyperparameters.

    The map is affine, and its Jacobian is part of the density. So a poor approximation costs only speed.
    """

    scatter: ClassVar[float] = 0.7  # the sd of a white coordinate at a chain's start
    most_events: ClassVar[float] = np.inf  # that float32 can cope with

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of white coordinates."""

    @property
    def factorised(self) -> int:
        """The side of any matrix that is factorised for each new value of the hyperparameters."""
        return 0

    @abstractmethod
    def given(self, term: Any, data_weight: Array | float = 1.0) -> ToWeights:
        """Do the work that depends on the hyperparameters alone, whose values the `term` has. Pure.

        The data have `data_weight` times the information that they had in the approximation, since a dispersion
        changes that. Allowing for it is optional.
        """


class Term(Learnable, ABC):
    """A frozen dataclass that is a pytree. Unless it is said to be pure, a method runs on the host.

    In the methods that take `data`, those are the log likelihood to second order about the present `weights`, with
    other terms integrated out. The term's hyperparameters then have values.
    """

    of_time: ClassVar[bool] = True  # whether it adds to the bins' log levels, or else its weights are coefficients
    can_hold_level: ClassVar[bool] = False  # whether it has a weight for each bin, and a prior for their common level
    grid_sides: ClassVar[tuple[int, ...]] = ()  # how many values of each hyperparameter to try at once, if not 96 or 40

    def on(self, layout: Layout) -> Self:
        """Return this term with its defaults, and its arrays for these bins."""
        return self

    @abstractmethod
    def functions(self, where: np.ndarray) -> np.ndarray | None:
        """Return a column for each weight, at times on the unit interval or at rows of centred covariates.

        None stands for a weight for each bin.
        """

    def start(self, size: int, level: float) -> np.ndarray:
        """Guess the weights. The `level` is the data's average log rate if this term holds that, and otherwise 0."""
        return np.full(size, level)

    @abstractmethod
    def condition(self, data: Quadratic, weights: AnyArray) -> Gaussian:
        """Take one Newton step. It is pure for JAX's arrays."""

    def log_evidence(self, data: Quadratic, weights: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Approximate it up to a constant, on the grid of these values of each hyperparameter."""
        raise NotImplementedError(f"{type(self).__name__} cannot learn a hyperparameter.")

    @abstractmethod
    def coordinates(self, data: Quadratic, weights: np.ndarray, capacity: int) -> tuple[Coordinates, np.ndarray]:
        """Also return the matrix that turns a change in the data's gradient into the coordinates' shift.

        Both are padded to `capacity` weights.
        """

    @abstractmethod
    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        """Draw (draws, size) weights from the prior. Each hyperparameter is a column, with a value for each draw."""

    def revised(self, mean: np.ndarray, variance: np.ndarray) -> Self | None:
        """Given the weights' approximate posterior, return a term that would be approximated better, if any."""
        return None

    def alone(self, cells: Binned, capacity: int) -> tuple[Coordinates, np.ndarray, Moments] | None:
        """Return the coordinates, the weights and the moments, if there is a quicker way to those for a lone term."""
        return None

    def reported(self, weights: AnyArray) -> dict[str, AnyArray]:
        """Return by name what users see, among the parameters, of the weights of a term of the covariates. Pure."""
        return {}


def features(terms: Sequence[Term], centred: np.ndarray) -> np.ndarray:
    """Lay the functions of some terms of the covariates side by side. Each is 0 at the mean covariates."""
    both = np.vstack([np.zeros(centred.shape[1]), centred])
    values = np.hstack([np.empty((len(both), 0)), *(np.asarray(term.functions(both)) for term in terms)])
    return values[1:] - values[0]
