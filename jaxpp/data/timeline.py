"""The one map between the user's time axis and the unit interval that models work on."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.clock import SECONDS, Clock, holds_datetimes
from jaxpp.data.values import as_array, as_numbers
from jaxpp.errors import DataError

# Stretches of the unit interval shorter than this are taken for floating-point error.
TOLERANCE = 1e-9


class Pieces(NamedTuple):
    """Stretches of the unit interval, or boxes. Each is passed `weight` times by the region numbered `owner`."""

    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray
    owner: np.ndarray


@dataclass(frozen=True)
class Timeline:
    """Maps the readings from `start` to `end` onto [0, 1], or with a `period`, each cycle."""

    clock: Clock
    start: float
    end: float
    period: float | None = None

    @property
    def length(self) -> float:
        """The unit interval's length in the user's unit."""
        return self.end - self.start if self.period is None else self.period

    @property
    def float_error(self) -> float:
        """A bound on the error of a position, so that no change of unit moves an event across an edge."""
        return min(TOLERANCE, 1e-15 * (2 + max(abs(self.start), abs(self.end)) / self.length))

    @property
    def origin(self) -> float:
        """The number that a user's kernel, base or function has for position 0. Datetimes count from the start."""
        return 0.0 if self.period or self.clock.unit else self.start

    def position(self, readings: np.ndarray) -> np.ndarray:
        """Map readings to the unit interval."""
        if self.period is None:
            return (readings - self.start) / self.length
        return _fold(self.clock.wall(readings, self.period) / self.period, self.float_error)[1]

    def locate(self, values: object, name: str, *, fold: bool = True) -> np.ndarray:
        """Map a user's times to the unit interval. On a circle, numbers and times of day are phases."""
        if self.period is None or (self.clock.unit and holds_datetimes(values, name)):
            return self.position(self.clock.read(values, name))
        cycles = self._phases(values, name) / self.period
        return _fold(cycles)[1] if fold else cycles

    def label(self, positions: np.ndarray) -> Any:
        """Map a vector of positions back to times, or on a circle to phases in the user's unit."""
        if self.period is None:
            return self.clock.write(self.start + positions * self.length)
        return positions * self.period

    def spell(self, position: float) -> str:
        """Write one position for a message."""
        time = self.label(np.array([position]))[0]
        return f"{'phase' if self.period else 'time'} {time:.6g}" if isinstance(time, float) else str(time)

    def pieces(self, intervals: np.ndarray, *, phases: bool = False) -> Pieces:
        """Lay (start, end) rows of readings, or of `phases`, onto the unit interval."""
        owner = np.arange(len(intervals))
        if self.period is None:
            lower, upper = self.position(intervals).T
            return Pieces(lower, upper, np.ones(len(owner)), owner)
        if not phases and len(owner):
            intervals, owner = self._on_the_wall(intervals, self.period)
        (first, last), (lower, upper) = (part.T for part in _fold(intervals / self.period))
        wraps, zero, one = last > first, np.zeros(len(owner)), np.ones(len(owner))
        pieces = Pieces(
            np.concatenate([lower, zero, zero]),
            np.concatenate([np.where(wraps, 1, upper), one, upper]),
            np.concatenate([one, last - first - 1, wraps]),
            np.tile(owner, 3),
        )
        used = (pieces.weight > 0) & (pieces.upper > pieces.lower)
        return Pieces(*(part[used] for part in pieces))

    def _on_the_wall(self, intervals: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Cut intervals where the clocks change, so that a skipped hour has no exposure and a repeated one double."""
        cuts = np.concatenate([[-np.inf], self.clock.changes(intervals.min(), intervals.max()), [np.inf]])
        lower, upper = np.maximum(intervals[:, :1], cuts[:-1]), np.minimum(intervals[:, 1:], cuts[1:])
        owner, _ = used = np.nonzero(upper > lower)
        middle = (lower[used] + upper[used]) / 2
        shift = self.clock.wall(middle, period) - middle
        return np.stack([lower[used] + shift, upper[used] + shift], axis=1), owner

    def _phases(self, values: object, name: str) -> np.ndarray:
        array = as_array(values, name)
        if self.clock.unit and array.size and isinstance(array.flat[0], dt.time | dt.timedelta | np.timedelta64):
            spans = [value.isoformat() if isinstance(value, dt.time) else value for value in array.flat]
            array = (pd.to_timedelta(spans).total_seconds().to_numpy() / SECONDS[self.clock.unit]).reshape(array.shape)
        return as_numbers(array, name) if self.clock.unit else self.clock.read(values, name)


def _fold(cycles: np.ndarray, tolerance: float = TOLERANCE) -> tuple[np.ndarray, np.ndarray]:
    whole = np.floor(cycles + tolerance)
    return whole, np.maximum(cycles - whole, 0)


def timeline_of(window: np.ndarray, clock: Clock, period: float | None) -> Timeline:
    """Return the timeline that spans a window's sorted (start, end) rows."""
    timeline = Timeline(clock, float(window[0, 0]), float(window[-1, 1]), period)
    pieces = timeline.pieces(window)
    if not np.isfinite(timeline.length) or not np.sum(pieces.upper - pieces.lower) > 2 * TOLERANCE:
        raise DataError("The window is too long to compute with, or covers under a billionth of its span or period.")
    return timeline


def read_intervals(intervals: object, clock: Clock, name: str) -> np.ndarray:
    """Convert (start, end), or a list of such, to sorted rows of readings that do not overlap."""
    shape = as_array(intervals, name).shape
    if shape[-1:] != (2,) or len(shape) > 2 or 0 in shape:
        raise DataError(f"{name} must be (start, end) or a list of such pairs, not {intervals!r}.")
    rows = clock.read(intervals, name).reshape(-1, 2)
    for row in rows[rows[:, 1] <= rows[:, 0]][:1]:
        fault = "is reversed" if row[1] < row[0] else "has no length"
        raise DataError(f"The {name} {describe(row, clock)} {fault}: its end must come after its start.")
    rows = rows[np.argsort(rows[:, 0])]
    for index in np.flatnonzero(rows[1:, 0] < rows[:-1, 1])[:1]:
        first, second = (describe(row, clock) for row in rows[index : index + 2])
        remedy = "Merge them."
        if name == "window":
            remedy = "If both were watched at once, as by two cameras, give the parts as `exposure` in place of window."
        raise DataError(f"The {name}'s parts {first} and {second} overlap. {remedy}")
    return rows


def describe(interval: np.ndarray, clock: Clock) -> str:
    """Write an interval for a message."""
    start, end = (f"{time:.12g}" if isinstance(time, float) else str(time) for time in clock.write(interval))
    return f"[{start}, {end}]"
