"""The pictures of a study's summary, which has a metric's means, and their standard errors as `NAME_mcse`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpp.posterior.plots.curve import plain

_ERRORS = 1.96  # standard errors to either side
_MARKERS = "osD^vPX"


def plot_across_design(
    summary: pd.DataFrame, metric: str, x: str, panels: list[str], level: float | None, figure: Figure | None
) -> Figure:
    """Draw a number at each value of the factor `x`. They are evenly spaced, and joined if they are numbers."""
    values, is_numeric = list(dict.fromkeys(summary[x])), summary[x].dtype.kind in "iuf"
    places = pd.Index(sorted(values) if is_numeric else values, tupleize_cols=False)
    colors, means = _colors(summary), summary[metric].dropna()
    figure, axes = _panels(summary, panels, metric, x, level, figure)
    for ax, panel in axes:
        for model, own in _with_values(panel, metric):
            number = list(colors).index(model)
            aside = 0 if x == "model" else 0.05 * (number - (len(colors) - 1) / 2)
            own = own.iloc[np.argsort(places.get_indexer(own[x]))]
            at, errors = places.get_indexer(own[x]) + aside, _ERRORS * own[f"{metric}_mcse"]
            style = _MARKERS[number % len(_MARKERS)] + ("-" if is_numeric else "")
            ax.errorbar(at, own[metric], errors, fmt=style, markersize=4, color=colors[model], label=plain(model))
        ax.set_xticks(range(len(places)), [plain(str(each)) for each in places])
        ax.set_xlim(-0.4, len(places) - 0.6)
        if level is None and len(means) and means.min() > 0 and means.max() > max(20 * means.min(), 1):
            ax.set_yscale("log")
    return _with_legend(figure) if x != "model" else figure


def plot_along_curve(
    summary: pd.DataFrame,
    metric: str,
    panels: list[str],
    times: Sequence[object] | None,
    level: float | None,
    figure: Figure | None,
) -> Figure:
    """Draw an array against its times, or if those are not known against the numbers of its elements."""
    if summary[metric].map(np.ndim).max() > 1:
        raise ValueError(f"'{metric}' has more than one axis, so it cannot be drawn as a curve.")
    colors = _colors(summary)
    figure, axes = _panels(summary, panels, metric, "Element" if times is None else "Time", level, figure)
    if times is not None and isinstance(times[0], str):
        times = pd.to_datetime(times, format="mixed", utc=True)
    for ax, panel in axes:
        for model, own in _with_values(panel, metric):
            mean, error = own[metric].iloc[0], _ERRORS * own[f"{metric}_mcse"].iloc[0]
            x = np.arange(len(mean)) if times is None or len(times) != len(mean) else pd.Index(times)
            ax.fill_between(x, mean - error, mean + error, color=colors[model], alpha=0.18, linewidth=0)
            ax.plot(x, mean, color=colors[model], label=plain(model), linewidth=1.3)
    return _with_legend(figure)


def _colors(summary: pd.DataFrame) -> dict[str, str]:
    return {model: f"C{number % 10}" for number, model in enumerate(dict.fromkeys(summary["model"]))}


def _with_values(panel: pd.DataFrame, metric: str) -> Iterator[tuple[str, pd.DataFrame]]:
    return iter(panel[[not np.isnan(each).all() for each in panel[metric]]].groupby("model", sort=False))


def _panels(
    summary: pd.DataFrame, factors: list[str], metric: str, x_label: str, level: float | None, figure: Figure | None
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Lay out a panel for each combination of the factors, with the last that varies across. All share their axes."""
    groups = list(summary.groupby(factors, sort=False, dropna=False, observed=True)) if factors else [((), summary)]
    sizes = [size for name in factors if (size := summary[name].nunique(dropna=False)) > 1]
    columns = min(sizes[-1], 4) if sizes else 1
    rows = -(-len(groups) // columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(max(3.1 * columns, 5.5), 2.2 * rows + 1.2), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax in grid[len(groups) :]:
        ax.remove()
    for ax, (labels, _) in zip(grid, groups, strict=False):
        parts = (
            label if isinstance(label, str) else f"{name} = {label}"
            for name, label in zip(factors, labels, strict=True)
        )
        ax.set_title(plain(", ".join(parts)), loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        if level is not None:
            ax.axhline(level, color="0.4", linestyle="--", linewidth=0.8)
    figure.supxlabel(plain(x_label), fontsize="medium")
    figure.supylabel(plain(metric), fontsize="medium")
    return figure, [(ax, panel) for ax, (_, panel) in zip(grid, groups, strict=False)]


def _with_legend(figure: Figure) -> Figure:
    handles = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    place: Any = "outside upper center" if figure.get_constrained_layout() else "upper center"
    figure.legend(handles.values(), handles, loc=place, ncols=min(len(handles), 5) or 1, frameon=False)
    return figure
