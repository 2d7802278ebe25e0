"""The gamma chain as users meet it.

Plain events get the samplers beside this file, whose steps take time linear in the bins. With covariates, a frailty or
visits the likelihood ties all bins together, and the chain is a term of a sum.
"""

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
from jaxpp.data.values import as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from, one_of, positive_or_prior, sits_at_floor
from jaxpp.models import binning
from jaxpp.models.coefficients import CoefficientPrior, as_hashable, refuse_unused
from jaxpp.models.frailty import Frailty, check_frailty, likelihood_for
from jaxpp.models.protocols import Family, HasDefaults, Parameters, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, Review, RunPlan
from jaxpp.models.resimulation import Resimulates
from jaxpp.models.step_functions import FixedBins, sample_of_steps
from jaxpp.notes import Kind, Note
from jaxpp.numerics import arrivals
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.priors import Hyperparameter, constrain, is_learned
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.papers.gamma_chain import block, gibbs
from jaxpp.papers.gamma_chain.laplace import Counted
from jaxpp.papers.gamma_chain.problem import Binned, approximated, padded_for_a_short_run, problems_of, with_first
from jaxpp.papers.gamma_chain.target import log_density
from jaxpp.terms import model as sums
from jaxpp.terms.linear import Linear
from jaxpp.terms.posing import Specification, has_regression, pose
from jaxpp.terms.problem import Problem as Regression
from jaxpp.terms.random_walk import RandomWalk, draw_log_levels, gamma_factors, smoothing_for
from jaxpp.terms.term import Layout

Problem = Any  # a `target.Problem`, or a `Regression`
State = Any  # of the samplers here, or of the sampler for sums


