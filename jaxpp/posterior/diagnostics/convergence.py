"""The rule by which runs count as converged."""

from typing import NamedTuple

import numpy as np

from jaxpp.numerics.either import AnyArray
from jaxpp.posterior.diagnostics import movement
from jaxpp.posterior.diagnostics.statistics import MANY_CHAINS, effective_size, normal_scores, rhat, rounded_scores

LARGEST_RHAT, SMALLEST_ESS = 1.01, 400
_GLANCE = 2048
_ESS_TO_FORGET = 2.5  # in each chain
_FULLEST_LEVEL = 0.015  # of the draws, beyond which rounded ranks are too coarse. Half of one of 31 chains is more.
_LEAST_WITHIN = 0.15  # of a quantity's variance. With less within the chains, they have hardly moved.


class Verdict(NamedTuple):
    """The worst values over the quantities, and what is wrong with the way that the chains move."""

    rhat: float
    ess: float
    drifting: bool = False  # whether late draws differ from early ones
    stuck: int = 0  # how many chains stood still while the others moved
    sluggish: bool = False  # whether every chain is short beside the time it takes to cross the posterior

    def meets(self, standard: "Verdict | None" = None) -> bool:
        """Whether the chains move well, with an R-hat and ESS as good as `standard`, by default that of convergence."""
        standard = standard or Verdict(LARGEST_RHAT, SMALLEST_ESS)
        moving_well = not (self.drifting or self.stuck or self.sluggish)
        return moving_well and self.rhat <= standard.rhat and self.ess >= standard.ess

    def of_each_run(self) -> list["Verdict"]:
        """Split a verdict of arrays."""
        return [Verdict(*each) for each in zip(*(np.asarray(part).tolist() for part in self), strict=True)]

    @property
    def is_borderline(self) -> bool:
        """Whether rounding the ranks could have decided if the run has converged."""
        return abs(self.rhat - LARGEST_RHAT) < 4e-4 or abs(self.ess / SMALLEST_ESS - 1) < 0.03

    def remembers_start(self, chains: int) -> bool:
        """Whether the draws so far should count as warm-up. Chains may be too short and yet have left their start."""
        is_near_start = self.sluggish and self.ess < _ESS_TO_FORGET * chains
        return self.drifting or self.stuck > 0 or is_near_start or self.rhat > 1 + 5 * (LARGEST_RHAT - 1)


def judge(values: np.ndarray, *, ess_a_chain: float | None = None) -> list[Verdict]:
    """Decide whether each run has converged, given `values` with the axes (run, chain, draw, quantity).

    A run that can go on is given the `ess_a_chain` that it must also reach, and gets no benefit of the doubt.

    Thinning only loses information, so a thinned copy that passes with room to spare settles it cheaply.
    """
    runs, chains, draws, _ = values.shape
    verdicts = [Verdict(np.nan, np.nan)] * runs
    values = np.ascontiguousarray(np.moveaxis(values, 3, 1))
    waiting = np.flatnonzero(~np.isnan(values).any(axis=(1, 2, 3)) & (draws >= 4))
    drifting: np.ndarray = np.any(movement.drifts(values), axis=1) if len(waiting) else np.zeros(runs, bool)
    stride = max(1, min(draws // 16, chains * draws // _GLANCE))
    while len(waiting):
        chosen = values[..., ::stride] if len(waiting) == runs else values[waiting, ..., ::stride]
        for run, verdict in zip(waiting, _judge_all(chosen, drifting[waiting], ess_a_chain), strict=True):
            verdicts[run] = verdict
        if stride == 1:
            break
        settled = np.array([verdicts[run].meets() and verdicts[run].ess > 2 * SMALLEST_ESS for run in waiting])
        waiting, stride = waiting[~settled], max(1, stride // 8)
    return verdicts


def _judge_all(values: np.ndarray, drifting: np.ndarray, ess_a_chain: float | None) -> list[Verdict]:
    """The axes are (run, quantity, chain, draw). Sorting is slow, so rounded ranks decide the cases that are clear."""
    if values.shape[2] >= MANY_CHAINS:  # Among so many, a chain that stands still would not crowd a level.
        return _judge_scores(*normal_scores(values), drifting, ess_a_chain)
    scores, folded, fullest = rounded_scores(values)
    if (crowded := fullest >= _FULLEST_LEVEL).any():
        scores[crowded], folded[crowded] = normal_scores(values[crowded])
    verdicts = _judge_scores(scores, folded, drifting, ess_a_chain)
    if doubtful := [run for run, verdict in enumerate(verdicts) if verdict.is_borderline]:
        exact = _judge_scores(*normal_scores(values[doubtful]), drifting[doubtful], ess_a_chain)
        for run, verdict in zip(doubtful, exact, strict=True):
            verdicts[run] = verdict
    return verdicts


def measures(scores: AnyArray, folded: AnyArray, drifting: AnyArray, ess_a_chain: float | None) -> Verdict:
    """Return a verdict of arrays with an entry for each run, in which no chain is yet counted as stuck."""
    ess, rhats = effective_size(scores).min(axis=1), rhat(scores, folded).max(axis=1)
    drifting = drifting | (movement.drifts(scores) | movement.drifts(folded)).any(axis=1)
    sluggish = (ess < (ess_a_chain or 0) * scores.shape[2]) | (movement.share_within_chains(scores) < _LEAST_WITHIN)
    return Verdict(rhats, ess, drifting, sluggish=sluggish)


def _judge_scores(
    scores: np.ndarray, folded: np.ndarray, drifting: np.ndarray, ess_a_chain: float | None
) -> list[Verdict]:
    stuck: AnyArray = movement.stuck_chains(scores, strict=ess_a_chain is not None)
    return measures(scores, folded, drifting, ess_a_chain)._replace(stuck=stuck).of_each_run()
