"""Independent gamma bins as users meet them."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.timeline import Timeline
from jaxpp.hyperparameters import check_prior, draw_from, free_coordinates, one_of, positive_or_prior, starting_point
from jaxpp.models import binning, prior_draws
from jaxpp.models.closed_form import HasClosedForm
from jaxpp.models.level import FEW_EVENTS, PRIOR_EVENTS, VAGUE, LevelPrior, vague_rate
from jaxpp.models.protocols import Family, HasDefaults, HasPriorDraws, Parameters, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults, RunPlan
from jaxpp.models.resimulation import Resimulates
from jaxpp.models.step_functions import FixedBins, SavesFixedBins, sample_of_steps
from jaxpp.numerics import arrivals
from jaxpp.numerics.arrays import as_leaf, on_device, pad, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.priors import Distribution, Hyperparameter, is_learned, learned_by_name
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.papers.independent_gamma import jump
from jaxpp.papers.independent_gamma.closed_form import GammaBins
from jaxpp.papers.independent_gamma.evidence import NEGLIGIBLE, Binning, Evidence
from jaxpp.papers.independent_gamma.family import Binnings, Draw, stacked, with_spare_rows
from jaxpp.papers.independent_gamma.jump import Info, Problem, State

_SHAPE = 0.1
_MOVE = 0.45  # The paper's eta.
_LARGEST_TABLE = 1 << 23


class _Candidates(NamedTuple):
    """The binnings in play. If the shape or the rate is learned, its starting value stands in for it here."""

    evidence: Evidence
    binnings: list[Binning]
    log_prior: np.ndarray
    log_posterior: np.ndarray
    start: np.ndarray  # of the learned hyperparameters, unconstrained


@built_in("independent-gamma")
@dataclass(frozen=True)
class IndependentGamma(Resimulates[Problem, State], HasClosedForm, HasDefaults[Problem], HasPriorDraws, SavesFixedBins):
    """A Bayesian histogram: a step function with independent gamma levels, whose posterior has a closed form.

    `Posterior.evidence` has the marginal likelihood of each number of bins.

    Args:
        bins: A number of equal bins, a list of their edges, `"rule"` for a quarter of the events and at most 50,
            `"evidence"` for the number with the highest marginal likelihood, or a NumPyro distribution on the number,
            which is cut off at 1. The default is `"evidence"`, or for counts of at least ten events their own
            intervals. Where the events crowd together, the default's bins are finer there.
        shape: The shape of each level's gamma prior.
        rate: The rate of that prior, in units of time. None and `"evidence"` choose the one with the highest marginal
            likelihood, which centres the prior on the data's average rate. With under ten events that would count them
            twice, so None then gives the total about the posterior that Jeffreys' prior would, unless `bins` or `shape`
            is learned.
        sampler: `"auto"` sums over the numbers of bins exactly, and samples only if `shape` or `rate` is a NumPyro
            distribution. `"jump"` is the published reversible jump sampler, which can stay trapped near its start.

    Example:
        >>> post = pp.fit(pp.datasets.coal(), pp.IndependentGamma(bins=8))
        >>> post.diagnostics["exact"]
        True
    """

    bins: binning.Bins | Distribution = None
    shape: Hyperparameter = _SHAPE
    rate: Hyperparameter | str | None = None
    _: KW_ONLY
    sampler: str = "auto"

    _replaceable = ("shape", "rate")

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

    def prepare(self, data: Dataset) -> Problem:
        evidence, binnings, log_prior, log_posterior, start = self._candidates(data, all_of_them=True)
        bins = np.array([len(each.counts) for each in binnings], np.int32)
        rows, rate, length = len(with_spare_rows(bins)), self._given_rate, evidence.data.timeline.length
        factors = np.array([each.rate / evidence.shape if rate is None else 1 / length for each in binnings])
        log_prior, log_posterior = (pad(each, rows, -np.inf) for each in (log_prior, log_posterior))
        return Problem(
            bins=as_leaf(with_spare_rows(bins)),
            edges=stacked([each.edges for each in binnings], bins, np.inf),
            counts=(counts := stacked([each.counts for each in binnings], bins)),
            exposure=stacked([each.exposure for each in binnings], bins),
            gamma=(self.shape, 1.0 if rate is None else rate),
            rate_factor=padded_leaf(factors, rows, 1),
            rate_power=as_leaf(np.float64(rate is None)),
            start=as_leaf(start),
            log_prior=as_leaf(log_prior),
            prior_counts=counts % 1,
            watched=arrivals.Watched.of(*evidence.data.exposure),
            **self._among_candidates(log_prior, log_posterior),
        )

    def init(self, key: Key, problem: Problem) -> State:
        return jump.init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Problem) -> tuple[State, Info]:
        return jump.step(key, state, on_device(problem))

    def intensity(self, state: State, problem: Problem, x: Array) -> Array:
        return _binnings(on_device(problem)).at(Draw(state.row, state.log_levels), jnp.asarray(x))

    def adapt(self, state: State, info: Info, iteration: Array) -> State:
        return jump.adapt(state, info, iteration)

    def draw(self, key: Key, state: State, problem: Problem) -> Draw | Array:
        return Draw(state.row, state.log_levels) if len(problem.bins) > 1 else state.log_levels

    def family(self, problem: Problem) -> Binnings | FixedBins:
        return _binnings(problem).simplified()

    def parameters(self, state: State, problem: Problem) -> dict[str, Array]:
        learned = learned_by_name(("shape", "rate"), problem.gamma, state.free)
        return learned | ({"bins": jnp.asarray(problem.bins)[state.row]} if len(problem.bins) > 1 else {})

    def log_density(self, state: State, problem: Problem) -> Array:
        return jump.log_density(state, on_device(problem))

    def with_events(self, key: Key, problem: Problem, cumulative: arrivals.Cumulative) -> Problem:
        counts = arrivals.counts_in_bins(key, cumulative, problem.edges, problem.exposure > 0)
        return self._reweighed(problem._replace(counts=counts + problem.prior_counts))

    def prepares_alike(self, problem: Problem) -> bool:
        """Each data set makes its own search for the evidence, and under a prior on the bins its own candidates."""
        return isinstance(self.bins, int | tuple) and self._given_rate is not None

    def constants(self, problem: Problem) -> Mapping[str, object]:
        return {"bins": int(problem.bins[0])} if len(problem.bins) == 1 else {}

    def padding(self) -> Padding:
        return {
            "bins": "edge",
            "edges": np.inf,
            "rate_factor": 1.0,
            "log_prior": -np.inf,
            "log_weight": -np.inf,
            "log_start": -np.inf,
            "log_proposal": -np.inf,
            **arrivals.PADDING,
        }

    def for_sampling(self, problem: Problem) -> Problem:
        return problem._replace(watched=None)

    def without_values(self) -> Self:
        return type(self)()

    def run_plan(self, problem: Problem) -> RunPlan:
        return RunPlan(warmup=1000, needs_float64=self._learns_gamma or bool(problem.counts.max() > 1e7))

    def closed_form(self, data: Dataset) -> GammaBins | None:
        if not self._has_closed_form:
            return None
        evidence, binnings, _, log_posterior, _ = self._candidates(data)
        posterior = GammaBins(evidence, binnings, log_posterior)
        posterior.defaults = self._defaults(evidence.data, binnings[0].edges)
        return posterior

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        return self._defaults(data, np.asarray(problem.edges[0, : problem.bins[0] + 1]))

    def with_defaults_from(self, like: Dataset) -> Self:
        """A search for the bins is part of the inference. Were it made once, a study would hide the error of it."""
        if not isinstance(self.bins, int | tuple) or self.rate is not None or is_learned(self.shape):
            return self
        best, line = self._best_binning(like)
        # What a vague level added to the counts belongs to the prior's shape.
        shape = best.shape + np.sum(best.counts % 1) / np.count_nonzero(best.exposure)
        return replace(self, shape=shape, rate=best.rate * line.length)

    def anchored(self, like: Dataset) -> Self:
        best, line = self.with_level(LevelPrior.centred_on(len(like)))._best_binning(like)
        chosen = len(best.counts) if np.allclose(np.diff(best.edges), best.edges[1]) else tuple(line.label(best.edges))
        bins = chosen if self.bins is None or isinstance(self.bins, str) else self.bins
        return replace(self, bins=bins, rate=best.rate * line.length if self._given_rate is None else self.rate)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        events = binning.events_on_line(like, type(self).__name__)
        assert self._given_rate is not None
        shape, rate = draw_from(self.shape, rng, size), draw_from(self._given_rate, rng, size)
        if is_learned(self.bins):
            counts = np.empty(0, int)
            while len(counts) < size:
                drawn = draw_from(self.bins, rng, size).astype(int)
                counts = np.append(counts, drawn[drawn > 0])[:size]
            edges = [np.linspace(0, 1, count + 1) for count in counts]
        else:
            edges = [binning.unit_edges(self.bins, events, 1)] * size
        log_levels = [
            prior_draws.log_gamma(rng, np.full(len(each) - 1, a)) - np.log(b / events.timeline.length)
            for each, a, b in zip(edges, shape, rate, strict=True)
        ]
        parameters = {"shape": shape, "rate": rate, "bins": np.array([len(each) - 1 for each in edges])}
        return sample_of_steps(edges, log_levels, parameters)

    def write_draws(self, family: Any, draws: Any) -> Mapping[str, object]:
        if isinstance(family, FixedBins):
            return super().write_draws(family, draws)
        edges = [family.edges[row, : bins + 1] for row, bins in enumerate(np.unique(family.bins))]  # without spare rows
        return {"binnings": edges, "binning": draws.row, "log_intensity": draws.log_levels[..., : family.bins.max()]}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        if "binnings" not in saved:
            return super().read_draws(saved, data)
        family = Binnings.between(saved["binnings"], [data.exposure.over(edges) for edges in saved["binnings"]])
        return family, Draw(saved["binning"], padded_leaf(saved["log_intensity"], family.observed.shape[1]))

    def write_closed_form(self, posterior: GammaBins) -> Mapping[str, object]:
        binnings = [
            {"edges": each.edges, "counts": each.counts, "exposure": each.exposure, "rate": each.rate}
            for each in posterior.binnings
        ]
        prior = {"shape": posterior.evidence.shape, "rate": posterior.evidence.rate}
        return {**prior, "binnings": binnings, "log_weights": posterior.log_weights}

    def read_closed_form(self, saved: Mapping[str, Any], data: Data) -> GammaBins:
        assert isinstance(data, LineData)
        binnings = [Binning(shape=saved["shape"], **each) for each in saved["binnings"]]
        return GammaBins(Evidence(data, saved["shape"], saved["rate"]), binnings, saved["log_weights"])

    @property
    def _given_rate(self) -> Hyperparameter | None:
        """The rate, or None if it solves equation (7)."""
        return None if isinstance(self.rate, str) else self.rate

    @property
    def _learns_gamma(self) -> bool:
        return is_learned(self.shape) or is_learned(self.rate)

    @property
    def _has_closed_form(self) -> bool:
        return self.sampler == "auto" and not self._learns_gamma

    def _defaults(self, data: Data, edges: np.ndarray) -> Defaults:
        if self.bins is not None:
            return Defaults()
        remedy = "Give `bins` edges that are closer where the events are, or try GammaChain."
        return Defaults(binning.notes_on(None, data, edges), remedy)

    def _with_fixed(self, problem: Problem, values: Mapping[str, Any]) -> Problem:
        shape, rate = problem.gamma
        return self._reweighed(problem._replace(gamma=(values.get("shape", shape), values.get("rate", rate))))

    def _reweighed(self, problem: Problem) -> Problem:
        return problem._replace(**self._among_candidates(problem.log_prior, jump.log_posterior(problem)))

    def _among_candidates(self, log_prior: AnyArray, log_posterior: AnyArray) -> dict[str, AnyArray]:
        """Return the fields of a problem that say how chains move among the candidates. It is pure for JAX's arrays."""
        exact = self._has_closed_form
        informed = 1.0 if exact else 0.5 if self.sampler == "auto" else 0.0
        return {
            "log_weight": log_prior if self._learns_gamma else log_posterior,
            "log_start": log_posterior if exact else log_prior,
            "log_proposal": _log_proposal(log_posterior, informed),
        }

    def _best_binning(self, like: Dataset) -> tuple[Binning, Timeline]:
        found = self._candidates(like)
        return found.binnings[int(np.argmax(found.log_posterior))], found.evidence.data.timeline

    def _candidates(self, dataset: Dataset, *, all_of_them: bool = False) -> _Candidates:
        """A closed form can leave out those of no weight, unless other events are to be put in their bins."""
        data = binning.events_on_line(dataset, type(self).__name__)
        starts = [shape := starting_point(self.shape, 1.0)]
        if self._given_rate is not None:
            exposure = data.timeline.length * data.exposure.over(np.array([0.0, 1.0]))[0]
            starts.append(starting_point(self._given_rate, shape.value * exposure / max(len(data), 1)))
        evidence = Evidence(data, shape.value, None if self._given_rate is None else starts[1].value)
        if not is_learned(self.bins):
            vague = self.rate is None and not self._learns_gamma and self._level == VAGUE and len(data) < FEW_EVENTS
            # With a bin for each of many counts, the bins' priors together would outweigh so few events.
            bins = "evidence" if vague and self.bins is None and data.counts is not None else self.bins
            chosen = _with_vague_level(_only_binning(bins, evidence)) if vague else _only_binning(bins, evidence)
            return _Candidates(evidence, [chosen], np.zeros(1), np.zeros(1), free_coordinates(*starts))
        counts, log_prior, log_posterior = evidence.under(self.bins)
        if self._has_closed_form and not (all_of_them and len(counts) * counts.max() <= _LARGEST_TABLE):
            kept = log_posterior > -NEGLIGIBLE
            counts, log_prior, log_posterior = counts[kept], log_prior[kept], log_posterior[kept]
        if len(counts) * counts.max() > _LARGEST_TABLE:
            raise ValueError(f"The prior on bins leaves {len(counts):,} counts in play. Narrow it.")
        binnings = [evidence.binning(int(count)) for count in counts]
        return _Candidates(evidence, binnings, log_prior, log_posterior, free_coordinates(*starts))


