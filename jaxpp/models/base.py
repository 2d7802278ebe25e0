"""The seam between a model and the engine."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.polygon import Outline
from jaxpp.models.law import Law
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.random import Key

_QUADRATURE_CELLS = 4096


class Effort(NamedTuple):
    """Default sizes of a run."""

    chains: int = 64
    warmup: int = 500
    draws: int = 1 << 15  # over all chains, before convergence is first checked
    most_draws: float = np.inf  # over all chains, beyond which an open-ended run thins
    most_steps: float = np.inf  # over all chains, at which an open-ended run gives up
    few_chains: int = 8  # for each of many fits
    lanes: int = 32  # how many chains of different fits are worth running in one call on a CPU
    same_at_half_width: bool = False  # whether calls of 16 and of 32 chains are known to give the same draws
    ess_a_chain: float = 1.5  # before an open-ended run may end. Chains that never move would have 1.


class Review(NamedTuple):
    """What a model makes of its sampler's reports."""

    facts: dict[str, Any]
    notes: tuple[str, ...] = ()
    trouble: str | None = None
    retry: Any = None  # a roomier problem, if this run must be thrown away
    hopeless: bool = False  # whether running longer cannot help


class Defaults(NamedTuple):
    """What a model has to say, after a fit, about the parts of its prior that the user left to it."""

    notes: tuple[str, ...] = ()  # for the summary
    remedy: str | None = None  # what to try if the fit does not follow the data. None if the prior is the user's own.
    at_bound: str | None = None  # a warning that a hyperparameter sits at the bound of its default prior


class Truths(NamedTuple):
    """Draws from a prior, along the first axis, with a model and problem that can evaluate them."""

    model: "Model"
    problem: Any
    draws: Any
    parameters: dict[str, np.ndarray]


