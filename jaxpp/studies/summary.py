"""What a paper reports of a study, after Morris, White and Crowther (2019)."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.studies.rows import LEADING, TRAILING, Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNTS = ("repeats", "failed", "unconverged")


class _Columns(NamedTuple):
    """What each column of a study's table is."""

    design: list[str]
    metrics: list[str]
    converged: str
    error: str

    @classmethod
    def of(cls, table: pd.DataFrame) -> "_Columns":
        """They are told by their places, so that a table may have been through a file, or have columns added."""
        names = list(getattr(table, "columns", []))
        runs = (names[first : first + 3] for first in reversed(range(len(names))))
        own = next((run for run in runs if tuple(str(each).replace("fit_", "") for each in run) == TRAILING), None)
        if own is None or not set(LEADING) <= set(names):
            raise ValueError(
                f"table must be what `study` returned, with its columns {', '.join((*LEADING, *TRAILING))}. Rows may "
                "be left out, and columns added: a factor before `repeat`, or a metric after it."
            )
        first = names.index("repeat")
        return cls(names[:first], [each for each in names[first:] if each not in (*LEADING, *own)], own[0], own[2])


def summarise(table: pd.DataFrame, *, versus: str | None = None) -> pd.DataFrame:
    """Reduce a study's table to each metric's mean and Monte Carlo standard error, for each cell and model.

    A mean is over all the repeats that have a value, whether or not they converged. Its standard error is their
    standard deviation over the root of their number. Arrays are averaged element by element.

    Args:
        table: What `study` returned, or some of its rows.
        versus: The name of a model to compare the others with. All models get the same data in a repeat, so their
            differences are paired, and usually far more precise than their means.

    Returns:
        A frame with the design's columns and `model`. Then each metric has `NAME` and `NAME_mcse`, and with `versus`
        also `NAME_difference` and `NAME_difference_mcse`. Last come the number of `repeats`, of those that `failed`
        with an error, and of the others that are `unconverged`.

    Example:
        >>> models = {"coarse": pp.IndependentGamma(2), "fine": pp.IndependentGamma(8)}
        >>> table = pp.study(pp.PoissonProcess(100, (0, 1)), models, {"ise": pp.metrics.integrated_squared_error()})
        >>> list(pp.summarise(table).columns)
        ['model', 'ise', 'ise_mcse', 'repeats', 'failed', 'unconverged']
    """
    columns = _Columns.of(table)
    if versus is not None and versus not in (models := list(dict.fromkeys(table["model"]))):
        raise ValueError(f"versus must be one of the table's models, {', '.join(map(repr, models))}; not {versus!r}.")
    suffixes = ["", "_mcse", *["_difference", "_difference_mcse"] * (versus is not None)]
    names = [*columns.design, "model", *(f"{name}{suffix}" for name in columns.metrics for suffix in suffixes)]
    names += [f"fit_{name}" if name in names else name for name in _COUNTS]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"The summary would have two columns named '{name}'. Rename that column of the table.")
    rows = []
    for labels, cell in _groups(table, columns.design):
        if cell.duplicated(["model", "repeat", "seed"]).any():
            raise ValueError(
                "The table has two rows for one repeat of a model in a cell. If it joins several studies, put a column "
                "that tells them apart before `repeat`."
            )
        by_model = {model: own.set_index(["repeat", "seed"]) for (model,), own in _groups(cell, ["model"])}
        for model, own in by_model.items():
            row: list[object] = [*labels, model]
            for name in columns.metrics:
                row += _mean_and_error(values := _stacked(own[name]))
                if versus is not None:
                    paired = _stacked(by_model.get(versus, own[:0])[name].reindex(own.index))
                    with np.errstate(invalid="ignore"):  # Either may have only NaN in place of arrays.
                        row += _mean_and_error((values.T - paired.T).T)
            failed = own[columns.error].notna()
            rows.append([*row, len(own), failed.sum(), (~own[columns.converged].astype(bool) & ~failed).sum()])
    summary = pd.DataFrame(rows, columns=names)
    summary.attrs = table.attrs
    return summary


