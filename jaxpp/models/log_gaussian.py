"""The log-Gaussian model of appendix B of Gugushvili et al."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.line import Line
from jaxpp.hyperparameters import draw_from, positive_or_prior, starting_point, unconstrain
from jaxpp.models import binning, prior_draws
from jaxpp.models.base import Defaults, Effort, Model, Review, Truths
from jaxpp.models.binning import Draw
from jaxpp.numerics.arrays import capacity_for, cast, on_device, pad
from jaxpp.numerics.priors import ShiftedLogNormal, fixed_by_name, is_learned, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.samplers import log_gaussian, nuts
from jaxpp.samplers.log_gaussian import Problem

_NAMES = ("lengthscale", "amplitude")
_MOST_DEFAULT_BINS = 128
_log_levels = jax.jit(jax.vmap(log_gaussian.log_levels_and_prior, (0, None)))


@dataclass(frozen=True)
class LogGaussian(Model):
    """A step function whose log levels are a Matérn 3/2 Gaussian process, sampled by NumPyro's NUTS.

    It suits smooth intensities, and is far slower than `GammaChain`. The process is centred on the log of the data's
    average rate. With a period it wraps round the circle.

    Args:
        bins: A count of equal bins, their edges, or `"rule"` for the paper's rule (14). The default is up to 128.
        lengthscale: In units of time. The default is a log-normal prior about a fifth of the window. Where
            default bins follow crowded events, that prior is on a time scale on which they are equally wide.
        amplitude: The process's standard deviation. The default is a log-normal prior about 1.
    """

    bins: Any = None
    lengthscale: Any = None
    amplitude: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", binning.check_bins(self.bins, ("rule",)))
        for name in _NAMES:
            object.__setattr__(self, name, positive_or_prior(getattr(self, name), name))

    def prepare(self, data: Line) -> Problem:
        binning.require_events(data, type(self).__name__)
        like = data if self._like is None else self._like
        count = min(binning.fine_count(len(like)), _MOST_DEFAULT_BINS)
        edges = binning.unit_edges(self.bins, like, count, earlier_defaults=self._earlier_defaults)
        counts, exposure = data.histogram(edges)
        capacity, length, widths = capacity_for(len(counts)), data._timeline.length, np.diff(edges)
        if self._counts_in_bins(like, edges):
            widths = np.full(len(counts), 1 / len(counts))
        kernel = (
            ShiftedLogNormal(np.log(length / 5), 1.0) if self.lengthscale is None else self.lengthscale,
            ShiftedLogNormal(0.0, 0.75) if self.amplitude is None else self.amplitude,
        )
        guesses = zip(kernel, (length / 5, 1.0), strict=True)
        fields: dict[str, Any] = {
            "bins": np.int32(len(counts)),
            "edges": pad(edges, capacity + 1, np.inf),
            "counts": pad(counts, capacity),
            "exposure": pad(exposure, capacity),
            "gaps": pad(length * (widths + np.roll(widths, 1)) / 2, capacity),
            "mean": np.log(max(len(like), 1) / like._exposure.over(edges).sum()),
            "start": np.array([starting_point(prior, guess)[1] for prior, guess in guesses if is_learned(prior)]),
        }
        return Problem(**fields, kernel=kernel, closed=None if data.period is None else ())

    def init(self, key: Key, problem: Problem) -> nuts.State:
        return log_gaussian.init(key, on_device(problem))

    def step(self, key: Key, state: nuts.State, problem: Problem) -> tuple[nuts.State, nuts.Info]:
        return log_gaussian.step(key, state, on_device(problem))

    def intensity(self, state: nuts.State, problem: Problem, x: Array) -> Array:
        problem = on_device(problem)
        return self._evaluate(self._keep(None, state, problem), problem, jnp.asarray(x))

    def _structure(self) -> Model:
        return type(self)()

    def _effort(self, problem: Problem) -> Effort:
        return Effort(chains=8, warmup=300, draws=4096, few_chains=4, lanes=4)

    def _truths(self, like: Line, rng: np.random.Generator, size: int) -> Truths:
        problem = self.prepare(like)
        values = np.array([draw_from(each, rng, size) for each in problem.kernel])
        positions = np.hstack([rng.normal(size=(size, 2 * len(problem.counts))), unconstrain(problem.kernel, values)])
        with jax.enable_x64(True):
            log_levels = np.asarray(_log_levels(positions, cast(problem, np.float64))[0])[:, : problem.bins]
        return prior_draws.step_functions(
            [self._breaks(problem)] * size, list(log_levels), dict(zip(_NAMES, values, strict=True))
        )

    def _review(self, averages: dict[str, Any], steps: int, problem: Problem) -> Review:
        count = round(averages["divergence_rate"] * steps)
        note = f"{count:,} of {steps:,} NUTS steps diverged."
        trouble = f"{note} The draws may miss part of the posterior. Narrow the priors, or try GammaChain."
        return Review(averages | {"divergences": count}, (note,), trouble if count > 0.01 * steps else None)

    def _counts_in_bins(self, data: Line, edges: np.ndarray) -> bool:
        """Whether distances are counted in bins, since no one lengthscale suits both the narrow and the wide ones."""
        return self.lengthscale is None and bool(binning.notes_on(self.bins, data, edges))

    def _defaults(self, data: Line, draws: Any) -> Defaults:
        notes = binning.notes_on(self.bins, data, draws.breaks)
        if self._counts_in_bins(data, draws.breaks):
            notes += ("`lengthscale` is on a time scale that spans the same window, and makes the bins equally wide.",)
        default = self.bins is None and self.lengthscale is None and self.amplitude is None
        return Defaults(notes, "Try GammaChain, which allows jumps and narrow peaks." if default else None)

    def _needs_float64(self, problem: Problem) -> bool:
        return bool(problem.counts.sum() > 1e6)

    def _constants(self, problem: Problem) -> dict[str, Any]:
        return {"bins": int(problem.bins), **fixed_by_name(_NAMES, problem.kernel)}

    def _breaks(self, problem: Problem) -> np.ndarray:
        return np.asarray(problem.edges[: problem.bins + 1])

    def _adapt(self, state: nuts.State, info: nuts.Info, iteration: Array) -> nuts.State:
        return nuts.adapt(state, info, iteration)

    def _keep(self, key: Any, state: nuts.State, problem: Problem) -> Draw:
        log_levels, _ = log_gaussian.log_levels_and_prior(state.position, problem)
        return Draw(log_levels, log_gaussian.free_part(state.position, problem))

    def _evaluate(self, draw: Draw, problem: Problem, x: Array) -> Array:
        return jnp.exp(binning.value_at(draw.log_levels, problem.edges, problem.bins, x))

    def _parameters(self, draw: Draw, problem: Problem) -> dict[str, Array]:
        return learned_by_name(_NAMES, problem.kernel, draw.free)

    def _integrate(self, draw: Draw, problem: Problem, intervals: Array) -> Array:
        return binning.integral_over(draw.log_levels, problem.edges, intervals)
