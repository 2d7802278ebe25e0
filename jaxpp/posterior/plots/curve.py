"""The picture of an intensity on a line or a circle."""

from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.typing import ColorType

from jaxpp.data.clock import SECONDS
from jaxpp.data.event_data import EventData
from jaxpp.data.line_data import LineData
from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.subject_data import SubjectData, SurvivalData
from jaxpp.posterior.estimates.estimate import Estimate

BLUE = "#1f5fa8"
_RUG_CELLS = 2000


def new_axes() -> Axes:
    """Open a figure that fits the width of a page."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 3.8), layout="constrained")[1]


def panels(count: int, given: Any, what: str, *, wide: bool = False) -> list[Axes]:
    """Return the `given` axes, or else those of a new figure, with one for each of `count` things."""
    if given is not None:
        if len(axes := np.ravel(given).tolist()) != count:
            raise ValueError(
                f"This plot has a panel for each {what}, so `ax` must hold {count} axes. Or leave it unset."
            )
        return axes
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    if wide:
        columns = 1 if count <= 3 else 2 if count <= 12 else 3
    rows = -(-count // columns)
    size = (7, 3.8) if count == 1 else (10 if columns < 3 else 13, 0.5 + (2.2 if wide else 3.0) * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, 1 + number) for number in range(count)]


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def plot_curve(
    data: LineData,
    edges: np.ndarray,
    estimate: Estimate,
    ax: Axes | None,
    color: ColorType | None,
    *,
    steps: bool,
    kind: str = "intensity",
) -> Axes:
    """Draw the mean, the bands and the rug, given an estimate at the middles of the cells between `edges`."""
    data.require_calendar()
    ax, color = ax or new_axes(), color or BLUE
    in_use = any(each.has_data() for each in ax.get_shared_y_axes().get_siblings(ax))
    earlier_top, middles = ax.get_ylim()[1] if in_use else 0, (edges[1:] + edges[:-1]) / 2
    lower, inner_lower, median, inner_upper, upper = estimate._quantiles([0.025, 0.125, 0.5, 0.875, 0.975])
    dominated = estimate._moments[2]
    mean = estimate._moments[0] if dominated.any() else estimate.mean
    observed = data.exposure.over(edges) > 0
    unstable = (~observed & (kind == "intensity")) | (dominated > 0)

    # A step function is drawn as steps, with two points a cell.
    repeats = 2 if steps else 1
    times = data.timeline.label(middles if repeats == 1 else np.repeat(edges, 2)[1:-1])
    centre, unstable = np.repeat(np.where(unstable, median, mean), repeats), np.repeat(unstable, repeats)
    ax.plot(times, np.where(unstable, np.nan, centre), color=color, linewidth=1.6, label="Posterior mean")
    if unstable.any():
        dashes = {"linewidth": 1.4, "linestyle": (0, (2, 1.2)), "label": "Posterior median"}
        ax.plot(times, np.where(unstable, centre, np.nan), color=color, **dashes)  # type: ignore[arg-type]
    for low, high, alpha, label in ((inner_lower, inner_upper, 0.3, "75% band"), (lower, upper, 0.16, "95% band")):
        low, high = np.repeat(low, repeats), np.repeat(np.minimum(high, 1e6 * upper[observed].max()), repeats)
        ax.fill_between(times, low, high, color=color, alpha=alpha, linewidth=0, label=label)
    for index, gap in enumerate(data.exposure.gaps(edges[0], edges[-1])):
        start, end = data.timeline.label(gap)
        ax.axvspan(start, end, color="0.93", linewidth=0, zorder=0, label=None if index else "Not observed")

    top = max(earlier_top, 1.1 * max(upper[observed].max(), centre[np.repeat(observed, repeats)].max()), 1e-280)
    ax.set(xlim=tuple(data.timeline.label(edges[[0, -1]])), ylim=(-0.045 * top, top))
    _draw_rug(data, ax)
    label_axes(data, ax, kind)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    ax.legend(handles.values(), handles.keys(), frameon=False, fontsize="small")
    return ax


def _draw_rug(data: LineData, ax: Axes) -> None:
    """Mark the events. Beyond what the eye can separate, a mark stands for a narrow cell, darker for more events."""
    if data.counts is not None or not len(data) or isinstance(data, IntervalData):
        return
    if len(data) <= _RUG_CELLS:
        positions, alpha = np.concatenate(list(data.positions())), np.full(len(data), 0.55)
    else:
        counts = data.histogram(np.linspace(0, 1, _RUG_CELLS + 1))[0]
        used = np.flatnonzero(counts)
        positions, alpha = (used + 0.5) / _RUG_CELLS, 0.05 + 0.55 * counts[used] / counts.max()
    colors = np.column_stack([np.full((len(alpha), 3), 0.1), alpha])
    ax.vlines(data.timeline.label(positions), 0, 0.03, colors, linewidth=0.6, transform=ax.get_xaxis_transform())  # type: ignore[arg-type]


def label_axes(data: LineData, ax: Axes, kind: str) -> None:
    """Name the axes, and mark time as the data writes it."""
    each = "subject" if isinstance(data, SubjectData) else "replicate" * (data.replicates > 1)
    each = "unit of exposure" if isinstance(data, EventData) and data.has_weights else each
    rate = f"per {_unit(data).removesuffix('s')}"
    labels = {"intensity": f"Events {rate}" + f" and {each}" * bool(each), "survival": "Probability of no event"}
    labels["cumulative"] = "Cumulative events" + f" per {each}" * bool(each)
    if isinstance(data, SurvivalData):
        labels = {"intensity": f"Hazard {rate}", "cumulative": "Cumulative hazard", "survival": "Survival"}
    ax.set_ylabel((labels | {"incidence": "Cumulative incidence"})[kind])
    label_time(data, ax, data.period)


def _name(data: LineData) -> str:
    return "Time" if data.name in ("times", "edges", "start") else plain(data.name)


def _unit(data: LineData) -> str:
    name = _name(data).lower()
    return getattr(data.timeline.clock, "per", data.unit) or (
        name if name.removesuffix("s") in SECONDS else "unit of time"
    )


def label_time(data: LineData, ax: Axes, period: float | None = None) -> None:
    """Name and mark the axis of time, or with a period that of the phase."""
    name = _name(data)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(name[:1].upper() + name[1:])
    if period is None:
        if data.unit:
            zone = getattr(data.timeline.clock, "zone", None)
            locator = (
                matplotlib.dates.AutoDateLocator(zone)
                if ax.bbox.width > 5 * ax.figure.dpi
                else matplotlib.dates.AutoDateLocator(zone, 3, 7)
            )
            ax.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator, zone))
        return
    seconds = round(period * SECONDS[data.unit]) if data.unit else None
    if seconds == SECONDS["day"]:
        inches = ax.bbox.width / ax.figure.dpi
        hours = np.arange(0, 25, 3 if inches > 5 else 6)  # Nine labels would overlap in a narrow panel.
        ax.set_xticks(period * hours / 24, [f"{hour:02}:00" for hour in hours])
        ax.set_xlabel("Time of day")
    elif seconds == SECONDS["week"]:
        ax.set_xticks(np.linspace(0, period, 8), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun", "Mon"])
        ax.set_xlabel("Day of the week (marks at midnight)")
    elif seconds == SECONDS["year"]:
        ax.set_xticks(period * np.array([0, 90, 181, 273, 365.25]) / 365.25, ["Jan", "Apr", "Jul", "Oct", "Jan"])
        ax.set_xlabel("Time of year")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 3, 5, 10]))
        ax.set_xlabel(f"Phase ({_unit(data)}s)" if data.unit else f"{ax.get_xlabel()} (period {period:g})")


def mark_factors(axis: Axis) -> None:
    """Write factors as plain numbers. Over a narrow range, evenly spaced ones read best."""
    span = np.divide(*axis.get_view_interval()[::-1])
    locator = MaxNLocator(6, steps=[1, 2, 5, 10]) if span < 5 else LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    axis.set(major_locator=locator, major_formatter=FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", length=0)
