"""The whole contract between a model and the rest of jaxpp, apart from `closed_form` and `resimulation`.

A `Model` samples, and its `Family` evaluates the draws. Every other class here is an ability, which a model or a family
gains by extending it. Abilities are never guessed from a method's name, since a user's model may have any methods.

Everything is in rescaled units. Positions lie on the unit interval, or are rows of coordinates in the unit box, and an
intensity is expected events a replicate per unit of that. *Pure* methods run under `jit` and `vmap`, for one state or
draw. The others run on the host.
"""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, unwrap
from jaxpp.data.lattice import Lattice
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.time_scale import TimeScale
from jaxpp.data.timeline import Pieces
from jaxpp.errors import ConvergenceWarning
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.models.level import VAGUE, LevelPrior
from jaxpp.models.reports import TOO_NARROW, Defaults, Review, RunPlan
from jaxpp.numerics import quadrature
from jaxpp.numerics.arrays import dot
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding, as_pytree, stack

Problem = TypeVar("Problem")
State = TypeVar("State")
Draw = TypeVar("Draw")
StepInfo = Annotated[Any, "a pytree of facts about a step, whose type is the model's own"]
Parameters = dict[str, np.ndarray]

WHICH_RESIMULATE = (
    "GammaChain, IndependentGamma, LogGaussian and VoronoiSteps can, for events on a line or a circle with no "
    "covariates, frailty or visits, and all but the last for counts too. Otherwise prepare each problem on the host, "
    "and stack them with `prepare_many`."
)


class FourMethods(Protocol[Problem, State]):
    """The four methods that make a model. Every built-in model has them, and your own need not extend anything.

    They work on a rescaled window: the unit interval, or for `Points` the unit box. An intensity is the expected number
    of events in one replicate, per unit of that. All but `prepare` are pure, and run under `jit` and `vmap`.

    Example:
        >>> model = pp.GammaChain(16)
        >>> problem = model.prepare(pp.datasets.coal())
        >>> state = jax.jit(model.init)(jax.random.key(0), problem)
        >>> state, info = jax.jit(model.step)(jax.random.key(1), state, problem)
        >>> model.intensity(state, problem, np.array([0.1, 0.9])).shape
        (2,)
    """

    def prepare(self, data: Dataset) -> Problem:
        """Turn data and hyperparameters into arrays, outside `jit`.

        Args:
            data: One data set.

        Returns:
            The problem, which is a pytree of padded arrays that holds all that the other methods need.
        """

    def init(self, key: Key, problem: Problem) -> State:
        """Start one chain. Pure.

        Args:
            key: A JAX key.
            problem: What `prepare` returned.

        Returns:
            The state, which is a pytree of arrays.
        """

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, object]:
        """Take one step of a Markov chain that leaves the posterior unchanged. Pure.

        Args:
            key: A JAX key.
            state: One chain's state.
            problem: What `prepare` returned.

        Returns:
            The next state, and a pytree of facts about the step, such as whether it was accepted.
        """

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        """Evaluate the intensity that a state stands for. Pure.

        Args:
            state: One chain's state.
            problem: What `prepare` returned.
            x: Positions of shape `(m,)` on the unit interval, or of shape `(m, axes)` in the unit box.

        Returns:
            An array of shape `(m,)`.
        """


