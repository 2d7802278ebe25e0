"""The curves of subjects as journals print them: one a group, the data's own estimate, and the numbers at risk."""

from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from jaxpp.data import life_table
from jaxpp.data.arguments import Table, Times
from jaxpp.data.covariates import as_frame
from jaxpp.data.outcome_data import CompetingData, IntervalData
from jaxpp.data.subject_data import SubjectData
from jaxpp.hyperparameters import one_of
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.plots.curve import BLUE, label_axes, new_axes, plain
from jaxpp.posterior.views.causes import Causes
from jaxpp.posterior.views.lifetimes import Lifetimes
from jaxpp.posterior.views.view import View

_POINTS, _MOST_CURVES, _MOST_WITH_BANDS = 96, 12, 5
_DRAWS = 2048
_LINE_HEIGHT = 12  # points
_STAIRS: dict[str, Any] = {"baseline": None, "linewidth": 0.8}


class Request(NamedTuple):
    """The arguments of `Posterior.plot`."""

    kind: str
    covariates: Table | None
    by: str | None
    cause: object
    given: Times | None


class _Group(NamedTuple):
    name: str
    covariates: Table | None
    average: bool
    observed: SubjectData | None  # the subjects that the curve can be compared with


def plot_subjects(view: View, request: Request, ax: Axes | None, color: ColorType | None) -> Axes:
    """A lone curve is drawn as for any other data."""
    kind, data, chosen = request.kind, view.data, view.of_cause(request.cause)
    assert isinstance(data, SubjectData)
    one_of(kind, "On a line, kind", ("intensity", "cumulative", "survival", "incidence", "effects", "coefficients"))
    _check(request, view)
    if kind == "effects" and isinstance(chosen, Causes):
        return next(iter(chosen.views.values())).plot(ax, color, kind)
    groups = _groups(data, request, has_covariates=bool(view.coefficient_names()))
    if len(groups) == 1 and not isinstance(view, Causes) and request.given is None and request.by is None:
        drawn = view.given(request.covariates).plot(ax, color, kind)
        if kind == "survival" and ax is None and (observed := groups[0].observed) is not None:
            drawn.stairs(*_as_stairs(life_table.kaplan_meier(observed, 0)), **_STAIRS, color="k", label="Kaplan-Meier")
            drawn.legend(frameon=False, fontsize="small")
            _write_at_risk(groups, ["k"], drawn)
        return drawn
    causes = list(chosen.views) if isinstance(chosen, Causes) and kind != "survival" else [None]
    return _plot_groups(
        view, request, [(group, cause) for group in groups for cause in causes], ax or new_axes(), color
    )


def _check(request: Request, view: View) -> None:
    kind = request.kind
    if kind not in ("survival", "incidence") and (request.by is not None or request.given is not None):
        raise ValueError("`by` and `given` go with kind='survival' or kind='incidence'.")
    if request.by is not None and request.covariates is not None:
        raise ValueError("Give `by` for the average curves of the data's groups, or `covariates`, but not both.")
    if kind == "incidence" and not isinstance(view, Causes):
        raise ValueError("Only a fit to Survival.from_outcomes has incidences. Use kind='survival'.")
    if kind == "survival" and request.cause is not None:
        raise ValueError("Survival is freedom from all the causes. For one of them, use kind='incidence'.")
    if kind == "effects" and isinstance(view, Causes) and request.cause is None and len(view.views) > 1:
        raise ValueError(f"Each cause has effects of its own. Give `cause`: {', '.join(map(repr, view.views))}.")


def _groups(data: SubjectData, request: Request, *, has_covariates: bool) -> list[_Group]:
    """A row of covariates is compared with the subjects who share the values by which it differs from the others."""
    fitted = pd.DataFrame() if data.frame is None else data.frame

    def observed(mask: np.ndarray) -> SubjectData | None:
        return data.chosen(mask) if data.fatal and not isinstance(data, IntervalData) and mask.any() else None

    if request.by is not None:
        if request.by not in fitted or (column := fitted[request.by]).nunique() > _MOST_CURVES:
            raise ValueError(f"by must name a covariate with at most {_MOST_CURVES} values, not {request.by!r}.")
        subjects = fitted.iloc[data.first_rows]
        return [
            _Group(f"{request.by} = {value}", rows, True, observed((column == value).to_numpy()))
            for value, rows in subjects.groupby(request.by, observed=True)
        ]
    if request.covariates is None:
        return [_Group("", None, False, None if has_covariates else observed(np.ones(len(data.exit), bool)))]
    is_named = isinstance(request.covariates, dict | pd.DataFrame) or hasattr(request.covariates, "get_columns")
    if not is_named or len(frame := as_frame(request.covariates, "covariates")) <= 1:
        return [_Group("", request.covariates, False, None)]
    if len(frame) > _MOST_CURVES:
        raise ValueError(f"A plot takes at most {_MOST_CURVES} rows of covariates. For an average curve, give `by`.")
    differing = [name for name in frame if name in fitted and frame[name].nunique() > 1]
    are_groups = bool(differing) and all(fitted[name].nunique() <= _MOST_CURVES for name in differing)
    groups = []
    for row in range(len(frame)):
        values = {name: frame[name].iloc[row] for name in differing}
        mask = np.all([fitted[name].astype(object) == value for name, value in values.items()], axis=0)
        name = ", ".join(f"{name} = {value}" for name, value in values.items())
        groups.append(_Group(name, frame.iloc[[row]], False, observed(mask) if are_groups else None))
    return groups


