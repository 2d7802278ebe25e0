"""The check by counts in equal cells: in space, and for a measure that has no intensity to rescale time by."""

import functools

import numpy as np
import pandas as pd

from jaxpp.data.grid import MOST_CUT, Grid, equal_cells
from jaxpp.data.point_data import PointData
from jaxpp.numerics.either import sum_by_group
from jaxpp.posterior.checks.cells import expected_in_cells
from jaxpp.posterior.checks.result import Picture, Predictive, dispersion
from jaxpp.posterior.plots.checks import draw_dispersion, draw_quadrats
from jaxpp.posterior.views.map_of_terms import MapOfTerms
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.surface import Surface

_DRAWS, _REPLICATES = 64, 32
_MOST_CELLS = 1024
_STRETCHES = 64  # of the time window


def check_cells(view: MeasureView | Surface, rng: np.random.Generator) -> Predictive:
    """Compare counts with what draws expect: in all, in a few large cells, and in cells of about two events each."""
    data = view.data
    axes = data.axes if isinstance(data, PointData) else 1
    cut = min(axes, MOST_CUT)
    fine, coarse = (
        1 << max(1, int(np.log2(cells) / cut + 0.5)) for cells in (np.clip(len(data) / 2, 64, _MOST_CELLS), 16)
    )
    grid = equal_cells(axes, fine)
    if isinstance(view, MeasureView):
        positions, expected = view.closed_form.atoms, _of_measure(view, grid, rng)
    else:
        positions, expected = view.box.position(view.data.xy), expected_in_cells(view, grid, _DRAWS)
    counts = np.bincount(grid.cell_of(positions), minlength=fine**cut)

    def scales(values: np.ndarray) -> list[np.ndarray]:
        blocks = values.reshape(*values.shape[:-1], *[coarse, fine // coarse] * cut).sum(
            axis=tuple(range(-1, -2 * cut, -2))
        )
        return [values.sum(axis=-1, keepdims=True), blocks.reshape(*values.shape[:-1], -1), values]

    def measure(counts: np.ndarray) -> np.ndarray:
        return np.stack(list(map(dispersion, scales(counts), scales(expected[:, None]))), axis=-1)

    new = rng.poisson(expected[:, None], (len(expected), _REPLICATES, len(counts)))
    observed, replicated = measure(counts[None, None])[:, 0], measure(new)
    panels = (
        Picture(
            "small cells", functools.partial(draw_quadrats, data, counts.reshape(grid.shape), expected.mean(axis=0))
        ),
        Picture("small cells", functools.partial(draw_dispersion, observed[:, 2], replicated[..., 2])),
    )
    names = ["total", "large cells", "small cells"]
    for name, (counts, expected) in (_beyond_one_map(view) if isinstance(view, MapOfTerms) else {}).items():
        new = rng.poisson(expected[:, None], (len(expected), _REPLICATES, len(counts)))
        observed = np.column_stack([observed, dispersion(counts, expected)])
        replicated, names = np.dstack([replicated, dispersion(new, expected[:, None])]), [*names, name]
    return Predictive("quadrat counts", names, observed, replicated, panels)


def _beyond_one_map(view: MapOfTerms) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return by name the counts in further tables, with what each draw expects in them."""
    data, few, grid, found = view.data, view.with_draws(_DRAWS), equal_cells(2, 4), {}
    expected, cell = few.expected_in(grid), grid.cell_of(view.box.position(data.xy))
    if data.group is not None:
        counts = np.bincount(data.group.codes.astype(int) * grid.size + cell, minlength=expected[0, :, 0].size)
        found["groups by places"] = counts, expected.sum(axis=2).reshape(len(expected), -1)
    if data.times is not None:
        span, over_time = few.span, few.expected_over_time(expected.sum(axis=3))
        shares = expected / expected.sum(axis=3, keepdims=True)
        ends = np.append(span.middles - span.lengths / 2, 1)
        ends[0] = 0
        stretch = (span.middles * _STRETCHES).astype(int)
        in_stretches = np.bincount(stretch, data.times.histogram(ends)[0], _STRETCHES)
        found["times"] = in_stretches, sum_by_group(over_time.sum(axis=1).T, stretch, _STRETCHES).T
        quarter, table = (span.middles * 4).astype(int), np.zeros((len(expected), 4, grid.size))
        for (own, in_slice), times in pd.Series(quarter).groupby([quarter, span.slices]).indices.items():
            table[:, own] += np.einsum("dg,dgc->dc", over_time[..., times].sum(axis=2), shares[:, :, in_slice])
        own = quarter[np.searchsorted(ends[1:-1], data.times.timeline.position(data.times.readings), "right")]
        found["times by places"] = (
            np.bincount(own * grid.size + cell, minlength=table[0].size),
            table.reshape(len(table), -1),
        )
    return found


def _of_measure(view: MeasureView, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Draw on cells of constant exposure, and add those up."""
    exposure = view.data.exposure
    parts = Grid((np.union1d(grid.cuts[0], np.clip(exposure.knots, 0, 1)), *grid.cuts[1:]))
    middles = parts.middles(np.arange(parts.size))
    masses = rng.gamma(*view.closed_form.cell_gammas(parts), (_DRAWS, len(middles))) * exposure.at(middles[:, 0])
    cells = grid.cell_of(middles)
    return np.array([np.bincount(cells, row, grid.size) for row in masses])
