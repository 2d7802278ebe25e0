"""The gamma chain as users meet it."""

from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.line import Line
from jaxpp.data.values import as_positive
from jaxpp.hyperparameters import draw_from, one_of, positive_or_prior, sits_at_floor
from jaxpp.models import binning, prior_draws
from jaxpp.models.base import Defaults, Effort, Model, Truths
from jaxpp.models.binning import Draw
from jaxpp.numerics.arrays import capacity_for, on_device, pad
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, constrain, is_learned
from jaxpp.numerics.random import Key
from jaxpp.samplers.gamma_chain import block, gibbs
from jaxpp.samplers.gamma_chain.target import Problem

_FIRST_SHAPE = 0.1


@dataclass(frozen=True)
class GammaChain(Model):
    """A step function whose neighbouring levels are tied by a gamma Markov chain. The default for `Events`.

    The log intensity is a random walk whose steps have a variance of about 2 / smoothing, and tails heavy enough for
    jumps. With a period, the chain closes on itself. From Gugushvili, van der Meulen, Schauer and Spreij (2018).

    Args:
        bins: A count of equal bins, their edges, or `"rule"` for the paper's rule (14). The default is fine enough
            that the smoothing, not the bins, sets the resolution, and finer where the events crowd together.
        smoothing: The paper's alpha, or a pair `(alpha_zeta, alpha_psi)`. A number fixes it and a NumPyro
            distribution learns it. The default is a wide prior scaled to the bin count.
        first: `(shape, rate)` of the first level's gamma prior, with the rate in units of time. A rate of None
            solves the paper's equation (7). The default is `(0.1, None)`.
        sampler: `"auto"`, or `"gibbs"` for the paper's. They have the same posterior.
    """

    bins: Any = None
    smoothing: Any = None
    first: Any = None
    _: KW_ONLY
    sampler: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "gibbs"))
        object.__setattr__(self, "bins", binning.check_bins(self.bins, ("rule",)))
        object.__setattr__(self, "smoothing", _check_smoothing(self.smoothing))
        object.__setattr__(self, "first", _check_first(self.first))

    def prepare(self, data: Line) -> Problem:
        from jaxpp.models.gamma_chain.closure import closure_table
        from jaxpp.models.gamma_chain.guide import build_guide
        from jaxpp.models.gamma_chain.laplace import Chain

        binning.require_events(data, type(self).__name__)
        like = data if self._like is None else self._like
        edges = binning.unit_edges(
            self.bins, like, binning.fine_count(len(like)), earlier_defaults=self._earlier_defaults
        )
        counts, exposure = data.histogram(edges)
        bins, closed = len(counts), data.period is not None
        shapes = self.smoothing if isinstance(self.smoothing, tuple) else (self.smoothing,)
        smoothing = tuple(_default_smoothing(bins) if shape is None else shape for shape in shapes)
        if closed and len(smoothing) == 2 and any(map(is_learned, smoothing)):
            raise ValueError(
                "A pair of smoothing values describes a trend, which cannot be learned on a circle. "
                "Give one prior for both, or fix the pair."
            )
        shape, rate = self._first(like, (counts, exposure) if like is data else like.histogram(edges))
        counts[0], exposure[0] = counts[0] + shape, exposure[0] + rate
        capacity = capacity_for(bins)
        with np.errstate(divide="ignore"):
            log_exposure = np.log(pad(exposure, capacity))
        arrays: tuple = (np.int32(bins), pad(edges, capacity + 1, np.inf), pad(counts, capacity), log_exposure)
        guide = build_guide(Chain(counts, exposure, closed), smoothing, capacity)
        return Problem(*arrays, smoothing, closure_table(bins) if closed else None, guide)  # type: ignore[call-arg,arg-type]

    def init(self, key: Key, problem: Problem) -> Any:
        return self._sampler.init(key, on_device(problem))

    def step(self, key: Key, state: Any, problem: Problem) -> tuple[Any, Any]:
        return self._sampler.step(key, state, on_device(problem))

    def intensity(self, state: Any, problem: Problem, x: Array) -> Array:
        return jnp.exp(self._watch(state, problem, x))

    def _first(self, data: Line, histogram: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        """The shape of the first level's prior, and its rate on the unit interval."""
        shape, rate = self.first or (None, None)
        shape = shape or _FIRST_SHAPE
        return shape, binning.evidence_rate(shape, *histogram) if rate is None else rate / data._timeline.length

    def _truths(self, like: Line, rng: np.random.Generator, size: int) -> Truths:
        problem = self.prepare(like)
        edges, shapes = self._breaks(problem), [draw_from(each, rng, size) for each in problem.smoothing]
        first = self._first(like, like.histogram(edges))
        log_levels = prior_draws.gamma_chain(
            rng, shapes[0], shapes[-1], len(edges) - 1, first, closed=like.period is not None
        )
        return prior_draws.step_functions(
            [edges] * size, list(log_levels), {"smoothing": np.squeeze(np.transpose(shapes))}
        )

    @property
    def _sampler(self) -> ModuleType:
        return gibbs if self.sampler == "gibbs" else block

    def _structure(self) -> Model:
        return type(self)(sampler=self.sampler)

    def _effort(self, problem: Problem) -> Effort:
        return Effort(warmup=self._sampler.WARMUP, same_at_half_width=self.sampler == "auto")

    def _defaults(self, data: Line, draws: Any) -> Defaults:
        notes = binning.notes_on(self.bins, data, draws.breaks)
        if self.smoothing is not None:
            return Defaults(notes)
        remedy = "Give `bins` edges that are closer where the events are, or try VoronoiSteps or IndependentGamma."
        at_bound = (
            "The smoothing sits at 1, the lower bound of its default prior: the rate changes more from bin to bin than "
            "that prior allows. If events come in bursts, the curve follows the bursts. If the rate is truly so rough, "
            "give `smoothing` a prior that reaches lower, or use IndependentGamma."
        )
        low = sits_at_floor(draws.problem.smoothing[0], draws.by_chain.free, within=0.1)
        return Defaults(notes, remedy if self.bins is None else None, at_bound if low else None)

    def _needs_float64(self, problem: Problem) -> bool:
        """Whether a float32 log level is coarse beside the steps that the posterior allows it."""
        guide = problem.guide
        middle = len(guide.centre) // 2
        size = np.maximum(np.abs(guide.centre[middle]), 1)
        return bool(np.max(np.finfo(np.float32).eps * size * np.exp(-guide.log_scale[middle])) > 0.01)

    def _constants(self, problem: Problem) -> dict[str, Any]:
        fixed = {} if any(map(is_learned, problem.smoothing)) else {"smoothing": np.squeeze(problem.smoothing)}
        return {"bins": int(problem.bins), **fixed}

    def _breaks(self, problem: Problem) -> np.ndarray:
        return np.asarray(problem.edges[: problem.bins + 1])

    def _adapt(self, state: Any, info: Any, iteration: Array) -> Any:
        return self._sampler.adapt(state, info, iteration)

    def _keep(self, key: Key, state: Any, problem: Problem) -> Draw:
        return Draw(state.log_levels, state.free)

    def _shape_only(self, draw: Draw, problem: Problem) -> Draw:
        return draw._replace(log_levels=binning.below_one(draw.log_levels, problem.log_exposure > -jnp.inf))

    def _watch(self, draw: Draw, problem: Problem, x: Array) -> Array:
        return binning.value_at(jnp.asarray(draw.log_levels), problem.edges, problem.bins, jnp.asarray(x))

    def _parameters(self, draw: Draw, problem: Problem) -> dict[str, Array]:
        return {"smoothing": jnp.squeeze(constrain(problem.smoothing, draw.free)[0])} if draw.free.size else {}

    def _integrate(self, draw: Draw, problem: Problem, intervals: Array) -> Array:
        return binning.integral_over(draw.log_levels, problem.edges, intervals)


def _default_smoothing(bins: int) -> Hyperparameter:
    """Return 1 plus a log-normal whose median is half the bin count.

    Across the window the log intensity wanders by sqrt(2 bins / alpha), so this prior on the curve hardly depends on
    the bins. Above 1, a level given its neighbour has a finite mean. `experiments/defaults.py` scores other choices.
    """
    return ShiftedLogNormal(np.log(bins / 2), 1.5, floor=1.0)


def _check_smoothing(smoothing: Any) -> Any:
    if is_learned(smoothing) or not (isinstance(smoothing, tuple | list) or np.ndim(smoothing)):
        return positive_or_prior(smoothing, "smoothing")
    if len(smoothing) != 2:
        raise ValueError(f"smoothing must be one value or a pair (alpha_zeta, alpha_psi), not {len(smoothing)} values.")
    return tuple(positive_or_prior(shape, "smoothing") for shape in smoothing)


def _check_first(first: Any) -> tuple[float | None, ...] | None:
    if first is None:
        return None
    if not (isinstance(first, tuple | list) or np.ndim(first)) or len(first) != 2:
        raise ValueError(f"first must be the pair (shape, rate) of a gamma prior, not {first!r}.")
    named = zip(("shape", "rate"), first, strict=True)
    return tuple(None if value is None else as_positive(value, f"The {name} in first") for name, value in named)
