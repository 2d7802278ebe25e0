"""The posterior of a weighted gamma process.

With shape measure alpha, scale beta and exposure Y, it is again such a process: its shape is alpha plus a unit atom at
each event, and its scale is beta / (1 + Y beta).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxpp.data.arguments import Intensity, Times
from jaxpp.data.box import Box
from jaxpp.data.functions import evaluate
from jaxpp.data.grid import Grid
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.overlay import AnyPieces, Overlay, Partition, Shapes
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline, triangulated
from jaxpp.data.thinning import even_cuts, only_where, thin_box
from jaxpp.data.timeline import Timeline
from jaxpp.errors import DataError
from jaxpp.models.closed_form import Features, Integrand, RandomMeasure
from jaxpp.numerics.cubature import integrate, integrate_triangles
from jaxpp.numerics.either import sum_by_group
from jaxpp.papers.gamma_process.convolution import MeanMeasure, convolve

_ATOM_BLOCK = 1 << 16


@dataclass(frozen=True, eq=False)
class GammaMeasure(RandomMeasure):
    """`shape` is a total mass or a density function, and `scale` a number or a function, in the data's units.

    The measure lives on the window, so it gives no mass to what lies outside a polygon.
    """

    data: Data
    shape: Intensity
    scale: Intensity
    weights = np.ones(1)

    @property
    def domain(self) -> Box | Timeline:
        """The map between the data's units and the unit box."""
        return self.data.box if isinstance(self.data, PointData) else self.data.timeline

    @property
    def outline(self) -> Outline | None:
        """The window, if it is a polygon."""
        return self.data.outline if isinstance(self.data, PointData) else None

    @property
    def axes(self) -> int:
        return self.atoms.shape[1]

    def constants(self) -> Mapping[str, object]:
        return {name: value for name, value in (("shape", self.shape), ("scale", self.scale)) if not callable(value)}

    def regions_at_once(self) -> int:
        return 512 if self.axes == 1 else 1  # In space, the cells of many regions multiply.

    @cached_property
    def atoms(self) -> np.ndarray:
        """The events' positions, moved by a rounding error so that each falls in a cell that was observed."""
        if isinstance(self.data, PointData):
            return self.domain.position(self.data.xy)
        positions, step = self.data.ordered(), 2 * self.domain.float_error
        positions -= step
        for first in range(0, len(positions), _ATOM_BLOCK):
            block = positions[first : first + _ATOM_BLOCK]
            block[self.data.exposure.at(block) == 0] += 2 * step
        if self.data.period and self.data.exposure.at(np.array(step)) == 0:
            positions = np.sort(np.where(positions < 2 * step, 1.0, positions))
        return positions[:, None]

    def updated(self, new: Data) -> Self:
        refuse_counts(new)
        return replace(self, data=self.data.pooled(new))  # type: ignore[arg-type]

    def convolved(self, other: Self, times: np.ndarray) -> list[float]:
        return convolve(self._mean_measure(), other._mean_measure(), times)

    def _mean_measure(self) -> MeanMeasure:
        assert isinstance(self.data, LineData)
        return MeanMeasure(
            self.data,
            self.scale_at(self.atoms) if len(self.atoms) else np.empty(0),
            lambda positions: self.density_at(positions) * self.scale_at(positions),
            varying=callable(self.shape) or callable(self.scale),
        )

    def places(self, positions: np.ndarray) -> Times:
        return self.domain.label(positions if isinstance(self.data, PointData) else positions[:, 0])

    def density_at(self, positions: np.ndarray) -> np.ndarray:
        """The density of alpha on the unit box, at positions in the window."""
        if not callable(self.shape):
            return np.full(len(positions), self.shape / (1 if self.outline is None else self.outline.shape.area))
        return evaluate(self.shape, self.places(positions), "shape") * self.domain.length

    def scale_at(self, positions: np.ndarray) -> np.ndarray:
        """The posterior scale."""
        prior = evaluate(self.scale, self.places(positions), "scale") if callable(self.scale) else self.scale
        return prior / (1 + prior * self.data.exposure.at(np.minimum(positions[:, 0], 1 - 1e-16)))

    def grid(self, pieces: AnyPieces, *, fine: bool = False) -> Partition:
        """Cut so that regions and exposure are constant on cells, and finely enough that no peak is stepped over."""
        varying = fine or callable(self.shape) or callable(self.scale)
        divisions = {1: 256, 2: 8}.get(self.axes, 1) if varying else 1
        if isinstance(pieces, Shapes) or self.outline is not None:
            return Overlay.through(pieces, (self.outline or Outline.whole()).shape, divisions)
        return Grid.through(pieces, self.axes, self.data.exposure.knots, divisions)

    def sums(self, pieces: AnyPieces, owners: int, features: Features) -> np.ndarray:
        return self.integral(pieces, owners, lambda _, scales: features(scales), local=False)[None]

    def integral(self, pieces: AnyPieces, owners: int, integrand: Integrand, *, local: bool = True) -> np.ndarray:
        """Integrate against the posterior shape over each region. `local` says that `integrand` reads positions.

        Where a region passes a place several times, the scale is multiplied by that number.
        """
        grid = self.grid(pieces, fine=local)
        coverage = grid.coverage(pieces, owners)  # type: ignore[arg-type]
        result = np.zeros((owners, integrand(np.full((1, self.axes), 0.5), np.zeros(1)).shape[1]))
        for passes in np.unique(coverage[coverage > 0]):
            cells = np.flatnonzero(np.any(coverage == passes, axis=0))
            values = self.by_cell(grid, cells, lambda x, scales, k=passes: integrand(x, k * scales), local=local)  # type: ignore[misc]
            result += (coverage[:, cells] == passes) @ values
        return result

    def by_cell(self, grid: Partition, cells: np.ndarray, integrand: Integrand, *, local: bool = False) -> np.ndarray:
        """Integrate against the posterior shape over each numbered cell."""
        size = grid.size
        blocks = [self.atoms[first : first + _ATOM_BLOCK] for first in range(0, len(self.atoms), _ATOM_BLOCK)]
        if not local and not callable(self.scale):
            counts = sum((np.bincount(grid.cell_of(block), minlength=size) for block in blocks), np.zeros(size))
            mass = self.prior_masses(grid, cells) + counts[cells]
            return mass[:, None] * integrand(middles := grid.middles(cells), self.scale_at(middles))
        result = _over_cells(grid, cells, lambda x: self.density_at(x)[:, None] * integrand(x, self.scale_at(x)))
        row = np.full(size, -1)
        row[cells] = np.arange(len(cells))
        for block in blocks:
            rows = row[grid.cell_of(block)]
            if len(inside := block[rows >= 0]):
                values = integrand(inside, self.scale_at(inside))
                result += np.transpose([np.bincount(rows[rows >= 0], column, len(cells)) for column in values.T])
        return result

    def prior_masses(self, grid: Partition, cells: np.ndarray) -> np.ndarray:
        """Return alpha of each numbered cell."""
        if callable(self.shape):
            return _over_cells(grid, cells, lambda x: self.density_at(x)[:, None])[:, 0]
        return self.density_at(grid.middles(cells)) * grid.volumes(cells)

    def cell_gammas(self, grid: Partition) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(grid, Grid) and self.outline is not None:
            grid = Overlay.of_grid(grid, self.outline.shape)
        cells = np.arange(grid.size)
        mean, variance = self.by_cell(grid, cells, lambda _, scales: np.stack([scales, scales**2], axis=1)).T
        scale = np.divide(variance, mean, out=np.ones_like(mean), where=variance > 0)
        return mean / scale, scale

    def predict(self, exposure: float, rng: np.random.Generator) -> np.ndarray:
        """An atom recurs a geometric number of times. Alpha adds a Poisson process of clusters of logarithmic size."""

        def cluster_rate(x: np.ndarray) -> np.ndarray:
            return self.density_at(x) * np.log1p(exposure * self.scale_at(x))

        rate = cluster_rate if self.outline is None else only_where(self.outline.covers, cluster_rate)
        fresh = thin_box(rate, even_cuts(np.zeros(self.axes), np.ones(self.axes)), rng)
        old_odds, fresh_odds = (exposure * self.scale_at(x) if len(x) else np.empty(0) for x in (self.atoms, fresh))
        repeats = np.concatenate([rng.geometric(1 / (1 + old_odds)) - 1, rng.logseries(fresh_odds / (1 + fresh_odds))])
        return np.repeat(np.concatenate([self.atoms, fresh]), repeats, axis=0)


def _over_cells(grid: Partition, cells: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Integrate a function from (points, axes) to (points, features) over each numbered cell."""
    if isinstance(grid, Grid):
        return integrate(function, *grid.corners(cells))
    corners, owners = triangulated(grid.polygons[cells])
    return sum_by_group(integrate_triangles(function, corners), owners, len(cells))


def refuse_counts(data: Data) -> None:
    """The closed form needs each event's place."""
    if isinstance(data, LineData) and data.counts is not None:
        raise DataError("GammaProcess needs event times. For counts in intervals, IndependentGamma is conjugate.")