def _only_binning(bins: binning.Bins, evidence: Evidence) -> Binning:
    data = evidence.data
    if bins is None and data.occupied.crowd(binning.fine_count(len(data))):
        return evidence.best_following_events()
    if bins == "evidence" or (bins is None and data.counts is None):
        return evidence.binning(evidence.best())
    return evidence.binning(binning.unit_edges(bins, data, default=1))


def _with_vague_level(chosen: Binning) -> Binning:
    """Change the prior so that after N events the total has the mean N + 0.6, as it has under the vague prior.

    If the shapes of the observed bins add up to under 0.6, the rest is added to the counts. The total then has the
    shape N + prior_events, and on even bins the rate 1 + rate x bins / exposure, which fixes the prior's rate.
    """
    events, exposure, observed = int(chosen.counts.sum()), chosen.exposure.sum(), np.count_nonzero(chosen.exposure)
    prior_events = max(chosen.shape * observed, PRIOR_EVENTS)
    counts = chosen.counts + (prior_events - chosen.shape * observed) * chosen.exposure / exposure
    relative_rate = max((prior_events - PRIOR_EVENTS) / (events + PRIOR_EVENTS), vague_rate(events))
    return chosen._replace(counts=counts, rate=relative_rate * exposure / observed)


def _binnings(problem: Problem) -> Binnings:
    return Binnings(problem.bins, problem.edges, problem.exposure > 0)


def _log_proposal(log_posterior: AnyArray, informed: float) -> AnyArray:
    """Mix the paper's step to a neighbouring count with a share `informed` of draws from the enumeration."""
    xp, rows, is_candidate = namespace(log_posterior), len(log_posterior), log_posterior > -np.inf
    steps = _MOVE * (np.eye(rows, k=1) + np.eye(rows, k=-1))
    steps[0, 1:2] = 0.5
    steps = is_candidate * steps.astype(log_posterior.dtype)
    steps += xp.diag(1 - steps.sum(axis=1))
    matrix = (1 - informed) * steps + informed * xp.exp(log_posterior) / xp.exp(log_posterior).sum()
    with np.errstate(divide="ignore"):
        return xp.log(matrix)
