"""What a model says about a problem of the joint sampler, whichever its prior on the levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxpp.data.interface import Data
from jaxpp.hyperparameters import draw_from
from jaxpp.models.coefficients import draw_coefficients
from jaxpp.models.joint.family import ProportionalBins
from jaxpp.models.protocols import Family, Parameters, Sample
from jaxpp.models.reports import Review, RunPlan
from jaxpp.models.step_functions import FixedBins, SavesFixedBins
from jaxpp.numerics.arrays import as_leaf, pad, padded_leaf
from jaxpp.numerics.priors import is_learned
from jaxpp.samplers.joint import sampler
from jaxpp.samplers.joint.by_nuts import events_in
from jaxpp.samplers.joint.matern_maps import Dense
from jaxpp.samplers.joint.target import Counts, Draw, Problem, RegressionDraw

_COSTLY = 2e6  # products a step


def family(problem: Problem) -> FixedBins | ProportionalBins:
    """Return what evaluates the draws. Pure."""
    baseline, likelihood = FixedBins(problem.bins, problem.edges, problem.observed), problem.likelihood
    return baseline if isinstance(likelihood, Counts) else ProportionalBins(baseline, likelihood.frailty is not None)


def learned_effects(draw: Draw, problem: Problem) -> dict[str, Array]:
    """Return by name the coefficients and the frailty's variance, if they are learned. Pure."""
    likelihood, found = problem.likelihood, {}
    if isinstance(draw, RegressionDraw) and not isinstance(likelihood, Counts):
        if likelihood.coefficients is not None and likelihood.coefficients.learned:
            found["coefficients"] = draw.coefficients
        if draw.frailty is not None and is_learned(likelihood.frailty):
            found["frailty"] = draw.frailty
    return found


def fixed_effects(problem: Problem) -> dict[str, object]:
    """Return those that are fixed."""
    likelihood, found = problem.likelihood, dict[str, object]()
    if not isinstance(likelihood, Counts):
        if likelihood.coefficients is not None and not likelihood.coefficients.learned:
            found["coefficients"] = likelihood.coefficients.centre
        if likelihood.frailty is not None and not is_learned(likelihood.frailty):
            found["frailty"] = likelihood.frailty
    return found


def run_plan(problem: Problem) -> RunPlan:
    """Costly steps get fewer chains, which saves on warm-up."""
    likelihood, bins, dense = problem.likelihood, len(problem.observed), isinstance(problem.levels, Dense)
    products = 4 * dense * bins**3
    units = 0 if isinstance(likelihood, Counts) else len(likelihood.subjects.events)
    if not isinstance(likelihood, Counts):
        products += likelihood.subjects.exposure.size + likelihood.subjects.design.size
    # float32 rounds a sum over subjects in proportion to the events, and a Cholesky factor more coarsely still.
    most_events = 1e6 if isinstance(likelihood, Counts) else 2e4 if dense else 2e5
    chains, draws = (16, 2048) if products > _COSTLY else (32, 8192)
    return RunPlan(
        chains=chains,
        warmup=sampler.WARMUP,
        draws=draws,
        most_steps=1 << 19,
        is_short=products <= _COSTLY,
        few_chains=4,
        lanes=chains,
        step_bytes=8 * (12 * dense * bins**2 + 12 * units),
        needs_float64=bool(events_in(problem) > most_events),
    )


def review(averages: Parameters, steps: int) -> Review:
    """A path that diverges is rejected, and the other moves do not depend on gradients, so it is only counted."""
    facts: dict[str, object] = {name: averages[name] for name in ("divergence_rate", "leapfrog_steps")}
    facts["divergences"] = round(float(averages["divergence_rate"]) * steps)
    for move, name in (("block", "block_acceptance"), ("walk", "walk_acceptance"), ("hamiltonian", "acceptance")):
        tried = averages.get(f"{move}.tried", 0)
        facts[name] = averages[f"{move}.acceptance"] / tried if tried else averages.get(name, 0.0)
    return Review(facts)


def prior_sample(problem: Problem, log_levels: np.ndarray, parameters: Parameters, rng: np.random.Generator) -> Sample:
    """Complete (draws, bins) log levels and their hyperparameters with draws from the effects' priors."""
    likelihood, size = problem.likelihood, len(log_levels)
    padded = padded_leaf(log_levels, len(problem.observed))
    if isinstance(likelihood, Counts):
        return Sample(family(problem), padded, parameters)
    theta = as_leaf(draw_coefficients(likelihood.coefficients, rng, size))
    variances = None if likelihood.frailty is None else as_leaf(draw_from(likelihood.frailty, rng, size))
    draws = RegressionDraw(padded, theta, variances)
    effects = {name: np.asarray(values) for name, values in learned_effects(draws, problem).items()}
    return Sample(family(problem), draws, parameters | effects)


class SavesRegression(SavesFixedBins):
    """Saving, for a model whose family is `FixedBins` or `ProportionalBins`."""

    def write_draws(self, family: Any, draws: Any) -> Mapping[str, object]:
        if not isinstance(family, ProportionalBins):
            return super().write_draws(family, draws)
        baseline = super().write_draws(family.baseline, draws.log_levels)
        return {**baseline, "coefficients": draws.coefficients, "frailty": draws.frailty}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        if "coefficients" not in saved:
            return super().read_draws(saved, data)
        baseline = FixedBins.between(saved["edges"], data.exposure.over(saved["edges"]))
        log_levels = as_leaf(pad(saved["log_intensity"], len(baseline.observed)))
        draws = RegressionDraw(log_levels, saved["coefficients"], saved["frailty"])
        return ProportionalBins(baseline, draws.frailty is not None), draws
