"""A posterior that is a random measure with no intensity."""

import functools
import zlib
from typing import Any

import numpy as np

from jaxpp.data.points import Points
from jaxpp.data.subjects import Subjects
from jaxpp.data.thinning import generator
from jaxpp.hyperparameters import one_of
from jaxpp.models.gamma_process.cells import Grid
from jaxpp.models.gamma_process.measure import GammaMeasure
from jaxpp.models.gamma_process.model import NO_INTENSITY
from jaxpp.posterior import subjects
from jaxpp.posterior.counts import PredictiveCount
from jaxpp.posterior.diagnostics import WATCHED_POSITIONS
from jaxpp.posterior.estimate import Estimate
from jaxpp.posterior.exact import Masses
from jaxpp.posterior.regions import BoxReader, LineReader, Regions
from jaxpp.posterior.view import View

_MOST_VALUES = 1 << 27


class MeasureView(View):
    """Each query draws afresh on the cells that it cuts, so draws are joint within a query and not between two."""

    def __init__(self, law: GammaMeasure, shape: tuple[int, int], seed: np.ndarray) -> None:
        self.data, self.law, self.shape, self.seed = law.data, law, shape, seed
        self.reader = (
            BoxReader(law.data) if isinstance(law.data, Points) else LineReader(law.data, np.array([0.0, 1.0]))
        )

    def rate(self, x: Any, *, normalised: bool = False) -> Estimate:
        raise ValueError(NO_INTENSITY)

    def log_score(self, new: Any) -> float:
        raise ValueError(f"log_score needs an intensity. {NO_INTENSITY}")

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        cells = functools.cache(lambda: self._draw_cells(regions))

        def evaluate(columns: slice) -> np.ndarray:
            grid, masses = cells()
            totals = masses @ grid.coverage(regions.pieces(columns), columns.stop - columns.start).T
            return np.exp(-totals) if survival else totals

        sampled = Estimate(evaluate, self.shape, regions.layout, regions.labels)
        return Masses(self.law, regions).estimate(sampled, survival=survival)

    def count(self, region: Regions) -> PredictiveCount:
        return Masses(self.law, region).count(self.mass(region))

    def simulate(self, seed: Any) -> Any:
        rng, data = generator(seed), self.data
        if isinstance(data, Points):
            return data._like(data._box.label(self.law.predict(data.replicates, rng)))
        if isinstance(data, Subjects):
            edges, spells = subjects.grid_for(data), len(data._exit)
            curve = np.append(0, np.cumsum(rng.gamma(*self.law.cell_gammas(Grid((edges,))))))
            return subjects.simulate(data, edges, curve[None], np.zeros(spells, int), np.ones(spells), rng)
        # Simulate as if every cycle that the window touches were watched with the most effort, then keep what was seen.
        effort = data._total_effort
        most = data.replicates * effort.heights.max()
        line, (starts, ends) = data._timeline, data._intervals.T
        if line.period is None:
            times = np.minimum(line.start + self.law.predict(most, rng)[:, 0] * line.length, line.end)
        else:
            first, last = np.floor(line.clock.wall(np.array([line.start, line.end]), line.period) / line.period)
            phases = self.law.predict(most * (last - first + 1), rng)[:, 0]
            times = line.clock.from_wall(
                (rng.integers(first, last + 1, len(phases)) + phases) * line.period, line.period
            )
        if data._effort is not None:
            times = times[rng.uniform(0, effort.heights.max(), len(times)) < effort.at(times)]
        part = np.searchsorted(starts, times, side="right") - 1
        return data._like(np.sort(times[(part >= 0) & (times <= ends[part])]))

    def constants(self) -> dict[str, Any]:
        return {name: value for name in ("shape", "scale") if not callable(value := getattr(self.law, name))}

    def profile(self) -> dict[str, Estimate]:
        if isinstance(self.data, Points):
            return {}
        return {"cumulative": self.mass(self.reader.up_to_positions(WATCHED_POSITIONS))}

    def plot(self, ax: Any, color: Any, kind: str) -> Any:
        from jaxpp.posterior.plot_curve import plot_curve
        from jaxpp.posterior.plot_map import plot_map, require_plane

        if not isinstance(self.data, Points):
            one_of(kind, "On a line, kind", ("intensity", "cumulative", "survival"))
            edges, kind = np.linspace(0, 1, 513), kind if kind == "survival" else "cumulative"
            estimate = self.mass(self.reader.up_to_positions((edges[1:] + edges[:-1]) / 2), survival=kind == "survival")
            return plot_curve(self.data, edges, estimate, ax, color, steps=True, kind=kind)
        one_of(kind, "For a GammaProcess in space, kind", ("intensity",))
        require_plane(self.data)
        grid = Grid((np.linspace(0, 1, 1 + int(np.clip(np.sqrt(len(self.data) / 4), 2, 64))),) * 2)
        shape, scale = self.law.cell_gammas(grid)
        return plot_map(self.data, (shape * scale).reshape(grid.shape), "Expected count in each cell", ax)

    def _draw_cells(self, regions: Regions) -> tuple[Grid, np.ndarray]:
        grid, size = self.law.grid(regions.pieces(slice(None))), self.shape[0] * self.shape[1]
        if size * (cells := np.prod(grid.shape, dtype=float)) > _MOST_VALUES:
            raise MemoryError(
                f"{size:,} joint draws on the {cells:,.0f} cells that these regions cut would not fit in a gigabyte. "
                "Ask about fewer regions at once, or fit with a lower num_samples."
            )
        rng = np.random.default_rng([*self.seed, zlib.crc32(np.concatenate(grid.cuts).tobytes())])
        shape, scale = self.law.cell_gammas(grid)
        return grid, rng.gamma(shape, scale, (size, len(shape)))
