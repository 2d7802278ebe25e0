"""The check by counts in equal cells: in space, and for a measure that has no intensity to rescale time by."""

import functools
from typing import Any

import numpy as np

from jaxpp.data.points import Points
from jaxpp.models.gamma_process.cells import Grid
from jaxpp.posterior.checks.pictures import draw_quadrats
from jaxpp.posterior.checks.result import Check, dispersion
from jaxpp.posterior.measure import MeasureView
from jaxpp.posterior.risk_surface import RiskSurface
from jaxpp.posterior.surface import Surface

_DRAWS, _REPLICATES = 64, 32
_MOST_CELLS, _MOST_CUT = 1024, 3  # The cells divide only so many axes.
_FINE = 256  # places along each axis that find a cell's share inside a polygon, or its covariates


def check_cells(view: Any, rng: np.random.Generator) -> Check:
    """Compare counts with what draws expect: in all, in a few large cells, and in cells of about two events each."""
    data, spatial = view.data, isinstance(view.data, Points)
    axes = len(data._box.low) if spatial else 1
    cut = min(axes, _MOST_CUT)
    fine, coarse = (
        1 << max(1, int(np.log2(cells) / cut + 0.5)) for cells in (np.clip(len(data) / 2, 64, _MOST_CELLS), 16)
    )
    grid = equal_cells(axes, fine)
    if isinstance(view, MeasureView):
        positions, expected = view.law.atoms, _of_measure(view, grid, rng)
    else:
        positions, expected = data._box.position(data._xy), expected_in_cells(view, grid, _DRAWS)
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
    mean = expected.mean(axis=0)
    picture = functools.partial(
        draw_quadrats, data, counts.reshape(grid.shape), mean, observed[:, 2], replicated[..., 2]
    )
    return Check("quadrat counts", ("total", "large cells", "small cells"), observed, replicated, picture)


def equal_cells(axes: int, side: int) -> Grid:
    """Cut each of the first few axes into `side` parts."""
    return Grid(tuple(np.linspace(0, 1, 1 + (side if axis < _MOST_CUT else 1)) for axis in range(axes)))


def _of_measure(view: MeasureView, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Draw on cells of constant exposure, and add those up."""
    exposure = view.data._exposure
    parts = Grid((np.union1d(grid.cuts[0], np.clip(exposure.knots, 0, 1)), *grid.cuts[1:]))
    middles = np.mean(parts.corners(np.arange(np.prod(parts.shape))), axis=0)
    masses = rng.gamma(*view.law.cell_gammas(parts), (_DRAWS, len(middles))) * exposure.at(middles[:, 0])
    cells = grid.cell_of(middles)
    return np.array([np.bincount(cells, row, np.prod(grid.shape)) for row in masses])


def expected_in_cells(view: Surface, grid: Grid, count: int) -> np.ndarray:
    """Return each cell's expected count, under each of `count` draws.

    The integrals over cells are exact. What a polygon or covariates make of each comes from a finer grid.
    """
    data, draws = view.data, view.draws.spread(count)
    masses = data.replicates * draws.integral(np.stack(grid.corners(np.arange(np.prod(grid.shape))), axis=1))
    few: Any = type(view)(data, draws)
    if isinstance(few, RiskSurface):
        masses = masses * few.population_risk()
    if data._outline is None and data._raster is None:
        return masses
    edges, side = np.linspace(0, 1, _FINE + 1), grid.shape[0]
    middles = (edges[1:] + edges[:-1]) / 2
    plain = np.moveaxis(draws.on_grid(middles, middles), -1, 0) + 1e-300
    weighted = plain if data._outline is None else plain * data._outline.coverage(edges, edges)
    if data._raster is not None:
        places = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1).reshape(-1, 2)
        weighted = weighted * few.risk_at(places).reshape(plain.shape)
    inside, whole = (
        each.reshape(-1, side, _FINE // side, side, _FINE // side).sum(axis=(2, 4)) for each in (weighted, plain)
    )
    return masses * (inside / whole).reshape(masses.shape)
