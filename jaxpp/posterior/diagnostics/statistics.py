"""R-hat and the effective sample size, for arrays with the axes (..., chain, draw).

NumPyro has these for one fit, with the quantities last. Here any number of fits and quantities go along the leading
axes, and each chain's draws lie together, which is faster (`experiments/benchmarks/scaling.py judging`). What takes
`AnyArray` is also a pure function of JAX's arrays.
"""

import functools
import math

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxpp.numerics.either import AnyArray, namespace

MANY_CHAINS = 32
_LEVELS = 1024


def superchains(numbers: np.ndarray, chains: int) -> np.ndarray:
    """Return the starting point of the chains with these `numbers`. Many chains share a few, as nested R-hat needs."""
    count = chains if chains < MANY_CHAINS else 8 if chains < 128 else 16
    return np.minimum(numbers.astype(np.int64), chains - 1) * count // chains


def normal_scores(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace draws by the normal quantiles of their ranks, and likewise their distances from the median.

    Ties share their mean rank. The second, folded kind of score compares the chains' spreads.
    """
    rows = values.reshape(-1, values.shape[-2] * values.shape[-1])
    scores, ordered = _scores(rows)
    with np.errstate(all="ignore"):
        median = ordered[:, [(rows.shape[1] - 1) // 2, rows.shape[1] // 2]].mean(axis=1, keepdims=True)
        folded, _ = _scores(np.abs(rows - median))
    return scores.reshape(values.shape), folded.reshape(values.shape)


def rounded_scores(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Approximate `normal_scores` without sorting, by counting the draws at each of some equally spaced levels.

    Also returns the largest share of each quantity's draws that one level has. The scores are good if that is small.
    """
    rows = values.reshape(-1, values.shape[-2] * values.shape[-1])
    (count, size), lowest = rows.shape, rows.min(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        scale = (_LEVELS - 1) / (rows.max(axis=1, keepdims=True) - lowest)
        scaled = (rows - lowest) * scale
    scaled[~(np.isfinite(scale) & (scale > 0))[:, 0]] = 0
    levels = scaled.astype(np.intp)
    levels += _LEVELS * np.arange(count)[:, None]
    counts = np.bincount(levels.ravel(), minlength=count * _LEVELS).astype(np.int32).reshape(count, _LEVELS)
    # A level's draws have the ranks just under `through`, counted from 0. They share the mean of those.
    through = counts.cumsum(axis=1, dtype=np.int32)
    twice_rank, quantiles = 2 * through - counts - 1, half_rank_quantiles(size, np.dtype(np.float32))
    # The draws that are nearer to the median than a level lie between it and its mirror image, maybe past an end.
    median, each = np.argmax(through >= size / 2, axis=1), np.arange(count)
    extended = np.empty((count, 3 * _LEVELS), np.int32)
    extended[:, :_LEVELS], extended[:, _LEVELS:-_LEVELS], extended[:, -_LEVELS:] = -1, twice_rank, 2 * size - 1
    mirrored = sliding_window_view(extended, _LEVELS, axis=1)[each, 2 * median + 1, ::-1]
    twice_folded_rank = np.abs(twice_rank - mirrored) - 1
    twice_folded_rank[each, median] = counts[each, median] - 1
    scores, folded = (quantiles.take(ranks, mode="clip") for ranks in (twice_rank, twice_folded_rank))
    fullest = counts.max(axis=1).reshape(values.shape[:-2]) / size
    return scores.take(levels).reshape(values.shape), folded.take(levels).reshape(values.shape), fullest


def effective_size(values: AnyArray) -> AnyArray:
    """Return the ESS of split chains by Geyer's initial monotone sequence. Given normal scores, it is the bulk ESS.

    A constant counts every draw.
    """
    import scipy.fft

    xp, size = namespace(values), values.shape[-2] * values.shape[-1]
    if values.shape[-1] < 4:
        return xp.full(values.shape[:-2], np.nan)
    halves, fft = _halves(values), scipy.fft if xp is np else xp.fft
    (chains, draws), means = halves.shape[-2:], halves.mean(axis=-1, keepdims=True)
    length = 2 * scipy.fft.next_fast_len(draws, real=True)
    with np.errstate(all="ignore"):
        spectrum = fft.rfft(halves - means, length)
        power = (spectrum.real**2 + spectrum.imag**2).sum(axis=-2)
        covariance = fft.irfft(power, length)[..., :draws].astype(float) / (chains * draws)
        within = covariance[..., :1] * draws / (draws - 1)
        correlation = 1 - (within - covariance) / (covariance[..., :1] + means.var(axis=-2, ddof=1))
        pairs = xp.maximum(correlation[..., 2:-1:2] + correlation[..., 3::2], 0)
        later = np.minimum.accumulate(pairs, axis=-1) if xp is np else jax.lax.cummin(pairs, pairs.ndim - 1)
        ess = chains * draws / (2 * (1 + correlation[..., 1] + later.sum(axis=-1)) - 1)
    most = size * max(math.log10(size), 1)  # Beyond this, antithetic chains make the estimate unstable.
    return xp.where(_constant(values), size, xp.where(ess < 0, most, xp.minimum(ess, most)))


def rhat(scores: AnyArray, folded: AnyArray) -> AnyArray:
    """Return the larger R-hat of the two kinds of normal scores.

    Few chains get the split R-hat of Vehtari et al. (2021). Many get the nested R-hat of Margossian et al., which does
    not need each chain to be long.
    """
    xp = namespace(scores)
    if scores.shape[-1] < 4:
        return xp.full(scores.shape[:-2], np.nan)
    statistic = nested_rhat if scores.shape[-2] >= MANY_CHAINS else _split_rhat
    with np.errstate(all="ignore"):
        return xp.fmax(*(xp.where(_constant(each), 1.0, statistic(each)) for each in (scores, folded)))


def nested_rhat(values: AnyArray) -> AnyArray:
    """Compare the variance between superchains with the variance inside them."""
    (means, variances), groups = moments(values), superchains(np.arange(values.shape[-2]), values.shape[-2])
    xp, members = namespace(values), [groups == group for group in np.unique(groups)]
    between = xp.stack([means[..., each].mean(axis=-1) for each in members]).var(axis=0, ddof=1)
    inside = [means[..., each].var(axis=-1, ddof=1) + variances[..., each].mean(axis=-1) for each in members]
    return xp.sqrt(1 + between / xp.stack(inside).mean(axis=0))


def moments(values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the unbiased variance along the last axis, in fewer passes than NumPy's own take."""
    xp, size = namespace(values), values.shape[-1]
    shifted = values - values[..., :1]  # A chain that stands still gets exactly 0.
    sums = xp.einsum("...i->...", shifted).astype(float)
    squares = np.einsum("...i,...i->...", shifted, shifted) if xp is np else xp.sum(shifted**2, axis=-1)
    return values[..., 0] + sums / size, xp.maximum(squares - sums**2 / size, 0) / (size - 1)


def _split_rhat(values: AnyArray) -> AnyArray:
    halves = _halves(values)
    (means, variances), draws = moments(halves), halves.shape[-1]
    return namespace(values).sqrt((draws - 1) / draws + means.var(axis=-1, ddof=1) / variances.mean(axis=-1))


def _scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's scores, and its values in order."""
    size = rows.shape[1]
    order = np.argsort(rows)
    order += size * np.arange(len(rows))[:, None]
    ordered = rows.take(order)
    # A run of ties from the place `first` up to but not `last` has the mean rank (first + last - 1) / 2.
    starts_run = np.ones(rows.size + 1, bool)
    np.not_equal(ordered.ravel()[1:], ordered.ravel()[:-1], out=starts_run[1:-1])
    starts_run[::size] = True
    bounds = np.flatnonzero(starts_run)
    lengths, firsts = np.diff(bounds), bounds[:-1] - bounds[:-1] // size * size
    scores = np.empty(rows.size, np.float32 if rows.dtype == np.float32 else float)
    scores[order.ravel()] = np.repeat(half_rank_quantiles(size, scores.dtype).take(2 * firsts + lengths - 1), lengths)
    return scores.reshape(rows.shape), ordered


@functools.lru_cache(maxsize=4)
def half_rank_quantiles(size: int, dtype: np.dtype) -> np.ndarray:
    """Return the normal scores of the ranks 0, 1/2, 1, ... among so many draws."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4)).astype(dtype)


def _halves(values: AnyArray) -> AnyArray:
    """Split each chain in two. Of an odd number of draws, the middle one is left out."""
    half = values.shape[-1] // 2
    even = namespace(values).delete(values, half, axis=-1) if values.shape[-1] % 2 else values
    return even.reshape(*values.shape[:-2], -1, half)


def _constant(values: AnyArray) -> AnyArray:
    return (values == values[..., :1, :1]).all(axis=(-2, -1))
