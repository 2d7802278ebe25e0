"""Voronoi step functions as users meet them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.arguments import Intensity, Region
from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.timeline import TOLERANCE, read_intervals
from jaxpp.data.values import as_count, as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from, fraction_or_prior, one_of, positive_or_prior, real_or_prior
from jaxpp.models import binning
from jaxpp.models.protocols import Family, HasDefaults, HasPriorDraws, Parameters, Sample, SavesDraws
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, Review, RunPlan
from jaxpp.models.resimulation import Resimulates
from jaxpp.models.step_functions import sample_of_steps
from jaxpp.notes import Kind, Note
from jaxpp.numerics import arrivals
from jaxpp.numerics.arrays import as_leaf, on_device, pad_for_search, padded_leaf
from jaxpp.numerics.priors import Hyperparameter, fixed_by_name, is_learned, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.papers.voronoi import capacity as room
from jaxpp.papers.voronoi import informed, published, target
from jaxpp.papers.voronoi.cells import Exposure, Problem
from jaxpp.papers.voronoi.family import Draw, VoronoiCells
from jaxpp.papers.voronoi.prior_draws import draw_steps
from jaxpp.papers.voronoi.problem import build, resolve_prior, with_exposure_table, with_times, with_typical_rate
from jaxpp.papers.voronoi.target import Info, State

_NAMES = ("expected_cells", "mean", "dependence", "variance")
_ARGUMENTS = ("cells", "mean", "dependence", "variance")  # which give those


@built_in("voronoi-steps")
@dataclass(frozen=True)
class VoronoiSteps(Resimulates[Problem, State], HasDefaults[Problem], HasPriorDraws, SavesDraws):
    """A step function with a random number of steps in random places, whose levels are tied to their neighbours.

    It suits rates with change points, and forecasts. Random sites are scattered over time, and each step, or cell,
    holds the times that are nearest to one site. `Posterior.steps` reports on the steps.

    Args:
        cells: The mean of the Poisson prior on the number of cells. None learns it.
        mean: The prior mean of the log intensity, in the data's units. It may be a function of time, which each cell
            reads at its site. The default learns it, under a vague prior.
        dependence: How far a level leans on its neighbours, from 0 up to but not including 1.
        variance: The variance of a log level given its neighbours, times its cell's share of the domain. The default
            learns it.
        domain: `(start, end)` around the window, to forecast beyond it.
        capacity: Room for this many cells. By default the fit chooses, and makes more room if it needs that.
        sampler: `"auto"`, or `"published"` for the original moves, which are slower. They have the same posterior.
        jump_rate: For the published sampler, the paper's c: the largest share of the moves that are births, and that
            are deaths. It is under 0.5, and by default 0.45.
        level_step: For that sampler, the paper's delta: the most that one move changes a log level. The default is 1.
        sharpness: For that sampler, the paper's C. A new cell's log level is proposed with logistic noise of the scale
            1 / C. The default is 5.

    Example:
        >>> post = pp.fit(pp.datasets.coal(), pp.VoronoiSteps(domain=(1851, 1990)))
        >>> fewest, most = post.predict_count((1963, 1973)).interval(0.9)
    """

    cells: Hyperparameter | None = 5
    mean: Hyperparameter | Intensity | None = None
    dependence: Hyperparameter = 0.9
    variance: Hyperparameter | None = None
    _: KW_ONLY
    domain: Region | None = None
    capacity: int | None = None
    sampler: str = "auto"
    jump_rate: float | None = None
    level_step: float | None = None
    sharpness: float | None = None

    _replaceable = _ARGUMENTS
    _room_follows_posterior = True  # It does not in a run that began before checkpoint format 4.

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "published"))
        checked = {
            "cells": positive_or_prior(self.cells, "cells"),
            "mean": self.mean
            if not is_learned(self.mean) and callable(self.mean)
            else real_or_prior(self.mean, "mean"),
            "dependence": fraction_or_prior(0.9 if self.dependence is None else self.dependence, "dependence"),
            "variance": positive_or_prior(self.variance, "variance"),
            "domain": tuple(self.domain) if np.iterable(self.domain) else self.domain,
            "capacity": None if self.capacity is None else as_count(self.capacity, "capacity"),
        }
        checked |= {name: as_positive(value, name) for name, value in self._tuning.items()}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self._tuning and self.sampler != "published":
            raise ValueError(
                f"Only sampler='published' takes {' and '.join(self._tuning)}. The default sampler needs no tuning."
            )
        if self.jump_rate is not None and self.jump_rate >= 0.5:
            raise ValueError(f"jump_rate must be under 0.5, so that some moves change a level; not {self.jump_rate:g}.")

    def prepare(self, data: Dataset) -> Problem:
        events = binning.data_on_line(data, type(self).__name__)
        binning.refuse_covariates(events, type(self).__name__)
        like, span = binning.defaults_from(self._defaults_from, events), self._span(events)
        prior = resolve_prior(like, span, self._level, self.cells, self.mean, self.dependence, self.variance)
        return build(events, span, prior, self.capacity)

    def init(self, key: Key, problem: Problem) -> State:
        return target.init(on_device(problem), key)

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Info]:
        if self.sampler == "published":
            return published.step(published.Tuning(**self._tuning), on_device(problem), key, state)
        return informed.step(on_device(problem), key, state)

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        return on_device(self.family(problem)).at(on_device(_draw(state)), jnp.asarray(x))

    def draw(self, key: Key, state: State, problem: Problem) -> Draw:
        return _draw(state)

    def family(self, problem: Problem) -> VoronoiCells:
        return VoronoiCells(problem.span, closed=problem.closed is not None)

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        size = state.pattern.size
        at_capacity = (size == len(problem.room)) | jnp.isnan(problem.events)
        return {"cells": size, "at_capacity": at_capacity} | learned_by_name(_NAMES, problem.prior, state.free)

    def log_density(self, state: State, problem: Problem) -> Array:
        return target.log_density(on_device(problem), state)

    def with_events(self, key: Key, problem: Problem, cumulative: arrivals.Cumulative) -> Problem:
        return with_times(problem, *arrivals.event_times(key, cumulative, len(problem.times)))

    def constants(self, problem: Problem) -> Mapping[str, object]:
        fixed = fixed_by_name(_NAMES, problem.prior)
        return {name: value for name, value in fixed.items() if name != "mean" or not np.ndim(problem.trend)}

    def padding(self) -> Padding:
        return {"times": np.inf, "knots": np.inf, "running": "edge"}

    def without_values(self) -> Self:
        return type(self)(sampler=self.sampler, **self._tuning)

    def run_plan(self, problem: Problem) -> RunPlan:
        """A chain can keep a spare pair of cells for a long time, so each must forget its start many times.

        A step has a fixed number of moves, so the more cells the data call for, the longer it takes to find them.
        """
        slowness = np.clip(len(problem.room) / 24, 1, 4) ** 2 if self._chooses_room else 1
        return RunPlan(
            warmup=round(self._sampler.WARMUP * slowness),
            ess_a_chain=8,
            needs_wide_calls=True,
            if_slow="GammaChain() also follows jumps, and is far quicker.",
            is_short=self.sampler == "auto" and len(problem.room) <= 24,
            needs_float64=bool(problem.events > (1e6 if problem.counted is None else 3e4)),
        )

    def for_sampling(self, problem: Problem) -> Problem:
        """Each doubling of the room for events adds a step to every search, and each slot adds to every move."""
        times = pad_for_search(np.asarray(problem.times)[: int(problem.events)], 256)
        problem = problem._replace(times=as_leaf(times), watched=None)
        return room.with_room(problem, room.for_posterior(problem)) if self._chooses_room else problem

    def padded(self, problem: Problem, *, among_many: bool) -> Problem:
        if not among_many:
            return problem
        events = 4 ** max(5, -(-(len(problem.times) - 1).bit_length() // 2))
        problem = problem._replace(times=padded_leaf(np.asarray(problem.times), events, np.inf))
        return room.with_room(problem, room.rounded_up(len(problem.room), 8)) if self._chooses_room else problem

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        moves = zip(self._sampler.MOVES, averages["accepted"], averages["tried"], strict=True)
        capacity, bound = len(problem.room), round(float(averages["at_capacity"]) * steps)
        facts = {f"{move}_acceptance": accepted / tried for move, accepted, tried in moves if tried}
        facts |= {"capacity": capacity, "capacity_bound": bound}
        if averages["spiked"] > 0.05 and problem.counted is None and _has_ties(problem):
            trouble = (
                "Cells have closed in on tied events, where this model's likelihood has no bound. "
                "These ties do not look like rounding to one step. Remove duplicated rows, spread the times over what "
                "they stand for, or use GammaChain."
            )
            return Review(facts, (Note(trouble, Kind.TROUBLE),), hopeless=True)
        if bound and self.capacity is None and capacity < room.LARGEST:
            larger = room.after_binding(capacity, bound / steps if self._room_follows_posterior else 1)
            return Review(facts, retry=room.with_room(problem, larger), carry_over=room.states_for)
        trouble = (
            f"The capacity of {capacity:,} cells bound {bound:,} times in {steps:,} steps, which cuts off the "
            "posterior of the number of cells. Raise `capacity`, or leave it unset."
        )
        return Review(facts, (Note(trouble, Kind.TROUBLE),) if bound else ())

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        remedy = "Raise `cells` or set it to None, or try GammaChain, whose bins follow the events."
        return Defaults(remedy=remedy if self.variance is None and self.mean is None else None)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        problem = self.prepare(like)
        values, (low, high) = [draw_from(each, rng, size) for each in problem.prior], np.asarray(problem.span)
        drawn = [
            draw_steps(rng, row, np.ravel(problem.trend), closed=problem.closed is not None)
            for row in np.transpose(values)
        ]
        parameters = dict(zip(_NAMES, values, strict=True)) | {"cells": np.array([cells for *_, cells in drawn])}
        edges, log_levels = (
            [low + (high - low) * each[0] for each in drawn],
            [each[1] - np.log(high - low) for each in drawn],
        )
        return sample_of_steps(edges, log_levels, parameters)

    def write_draws(self, family: VoronoiCells, draws: Draw) -> Mapping[str, object]:
        return {"domain": family.span, "cells": draws.size, "sites": draws.sites, "log_intensity": draws.log_levels}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        family = VoronoiCells(saved["domain"], closed=isinstance(data, LineData) and data.period is not None)
        return family, Draw(saved["cells"], saved["sites"], saved["log_intensity"])

    def _prepare_alike(self, datasets: Sequence[Dataset]) -> list[Problem]:
        problems = self.prepare_each(datasets)
        return (
            [*map(with_exposure_table, problems)]
            if any(isinstance(each.exposure, Exposure) for each in problems)
            else problems
        )

    def _with_fixed(self, problem: Problem, values: Mapping[str, Any]) -> Problem:
        prior = tuple(values.get(name, each) for name, each in zip(_ARGUMENTS, problem.prior, strict=True))
        return with_typical_rate(problem._replace(prior=prior))

    def _span(self, data: LineData) -> np.ndarray:
        if self.domain is None:
            return np.array([0.0, 1.0])
        if data.period is not None:
            raise ValueError("With a period the domain is the circle, so leave `domain` unset.")
        span = data.timeline.position(read_intervals(self.domain, data.timeline.clock, "domain"))
        if len(span) > 1 or span[0, 0] > TOLERANCE or span[0, 1] < 1 - TOLERANCE:
            raise DataError(f"domain must be one (start, end) that contains the whole window, not {self.domain}.")
        return span[0]

    @property
    def _chooses_room(self) -> bool:
        return self.capacity is None and self._room_follows_posterior

    @property
    def _tuning(self) -> dict[str, Any]:
        """Those of the published sampler's settings that the user gave."""
        return {name: value for name in published.Tuning._fields if (value := getattr(self, name)) is not None}

    @property
    def _sampler(self) -> ModuleType:
        return published if self.sampler == "published" else informed


def _has_ties(problem: Problem) -> bool:
    """Whether three events share a time, as in a spike. A burst of distinct times has a bounded likelihood."""
    times = np.asarray(problem.times)[: int(problem.events)]
    return bool(np.any(times[2:] - times[:-2] <= 1e-12))


def _draw(state: State) -> Draw:
    return Draw(state.pattern.size, state.pattern.sites, state.log_levels)
