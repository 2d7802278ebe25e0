"""The pictures of the checks. Grey is what the model allows, and blue is the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import poisson

from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.point_data import PointData
from jaxpp.posterior.plots.curve import BLUE, label_time
from jaxpp.posterior.plots.map import plot_map

_GROUPS = 8  # of events, in each of which the residuals are averaged


def draw_rescaled(name: str, shares: np.ndarray, curves: np.ndarray, allowed: np.ndarray, ax: Axes, p: float) -> None:
    """`name` is "trend" or "waits". `curves` and `allowed` are its residuals, with the axes (draw, share)."""
    label = (
        "Rescaled time, as a share of the whole" if name == "trend" else "Wait between events, from shortest to longest"
    )
    _band(ax, shares, np.median(curves, axis=0), allowed)
    _name(ax, f"{name.capitalize()}: p = {p:.2g}", label, "Excess so far, over the root of the events")


def draw_running_excess(counts: np.ndarray, expected: np.ndarray, allowed: np.ndarray, ax: Axes, p: float) -> None:
    """Draw the excess of events up to each interval."""
    _band(ax, np.cumsum(expected), np.cumsum(counts - expected), allowed)
    _name(ax, f"Trend: p = {p:.2g}", "Rescaled time: events expected so far", "Excess of events so far")


def draw_counts(counts: np.ndarray, expected: np.ndarray, ax: Axes, p: float) -> None:
    """Draw each interval's count against its expectation."""
    _against(ax, counts, expected, f"Counts: p = {p:.2g}")


def draw_quadrats(data: Data, counts: np.ndarray, expected: np.ndarray, ax: Axes, p: float) -> None:
    """Draw the cells' residuals, as a map in the plane."""
    if isinstance(data, PointData) and counts.ndim == 2:
        residuals = (counts - expected.reshape(counts.shape)) / np.sqrt(expected.reshape(counts.shape) + 1)
        plot_map(data, residuals, "Excess of points, in standard deviations", ax, "PuOr", "residual")
    else:
        _against(ax, counts.ravel(), expected, "Counts in cells")


def draw_dispersion(observed: np.ndarray, replicated: np.ndarray, ax: Axes, p: float) -> None:
    """Draw the dispersion of the cells' counts beside that of data from the model."""
    edges = np.histogram_bin_edges(np.append(observed, replicated), 40).tolist()
    ax.hist(replicated.ravel(), edges, density=True, color="0.75", label="Data from the model")
    ax.hist(observed, edges, density=True, color=BLUE, alpha=0.65, label="The data, under each draw")
    _legend(ax)
    _name(ax, f"Small cells: p = {p:.2g}", "Dispersion of the counts", "Density")


def draw_schoenfeld(
    name: str, times: np.ndarray, counts: np.ndarray, residuals: np.ndarray, theta: float, ax: Axes, p: float
) -> None:
    """Draw the scaled residuals over time. Their averages estimate the coefficient, which the model holds constant."""
    earlier = np.searchsorted(np.sort(times), times)
    group = np.unique(earlier * min(_GROUPS, 1 + len(times) // 8) // len(times), return_inverse=True)[1]
    events = np.bincount(group, counts)
    when, means = (np.bincount(group, counts * each) / events for each in (times, residuals))
    margin = 1.96 * np.sqrt(np.average((residuals - theta) ** 2, weights=counts) / events.mean())
    ax.axhspan(theta - margin, theta + margin, color="0.88", label="95% of averages, if constant")
    ax.scatter(times, residuals, s=8, color=BLUE, alpha=0.25, linewidths=0, rasterized=len(times) > 2000)
    ax.plot(when, means, color=BLUE, marker="o", markersize=4, label="Averages of the residuals")
    _legend(ax)
    _name(ax, f"Effect of {name}: p = {p:.2g}", "Time", "Log hazard ratio")


def draw_residuals(
    data: LineData, times: np.ndarray, residuals: np.ndarray, flagged: np.ndarray, ax: Axes, p: float
) -> None:
    """Draw each row's residual at the reading of its middle, and mark the rows that surprise the fit."""
    when = data.timeline.clock.write(times)
    ax.axhspan(-1.96, 1.96, color="0.88", label="95% of large counts")
    ax.scatter(when, residuals, s=8, color=BLUE, alpha=0.6, linewidths=0, rasterized=len(times) > 2000)
    if flagged.any():
        ax.scatter(when[flagged], residuals[flagged], s=22, color="tab:red", linewidths=0, label="Surprises")
    _legend(ax)
    label_time(data, ax)
    _name(ax, f"Largest residual: p = {p:.2g}", ax.get_xlabel(), "Deviance residual")


def draw_autocorrelation(correlations: pd.Series, allowed: np.ndarray, ax: Axes, p: float) -> None:
    """`allowed` has those of simulated data, with the lags on its last axis."""
    _band(ax, correlations.index.to_numpy(), correlations.to_numpy(), allowed.reshape(-1, len(correlations)))
    _name(ax, f"Autocorrelation: p = {p:.2g}", "Lag, in rows", "Correlation of the residuals")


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
