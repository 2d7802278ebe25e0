"""Maps that are constant on the cells of a lattice, and that covariates multiply."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.lattice import SLIVER, Lattice
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.timeline import Pieces
from jaxpp.likelihoods.lattice import Draw
from jaxpp.models.protocols import Family, HasRasterRegression, OnLattice, RaoBlackwellised
from jaxpp.numerics.arrays import dot, look_up, padded_leaf
from jaxpp.numerics.trees import as_pytree


class Parts(NamedTuple):
    """An overlay of the lattice and a raster, padded with parts that have no area."""

    cells: Array  # (parts,)
    design: Array  # (coefficients of the raster, parts), centred
    areas: Array  # (parts,)


@as_pytree
@dataclass(frozen=True)
class LatticeLevels(Family[Draw], OnLattice[Draw], RaoBlackwellised[Draw], HasRasterRegression[Draw]):
    correction: Array  # (columns, rows) the log of each cell's mean over all steps, less that over the stored draws

    def lattice(self) -> Lattice:
        return Lattice(*self.correction.shape)

    def at(self, draw: Draw, x: Array) -> Array:
        return jnp.exp(self.watched(draw, x))

    def watched(self, draw: Draw, x: Array) -> Array:
        cell = jnp.zeros(x.shape[:-1], jnp.int32)
        for axis, count in enumerate(self.lattice()[: x.shape[-1]]):
            cell = cell * count + jnp.clip(((x[..., axis] + SLIVER) * count).astype(jnp.int32), 0, count - 1)
        return look_up(jnp.ravel(draw.log_levels), cell)

    def log_intensities(self, draws: Draw, positions: np.ndarray, *, for_mean: bool) -> np.ndarray:
        cells = self.lattice().cell_of(positions)
        values = np.reshape(draws.log_levels, (len(draws.log_levels), -1)).take(cells, axis=1).astype(float)
        if for_mean:
            values += np.ravel(self.correction)[cells]
        return values

    def integral(self, draw: Draw, intervals: Array) -> Array:
        widths, *heights = (
            jnp.maximum(jnp.minimum(ends[:, 1:], edges[1:]) - jnp.maximum(ends[:, :1], edges[:-1]), 0)
            for ends, edges in zip(jnp.moveaxis(intervals, 2, 0), self.lattice().edges, strict=False)
        )
        return jnp.sum(dot(widths, jnp.exp(draw.log_levels)) * (heights[0] if heights else 1), axis=1)

    def prepare_polygon(self, outline: Outline, draws: Draw) -> np.ndarray:
        return self.lattice().areas(outline)

    def polygon_integral(self, draw: Draw, polygon: Array) -> Array:
        return dot(jnp.exp(draw.log_levels).ravel(), polygon.ravel())

    def terms(self, draws: Draw) -> int:
        return 1 + self.correction.size // 16

    def conditional_mean(self, draw: Draw) -> Draw:
        return draw._replace(log_levels=draw.log_levels + self.correction)

    def is_proportional(self) -> bool:
        return True

    def coefficients(self, draws: Draw) -> np.ndarray:
        return np.asarray(draws.coefficients)

    def prepare_raster(self, raster: Raster, region: Outline | Pieces) -> Parts:
        cells, units, areas = self.lattice().overlay(raster, region)
        capacity = 1 << max(len(cells) - 1, 511).bit_length()
        return Parts(*(padded_leaf(each, capacity) for each in (cells, raster.covariates.centred[units].T, areas)))

    def raster_integral(self, draw: Draw, cells: Parts) -> Array:
        by_covariates = dot(draw.coefficients[: len(cells.design)], cells.design)
        return dot(jnp.exp(look_up(draw.log_levels.ravel(), cells.cells) + by_covariates), cells.areas)
