"""A user's NumPyro model under the contract of a jaxpp model.

The model is ordinary Python that reads its data as it likes. So it is traced for each data set, and the arrays that the
trace has taken in become the problem. Data sets whose traces are otherwise the same then share compiled code.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from jaxpp.data.dataset import Dataset
from jaxpp.mcmc import nuts
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.models import binning
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import HasPriorDraws, Model, Parameters, Sample
from jaxpp.models.reports import Review, RunPlan
from jaxpp.models.step_functions import FixedBins
from jaxpp.numerics.arrays import as_leaf, dot, on_device
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.model import review_of_nuts

EDGES = "jaxpp edges"  # the key under which `poisson_process` notes its bins, on the unit interval

Sites = dict[str, Array]


class Traced:
    """A model's log density and sites, as a function of its unconstrained coordinates and of the arrays it took in."""

    def __init__(self, function: Callable[..., object], data: Dataset, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._function, self._data, self._shapes = function, data, shapes
        self.size = sum(map(math.prod, shapes.values()))
        self._by_mode: dict[bool, tuple[ClosedJaxpr, Any]] = {}
        self.arrays = [np.asarray(each) for each in self._trace()[0].consts]
        # The program's text has every number that is not among the arrays.
        program = jax.jit(lambda *both: self(*both), keep_unused=True).lower(self.arrays, np.zeros(self.size)).as_text()
        self._digest = hashlib.sha256(f"{program} {self._trace()[1]}".encode()).digest()

    def __call__(self, arrays: list[Array], position: Array) -> tuple[Array, Sites]:
        traced, structure = self._trace()
        consts = [jnp.asarray(each, own.aval.dtype) for each, own in zip(arrays, traced.jaxpr.constvars, strict=True)]  # type: ignore[attr-defined]
        return jax.tree.unflatten(structure, jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, consts))(position))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def _trace(self) -> tuple[ClosedJaxpr, Any]:
        """A trace has its dtypes fixed, so there is one for each of JAX's modes."""
        if (mode := bool(jax.config.read("jax_enable_x64"))) not in self._by_mode:
            position = jax.ShapeDtypeStruct((self.size,), np.float64 if mode else np.float32)
            with jax.default_matmul_precision("highest"):
                traced, results = jax.make_jaxpr(lambda each: self._evaluate(each), return_shape=True)(position)
            self._by_mode[mode] = traced, jax.tree.structure(results)
        return self._by_mode[mode]

    def _evaluate(self, position: Array) -> tuple[Array, Sites]:
        parts = jnp.split(position, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1])
        free = {name: part.reshape(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}
        arguments: tuple = self._function, (self._data,), {}, free
        return -potential_energy(*arguments), constrain_fn(*arguments, return_deterministic=True)


@as_pytree
@dataclass(frozen=True)
class Problem:
    """It is a `Target` whose white coordinates are all the unconstrained ones."""

    arrays: list[Array]  # that the model took from the data, or had as constants
    bins: FixedBins  # of the levels
    length: Array  # () of the window, in the data's unit
    least_sd: Array  # () a guess at how narrow the posterior could be
    traced: Traced = field(metadata={"static": True})  # the model itself

    @property
    def moments(self) -> Moments:
        return Moments(*(jnp.zeros(shape, self.length.dtype) for shape in (0, (0, 0), (0, 0))))

    @property
    def scatter(self) -> Array:
        return jnp.ones(self.traced.size, self.length.dtype)

    def given(self, free: Array) -> Callable[[Array], tuple[Array, Sites]]:
        def evaluate(position: Array) -> tuple[Array, Sites]:
            log_density, sites = self.traced(self.arrays, position)
            return log_density + dot(position, position) / 2, sites

        return evaluate

    def log_levels(self, levels: Array) -> Array:
        """Put levels on the unit interval, as `bins` takes them."""
        return jnp.pad(jnp.log(levels * self.length), (0, len(self.bins.observed) - len(levels)))


@dataclass(frozen=True)
class NumPyroModel(Model[Problem, nuts.State], HasPriorDraws):
    function: Callable[..., object] | None
    site: str  # that has the levels

    def __repr__(self) -> str:
        return f"from_numpyro({getattr(self.function, '__name__', self.function)}, {self.site!r})"

    def prepare(self, data: Dataset) -> Problem:
        assert self.function is not None
        line, outline = binning.data_on_line(data, "A model from NumPyro"), _Outline.of(self.function, data)
        edges, traced = outline.edges_of(self.site), Traced(self.function, data, outline.unconstrained)
        length, least_sd = (as_leaf(np.float64(each)) for each in (line.timeline.length, (25 + len(line)) ** -0.5))
        bins = FixedBins.between(edges, line.exposure.over(edges))
        return Problem([*map(as_leaf, traced.arrays)], bins, length, least_sd, traced)

    def init(self, key: Key, problem: Problem) -> nuts.State:
        return nuts.init(key, on_device(problem))

    def step(self, key: Key, state: nuts.State, problem: Problem) -> tuple[nuts.State, nuts.Info]:
        return nuts.step(key, state, on_device(problem))

    def intensity(self, state: nuts.State, problem: Problem, x: Array) -> Array:
        return on_device(problem.bins).at(problem.log_levels(state.point.value[self.site]), x)

    def adapt(self, state: nuts.State, info: nuts.Info, iteration: Array) -> nuts.State:
        return nuts.adapt(state, info, iteration)

    def draw(self, key: Key, state: nuts.State, problem: Problem) -> Array:
        return problem.log_levels(state.point.value[self.site])

    def family(self, problem: Problem) -> FixedBins:
        return problem.bins

    def parameters(self, state: nuts.State, problem: Problem) -> Sites:
        return self._without_levels(state.point.value)

    def log_density(self, state: nuts.State, problem: Problem) -> Array:
        return problem.traced(problem.arrays, state.position)[0]

    def without_values(self) -> Self:
        return type(self)(None, self.site)

    def run_plan(self, problem: Problem) -> RunPlan:
        """NumPyro adds up the log density as it stands, which in float32 drowns its changes if the events are many."""
        return RunPlan(
            8,
            nuts.WARMUP,
            draws=4096,
            few_chains=4,
            lanes=4,
            most_steps=1 << 17,
            needs_float64=bool(problem.least_sd < 0.01),
        )

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        return review_of_nuts(averages, steps, "Narrow the priors, or write the model in a non-centred form.")

    def with_defaults_from(self, like: Dataset) -> Self:
        return self

    def with_level(self, level: LevelPrior) -> Self:
        return self

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        problem = self.prepare(like)

        def draw_one(key: Key) -> tuple[Array, Sites]:
            trace = handlers.trace(handlers.seed(self.function, key)).get_trace(like)
            sites = {name: site["value"] for name, site in trace.items() if _is_unknown(site)}
            return problem.log_levels(sites[self.site]), self._without_levels(sites)

        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(int(rng.integers(1 << 31))), size)
            return Sample(problem.bins, *jax.device_get(jax.jit(jax.vmap(draw_one))(keys)))

    def _without_levels(self, sites: Sites) -> Sites:
        return {name: value for name, value in sites.items() if name != self.site}


