"""A posterior that is a random measure with no intensity."""

import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxpp.data.arguments import Seed, Times
from jaxpp.data.event_data import EventData
from jaxpp.data.grid import Grid
from jaxpp.data.interface import Data
from jaxpp.data.overlay import Partition, joined
from jaxpp.data.point_data import PointData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.thinning import generator
from jaxpp.hyperparameters import one_of
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.models.closed_form import NO_INTENSITY, RandomMeasure
from jaxpp.posterior.diagnostics.landmarks import WATCHED_POSITIONS
from jaxpp.posterior.estimates.arithmetic import DrawsForEachQuery
from jaxpp.posterior.estimates.bands import POSITIVE, PROBABILITY
from jaxpp.posterior.estimates.closed_form import Masses
from jaxpp.posterior.estimates.columns import Evaluate
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views import new_histories
from jaxpp.posterior.views.hazards import Hazards, OfMeasure
from jaxpp.posterior.views.regions import BoxReader, LineReader, Regions
from jaxpp.posterior.views.view import View
from jaxpp.storage.fits import Seeded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_VALUES = 1 << 27


@dataclass(frozen=True, eq=False)
class _Query:
    """Evaluates the masses of some regions, from draws on `cells` that are made when first needed."""

    regions: Regions
    survival: bool
    cells: Callable[[], tuple[Partition, np.ndarray]]

    def __call__(self, columns: slice) -> np.ndarray:
        grid, masses = self.cells()
        totals = masses @ grid.coverage(self.regions.pieces(columns), columns.stop - columns.start).T
        return np.exp(-totals) if self.survival else totals


class MeasureView(View, DrawsForEachQuery):
    """Each query draws afresh on the cells that it cuts. Queries that are combined draw again, on the cells of all."""

    def __init__(self, closed_form: RandomMeasure, shape: tuple[int, int], seed: np.ndarray) -> None:
        self.data, self.closed_form, self.shape, self.seed = closed_form.data, closed_form, shape, seed
        self.reader = (
            BoxReader(closed_form.data)
            if isinstance(closed_form.data, PointData)
            else LineReader(closed_form.data, np.array([0.0, 1.0]))
        )

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        raise ValueError(NO_INTENSITY)

    def hazards(self) -> Hazards:
        return self._hazards if isinstance(self.data, SubjectData) else super().hazards()

    def log_score(self, new: Data) -> float:
        raise ValueError(f"log_score needs an intensity. {NO_INTENSITY}")

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        query = _Query(regions, survival, functools.cache(lambda: self._draw_cells([regions])))
        support = PROBABILITY if survival else POSITIVE
        sampled = Estimate(query, self.shape, regions.layout, regions.labels, fit=self, support=support)
        return Masses(self.closed_form, regions).estimate(sampled, survival=survival)

    def drawn_together(self, queries: Sequence[_Query]) -> list[Evaluate]:
        cells = functools.cache(lambda: self._draw_cells([query.regions for query in queries]))
        return [replace(query, cells=cells) for query in queries]

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        return Masses(self.closed_form, region, replicates).count(self.mass(region))

    def simulate_like(self, data: Data, seed: Seed) -> Data:
        rng = generator(seed)
        if isinstance(data, PointData):
            return data.with_events(data.box.label(self.closed_form.predict(data.replicates, rng)))
        if isinstance(data, SubjectData):
            edges, spells = new_histories.grid_for(data), len(data.exit)
            curve = np.append(0, np.cumsum(rng.gamma(*self.closed_form.cell_gammas(Grid((edges,))))))
            truth = new_histories.RowCurves(edges, curve[None], np.zeros(spells, int), np.ones(spells))
            return new_histories.simulate_from(data, truth, Poisson(), rng)
        assert isinstance(data, EventData)
        # Simulate as if every cycle that the window touches were watched with the most effort, then keep what was seen.
        effort = data.summed_effort
        most = data.replicates * effort.heights.max()
        line, (starts, ends) = data.timeline, data.intervals.T
        if line.period is None:
            times = np.minimum(line.start + self.closed_form.predict(most, rng)[:, 0] * line.length, line.end)
        else:
            first, last = np.floor(line.clock.wall(np.array([line.start, line.end]), line.period) / line.period)
            phases = self.closed_form.predict(most * (last - first + 1), rng)[:, 0]
            times = line.clock.from_wall(
                (rng.integers(first, last + 1, len(phases)) + phases) * line.period, line.period
            )
        if data.effort is not None:
            times = times[rng.uniform(0, effort.heights.max(), len(times)) < effort.at(times)]
        part = np.searchsorted(starts, times, side="right") - 1
        return data.with_events(np.sort(times[(part >= 0) & (times <= ends[part])]))

    def constants(self) -> Mapping[str, object]:
        return self.closed_form.constants()

    def contents(self) -> Seeded:
        return Seeded(self.closed_form, self.seed)

    def profile(self) -> dict[str, Estimate]:
        if not isinstance(self.reader, LineReader):
            return {}
        return {"cumulative": self.mass(self.reader.up_to_positions(WATCHED_POSITIONS))}

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        from jaxpp.posterior.plots.curve import plot_curve
        from jaxpp.posterior.plots.map import plot_map, require_plane

        if not isinstance(self.data, PointData):
            assert isinstance(self.reader, LineReader)
            one_of(kind, "On a line, kind", ("intensity", "cumulative", "survival"))
            edges, kind = np.linspace(0, 1, 513), kind if kind == "survival" else "cumulative"
            estimate = self.mass(self.reader.up_to_positions((edges[1:] + edges[:-1]) / 2), survival=kind == "survival")
            return plot_curve(self.data, edges, estimate, ax, color, steps=True, kind=kind)
        one_of(kind, "For a GammaProcess in space, kind", ("intensity",))
        require_plane(self.data)
        grid = Grid((np.linspace(0, 1, 1 + int(np.clip(np.sqrt(len(self.data) / 4), 2, 64))),) * 2)
        shape, scale = self.closed_form.cell_gammas(grid)
        return plot_map(self.data, (shape * scale).reshape(grid.shape), "Expected count in each cell", ax)

    @functools.cached_property
    def _hazards(self) -> Hazards:
        assert isinstance(self.data, SubjectData)
        return OfMeasure(self.data, self.closed_form, self.shape, self.seed)

    def _draw_cells(self, regions: list[Regions]) -> tuple[Partition, np.ndarray]:
        pieces = joined([each.pieces(slice(None)) for each in regions])
        grid, size = self.closed_form.grid(pieces), self.shape[0] * self.shape[1]
        if size * grid.size > _MOST_VALUES:
            raise MemoryError(
                f"{size:,} joint draws on the {grid.size:,} cells that these regions cut would not fit in a gigabyte. "
                "Ask about fewer regions at once, or fit with a lower num_samples."
            )
        rng = np.random.default_rng([*self.seed, zlib.crc32(grid.fingerprint)])
        shape, scale = self.closed_form.cell_gammas(grid)
        return grid, rng.gamma(shape, scale, (size, len(shape)))