class Family(ABC, Generic[Draw]):
    """The functions that a model's draws stand for. It is a pytree of what all draws share, such as the bins."""

    @abstractmethod
    def at(self, draw: Draw, x: Array) -> Array:
        """Evaluate the intensity. Pure."""

    def watched(self, draw: Draw, x: Array) -> Array:
        """Evaluate it for convergence checks. They use ranks, so a log that cannot underflow will do. Pure."""
        return self.at(draw, x)

    def on_grid(self, draw: Draw, x: Array, y: Array) -> Array:
        """Evaluate it at every pair of an `x` and a `y`. Pure."""
        return quadrature.on_grid(lambda places: self.at(draw, places), x, y)

    def integral(self, draw: Draw, intervals: Array) -> Array:
        """Integrate it over (lower, upper) rows of numbers or of corners; by default with the midpoint rule. Pure."""
        return quadrature.midpoint_rule(lambda places: self.at(draw, places), intervals)

    def prepare_polygon(self, outline: Outline, draws: Draw) -> object:
        """Return a pytree for `polygon_integral`, given all the draws."""
        return outline.nodes(quadrature.CELLS)

    def polygon_integral(self, draw: Draw, polygon: Any) -> Array:
        """Integrate the intensity over a prepared polygon. Pure."""
        nodes, areas = polygon
        return dot(self.at(draw, nodes), areas)

    def shape_only(self, draw: Draw) -> Draw:
        """Rescale a draw whose whole intensity may underflow, for ratios such as the density. Pure."""
        return draw

    def likelihood(self, draws: Draw) -> Likelihood:
        """Return the likelihood, with each draw's values of its parameters."""
        return Poisson()

    def terms(self, draws: Draw) -> int:
        """Count the terms of the intensity at one place, which sets how many draws are evaluated at once."""
        return 1

    def breaks(self) -> np.ndarray | None:
        """Return the edges between which every draw is constant, if there are such."""
        return None

    def reach(self) -> np.ndarray:
        """Return the lowest and the highest position on a line that the draws say anything about."""
        return np.array([0.0, 1.0]) if (breaks := self.breaks()) is None else breaks[[0, -1]]

    def rescaling(self) -> TimeScale | None:
        """Return the rescaling of time that the prior was put on, if there is one."""
        return None


class Sample(NamedTuple):
    """Draws from a posterior or a prior, with nothing of the sampler. Arrays have the axes (chain, draw, ...)."""

    family: Family
    draws: object  # a pytree
    parameters: Parameters  # the learned hyperparameters, on their natural scale
    constants: Mapping[str, object] = {}  # the fixed ones


