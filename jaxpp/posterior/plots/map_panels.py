"""The pictures of an additive map: a panel for each group or time, the ratio of two such, and the effects."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxpp.data.arguments import Table, Times
from jaxpp.data.point_data import PointData
from jaxpp.data.rows import GROUP, TIME
from jaxpp.data.timeline import Timeline
from jaxpp.data.values import as_positive
from jaxpp.hyperparameters import one_of
from jaxpp.models.effects import Effect
from jaxpp.posterior.plots.curve import plain
from jaxpp.posterior.plots.effects import draw_effect
from jaxpp.posterior.plots.map import new_maps, plot_map
from jaxpp.posterior.views.map_of_terms import MapOfTerms
from jaxpp.posterior.views.regression import Stacked

_DRAWS, _MOST_PANELS = 1024, 12
_NEAR = 1 / 16  # of the time window, within which the points are drawn on the map of one time


class _Panel(NamedTuple):
    title: str
    view: MapOfTerms
    points: PointData  # to draw over it


def plot_panels(
    view: MapOfTerms,
    kind: str,
    covariates: Table | None,
    time: Times | None,
    threshold: float | None,
    ax: Any,
    color: ColorType | None,
) -> Axes:
    """Returns the first panel."""
    one_of(kind, "For points, kind", ("intensity", "sd", "exceedance", "ratio", "effects", "coefficients"))
    view, group = view.with_draws(_DRAWS), view.data.group
    if kind == "effects":
        return _plot_effects(view, time, ax, color)
    if covariates is None and group is not None and (kind != "ratio" or np.asarray(time, object).size < 2):
        by_size = group.value_counts().sort_values(kind="stable").index  # Cases are usually fewer than controls.
        covariates = {GROUP: list(by_size[[0, -1]] if kind == "ratio" else group.categories)}
    panels = _panels(view, covariates, time)
    if kind == "ratio":
        return _plot_ratio(panels, threshold, ax, color)
    if len(panels) == 1 and covariates is None and time is None:
        return view.plot(ax, color, kind) if threshold is None else view.plot_exceedance(ax, color, threshold)
    summaries, label, colours = _summaries(panels, kind, threshold)
    axes = _axes(view, len(panels), ax)
    for panel, values, own in zip(panels, summaries, axes, strict=True):
        # The maps of one group share their colours.
        alike = [each for other, each in zip(panels, summaries, strict=True) if _same_group(panel, other)]
        scale: Any = "rate" if threshold is None else "probability"
        plot_map(panel.points, view.as_image(values), label, own, color or colours, scale, np.array(alike))
        own.set_title(plain(panel.title), loc="left", fontsize="medium")
    return axes[0]


def _panels(view: MapOfTerms, covariates: Table | None, time: Times | None) -> list[_Panel]:
    panels, data = [], view.data
    for own in (own for each in _listed(view.given(covariates)) for own in _listed(each.at_time(time))):
        names, shown = [f"{name} = {value}" for name, value in own.given_values.items()], np.ones(len(data), bool)
        if GROUP in own.given_values and data.group is not None:
            shown &= data.group == own.given_values[GROUP]
        if time is not None and data.times is not None:
            names.append(_spelled(data.times.timeline, moment := own.span.middles[0]))
            shown &= np.abs(data.times.timeline.position(data.times.readings) - moment) < _NEAR
        panels.append(_Panel(", ".join(names), own, data.chosen(shown)))
    if len(panels) > _MOST_PANELS:
        raise ValueError(f"A figure takes at most {_MOST_PANELS} maps. Choose some by `covariates` and `time`.")
    return panels


def _summaries(panels: list[_Panel], kind: str, threshold: float | None) -> tuple[list[np.ndarray], str, str]:
    """Return each panel's values, what they are, and their default colours."""
    rates, per = [panel.view.rate(None) for panel in panels], panels[0].view.per
    if threshold is not None:
        limit = as_positive(threshold, "threshold")
        return [each.probability_above(limit) for each in rates], f"Probability of over {limit:.4g} per {per}", "OrRd"
    if kind == "sd":
        return [each.sd for each in rates], f"Posterior sd, points per {per}", "Purples"
    return [each.mean for each in rates], f"Points per {per}", "Blues"


