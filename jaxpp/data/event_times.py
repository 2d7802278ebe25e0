"""Reading the times of `Events`, and choosing the clock that they are on."""

import itertools
from typing import Any

import numpy as np

from jaxpp.data.clock import Clock, DateClock, as_datetimes, holds_datetimes
from jaxpp.data.durations import DurationClock, holds_durations
from jaxpp.data.timeline import TOLERANCE
from jaxpp.data.values import as_array, as_column, as_numbers, warn
from jaxpp.errors import DataError


def read_times(
    times: object, name: str, unit: str, window: object = None, *, one_zone: bool = False
) -> tuple[Clock, np.ndarray]:
    """Choose the clock and read the times. Without any times, the window decides."""
    _refuse_several_runs(times, name)
    if holds_durations(times, name) or (window is not None and _is_empty(times) and holds_durations(window, "window")):
        return DurationClock(per=unit), as_column(DurationClock(per=unit).read(times, name), name)
    if holds_datetimes(times, name):
        index, shape = as_datetimes(times, name, one_zone=one_zone)
        if len(index) or window is None or index.tz is not None:
            clock = DateClock.near(index if len(index) or window is None else _ends(window, index.tz), unit)
            return clock, as_column(clock.read(index, name).reshape(shape), name)
    if window is not None and holds_datetimes(window, "window") and _is_empty(times):
        return DateClock.near(_ends(window), unit), np.empty(0)
    readings = as_column(as_numbers([] if _is_empty(times) else times, name), name)
    if unit != "day":
        warn(
            f"unit='{unit}' has no effect, since '{name}' holds numbers, and rates are per 1 of those. If they are "
            "Unix times, convert them with pd.to_datetime(..., unit='s' or 'ms')."
        )
    return Clock(), readings


def _is_empty(times: object) -> bool:
    return not as_array(times, "times").size


def _refuse_several_runs(times: Any, name: str) -> None:
    """Recognise a sequence with a row of times for each trial."""
    if isinstance(times, str) or hasattr(times, "columns") or getattr(times, "ndim", 1) == 0:
        return
    if not hasattr(times, "__len__") or (getattr(times, "ndim", 0) == 1 and str(times.dtype) != "object"):
        return
    rows = itertools.islice(times, 50)
    sizes = {len(each) for each in rows if isinstance(each, list | tuple) or getattr(each, "ndim", 0) > 0}
    if max(sizes, default=0) > 1:
        fault = "rows of unequal length" if len(sizes) > 1 else "several times in a row"
        raise DataError(
            f"'{name}' must be a single column or list, but has {fault}. If each row is one trial over the same "
            f"window, pool them: Events(np.concatenate(list(trials)), window, replicates={len(times)})."
        )


def _ends(window: object, zone: Any = None) -> Any:
    index = as_datetimes(window, "window")[0]
    return index if zone is None else index.tz_localize(zone) if index.tz is None else index.tz_convert(zone)


def default_window(readings: np.ndarray, clock: Clock, period: float | None) -> np.ndarray:
    """Return the events' span, or with a period the whole periods around it."""
    if not len(readings):
        raise DataError("There are no events, so the window cannot be their span. Give window=(start, end).")
    ends = np.array([readings.min(), readings.max()])
    if period is not None:
        first, last = clock.wall(ends, period) / period
        first = np.floor(first + TOLERANCE)
        return clock.from_wall(period * np.array([first, max(np.ceil(last - TOLERANCE), first + 1)]), period)[None]
    if ends[0] == ends[1]:
        raise DataError("All events are at one time, so the window cannot be their span. Give window=(start, end).")
    return ends[None]
