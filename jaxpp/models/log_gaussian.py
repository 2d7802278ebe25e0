"""The log-Gaussian model of appendix B of Gugushvili et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.hyperparameters import draw_from, free_coordinates, positive_or_prior, starting_point, unconstrain
from jaxpp.models import binning
from jaxpp.models.protocols import HasDefaults, HasPriorDraws, Model, Parameters, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, Review, RunPlan
from jaxpp.models.step_functions import FixedBins, SavesFixedBins, sample_of_steps
from jaxpp.numerics.arrays import as_leaf, capacity_for, cast, on_device, padded_leaf
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, fixed_by_name, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.samplers import log_gaussian, nuts
from jaxpp.samplers.log_gaussian import Problem

_NAMES = ("lengthscale", "amplitude")
_MOST_DEFAULT_BINS = 128
_log_levels = jax.jit(jax.vmap(log_gaussian.log_levels_and_prior, (0, None)))


@built_in("log-gaussian")
@dataclass(frozen=True)
class LogGaussian(Model[Problem, nuts.State], HasDefaults[Problem], HasPriorDraws, SavesFixedBins):
    """A step function whose log levels are a Matérn 3/2 Gaussian process, sampled by NumPyro's NUTS.

    It suits smooth intensities, and is far slower than `GammaChain`. The process is centred on the log of the data's
    average rate. With a period it wraps round the circle.

    Args:
        bins: A count of equal bins, their edges, or `"rule"` for the paper's rule (14). The default is up to 128.
        lengthscale: In units of time. The default is a log-normal prior about a fifth of the window. Where
            default bins follow crowded events, that prior is on a time scale on which they are equally wide.
        amplitude: The process's standard deviation. The default is a log-normal prior about 1.
    """

    bins: binning.Bins = None
    lengthscale: Hyperparameter | None = None
    amplitude: Hyperparameter | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", binning.check_bins(self.bins, ("rule",)))
        for name in _NAMES:
            object.__setattr__(self, name, positive_or_prior(getattr(self, name), name))

    def prepare(self, data: Dataset) -> Problem:
        events = binning.events_on_line(data, type(self).__name__)
        like = binning.defaults_from(self._defaults_from, events)
        edges = binning.unit_edges(self.bins, like, min(binning.fine_count(len(like)), _MOST_DEFAULT_BINS))
        counts, exposure = events.histogram(edges)
        capacity, length, widths = capacity_for(len(counts)), events.timeline.length, np.diff(edges)
        if self._counts_in_bins(like, edges):
            widths = np.full(len(counts), 1 / len(counts))
        lengthscale = ShiftedLogNormal(np.log(length / 5), 1.0) if self.lengthscale is None else self.lengthscale
        amplitude = ShiftedLogNormal(0.0, 0.75) if self.amplitude is None else self.amplitude
        return Problem(
            bins=as_leaf(np.int32(len(counts))),
            edges=padded_leaf(edges, capacity + 1, np.inf),
            counts=padded_leaf(counts, capacity),
            exposure=padded_leaf(exposure, capacity),
            gaps=padded_leaf(length * (widths + np.roll(widths, 1)) / 2, capacity),
            mean=np.log(max(len(like), 1) / like.exposure.over(edges).sum()),
            kernel=(lengthscale, amplitude),
            start=as_leaf(free_coordinates(starting_point(lengthscale, length / 5), starting_point(amplitude, 1.0))),
            closed=None if events.period is None else (),
        )

    def init(self, key: Key, problem: Problem) -> nuts.State:
        return log_gaussian.init(key, on_device(problem))

    def step(self, key: Key, state: nuts.State, problem: Problem) -> tuple[nuts.State, nuts.Info]:
        return log_gaussian.step(key, state, on_device(problem))

    def intensity(self, state: nuts.State, problem: Problem, x: Array) -> Array:
        return self.family(problem).at(log_gaussian.log_levels_and_prior(state.position, on_device(problem))[0], x)

    def adapt(self, state: nuts.State, info: nuts.Info, iteration: Array) -> nuts.State:
        return nuts.adapt(state, info, iteration)

    def draw(self, key: Key, state: nuts.State, problem: Problem) -> Array:
        return log_gaussian.log_levels_and_prior(state.position, problem)[0]

    def family(self, problem: Problem) -> FixedBins:
        return FixedBins(problem.bins, problem.edges, problem.exposure > 0)

    def parameters(self, state: nuts.State, problem: Problem) -> dict[str, Array]:
        return learned_by_name(_NAMES, problem.kernel, log_gaussian.free_part(state.position, problem))

    def constants(self, problem: Problem) -> Mapping[str, object]:
        return {"bins": int(problem.bins), **fixed_by_name(_NAMES, problem.kernel)}

    def padding(self) -> Padding:
        return {"edges": np.inf}

    def without_values(self) -> Self:
        return type(self)()

    def run_plan(self, problem: Problem) -> RunPlan:
        many_events = bool(problem.counts.sum() > 1e6)
        return RunPlan(chains=8, warmup=300, draws=4096, few_chains=4, lanes=4, needs_float64=many_events)

    def review(self, averages: Parameters, steps: int, problem: Problem) -> Review:
        count = round(float(averages["divergence_rate"]) * steps)
        note = f"{count:,} of {steps:,} NUTS steps diverged."
        trouble = f"{note} The draws may miss part of the posterior. Narrow the priors, or try GammaChain."
        return Review({**averages, "divergences": count}, (note,), trouble if count > 0.01 * steps else None)

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        edges = self.family(problem).breaks()
        notes = binning.notes_on(self.bins, data, edges)
        if self._counts_in_bins(data, edges):
            notes += ("`lengthscale` is on a time scale that spans the same window, and makes the bins equally wide.",)
        default = self.bins is None and self.lengthscale is None and self.amplitude is None
        return Defaults(notes, "Try GammaChain, which allows jumps and narrow peaks." if default else None)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        problem = self.prepare(like)
        values = np.array([draw_from(each, rng, size) for each in problem.kernel])
        positions = np.hstack([rng.normal(size=(size, 2 * len(problem.counts))), unconstrain(problem.kernel, values)])
        with jax.enable_x64(True):
            log_levels = np.asarray(_log_levels(positions, cast(problem, np.float64))[0])[:, : problem.bins]
        edges = self.family(problem).breaks()
        return sample_of_steps([edges] * size, list(log_levels), dict(zip(_NAMES, values, strict=True)))

    def _counts_in_bins(self, data: Data, edges: np.ndarray) -> bool:
        """Whether distances are counted in bins, since no one lengthscale suits both the narrow and the wide ones."""
        return self.lengthscale is None and bool(binning.notes_on(self.bins, data, edges))