class _Site(NamedTuple):
    """A sampled or deterministic one."""

    shape: tuple[int, ...]
    unconstrained: tuple[int, ...] | None = None  # the shape of its coordinates, if it is sampled
    can_be_negative: bool = False  # as far as its distribution says


class _Outline(NamedTuple):
    sites: dict[str, _Site]
    edges: list[np.ndarray]  # that `poisson_process` was given

    @classmethod
    def of(cls, function: Callable[..., object], data: Dataset) -> Self:
        """Run the model on values that have only a shape, which compiles nothing."""
        outline = cls({}, [])

        def run() -> None:
            started = handlers.substitute(handlers.seed(function, 0), substitute_fn=init_to_uniform)
            trace = handlers.trace(started).get_trace(data)
            if not any(site.get("is_observed") for site in trace.values()):
                raise ValueError("The NumPyro model has no likelihood, so it ignores the data. Add `poisson_process`.")
            outline.sites.update({name: _site(name, site) for name, site in trace.items() if _is_unknown(site)})
            outline.edges.extend(site["infer"][EDGES] for site in trace.values() if EDGES in site.get("infer", {}))

        jax.eval_shape(run)
        return outline

    def edges_of(self, name: str) -> np.ndarray:
        """Check the site that has the levels, and return their edges on the unit interval."""
        if (site := self.sites.get(name)) is None:
            raise ValueError(
                f"The NumPyro model has no site named '{name}', but has {', '.join(map(repr, self.sites)) or 'none'}. "
                f"Record the levels with numpyro.deterministic('{name}', levels)."
            )
        if len(site.shape) != 1:
            raise ValueError(f"The site '{name}' must have the shape (bins,), not {site.shape}. One bin will do.")
        if site.can_be_negative:
            raise ValueError(f"The site '{name}' can be negative. If it is a log, record its exp as another site.")
        return next(
            (each for each in self.edges if len(each) == site.shape[0] + 1), np.linspace(0, 1, site.shape[0] + 1)
        )

    @property
    def unconstrained(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: site.unconstrained for name, site in self.sites.items() if site.unconstrained is not None}
        if not shapes:
            raise ValueError("The NumPyro model samples nothing. Give its unknowns priors with numpyro.sample.")
        return shapes


def _site(name: str, site: Mapping[str, Any]) -> _Site:
    shape = jnp.shape(site["value"])
    if site["type"] == "deterministic":
        return _Site(shape)
    if (support := site["fn"].support).is_discrete:
        raise ValueError(f"The site '{name}' is discrete, which NUTS cannot sample. Sum it out of the model.")
    return _Site(
        shape, biject_to(support).inverse_shape(shape), getattr(support, "base_constraint", support) is constraints.real
    )


def _is_unknown(site: Mapping[str, Any]) -> bool:
    return site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])
