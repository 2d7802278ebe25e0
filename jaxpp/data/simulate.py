"""Simulating data from a known intensity."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.arguments import Intensity, Region, Seed
from jaxpp.data.clock import holds_datetimes
from jaxpp.data.events import Events
from jaxpp.data.functions import evaluate, required_arguments
from jaxpp.data.geometry import as_window
from jaxpp.data.interface import wrap
from jaxpp.data.points import Points
from jaxpp.data.polygon import is_geometry
from jaxpp.data.thinning import generator, thin_line
from jaxpp.data.values import as_numbers


def simulate(
    intensity: Intensity,
    window: Region,
    *,
    replicates: int = 1,
    seed: Seed = 0,
    unit: str = "day",
    spatial: bool | None = None,
) -> Events | Points:
    """Draw events from a Poisson process with a known intensity.

    The method is thinning, under bounds found by probing the function. A peak far narrower than a thousandth of the
    window can be missed, so simulate such a peak in a window of its own.

    Args:
        intensity: A constant rate, or a function. On a line it gets an array of times of shape `(m,)`, or a
            `DatetimeIndex`. In space it gets an array of shape `(m, axes)`, or one array for each axis if it takes that
            many arguments. It returns `m` rates.
        window: `(start, end)` or a list of such. In space, one `(low, high)` for each axis, or a Shapely polygon.
        replicates: How many independent runs to pool.
        seed: An integer or a JAX key.
        unit: For a window of datetimes, the unit of time that rates are per.
        spatial: Whether a list of pairs is a box, and not a window with gaps. By default the function's arguments
            decide, and with a constant rate, pairs that overlap are a box.

    Returns:
        `Events` on a line, or `Points` in space.

    Example:
        >>> events = pp.simulate(lambda t: 20 + 10 * np.sin(t), (0, 10))
        >>> points = pp.simulate(lambda x, y: 300 * x * y, [(0, 1), (0, 1)])
        >>> events.times.ndim, points.xy.ndim
        (1, 2)
    """
    rng = generator(seed)
    if is_spatial(intensity, window) if spatial is None else spatial or is_geometry(as_window(window)):
        space = Points([], window, replicates=replicates)._data
        return cast(Points, wrap(space.simulated(lambda xy: evaluate(intensity, xy, "intensity"), rng)))
    line = Events([], window, replicates=replicates, unit=unit)._data
    write = line.timeline.clock.write
    times = thin_line(lambda t: replicates * evaluate(intensity, write(t), "intensity"), line.intervals, rng)
    return cast(Events, wrap(line.with_events(times)))


def is_spatial(intensity: Intensity, window: Region) -> bool:
    """Tell a polygon or a box from a window on a line, which may have gaps."""
    if is_geometry(as_window(window)):
        return True
    if holds_datetimes(window, "window") or (pairs := as_numbers(window, "window")).shape[1:] != (2,) or len(pairs) < 2:
        return False
    if callable(intensity):
        if required_arguments(intensity) > 1:
            return True
        probes = np.linspace(pairs[:, 0], pairs[:, 1], 103)[1:-1]
        in_space, on_line = (_result_shape(intensity, places) for places in (probes, probes[:, 0]))
        if in_space == probes.shape:  # It works element by element.
            return False
        if in_space == (len(probes),) != on_line:
            return True
    starts, ends = pairs[np.argsort(pairs[:, 0])].T
    return bool(np.any(starts[1:] < ends[:-1]))


def _result_shape(function: Callable[..., ArrayLike], places: np.ndarray) -> tuple[int, ...] | None:
    try:
        return np.shape(function(places))
    except (TypeError, ValueError, IndexError):
        return None
