"""The safety net: a quick comparison of a fit's cumulative count with the data's, made after every default fit.

It is far coarser than `Posterior.check`, and is meant to catch only a prior that cannot follow the data at all.
"""

import numpy as np

from jaxpp.data.exposure import Exposure
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import Pieces
from jaxpp.models import binning
from jaxpp.posterior.checks.cells import equal_cells, expected_in_cells
from jaxpp.posterior.views import frailties, subjects
from jaxpp.posterior.views.closed_form_curve import ClosedFormCurve
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.regression import Effects
from jaxpp.posterior.views.surface import Surface

_DRAWS, _CELLS = 32, 32
# A gap must pass both this many roots of the count, which chance does in 0.3% of data sets even if the curve was not
# fitted to them, and this share of the count.
_ROOTS, _SHARE = 1.8, 0.03


def gross_misfit(view: Curve | Surface) -> str | None:
    """Describe the largest gap between the observed and the fitted cumulative count, if it is gross."""
    data = view.data
    if (events := len(data)) <= _ROOTS**2:
        return None
    with np.errstate(all="ignore"):
        if isinstance(view, Surface):
            observed, expected, where = _in_space(view)
        elif view.data.counts is None:
            observed, expected, where = _at_times(view)
        else:
            observed, expected, where = _at_visits(view, data) if isinstance(data, SubjectData) else _in_intervals(view)
    if not abs(observed - expected) > max(_ROOTS * events**0.5, _SHARE * events):
        return None
    return (
        f"The fit does not follow the data: {where} it expects {expected:,.0f} events, and there are {observed:,.0f}. "
        "Its curve and its intervals cannot be trusted."
    )


def _at_times(view: Curve) -> tuple[float, float, str]:
    """Cells end at the events' quantiles, so that a misfit shows however small a part of the window it is in."""
    data, occupied = view.data, view.data.occupied
    running = np.cumsum(occupied.counts) * len(data) / occupied.counts.sum()
    last = np.unique(np.searchsorted(running, np.linspace(0, 1, _CELLS + 1)[1:-1] * len(data)))
    last = last[last < len(running) - 1]
    cuts = np.append((occupied.upper[last] + occupied.lower[last + 1]) / 2, 1)
    edges, masses = _mean_masses(view, cuts)
    exposure = data.exposure
    if isinstance(data, SubjectData) and (view.effects.regression is not None or view.draws.frailty is not None):
        entry, exit = (view.line.position(ends) for ends in (data.entry, data.end_of_risk))
        exposure = Exposure.of(Pieces(entry, exit, _mean_risks(view, data), entry), 1)
    watched = data.exposure.over(edges) > 0
    in_cells = np.where(watched, masses * exposure.over(edges) / np.diff(edges), 0)
    expected, observed = np.interp(cuts, edges, np.append(0, np.cumsum(in_cells))), np.append(running[last], len(data))
    worst = np.argmax(np.abs(observed - expected))
    return observed[worst], expected[worst], f"up to {view.line.spell(cuts[worst])}"


def _in_intervals(view: Curve) -> tuple[float, float, str]:
    """Counts over time are added up in their default bins."""
    cuts = binning.unit_edges(None, view.data, _CELLS)
    (counts, exposure), (edges, masses) = view.data.histogram(cuts), _mean_masses(view, cuts)
    levels = np.add.reduceat(masses, np.searchsorted(edges, cuts[:-1])) / np.diff(cuts)
    observed, expected = np.cumsum(counts), np.cumsum(np.where(exposure > 0, levels * exposure, 0))
    worst = np.argmax(np.abs(observed - expected))
    return observed[worst], expected[worst], f"up to {view.line.spell(cuts[worst + 1])}"


def _at_visits(view: Curve, data: SubjectData) -> tuple[float, float, str]:
    """A visit's count is spread evenly since the visit before. So visits that events prompted show no false gap."""
    line = view.line
    lower, upper, weights = line.position(data.entry), line.position(data.exit), _mean_risks(view, data)
    cuts = np.unique(np.quantile(upper, np.linspace(0, 1, _CELLS + 1)[1:], method="higher"))
    edges, masses = _mean_masses(view, cuts)
    curve = np.append(0, np.cumsum(masses))
    in_rows = weights * (np.interp(upper, edges, curve) - np.interp(lower, edges, curve))
    lengths = np.maximum(upper - lower, 1e-300)
    shares = (np.clip((cut - lower) / lengths, 0, 1) for cut in cuts)
    observed, expected = np.transpose([(share @ data.tally, share @ in_rows) for share in shares])
    worst = np.argmax(np.abs(observed - expected))
    return observed[worst], expected[worst], f"up to {view.line.spell(cuts[worst])}"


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
    sums = np.stack([*counts, expected_in_cells(view, grid, _DRAWS // 2).mean(axis=0)]).reshape(3, *grid.shape)
    for axis in range(axes):
        sums = sums.cumsum(axis=1 + axis)
    fewest, most, expected = sums.reshape(3, -1)
    observed = np.clip(expected, fewest, most)
    worst = np.argmax(np.abs(observed - expected))
    corner = view.box.label(grid.corners(np.array([worst]))[1])[0]
    return observed[worst], expected[worst], f"up to the corner ({', '.join(f'{each:.6g}' for each in corner)})"


def _mean_masses(view: Curve, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return edges that include the `cuts`, and the posterior mean's integral over each cell between them."""
    breaks = view.draws.breaks
    edges = np.union1d(np.linspace(0, 1, _CELLS + 1) if breaks is None else np.clip(breaks, 0, 1), cuts)
    middles = (edges[1:] + edges[:-1]) / 2
    if isinstance(view, ClosedFormCurve):
        shape, scale = view.closed_form.levels(middles)
        return edges, view.closed_form.weights @ (shape * scale) * np.diff(edges)
    if breaks is not None:
        return edges, _few(view).intensity(middles).mean(axis=0) * np.diff(edges)
    return edges, _few(view).integral(np.stack([edges[:-1], edges[1:]], axis=1)).mean(axis=0)


def _mean_risks(view: Curve, data: SubjectData) -> np.ndarray:
    few = _few(view)
    effects = Effects(data, few)
    risks = effects.ratio(data.design)
    if few.frailty is None:
        return risks.mean(axis=0)
    # A draw with a higher curve has lower frailties, so a plain mean of each would make their product too large.
    heights = subjects.expected_events(effects, data) / risks.mean(axis=1)
    return np.average(risks * frailties.conditional_means(data, few), axis=0, weights=heights)


def _few(view: Curve) -> Draws:
    return view.draws.spread(_DRAWS)
