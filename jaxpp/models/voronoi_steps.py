"""The Voronoi step functions of Arjas and Heikkinen (1997), as users meet them."""

import zlib
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.functions import evaluate
from jaxpp.data.line import Line
from jaxpp.data.timeline import TOLERANCE, read_intervals
from jaxpp.data.values import as_count
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from, fraction_or_prior, one_of, positive_or_prior, real_or_prior, starting_point
from jaxpp.models import binning, prior_draws
from jaxpp.models.base import Defaults, Effort, Model, Review, Truths
from jaxpp.numerics.arrays import on_device, pad, pad_for_search
from jaxpp.numerics.priors import ShiftedLogNormal, fixed_by_name, is_learned, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.samplers.voronoi import informed, published, target
from jaxpp.samplers.voronoi.cells import Exposure, Problem, edges_of
from jaxpp.samplers.voronoi.target import Info, State

_NAMES = ("expected_cells", "mean", "dependence", "variance")
_TREND_POINTS = 4097
_LARGEST_CAPACITY = 4096


class Draw(NamedTuple):
    size: Array
    sites: Array
    log_levels: Array
    free: Array


@dataclass(frozen=True)
class VoronoiSteps(Model):
    """A step function with a random number of steps in random places, whose log levels are tied to their neighbours.

    It suits rates with change points, and forecasts. The steps are the Voronoi cells of a Poisson pattern of sites.
    The paper's own reports are in `Posterior.steps`.

    Args:
        cells: The mean of the Poisson prior on the number of cells. None learns it.
        mean: The prior mean of the log intensity in the data's units, the paper's mu. It may be a function of time,
            which each cell reads at its site. The default is the log of the data's average rate.
        dependence: The paper's beta, from 0 up to but not 1: how far a level leans on its neighbours.
        variance: The paper's sigma^2, for a domain of length 1. The default learns it.
        domain: `(start, end)` around the window, to forecast beyond it.
        capacity: Room for this many cells. By default the fit chooses, and runs again with more if it ever binds.
        sampler: `"auto"`, or `"published"` for the paper's moves. They have the same posterior.
    """

    cells: Any = 5
    mean: Any = None
    dependence: Any = 0.9
    variance: Any = None
    _: KW_ONLY
    domain: Any = None
    capacity: int | None = None
    sampler: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "published"))
        checked = {
            "cells": positive_or_prior(self.cells, "cells"),
            "mean": self.mean
            if callable(self.mean) and not is_learned(self.mean)
            else real_or_prior(self.mean, "mean"),
            "dependence": fraction_or_prior(0.9 if self.dependence is None else self.dependence, "dependence"),
            "variance": positive_or_prior(self.variance, "variance"),
            "domain": tuple(self.domain) if np.iterable(self.domain) else self.domain,
            "capacity": None if self.capacity is None else as_count(self.capacity, "capacity"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def prepare(self, data: Line) -> Problem:
        binning.require_events(data, type(self).__name__)
        if data._counts is not None:
            raise DataError(
                "VoronoiSteps needs event times, since its edges can fall anywhere. For counts use GammaChain."
            )
        line, (low, high) = data._timeline, self._span(data)
        times = (data._ordered() - low) / (high - low)
        knots, heights = (data._exposure.knots - low) / (high - low), data._exposure.heights
        running = np.append(0, np.cumsum(heights * np.diff(knots)))
        like = data if self._like is None else self._like
        average = max(len(like), 1) * (high - low) / like._exposure.over(np.array([0.0, 1.0]))[0]
        log_length = np.log(line.length * (high - low))
        mean, trend = np.log(average) - log_length if self.mean is None else self.mean, log_length
        if callable(mean) and not is_learned(mean):
            places = line.label(np.linspace(low, high, _TREND_POINTS))
            mean, trend = 0.0, log_length + evaluate(mean, places, "mean", signed=True)
        many = max(5, len(like) ** (1 / 3))
        cells = ShiftedLogNormal(np.log(many), 0.75) if self.cells is None else self.cells
        variance = ShiftedLogNormal(np.log(0.05), 1.25) if self.variance is None else self.variance
        prior = (cells, mean, self.dependence, variance)
        starts = [
            starting_point(cells, many),
            starting_point(mean, np.log(average) - log_length, signed=True),
            starting_point(self.dependence, 0.9),
            starting_point(variance, 0.05),
        ]
        capacity = self.capacity or _capacity(starts[0][0] * (1 + is_learned(cells)), len(times))
        fields: dict[str, Any] = {
            "room": np.zeros(capacity),
            "times": pad_for_search(times, 256),
            "events": np.float64(len(times)),
            "fingerprint": np.int32(zlib.crc32(np.concatenate([knots, running]).data, zlib.crc32(times.data)) >> 1),
            "typical": _typical_rate(
                len(times), running[-1], starts[1][0] + np.mean(trend), (1 - starts[2][0]) / starts[3][0]
            ),
            "trend": trend,
            "start": np.array([free for _, free in starts if not np.isnan(free)]),
            "span": np.array([low, high]),
        }
        return Problem(
            **fields,
            exposure=_exposure(knots, running, heights),
            prior=prior,
            closed=None if data.period is None else (),
        )

    def init(self, key: Key, problem: Problem) -> State:
        return target.init(on_device(problem), key)

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Info]:
        return self._sampler.step(on_device(problem), key, state)

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        return self._evaluate(on_device(self._keep(None, state, problem)), on_device(problem), jnp.asarray(x))

    def _span(self, data: Line) -> np.ndarray:
        if self.domain is None:
            return np.array([0.0, 1.0])
        if data.period is not None:
            raise ValueError("With a period the domain is the circle, so leave `domain` unset.")
        span = data._timeline.position(read_intervals(self.domain, data._timeline.clock, "domain"))
        if len(span) > 1 or span[0, 0] > TOLERANCE or span[0, 1] < 1 - TOLERANCE:
            raise DataError(f"domain must be one (start, end) that contains the whole window, not {self.domain}.")
        return span[0]

    @property
    def _sampler(self) -> ModuleType:
        return published if self.sampler == "published" else informed

    def _structure(self) -> Model:
        return type(self)(sampler=self.sampler)

    def _effort(self, problem: Problem) -> Effort:
        """A chain can keep a spare pair of cells for a long time, so each must forget its start many times."""
        return Effort(warmup=self._sampler.WARMUP, same_at_half_width=self.sampler == "auto", ess_a_chain=8)

    def _coarsened(self, problem: Problem) -> Problem:
        times: Any = np.asarray(problem.times)
        times = pad(times, 4 ** max(5, -(-(len(times) - 1).bit_length() // 2)), np.inf)
        return problem._replace(times=times)

    def _truths(self, like: Line, rng: np.random.Generator, size: int) -> Truths:
        problem = self.prepare(like)
        values, (low, high) = [draw_from(each, rng, size) for each in problem.prior], np.asarray(problem.span)
        drawn = [
            prior_draws.voronoi(rng, row, np.ravel(problem.trend), closed=like.period is not None)
            for row in np.transpose(values)
        ]
        parameters = dict(zip(_NAMES, values, strict=True)) | {"cells": np.array([cells for *_, cells in drawn])}
        edges, log_levels = (
            [low + (high - low) * each[0] for each in drawn],
            [each[1] - np.log(high - low) for each in drawn],
        )
        return prior_draws.step_functions(edges, log_levels, parameters)

    def _review(self, averages: dict[str, Any], steps: int, problem: Problem) -> Review:
        moves = zip(self._sampler.MOVES, averages["accepted"], averages["tried"], strict=True)
        capacity, bound = len(problem.room), round(averages["at_capacity"] * steps)
        facts = {f"{move}_acceptance": accepted / tried for move, accepted, tried in moves if tried}
        facts |= {"capacity": capacity, "capacity_bound": bound}
        if averages["spiked"] > 0.05:
            trouble = (
                "Cells have closed in on tied events, where this model's likelihood has no bound. "
                "These ties do not look like rounding to one step. Remove duplicated rows, spread the times over what "
                "they stand for, or use GammaChain."
            )
            return Review(facts, trouble=trouble, hopeless=True)
        if bound and self.capacity is None and capacity < _LARGEST_CAPACITY:
            return Review(facts, retry=problem._replace(room=np.zeros(2 * capacity + 8)))  # type: ignore[arg-type]
        trouble = (
            f"The capacity of {capacity:,} cells bound {bound:,} times in {steps:,} steps, which cuts off the "
            "posterior of the number of cells. Raise `capacity`, or leave it unset."
        )
        return Review(facts, trouble=trouble if bound else None)

    def _defaults(self, data: Line, draws: Any) -> Defaults:
        remedy = "Raise `cells` or set it to None, or try GammaChain, whose bins follow the events."
        return Defaults(remedy=remedy if self.variance is None and self.mean is None else None)

    def _needs_float64(self, problem: Problem) -> bool:
        return bool(problem.events > 1e6)

    def _constants(self, problem: Problem) -> dict[str, Any]:
        fixed = fixed_by_name(_NAMES, problem.prior)
        return {name: value for name, value in fixed.items() if name != "mean" or not np.ndim(problem.trend)}

    def _reach(self, problem: Problem) -> np.ndarray:
        return np.asarray(problem.span)

    def _keep(self, key: Any, state: State, problem: Problem) -> Draw:
        return Draw(state.pattern.size, state.pattern.sites, state.log_levels, state.free)

    def _steps(self, draw: Draw, problem: Problem) -> tuple[Array, Array]:
        low, high = problem.span
        edges = edges_of(draw.size[None], draw.sites[:, None], problem)[:, 0]
        edges = jnp.where(jnp.arange(len(edges), dtype=jnp.int32) <= draw.size, edges, jnp.inf)
        return low + (high - low) * edges, draw.log_levels - jnp.log(high - low)

    def _watch(self, draw: Draw, problem: Problem, x: Array) -> Array:
        edges, log_levels = self._steps(draw, problem)
        x = x if problem.closed is None else x - jnp.floor(x - edges[0])
        return binning.value_at(log_levels, edges, draw.size, x)

    def _evaluate(self, draw: Draw, problem: Problem, x: Array) -> Array:
        return jnp.exp(self._watch(draw, problem, x))

    def _parameters(self, draw: Draw, problem: Problem) -> dict[str, Array]:
        return {"cells": draw.size} | learned_by_name(_NAMES, problem.prior, draw.free)

    def _integrate(self, draw: Draw, problem: Problem, intervals: Array) -> Array:
        edges, log_levels = self._steps(draw, problem)
        edges = jnp.minimum(edges, edges[draw.size])
        turns = (0,) if problem.closed is None else (-1, 0, 1)
        return jnp.stack([binning.integral_over(log_levels, edges + turn, intervals) for turn in turns]).sum(axis=0)


def _exposure(knots: np.ndarray, running: np.ndarray, heights: np.ndarray) -> Any:
    """A number if it is constant over the domain, and else a table."""
    if len(heights) == 1 and knots[0] <= TOLERANCE and knots[-1] >= 1 - TOLERANCE:
        return heights[0]
    columns = zip(([-1, *knots], [0, *running], [0, *heights, 0]), (np.inf, running[-1], 0), strict=True)
    return Exposure(*(pad_for_search(np.array(values, float), 8, fill) for values, fill in columns))  # type: ignore[arg-type]


def _capacity(cells: float, events: int) -> int:
    """Cover the prior's tail, and the cube root of the events by which the best number of steps grows."""
    wanted = cells + 5 * cells**0.5 + 1.2 * events ** (1 / 3)
    step = 8 if wanted <= 48 else 24
    return step * int(np.ceil(wanted / step))


def _typical_rate(events: int, exposure: float, mean: float, precision: float) -> float:
    """Return the mode of one constant level, within what float32 can hold beside the data's own rate."""
    from scipy.special import wrightomega

    fitted = precision * wrightomega(events / precision + mean + np.log(exposure / precision))
    return float(np.clip(fitted, 1e-20, 1e20) / exposure)