class Model(ABC, FourMethods[Problem, State]):
    """What the built-in models have beside the four methods. All of it has defaults."""

    def prepare_many(self, datasets: Iterable[Dataset]) -> Problem:
        """Prepare several data sets at once, so that `jax.vmap` can run the pure methods over them.

        Args:
            datasets: Data sets of one type and of any sizes.

        Returns:
            One problem, padded to the largest, with the data sets along the first axis of every array.

        Raises:
            ValueError: If their problems differ in more than size, as those on a line and on a circle do.

        Example:
            >>> problems = pp.GammaChain(16).prepare_many([pp.simulate(rate, (0, 1)) for rate in (50, 100, 200)])
            >>> {len(array) for array in jax.tree.leaves(problems)}
            {3}
        """
        if not (listed := list(datasets)):
            raise ValueError("datasets is empty. Give at least one data set.")
        problems = self._prepare_alike(listed)
        kinds = [
            (jax.tree.structure(each), _covariate_count(data)) for each, data in zip(problems, listed, strict=True)
        ]
        for index, kind in enumerate(kinds):
            if kind != kinds[0]:
                raise ValueError(
                    f"The data sets 0 and {index} cannot be stacked, since they differ in their type, their period, "
                    "their covariates or their kind of window. Prepare each kind by itself, or use jaxpp.fit_many."
                )
        warn_if_too_narrow(self, problems)
        return stack(problems, self.padding())

    def prepare_each(self, datasets: Sequence[Dataset]) -> list[Problem]:
        """Return what `prepare` would for each data set. A model may do that faster for many at once."""
        return [self.prepare(data) for data in datasets]

    def padding(self) -> Padding | None:
        """Say how a problem's arrays grow without changing its posterior, if they can."""
        return None

    def adapt(self, state: State, info: StepInfo, iteration: Array) -> State:
        """Tune the proposals after a step of warm-up, in a loop of your own. Pure.

        Stop tuning before you keep any draws. Only `step` by itself leaves the posterior unchanged.

        Args:
            state: What `step` returned.
            info: What it returned with that.
            iteration: The number of that step, counting from 0.

        Returns:
            The same draw, with other settings for its next steps.

        Example:
            >>> model = pp.GammaChain(16)
            >>> problem = model.prepare(pp.datasets.coal())
            >>> def warm_up(iteration, state):
            ...     return model.adapt(*model.step(jax.random.key(1 + iteration), state, problem), iteration)
            >>> state = jax.lax.fori_loop(0, 100, warm_up, jax.jit(model.init)(jax.random.key(0), problem))
        """
        return state

    def adapt_together(self, states: State, info: Any, weights: Array, iteration: Array) -> State:
        """Tune the chains that run together, which lie along the first axis. Pure.

        Their `weights` add up to 1, and are 0 for chains that are only padding. By default each chain tunes itself.
        """
        return jax.vmap(self.adapt, in_axes=(0, 0, None))(states, info, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> object:
        """Return what is stored of a state, for the family to evaluate. Pure."""
        return state

    def family(self, problem: Problem) -> Family:
        """Return what evaluates the draws. The default calls `intensity`. Pure."""
        return OwnIntensity(problem, self.without_values())

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        """Read the learned hyperparameters from a state. Pure.

        Args:
            state: One chain's state.
            problem: What `prepare` returned.

        Returns:
            Arrays by name. Lengths and intensities among them are on the rescaled window. If the room for cells or
            clusters can run out, `"at_capacity"` says whether it has. `fit` does not store that one.

        Example:
            >>> model = pp.GammaChain(16)
            >>> problem = model.prepare(pp.datasets.coal())
            >>> list(model.parameters(jax.jit(model.init)(jax.random.key(0), problem), problem))
            ['smoothing']
        """
        return {}

    def log_density(self, state: State, problem: Problem) -> Array:
        """Evaluate the log posterior density at a state, up to a constant that depends on the problem. Pure.

        It is the density of the coordinates that the sampler moves, such as log levels and unconstrained
        hyperparameters. So it compares states of one problem, and suits a trace or a check of convergence.

        Args:
            state: One chain's state.
            problem: What `prepare` returned.

        Returns:
            An array of shape `()`.

        Raises:
            TypeError: For the mixtures and `GammaProcess`, whose posteriors are on measures.

        Example:
            >>> model = pp.GammaChain(16)
            >>> pp.sample(jax.random.key(0), model, model.prepare(pp.datasets.coal()), keep=model.log_density).shape
            (500,)
        """
        raise TypeError(f"{type(self).__name__} has no log density.")

    def resimulate(self, key: Key, problem: Problem, intensity: Callable[[Array], ArrayLike]) -> Problem:
        """Draw fresh events, and return their problem with the sampler's approximation renewed. Pure.

        The window, the replicates, the bins and the prior stay as `prepare` chose them. One key gives the same events
        under every model. Start new chains for the new problem.

        Events are never cut off. If the intensity is negative or NaN, or the events overflow, every draw from the new
        problem is NaN. There is room for 8 million of them, but `VoronoiSteps` keeps their times, and has room for half
        as many again as it was prepared with, or more. It also reports an overflow as `"at_capacity"`.

        Args:
            key: A JAX key.
            problem: What `prepare` returned, for events on a line or a circle.
            intensity: A JAX function from positions of shape `(m,)` on the unit interval to the expected events in one
                replicate, per unit of that. It is read on about 8,000 cells.

        Returns:
            A problem of the same shapes.

        Raises:
            TypeError: Unless the model is `GammaChain`, `IndependentGamma`, `LogGaussian` or `VoronoiSteps`, and the
                data have no covariates, frailty or visits.

        Example:
            >>> model = pp.IndependentGamma(4, 1, 0.01)
            >>> problem = model.prepare(pp.simulate(100, (0, 1)))
            >>> def fresh(key):
            ...     return model.resimulate(key, problem, lambda x: 200 * x)
            >>> problems = jax.jit(jax.vmap(fresh))(jax.random.split(jax.random.key(0), 1000))
        """
        raise TypeError(f"{type(self).__name__} cannot resimulate. {WHICH_RESIMULATE}")

    def with_values(self, problem: Problem, **values: ArrayLike | tuple[ArrayLike, ...]) -> Problem:
        """Return the problem under other values of hyperparameters that the model fixes by numbers. Pure.

        Args:
            problem: What `prepare` or `resimulate` returned.
            values: By the names of the model's arguments, and in their units. They may be traced, as under `vmap`.

        Returns:
            A problem of the same shapes, with the sampler's approximation renewed.

        Raises:
            TypeError: For other models and data than `resimulate` takes.
            ValueError: If the model does not fix such a hyperparameter, or a value is out of its range.

        Example:
            >>> model = pp.GammaChain(16, smoothing=1)
            >>> problem = model.prepare(pp.datasets.coal())
            >>> def under(smoothing):
            ...     return model.with_values(problem, smoothing=smoothing)
            >>> problems = jax.jit(jax.vmap(under))(np.array([1.0, 10.0, 100.0]))
        """
        raise TypeError(f"{type(self).__name__} cannot take other values in compiled code. {WHICH_RESIMULATE}")

    def constants(self, problem: Problem) -> Mapping[str, object]:
        """Return by name the values that were fixed, or chosen before sampling."""
        return {}

    def without_values(self) -> "Model":
        """Return a hashable model with the same pure methods, on which compiled code is keyed."""
        return self

    def run_plan(self, problem: Problem) -> RunPlan:
        """Say how much to run when the user does not."""
        return RunPlan()

    def for_sampling(self, problem: Problem) -> Problem:
        """Drop what only `resimulate` needs, which would keep different data from sharing compiled code."""
        return problem

    def padded(self, problem: Problem, *, among_many: bool) -> Problem:
        """Pad a problem further, so that different data share compiled code. It is one of many, or a short lone run."""
        return problem

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        """Interpret the steps' info, averaged over `steps` steps of all chains. Nested fields have dotted names."""
        return Review({name: value for name, value in averages.items() if "." not in name})

    def _prepare_alike(self, datasets: Sequence[Dataset]) -> list[Problem]:
        """Where the data would decide a problem's structure, decide once for all of them."""
        return self.prepare_each(datasets)


def warn_if_too_narrow(model: Model, problems: Iterable[Problem]) -> None:
    """Warn those who run the pure methods themselves, if `fit` would switch to float64 for any of the problems."""
    if not jax.config.read("jax_enable_x64") and any(model.run_plan(each).needs_float64 for each in problems):
        warnings.warn(
            f"{TOO_NARROW} `fit` would switch to float64. Here, prepare and sample within "
            "`with jax.enable_x64(True):`.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _covariate_count(dataset: Dataset) -> int:
    return sum(len(part.coding.names) for part in unwrap(dataset).covariate_sets)


@as_pytree
@dataclass(frozen=True)
class OwnIntensity(Family):
    """The default family, whose draws are a model's states."""

    problem: object
    model: Model = field(metadata={"static": True})

    def at(self, draw: object, x: Array) -> Array:
        return self.model.intensity(draw, self.problem, x)


class HasPriorDraws(ABC):
    """A model whose prior can be fixed before the data are seen, so that `calibrate` can draw from it."""

    _defaults_from: Data | None = None  # if given, defaults scale to these data and not to the fitted ones
    _level: LevelPrior = VAGUE  # the prior of the overall level, unless the user's arguments set one

    def with_defaults_from(self, like: Dataset) -> Self:
        """Return this model with every default that scales to the data fixed by `like`."""
        other = copy.copy(self)
        object.__setattr__(other, "_defaults_from", unwrap(like))
        return other

    def anchored(self, like: Dataset) -> Self:
        """Also put its level near that of `like`, so that data of that size can be drawn from its prior."""
        return self.with_level(LevelPrior.centred_on(len(like))).with_defaults_from(like)

    def with_level(self, level: LevelPrior) -> Self:
        """Return this model with another default for the overall level."""
        other = copy.copy(self)
        object.__setattr__(other, "_level", level)
        return other

    @abstractmethod
    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        """Draw from an anchored model's prior. The arrays have the one leading axis (draw,)."""


class HasDefaults(ABC, Generic[Problem]):
    """A model whose prior is partly chosen from the data."""

    @abstractmethod
    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        """Say, after a fit, what the user should know about those choices."""


class SavesDraws(ABC):
    """A model whose fits can be saved. What it writes is part of the file format."""

    @abstractmethod
    def write_draws(self, family: Any, draws: Any) -> Mapping[str, object]:
        """Return named arrays and numbers from which the intensity follows."""

    @abstractmethod
    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        """Invert `write_draws`."""


class OnFixedBins(ABC, Generic[Draw]):
    """A family of step functions between its `breaks`, which NumPy can read without anything being compiled."""

    @abstractmethod
    def log_levels(self, draws: Draw) -> np.ndarray:
        """Return the log intensity in each bin, on the last axis."""


class OnLattice(ABC, Generic[Draw]):
    """A family of maps that are constant on a lattice's cells, which NumPy can read without anything being compiled."""

    @abstractmethod
    def lattice(self) -> Lattice:
        """Return the numbers of cells."""

    @abstractmethod
    def log_intensities(self, draws: Draw, positions: np.ndarray, *, for_mean: bool) -> np.ndarray:
        """Return a new array with a row a draw. If it is `for_mean`, apply any conditional means first."""


class RaoBlackwellised(ABC, Generic[Draw]):
    """A family whose draws come with conditional means."""

    @abstractmethod
    def conditional_mean(self, draw: Draw) -> Draw:
        """Return a draw whose intensity has the same posterior mean, and varies less. Pure."""


class HasGammaTotal(ABC, Generic[Draw]):
    """A family whose intensity is a gamma variate times an independent shape."""

    @abstractmethod
    def total_count(self, draw: Draw) -> tuple[Array, Array, Array]:
        """Return that variate, its shape and its rate. Pure."""


class HasRandomSteps(ABC, Generic[Draw]):
    """A family of step functions, each with edges of its own."""

    @abstractmethod
    def step_edges(self, draw: Draw) -> Array:
        """Return the edges, padded with infinity. Pure."""

    @abstractmethod
    def step_function(self, draw: Draw) -> tuple[Array, Array]:
        """Return the places where steps start, in order, and their intensities. The first step starts at -inf. Pure."""


class HasMixingMeasure(ABC, Generic[Draw]):
    """A family of sums of kernels."""

    @abstractmethod
    def has_margin(self) -> bool:
        """Whether atoms lie beyond the window only to keep the intensity from sagging at its edges."""

    @abstractmethod
    def mixing_measure(self, draw: Draw) -> tuple[Array, Array, Array]:
        """Return the (atoms, axes) places in the user's numbers, their weights, and the weights' means. Pure."""


class HasRegression(ABC, Generic[Draw]):
    """A family whose draws are the intensity at the data's mean covariates, and have coefficients for the others."""

    @abstractmethod
    def is_proportional(self) -> bool:
        """Whether covariates multiply the intensity. If not, they follow a position's coordinates."""

    @abstractmethod
    def coefficients(self, draws: Draw) -> np.ndarray:
        """Return theta, on the last axis."""

    def features(self, centred: np.ndarray) -> np.ndarray:
        """Return what theta multiplies, for rows of centred covariates."""
        return centred


class HasRasterRegression(HasRegression[Draw]):
    """A regression on a map."""

    @abstractmethod
    def prepare_raster(self, raster: Raster, region: Outline | Pieces) -> object:
        """Return a pytree for `raster_integral`, for a polygon or one box."""

    @abstractmethod
    def raster_integral(self, draw: Draw, cells: Any) -> Array:
        """Integrate the intensity at the raster's covariates, and at the mean of any marks. Pure."""
