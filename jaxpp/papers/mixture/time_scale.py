"""Choosing a rescaling of time, which stretches the part of a window where the events crowd together.

One bandwidth cannot resolve both the first week of a year and the rest of it. A mixture is therefore fitted to the
rescaled times u(t). The intensity at t is the mixture's at u(t), times the slope of u.
"""

import numpy as np

from jaxpp.data.exposure import Exposure
from jaxpp.data.time_scale import TimeScale

_CENTRE_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_SHARES = np.array([0.04, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1.0])
_WIDEST_KNEE, _KNEES = 0.1, 16
_MOST_ROWS = 256  # events, and steps of the exposure, that stand for all of them
# Time is rescaled only if that raises the log likelihood of a constant rate by this much, and stretches it this far.
_LEAST_GAIN, _LEAST_STRETCH = 10.0, 5.0


def time_scale_of(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, exposure: Exposure) -> TimeScale:
    """Choose the scale on which a constant rate is the most likely, given `counts` from each `lower` to `upper`.

    Only the square root of the exposure counts. That is halfway between a scale on which the rate is even, and one on
    which the events are: survival curves need detail early, where the many at risk give most of the events.

    A flat or gently varying intensity keeps its own time scale. So does the stretch before anyone was at risk, unless
    that is most of the window.
    """
    first_watched = float(exposure.knots[np.argmax(exposure.heights > 0)])
    straight = TimeScale(start=first_watched if first_watched > 0.5 else 0.0)
    if counts.sum() < _LEAST_GAIN:
        return straight
    lower, upper, weight = _few_events(lower, upper, counts)
    middles = (lower + upper) / 2
    knots = exposure.knots
    edges = np.unique([*knots[:: 1 + len(knots) // _MOST_ROWS], *knots[-16:], *middles])
    heights = np.sqrt(np.maximum(exposure.over(edges), 0) / np.diff(edges))

    def log_likelihood(scale: TimeScale) -> np.ndarray:
        """The level of the rate is at its best. Shares lie along the first axis."""
        exact = upper == lower
        average = (scale.rescale(upper) - scale.rescale(lower)) / np.where(exact, 1, upper - lower)
        at_events = np.log(np.where(exact, scale.slope(lower), average)).sum(axis=-1)
        return weight * (at_events - len(lower) * np.log(np.diff(scale.rescale(edges)) @ heights))

    best, highest = straight, float(log_likelihood(straight)) + _LEAST_GAIN
    spanned = 5 if np.any(upper == lower) else 0  # A knee must hold several exact times, or it would close in on a tie.
    for centre in (straight.start, *np.quantile(middles, _CENTRE_QUANTILES)):
        distances = np.unique(np.maximum(np.abs(lower - centre), np.abs(upper - centre)))
        narrowest, widest = distances[min(spanned, len(distances) - 1)], _WIDEST_KNEE * (1 - straight.start)
        for knee in np.geomspace(narrowest, widest, _KNEES) if 0 < narrowest < widest else ():
            scores = log_likelihood(TimeScale(straight.start, centre, knee, _SHARES[:, None]))
            if scores.max() > highest:
                best = TimeScale(straight.start, float(centre), float(knee), float(_SHARES[scores.argmax()]))
                highest = scores.max()
    stretch = best.slope(np.array([best.centre]))[0] * (1 - best.start)
    return best if stretch >= _LEAST_STRETCH else straight


def _few_events(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the ends of events at evenly spaced ranks, and how many events each stands for."""
    order, total = np.lexsort([lower, lower + upper]), counts.sum()
    size = int(min(total, _MOST_ROWS))
    rows = order[np.searchsorted(np.cumsum(counts[order]), (np.arange(size) + 0.5) * total / size)]
    return lower[rows], upper[rows], float(total / size)