@built_in("gamma-chain")
@dataclass(frozen=True)
class GammaChain(sums.OfTerms, Resimulates[Problem, State], HasDefaults[Problem]):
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
    frailty: Frailty = None
    sampler: str = "auto"

    _replaceable = ("smoothing", "first")

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "gibbs"))
        object.__setattr__(self, "bins", binning.check_bins(self.bins, ("rule",)))
        object.__setattr__(self, "smoothing", _check_smoothing(self.smoothing))
        object.__setattr__(self, "first", _check_first(self.first))
        object.__setattr__(self, "coefficients", as_hashable(self.coefficients))
        object.__setattr__(self, "frailty", check_frailty(self.frailty))

    def prepare(self, data: Dataset) -> Problem:
        line = self._unwrapped(data)
        return self._regression(line) if self._has_regression(line) else problems_of([self._binned(line)])[0]

    def prepare_each(self, datasets: Sequence[Dataset]) -> list[Problem]:
        if type(self).prepare is not GammaChain.prepare:  # A user's subclass may prepare in a way of its own.
            return super().prepare_each(datasets)
        lines = [self._unwrapped(data) for data in datasets]
        if any(map(self._has_regression, lines)):
            return super().prepare_each(datasets)
        return problems_of([self._binned(line) for line in lines])

    def init(self, key: Key, problem: Problem) -> State:
        if isinstance(problem, Regression):
            return super().init(key, problem)
        return self._sampler.init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Any]:
        if isinstance(problem, Regression):
            return super().step(key, state, problem)
        return self._sampler.step(key, state, on_device(problem))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        if isinstance(problem, Regression):
            return super().intensity(state, problem, x)
        return self.family(problem).at(state.log_levels, x)

    def adapt(self, state: State, info: Any, iteration: Array) -> State:
        if isinstance(state, sums.State):
            return super().adapt(state, info, iteration)
        return self._sampler.adapt(state, info, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> object:
        return super().draw(key, state, problem) if isinstance(problem, Regression) else state.log_levels

    def family(self, problem: Problem) -> Family:
        if isinstance(problem, Regression):
            return super().family(problem)
        return FixedBins(problem.bins, problem.edges, problem.log_exposure > -np.inf)

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        if isinstance(problem, Regression):
            return super().parameters(state, problem)
        return {"smoothing": jnp.squeeze(constrain(problem.smoothing, state.free)[0])} if state.free.size else {}

    def log_density(self, state: State, problem: Problem) -> Array:
        if isinstance(problem, Regression):
            return super().log_density(state, problem)
        return log_density(state.log_levels, state.free, on_device(problem))

    def with_events(self, key: Key, problem: Problem, cumulative: arrivals.Cumulative) -> Problem:
        counts = arrivals.counts_in_bins(key, cumulative, problem.edges, problem.log_exposure > -np.inf)
        return approximated(problem._replace(counts=counts + problem.prior_counts))

    def constants(self, problem: Problem) -> Mapping[str, object]:
        if isinstance(problem, Regression):
            return super().constants(problem)
        return {"bins": int(problem.bins), **RandomWalk(problem.smoothing).fixed()}

    def padding(self) -> Padding:
        return {**super().padding(), "log_exposure": -np.inf}

    def without_values(self) -> Self:
        return type(self)(sampler=self.sampler)

    def run_plan(self, problem: Problem) -> RunPlan:
        if isinstance(problem, Regression):
            return super().run_plan(problem)
        # float32 will not do if its spacing at a log level is coarse beside the steps that the posterior allows it.
        table, middle = problem.laplace, len(problem.laplace.centre) // 2
        spacing = np.finfo(np.float32).eps * np.maximum(np.abs(table.centre[middle]), 1)
        coarse = bool(np.max(spacing * np.exp(-table.log_scale[middle])) > 0.01)
        if self.sampler == "gibbs":
            return RunPlan(warmup=gibbs.WARMUP, needs_float64=coarse)
        # Nearly every draw is an effective one, so fewer will do where each is large.
        draws, is_short = 1 << (15 if len(problem.counts) < 256 else 14), len(problem.counts) < 2048
        return RunPlan(warmup=block.WARMUP, draws=draws, needs_float64=coarse, is_short=is_short)

    def for_sampling(self, problem: Problem) -> Problem:
        return problem if isinstance(problem, Regression) else problem._replace(watched=None)

    def padded(self, problem: Problem, *, among_many: bool) -> Problem:
        stays = among_many or isinstance(problem, Regression) or self.sampler == "gibbs"
        return problem if stays else padded_for_a_short_run(problem)

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        return super().review(averages, steps, problem) if isinstance(problem, Regression) else Review(averages)

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        edges = np.asarray(self.family(problem).breaks())
        notes = binning.notes_on(self.bins, data, edges)
        if self.smoothing is not None:
            return Defaults(notes)
        is_plain = not isinstance(problem, Regression)  # The other models take no covariates, frailty or visits.
        remedy = "Give `bins` edges that are closer where the events are"
        remedy += ", or try VoronoiSteps or IndependentGamma." if is_plain else "."
        if sits_at_floor(smoothing_for(None, len(edges) - 1)[0], parameters["smoothing"], within=0.1):
            at_bound = (
                "The smoothing sits at 1, the lower bound of its default prior: the rate changes more from bin to bin "
                "than that prior allows. If events come in bursts, the curve follows the bursts. If the rate is truly "
                f"so rough, give `smoothing` a prior that reaches lower{', or use IndependentGamma' * is_plain}."
            )
            notes += (Note(at_bound, Kind.MISFIT),)
        return Defaults(notes, remedy if self.bins is None else None)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        if self._has_regression(line := self._unwrapped(like)):
            return super().prior_sample(like, rng, size)
        binned, closed = self._binned(line), line.period is not None
        edges, shapes = binned.edges, [draw_from(each, rng, size) for each in binned.smoothing]
        shape, rate = (float(each[0]) for each in binned.prior)  # An anchored model has no factor for another level.
        log_levels = draw_log_levels(rng, shapes[0], shapes[-1], len(edges) - 1, (shape, rate), closed=closed)
        return sample_of_steps([edges] * size, list(log_levels), {"smoothing": np.squeeze(np.transpose(shapes))})

    def _unwrapped(self, data: Dataset) -> LineData:
        refuse_unused(self.coefficients, line := binning.data_on_line(data, type(self).__name__, takes_intervals=True))
        return line

    def _has_regression(self, data: LineData) -> bool:
        return has_regression(data, likelihood_for(self.frailty, data))

    def _regression(self, data: LineData) -> Regression:
        if self.sampler == "gibbs":
            raise DataError(
                "The sampler 'gibbs' takes no covariates, frailty, Panel data or interval-censored times. "
                "Use sampler='auto'."
            )
        like, likelihood = binning.defaults_from(self._defaults_from, data), likelihood_for(self.frailty, data)
        chain = RandomWalk(self.smoothing, self.first)
        specification = Specification([chain], Linear(self.coefficients), likelihood, self._level)
        return pose(specification, data, like, binning.edges_for(self.bins, like, binning.Cost.PAIRS))

    def _binned(self, events: LineData) -> Binned:
        like = binning.defaults_from(self._defaults_from, events)
        edges = binning.edges_for(self.bins, like, binning.Cost.LINEAR)
        counts, exposure = events.histogram(edges)
        smoothing, closed = smoothing_for(self.smoothing, len(counts)), events.period is not None
        if closed and len(smoothing) == 2 and any(map(is_learned, smoothing)):
            raise ValueError(
                "A pair of smoothing values describes a trend, which cannot be learned on a circle. "
                "Give one prior for both, or fix the pair."
            )
        like_counts, like_exposure = (counts, exposure) if like is events else like.histogram(edges)
        prior = Counted(*gamma_factors(self.first, Layout(like, edges, like_counts, like_exposure, self._level)))
        return Binned(events, edges, Counted(counts, exposure), prior, smoothing)

    def _with_fixed(self, problem: Problem, values: Mapping[str, Any]) -> Problem:
        if "smoothing" in values:
            problem = problem._replace(smoothing=tuple(jnp.atleast_1d(values["smoothing"])))
        return approximated(with_first(problem, *values["first"]) if "first" in values else problem)

    def _edges(self, problem: Problem) -> Array:
        return problem.edges

    @property
    def _sampler(self) -> ModuleType:
        return gibbs if self.sampler == "gibbs" else block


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
