"""Ready-made metrics for `jaxpp.study`. Each returns a function of a `Posterior`, which can be pickled if `truth` can.

Integrals and averages run over the window, or over one period. They use a few hundred cells, or in space the cells of
the map.
"""

from collections.abc import Callable as _Callable

from jaxpp.data.arguments import Intensity as _Intensity
from jaxpp.posterior.estimates.estimate import check_level as _check_level
from jaxpp.posterior.posterior import Posterior as _Posterior
from jaxpp.studies import ready as _ready

__all__ = ["band_width", "coverage", "integrated_squared_error", "kullback_leibler"]

_Metric = _Callable[[_Posterior], float]


def integrated_squared_error(truth: _Intensity) -> _Metric:
    """Measure the integral of (posterior mean - truth) squared. Lower is better.

    Args:
        truth: The intensity of one replicate: a number or a function, as for `jaxpp.simulate`.

    Returns:
        A function from a `Posterior` to that integral.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))  # Its mean is 0.2.
        >>> print(round(pp.metrics.integrated_squared_error(0.3)(post), 6))
        0.1
    """
    return _ready.SquaredError(truth)


def kullback_leibler(truth: _Intensity) -> _Metric:
    """Measure the Kullback-Leibler loss: the integral of mean - truth + truth log(truth / mean). Lower is better.

    Args:
        truth: The intensity of one replicate: a number or a function, as for `jaxpp.simulate`.

    Returns:
        A function from a `Posterior` to that integral, in which `mean` is the posterior mean.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))  # Its mean is 0.2.
        >>> print(round(pp.metrics.kullback_leibler(0.3)(post), 3))
        0.216
    """
    return _ready.KullbackLeibler(truth)


def coverage(truth: _Intensity, level: float = 0.95, *, simultaneous: bool = False) -> _Metric:
    """Measure the share of the window on which the credible interval holds the truth.

    Args:
        truth: The intensity of one replicate: a number or a function, as for `jaxpp.simulate`.
        level: The posterior probability inside the interval.
        simultaneous: Whether to ask instead if the simultaneous band holds all of the truth, which gives 1 or 0.

    Returns:
        A function from a `Posterior` to a number from 0 to 1.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))
        >>> print(round(pp.metrics.coverage(0.3)(post), 6))
        1.0
    """
    _check_level(level)
    return _ready.Coverage(truth, level, simultaneous)


def band_width(level: float = 0.95, *, simultaneous: bool = False) -> _Metric:
    """Measure the average width of the credible interval.

    Args:
        level: The posterior probability inside the interval.
        simultaneous: Whether to measure the simultaneous band instead.

    Returns:
        A function from a `Posterior` to that width.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))
        >>> print(round(pp.metrics.band_width()(post), 2))
        0.38
    """
    _check_level(level)
    return _ready.BandWidth(level, simultaneous)
