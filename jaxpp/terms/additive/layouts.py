"""How the data lie for the parts of `Additive`: as a table of counts, or as subjects who each follow a curve."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.event_data import EventData
from jaxpp.data.lattice import Lattice
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.values import refuse_rows
from jaxpp.errors import DataError
from jaxpp.likelihoods.cells import Cells, Predictor, Quadratic
from jaxpp.likelihoods.design import Design, fewest
from jaxpp.likelihoods.histories import histories_of
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.subjects import SubjectsInParts
from jaxpp.likelihoods.table import Table
from jaxpp.machine import require_memory
from jaxpp.models import binning
from jaxpp.numerics.arrays import as_leaf
from jaxpp.terms.additive.cells import periods_of, rows_of
from jaxpp.terms.additive.curves import Intercept, Offsets
from jaxpp.terms.additive.grid import Grid
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.additive.parts import Part, WallClock, counted_in_bins
from jaxpp.terms.additive.setting import Setting
from jaxpp.terms.catalogue import Cycle, Stated, Trend
from jaxpp.terms.linear import Linear

_BINS_A_PERIOD, _MOST_BINS = 24, 2048
_MOST_VALUES = 256  # of a number whose effect changes with time. More are rounded onto so many, in that term alone.
_BYTES_A_CELL = 6000  # of the curves, each of which has a row of some hundred functions


class Placed(NamedTuple):
    """A design whose weights have their places among all."""

    part: Part
    design: Design
    in_groups: bool


class Layout(ABC):
    has_groups: bool  # whether one covariate's levels can be treated as independent groups

    setting: Setting
    clock: WallClock
    likelihood: Likelihood
    events: float  # in all
    step: float  # as in `FittedTerms`
    lattice: Lattice | None = None

    @abstractmethod
    def designs_of(self, part: Part) -> list[Design]:
        """Evaluate a part's functions. Its weights are not yet placed."""

    @abstractmethod
    def cells(self, placed: Sequence[Placed], earlier: Cells | None) -> Cells:
        """Put the data and the designs together. `earlier` ones had fewer waves."""

    @abstractmethod
    def derivatives(self, cells: Cells, predictor: Predictor, likelihood: Likelihood) -> dict[bool, Quadratic]:
        """Return those in each cell of the grid on which a part lies, by whether that `varies_in_time`."""

    def _table(
        self, placed: Sequence[Placed], counts: np.ndarray, exposure: np.ndarray, earlier: Cells | None
    ) -> Table:
        shared, of_groups = ([each.design for each in placed if each.in_groups == kind] for kind in (False, True))
        table = Table.of(shared, of_groups, counts, exposure, self.likelihood)
        return table.with_variance(np.asarray(earlier.variance)) if isinstance(earlier, Table) else table

    def _on_grid(self, part: Part, grid: Grid, positions: np.ndarray, frame: pd.DataFrame) -> list[Design]:
        inputs = self.setting.inputs
        arguments = part.arguments(positions, frame, inputs, self.clock)
        if isinstance(part.term, Linear):
            return [grid.linear(column) for column in arguments.T]
        level = inputs.numbered_levels(frame, part.by)[0] if part.by and part.levels else None
        arguments = 0 * arguments if isinstance(part.term, Offsets | Intercept) else arguments
        design = grid.design(part.term, arguments, level, max(part.levels, 1))
        return [grid.multiplied(design, part.multiplier(frame, inputs))]


class OfRows(Layout):
    """Counts, or events that are counted in cells, on a grid of series by times."""

    has_groups = True

    def __init__(
        self, data: EventData, like: EventData, terms: Sequence[Stated], inputs: Inputs, likelihood: Likelihood
    ) -> None:
        line, (rows, shortest_wave) = data.timeline, rows_of(data, like, _cycles(terms))
        middles, cuts = line.position(rows.middle), np.union1d([0, 1], line.position(rows.start))
        self.setting = Setting(line, inputs, shortest_wave, middles, cuts, rows.exposure.sum() / line.length)
        self.clock, self.likelihood, self.events = WallClock.of(line), likelihood, rows.count.sum()
        self.times = np.unique(middles)
        self.step = float(np.median(rows.end - rows.start)) / line.length
        self._frame, self._grid = rows.frame, Grid.of(rows)
        self.counts, self.exposure = self._grid.filled(rows.count), self._grid.filled(rows.exposure / line.length)

    def designs_of(self, part: Part) -> list[Design]:
        return self._on_grid(part, self._grid, self.setting.middles, self._frame)

    def cells(self, placed: Sequence[Placed], earlier: Cells | None) -> Table:
        return self._table(placed, self.counts, self.exposure, earlier)

    def derivatives(self, cells: Cells, predictor: Predictor, likelihood: Likelihood) -> dict[bool, Quadratic]:
        assert isinstance(cells, Table)
        return dict.fromkeys((False, True), cells.derivatives(predictor, likelihood))


