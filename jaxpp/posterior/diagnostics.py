"""R-hat and effective sample size, for arrays with the axes (chain, draw, quantity)."""

import functools
from typing import NamedTuple

import numpy as np

LARGEST_RHAT, SMALLEST_ESS = 1.01, 400
WATCHED_POSITIONS = (np.arange(16) + 0.5) / 16
_MANY_CHAINS = 32
_GLANCE = 2048


class Verdict(NamedTuple):
    """The worst values over the quantities."""

    rhat: float
    ess: float

    def meets(self, standard: "Verdict | None" = None) -> bool:
        """Whether these are at least as good as `standard`, by default that of convergence."""
        rhat, ess = standard or (LARGEST_RHAT, SMALLEST_ESS)
        return self.rhat <= rhat and self.ess >= ess


def superchains(chains: int) -> np.ndarray:
    """Number each chain's starting point. Many chains share a few, as nested R-hat requires."""
    count = chains if chains < _MANY_CHAINS else 8 if chains < 128 else 16
    return np.arange(chains) * count // chains


def judge(values: np.ndarray) -> Verdict:
    """Decide whether a run has converged.

    Thinning only loses information, so a thinned copy that passes with room to spare settles it cheaply.
    """
    chains, draws, _ = values.shape
    if draws < 4 or np.isnan(values).any():
        return Verdict(np.nan, np.nan)
    stride = max(1, min(draws // 16, chains * draws // _GLANCE))
    while True:
        scores = normal_scores(values[:, ::stride])
        verdict = Verdict(float(rhat(values[:, ::stride], scores).max()), float(effective_size(scores).min()))
        if stride == 1 or (verdict.meets() and verdict.ess > 2 * SMALLEST_ESS):
            return verdict
        stride = max(1, stride // 8)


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

    Few chains get the rank-normalised split R-hat of Vehtari et al. (2021), the larger of bulk and folded. Many get
    the nested R-hat of Margossian et al., which does not need each chain to be long.
    """
    if values.shape[1] < 4:
        return np.full(values.shape[2], np.nan)
    with np.errstate(all="ignore"):
        if len(values) >= _MANY_CHAINS:
            result = nested_rhat(scores, superchains(len(values)))
        else:
            folded = normal_scores(np.abs(values - np.median(values, axis=(0, 1))))
            result = np.fmax(_split_rhat(scores), _split_rhat(folded))
    return np.where(_constant(scores), 1.0, result)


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
