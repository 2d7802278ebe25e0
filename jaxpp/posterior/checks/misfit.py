"""The safety net: a quick comparison of a fit with its data, made after every fit under a default prior.

It is meant to catch a prior that cannot follow the data at all, or that has erased a burst or a cycle.
"""

import numpy as np

from jaxpp.data.grid import equal_cells
from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.subject_data import SubjectData
from jaxpp.models import binning
from jaxpp.posterior.checks.bursts import missed_bursts
from jaxpp.posterior.checks.cells import expected_in_cells
from jaxpp.posterior.checks.cycles import missed_cycle
from jaxpp.posterior.checks.mean_curve import DRAWS, MeanCurve
from jaxpp.posterior.checks.residuals import Residuals
from jaxpp.posterior.checks.terms import missed_by_terms
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.of_terms import SubjectsOfTerms
from jaxpp.posterior.views.rates import Rates
from jaxpp.posterior.views.surface import Surface

_CELLS = 32
_FEWEST_EVENTS = 10
# A gap must pass both this many roots of the count, which chance does in 0.3% of data sets even if the curve was not
# fitted to them, and this share of the count.
_ROOTS, _SHARE = 1.8, 0.03


def misfit(view: Curve | Surface, remedy: str) -> str | None:
    """Say what the fit has missed, if anything. `remedy` is the model's own, for a gross misfit."""
    if len(view.data) < _FEWEST_EVENTS or isinstance(view.data, IntervalData):
        return None
    if isinstance(view, SubjectsOfTerms) and not view.effects.proportional:  # Its terms have a test of their own.
        return None
    with np.errstate(all="ignore"):
        if isinstance(view, Rates):
            return missed_by_terms(view)
        if isinstance(view, Surface):
            return _gross_gap(*_in_space(view), len(view.data), remedy)
        curve = MeanCurve(view)
        if gross := _gross_gap(*_on_line(curve), len(view.data), remedy):
            return gross
        residuals = Residuals.of(curve)
        if (missed := _scan(view, residuals)) and view.draws.breaks is None:
            # It may be only our cells that were too coarse, and not the fit.
            return _scan(view, Residuals.of(MeanCurve(view, residuals.telling_edges())))
        return missed


def _scan(view: Curve, residuals: Residuals) -> str | None:
    """Cycles come first, since the peaks of one would all count as bursts."""
    return missed_cycle(view, residuals) or missed_bursts(view, residuals)


def _gross_gap(observed: float, expected: float, where: str, events: int, remedy: str) -> str | None:
    """Take the largest gap between the observed and the fitted cumulative count."""
    if not abs(observed - expected) > max(_ROOTS * events**0.5, _SHARE * events):
        return None
    return (
        f"The fit does not follow the data: {where} it expects {expected:,.0f} events, and there are {observed:,.0f}. "
        f"Its curve and its intervals cannot be trusted. {remedy}"
    )


def _on_line(curve: MeanCurve) -> tuple[float, float, str]:
    compare = _at_visits if isinstance(curve.data, SubjectData) else _in_intervals
    cuts, observed, expected = (_at_times if curve.data.counts is None else compare)(curve)
    worst = np.argmax(np.abs(observed - expected))
    return observed[worst], expected[worst], f"up to {curve.view.line.spell(cuts[worst])}"


def _at_times(curve: MeanCurve) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some cuts, and the observed and the fitted count up to each.

    The cuts are the events' quantiles, so that a misfit shows however small a part of the window it is in.
    """
    data, occupied = curve.data, curve.data.occupied
    running = np.cumsum(occupied.counts) * len(data) / occupied.counts.sum()
    last = np.unique(np.searchsorted(running, np.linspace(0, 1, _CELLS + 1)[1:-1] * len(data)))
    last = last[last < len(running) - 1]
    cuts = np.append((occupied.upper[last] + occupied.lower[last + 1]) / 2, 1)
    return cuts, np.append(running[last], len(data)), np.cumsum(curve.expected(np.append(0, cuts)))


def _in_intervals(curve: MeanCurve) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts over time are added up in their default bins."""
    edges = binning.unit_edges(None, curve.data, _CELLS)
    counts, exposure = curve.data.histogram(edges)
    return edges[1:], np.cumsum(counts), np.cumsum(exposure * np.diff(curve.integral_to(edges)) / np.diff(edges))


def _at_visits(curve: MeanCurve) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A visit's count is spread evenly since the visit before. So visits that events prompted show no false gap."""
    data = curve.data
    assert isinstance(data, SubjectData)
    lower, upper = data.timeline.position(data.entry), data.timeline.position(data.exit)
    cuts = np.unique(np.quantile(upper, np.linspace(0, 1, _CELLS + 1)[1:], method="higher"))
    in_rows = curve.risks * (curve.integral_to(upper) - curve.integral_to(lower))
    lengths = np.maximum(upper - lower, 1e-300)
    shares = (np.clip((cut - lower) / lengths, 0, 1) for cut in cuts)
    observed, expected = np.transpose([(share @ data.tally, share @ in_rows) for share in shares])
    return cuts, observed, expected


def _in_space(view: Surface) -> tuple[float, float, str]:
    """Counts are added up from the window's lowest corner. A rounded point may lie half a step to either side."""
    data, axes = view.data, len(view.box.low)
    grid, positions = equal_cells(axes, 16 if axes <= 2 else 4), view.box.position(data.xy)
    distinct = [np.unique(axis) for axis in positions.T]
    slack = np.array([np.diff(each).min() / 2 if 1 < len(each) < len(data) / 2 else 0 for each in distinct])
    counts = [
        np.bincount(grid.cell_of(np.clip(positions + shift, 0, 1)), minlength=np.prod(grid.shape))
        for shift in (slack, -slack)
    ]
    sums = np.stack([*counts, expected_in_cells(view, grid, DRAWS // 2).mean(axis=0)]).reshape(3, *grid.shape)
    for axis in range(axes):
        sums = sums.cumsum(axis=1 + axis)
    fewest, most, expected = sums.reshape(3, -1)
    observed = np.clip(expected, fewest, most)
    worst = np.argmax(np.abs(observed - expected))
    corner = view.box.label(grid.corners(np.array([worst]))[1])[0]
    return observed[worst], expected[worst], f"up to the corner ({', '.join(f'{each:.6g}' for each in corner)})"
