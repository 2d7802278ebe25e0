"""The picture of rows of counts: the data, the fit and a forecast, with a panel for each series."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxpp.data.count_data import in_stretches
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.rows import Rows
from jaxpp.data.values import warn
from jaxpp.posterior.plots.curve import BLUE, label_time, panels, plain
from jaxpp.posterior.views.curve import Curve

_MOST_PANELS, _DRAWS, _STRETCHES = 24, 1000, 200
_AHEAD = 0.2  # of the window
_ORANGE = "#d9730d"


def plot_forecast(view: Curve, new: Data | None, given: Any, color: ColorType | None) -> Axes:
    """Draw the counts, and the expected count with the band that holds 95% of new ones. Returns the first panel."""
    data = view.data
    if not isinstance(data, EventData) or data.period is not None:
        raise ValueError("kind='forecast' is for counts or events over time, with no period.")
    data.require_calendar()
    rows = in_stretches(data, _STRETCHES).observed()
    ahead = None if new is None else view.rows_of(new, to_predict=True)
    if ahead is None and view.reach[1] > 1 + _AHEAD:
        intervals = _AHEAD * view.line.length / np.diff([rows.start, rows.end], axis=0)[0, np.argmax(rows.end)]
        ahead = rows.following(max(int(intervals), 1), view.line.clock)
    columns, few, rng = rows.series_columns, view.with_draws(_DRAWS), np.random.default_rng(0)
    largest = np.argsort(-np.bincount(rows.series, rows.count), kind="stable")
    if len(largest) > _MOST_PANELS:
        warn(f"Of the {len(largest):,} series, the {_MOST_PANELS} with the most events are drawn. `predict` has all.")
    axes = panels(min(len(largest), _MOST_PANELS), given, "series", wide=True)
    for ax, series in zip(axes, np.sort(largest[:_MOST_PANELS]), strict=True):
        own = rows.take(rows.series == series)
        key = own.frame[columns].iloc[0]
        _draw(few, own, "Fit", ax, color or BLUE, rng, with_counts=True)
        if ahead is not None and len(later := _matching(ahead, key)):
            _draw(few, later, "Forecast", ax, _ORANGE, rng, with_counts=getattr(new, "has_counts", False))
        ax.set_title(plain(", ".join(f"{name} {level}" for name, level in key.items())), loc="left", fontsize="medium")
        ax.set(ylabel="Count", ylim=(0, None))
        ax.margins(x=0)
        ax.locator_params(axis="y", integer=True)
        label_time(data, ax)
    handles = dict(zip(*axes[0].get_legend_handles_labels()[::-1], strict=True))
    top = axes[0].get_ylim()[1]
    axes[0].set_ylim(0, 1.15 * top)
    axes[0].legend(handles.values(), handles.keys(), frameon=False, fontsize="x-small", ncols=4, loc="upper left")
    return axes[0]


def _matching(rows: Rows, key: pd.Series) -> Rows:
    chosen = np.ones(len(rows), bool)
    for name, level in key.items():
        chosen &= np.asarray(rows.frame.get(name, level) == level)
    return rows.take(chosen)


def _draw(
    view: Curve, rows: Rows, label: str, ax: Axes, color: ColorType, rng: np.random.Generator, *, with_counts: bool
) -> None:
    rows = rows.take(np.argsort(rows.start))
    law, times = view.in_rows(rows), view.line.clock.write(rows.middle)
    lower, upper = np.quantile(law.simulate(rng), [0.025, 0.975], axis=0)
    ax.fill_between(times, lower, upper, color=color, alpha=0.22, linewidth=0, label="95% of counts" * (label == "Fit"))
    ax.plot(times, np.median(law.expected, axis=0), color=color, linewidth=1.1, label=label)
    if with_counts:
        ax.scatter(times, rows.count, s=3 if len(rows) > 150 else 9, color="0.2", alpha=0.6, linewidths=0, label="Data")
