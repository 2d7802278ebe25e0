"""Equal cells over a window, and the counts that draws expect in them."""

import numpy as np

from jaxpp.data.grid import Grid
from jaxpp.data.lattice import Lattice
from jaxpp.posterior.views.map_of_terms import MapOfTerms
from jaxpp.posterior.views.risk_surface import RiskSurface
from jaxpp.posterior.views.surface import Surface

_FINE = 256  # places along each axis that find a cell's share inside a polygon, or its covariates


def expected_in_cells(view: Surface, grid: Grid, count: int) -> np.ndarray:
    """Return each cell's expected count, under each of `count` draws.

    The integrals over cells are exact. What a polygon, an exposure or covariates make of each comes from a finer grid.
    """
    if isinstance(view, MapOfTerms):
        return view.with_draws(count).expected_in(grid).sum(axis=(1, 2))
    data, draws = view.data, view.draws.spread(count)
    masses = data.replicates * draws.integral(np.stack(grid.corners(np.arange(grid.size)), axis=1))
    few = RiskSurface(data, draws) if isinstance(view, RiskSurface) else None
    masses = masses if few is None else masses * few.population_risk()
    on_raster = few if data.raster is not None else None
    if data.outline is None and on_raster is None and data.exposure_map is None:
        return masses
    edges, side = np.linspace(0, 1, _FINE + 1), grid.shape[0]
    middles = (edges[1:] + edges[:-1]) / 2
    plain = np.moveaxis(draws.on_grid(middles, middles), -1, 0) + 1e-300
    weighted = plain * Lattice(_FINE, _FINE).exposures(data) * _FINE**2
    if on_raster is not None:
        places = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1).reshape(-1, 2)
        weighted = weighted * on_raster.risk_at(places).reshape(plain.shape)
    inside, whole = (
        each.reshape(-1, side, _FINE // side, side, _FINE // side).sum(axis=(2, 4)) for each in (weighted, plain)
    )
    return masses * (inside / whole).reshape(masses.shape)
