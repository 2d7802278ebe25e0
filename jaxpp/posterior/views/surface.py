"""A posterior intensity in space, held as draws."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxpp.data.arguments import Seed, Times
from jaxpp.data.grid import Grid, equal_cells
from jaxpp.data.interface import Data
from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import Pieces
from jaxpp.data.values import as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import one_of
from jaxpp.models.protocols import HasRasterRegression
from jaxpp.numerics.either import sum_by_group
from jaxpp.posterior.diagnostics.landmarks import landmarks
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.regions import BoxReader, Regions
from jaxpp.posterior.views.sampled import Sampled
from jaxpp.posterior.views.view import HeldOut

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

    from jaxpp.posterior.plots.map import Scale

_CELLS = 128 * 96
_FINE = 128  # places along each side, that share out the integral over a polygon among cells


class Surface(Sampled):
    """Answers questions about places and regions from draws on the unit box."""

    data: PointData
    reader: BoxReader
    block_values = 1 << 24  # A grid costs least when many of its lines are evaluated together.

    def __init__(self, data: PointData, draws: Draws) -> None:
        self.data, self.draws, self.box, self.reader = data, draws, data.box, BoxReader(data)
        self._ground = data.ground  # whose covariates and exposure count in integrals

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.data, self.draws)

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        if x is None:
            return self.rate(self._cells[0][self._cells[1]], normalised=True) if normalised else self._map
        positions, layout, labels = self.reader.locate(x, "x")

        def evaluate(columns: slice, variant: Variant) -> np.ndarray:
            rates = self._at(positions[columns], variant)
            return rates * self.data.exposure_at(positions[columns]) if normalised else rates

        return self._rates(evaluate, layout, labels, normalised)

    def simulate_like(self, data: PointData, seed: Seed) -> PointData:
        rng = generator(seed)
        one = type(self)(self.data, self.draws.one(int(rng.integers(self.draws.size))))
        risks = one._members_risks()[0]
        points = data.simulated(lambda xy: risks.mean() * one._at(self.box.position(xy))[0], rng, self.draws.lattice)
        if self.data.members is None:
            return points
        return points.with_marks_of(rng.choice(len(risks), len(points), p=risks / risks.sum()))

    def log_score(self, new: Data) -> float:
        new, integral = self._integral_over(new)
        places, counts = np.unique(self.box.position(new.xy), axis=0, return_counts=True)
        return self._mean_likelihood(self._at, places, counts, integral)

    def pointwise(self, new: Data) -> Iterator[np.ndarray]:
        """A unit is one of some equal cells over the new window, in which the points' terms are added up."""
        new, integral = self._integral_over(new)
        grid = equal_cells(new.axes, {1: 64, 2: 16}.get(new.axes, 6))
        masses, cell = self._in_cells(new, grid), grid.cell_of(new.box.position(new.xy))
        terms, width = (
            -integral[:, None] * masses / np.maximum(masses.sum(axis=1, keepdims=True), 1e-300),
            max(1, self.block_values // self.draws.size),
        )
        for rows in (slice(first, first + width) for first in range(0, len(new), width)):
            with np.errstate(divide="ignore"):
                logs = np.log(self._at(self.box.position(new.xy[rows])) * self._mark_ratio(new, rows))
            terms += sum_by_group(logs.T, cell[rows], terms.shape[1]).T
        return iter([terms[:, terms.any(axis=0)]])

    def _in_cells(self, new: PointData, grid: Grid) -> np.ndarray:
        """Return numbers in proportion to each cell's integral. With a polygon or a raster, they sum over places."""
        cells = np.arange(grid.size)
        if new.polygon is None and self._is_plain:
            corners = [self.box.position(new.box.label(each)) for each in grid.corners(cells)]
            return self.draws.integral(np.stack(corners, axis=1))
        middles = (np.indices((_FINE, _FINE)).reshape(2, -1).T + 0.5) / _FINE
        middles, masses = middles[new.covers(new.box.label(middles))], np.zeros((len(cells), self.draws.size))
        for block in np.array_split(middles, 1 + len(middles) * self.draws.size // self.block_values):
            positions = self.box.position(new.box.label(block))
            rates = self._at(positions) * self._under(new)._ground.weight_at(positions)
            masses += sum_by_group(rates.T, grid.cell_of(block), len(cells))
        return masses.T

    def held_out_terms(self, held: Data) -> HeldOut:
        """A term is the mean intensity at a point."""
        assert isinstance(held, PointData)
        positions, rows = self.box.position(held.xy), np.arange(len(held))
        rates = self._averaged(
            lambda part, variant: self._at(positions[part], variant) * self._mark_ratio(held, part), rows, None
        )
        integral = held.replicates * float(self.mass(self.reader.region(None)).mean)
        with np.errstate(divide="ignore"):
            return HeldOut(np.log(rates.mean), np.ones(len(held)), integral)

    def _mark_ratio(self, points: PointData, rows: slice | np.ndarray) -> np.ndarray:
        """By how much the marks of these points multiply each draw's intensity."""
        return np.ones(())

    def _members_risks(self, members: slice = slice(None)) -> np.ndarray:
        """Each draw's relative risk for these members of the population, or for the one kind of point."""
        size = 1 if self.data.members is None else len(self.data.members)
        return np.ones((self.draws.size, size))[:, members]

    def _integral_over(self, new: Data) -> tuple[PointData, np.ndarray]:
        """Check new data, and return each draw's expected count in its window."""
        new = self._checked(new)
        return new, new.replicates * self._under(new)._masses(self.reader.region(new.window), slice(0, 1))[:, 0]

    def _checked(self, new: Data) -> PointData:
        if not isinstance(new, PointData):
            raise TypeError(f"new_data must be Points, not {new.kind}.")
        if new.axes != self.data.axes or not self.box.covers(np.stack([new.box.low, new.box.high])).all():
            window = new.describe_window()
            raise DataError(f"The new data's window is {window}, which the fitted {self.box} does not cover.")
        if new.beyond_one_map and not self.data.beyond_one_map:
            raise DataError(f"The new points have {new.beyond_one_map}, but the fitted ones have none.")
        return new

    def _under(self, new: PointData) -> Self:
        """Take the exposure of new data. If they have none, they were watched as the fitted ones were."""
        if new.exposure_map is None or new.exposure_map is self.data.exposure_map:
            return self
        if self.data.exposure_map is None:
            raise DataError("The new points have an exposure, but the fitted ones have none.")
        exposure = new.exposure_map.moved(new.box, self.box)
        return self._with(_ground=(self.data.raster or Raster.plain()).under(exposure, None))

    def _with(self, **changes: object) -> Self:
        """Copy the view, without the results that it has kept."""
        other = object.__new__(type(self))
        kept = {name: value for name, value in vars(self).items() if name not in ("_map", "_normaliser")}
        vars(other).update(kept | changes)
        return other

    def _masses(self, regions: Regions, columns: slice, variant: Variant = Variant.DRAWN) -> np.ndarray:
        if self._is_plain:
            return super()._masses(regions, columns, variant)
        if regions.outline is not None:
            return self._over_ground(regions.outline, variant)[:, None]
        result, pieces = np.zeros((self.draws.size, columns.stop - columns.start)), regions.pieces(columns)
        for index, owner in enumerate(pieces.owner):
            result[:, owner] += self._over_ground(Pieces(*(part[index : index + 1] for part in pieces)), variant)
        return result

    def _over_ground(self, region: Outline | Pieces, variant: Variant) -> np.ndarray:
        """Integrate every draw over a polygon or one box."""
        family = self.draws.family
        assert isinstance(family, HasRasterRegression)
        return self.draws.gather(
            type(family).raster_integral, family.prepare_raster(self._ground, region), variant=variant
        )

    @property
    def _is_plain(self) -> bool:
        """Whether the draws alone give the integrals. A user's own model takes no account of a raster."""
        has_raster = self._ground.covariates.design.size and isinstance(self.draws.family, HasRasterRegression)
        return not has_raster and self._ground.weights is None

    @property
    def lattice(self) -> Lattice | None:
        """The cells on which every draw is constant, apart from a raster's effect, if there are such."""
        return self.draws.lattice

    @property
    def per(self) -> str:
        """What the intensity is counted per."""
        return "unit area" if self.data.exposure_map is None else "unit of exposure"

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        middles, inside = self._cells
        volume = self.box.length if self.data.polygon is None else self.data.polygon.area
        return middles[inside], np.full(inside.sum(), volume / inside.sum())

    def profile(self) -> dict[str, Estimate]:
        return {"intensity": self.rate(self.box.label(landmarks(self.data)))}

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        from jaxpp.posterior.plots.map import new_maps

        one_of(kind, "For points, kind", ("intensity", "sd", "exceedance"))
        if kind == "sd":
            return self._draw(ax, lambda: self._map.sd, f"Posterior sd, points per {self.per}", color or "Purples")
        if ax is None:
            ax, beside = new_maps(self.data, 2)
            self.plot(beside, None, "sd")
        return self._draw(ax, lambda: self._map.mean, f"Posterior mean, points per {self.per}", color or "Blues")

    def plot_exceedance(self, ax: "Axes | None", color: "ColorType | None", threshold: float) -> "Axes":
        limit = as_positive(threshold, "threshold")
        label = f"Probability of over {limit:.4g} points per {self.per}"
        return self._draw(ax, lambda: self._map.probability_above(limit), label, color or "OrRd", "probability")

    def _draw(
        self,
        ax: "Axes | None",
        in_window: Callable[[], np.ndarray],
        label: str,
        colours: "ColorType",
        scale: "Scale" = "rate",
    ) -> "Axes":
        from jaxpp.posterior.plots.map import plot_map, require_plane

        require_plane(self.data)
        return plot_map(self.data, self.as_image(in_window()), label, ax, colours, scale)

    def as_image(self, values: np.ndarray) -> np.ndarray:
        """Lay out the values at the default places on their grid, with NaN outside the window."""
        image = np.full(self._cells[1].shape, np.nan)
        image[self._cells[1]] = values
        return image

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles of nearly square cells over the box, and which of them lie in the window."""
        sides = self.box.high - self.box.low
        cells = 256 if len(sides) == 1 else _CELLS
        counts = np.clip(
            np.round(sides * (cells / sides.prod()) ** (1 / len(sides))), min(16, cells ** (1 / len(sides))), 256
        )
        if self.lattice is not None:  # Cut each of its cells into whole parts, which a raster needs more of.
            own = np.array(self.lattice[: len(sides)])
            counts = own * np.maximum((np.floor if self.data.raster is None else np.ceil)(counts / own), 1)
        middles = self.box.label((np.moveaxis(np.indices(counts.astype(int)), 0, -1) + 0.5) / counts.astype(int))
        return middles, self.data.covers(middles)

    @cached_property
    def _map(self) -> Estimate:
        return self.rate(self._cells[0][self._cells[1]])

    def _at(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        if positions.shape[1] == 2 and len(positions) >= 128 and self.draws.lattice is None:
            (x, column), (y, row) = (np.unique(line, return_inverse=True) for line in positions.T)
            if len(x) * len(y) <= 4 * len(positions):
                return (self.draws.on_grid(x, y, variant)[column, row] / self.box.length).T
        return self.draws.intensity(positions, variant) / self.box.length
