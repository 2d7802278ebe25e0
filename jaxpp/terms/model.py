"""Models that are a sum of terms under a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data
from jaxpp.hyperparameters import draw_from
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.mcmc import chees, near_normal, nuts
from jaxpp.models import binning
from jaxpp.models.coefficients import CoefficientPrior, refuse_unused
from jaxpp.models.protocols import Family, HasPriorDraws, Model, Parameters, Sample, SavesDraws
from jaxpp.models.reports import Review, RunPlan
from jaxpp.models.step_functions import FixedBins
from jaxpp.notes import Kind, Note
from jaxpp.numerics import arrivals
from jaxpp.numerics.arrays import as_leaf, on_device, pad, padded_leaf
from jaxpp.numerics.random import Key
from jaxpp.numerics.trees import Padding
from jaxpp.terms.family import Draw, ProportionalBins
from jaxpp.terms.linear import Linear
from jaxpp.terms.posing import Specification, pose
from jaxpp.terms.problem import SAMPLERS, Posed, Problem
from jaxpp.terms.term import Term

State = near_normal.State | chees.State | nuts.State


class OfTerms(Model[Any, Any], HasPriorDraws, SavesDraws):
    """All of such a model but `prepare`, which returns a `Posed` problem."""

    def init(self, key: Key, problem: Posed) -> State:
        return SAMPLERS[problem.sampler].init(key, on_device(problem))

    def step(self, key: Key, state: State, problem: Posed) -> tuple[State, Any]:
        return _sampler_of(state).step(key, state, on_device(problem))

    def intensity(self, state: State, problem: Posed, x: Array) -> Array:
        problem = on_device(problem)
        return problem.family().at(problem.draw(state.point), on_device(x))

    def adapt(self, state: State, info: Any, iteration: Array) -> State:
        return _sampler_of(state).adapt(state, info, iteration)

    def adapt_together(self, states: State, info: Any, weights: Array, iteration: Array) -> State:
        if isinstance(states, chees.State):
            return chees.adapt_together(states, info, weights, iteration)
        return super().adapt_together(states, info, weights, iteration)

    def draw(self, key: Key, state: State, problem: Posed) -> object:
        return problem.draw(state.point)

    def family(self, problem: Posed) -> Family:
        return problem.family()

    def parameters(self, state: State, problem: Posed) -> dict[str, Array]:
        return on_device(problem).parameters(state.point)

    def log_density(self, state: State, problem: Posed) -> Array:
        white, free = state.point.white, state.point.free
        squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(white))
        return on_device(problem).given(free)(white)[0] - squares / 2

    def constants(self, problem: Posed) -> Mapping[str, object]:
        return problem.constants()

    def padding(self) -> Padding:
        return {"edges": np.inf, **arrivals.PADDING}

    def run_plan(self, problem: Posed) -> RunPlan:
        return problem.run_plan()

    def review(self, averages: Parameters, steps: int, problem: Posed) -> Review:
        """A path that diverges is rejected. Only NUTS has no other way on, so only there can that hide anything."""
        if problem.sampler == "nuts":
            return review_of_nuts(averages, steps, "Narrow the priors, or use sampler='auto'.")
        rates = (
            near_normal.rates(averages) if problem.sampler == "near_normal" else {"acceptance": averages["acceptance"]}
        )
        return Review(_facts_of_paths(averages, steps) | rates)

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        return prior_sample(self.prepare(like), rng, size)

    def write_draws(self, family: Any, draws: Any) -> Mapping[str, object]:
        saved = {"edges": family.breaks(), "log_intensity": family.log_levels(draws)}
        if not isinstance(draws, Draw) or (draws.likelihood.is_poisson and not draws.coefficients.size):
            return saved
        frailty = draws.likelihood.frailty if isinstance(draws.likelihood, GammaFrailty) else None
        return saved | {"coefficients": draws.coefficients, "frailty": frailty}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        baseline = FixedBins.between(saved["edges"], data.exposure.over(saved["edges"]))
        log_levels = as_leaf(pad(saved["log_intensity"], len(baseline.observed)))
        if "coefficients" not in saved:
            return baseline, log_levels
        likelihood = Poisson() if saved["frailty"] is None else GammaFrailty(saved["frailty"])
        return ProportionalBins(baseline), Draw(log_levels, saved["coefficients"], likelihood)


@jax.tree_util.register_static
@dataclass(frozen=True)
class SumOfTerms(OfTerms):
    """Any terms under any likelihood, on a line or a circle. The last two arguments are those of `GammaChain`."""

    terms: Sequence[Term] = ()
    likelihood: Likelihood = field(default_factory=Poisson)
    bins: binning.Bins = None
    coefficients: CoefficientPrior = None

    def prepare(self, data: Dataset) -> Problem:
        refuse_unused(
            self.coefficients, line := binning.data_on_line(data, "A sum of these terms", takes_intervals=True)
        )
        like = binning.defaults_from(self._defaults_from, line)
        edges = binning.edges_for(binning.check_bins(self.bins, ("rule",)), like, binning.Cost.PAIRS)
        specification = Specification(self.terms, Linear(self.coefficients), self.likelihood, self._level)
        return pose(specification, line, like, edges)

    def without_values(self) -> Self:
        return type(self)()


def prior_sample(problem: Problem, rng: np.random.Generator, size: int) -> Sample:
    """Draw the hyperparameters, and then each term's weights."""

    def drawn(part: Any) -> list[np.ndarray]:
        return [draw_from(prior, rng, size) for prior in part.priors]

    bins, values = int(problem.bins.bins), [drawn(term) for term in problem.terms]
    log_levels, coefficients = np.zeros((size, len(problem.bins.observed))), [np.empty((size, 0))]
    for block, own in zip(problem.blocks, values, strict=True):
        term = block.term.at(each[:, None] for each in own)
        if not term.of_time:
            coefficients.append(term.draw(rng, size, len(block.centre)))
        elif block.basis is None:
            log_levels += padded_leaf(term.draw(rng, size, bins), log_levels.shape[1])
        else:
            log_levels += term.draw(rng, size, len(block.basis)) @ block.basis
    likelihood = problem.likelihood.at(drawn(problem.likelihood))
    draws = Draw(as_leaf(log_levels), as_leaf(np.hstack(coefficients)), likelihood)
    at_values = [term.at(own) for term, own in zip(problem.terms, values, strict=True)]
    return Sample(problem.family(), draws, problem.named(at_values, draws))


def review_of_nuts(averages: Parameters, steps: int, remedy: str) -> Review:
    """Say how many steps diverged, and warn if that is over one in a hundred."""
    facts = _facts_of_paths(averages, steps) | {"acceptance": averages["acceptance"]}
    remark = Note(f"{facts['divergences']:,} of {steps:,} NUTS steps diverged.")
    trouble = Note(f"{remark.text} The draws may miss part of the posterior. {remedy}", Kind.TROUBLE)
    return Review(facts, (remark, trouble) if averages["divergence_rate"] > 0.01 else (remark,))


def _facts_of_paths(averages: Parameters, steps: int) -> dict[str, object]:
    rate = averages["divergence_rate"]
    return {
        "divergence_rate": rate,
        "leapfrog_steps": averages["leapfrog_steps"],
        "divergences": round(float(rate) * steps),
    }


def _sampler_of(state: State) -> ModuleType:
    return next(each for each in SAMPLERS.values() if isinstance(state, each.State))