def plot_study(table: pd.DataFrame, metric: str, x: str | None = None, *, figure: "Figure | None" = None) -> "Figure":
    """Draw a metric's means for each model, with 1.96 Monte Carlo standard errors to either side.

    A number is drawn across one factor of the design, with a panel for each combination of the others. An array, such
    as the coverage along the curve, is drawn as a curve, with a panel for each cell. A model that has no values, as a
    point estimate has no coverage, is left out.

    Args:
        table: What `study` returned, or some of its rows.
        metric: The metric's name.
        x: For a number, the factor to draw it across. The default is the last one of numbers, or else the last.
        figure: An empty Matplotlib figure to draw in. The default opens one.

    Returns:
        The figure.

    Example:
        >>> metrics = {"coverage": pp.metrics.coverage(at=np.linspace(0, 1, 21))}
        >>> table = pp.study(pp.PoissonProcess(lambda t: 200 * t, (0, 1)), {"bins": pp.IndependentGamma(4)}, metrics)
        >>> figure = pp.plot_study(table, "coverage")
    """
    from jaxpp.posterior.plots.study import plot_across_design, plot_along_curve

    columns = _Columns.of(table)
    if metric not in columns.metrics:
        raise ValueError(f"metric must be one of {', '.join(map(repr, columns.metrics))}; not {metric!r}.")
    if x is not None and x not in columns.design:
        raise ValueError(
            f"x must be a factor of the design, which has {', '.join(map(repr, columns.design)) or 'none'}."
        )
    summary = summarise(table.drop(columns=[name for name in columns.metrics if name != metric]))
    level, is_curve = table.attrs.get("level", {}).get(metric), summary[metric].map(np.ndim).any()
    if is_curve and x is not None:
        raise ValueError(f"'{metric}' is an array, so it is drawn along the curve. Leave x unset.")
    if is_curve:
        return plot_along_curve(summary, metric, columns.design, table.attrs.get("at", {}).get(metric), level, figure)
    numeric = [name for name in columns.design if summary[name].dtype.kind in "iuf"]
    across = x or ["model", *columns.design, *numeric][-1]
    return plot_across_design(
        summary, metric, across, [name for name in columns.design if name != across], level, figure
    )


def _groups(table: pd.DataFrame, names: list[str]) -> Iterator[tuple[tuple[Hashable, ...], pd.DataFrame]]:
    return iter(table.groupby(names, sort=False, dropna=False, observed=True) if names else [((), table)])


def _mean_and_error(values: np.ndarray) -> tuple[Value, Value]:
    known = ~np.isnan(values)
    count = known.sum(axis=0)
    with np.errstate(all="ignore"):  # Too few values, or an infinite one, give NaN.
        mean = np.sum(values, axis=0, where=known) / count
        variance = np.sum((values - mean) ** 2, axis=0, where=known) / np.where(count > 1, count - 1, np.nan)
        return mean[()], np.sqrt(variance / count)[()]


def _stacked(column: pd.Series) -> np.ndarray:
    """Return the repeats along a first axis. Among arrays, a lone NaN stands for a repeat that has no values."""
    try:
        values = [np.asarray(each, float) for each in column] if column.dtype == object else column.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The column '{column.name}' has neither numbers nor arrays. A CSV file turns arrays into text, so keep "
            "such a table in a checkpoint or a Parquet file. A factor belongs before `repeat`."
        ) from error
    if isinstance(values, np.ndarray):
        return values
    if len(shapes := {each.shape for each in values if each.ndim or not np.isnan(each)}) > 1:
        raise ValueError(f"The metric '{column.name}' gave arrays of the shapes {sorted(shapes)}, which have no mean.")
    return np.array([np.broadcast_to(each, next(iter(shapes), ())) for each in values])