def _plot_groups(
    view: View, request: Request, curves: list[tuple[_Group, Any]], ax: Axes, color: ColorType | None
) -> Axes:
    data, kind = view.data, request.kind
    assert isinstance(data, SubjectData)
    start = 0.0 if request.given is None else float(data.timeline.clock.read(request.given, "given"))
    times = np.linspace(start, data.timeline.end, _POINTS + 1)
    palette, tops, handles = matplotlib.colormaps["tab10" if len(curves) <= 10 else "tab20"], [], []
    colors = [color or BLUE] if len(curves) == 1 else [palette(number) for number in range(len(curves))]
    is_compared = kind in ("survival", "incidence") and any(group.observed is not None for group, _ in curves)
    for (group, cause), own in zip(curves, colors, strict=True):
        lower, median, upper = _estimate(view, request, group, cause, times)._quantiles([0.025, 0.5, 0.975])
        label = plain(", ".join(filter(None, ["" if cause is None else str(cause), group.name]))) or "Posterior median"
        handles += ax.plot(times, median, color=own, linewidth=1.7, label=label)
        if len(curves) <= _MOST_WITH_BANDS:
            ax.fill_between(times, lower, upper, color=own, alpha=0.15, linewidth=0)
        tops.append(max(np.quantile(upper, 0.9 if kind == "intensity" else 1), median.max()))
        if is_compared and group.observed is not None:
            ax.stairs(*_as_stairs(_classical(group.observed, cause, start)), **_STAIRS, color=own)
    if is_compared:
        name = "Kaplan-Meier" if kind == "survival" else "Aalen-Johansen"
        handles.append(Line2D([], [], color="0.3", linewidth=_STAIRS["linewidth"], label=name))
    ax.set(xlim=times[[0, -1]], ylim=(0, 1.02 if kind == "survival" else 1.08 * max(tops)))
    label_axes(data, ax, kind)
    ax.legend(handles=handles, frameon=False, fontsize="small")
    if is_compared:
        groups = list({group.name: group for group, _ in curves}.values())
        _write_at_risk(groups, colors if len(groups) == len(curves) else ["k"] * len(groups), ax)
    return ax


def _estimate(view: View, request: Request, group: _Group, cause: object, times: np.ndarray) -> Estimate:
    if request.kind in ("intensity", "cumulative"):
        own = view.of_cause(cause).given(group.covariates)
        return own.rate(times) if request.kind == "intensity" else own.mass(view.reader.up_to(times))
    lifetimes = Lifetimes(view.hazards().with_draws(_DRAWS), group.covariates, request.given, average=group.average)
    if request.kind == "survival":
        return lifetimes.survival(times)
    assert isinstance(view, Causes)
    return lifetimes.incidence(times, view.data.causes.index(cause))


def _classical(data: SubjectData, cause: object, start: float) -> life_table.Steps:
    if cause is None:
        return life_table.kaplan_meier(data, start)
    assert isinstance(data, CompetingData)
    return life_table.aalen_johansen(data, data.of_cause(cause).tally > 0, start)


def _as_stairs(steps: life_table.Steps) -> tuple[np.ndarray, np.ndarray]:
    return steps.values, np.append(steps.times, steps.times[-1])


def _write_at_risk(groups: list[_Group], colors: list[Any], ax: Axes) -> None:
    """Write a line of numbers for each group under the ticks of the time axis."""
    (low, high), ticks = ax.get_xlim(), np.asarray(ax.get_xticks())
    ticks, style = ticks[(ticks >= low) & (ticks <= high)], dict[str, Any](fontsize="small", va="top")
    below = [-38 - _LINE_HEIGHT * line for line in range(len(groups) + 1)]
    ax.annotate("Number at risk", (0, 0), (-20, below[0]), "axes fraction", "offset points", weight="bold", **style)
    for group, color, offset in zip(groups, colors, below[1:], strict=True):
        if group.observed is not None:
            own: dict[str, Any] = style | {"textcoords": "offset points", "color": color}
            ax.annotate(plain(group.name), (0, 0), (-20, offset), "axes fraction", ha="right", **own)
            for time, count in zip(ticks, life_table.at_risk(group.observed, ticks), strict=True):
                ax.annotate(f"{count:,}", (time, 0), (0, offset), ax.get_xaxis_transform(), ha="center", **own)
