"""Ready-made metrics for `jaxpp.study`. Each returns a function of a `Posterior`, which can be pickled if `truth` can.

A metric without a `truth` takes that of the study's `PoissonProcess` or `Cohort`. With covariates, curves are compared
at the data's mean ones. Integrals and averages run over the part of the window or period that was observed. They use a
few hundred cells, or in space the cells of the map.
"""

from collections.abc import Callable as _Callable

import numpy as _np

from jaxpp.data.arguments import Intensity as _Intensity
from jaxpp.data.arguments import Times as _Times
from jaxpp.data.values import as_numbers as _as_numbers
from jaxpp.posterior.estimates.estimate import check_level as _check_level
from jaxpp.posterior.posterior import Posterior as _Posterior
from jaxpp.studies import ready as _ready

__all__ = [
    "band_width",
    "bias",
    "coefficient_bias",
    "coefficient_coverage",
    "coverage",
    "integrated_squared_error",
    "interval_score",
    "kullback_leibler",
    "power",
    "seconds",
]

_Metric = _Callable[[_Posterior], float | _np.ndarray]


def bias(truth: _Intensity | None = None, *, at: _Times | None = None) -> _Metric:
    """Measure the posterior mean less the truth, averaged over the window. Its mean over the repeats is the bias.

    Args:
        truth: The intensity of one replicate: a number or a function, as for `jaxpp.simulate`.
        at: Times or places at which to measure it, which gives an array in place of the average.

    Returns:
        A function from a `Posterior` to that difference.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))  # Its mean is 0.2.
        >>> pp.metrics.bias(lambda t: t / 10, at=[1, 5])(post).round(6)
        array([ 0.1, -0.3])
    """
    return _ready.Bias(truth, at=at)


def integrated_squared_error(truth: _Intensity | None = None) -> _Metric:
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


def kullback_leibler(truth: _Intensity | None = None) -> _Metric:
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


def coverage(
    truth: _Intensity | None = None, level: float = 0.95, *, simultaneous: bool = False, at: _Times | None = None
) -> _Metric:
    """Measure the share of the window on which the credible interval holds the truth.

    Args:
        truth: The intensity of one replicate: a number or a function, as for `jaxpp.simulate`.
        level: The posterior probability inside the interval.
        simultaneous: Whether to ask instead if the simultaneous band holds all of the truth, which gives 1 or 0.
        at: Times or places at which to ask, which gives an array of 1s and 0s. Its mean over the repeats is the
            coverage along the curve.

    Returns:
        A function from a `Posterior` to a number from 0 to 1.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))
        >>> print(round(pp.metrics.coverage(0.3)(post), 6))
        1.0
    """
    _check_level(level)
    return _ready.Coverage(truth, level, simultaneous, at)


def band_width(level: float = 0.95, *, simultaneous: bool = False, at: _Times | None = None) -> _Metric:
    """Measure the average width of the credible interval.

    Args:
        level: The posterior probability inside the interval.
        simultaneous: Whether to measure the simultaneous band instead.
        at: Times or places at which to measure it, which gives an array in place of the average.

    Returns:
        A function from a `Posterior` to that width.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))
        >>> print(round(pp.metrics.band_width()(post), 2))
        0.38
    """
    _check_level(level)
    return _ready.BandWidth(None, level, simultaneous, at)


def interval_score(truth: _Intensity | None = None, level: float = 0.95, *, at: _Times | None = None) -> _Metric:
    """Measure the interval score of Gneiting and Raftery (2007), averaged over the window. Lower is better.

    It is the interval's width, plus 2 / (1 - level) times the distance by which it misses the truth. So it judges width
    and coverage together.

    Args:
        truth: The intensity of one replicate: a number or a function, as for `jaxpp.simulate`.
        level: The posterior probability inside the interval.
        at: Times or places at which to measure it, which gives an array in place of the average.

    Returns:
        A function from a `Posterior` to that score.

    Example:
        >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.IndependentGamma(1, 1, 10))
        >>> print(round(pp.metrics.interval_score(0.5)(post), 2))  # The interval is from 0.054 to 0.438.
        2.85
    """
    _check_level(level)
    return _ready.IntervalScore(truth, level, at=at)


def coefficient_bias(name: str | None = None, truth: float | None = None) -> _Metric:
    """Measure a coefficient's posterior mean less its true value. Its mean over the repeats is the bias.

    Args:
        name: The coefficient's name in `Posterior.coefficients`. It may be left out if there is only one.
        truth: Its true value.

    Returns:
        A function from a `Posterior` to that difference.

    Example:
        >>> trial = pp.Cohort(0.5, {"treated": [0, 1] * 500}, coefficients=[-0.5], follow_up=5)
        >>> print(abs(pp.metrics.coefficient_bias("treated", -0.5)(pp.fit(trial(), pp.GammaChain()))) < 0.3)
        True
    """
    return _ready.CoefficientBias(_as_name(name), _as_value(truth, "truth"))


def coefficient_coverage(name: str | None = None, truth: float | None = None, level: float = 0.95) -> _Metric:
    """Measure whether a coefficient's credible interval holds its true value.

    Args:
        name: The coefficient's name in `Posterior.coefficients`. It may be left out if there is only one.
        truth: Its true value.
        level: The posterior probability inside the interval.

    Returns:
        A function from a `Posterior` to 1 or 0.

    Example:
        >>> trial = pp.Cohort(0.5, {"treated": [0, 1] * 500}, coefficients=[-0.5], follow_up=5)
        >>> pp.metrics.coefficient_coverage("treated", 1.0)(pp.fit(trial(), pp.GammaChain()))
        0.0
    """
    _check_level(level)
    return _ready.CoefficientCoverage(_as_name(name), _as_value(truth, "truth"), level)


def power(name: str | None = None, level: float = 0.95, *, null: float = 0.0) -> _Metric:
    """Measure whether a coefficient's credible interval leaves out the value of no effect.

    Its mean over the repeats is the power, or if the truth has no effect, the rate of false positives.

    Args:
        name: The coefficient's name in `Posterior.coefficients`. It may be left out if there is only one.
        level: The posterior probability inside the interval.
        null: The value of no effect.

    Returns:
        A function from a `Posterior` to 1 or 0.

    Example:
        >>> trial = pp.Cohort(0.5, {"treated": [0, 1] * 500}, coefficients=[-0.5], follow_up=5)
        >>> pp.metrics.power("treated")(pp.fit(trial(), pp.GammaChain()))
        1.0
    """
    _check_level(level)
    return _ready.Power(_as_name(name), _as_value(null, "null") or 0.0, level)


def seconds() -> _Metric:
    """Measure how long each fit of a study takes, apart from compiling its sampler.

    Fits run in batches, so each gets an equal share of its batch's time on the clock. Unlike every other column of a
    study, this one differs from run to run.

    Returns:
        A metric for `study`. Outside one it gives NaN.

    Example:
        >>> table = pp.study(pp.PoissonProcess(100, (0, 1)), {"count": len}, {"seconds": pp.metrics.seconds()})
        >>> print(table["seconds"].max() < 1)
        True
    """
    return _ready.Seconds()


def _as_name(name: object) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a coefficient's name, such as 'age', not {name!r}. Its true value comes second.")
    return name


def _as_value(value: object, name: str) -> float | None:
    if _np.iterable(value):
        raise ValueError(f"{name} must be one number, not {value!r}.")
    return None if value is None else float(_as_numbers(value, name))
