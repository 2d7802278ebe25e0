"""Independent gamma bins as users meet them."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.line import Line
from jaxpp.hyperparameters import check_prior, draw_from, one_of, positive_or_prior, starting_point
from jaxpp.models import binning, prior_draws
from jaxpp.models.base import Defaults, Effort, Model, Truths
from jaxpp.models.independent_gamma.evidence import NEGLIGIBLE, Binning, Evidence
from jaxpp.models.independent_gamma.law import BinnedLaw, Draw
from jaxpp.numerics.arrays import capacity_for, on_device, pad
from jaxpp.numerics.priors import is_learned, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.samplers import bin_jump
from jaxpp.samplers.bin_jump import Info, Problem, State

_SHAPE = 0.1
_MOVE = 0.45  # The paper's eta.
_LARGEST_TABLE = 1 << 23


@dataclass(frozen=True)
class IndependentGamma(Model):
    """A Bayesian histogram: a step function with independent gamma levels, whose posterior has a closed form.

    From Gugushvili, van der Meulen, Schauer and Spreij (2018). The marginal likelihood is in `Posterior.evidence`.

    Args:
        bins: A count of equal bins, their edges, `"rule"` for the paper's rule (14), `"evidence"` for the count with
            the highest marginal likelihood, or a NumPyro distribution on the count, which is cut off at 1. The default
            is `"evidence"`, or for counts their own intervals. Where the events crowd together, the default's bins
            are finer there.
        shape: The shape of each level's prior, the paper's alpha.
        rate: Its rate, the paper's beta, in units of time. None and `"evidence"` solve the paper's equation (7).
        sampler: `"auto"` sums over the bin counts exactly, and samples only if `shape` or `rate` is a NumPyro
            distribution. `"jump"` is the paper's reversible jump, which can stay trapped near where it starts.
    """

    bins: Any = None
    shape: Any = _SHAPE
    rate: Any = None
    _: KW_ONLY
    sampler: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("auto", "jump"))
        if not is_learned(self.bins):
            object.__setattr__(self, "bins", binning.check_bins(self.bins, ("evidence", "rule")))
        elif (kind := check_prior(self.bins, "bins")) and not self.bins.support.is_discrete:
            raise ValueError(f"The prior on bins must be on whole numbers, but {kind} is continuous.")
        object.__setattr__(self, "shape", positive_or_prior(_SHAPE if self.shape is None else self.shape, "shape"))
        if isinstance(self.rate, str):
            one_of(self.rate, "rate, unless it is a number or a distribution,", ("evidence",))
        else:
            object.__setattr__(self, "rate", positive_or_prior(self.rate, "rate"))

    def prepare(self, data: Line) -> Problem:
        return self._pose(data).problem

    def init(self, key: Key, problem: Problem) -> State:
        return bin_jump.init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Info]:
        return bin_jump.step(key, state, on_device(problem))

    def intensity(self, state: Any, problem: Problem, x: Array) -> Array:
        return jnp.exp(self._watch(state, on_device(problem), jnp.asarray(x)))

    def _exact(self, data: Line) -> BinnedLaw | None:
        return None if self.sampler == "jump" or self._learns_gamma else self._pose(data)

    @property
    def _learns_gamma(self) -> bool:
        return is_learned(self.shape) or is_learned(self.rate)

    def _pose(self, data: Line) -> BinnedLaw:
        """Choose the candidate binnings. If shape or rate is learned, their starting values stand in for them here."""
        binning.require_events(data, type(self).__name__)
        length, solved = data._timeline.length, self.rate is None or isinstance(self.rate, str)
        shape, free_shape = starting_point(self.shape, 1.0)
        typical_rate = shape * length * data._exposure.over(np.array([0.0, 1.0]))[0] / max(len(data), 1)
        rate, free_rate = (None, np.nan) if solved else starting_point(self.rate, typical_rate)
        evidence = Evidence(data, shape, rate)
        log_prior = log_posterior = np.zeros(1)
        if is_learned(self.bins):
            counts, log_prior, log_posterior = evidence.under(self.bins)
            if self.sampler == "auto" and not self._learns_gamma:
                kept = log_posterior > -NEGLIGIBLE
                counts, log_prior, log_posterior = counts[kept], log_prior[kept], log_posterior[kept]
            if len(counts) * counts.max() > _LARGEST_TABLE:
                raise ValueError(f"The prior on bins leaves {len(counts):,} counts in play. Narrow it.")
            binnings = [evidence.binning(int(count)) for count in counts]
        elif self.bins is None and not self._earlier_defaults and data._occupied.crowd(binning.fine_count(len(data))):
            binnings = [evidence.best_following_events()]
        elif self.bins == "evidence" or (self.bins is None and data._counts is None):
            binnings = [evidence.binning(evidence.best())]
        else:
            binnings = [evidence.binning(binning.unit_edges(self.bins, data, default=1))]

        rows = len(binnings) if len(binnings) == 1 else capacity_for(len(binnings))
        factors = np.array([b.rate / shape if solved else 1 / length for b in binnings])
        exact = self.sampler == "auto" and not self._learns_gamma
        fields: dict[str, Any] = _tables(binnings, rows) | {
            "log_weight": pad(log_prior if self._learns_gamma else log_posterior, rows, -np.inf),
            "log_start": pad(log_posterior if exact else log_prior, rows, -np.inf),
            "log_proposal": _log_proposal(log_posterior, rows, 1.0 if exact else 0.5 * (self.sampler == "auto")),
            "gamma": (self.shape, 1.0 if solved else self.rate),
            "rate_factor": pad(factors, rows, 1),
            "rate_power": np.float64(solved),
            "start": np.array([free for free in (free_shape, free_rate) if not np.isnan(free)]),
        }
        return BinnedLaw(evidence, binnings, log_posterior, Problem(**fields))

    def _anchored(self, like: Line) -> Model:
        law = self._pose(like)
        best, line = law.binnings[int(np.argmax(law.weights))], like._timeline
        chosen = len(best.counts) if np.allclose(np.diff(best.edges), best.edges[1]) else list(line.label(best.edges))
        bins = chosen if self.bins is None or isinstance(self.bins, str) else self.bins
        return replace(
            self,
            bins=bins,
            rate=best.rate * line.length if self.rate is None or isinstance(self.rate, str) else self.rate,
        )

    def _truths(self, like: Line, rng: np.random.Generator, size: int) -> Truths:
        shape, rate, counts = draw_from(self.shape, rng, size), draw_from(self.rate, rng, size), np.empty(0, int)
        while is_learned(self.bins) and len(counts) < size:
            drawn = draw_from(self.bins, rng, size).astype(int)
            counts = np.append(counts, drawn[drawn > 0])[:size]
        edges = [np.linspace(0, 1, count + 1) for count in counts] or [binning.unit_edges(self.bins, like, 1)] * size
        log_levels = [
            prior_draws.log_gamma(rng, np.full(len(each) - 1, a)) - np.log(b / like._timeline.length)
            for each, a, b in zip(edges, shape, rate, strict=True)
        ]
        parameters = {"shape": shape, "rate": rate, "bins": np.array([len(each) - 1 for each in edges])}
        return prior_draws.step_functions(edges, log_levels, parameters)

    def _structure(self) -> Model:
        return type(self)()

    def _effort(self, problem: Problem) -> Effort:
        return Effort(warmup=1000)

    def _defaults(self, data: Line, draws: Any) -> Defaults:
        if self.bins is not None:
            return Defaults()
        remedy = "Give `bins` edges that are closer where the events are, or try GammaChain."
        return Defaults(binning.notes_on(None, data, draws.breaks), remedy)

    def _needs_float64(self, problem: Problem) -> bool:
        return self._learns_gamma or bool(problem.counts.max() > 1e7)

    def _constants(self, problem: Problem) -> dict[str, Any]:
        return {"bins": int(problem.bins[0])} if len(problem.bins) == 1 else {}

    def _breaks(self, problem: Problem) -> np.ndarray | None:
        edges = np.unique(problem.edges[np.isfinite(problem.edges)])
        edges = edges[np.append(True, np.diff(edges) > 1e-14)]
        return edges if len(problem.bins) == 1 or len(edges) <= 2048 else None

    def _adapt(self, state: State, info: Info, iteration: Array) -> State:
        return bin_jump.adapt(state, info, iteration)

    def _keep(self, key: Key, state: State, problem: Problem) -> Draw:
        return Draw(state.row, state.log_levels, state.free)

    def _shape_only(self, draw: Draw, problem: Problem) -> Draw:
        return draw._replace(log_levels=binning.below_one(draw.log_levels, problem.exposure[draw.row] > 0))

    def _watch(self, draw: Draw, problem: Problem, x: Array) -> Array:
        return binning.value_at(jnp.asarray(draw.log_levels), problem.edges[draw.row], problem.bins[draw.row], x)

    def _parameters(self, draw: Draw, problem: Problem) -> dict[str, Array]:
        learned = learned_by_name(("shape", "rate"), problem.gamma, draw.free)
        return learned | ({"bins": problem.bins[draw.row]} if len(problem.bins) > 1 else {})

    def _integrate(self, draw: Draw, problem: Problem, intervals: Array) -> Array:
        edges = problem.edges[0] if len(problem.bins) == 1 else problem.edges[draw.row]
        return binning.integral_over(draw.log_levels, edges, intervals)


def _tables(binnings: list[Binning], rows: int) -> dict[str, Any]:
    """Stack the binnings. Spare rows repeat the last, and are never proposed."""
    capacity = capacity_for(max(len(b.counts) for b in binnings))
    binnings = binnings + binnings[-1:] * (rows - len(binnings))
    return {
        "bins": np.array([len(b.counts) for b in binnings], np.int32),
        "edges": np.stack([pad(b.edges, capacity + 1, np.inf) for b in binnings]),
        "counts": np.stack([pad(b.counts, capacity) for b in binnings]),
        "exposure": np.stack([pad(b.exposure, capacity) for b in binnings]),
    }


def _log_proposal(log_posterior: np.ndarray, rows: int, informed: float) -> np.ndarray:
    """Mix the paper's step to a neighbouring count with a share `informed` of draws from the enumeration."""
    size = len(log_posterior)
    steps = _MOVE * (np.eye(size, k=1) + np.eye(size, k=-1))
    steps[0, 1:2] = 0.5
    steps += np.diag(1 - steps.sum(axis=1))
    matrix = np.eye(rows)
    matrix[:size, :size] = (1 - informed) * steps + informed * np.exp(log_posterior) / np.exp(log_posterior).sum()
    with np.errstate(divide="ignore"):
        return np.log(matrix)
