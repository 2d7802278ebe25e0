"""The ready metrics themselves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax.scipy.special
import numpy as np

from jaxpp.data.arguments import Intensity, Times
from jaxpp.data.dataset import Dataset
from jaxpp.data.functions import evaluate
from jaxpp.data.interface import unwrap
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.posterior.cells import Cells, Places, PointEstimate, Summaries
from jaxpp.posterior.estimates.summary import element_names
from jaxpp.posterior.posterior import Posterior, cells_of, view_of
from jaxpp.studies.truths import Truth

_NO_TRUTH = "it has no truth. Give it one, or in a study let `simulate` be a PoissonProcess or a Cohort."
_NOT_SCORED = (
    "A ready metric takes a Posterior, a function of time or place, or a dict of coefficients, but the result is {}. "
    "Score that with a metric of your own."
)


class Fitted(NamedTuple):
    """What a model or a competitor made of one data set."""

    result: object
    data: Dataset
    seconds: float = np.nan


class Ready(ABC):
    """It can also be called on one `Posterior`, as a user's metric is."""

    @property
    def is_pointwise(self) -> bool:
        """Whether it uses no band. Each fit must find its own band, and may need more draws for it."""
        return not getattr(self, "simultaneous", False)

    def __call__(self, posterior: Posterior) -> float | np.ndarray:
        if not isinstance(posterior, Posterior):
            raise TypeError(f"Outside a study, a ready metric takes a Posterior, not {type(posterior).__name__}.")
        value = np.asarray(self.under(None).measure(Fitted(posterior, posterior.data)), float)
        return value.item() if value.size == 1 else value

    def under(self, truth: Truth | None) -> Self:
        """Take a study's truth, if this metric needs one and was given none."""
        return self

    @abstractmethod
    def measure(self, fitted: Fitted) -> AnyArray:
        """Return NaN for a competitor whose result says nothing of what is measured."""


@dataclass(frozen=True)
class Seconds(Ready):
    def measure(self, fitted: Fitted) -> float:
        return fitted.seconds