def _plot_ratio(panels: list[_Panel], threshold: float | None, ax: Axes | None, color: ColorType | None) -> Axes:
    """Each map is divided by its own total, so that 1 is the ratio over the whole window."""
    if len(panels) != 2:
        raise ValueError(
            f"A ratio needs two maps, not {len(panels)}. Give two rows of covariates, such as two groups, or two times."
        )
    (top, bottom), view = panels, panels[0].view
    ratio = top.view.relative_rate() / bottom.view.relative_rate()
    if threshold is None:
        label = "Ratio, relative to that overall"
        drawn = plot_map(top.points, view.as_image(ratio.median), label, ax, color or "RdBu_r", "ratio")
    else:
        limit = as_positive(threshold, "threshold")
        image, label = view.as_image(ratio.probability_above(limit)), f"Probability of a ratio over {limit:.4g}"
        drawn = plot_map(top.points, image, label, ax, color or "OrRd", "probability")
    drawn.set_title(plain(f"{top.title} against {bottom.title}"), loc="left", fontsize="medium")
    return drawn


def _plot_effects(view: MapOfTerms, time: Times | None, ax: Any, color: ColorType | None) -> Axes:
    effects = [effect for effect in view.terms.effects if effect.name not in effect.columns]
    maps = [each for effect in effects if effect.kind == "field" for each in _maps_of(view, effect, time)]
    others = [effect for effect in effects if effect.kind != "field"]
    axes, no_points = _axes(view, len(maps) + len(others), ax), view.data.chosen(np.zeros(len(view.data), bool))
    for (title, factors), own in zip(maps, axes, strict=False):
        plot_map(no_points, view.as_image(factors), "Factor on the rate", own, "RdBu_r", "ratio")
        own.set_title(plain(title), loc="left", fontsize="medium")
    for effect, own in zip(others, axes[len(maps) :], strict=True):
        draw_effect(view, effect, own, color)
    return axes[0]


def _maps_of(view: MapOfTerms, effect: Effect, time: Times | None) -> list[tuple[str, np.ndarray]]:
    """Return the median factor of the shared field, and of each level's or time's departure from it."""
    shared, departures = view.effect(effect.name, None, None), {}
    for name in effect.by:
        if name != TIME:
            for level in view.terms.levels[name][:_MOST_PANELS]:
                departures[f"{name} = {level}"] = view.effect(effect.name, None, {name: [level]})
            continue
        line = view.times.timeline
        for each in _listed(view.at_time(line.label(np.array([1, 3, 5]) / 6) if time is None else time)):
            departures[_spelled(line, each.span.middles[0])] = each.effect(effect.name, None, None)
    return [(effect.name, shared.median)] + [
        (f"departure of {name}", (each / shared).median) for name, each in departures.items()
    ]


def _axes(view: MapOfTerms, count: int, given: Any) -> list[Axes]:
    axes = (new_maps(view.data, count) if given is None else np.ravel(given)).tolist()
    if len(axes) != count:
        raise ValueError(f"This plot has {count} panels, so `ax` must hold that many axes. Or leave it unset.")
    return axes


def _spelled(line: Timeline, position: float) -> str:
    return line.spell(position).removesuffix(" 00:00:00")


def _same_group(first: _Panel, second: _Panel) -> bool:
    return bool(first.view.given_values.get(GROUP) == second.view.given_values.get(GROUP))


def _listed(view: Any) -> list[MapOfTerms]:
    return view.views if isinstance(view, Stacked) else [view]  # type: ignore[return-value]
