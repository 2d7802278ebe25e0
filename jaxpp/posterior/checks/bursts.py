"""A scan of the residuals for short stretches whose rate is far from that on both sides, and which the fit erased.

Stretches of 1, 2, 3, 4, 6, 8, ... cells are tried, up to a sixteenth of all. A count y with the Poisson mean m has the
log likelihood ratio y log(y / m) - y + m, and the chance of a ratio above x is under exp(-x) on either side.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import TOLERANCE, Timeline
from jaxpp.posterior.checks.residuals import Residuals
from jaxpp.posterior.views.curve import Curve

_FALSE_ALARMS = 0.01  # a bound on their chance. The true chance is about a tenth of it.
_FLANK = 4  # times a stretch's own length, on each side
_LEAST_RATIO = 1.5  # of a stretch's rate to that of its flanks, or the other way round
_MISSED = 2.0  # standard deviations between a stretch's count and the fit's
_MOST_NAMED = 5


class _Burst(NamedTuple):
    first: int  # cell
    last: int  # the cell after its end
    observed: float
    expected: float


def missed_bursts(view: Curve, residuals: Residuals) -> str | None:
    """Describe the bursts, or the dips, and give a model that has their rates."""
    if not (bursts := _find(residuals)):
        return None
    worst, cells = bursts[0], sorted({cell for each in bursts for cell in each[:2]})
    edges = np.union1d([0, 1], residuals.edges[cells].clip(0, 1))
    # Edges may be rounded for the reader, unless they must match the window's or the data's own.
    narrowed = view.data.rounding is not None and view.data.rounding.direction == "span"
    free = (edges > 0) & (edges < 1) & (narrowed or not residuals.as_recorded)
    slack = np.where(free, np.diff(edges).min() / 50, TOLERANCE / 10)
    times = [_spell(view.line, *each) for each in zip(edges, slack, strict=True)]
    start, end = (times[np.argmin(np.abs(edges - residuals.edges[cell]))].strip("'") for cell in worst[:2])
    bins, data = f"bins=[{', '.join(times)}]", view.data
    model = f"IndependentGamma({bins})"
    if isinstance(data, SubjectData) and (data.covariate_sets or data.unknown_times or not view.is_poisson):
        model = f"GammaChain({bins}, smoothing=1{', frailty=True' * (not view.is_poisson)})"
    others = f" It has missed at least {len(bursts) - 1} more." if len(bursts) > 1 else ""
    return (
        f"The fit has missed a {'burst' if worst.observed > worst.expected else 'dip'}: from "
        f"{'phase ' if data.period else '' if data.unit else 'time '}{start} to {end} it expects {worst.expected:,.1f} "
        f"events, and there are {worst.observed:,.0f}.{others} Its curve and its intervals cannot be trusted there. "
        f"For the rate of such a stretch, give it a bin of its own, as in {model}, with more edges if the rate "
        "changes elsewhere."
    )


def _find(residuals: Residuals) -> list[_Burst]:
    """Return the few that the fit misses by most, and that do not overlap."""
    from scipy.special import kl_div

    totals = np.pad(np.cumsum([residuals.observed, residuals.expected, residuals.exposure], axis=1), ((0, 0), (1, 0)))
    first, last = _stretches(len(residuals.observed))
    threshold = residuals.dispersion * np.log(2 * len(first) / _FALSE_ALARMS)
    observed, expected = (each[last] - each[first] for each in totals[:2])
    missed = (observed - expected) ** 2 > _MISSED**2 * np.maximum(expected, 1)
    first, last = first[missed], last[missed]
    misses = np.where(_evidence(totals, first, last) > threshold, kl_div(observed[missed], expected[missed]), 0)
    bursts: list[_Burst] = []
    while len(bursts) < _MOST_NAMED and misses.any():
        start, end = _sharpened(totals, first[best := np.argmax(misses)], last[best])
        bursts.append(_Burst(start, end, *(totals[:2, end] - totals[:2, start])))
        misses[(first < max(end, last[best])) & (last > min(start, first[best]))] = 0
    return bursts


@functools.lru_cache(maxsize=8)
def _stretches(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each stretch's first cell, and the cell after its last. Those of one length overlap by about a half."""
    lengths = [each for power in range(20) for each in (2 << power, 3 << power) if each <= cells / 16]
    firsts = [np.arange(0, cells - length + 1, max(length // 2, 1)) for length in (1, *lengths)]
    return np.concatenate(firsts), np.concatenate(
        [each + length for each, length in zip(firsts, (1, *lengths), strict=True)]
    )


def _evidence(totals: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the log likelihood ratio of each stretch's count, against the nearest that its flanks' rates would give.

    At a jump or on a slope the count lies between those of the two flanks, so it is no burst. The flanks' rates are the
    fit's. Where one has no exposure, as beyond the window's end, the stretch's own fitted rate stands in for it.
    """
    from scipy.special import kl_div

    observed, expected, exposure = totals[:, last] - totals[:, first]
    reach, at_flanks = _FLANK * (last - first), []
    for start, end in ((np.maximum(first - reach, 0), first), (last, np.minimum(last + reach, totals.shape[1] - 1))):
        its_expected, its_exposure = totals[1:, end] - totals[1:, start]
        at_flanks.append(np.where(its_exposure > exposure / 2, exposure * its_expected / its_exposure, expected))
    background = np.clip(observed, np.minimum(*at_flanks), np.maximum(*at_flanks))
    stands_out = (observed > _LEAST_RATIO * background) | (background > _LEAST_RATIO * observed)
    return np.where(stands_out & (background > 0), kl_div(observed, background), 0)


def _sharpened(totals: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """Move the two ends in turn, each to where it gives the most evidence."""
    for _ in range(2):
        starts = np.arange(max(2 * first - last, 0), last)
        first = starts[np.argmax(_evidence(totals, starts, np.full_like(starts, last)))]
        ends = np.arange(first + 1, min(2 * last - first + 1, totals.shape[1]))
        last = ends[np.argmax(_evidence(totals, np.full_like(ends, first), ends))]
    return int(first), int(last)


def _spell(line: Timeline, position: float, slack: float) -> str:
    """Write a position as `bins` takes it, and as briefly as keeps it within `slack` of its place."""
    if isinstance(times := line.label(np.array([position])), pd.DatetimeIndex):
        time, seconds = times[0], slack * (line.label(np.ones(1)) - line.label(np.zeros(1)))[0].total_seconds()
        step = next((each for each, size in (("min", 60), ("s", 1)) if size <= seconds), "us")
        rounded = time.round(step) if time.tz is None else time.tz_convert("UTC").round(step).tz_convert(time.tz)
        return f"'{rounded}'".replace(" 00:00:00'", "'")
    time = position * line.length + (0 if line.period else line.start)
    texts = (np.format_float_positional(time, digits, trim="-") for digits in range(18))
    return next((text for text in texts if abs(float(text) - time) <= slack * line.length), repr(float(time)))