class OfSubjects(Layout):
    """Rows that share the covariates which terms of time are `by` follow one curve. The rest is a relative risk."""

    has_groups = False  # A frailty may tie the levels together.

    def __init__(
        self, data: SubjectData, like: SubjectData, terms: Sequence[Stated], inputs: Inputs, likelihood: Likelihood
    ) -> None:
        edges, line = _edges_for(like, _cycles(terms)), data.timeline
        bins, times = len(edges) - 1, _times_of_events(like)
        middles, cuts = counted_in_bins(line.position(times), edges), np.linspace(0, 1, bins + 1)
        exposure = like.exposure.over(cuts[[0, -1]])[0]
        self.setting = Setting(line, inputs, 2 * line.length / bins, middles, cuts, exposure, edges)
        self.clock, self.likelihood, self.events, self.step = WallClock.of(line), likelihood, len(data), 1 / bins

        varying = list(dict.fromkeys(each.by for each in terms if isinstance(each, Trend | Cycle) and each.by))
        _refuse_lone_strata(data, inputs, varying)
        curves, curve = _distinct_curves(inputs, varying)
        remedy = f"Round or group the values of {' or '.join(map(repr, varying))}."
        require_memory(_BYTES_A_CELL * bins * len(curves), f"{len(curves):,} different curves over time", remedy)
        self._fields, merged = histories_of(data, edges, data.design, likelihood, curve)
        self._events = np.bincount(merged.profile, data.tally * ~data.in_intervals)[None]

        series, time = np.divmod(np.arange(len(curves) * bins), bins)
        at_middles, profiles = ((edges[1:] + edges[:-1]) / 2)[time], np.arange(len(merged.first_rows))
        self._curves = Grid((len(curves), bins), series, time), at_middles, curves.iloc[series]
        in_a_line = Grid((1, len(profiles)), 0 * profiles, profiles)
        self._profiles = in_a_line, np.zeros(len(profiles)), inputs.frame.iloc[merged.first_rows]

    def designs_of(self, part: Part) -> list[Design]:
        return self._on_grid(part, *(self._curves if part.varies_in_time else self._profiles))

    def cells(self, placed: Sequence[Placed], earlier: Cells | None) -> SubjectsInParts:
        return SubjectsInParts(
            of_curves=fewest([each.design for each in placed if each.part.varies_in_time]),
            of_profiles=fewest([each.design for each in placed if not each.part.varies_in_time]),
            in_curves=as_leaf(np.zeros(self._curves[0].shape)),
            in_profiles=as_leaf(self._events),
            **self._fields,
        )

    def derivatives(self, cells: Cells, predictor: Predictor, likelihood: Likelihood) -> dict[bool, Quadratic]:
        assert isinstance(cells, SubjectsInParts)
        return dict(zip((True, False), cells.derivatives(predictor, likelihood), strict=True))


def _cycles(terms: Sequence[Stated]) -> list[Cycle]:
    return [term for term in terms if isinstance(term, Cycle)]


def _edges_for(data: SubjectData, cycles: Sequence[Cycle]) -> np.ndarray:
    """Take the default bins of `GammaChain`, unless a cycle needs finer ones."""
    if not cycles:
        return binning.edges_for(None, data, binning.Cost.PAIRS)
    count = int(np.ceil(_BINS_A_PERIOD * data.timeline.length / min(periods_of(cycles, data))))
    if count > _MOST_BINS:
        raise DataError(
            f"For subjects, a Cycle may repeat at most {_MOST_BINS // _BINS_A_PERIOD} times in the follow-up. Leave "
            "the shortest out, or count the events and give them as Counts."
        )
    return np.linspace(0, 1, max(count, 64) + 1)


def _times_of_events(data: SubjectData) -> np.ndarray:
    """A trend averages 0 over these, so that a coefficient is an average over the events, as Cox's is."""
    times = (data.entry + data.exit) / 2 if data.unknown_times else data.event_time
    return times[data.tally > 0] if len(data) else times


def _distinct_curves(inputs: Inputs, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the distinct values of these covariates, and the number of each row's."""
    frame, keys = inputs.frame[names].copy(), [np.zeros(len(inputs.frame))]
    for name in names:
        if name in inputs.levels:
            keys.append(inputs.numbered_levels(frame, name)[0])
            continue
        if len(np.unique(values := inputs.numbers(frame, name))) > _MOST_VALUES:
            step = np.ptp(values) / (_MOST_VALUES - 1)
            frame[name] = values = values.min() + step * np.rint((values - values.min()) / step)
        keys.append(values)
    _, first, curve = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    return frame.iloc[first], curve


def _refuse_lone_strata(data: SubjectData, inputs: Inputs, names: Sequence[str]) -> None:
    """A baseline of one's own would absorb the subject's event. Under `Groups` the user expects small groups."""
    for name in (name for name in names if name in inputs.levels and name not in inputs.pooled):
        level = inputs.numbered_levels(inputs.frame, name)[0]
        sizes = np.bincount(np.unique(np.column_stack([level, data.subject]), axis=0)[:, 0])
        remedy = "A curve over time needs more. Merge that level with another."
        refuse_rows(sizes[level] == 1, name, "has a stratum of one subject", remedy, np.asarray(inputs.frame[name]))
