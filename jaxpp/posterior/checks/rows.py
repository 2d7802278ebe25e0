"""The check of rows of counts, by their deviance residuals: their spread, their autocorrelation and the largest."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.count_data import in_stretches
from jaxpp.data.event_data import EventData
from jaxpp.data.rows import Rows
from jaxpp.posterior.checks.result import Picture, Predictive
from jaxpp.posterior.views.curve import Curve

_NAMES = "total", "dispersion", "autocorrelation", "surprise"
_MOST_DRAWS, _FEWEST_DRAWS, _REPLICATES, _MOST_VALUES = 128, 12, 16, 1 << 22
_MOST_LAGS, _TESTED_LAGS = 24, 8
_EVENTS_A_ROW = 8
_CANDIDATE, _MOST_CANDIDATES = 2.0, 1000  # the least residual, and the most rows, for which a p-value is worked out
_FALSE_DISCOVERIES = 0.05


class OfRows(NamedTuple):
    predictive: Predictive
    autocorrelation: pd.Series
    surprises: pd.DataFrame


class Neighbours:
    """The order of the observed rows within each series."""

    def __init__(self, rows: Rows) -> None:
        order = np.lexsort([rows.start, rows.series])
        self._order = order[rows.weight[order] > 0]
        self._series = rows.series[self._order]
        self.longest = int(np.bincount(self._series).max())

    def correlation(self, residuals: np.ndarray, lag: int) -> np.ndarray:
        """Return the autocorrelation of each row of `residuals`, pooled over the series."""
        ordered = residuals[:, self._order] - residuals[:, self._order].mean(axis=1, keepdims=True)
        products = (ordered[:, lag:] * ordered[:, :-lag]) @ (self._series[lag:] == self._series[:-lag])
        return products / np.maximum(np.sum(ordered**2, axis=1), 1e-300)


def check_rows(view: Curve, rng: np.random.Generator) -> OfRows:
    """Each statistic of the data under a draw is compared with that of counts which were simulated from the draw."""
    from jaxpp.posterior.plots.checks import draw_autocorrelation, draw_residuals

    rows = _rows_to_check(view)
    few = view.with_draws(int(np.clip(_MOST_VALUES // _REPLICATES // len(rows), _FEWEST_DRAWS, _MOST_DRAWS)))
    laws, neighbours, seen = few.in_rows(rows), Neighbours(rows), rows.weight > 0
    lags = range(1, 1 + int(np.clip(neighbours.longest // 4, 1, _MOST_LAGS)))
    statistics, correlations, own_residuals = [], [], []
    for law in (laws.of(draw) for draw in range(few.draws.size)):
        counts = np.vstack([rows.count, *(law.simulate(rng) for _ in range(_REPLICATES))])  # The data come first.
        residuals = law.likelihood.deviance_residuals(counts, law.expected)
        correlations.append(np.array([neighbours.correlation(residuals, lag) for lag in lags]).T)
        # Ljung and Box's sum would hide a slow drift, whose correlations are all small and of one sign.
        together = np.cumsum(correlations[-1][:, :_TESTED_LAGS], axis=1) / np.sqrt(lags[:_TESTED_LAGS])
        total, spread = np.abs(counts.sum(axis=1) - law.expected.sum()), np.mean(residuals[:, seen] ** 2, axis=1)
        statistics.append(np.column_stack([total, spread, np.abs(together).max(axis=1), np.abs(residuals).max(axis=1)]))
        own_residuals.append(residuals[0])
    both, by_lag, typical = np.array(statistics), np.array(correlations), np.mean(own_residuals, axis=0)
    autocorrelation = pd.Series(by_lag[:, 0].mean(axis=0), pd.Index(lags, name="lag"), name="autocorrelation")
    surprises = _surprises(view.with_draws(1024), rows, typical)
    flagged = np.isin(np.arange(len(rows)), surprises.index)
    panels = (
        Picture(
            "surprise", functools.partial(draw_residuals, view.data, rows.middle[seen], typical[seen], flagged[seen])
        ),
        Picture("autocorrelation", functools.partial(draw_autocorrelation, autocorrelation, by_lag[:, 1:])),
    )
    return OfRows(Predictive("residuals", _NAMES, both[:, 0], both[:, 1:], panels), autocorrelation, surprises)


def _rows_to_check(view: Curve) -> Rows:
    """Event times are counted in equal stretches that hold a few of each group."""
    data = view.data
    assert isinstance(data, EventData)
    a_group = len(data) / (1 if data.group is None else len(data.group.categories))
    return in_stretches(data, np.clip(a_group / _EVENTS_A_ROW, 16, 1 << 14))


def _surprises(view: Curve, rows: Rows, residuals: np.ndarray) -> pd.DataFrame:
    """List the rows whose two-sided predictive p-values pass Benjamini and Hochberg's rule, the least likely first."""
    candidates = np.argsort(-np.abs(residuals), kind="stable")[:_MOST_CANDIDATES]
    candidates = candidates[: max(np.sum(np.abs(residuals) > _CANDIDATE), 1)]
    chosen, write = rows.take(candidates), view.line.clock.write
    laws, p_values = view.in_rows(chosen), np.empty(len(chosen))
    for row, count in enumerate(chosen.count.astype(np.int64)):
        expected, likelihood = laws.of(rows=row)
        below, at_most = (likelihood.cdf(each, expected).mean() for each in (count - 1, count))
        p_values[row] = np.clip(2 * min(at_most, 1 - below), 0, 1)
    columns = {"start": write(chosen.start), "end": write(chosen.end), "count": chosen.count.astype(np.int64)}
    table = pd.DataFrame(columns | {"expected": laws.expected.mean(axis=0), "p": p_values})
    table = pd.concat([chosen.frame[rows.series_columns], table], axis=1).set_axis(pd.Index(candidates, name="row"))
    order = np.argsort(p_values, kind="stable")
    passed = np.flatnonzero(
        p_values[order] <= _FALSE_DISCOVERIES * np.arange(1, len(order) + 1) / np.sum(rows.weight > 0)
    )
    return table.iloc[order[: passed.max(initial=-1) + 1]]
