"""The posterior of one quantity, or of an array of them."""

import operator
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpp.data.values import as_numbers
from jaxpp.posterior.diagnostics import statistics
from jaxpp.posterior.estimates.arithmetic import Expression, Formulated, combine, select
from jaxpp.posterior.estimates.bands import band_limits
from jaxpp.posterior.estimates.columns import Columns, Evaluate

_MOST_VALUES_SHOWN, _ROWS_SHOWN = 1 << 23, 12


def check_level(level: float) -> float:
    """Return the probability in each tail."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return (1 - level) / 2


class Estimate(Columns):
    """The posterior of one quantity, or of an array of them. The queries of a `Posterior` return these.

    Its summaries are NumPy arrays in the shape of the query. Each is computed when you first ask for it, a block at a
    time. Only `draws` needs memory for every draw at every point.

    `a + b`, `a - b`, `a * b`, `a / b` and `a[index]` are estimates too, and either side may be a number or an array.
    Estimates from one fit combine draw by draw. Those from different fits count as independent.

    Example:
        >>> rate = pp.fit(pp.datasets.coal()).intensity([1860, 1900, 1940])
        >>> rate.mean.shape, rate.sd.shape, rate.draws.ndim
        ((3,), (3,), 3)
        >>> print((rate[0] / rate[1]).probability_above(1) > 0.95)  # Was the rate higher in 1860 than in 1900?
        True
    """

    __array_ufunc__ = None  # NumPy then leaves `array * estimate` to this class,
    __pandas_priority__ = 5000  # and so does pandas.

    @classmethod
    def _of(cls, draws: np.ndarray, fit: object = None) -> "Estimate":
        """Wrap an array with the axes (chain, draw, ...)."""
        flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
        layout = np.arange(flat.shape[1]).reshape(draws.shape[2:])
        return cls(lambda columns: flat[:, columns], (draws.shape[0], draws.shape[1]), layout, fit=fit)

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean. Warns where a few draws dominate it, as they can where little was observed."""
        mean, _, dominated = self._moments
        if dominated.any():
            warnings.warn(
                f"At {int(dominated.sum())} of {dominated.size} points the mean is dominated by a few draws and may be "
                "infinite, as happens where little was observed. Use the median and intervals there.",
                RuntimeWarning,
                stacklevel=3,
            )
        return mean

    @cached_property
    def sd(self) -> np.ndarray:
        """The posterior standard deviation."""
        return self._moments[1]

    @cached_property
    def median(self) -> np.ndarray:
        """The posterior median."""
        return self._quantiles([0.5])[0]

    @cached_property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo standard error of `mean`."""
        return self.sd / np.sqrt(self._reduce(lambda block: [statistics.effective_size(self._by_column(block))], 1)[0])

    @cached_property
    def draws(self) -> np.ndarray:
        """Every draw, with the axes (chain, draw, ...)."""
        values = np.empty((self._size, self._columns))
        for columns, block in self._blocks():
            values[:, columns] = block
        return self._by_chain(values)[:, :, self._layout]

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Compute an equal-tailed credible interval at each point by itself.

        Args:
            level: The posterior probability inside each interval.

        Returns:
            `(lower, upper)`, each in the shape of the query.

        Example:
            >>> lower, upper = pp.fit(pp.datasets.coal()).intensity([1860, 1900]).interval(0.9)
            >>> lower < upper
            array([ True,  True])
        """
        tail = check_level(level)
        lower, upper = self._quantiles([tail, 1 - tail])
        return lower, upper

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Compute a simultaneous credible band, which holds all the points at once.

        It widens the pointwise intervals until they hold that share of the posterior's curves whole. Over many points
        it may reach beyond every draw.

        Args:
            level: The posterior probability that the whole curve lies inside.

        Returns:
            `(lower, upper)`, each in the shape of the query.

        Warns:
            UserWarning: If there are too few draws for this level. It says how many to ask for.

        Example:
            >>> rate = pp.fit(pp.datasets.coal()).intensity([1860, 1900, 1940])
            >>> rate.band()[1] > rate.interval()[1]  # A band is wider than the pointwise intervals.
            array([ True,  True,  True])
        """
        lower, upper = self.interval(level)
        if self._columns <= 1:
            return lower, upper
        limits = band_limits((block for _, block in self._blocks()), self._sample_shape, level, self._support)
        return np.fmin(lower, limits[0][self._layout]), np.fmax(upper, limits[1][self._layout])

    def probability_above(self, threshold: ArrayLike) -> np.ndarray:
        """Compute the posterior probability, at each point, that the quantity exceeds a threshold.

        Args:
            threshold: A number in the quantity's own units, or one for each point.

        Returns:
            The share of the draws that lie above it, in the shape of the query.

        Example:
            >>> pp.fit(pp.datasets.coal()).intensity([1860, 1920]).probability_above(1.5).round()
            array([1., 0.])
        """
        limits = as_numbers(threshold, "threshold")
        try:
            limits = np.broadcast_to(limits, self._layout.shape).ravel()
        except ValueError:
            raise ValueError(
                f"threshold has the shape {limits.shape}. Give one number, or the shape {self._layout.shape}."
            ) from None
        result, layout = np.empty(len(limits)), self._layout.ravel()
        for columns, block in self._blocks():
            points = np.flatnonzero((layout >= columns.start) & (layout < columns.stop))
            for some in np.array_split(points, 1 + len(points) * self._size // self._block_values):
                result[some] = np.mean(block[:, layout[some] - columns.start] > limits[some], axis=0)
        return result.reshape(self._layout.shape)[()]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimate.

        Args:
            level: The posterior probability between `lower` and `upper`.

        Returns:
            A frame with a row for each point, indexed by its time or place.

        Example:
            >>> list(pp.fit(pp.datasets.coal()).intensity([1860, 1900]).to_frame().columns)
            ['mean', 'median', 'sd', 'lower', 'upper']
        """
        tail = check_level(level)
        median, lower, upper = self._quantiles([0.5, tail, 1 - tail])
        table = {"mean": self.mean, "median": median, "sd": self.sd, "lower": lower, "upper": upper}
        return pd.DataFrame({name: np.ravel(values) for name, values in table.items()}, index=self._labels)

    def __add__(self, other: "Estimate | ArrayLike") -> "Estimate":
        return _combine(operator.add, self, other)

    def __radd__(self, other: ArrayLike) -> "Estimate":
        return _combine(operator.add, other, self)

    def __sub__(self, other: "Estimate | ArrayLike") -> "Estimate":
        return _combine(operator.sub, self, other)

    def __rsub__(self, other: ArrayLike) -> "Estimate":
        return _combine(operator.sub, other, self)

    def __mul__(self, other: "Estimate | ArrayLike") -> "Estimate":
        return _combine(operator.mul, self, other)

    def __rmul__(self, other: ArrayLike) -> "Estimate":
        return _combine(operator.mul, other, self)

    def __truediv__(self, other: "Estimate | ArrayLike") -> "Estimate":
        return _combine(operator.truediv, self, other)

    def __rtruediv__(self, other: ArrayLike) -> "Estimate":
        return _combine(operator.truediv, other, self)

    def __neg__(self) -> "Estimate":
        return -1 * self

    def __getitem__(self, index: Any) -> "Estimate":
        return _estimate_of(select(self, index))

    __iter__ = None  # Otherwise indexing would make pandas and NumPy take an estimate for a list.

    def __repr__(self) -> str:
        if self._layout.size == 1:
            mean, lower, upper = np.ravel([self.mean, *self.interval()])
            return f"Estimate(mean={mean:.4g}, 95% interval=({lower:.4g}, {upper:.4g}))"
        heading = f"Estimate(shape={self._layout.shape})"
        if not self._is_quick_to_show:
            return heading
        table = self.to_frame().to_string(max_rows=_ROWS_SHOWN, col_space=8, float_format="{:.4g}".format)
        return f"{heading}\n{table}"

    def _repr_html_(self) -> str:
        heading = f"<b>Estimate</b> of shape {self._layout.shape}" if self._layout.shape else "<b>Estimate</b>"
        if not self._is_quick_to_show:
            return (
                f"<p>{heading}. Ask for its <code>mean</code>, <code>interval()</code> or <code>to_frame()</code>.</p>"
            )
        options = {"max_rows": _ROWS_SHOWN, "index": bool(self._layout.shape), "border": 0}
        table = self.to_frame().to_html(float_format="{:.4g}".format, **options)
        return f"<p>{heading}, with 95% limits</p>{table}"

    @property
    def _is_quick_to_show(self) -> bool:
        """Printing must not start the work of a whole map."""
        return self._layout.size == 1 or 0 < self._layout.size * self._size <= _MOST_VALUES_SHOWN

    @cached_property
    def _moments(self) -> list[np.ndarray]:
        """The mean, the sd, and whether the largest thousandth of the draws holds over half of the total."""

        def moments(block: np.ndarray) -> list[np.ndarray]:
            dominated = np.isinf(block).any(axis=0)
            if not self._light_tailed and self._size >= 100:
                size, top = np.abs(block), self._size // 1000 + 1
                dominated |= np.partition(size, -top, axis=0)[-top:].sum(axis=0) > size.sum(axis=0) / 2
            spread = (block - block[0]).std(axis=0, ddof=min(1, self._size - 1))
            return [np.where(spread == 0, block[0], block.mean(axis=0)), spread, dominated]

        return self._reduce(moments, 3)

    def _convergence(self) -> list[np.ndarray]:
        """The bulk ESS and R-hat."""

        def measure(block: np.ndarray) -> list[np.ndarray]:
            scores, folded = statistics.normal_scores(self._by_column(block))
            return [statistics.effective_size(scores), statistics.rhat(scores, folded)]

        return self._reduce(measure, 2)

    def _quantiles(self, probabilities: list[float]) -> list[np.ndarray]:
        row = np.array(probabilities) * (self._size - 1)
        below, above, share = np.floor(row).astype(int), np.ceil(row).astype(int), (row % 1)[:, None]

        def quantiles(block: np.ndarray) -> np.ndarray:
            ordered = np.sort(block, axis=0)
            low, high = ordered[below], ordered[above]
            return np.where(low == high, low, low + share * (high - low))

        return self._reduce(quantiles, len(probabilities))


