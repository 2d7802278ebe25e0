"""The picture of an additive fit, with a panel for each term."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.typing import ColorType

from jaxpp.models.effects import Effect
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.plots.curve import BLUE, label_time, mark_factors, panels, plain
from jaxpp.posterior.views.effects import WithEffects

_MOST_NAMED, _MOST_DRAWN = 10, 60  # levels
_FACTOR = "Factor on the rate"


def plot_effects(view: WithEffects, given: Any, color: ColorType | None) -> Axes:
    """Draw each term's median factor with its 95% band, on a log scale. Returns the first panel."""
    view.times.require_calendar()
    effects = [effect for effect in view.terms.effects if effect.name not in effect.columns]
    axes = panels(len(effects), given, "term")
    for ax, effect in zip(axes, effects, strict=True):
        draw_effect(view, effect, ax, color)
    return axes[0]


def draw_effect(view: WithEffects, effect: Effect, ax: Axes, color: ColorType | None) -> None:
    """Draw one panel, for the view of any additive fit."""
    factors = view.effect(effect.name, None, None)
    if effect.kind == "levels":
        _draw_levels(factors, ax, color or BLUE)
    elif len(effect.columns) == 2:
        _draw_surface(factors, effect, ax)
    else:
        _draw_curve(view, effect, factors, ax, color or BLUE)
    title = effect.name + "".join(f" by {name}" for name in effect.by)
    ax.set_title(plain(title), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def _draw_curve(view: WithEffects, effect: Effect, factors: Estimate, ax: Axes, color: ColorType) -> None:
    """Each level's own curve is a thin line. It is a geometric mean, which is smooth even from few draws."""
    x, few = factors._labels, view.with_draws(512)
    assert x is not None
    levels = [(name, level) for name in effect.by for level in view.terms.levels[name]]
    palette = matplotlib.colormaps["tab10"]
    for number, (name, level) in enumerate(levels[:: 1 + len(levels) // _MOST_DRAWN]):
        style: dict[str, Any] = {"color": "0.6", "alpha": 0.5}
        if len(levels) <= _MOST_NAMED:
            style = {"color": palette((number + 1) % 10), "label": plain(str(level))}
        log_factors = np.log(few.effect(effect.name, None, {name: [level]}).draws)
        ax.plot(x, np.exp(log_factors.mean(axis=(0, 1))), linewidth=0.8, **style)
    ax.fill_between(x, *factors.interval(), color=color, alpha=0.22, linewidth=0)
    ax.plot(x, factors.median, color=color, linewidth=1.6, label="Average" if levels else None)
    if effect.columns:
        ax.set_xlabel(plain(effect.columns[0]))
    else:
        label_time(view.times, ax, effect.period)
    ax.set(xlim=(x[0], x[-1]), ylabel=_FACTOR if effect.per is None else f"Factor for one more of {plain(effect.per)}")
    _log_scale(ax)
    if levels:
        ax.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)


def _draw_levels(factors: Estimate, ax: Axes, color: ColorType) -> None:
    order, (lower, upper) = np.argsort(factors.median), factors.interval()
    places, names = np.arange(len(order)), np.asarray(factors._labels)[order]
    ax.vlines(places, lower[order], upper[order], color=color, alpha=0.5, linewidth=1.2)
    ax.scatter(places, factors.median[order], s=14 if len(order) <= _MOST_DRAWN else 4, color=color, zorder=3)
    if len(order) <= _MOST_DRAWN // 2:
        ax.set_xticks(places, [plain(str(name)) for name in names], rotation=90, fontsize="small")
    else:
        ax.set_xlabel("Levels, from the lowest to the highest")
    ax.set_ylabel(_FACTOR)
    _log_scale(ax)


def _draw_surface(factors: Estimate, effect: Effect, ax: Axes) -> None:
    labels, farthest = factors._labels, np.exp(np.abs(np.log(factors.median)).max())
    assert isinstance(labels, pd.MultiIndex)
    mesh = ax.pcolormesh(*labels.levels, factors.median.T, cmap="RdBu_r", norm=LogNorm(1 / farthest, farthest))
    mark_factors(ax.figure.colorbar(mesh, ax=ax, label=_FACTOR).ax.yaxis)
    ax.set(xlabel=plain(effect.columns[0]), ylabel=plain(effect.columns[1]))


def _log_scale(ax: Axes) -> None:
    ax.axhline(1, color="0.75", linewidth=0.8, zorder=0)
    ax.set_yscale("log")
    mark_factors(ax.yaxis)
