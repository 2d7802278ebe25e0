"""Ready-made metrics for `jaxpp.study`. Each returns a function of a `Posterior`, which can be pickled if `truth` can.

`truth` is the intensity of one replicate: a number or a function, as for `jaxpp.simulate`. Integrals and averages run
over the window, or one period, on a few hundred cells, or in space on the cells of the map.
"""

import functools as _functools
from collections.abc import Callable as _Callable

import numpy as _np

from jaxpp.data.arguments import Intensity as _Intensity
from jaxpp.data.functions import evaluate as _evaluate
from jaxpp.posterior.estimates.estimate import check_level as _check_level
from jaxpp.posterior.posterior import Posterior as _Posterior
from jaxpp.posterior.posterior import view_of as _view_of

__all__ = ["band_width", "coverage", "integrated_squared_error", "kullback_leibler"]

_Metric = _Callable[[_Posterior], float]


def integrated_squared_error(truth: _Intensity) -> _Metric:
    """The integral of (posterior mean - truth) squared."""
    return _functools.partial(_squared_error, truth)


def kullback_leibler(truth: _Intensity) -> _Metric:
    """Komaki's loss (5) of the posterior mean: the integral of mean - truth + truth log(truth / mean)."""
    return _functools.partial(_kullback_leibler, truth)


def coverage(truth: _Intensity, level: float = 0.95, *, simultaneous: bool = False) -> _Metric:
    """The share of the window on which the pointwise interval holds the truth.

    If `simultaneous`, it is instead 1 or 0: whether the band holds all of it.
    """
    _check_level(level)
    return _functools.partial(_coverage, truth, level, simultaneous)


def band_width(level: float = 0.95, *, simultaneous: bool = False) -> _Metric:
    """The average width of the pointwise interval, or of the `simultaneous` band."""
    _check_level(level)
    return _functools.partial(_band_width, level, simultaneous)


def _squared_error(truth: _Intensity, posterior: _Posterior) -> float:
    places, sizes, estimate = _view_of(posterior).on_cells
    return float(sizes @ (estimate.mean - _evaluate(truth, places, "truth")) ** 2)


def _kullback_leibler(truth: _Intensity, posterior: _Posterior) -> float:
    from scipy.special import kl_div

    places, sizes, estimate = _view_of(posterior).on_cells
    return float(sizes @ kl_div(_evaluate(truth, places, "truth"), estimate.mean))


def _coverage(truth: _Intensity, level: float, simultaneous: bool, posterior: _Posterior) -> float:
    places, sizes, estimate = _view_of(posterior).on_cells
    (lower, upper), values = (
        (estimate.band if simultaneous else estimate.interval)(level),
        _evaluate(truth, places, "truth"),
    )
    inside = (lower <= values) & (values <= upper)
    return float(inside.all() if simultaneous else _np.average(inside, weights=sizes))


def _band_width(level: float, simultaneous: bool, posterior: _Posterior) -> float:
    _, sizes, estimate = _view_of(posterior).on_cells
    lower, upper = (estimate.band if simultaneous else estimate.interval)(level)
    return float(_np.average(upper - lower, weights=sizes))
