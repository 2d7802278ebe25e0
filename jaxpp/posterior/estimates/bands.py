"""Simultaneous credible bands that hold their stated share, however many points they span.

A band over many points reaches further into each point's tails than the draws do. So each tail is extrapolated as an
exponential one: its limit is a threshold near the pointwise limit, plus k times the draws' mean excess over that
threshold. One k serves all points, and is the smallest that holds enough whole draws. Draws lie too easily inside a
band that they helped to shape, so each is scored against tails that were fitted without its part of the chains.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from jaxpp.data.values import warn
from jaxpp.posterior.diagnostics.statistics import effective_size

_FOLDS = 8
_FEWEST_IN_TAIL = 32  # draws, from which a mean excess is estimated
_FEWEST_OUTSIDE = 15  # effective draws. The share that a band misses is then known to a quarter of itself.
_HEAVY = 3.0  # An upper tail whose mean is so many times its threshold is extrapolated on the log scale.
_TINY, _HUGE = 1e-300, 1e300

_requests: ContextVar[list[int] | None] = ContextVar("requests", default=None)


class Support(NamedTuple):
    """The values that a quantity can take."""

    lowest: float = -np.inf
    highest: float = np.inf


POSITIVE, PROBABILITY = Support(0.0), Support(0.0, 1.0)


class _Tails(NamedTuple):
    """One side's tails. They are on the scale of `sign` x value, or of `sign` x log(value) where `logged`."""

    sign: int
    logged: np.ndarray
    threshold: np.ndarray
    mean_excess: np.ndarray

    def limits(self, k: float) -> np.ndarray:
        scaled = self.sign * (self.threshold + k * self.mean_excess)
        return np.where(self.logged, np.exp(scaled), scaled)


def band_limits(blocks: Iterable[np.ndarray], shape: tuple[int, int], level: float, support: Support) -> np.ndarray:
    """Return the (2, columns) lower and upper limits. `blocks` have a row for each of the chains' `shape` of draws."""
    size, miss = shape[0] * shape[1], 1 - level
    in_tail = max(min(max(round(size * miss / 2), _FEWEST_IN_TAIL), size // 4), 1)
    scores, fitted = np.zeros(size), []
    with np.errstate(all="ignore"):
        for block in blocks:
            fitted.append([_fit_and_score(block, sign, in_tail, support, scores) for sign in (-1, 1)])
        outside = scores > np.quantile(scores, level, method="higher")
        ess = float(np.fmin(effective_size(1.0 * outside.reshape(shape)), size))
        # One Monte Carlo standard error is kept in hand, so that the band seldom holds less than it says.
        k = np.quantile(scores, min(level + math.sqrt(level * miss / ess), 1), method="higher")
        limits = np.hstack([[tails.limits(k) for tails in sides] for sides in fitted])
    if ess * miss < _FEWEST_OUTSIDE:
        _ask_for_more(shape, level, ess)
    return np.clip(limits, *support)


@contextlib.contextmanager
def requests_for_draws() -> Iterator[list[int]]:
    """Within this, a band with too few draws does not warn, but adds the draws a chain that it needs to the list."""
    requests: list[int] = []
    token = _requests.set(requests)
    try:
        yield requests
    finally:
        _requests.reset(token)


def _fit_and_score(block: np.ndarray, sign: int, in_tail: int, support: Support, scores: np.ndarray) -> _Tails:
    """Fit each column's lower or upper tail, and raise each draw's score to the k that it takes to hold that draw."""
    size, candidates = len(block), min(3 * in_tail, len(block))
    signed = np.clip(sign * block.T, -_HUGE, _HUGE, order="C")
    rows = np.argpartition(signed, -candidates, axis=1)[:, -candidates:]
    rows = np.take_along_axis(rows, np.argsort(-np.take_along_axis(signed, rows, 1), axis=1), 1)
    values = np.take_along_axis(signed, rows, 1)  # (columns, candidates), from the most extreme inwards

    # A gamma's lower tail is exponential on the log scale, and its upper tail on the plain one.
    heavy = (values[:, in_tail - 1] > 0) & (values[:, :in_tail].mean(axis=1) > _HEAVY * values[:, in_tail - 1])
    logged = (heavy | (sign < 0)) & (support.lowest >= 0)
    values = np.where(logged[:, None], sign * np.log(np.maximum(sign * values, _TINY)), values)

    folds = rows * _FOLDS // size
    for fold in range(_FOLDS):
        held_out = folds == fold
        threshold, mean_excess = _fit(values, ~held_out, math.ceil(in_tail * (1 - 1 / _FOLDS)))
        column, place = np.nonzero(held_out & (values > threshold[:, None]))
        needed = (values[column, place] - threshold[column]) / mean_excess[column]
        np.maximum.at(scores, rows[column, place], np.minimum(needed, _HUGE))
    return _Tails(sign, logged, *_fit(values, np.ones(values.shape, bool), in_tail))


def _fit(values: np.ndarray, allowed: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the threshold and the mean excess of the first `count` allowed values in each decreasing row."""
    used = allowed & (np.cumsum(allowed, axis=1) <= count)
    threshold = np.where(used.any(axis=1), np.where(used, values, np.inf).min(axis=1), values[:, -1])
    excess = np.where(used, values - threshold[:, None], 0).sum(axis=1)
    return threshold, excess / np.maximum(used.sum(axis=1) - 1, 1)


def _ask_for_more(shape: tuple[int, int], level: float, ess: float) -> None:
    """Ask for half as many again as would just do, since the effective sample size is itself an estimate."""
    wanted = 1 << math.ceil(math.log2(1.5 * shape[1] * _FEWEST_OUTSIDE / (ess * (1 - level))))
    if (requests := _requests.get()) is None:
        warn(shortfall(shape[0], wanted))
    else:
        requests.append(wanted)


def shortfall(chains: int, wanted: int) -> str:
    """Say that a band needs `wanted` draws from each of so many chains."""
    return (
        "There are too few draws for this band, so it may hold less of the posterior than it says. It needs about "
        f"{chains * wanted:,} draws: fit again with num_chains={chains} and num_samples={wanted}, at the same thinning."
    )