class RaoBlackwellisedEstimate(Estimate):
    """Takes its mean from an estimate of conditional `means`, which vary less than the draws."""

    def __init__(self, evaluate: Evaluate, means: Estimate, *, light_tailed: bool = True) -> None:
        means._light_tailed |= light_tailed
        self._init_like(means, evaluate, light_tailed=means._light_tailed)
        self._means = means

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean."""
        return self._means.mean

    @cached_property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo standard error of `mean`."""
        return self._means.mcse


class _Combined(Formulated, Estimate):
    """The estimate of an expression. The mean of a linear one follows from its sources' means, which may be exact."""

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean."""
        # Where a source may have a heavy tail, only the points that are in use should warn of it.
        return self._expression.at(lambda source: source.mean) if self._light_tailed else super().mean


class _Rescaled(_Combined):
    """The estimate of a x + b for one source x. Its summaries follow from those of x, and are as exact."""

    @cached_property
    def sd(self) -> np.ndarray:
        """The posterior standard deviation."""
        return np.abs(self._slope) * self._in_place(self._source.sd)

    @cached_property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo standard error of `mean`."""
        return np.abs(self._slope) * self._in_place(self._source.mcse)

    def _quantiles(self, probabilities: list[float]) -> list[np.ndarray]:
        both = self._source._quantiles([*probabilities, *(1 - each for each in probabilities)])
        pairs = zip(both[: len(probabilities)], both[len(probabilities) :], strict=True)
        return [np.where(self._slope >= 0, self._at(own), self._at(opposite))[()] for own, opposite in pairs]

    @property
    def _source(self) -> Estimate:
        return cast(Estimate, self._expression.sources[0])

    @cached_property
    def _slope(self) -> np.ndarray:
        return self._at(1.0) - self._at(0.0)

    def _at(self, x: np.ndarray | float) -> np.ndarray:
        return self._expression.at(lambda source: np.broadcast_to(x, source._layout.shape))

    def _in_place(self, summary: np.ndarray) -> np.ndarray:
        """Lay a summary of the source out as this estimate's points are."""
        return next(
            np.ravel(summary)[each.elements] for each in self._expression.operands if each.values is self._source
        )


def _estimate_of(expression: Expression) -> Estimate:
    return _Rescaled(expression) if expression.is_linear and len(expression.sources) == 1 else _Combined(expression)


def _combine(operation: Callable[[Any, Any], np.ndarray], left: object, right: object) -> Estimate:
    return _estimate_of(combine(operation, left, right))
