"""The pictures of the checks. Grey is what the model allows, and blue is the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import poisson

from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.posterior.plots.curve import BLUE
from jaxpp.posterior.plots.map import plot_map


def draw_rescaled(shares: np.ndarray, curves: np.ndarray, allowed: np.ndarray, figure: Figure, p: pd.Series) -> None:
    """`curves` and `allowed` are residuals with the axes (draw, statistic, share)."""
    labels = {
        "trend": "Rescaled time, as a share of the whole",
        "waits": "Wait between events, from shortest to longest",
    }
    for index, (ax, (name, label)) in enumerate(zip(figure.subplots(1, 2), labels.items(), strict=True)):
        _band(ax, shares, np.median(curves[:, index], axis=0), allowed[:, index])
        _name(ax, f"{name.capitalize()}: p = {p[name]:.2g}", label, "Excess so far, over the root of the events")


def draw_counts(counts: np.ndarray, expected: np.ndarray, allowed: np.ndarray, figure: Figure, p: pd.Series) -> None:
    """Draw the running excess of events, and each interval's count against its expectation."""
    running, each = figure.subplots(1, 2)
    _band(running, np.cumsum(expected), np.cumsum(counts - expected), allowed)
    _name(running, f"Trend: p = {p['trend']:.2g}", "Rescaled time: events expected so far", "Excess of events so far")
    _against(each, counts, expected, f"Counts: p = {p['counts']:.2g}")


def draw_quadrats(
    data: Data,
    counts: np.ndarray,
    expected: np.ndarray,
    observed: np.ndarray,
    replicated: np.ndarray,
    figure: Figure,
    p: pd.Series,
) -> None:
    """Draw the cells' residuals, as a map in the plane, and their dispersion beside that of data from the model."""
    cells, spread = figure.subplots(1, 2, width_ratios=(3, 2))
    if isinstance(data, PointData) and counts.ndim == 2:
        residuals = (counts - expected.reshape(counts.shape)) / np.sqrt(expected.reshape(counts.shape) + 1)
        plot_map(data, residuals, "Excess of points, in standard deviations", cells, "PuOr", "residual")
    else:
        _against(cells, counts.ravel(), expected, "Counts in cells")
    edges = np.histogram_bin_edges(np.append(observed, replicated), 40)
    spread.hist(replicated.ravel(), edges, density=True, color="0.75", label="Data from the model")
    spread.hist(observed, edges, density=True, color=BLUE, alpha=0.65, label="The data, under each draw")
    _legend(spread)
    _name(spread, f"Small cells: p = {p['small cells']:.2g}", "Dispersion of the counts", "Density")


def _band(ax: Axes, x: np.ndarray, curve: np.ndarray, allowed: np.ndarray) -> None:
    ax.fill_between(x, *np.quantile(allowed, [0.025, 0.975], axis=0), color="0.88", label="95% of data from the model")
    ax.plot(x, curve, color=BLUE, label="The data")
    _legend(ax)


def _against(ax: Axes, counts: np.ndarray, expected: np.ndarray, title: str) -> None:
    means = np.linspace(0.97 * expected.min(), 1.03 * expected.max() + 1e-9, 400)
    ax.fill_between(means, *poisson.interval(0.95, means + 1e-12), color="0.88")
    ax.scatter(expected, counts, s=12, color=BLUE, alpha=0.7, linewidths=0)
    _name(ax, title, "Expected count", "Count")


def _legend(ax: Axes) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) / 6)
    ax.legend(frameon=False, fontsize="small", loc="upper right")


def _name(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
