"""The mass that a mixture's mixing measure gives to a region of atoms, which need not lie in the window."""

from collections.abc import Callable

import numpy as np

from jaxpp.data.arguments import Region
from jaxpp.data.clock import Clock, holds_datetimes
from jaxpp.data.geometry import as_window
from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline, check_polygon, is_geometry
from jaxpp.data.time_scale import TimeScale
from jaxpp.data.timeline import TOLERANCE, read_intervals
from jaxpp.models.protocols import HasMixingMeasure
from jaxpp.posterior.views.draws import Draws


def mixing_mass(data: Data, draws: Draws, region: Region | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of each draw's mass, and one of its conditional mean."""
    family = draws.family
    assert isinstance(family, HasMixingMeasure)
    inside = (
        _in_window(data) if region is None and family.has_margin() else _membership(data, region, family.rescaling())
    )
    sums = []
    for places, weights, means in draws.blocks(type(family).mixing_measure):
        sums.append(np.sum([weights, means] * inside(places), axis=2))
    masses, means = np.concatenate(sums, axis=1)[..., None]
    return masses, means


def _in_window(data: Data) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test that leaves out the atoms in the base's margin, about which the data say little."""
    if isinstance(data, PointData):
        if (outline := data.outline) is not None:
            return lambda places: outline.covers(data.box.position(places))
        return lambda places: _within(data.box.position(places), np.zeros(1), np.ones(1))
    line = data.timeline
    return lambda places: _within((places - line.origin) / line.length, np.zeros(1), np.ones(1))


def _membership(data: Data, region: Region | None, time_scale: TimeScale | None) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test of (..., axes) places, which are in the numbers that a base would be given in."""
    if region is None:
        return lambda places: np.ones(places.shape[:-1])
    if isinstance(data, PointData):
        box = data.box
        if is_geometry(region := as_window(region)):
            check_polygon(region, "region")
            return lambda places: Outline.of(region, box).covers(box.position(places))
        lower, upper = box.pieces(region, anywhere=True)[:2]
        return lambda places: _within(box.position(places), lower, upper)
    line = data.timeline
    clock = line.clock if holds_datetimes(region, "region") else Clock()
    rows = read_intervals(region, clock, "region")
    if line.period:
        lower, upper = line.pieces(rows, phases=not clock.unit)[:2]
    else:
        lower, upper = (rows - (line.start if clock.unit else 0)).T / line.length
    origin = line.origin / line.length
    if time_scale is not None:  # The atoms lie on that scale.
        lower, upper = (origin + time_scale.rescale(ends - origin) for ends in (lower, upper))
    return lambda places: _within(places / line.length, lower[:, None], upper[:, None])


def _within(positions: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    inside = np.zeros(positions.shape[:-1], bool)
    for low, high in zip(lower - TOLERANCE, upper + TOLERANCE, strict=True):
        inside |= np.all((positions >= low) & (positions <= high), axis=-1)
    return inside
