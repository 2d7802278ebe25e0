"""The gamma chain as users meet it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.values import as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from, one_of, positive_or_prior, sits_at_floor
from jaxpp.models import binning, prior_draws
from jaxpp.models.coefficients import CoefficientPrior, as_hashable
from jaxpp.models.gamma_chain.problem import Binned, padded_for_a_short_run, problems_of
from jaxpp.models.joint import regression, results
from jaxpp.models.joint.chain_prior import ChainPrior
from jaxpp.models.joint.family import ProportionalBins
from jaxpp.models.level import PRIOR_EVENTS, VAGUE, vague_rate
from jaxpp.models.protocols import HasDefaults, HasPriorDraws, Model, Parameters, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, Review, RunPlan
from jaxpp.models.step_functions import FixedBins, sample_of_steps
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, constrain, is_learned
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.samplers.gamma_chain import block, gibbs, target
from jaxpp.samplers.joint import sampler as joint
from jaxpp.samplers.joint.chain_map import ChainMap
from jaxpp.samplers.joint.target import Draw
from jaxpp.samplers.joint.target import Problem as Regression

Problem = target.Problem | Regression  # The latter is for covariates, a frailty or visits.
State = block.State | gibbs.State | joint.State
Info = block.Info | gibbs.Info | joint.Info

_FIRST_SHAPE = 0.1


@built_in("gamma-chain")
@dataclass(frozen=True)
class GammaChain(Model[Problem, State], HasDefaults[Problem], HasPriorDraws, results.SavesRegression):
    """A step function on many narrow bins, whose neighbouring levels are tied. It is the default for `Events`.

    The log intensity is a random walk whose steps have a variance of about 2 / smoothing, and tails that are heavy
    enough for jumps. With a period, the walk closes on itself. Covariates and a frailty multiply the intensity.

    Args:
        bins: A number of equal bins, a list of their edges, or `"rule"` for a quarter of the events and at most 50. The
            default is fine enough that the smoothing, not the bins, sets the resolution, and finer where the events
            crowd together.
        smoothing: How closely each level follows the one before. A number fixes it, and a NumPyro distribution learns
            it. The default is a wide prior, scaled to the number of bins. A pair `(alpha_zeta, alpha_psi)` allows a
            drift, which is downwards if the first is the larger.
        first: `(shape, rate)` of the first level's gamma prior, with the rate in units of time. A rate of None centres
            that prior on the data's average rate. By default the first level has no prior of its own, and the overall
            level has a vague one, which is worth 0.6 events.
        coefficients: The prior of the regression coefficients, in the covariates' own units: one NumPyro distribution
            for each or for all, or numbers that fix them. By default each is normal around 0, with an sd of 2.5 over
            its covariate's sd, in which a few extreme values do not count.
        frailty: The variance of a gamma factor with mean 1, by which each subject's intensity differs from the others'.
            None is no frailty, and True learns it under a log-normal prior about 0.5. A number fixes it, and a NumPyro
            distribution is its prior.
        sampler: `"auto"`, or `"gibbs"` for the published sampler, which is slower and takes no covariates, frailty or
            visits. They have the same posterior.

    Example:
        >>> post = pp.fit(pp.datasets.coal(), pp.GammaChain(bins=48))
        >>> print(post.params["bins"].mean)
        48.0
    """

    bins: binning.Bins = None
    smoothing: Hyperparameter | tuple[Hyperparameter | None, ...] | None = None
    first: tuple[float | None, ...] | None = None
    _: KW_ONLY
    coefficients: CoefficientPrior = None
    frailty: regression.Frailty = None
    sampler: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "gibbs"))
        object.__setattr__(self, "bins", binning.check_bins(self.bins, ("rule",)))
        object.__setattr__(self, "smoothing", _check_smoothing(self.smoothing))
        object.__setattr__(self, "first", _check_first(self.first))
        object.__setattr__(self, "coefficients", as_hashable(self.coefficients))
        object.__setattr__(self, "frailty", regression.check_frailty(self.frailty))

    def prepare(self, data: Dataset) -> Problem:
        line = self._unwrapped(data)
        if regression.needs_regression(line, self.frailty):
            return self._regression(line)
        return problems_of([self._binned(line)])[0]

    def prepare_each(self, datasets: Sequence[Dataset]) -> list[Problem]:
        if type(self).prepare is not GammaChain.prepare:  # A user's subclass may prepare in a way of its own.
            return super().prepare_each(datasets)
        lines = [self._unwrapped(data) for data in datasets]
        if any(regression.needs_regression(line, self.frailty) for line in lines):
            return super().prepare_each(datasets)
        return [*problems_of([self._binned(line) for line in lines])]

    def init(self, key: Key, problem: Problem) -> State:
        return self._sampler_for(problem).init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Info]:
        return self._sampler_for(problem).step(key, state, on_device(problem))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        draw: Any = _draw_of(state)
        return self.family(problem).at(draw, x)

    def adapt(self, state: State, info: Info, iteration: Array) -> State:
        return self._sampler_for(state).adapt(state, info, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> Draw:
        return _draw_of(state)

    def family(self, problem: Problem) -> FixedBins | ProportionalBins:
        if isinstance(problem, Regression):
            return results.family(problem)
        return FixedBins(problem.bins, problem.edges, problem.log_exposure > -np.inf)

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        free = state.point.free if isinstance(state, joint.State) else state.free
        learned = {"smoothing": jnp.squeeze(constrain(_smoothing_of(problem), free)[0])} if free.size else {}
        return learned | (results.learned_effects(_draw_of(state), problem) if isinstance(problem, Regression) else {})

    def constants(self, problem: Problem) -> Mapping[str, object]:
        fixed: dict[str, object] = {"bins": int(problem.bins)}
        if not any(map(is_learned, smoothing := _smoothing_of(problem))):
            fixed["smoothing"] = np.array(smoothing).squeeze()
        return fixed | (results.fixed_effects(problem) if isinstance(problem, Regression) else {})

    def padding(self) -> Padding:
        return {"edges": np.inf, "log_exposure": -np.inf}

    def without_values(self) -> Self:
        return type(self)(sampler=self.sampler)

    def run_plan(self, problem: Problem) -> RunPlan:
        if isinstance(problem, Regression):
            return results.run_plan(problem)
        # float32 will not do if a log level's rounding is coarse beside the steps that the posterior allows it.
        table, middle = problem.laplace, len(problem.laplace.centre) // 2
        rounding = np.finfo(np.float32).eps * np.maximum(np.abs(table.centre[middle]), 1)
        coarse = bool(np.max(rounding * np.exp(-table.log_scale[middle])) > 0.01)
        if self.sampler == "gibbs":
            return RunPlan(warmup=gibbs.WARMUP, needs_float64=coarse)
        # Nearly every draw is an effective one, so fewer will do where each is large.
        draws, is_short = 1 << (15 if len(problem.counts) < 256 else 14), len(problem.counts) < 2048
        return RunPlan(
            warmup=block.WARMUP, draws=draws, same_at_half_width=True, needs_float64=coarse, is_short=is_short
        )

    def padded_for_a_short_run(self, problem: Problem) -> Problem:
        return (
            problem if isinstance(problem, Regression) or self.sampler == "gibbs" else padded_for_a_short_run(problem)
        )

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        if isinstance(problem, Regression):
            return results.review(averages, steps)
        return super().review(averages, steps, problem)

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        notes = binning.notes_on(self.bins, data, self.family(problem).breaks())
        if self.smoothing is not None:
            return Defaults(notes)
        remedy = "Give `bins` edges that are closer where the events are, or try VoronoiSteps or IndependentGamma."
        at_bound = (
            "The smoothing sits at 1, the lower bound of its default prior: the rate changes more from bin to bin than "
            "that prior allows. If events come in bursts, the curve follows the bursts. If the rate is truly so rough, "
            "give `smoothing` a prior that reaches lower, or use IndependentGamma."
        )
        if isinstance(problem, Regression):  # The other models take no covariates, frailty or visits.
            remedy = "Give `bins` edges that are closer where the events are."
            at_bound = at_bound.replace(", or use IndependentGamma", "")
        low = sits_at_floor(_smoothing_of(problem)[0], parameters["smoothing"], within=0.1)
        return Defaults(notes, remedy if self.bins is None else None, at_bound if low else None)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        problem, line = self.prepare(like), self._unwrapped(like)
        edges, shapes = self.family(problem).breaks(), [draw_from(each, rng, size) for each in _smoothing_of(problem)]
        if isinstance(problem, Regression):
            assert isinstance(problem.levels, ChainMap)
            gamma_factors = np.asarray(problem.levels.gamma_factors)
        else:
            gamma_factors = self._gamma_factors(line, *line.histogram(edges))
        first = tuple(gamma_factors[:, 0].tolist())  # An anchored model has a factor for the first level alone.
        closed, parameters = line.period is not None, {"smoothing": np.squeeze(np.transpose(shapes))}
        log_levels = prior_draws.gamma_chain(rng, shapes[0], shapes[-1], len(edges) - 1, first, closed=closed)
        if isinstance(problem, Regression):
            return results.prior_sample(problem, log_levels, parameters, rng)
        return sample_of_steps([edges] * size, list(log_levels), parameters)

    def _unwrapped(self, data: Dataset) -> LineData:
        return regression.data_on_line(data, type(self).__name__, self.coefficients, self.frailty)

    def _regression(self, data: LineData) -> Regression:
        if self.sampler == "gibbs":
            raise DataError("The sampler 'gibbs' takes no covariates, frailty or Panel data. Use sampler='auto'.")
        like = binning.defaults_from(self._defaults_from, data)
        assert isinstance(data, SubjectData) and isinstance(like, SubjectData)
        edges = regression.edges_for(self.bins, like)
        effects, anchor = regression.effects_of(data, like, edges, self.coefficients, self.frailty)
        prior = ChainPrior(self._smoothing(len(edges) - 1), self._gamma_factors(like, anchor.counts, anchor.exposure))
        return regression.problem_of(prior, effects, edges)

    def _binned(self, events: LineData) -> Binned:
        like = binning.defaults_from(self._defaults_from, events)
        edges = binning.unit_edges(self.bins, like, binning.fine_count(len(like)))
        counts, exposure = events.histogram(edges)
        smoothing, closed = self._smoothing(len(counts)), events.period is not None
        if closed and len(smoothing) == 2 and any(map(is_learned, smoothing)):
            raise ValueError(
                "A pair of smoothing values describes a trend, which cannot be learned on a circle. "
                "Give one prior for both, or fix the pair."
            )
        shapes, rates = self._gamma_factors(like, *((counts, exposure) if like is events else like.histogram(edges)))
        return Binned(edges, counts + shapes, exposure + rates, smoothing, closed)

    def _smoothing(self, bins: int) -> tuple[Hyperparameter, ...]:
        shapes = self.smoothing if isinstance(self.smoothing, tuple) else (self.smoothing,)
        return tuple(_default_smoothing(bins) if shape is None else shape for shape in shapes)

    def _gamma_factors(self, data: LineData, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Return (2, bins) shapes and rates on the unit interval, which give the chain its overall level.

        The prior density of the log levels has the factor level^shape exp(-rate level) for each bin. The default shares
        0.6 events among the bins by their exposure. Otherwise only the first bin has such a factor.
        """
        if self.first is None and self._level == VAGUE:
            return np.array([PRIOR_EVENTS * exposure / exposure.sum(), vague_rate(len(data)) * exposure])
        shape, rate = self.first or (None, None)
        shape = shape or _FIRST_SHAPE
        rate = binning.evidence_rate(shape, counts, exposure) if rate is None else rate / data.timeline.length
        return np.outer([shape, rate], np.arange(len(counts)) == 0)

    def _sampler_for(self, given: Problem | State) -> ModuleType:
        if isinstance(given, Regression | joint.State):
            return joint
        return gibbs if self.sampler == "gibbs" else block


def _draw_of(state: State) -> Draw:
    return state.point.draw if isinstance(state, joint.State) else state.log_levels


def _smoothing_of(problem: Problem) -> tuple[Hyperparameter, ...]:
    return problem.hyperparameters if isinstance(problem, Regression) else problem.smoothing


@functools.cache
def _default_smoothing(bins: int) -> Hyperparameter:
    """Return 1 plus a log-normal whose median is half the bin count.

    Across the window the log intensity wanders by sqrt(2 bins / alpha), so this prior on the curve hardly depends on
    the bins. Above 1, a level given its neighbour has a finite mean. `experiments/defaults.py` scores other choices.
    """
    return ShiftedLogNormal(np.log(bins / 2), 1.5, floor=1.0)


def _check_smoothing(smoothing: Any) -> Hyperparameter | tuple[Hyperparameter | None, ...] | None:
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
