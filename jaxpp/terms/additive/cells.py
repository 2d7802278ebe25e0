"""The rows that `Additive` fits. Event times are counted in cells so short that the rate hardly changes within one."""

from collections.abc import Sequence

import numpy as np

from jaxpp.data.count_data import as_rows, counted_in, require_fittable
from jaxpp.data.dataset import Dataset
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data, unwrap
from jaxpp.data.outcome_data import refuse_outcomes
from jaxpp.data.point_data import PointData
from jaxpp.data.rows import Rows
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.values import spell_rows, warn
from jaxpp.errors import DataError
from jaxpp.machine import require_memory
from jaxpp.terms.catalogue import Cycle

_FEWEST_CELLS, _USUAL_MOST = 512, 1 << 17  # over the window, unless a cycle needs more
_CELLS_A_PERIOD = 48, 96, 144, 288  # Each divides a day into whole minutes, and has whole hours among its edges.
_CELLS_A_WAVE = 4
_FEWEST_STEPS = 50  # of the times' rounding in a period, from which a shift by one step does no harm
_BYTES_A_CELL = 400


def contents_of(dataset: Dataset) -> Data:
    """Unwrap data that the model can fit, and refuse the rest."""
    if isinstance(data := unwrap(dataset), PointData):
        return data
    refuse_outcomes(data, "Additive", takes_intervals=True)
    require_fittable(data)
    if data.period is not None:
        raise DataError(
            "These Events have a period, which folds time and so hides any trend. For Additive, leave `period` out of "
            "the data, and give it to a Cycle."
        )
    return data


def periods_of(cycles: Sequence[Cycle], data: EventData | SubjectData) -> list[float]:
    """Return each one's period in the data's unit, and refuse one that is longer than the window."""
    line, unit = data.timeline, f" {data.unit}(s)" if data.unit else ""
    periods = [line.clock.period(each.period) for each in cycles]
    for cycle, period in zip(cycles, periods, strict=True):
        if period > 1.01 * line.length:
            raise DataError(
                f"The period of {cycle!r}, {period:g}{unit}, is longer than the window, {line.length:g}{unit}. The "
                "data cannot show that it repeats. Leave it out, and let a Trend follow that stretch."
            )
    return periods


def rows_of(data: EventData, like: EventData, cycles: Sequence[Cycle]) -> tuple[Rows, float]:
    """Return the observed rows, and the shortest wave that they can show. Cells are chosen for the events `like`."""
    line, unit = data.timeline, f" {data.unit}(s)" if data.unit else ""
    periods = periods_of(cycles, data)
    if data.counts is not None:
        for cycle, period in zip(cycles, periods, strict=True):
            _check_lengths(as_rows(data), cycle, period, unit)
        rows = as_rows(data).observed()
        return rows, 2 * float(np.quantile(rows.end - rows.start, 0.25))
    rounded_to = 0.0 if like.rounding is None else like.rounding.step * line.length
    for cycle, period in zip(cycles, periods, strict=True):
        if period < 1.99 * rounded_to:
            raise DataError(
                f"The period of {cycle!r}, {period:g}{unit}, is finer than the times can show, since they are rounded "
                f"to steps of {rounded_to:.4g}{unit}. Leave it out."
            )
        if data.rounding is not None and data.rounding.direction == "span" and period < _FEWEST_STEPS * rounded_to:
            raise DataError(
                f"The times are rounded to steps of {rounded_to:.4g}{unit}, and the window ends at the last of them. "
                f"It then lacks one step, which would put {cycle!r} out of phase. Give window=(start, end), with the "
                "end one step after the last time. For points, that is `time_window`."
            )
    width = _cell_width(like, min(periods, default=None))
    cells, groups = line.length / width, 1 if data.group is None else len(data.group.categories)
    remedy = "Fit a shorter window or fewer groups, or count the events in longer intervals."
    require_memory(_BYTES_A_CELL * cells * groups, f"Following this cycle in {cells * groups:,.0f} cells", remedy)
    edges = np.append(np.arange(np.ceil(cells - 1e-6)) / cells, 1)
    return counted_in(data, edges).observed(), max(_CELLS_A_WAVE * width, 2 * rounded_to)


def _cell_width(data: EventData, period: float | None) -> float:
    """There is about a cell for each event. A period has a whole number, so that the cells' phases repeat."""
    wanted = data.timeline.length / _FEWEST_CELLS / (4 if len(data) > 20 * _FEWEST_CELLS else 1)
    if period is None:
        return wanted
    affordable = period * min(len(data), _USUAL_MOST) / data.timeline.length
    width = period / max(each for each in _CELLS_A_PERIOD if each <= affordable or each == _CELLS_A_PERIOD[0])
    return width / np.ceil(width / wanted)


def _check_lengths(rows: Rows, cycle: Cycle, period: float, unit: str) -> None:
    """A row's rate is taken at its middle, which is right only if the row is short beside the period."""
    lengths = (rows.end - rows.start) * (rows.weight > 0)
    if (too_long := lengths > 0.51 * period).any():
        raise DataError(
            f"The period of {cycle!r}, {period:g}{unit}, is finer than the counts can show, since their intervals last "
            f"up to {lengths.max():.4g}{unit} at {spell_rows(too_long)}. A period needs at least two intervals. Leave "
            "it out, or give counts in shorter intervals."
        )
    if (uneven := lengths > max(period / 8, 3 * np.median(lengths[lengths > 0]))).any():
        warn(
            f"The intervals at {spell_rows(uneven)} are far longer than the others, and {cycle!r} changes within them. "
            "Each is fitted with the rate at its middle. If the cycle is strong, split those rows or leave them out."
        )
