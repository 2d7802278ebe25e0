"""Ready-made metrics for `jaxpp.study`. Each returns a function of a `Posterior`, which can be pickled if `truth` can.

`truth` is the intensity of one replicate: a number or a function, as for `jaxpp.simulate`. Integrals and averages run
over the window, or one period, on a few hundred cells, or in space on the cells of the map.
"""

from collections.abc import Callable as _Callable

from jaxpp.data.arguments import Intensity as _Intensity
from jaxpp.posterior.estimates.estimate import check_level as _check_level
from jaxpp.posterior.posterior import Posterior as _Posterior
from jaxpp.studies import ready as _ready

__all__ = ["band_width", "coverage", "integrated_squared_error", "kullback_leibler"]

_Metric = _Callable[[_Posterior], float]


def integrated_squared_error(truth: _Intensity) -> _Metric:
    """The integral of (posterior mean - truth) squared."""
    return _ready.SquaredError(truth)


def kullback_leibler(truth: _Intensity) -> _Metric:
    """Komaki's loss (5) of the posterior mean: the integral of mean - truth + truth log(truth / mean)."""
    return _ready.KullbackLeibler(truth)


def coverage(truth: _Intensity, level: float = 0.95, *, simultaneous: bool = False) -> _Metric:
    """The share of the window on which the pointwise interval holds the truth.

    If `simultaneous`, it is instead 1 or 0: whether the band holds all of it.
    """
    _check_level(level)
    return _ready.Coverage(truth, level, simultaneous)


def band_width(level: float = 0.95, *, simultaneous: bool = False) -> _Metric:
    """The average width of the pointwise interval, or of the `simultaneous` band."""
    _check_level(level)
    return _ready.BandWidth(level, simultaneous)
