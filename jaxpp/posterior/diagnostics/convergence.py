"""R-hat and effective sample size, for arrays with the axes (chain, draw, quantity)."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpp.posterior.diagnostics import movement

LARGEST_RHAT, SMALLEST_ESS = 1.01, 400
_MANY_CHAINS = 32
_GLANCE = 2048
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

    @property
    def remembers_start(self) -> bool:
        """Whether the draws so far should count as warm-up."""
        return self.drifting or self.stuck > 0 or self.sluggish or self.rhat > 1 + 5 * (LARGEST_RHAT - 1)


def superchains(chains: int) -> np.ndarray:
    """Number each chain's starting point. Many chains share a few, as nested R-hat requires."""
    count = chains if chains < _MANY_CHAINS else 8 if chains < 128 else 16
    return np.arange(chains) * count // chains


def judge(values: np.ndarray, *, open_ended: bool = False, ess_a_chain: float = 0.0) -> Verdict:
    """Decide whether a run has converged.

    One that is `open_ended` can go on, and so gets no benefit of the doubt. It must also reach `ess_a_chain`.

    Thinning only loses information, so a thinned copy that passes with room to spare settles it cheaply.
    """
    chains, draws, _ = values.shape
    if draws < 4 or np.isnan(values).any():
        return Verdict(np.nan, np.nan)
    stride, drifting = max(1, min(draws // 16, chains * draws // _GLANCE)), movement.drifts(values)
    while True:
        verdict = _judge_all(values[:, ::stride], drifting, open_ended, ess_a_chain)
        if stride == 1 or (verdict.meets() and verdict.ess > 2 * SMALLEST_ESS):
            return verdict
        stride = max(1, stride // 8)


def _judge_all(values: np.ndarray, drifting: bool, open_ended: bool, ess_a_chain: float) -> Verdict:
    scores, folded = normal_scores(values), _folded_scores(values)
    ess = float(effective_size(scores).min())
    too_short = open_ended and ess < ess_a_chain * len(values)
    return Verdict(
        rhat=float(_larger_rhat(scores, folded).max()),
        ess=ess,
        drifting=drifting or movement.drifts(scores) or movement.drifts(folded),
        stuck=movement.stuck_chains(scores, strict=open_ended),
        sluggish=too_short or movement.share_within_chains(scores) < _LEAST_WITHIN,
    )


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each quantity's draws by the normal quantiles of their ranks. Ties share their mean rank."""
    chains, draws, _ = values.shape
    size = chains * draws
    scores, quantiles = np.empty((values.shape[2], size)), _half_rank_quantiles(size)
    for row, column in zip(scores, np.ascontiguousarray(values.reshape(size, -1).T), strict=True):
        order = np.argsort(column)
        ordered = column[order]
        bounds = np.concatenate([[0], np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, [size]])
        row[order] = np.repeat(quantiles[bounds[:-1] + bounds[1:] - 1], np.diff(bounds))
    return np.moveaxis(scores.reshape(-1, chains, draws), 0, -1)


@functools.lru_cache(maxsize=4)
def _half_rank_quantiles(size: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))


def effective_size(values: np.ndarray) -> np.ndarray:
    """Return the ESS of split chains. Given normal scores, it is the bulk ESS. A constant counts every draw."""
    from numpyro.diagnostics import effective_sample_size

    size = values.shape[0] * values.shape[1]
    if values.shape[1] < 4:
        return np.full(values.shape[2], np.nan)
    with np.errstate(all="ignore"):
        ess = effective_sample_size(_halves(values))
    most = size * max(np.log10(size), 1)  # Beyond this, antithetic chains make the estimate unstable.
    return np.where(_constant(values), size, np.where(ess < 0, most, np.minimum(ess, most)))


def rhat(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return R-hat, given the draws and their normal scores.

    Few chains get the rank-normalised split R-hat of Vehtari et al. (2021). Many get the nested R-hat of Margossian
    et al., which does not need each chain to be long. Either is the larger of the bulk and the folded statistic, which
    compares the chains' spreads.
    """
    if values.shape[1] < 4:
        return np.full(values.shape[2], np.nan)
    return _larger_rhat(scores, _folded_scores(values))


def _folded_scores(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return normal_scores(np.abs(values - np.median(values, axis=(0, 1))))


def _larger_rhat(scores: np.ndarray, folded: np.ndarray) -> np.ndarray:
    many = len(scores) >= _MANY_CHAINS
    statistic = functools.partial(nested_rhat, groups=superchains(len(scores))) if many else _split_rhat
    with np.errstate(all="ignore"):
        bulk, tails = (np.where(_constant(each), 1.0, statistic(each)) for each in (scores, folded))
    return np.fmax(bulk, tails)


def nested_rhat(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Compare the variance between superchains with the variance inside them."""
    means, variances = values.mean(axis=1), values.var(axis=1, ddof=1)
    members = [groups == group for group in np.unique(groups)]
    between = np.var([means[member].mean(axis=0) for member in members], axis=0, ddof=1)
    within = np.mean([means[member].var(axis=0, ddof=1) + variances[member].mean(axis=0) for member in members], axis=0)
    return np.sqrt(1 + between / within)


def _split_rhat(values: np.ndarray) -> np.ndarray:
    from numpyro.diagnostics import gelman_rubin

    return gelman_rubin(_halves(values))


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _constant(values: np.ndarray) -> np.ndarray:
    return values.min(axis=(0, 1)) == values.max(axis=(0, 1))
