"""How points lie for the parts of `Additive`: as a table of counts, with a column for each part of the map.

Those parts are the cells of a lattice, cut again by any raster. The table has a row for each group, and if the map
changes, for each slice of time too.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxpp.data.clock import Clock
from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.data.rows import GROUP
from jaxpp.data.timeline import Timeline
from jaxpp.errors import DataError
from jaxpp.likelihoods.cells import Cells, Predictor, Quadratic
from jaxpp.likelihoods.design import Design
from jaxpp.likelihoods.lattice_design import LatticeDesign, PlaneWaves
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.table import Table
from jaxpp.likelihoods.table_in_time import TableInTime
from jaxpp.machine import require_memory
from jaxpp.models.effects import PLACE, SLICES
from jaxpp.numerics.arrays import as_leaf
from jaxpp.terms.additive.curves import Changing, Intercept, Waves
from jaxpp.terms.additive.grid import Grid
from jaxpp.terms.additive.inputs import Inputs, in_groups
from jaxpp.terms.additive.layouts import Layout, OfRows, Placed
from jaxpp.terms.additive.parts import Part, WallClock
from jaxpp.terms.additive.setting import Plane, Setting
from jaxpp.terms.catalogue import Cycle, Stated, Trend, changes_with_time

_SIDE = 63  # of the lattice, which then has about four cells to the shortest wave
_BYTES_A_CELL = 1500
_FEW_LEVELS = 4


class OfPoints(Layout):
    def __init__(
        self, data: PointData, like: PointData, terms: Sequence[Stated], inputs: Inputs, likelihood: Likelihood
    ) -> None:
        _check(data, terms)
        self.lattice = lattice = Lattice.nearly_square(data.box, _SIDE)
        self.likelihood, self.events = likelihood, len(data)
        # A few levels mix better as shared weights, and a curve by group has to be among those.
        is_few = max(map(len, inputs.levels.values()), default=0) <= _FEW_LEVELS
        self.has_groups = not is_few and not any(isinstance(term, Trend | Cycle) and term.by for term in terms)
        of_points = self._lay_out_time(data, like, terms, inputs)

        parts = lattice.overlay(data.ground, data.outline).merged()
        groups, slices = 1 if data.group is None else len(data.group.categories), len(self._slice_times)
        shape = groups * slices, len(parts.cells)
        remedy = "Give a coarser raster, or fewer groups."
        require_memory(_BYTES_A_CELL * shape[0] * shape[1], f"A table of {shape[0] * shape[1]:,} cells", remedy)
        rows = of_points + (0 if data.group is None else slices * data.group.codes.astype(int))
        self._counts = np.zeros(shape)
        np.add.at(self._counts, (rows, lattice.parts_of_points(data, parts)), 1)
        self._exposure = data.replicates * np.outer(np.tile(self._in_slices.sum(axis=0), groups), parts.areas)

        covariates = data.ground.covariates
        frame = covariates.coding.decode(covariates.design[parts.units])
        frame[list(PLACE)] = self._places = lattice.middles(parts.cells)
        self._frame = in_groups(frame.iloc[np.tile(np.arange(len(frame)), slices)], data.group)
        self._grid = Grid(shape, *np.divmod(np.arange(len(self._frame)), shape[1]))

        self._cells = parts.cells
        cells, which = np.unique(parts.cells, return_inverse=True)
        sides, exposure = data.box.high - data.box.low, np.bincount(which, parts.areas)
        plane = Plane(sides / sides.max(), lattice.middles(cells), exposure / exposure.sum(), len(like))
        total = groups * like.total_exposure * self._in_slices.sum()
        self.setting = self.setting._replace(exposure=total, plane=plane)

    def _lay_out_time(self, data: PointData, like: PointData, terms: Sequence[Stated], inputs: Inputs) -> np.ndarray:
        """Cut the time window into short cells, and deal those out to the slices. Returns each point's slice."""
        if data.times is None:
            line = Timeline(Clock(), 0.0, 1.0, None)
            self.setting, self.clock = Setting(line, inputs, 1.0, np.zeros(1), np.arange(2.0), 1.0), WallClock.of(line)
            self.step, self._in_slices, self._slice_times = 1.0, np.ones((1, 1)), np.zeros(1)
            return np.zeros(len(data), int)
        usual = data.times if like.times is None else like.times
        self._in_time = rows = OfRows(data.times, usual, terms, inputs, self.likelihood)
        self.setting, self.clock, self.step = rows.setting, rows.clock, rows.step
        count = SLICES if any(map(changes_with_time, terms)) else 1
        of_cells = np.unique((rows.times * count).astype(int), return_inverse=True)[1]
        self._in_slices = rows.exposure[0][:, None] * np.eye(of_cells.max() + 1)[of_cells]
        self._slice_times = rows.times @ self._in_slices / self._in_slices.sum(axis=0)
        return of_cells[np.searchsorted((rows.times[1:] + rows.times[:-1]) / 2, _spread_times(data))]

    def designs_of(self, part: Part) -> list[Design]:
        if _is_curve(part):
            return self._in_time.designs_of(part)
        if not isinstance(term := part.term, Changing):
            return self._on_grid(part, self._grid, np.zeros(len(self._frame)), self._frame)
        in_space = self._grid.design(term.in_space, self._places[self._grid.time] / part.scale[:2], None, 1)
        cosines = np.resize(term.in_time(self._slice_times), (self._grid.shape[0], len(term.gains)))
        return [
            replace(in_space, functions=in_space.functions * gains[:, None, None], multiplier=as_leaf(cosine[:, None]))
            for gains, cosine in zip(term.gains, cosines.T, strict=True)
        ]

    def cells(self, placed: Sequence[Placed], earlier: Cells | None) -> Table:
        cosines = itertools.count()  # The changing map has a design for each.
        in_space = [
            each._replace(design=self._on_lattice(each, cosines)) if each.part.is_field else each
            for each in placed
            if not _is_curve(each.part)
        ]
        table = self._table(in_space, self._counts, self._exposure, earlier)
        curves = [each.design for each in placed if _is_curve(each.part)]
        return TableInTime.around(table, curves, self._in_time.counts, self._in_slices) if curves else table

    def _on_lattice(self, placed: Placed, cosines: Iterator[int]) -> LatticeDesign:
        (part, design, _), term = placed, placed.part.term
        assert isinstance(term, Waves | Changing) and self.lattice is not None
        if isinstance(term, Changing):
            gains = term.gains[next(cosines)]
            amplitudes, constants = gains[::2], gains * term.centring[0]
        else:
            amplitudes, constants = term.amplitudes, term.centring[0]
        cells = self._cells if design.index is None else np.unique(self._cells)
        frequencies = term.frequencies / part.scale[:2, None]
        return LatticeDesign.like(design, PlaneWaves.of(self.lattice, cells, frequencies, amplitudes, constants))

    def derivatives(self, cells: Cells, predictor: Predictor, likelihood: Likelihood) -> dict[bool, Quadratic]:
        assert isinstance(cells, Table)
        found = {False: cells.derivatives(predictor, likelihood)}
        if isinstance(cells, TableInTime):
            found[True] = cells.in_cells_of_time(predictor, likelihood)
        return found


def _is_curve(part: Part) -> bool:
    return part.varies_in_time and not isinstance(part.term, Intercept)


def _spread_times(data: PointData) -> np.ndarray:
    """Return the points' positions in time. Rounded ones are spread over their intervals, at random among ties."""
    assert data.times is not None
    spread = np.sort(np.concatenate([np.empty(0), *data.times.positions()]))
    order = np.lexsort([np.random.default_rng(0).random(len(data)), data.times.readings])
    return spread[np.argsort(order)]


def _check(data: PointData, terms: Sequence[Stated]) -> None:
    if data.axes != 2:
        raise DataError(f"Additive takes points in a plane, and these have {data.axes} axes. Use KernelMixture.")
    if data.marks is not None:
        raise DataError("Additive takes no marks. Use LogGaussian, or give a mark that has a few levels as `group`.")
    for term in (term for term in terms if isinstance(term, Trend | Cycle) or changes_with_time(term)):
        if data.times is None:
            raise DataError(f"{term!r} needs a time for each point. Give those to the Points as `time`.")
        if isinstance(term, Trend | Cycle) and term.by not in (None, GROUP):
            raise DataError(f"For points, {term!r} can be only by 'group'. For a map that changes, use Field('time').")
