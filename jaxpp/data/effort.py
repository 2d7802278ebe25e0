"""Observation effort that varies: rows of (start, end, weight) on the data's own time axis, which add up."""

from typing import Any

import numpy as np

from jaxpp.data.clock import Clock
from jaxpp.data.exposure import Exposure
from jaxpp.data.timeline import Pieces, Timeline
from jaxpp.data.values import CORRECT_ROWS, as_array, as_numbers, refuse_rows
from jaxpp.errors import DataError

_FORM = "exposure must be rows of (start, end) or (start, end, weight), or a frame with those columns in that order"


def split_rows(exposure: Any) -> tuple[list[list[Any]], list[Any]]:
    """Return the (start, end) of each row as the user wrote them, and the weights. One row may stand alone."""
    if hasattr(exposure, "columns"):
        exposure = zip(*(exposure[name].to_list() for name in exposure.columns), strict=True)
    if isinstance(exposure, str) or not np.iterable(exposure) or not (rows := list(exposure)):
        raise DataError(f"{_FORM}; not {exposure!r}.")
    if isinstance(rows[0], str) or not np.iterable(rows[0]):
        rows = [rows]
    misshapen = np.array(
        [isinstance(row, str) or not hasattr(row, "__len__") or len(row) not in (2, 3) for row in rows]
    )
    refuse_rows(misshapen, "exposure", "does not have two or three entries", f"The {_FORM}.")
    rows = [list(row) for row in rows]
    return [row[:2] for row in rows], [row[2] if len(row) > 2 else 1.0 for row in rows]


def read_rows(ends: list[list[Any]], weights: list[Any], clock: Clock) -> np.ndarray:
    """Check the rows, and return them with their ends as readings."""
    starts, stops = (clock.read([pair[side] for pair in ends], "exposure") for side in (0, 1))
    refuse_rows(stops <= starts, "exposure", "does not end after its start", CORRECT_ROWS)
    return np.column_stack([starts, stops, read_weights(weights, "exposure")])


def read_weights(weights: object, name: str) -> np.ndarray:
    """Require numbers of at least 0, of which some are above 0. True and False stand for 1 and 0."""
    given = as_array(weights, name)
    checked = as_numbers(given.astype(float) if given.dtype.kind == "b" else weights, name)
    refuse_rows(checked.ravel() < 0, name, "is negative", "Use 0 for a time that was not observed.", checked.ravel())
    if not checked.any():
        raise DataError(f"'{name}' is 0 throughout, so nothing was observed.")
    return checked


def added_up(rows: np.ndarray) -> Exposure:
    """Return the total weight as a step function of the readings, with no step between equal heights."""
    starts, ends, weights = rows.T
    knots, heights = Exposure.of(Pieces(starts, ends, weights, np.arange(len(rows))), 1)
    changes = np.append(True, ~np.isclose(heights[1:], heights[:-1], rtol=1e-12, atol=0))
    return Exposure(np.append(knots[:-1][changes], knots[-1]), heights[changes])


def observed_parts(effort: Exposure) -> np.ndarray:
    """Return the (start, end) of each unbroken stretch with some effort."""
    switches = np.flatnonzero(np.diff(np.pad(effort.heights > 0, 1)))
    return effort.knots[switches].reshape(-1, 2)


def on_unit_interval(effort: Exposure, line: Timeline, replicates: float) -> Exposure:
    """Lay the effort onto the window's span, or fold it onto the period."""
    lower, upper, weights, _ = effort.pieces()
    pieces = line.pieces(np.column_stack([lower, upper]))
    return Exposure.of(pieces._replace(weight=pieces.weight * weights[pieces.owner]), replicates)