class Model:
    """Four public methods make a model. The private ones have defaults, and let built-in models do better.

    A *draw* is what is stored of a state. Everything here is in rescaled units: positions lie on the unit interval, or
    are rows of coordinates in the unit box, and an intensity is expected events per replicate per unit of that.
    """

    _like: Any = None  # if given, defaults scale to these data and not to the fitted ones
    _earlier_defaults = False  # whether to use the defaults that checkpoints of format 1 were written under

    def prepare(self, data: Any) -> Any:
        """Turn data and hyperparameters into a pytree of padded arrays, on the host."""
        raise NotImplementedError

    def init(self, key: Key, problem: Any) -> Any:
        """Return a starting state. Pure."""
        raise NotImplementedError

    def step(self, key: Key, state: Any, problem: Any) -> tuple[Any, Any]:
        """Return the next state, and a pytree of facts about the step. Pure."""
        raise NotImplementedError

    def intensity(self, state: Any, problem: Any, x: Array) -> Array:
        """Evaluate a state's intensity at the positions `x`. Pure."""
        raise NotImplementedError

    def _structure(self) -> "Model":
        """A hashable model with the same pure methods and no values, on which compiled code is keyed."""
        return self

    def _exact(self, data: Any) -> Law | None:
        """The posterior in closed form, if it has one. Then nothing is sampled."""
        return None

    def _effort(self, problem: Any) -> Effort:
        """How much to run when the user does not say."""
        return Effort()

    def _coarsened(self, problem: Any) -> Any:
        """Pad a problem further, so that those of many data sets fall into few buckets."""
        return problem

    def _restored(self, problem: Any, data: Any) -> Any:
        """Complete a loaded problem with whatever queries need and a file does not hold."""
        return problem

    def _anchored(self, like: Any) -> "Model":
        """This model with every default that scales to the data fixed by `like`."""
        anchored = copy.copy(self)
        object.__setattr__(anchored, "_like", like)
        return anchored

    def _under_earlier_defaults(self) -> "Model":
        """This model as it was when checkpoints had format 1, so that the chains in one can go on."""
        earlier = copy.copy(self)
        object.__setattr__(earlier, "_earlier_defaults", True)
        return earlier

    def _truths(self, like: Any, rng: np.random.Generator, size: int) -> Truths:
        """Draw from an anchored model's prior, on the host."""
        raise NotImplementedError

    def _review(self, averages: dict[str, Any], steps: int, problem: Any) -> Review:
        """Interpret the averages of the steps' info, over `steps` steps of all chains together."""
        return Review(averages)

    def _defaults(self, data: Any, draws: Any) -> Defaults:
        """Report on the default prior, given a fit's `posterior.draws.Draws`."""
        return Defaults()

    def _needs_float64(self, problem: Any) -> bool:
        """Whether float32 is too coarse for this posterior."""
        return False

    def _constants(self, problem: Any) -> dict[str, Any]:
        """Named values that were fixed or chosen before sampling."""
        return {}

    def _breaks(self, problem: Any) -> np.ndarray | None:
        """The edges between which every draw's intensity is constant, if there are such."""
        return None

    def _time_scale(self, problem: Any) -> Any:
        """The rescaling of time that the prior was put on, if there is one."""
        return None

    def _reach(self, problem: Any) -> np.ndarray:
        """The lowest and the highest position that the model says anything about."""
        breaks = self._breaks(problem)
        return np.array([0.0, 1.0]) if breaks is None else breaks[[0, -1]]

    def _adapt(self, state: Any, info: Any, iteration: Array) -> Any:
        """Tune the proposals after a warm-up step. Pure."""
        return state

    def _keep(self, key: Key, state: Any, problem: Any) -> Any:
        """Turn a state into a draw. Pure."""
        return state

    def _evaluate(self, draw: Any, problem: Any, x: Array) -> Array:
        """Evaluate a draw's intensity. Pure."""
        return self.intensity(draw, problem, x)

    def _evaluate_grid(self, draw: Any, problem: Any, x: Array, y: Array) -> Array:
        """Evaluate a draw's intensity at every pair of an `x` and a `y`. Pure."""
        places = jnp.stack(jnp.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
        return self._evaluate(draw, problem, places).reshape(len(x), len(y))

    def _terms(self, problem: Any) -> int:
        """How many terms make up the intensity at one place, which sets how many draws are evaluated at once."""
        return 1

    def _expected(self, draw: Any, problem: Any) -> Any:
        """A draw whose intensity has the same posterior mean and varies less. Pure."""
        return draw

    def _total(self, draw: Any, problem: Any) -> tuple[Array, Array, Array] | None:
        """If the intensity is a gamma variate times an independent shape: that variate, its shape and rate. Pure."""
        return None

    def _shape_only(self, draw: Any, problem: Any) -> Any:
        """Rescale a draw whose whole intensity may underflow, for ratios such as the density. Pure."""
        return draw

    def _watch(self, draw: Any, problem: Any, x: Array) -> Array:
        """Evaluate the intensity for convergence checks. They use ranks, so a log that cannot underflow will do."""
        return self._evaluate(draw, problem, x)

    def _parameters(self, draw: Any, problem: Any) -> dict[str, Array]:
        """A draw's learned hyperparameters by name. Pure."""
        return {}

    def _integrate(self, draw: Any, problem: Any, intervals: Array) -> Array:
        """Integrate a draw's intensity over (lower, upper) rows; by default with the midpoint rule. Pure."""
        if intervals.ndim == 3:
            axes = intervals.shape[2]
            side = max(2, round(_QUADRATURE_CELLS ** (1 / axes)))
            shares = jnp.asarray((np.indices([side] * axes).reshape(axes, -1).T + 0.5) / side, intervals.dtype)
            means = jax.lax.map(
                lambda box: self._evaluate(draw, problem, box[0] + shares * (box[1] - box[0])).mean(), intervals
            )
            return means * (intervals[:, 1] - intervals[:, 0]).prod(axis=1)
        edges = jnp.linspace(0, 1, _QUADRATURE_CELLS + 1, dtype=intervals.dtype)
        masses = self._evaluate(draw, problem, (edges[1:] + edges[:-1]) / 2) / _QUADRATURE_CELLS
        totals = jnp.interp(intervals, edges, jnp.pad(jnp.cumsum(masses), (1, 0)))
        return totals[:, 1] - totals[:, 0]

    def _polygon(self, outline: Outline, problem: Any, parameters: dict[str, np.ndarray]) -> Any:
        """Prepare a polygon for `_integrate_polygon`, on the host, given every draw's parameters."""
        return outline.nodes(_QUADRATURE_CELLS)

    def _integrate_polygon(self, draw: Any, problem: Any, polygon: Any) -> Array:
        """Integrate a draw's intensity over a prepared polygon. Pure."""
        return self._evaluate(draw, problem, polygon[0]) @ polygon[1]


@dataclass(frozen=True, eq=False)
class UserModel(Model):
    """Gives the defaults to any object with the four public methods.

    Its pure methods may read its attributes, so compiled code is shared only between equal, frozen dataclasses.
    """

    inner: Any

    def prepare(self, data: Any) -> Any:
        return self.inner.prepare(data)

    def init(self, key: Key, problem: Any) -> Any:
        return self.inner.init(key, problem)

    def step(self, key: Key, state: Any, problem: Any) -> tuple[Any, Any]:
        return self.inner.step(key, state, problem)

    def intensity(self, state: Any, problem: Any, x: Array) -> Array:
        return self.inner.intensity(state, problem, x)

    def _keep(self, key: Key, state: Any, problem: Any) -> Any:
        """A state may carry a random key, which NumPy can hold only as its bits."""

        def plain(leaf: Array) -> Array:
            return jax.random.key_data(leaf) if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf

        return jax.tree.map(plain, state)

    def _anchored(self, like: Any) -> Model:
        return self

    def _under_earlier_defaults(self) -> Model:
        return self

    def _truths(self, like: Any, rng: np.random.Generator, size: int) -> Truths:
        if not callable(getattr(self.inner, "sample_prior", None)):
            raise TypeError("To be calibrated, your model needs `sample_prior(key, problem)`, which returns a state.")
        problem = self.prepare(like)
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(int(rng.integers(1 << 31))), size)
            draw = jax.vmap(
                lambda key, problem: self._keep(key, self.inner.sample_prior(key, problem), problem), (0, None)
            )
            return Truths(self, problem, jax.device_get(draw(keys, on_device(problem))), {})

    def _identity(self) -> Any:
        try:
            hash(self.inner)
        except TypeError:
            return id(self)
        frozen = getattr(getattr(self.inner, "__dataclass_params__", None), "frozen", False)
        return (type(self.inner), self.inner) if frozen else id(self)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserModel) and self._identity() == other._identity()

    def __repr__(self) -> str:
        return repr(self.inner)


def as_model(model: Any) -> Model:
    """Accept a built-in model, or any object with the four public methods."""
    if isinstance(model, type):
        raise TypeError(f"model must be an instance: write {model.__name__}(), not {model.__name__}.")
    if isinstance(model, Model):
        return model
    missing = [name for name in ("prepare", "init", "step", "intensity") if not callable(getattr(model, name, None))]
    if missing:
        raise TypeError(f"{model!r} is not a model: it lacks {', '.join(missing)}. Try jaxpp.GammaChain().")
    return UserModel(model)
