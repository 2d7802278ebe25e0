"""A posterior map that is a product of effects, over places, groups and time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Region, Seed, Table, Times
from jaxpp.data.grid import Grid, equal_cells
from jaxpp.data.interface import Data
from jaxpp.data.lattice import Lattice, Overlay
from jaxpp.data.line_data import LineData
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline
from jaxpp.data.rows import GROUP, TIME
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import Pieces
from jaxpp.errors import DataError
from jaxpp.models.effects import PLACE, SLICES, HasTerms
from jaxpp.numerics.either import sum_by_group
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.effects import WithEffects
from jaxpp.posterior.views.new_points import OneMap, simulate_points
from jaxpp.posterior.views.regions import LineReader
from jaxpp.posterior.views.regression import one_or_stacked
from jaxpp.posterior.views.risks import read_by_name
from jaxpp.posterior.views.span import Span
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import HeldOut, View

_BLOCK_VALUES = 1 << 22


class MapOfTerms(WithEffects, Surface):
    """A covariate that is not `given` is read from the raster, and the groups stand at their average.

    Unless a time is given, an intensity is the average over the time window, and a count is for all of that.
    """

    def __init__(self, data: PointData, draws: Draws) -> None:
        assert isinstance(draws.family, HasTerms)
        super().__init__(data, draws)
        self.terms = draws.family.fitted_terms(data, draws.flat)
        self.given_values: dict[str, Any] = {}
        self._duration = 1.0 if data.times is None else data.times.timeline.length
        self._raster_frame = data.ground.covariates.coding.decode(data.ground.covariates.design)
        self.is_changing = any(TIME in effect.by for effect in self.terms.effects if effect.kind == "field")
        self.span = Span.instant(0.5, 1.0) if data.times is None else self._span_of(None)

    @property
    def lattice(self) -> Lattice:
        assert self.terms.lattice is not None
        return self.terms.lattice

    @property
    def per(self) -> str:
        return super().per + ("" if self.data.times is None else f" and {self.times.unit or 'unit of time'}")

    @property
    def times(self) -> LineData:
        if self.data.times is None:
            raise ValueError("These points have no times, so leave `time` unset.")
        return self.data.times

    @cached_property
    def time_reader(self) -> LineReader:
        return LineReader(self.times, self.draws.family.reach())

    def with_draws(self, count: int) -> Self:
        other = type(self)(self.data, self.draws.spread(count))
        other.given_values, other.span = self.given_values, self.span
        return other

    def given(self, covariates: Table | None) -> View:
        if covariates is None or not len(self.terms.frame.columns):
            return super().given(covariates)
        frame = read_by_name(covariates, self.terms)
        if not (names := [name for name in frame if name in self.terms.frame]):
            raise DataError(f"covariates must name some of the fit's: {', '.join(map(repr, self.terms.frame))}.")
        views = [self._with(given_values=row) for row in frame[names].to_dict("records")]
        for view in views:  # A wrong level should fail now.
            self.terms.log_risks(view._frame_at(np.full((1, 2), 0.5)))
        return one_or_stacked([*views])

    def at_time(self, time: Times | None) -> View:
        if time is None:
            return self
        positions = self.time_reader.locate(time, "time").ravel()
        return one_or_stacked([self._with(span=Span.instant(each, 1 / self._duration)) for each in positions])

    def during(self, time: Region | None) -> View:
        return self.at_time(time) if np.asarray(time, object).ndim == 0 else self._with(span=self._span_of(time))

    def relative_rate(self) -> Estimate:
        """Return the default map over its own total. Unlike a density, it is positive where the exposure is 0."""
        return self.rate(None) / self.mass(self._whole())

    def read_places(self, x: Times | None) -> tuple[pd.DataFrame, pd.Index, tuple[int, ...]]:
        positions, layout, labels = self.reader.locate(self._cells[0][self._cells[1]] if x is None else x, "x")
        return self._frame_at(positions)[list(PLACE)], labels, layout.shape

    def notes(self) -> list[str]:
        notes = super().notes()
        by = {name for effect in self.terms.effects if effect.kind == "field" for name in effect.by}
        if self.data.group is not None:
            notes.append("Maps and counts are for the average of the groups.")
            if GROUP not in by:
                notes.append("The groups' maps are taken to have one shape. To let them differ, add Field(by='group').")
        if self.data.times is not None:
            notes.append("Maps are averages over the time window, and counts are for all of it.")
            if not self.is_changing and not any(effect.kind in ("trend", "cycle") for effect in self.terms.effects):
                notes.append("The rate is taken to be constant in time. To let it change, add Trend().")
        return notes

    def expected_events(self) -> np.ndarray:
        return self.expected_in(equal_cells(2, 1)).sum(axis=(1, 2, 3))

    def expected_in(self, grid: Grid, data: PointData | None = None) -> np.ndarray:
        """Return the (draws, groups, slices, cells) counts, for the fitted data or for others in the same units."""
        data = self.data if data is None else data
        view, region = self._observing(data), self.reader.region(data.window)
        cuts = self.box.position(data.box.label(np.transpose(grid.cuts))).T
        parts, cell = view._parts_by_cell(list(cuts), region.outline or region.pieces(slice(None)))
        found = np.zeros((len(groups := view._groups()), view.span.slices.max() + 1, grid.size, self.draws.size))
        for own, group in zip(found, groups, strict=True):
            for block, rates in group._in_blocks(parts):
                for in_slice, each in zip(own, rates, strict=True):
                    in_slice += sum_by_group(each * parts.areas[block, None], cell[block], grid.size)
        return data.replicates * np.moveaxis(found, -1, 0)

    def expected_over_time(self, totals: np.ndarray) -> np.ndarray:
        """Share the (draws, groups, slices) totals out among the span's cells, which are then the last axis."""
        curves = np.stack([group._in_cells_of_time().T for group in self._groups()], axis=1)
        in_slices = curves @ np.eye(totals.shape[-1])[self.span.slices]
        return curves * (totals / in_slices)[..., self.span.slices]

    def simulate_like(self, data: PointData, seed: Seed) -> PointData:
        rng = generator(seed)
        one = type(self)(self.data, self.draws.one(int(rng.integers(self.draws.size))))
        parts, groups = self.lattice.overlay(data.ground, data.outline).merged(), one._groups()
        rates = [np.hstack([[*by_slice] for _, by_slice in group._in_blocks(parts)])[..., 0] for group in groups]
        curves = [group._in_cells_of_time()[:, 0] for group in groups]
        return simulate_points(data, OneMap(self.lattice, parts, np.array(rates), one.span, np.array(curves)), rng)

    def log_score(self, new: Data) -> float:
        from scipy.special import logsumexp

        return float(logsumexp(next(self.pointwise(new)).sum(axis=1)) - np.log(self.draws.size))

    def pointwise(self, new: Data) -> Iterator[np.ndarray]:
        """A unit is one of some equal cells over the new window, with all its groups and times."""
        new, grid = self._aligned(new), equal_cells(2, 16)
        terms, cell = -self.expected_in(grid, new).sum(axis=(1, 2)), grid.cell_of(new.box.position(new.xy))
        for rows, logs in self._at_points(new):
            terms += sum_by_group(logs, cell[rows], grid.size).T
        return iter([terms[:, terms.any(axis=0)]])

    def held_out_terms(self, held: Data) -> HeldOut:
        held = self._aligned(held)
        means = np.concatenate([np.empty(0), *(np.exp(logs).mean(axis=1) for _, logs in self._at_points(held))])
        integral = self.expected_in(equal_cells(2, 1), held).sum() / self.draws.size
        return HeldOut(np.log(means), np.ones(len(held)), float(integral))

    def light_tailed(self) -> bool:
        return False

    def _read_covariates(self, covariates: Table | None) -> pd.DataFrame:
        """A changing field is read at the view's time, if it has just one."""
        frame = super()._read_covariates(covariates)
        return (
            frame.assign(**{TIME: self.span.middles[0]}) if len(self.span.middles) == 1 and self.is_changing else frame
        )

    def _groups(self) -> list[Self]:
        if self.data.group is None:
            return [self]
        return [self._with(given_values={GROUP: level}) for level in self.data.group.categories]

    def _span_of(self, region: Region | None) -> Span:
        pieces = self.time_reader.region(region).pieces(slice(None))
        return Span.of(pieces, self.terms.step, SLICES if self.is_changing else 1)

    def _aligned(self, new: Data) -> PointData:
        """Check new data, and put their times on the fitted clock."""
        new = self._checked(new)
        if new.beyond_one_map != self.data.beyond_one_map:
            raise DataError(f"The fitted points have {self.data.beyond_one_map}, so new_data need just those too.")
        return new if self.data.times is None else replace(new, times=self.data.times.aligned(new.times))

    def _observing(self, data: PointData) -> Self:
        """Take the exposure and the time window of some data."""
        view = self._under(data)
        return view if data.times is None else view._with(span=self._span_of(data.times.window))

    def _frame_at(self, positions: np.ndarray) -> pd.DataFrame:
        return self._frame_of(self.lattice.cell_of(positions), self._ground.unit_at(positions))

    def _frame_of(self, cells: np.ndarray, units: np.ndarray) -> pd.DataFrame:
        places = dict(zip(PLACE, self.lattice.middles(cells).T, strict=True))
        return self._raster_frame.iloc[units].reset_index(drop=True).assign(**places, **self.given_values)

    def _in_cells_of_time(self) -> np.ndarray:
        """Return the (cells, draws) integrals of the constant times the curves."""
        frame = pd.DataFrame(index=range(len(self.span.middles))).assign(**self.given_values)
        return np.exp(self.terms.log_curves(self.span.middles, frame)) * self.span.lengths[:, None]

    def _by_slice(self, frame: pd.DataFrame, totals: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the (places, draws) integrals over each slice, given the `totals` of the curves in those."""
        risks = np.exp(self.terms.log_risks(frame))
        for total, change in zip(totals, self.terms.log_changes(self.span.slice_times, frame), strict=True):
            yield risks * total * np.exp(change)

    def _totals(self) -> np.ndarray:
        return sum_by_group(self._in_cells_of_time(), self.span.slices, self.span.slices.max() + 1)

    def _in_blocks(self, parts: Overlay) -> Iterator[tuple[slice, Iterator[np.ndarray]]]:
        totals = self._totals()
        for block in self._blocks(len(parts.cells)):
            yield block, self._by_slice(self._frame_of(parts.cells[block], parts.units[block]), totals)

    def _blocks(self, count: int) -> list[slice]:
        width = min(max(1, _BLOCK_VALUES // self.draws.size), 8192)
        return [slice(first, first + width) for first in range(0, count, width)]

    def _at(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        totals = self._totals() / (self.span.lengths.sum() * self._duration * self.box.length)
        rates = [
            sum(self._by_slice(self._frame_at(positions[block]), totals)) for block in self._blocks(len(positions))
        ]
        return np.vstack([np.empty((0, self.draws.size)), *rates]).T

    def _at_points(self, points: PointData) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the (points, draws) log intensities, each at its own group and time."""
        times = np.zeros(len(points))
        if points.times is not None:
            times = self.time_reader.locate_readings(points.times.readings, "new_data")
        for block in self._blocks(len(points)):
            frame = self._frame_at(self.box.position(points.xy[block]))
            frame = frame if points.group is None else frame.assign(**{GROUP: points.group[block]})
            frame = frame.assign(**{TIME: times[block]}) if self.is_changing else frame
            yield block, self.terms.log_rates(times[block], frame) - np.log(self._duration * self.box.length)

    @property
    def _is_plain(self) -> bool:
        return False

    @cached_property
    def _normaliser(self) -> np.ndarray:
        """A density is that of a point's place, and so is not per unit of time."""
        return self._masses(self._whole(), slice(0, 1)) / (self.span.lengths.sum() * self._duration)

    def _over_ground(self, region: Outline | Pieces, variant: Variant) -> np.ndarray:
        parts = self.lattice.overlay(self._ground, region)
        masses = [parts.areas[block] @ each for block, rates in self._in_blocks(parts) for each in rates]
        return np.sum([np.zeros(self.draws.size), *masses], axis=0)

    def _parts_by_cell(self, cuts: list[np.ndarray], region: Outline | Pieces) -> tuple[Overlay, np.ndarray]:
        """Cut a region along these lines too, and return the number of the cell between them that each part is in."""
        ground, units = self._ground, len(self._ground.areas)
        finer = ground.cut_along(cuts)
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in finer.edges)
        column, row = (np.searchsorted(own[1:-1], middles) for own, middles in zip(cuts, (x, y), strict=True))
        cell = column[:, None] * (len(cuts[1]) - 1) + row
        # Each pair of a cell and a unit gets a number, as if it were a unit.
        parts = self.lattice.overlay(replace(finer, units=cell * units + finer.units), region)
        return parts._replace(units=parts.units % units), parts.units // units
