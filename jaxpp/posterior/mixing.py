"""The mass that a mixture's mixing measure gives to a region of atoms, which need not lie in the window."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.data.clock import Clock, holds_datetimes
from jaxpp.data.geometry import as_window
from jaxpp.data.points import Points
from jaxpp.data.polygon import Outline, check_polygon, is_geometry
from jaxpp.data.timeline import TOLERANCE, read_intervals
from jaxpp.posterior.draws import Draws


def mixing_mass(data: Any, draws: Draws, region: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of each draw's mass, and one of its conditional mean."""
    model: Any = draws.model
    if region is None and model._has_margin(draws.problem):
        inside = _in_window(data)
    else:
        inside = _membership(data, region, model._time_scale(draws.problem))
    sums = []
    for places, weights, means in draws.blocks("_mixing"):
        sums.append(np.sum([weights, means] * inside(places), axis=2))
    masses, means = np.concatenate(sums, axis=1)[..., None]
    return masses, means


def _in_window(data: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test that leaves out the atoms in the base's margin, about which the data say little."""
    if isinstance(data, Points):
        if (outline := data._outline) is not None:
            return lambda places: outline.covers(data._box.position(places))
        return lambda places: _within(data._box.position(places), np.zeros(1), np.ones(1))
    line = data._timeline
    start = 0.0 if line.clock.unit else line.start
    return lambda places: _within((places - start) / line.length, np.zeros(1), np.ones(1))


def _membership(data: Any, region: Any, time_scale: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test of (..., axes) places, which are in the numbers that a base would be given in."""
    if region is None:
        return lambda places: np.ones(places.shape[:-1])
    if isinstance(data, Points):
        box = data._box
        if is_geometry(region := as_window(region)):
            check_polygon(region, "region")
            return lambda places: Outline.of(region, box).covers(box.position(places))
        lower, upper = box.pieces(region, anywhere=True)[:2]
        return lambda places: _within(box.position(places), lower, upper)
    line = data._timeline
    clock = line.clock if holds_datetimes(region, "region") else Clock()
    rows = read_intervals(region, clock, "region")
    if line.period:
        lower, upper = line.pieces(rows, phases=not clock.unit)[:2]
    else:
        lower, upper = (rows - (line.start if clock.unit else 0)).T / line.length
    origin = 0.0 if line.period or line.clock.unit else line.start / line.length
    if time_scale is not None:  # The atoms lie on that scale.
        lower, upper = (origin + time_scale.rescale(ends - origin) for ends in (lower, upper))
    return lambda places: _within(places / line.length, lower[:, None], upper[:, None])


def _within(positions: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    inside = np.zeros(positions.shape[:-1], bool)
    for low, high in zip(lower - TOLERANCE, upper + TOLERANCE, strict=True):
        inside |= np.all((positions >= low) & (positions <= high), axis=-1)
    return inside