@dataclass(frozen=True)
class OfCurve(Ready):
    """A value at each place, which is integrated or averaged over the window unless the user has chosen places."""

    truth: Intensity | Truth | None = None
    level: float = 0.95
    simultaneous: bool = False
    at: Times | None = None

    needs_truth: ClassVar[bool] = True
    is_integral: ClassVar[bool] = False

    def under(self, truth: Truth | None) -> Self:
        return replace(self, truth=_required(truth)) if self.truth is None and self.needs_truth else self

    def measure(self, fitted: Fitted) -> AnyArray:
        result = fitted.result
        if isinstance(result, Posterior):
            cells: Summaries = cells_of(result) if self.at is None else Cells(view_of(result), self.at)
        elif callable(result):
            cells = PointEstimate(result, unwrap(fitted.data), self.at)
        elif isinstance(result, Mapping):
            return np.nan
        else:
            raise TypeError(_NOT_SCORED.format(type(result).__name__))
        return self.of(cells, self.truth_at(cells.places, fitted.data))

    def truth_at(self, places: Places, data: Dataset) -> np.ndarray | None:
        if not self.needs_truth:
            return None
        return evaluate(
            self.truth._curve_for(data) if isinstance(self.truth, Truth) else self.truth, places.at, "truth"
        )

    def of(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        """Score any number of fits. It is pure for JAX's arrays."""
        values, sizes = self.at_places(cells, truth), cells.places.sizes
        if sizes is None:
            return values
        # A matrix product, or another order in memory, could round a fit's sum differently in another batch.
        weighted = np.multiply(values, sizes, order="C") if namespace(values) is np else values * sizes
        return weighted.sum(axis=-1) / (1 if self.is_integral else sizes.sum())

    @abstractmethod
    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray: ...

    def _limits(self, cells: Summaries) -> AnyArray:
        return cells.band(self.level) if self.simultaneous else cells.interval(self.level)


class Bias(OfCurve):
    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        return cells.mean - truth


class SquaredError(OfCurve):
    is_integral = True

    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        return (cells.mean - truth) ** 2


class KullbackLeibler(OfCurve):
    is_integral = True

    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        import scipy.special

        return (scipy.special if namespace(truth) is np else jax.scipy.special).kl_div(truth, cells.mean)


class Coverage(OfCurve):
    def of(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        return self.at_places(cells, truth).min(axis=-1) if self.simultaneous else super().of(cells, truth)

    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        lower, upper = self._limits(cells)
        return _holds(lower, upper, truth)


class BandWidth(OfCurve):
    needs_truth = False

    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        lower, upper = self._limits(cells)
        return upper - lower


class IntervalScore(OfCurve):
    def at_places(self, cells: Summaries, truth: AnyArray) -> AnyArray:
        xp, (lower, upper) = namespace(truth), self._limits(cells)
        return upper - lower + 2 / (1 - self.level) * (xp.maximum(lower - truth, 0) + xp.maximum(truth - upper, 0))


@dataclass(frozen=True)
class OfCoefficient(Ready):
    name: str | None
    truth: float | Truth | None
    level: float = 0.95

    def under(self, truth: Truth | None) -> Self:
        return replace(self, truth=_required(truth)) if self.truth is None else self

    def measure(self, fitted: Fitted) -> float:
        if callable(fitted.result):
            return np.nan
        estimates = self._estimates(fitted.result)
        known = f"There {'is' if len(estimates) == 1 else 'are'} {', '.join(map(repr, estimates)) or 'none'}."
        if self.name is None and len(estimates) != 1:
            raise ValueError(f"Name the coefficient that the metric is for. {known}")
        if (name := self.name or next(iter(estimates))) not in estimates:
            raise ValueError(f"The result has no coefficient named {name!r}. {known}")
        if (values := np.ravel(np.asarray(estimates[name], float))).size not in (1, 3):
            raise ValueError(f"The result for {name!r} must be a number, or (estimate, lower, upper).")
        mean, lower, upper = np.append(values, [np.nan, np.nan])[:3]
        return self.of(mean, lower, upper, self._true_value(name, fitted.data))

    @abstractmethod
    def of(self, mean: float, lower: float, upper: float, truth: float) -> float: ...

    def _estimates(self, result: object) -> Mapping[str, object]:
        if isinstance(result, Mapping):
            return result
        if not isinstance(result, Posterior):
            raise TypeError(_NOT_SCORED.format(type(result).__name__))
        if (estimate := result.params.get("coefficients")) is None:
            return {}
        columns = np.reshape([estimate.mean, *estimate.interval(self.level)], (3, -1))
        return dict(zip(element_names("coefficients", estimate), columns.T, strict=True))

    def _true_value(self, name: str, data: Dataset) -> float:
        if not isinstance(self.truth, Truth):
            return float(self.truth)  # type: ignore[arg-type]
        if name not in (values := self.truth._coefficients_for(data)):
            raise ValueError(f"The study's truth has no coefficient named {name!r}. Give the metric its true value.")
        return values[name]


class CoefficientBias(OfCoefficient):
    def of(self, mean: float, lower: float, upper: float, truth: float) -> float:
        return mean - truth


class CoefficientCoverage(OfCoefficient):
    def of(self, mean: float, lower: float, upper: float, truth: float) -> float:
        return _holds(lower, upper, truth)


class Power(OfCoefficient):
    """Its `truth` is the value under the null hypothesis."""

    def of(self, mean: float, lower: float, upper: float, truth: float) -> float:
        return 1 - _holds(lower, upper, truth)


def _holds(lower: AnyArray, upper: AnyArray, truth: AnyArray) -> AnyArray:
    """Return 1 or 0, or NaN if there is no interval."""
    xp = namespace(lower)
    return xp.where(xp.isnan(lower) | xp.isnan(upper), np.nan, (lower <= truth) & (truth <= upper))


def _required(truth: Truth | None) -> Truth:
    if truth is None:
        raise ValueError(f"This metric cannot be computed, since {_NO_TRUTH}")
    return truth
