"""`LogGaussian` for data on a line or a circle: the model of appendix B of Gugushvili et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.hyperparameters import draw_from, free_coordinates, starting_point
from jaxpp.models import binning
from jaxpp.models.coefficients import CoefficientPrior
from jaxpp.models.joint import regression, results
from jaxpp.models.joint.expansions import BinnedCounts
from jaxpp.models.joint.family import ProportionalBins
from jaxpp.models.joint.matern_prior import MaternPrior
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import HasDefaults, Model, Parameters, Sample
from jaxpp.models.reports import Defaults, Review, RunPlan, review_of_nuts
from jaxpp.models.step_functions import FixedBins
from jaxpp.numerics.arrays import as_leaf, capacity_for, cast, on_device, padded_leaf
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, fixed_by_name, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.samplers import nuts
from jaxpp.samplers.hyperproposal import Moments
from jaxpp.samplers.joint import by_nuts
from jaxpp.samplers.joint import sampler as joint
from jaxpp.samplers.joint.matern_maps import Dense, Filtered, NonCentred, Process
from jaxpp.samplers.joint.target import Counts, Draw, LevelMap, Problem

State = joint.State | nuts.State

_NAMES = ("lengthscale", "amplitude")
_MOST_DEFAULT_BINS, _MOST_BINS = 512, 16_384
_paths = jax.jit(jax.vmap(Process.path, (None, 0, 0)))


@dataclass(frozen=True)
class LogGaussianCurve(Model[Problem, State], HasDefaults[Problem], results.SavesRegression):
    """It has the checked arguments of `LogGaussian`, and the data that its defaults scale to if it is anchored."""

    bins: binning.Bins
    lengthscale: Hyperparameter | None
    amplitude: Hyperparameter | None
    coefficients: CoefficientPrior
    frailty: regression.Frailty
    sampler: str
    defaults_from: Data | None
    level: LevelPrior

    def prepare(self, data: Dataset) -> Problem:
        line = regression.data_on_line(data, "LogGaussian", self.coefficients, self.frailty)
        binning.check_bins(self.bins, ("rule",))  # Two counts of cells are no edges.
        like = binning.defaults_from(self.defaults_from, line)
        if not regression.needs_regression(line, self.frailty):
            return self._for_counts(line, like)
        assert isinstance(line, SubjectData) and isinstance(like, SubjectData)
        edges = regression.edges_for(self.bins, like)
        effects, anchor = regression.effects_of(line, like, edges, self.coefficients, self.frailty)
        return regression.problem_of(self._prior(line, like, edges, anchor.exposure), effects, edges)

    def init(self, key: Key, problem: Problem) -> State:
        return self._sampler.init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, joint.Info | nuts.Info]:
        return self._sampler.step(key, state, on_device(problem))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        draw: Any = _draw_of(state, on_device(problem))
        return self.family(problem).at(draw, x)

    def adapt(self, state: State, info: joint.Info | nuts.Info, iteration: Array) -> State:
        return self._sampler.adapt(state, info, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> Draw:
        return _draw_of(state, problem)

    def family(self, problem: Problem) -> FixedBins | ProportionalBins:
        return results.family(problem)

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        problem = on_device(problem)
        free = by_nuts.free_part(state.position, problem) if isinstance(state, nuts.State) else state.point.free
        effects = results.learned_effects(_draw_of(state, problem), problem)
        return learned_by_name(_NAMES, problem.hyperparameters, free) | effects

    def constants(self, problem: Problem) -> Mapping[str, object]:
        fixed = fixed_by_name(_NAMES, problem.hyperparameters)
        return {"bins": int(problem.bins), **fixed, **results.fixed_effects(problem)}

    def run_plan(self, problem: Problem) -> RunPlan:
        plan = results.run_plan(problem)
        return plan._replace(chains=8, warmup=300, draws=4096, lanes=4) if self.sampler == "nuts" else plan

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        return results.review(averages, steps) if self.sampler == "auto" else review_of_nuts(averages, steps)

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        edges = self.family(problem).breaks()
        notes = binning.notes_on(self.bins, data, edges)
        if self._counts_in_bins(data, edges):
            notes += ("`lengthscale` is on a time scale that spans the same window, and makes the bins equally wide.",)
        default = self.bins is None and self.lengthscale is None and self.amplitude is None
        return Defaults(notes, "Try GammaChain, which allows jumps and narrow peaks." if default else None)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        """Draw from the prior of an anchored model."""
        problem = self.prepare(like)
        assert isinstance(problem.levels, NonCentred | Filtered | Dense)
        process = cast(problem.levels.process, np.float64)
        lengthscales, amplitudes = (draw_from(each, rng, size) for each in problem.hyperparameters)
        with jax.enable_x64(True):
            paths = np.asarray(_paths(process, rng.normal(size=(size, 2 * len(process.gaps))), lengthscales))
        assert process.mean_prior is not None
        means = process.mean + process.mean_prior.offset + process.mean_prior.sd * rng.normal(size=(size, 1))
        log_levels = np.asarray(means) + amplitudes[:, None] * paths[:, : problem.bins]
        return results.prior_sample(problem, log_levels, {"lengthscale": lengthscales, "amplitude": amplitudes}, rng)

    def _for_counts(self, data: LineData, like: LineData) -> Problem:
        edges = binning.unit_edges(self.bins, like, min(binning.fine_count(len(like)), _MOST_DEFAULT_BINS))
        if len(edges) - 1 > _MOST_BINS:
            raise ValueError(
                f"LogGaussian takes at most {_MOST_BINS:,} bins, since each step passes through them one by one. Its "
                "curve is smooth, so a few hundred `bins` are nearly always enough. For finer detail use GammaChain."
            )
        binned, prior = BinnedCounts(*data.histogram(edges)), self._prior(data, like, edges, like.exposure.over(edges))
        capacity = capacity_for(len(edges) - 1)
        levels: LevelMap
        if self.sampler == "auto":
            levels, moments, guess = prior.for_counts(binned, capacity)
        else:
            starts = map(starting_point, prior.hyperparameters, (data.timeline.length / 5, 1.0))
            free = free_coordinates(*starts)
            guess = binned.start()[0]
            levels = NonCentred(prior.process(capacity, guess[0] if prior.mean_sd else prior.mean))
            moments = Moments(*map(as_leaf, (free, np.eye(len(free)), np.eye(len(free)))))
        return Problem(
            bins=as_leaf(np.int32(len(edges) - 1)),
            edges=padded_leaf(edges, capacity + 1, np.inf),
            observed=padded_leaf(binned.exposure > 0, capacity),
            likelihood=Counts(*(padded_leaf(each, capacity) for each in binned)),
            levels=levels,
            hyperparameters=prior.hyperparameters,
            moments=moments,
            guess=padded_leaf(guess, capacity),
        )

    def _prior(self, data: LineData, like: LineData, edges: np.ndarray, exposure: np.ndarray) -> MaternPrior:
        length = like.timeline.length
        lengthscale = ShiftedLogNormal(np.log(length / 5), 1.0) if self.lengthscale is None else self.lengthscale
        amplitude = ShiftedLogNormal(0.0, 0.75) if self.amplitude is None else self.amplitude
        spaced = np.linspace(0, 1, len(edges)) if self._counts_in_bins(like, edges) else edges
        mean, closed = self.level.mean - np.log(exposure.sum()), like.period is not None
        return MaternPrior((lengthscale, amplitude), mean, self.level.sd, len(data), length * spaced, closed)

    def _counts_in_bins(self, data: Data, edges: np.ndarray) -> bool:
        """Whether distances are counted in bins, since no one lengthscale suits both the narrow and the wide ones."""
        return self.lengthscale is None and bool(binning.notes_on(self.bins, data, edges))

    @property
    def _sampler(self) -> Any:
        return by_nuts if self.sampler == "nuts" else joint


def _draw_of(state: State, problem: Problem) -> Draw:
    return by_nuts.evaluate(state.position, problem)[1] if isinstance(state, nuts.State) else state.point.draw
