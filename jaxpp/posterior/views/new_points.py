"""Drawing new points, with their groups and times, from one draw of an additive map."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.lattice import Lattice, Overlay
from jaxpp.data.point_data import PointData
from jaxpp.posterior.views.span import Span


class OneMap(NamedTuple):
    lattice: Lattice
    parts: Overlay  # of the window, merged
    rates: np.ndarray  # (groups, slices, parts) on the unit square, integrated over each slice
    span: Span  # the time window
    curves: np.ndarray  # (groups, cells of the span) in proportion to which a slice's points fall in its cells


def simulate_points(data: PointData, truth: OneMap, rng: np.random.Generator) -> PointData:
    """Draw the places of all the points together, and then each one's group and slice, and its time in that."""
    rates = truth.rates.reshape(-1, truth.rates.shape[-1])
    total = np.append(rates.sum(axis=0) / data.box.length, 0)  # The last is for a place in no part.

    def part_at(xy: np.ndarray) -> np.ndarray:
        positions = data.box.position(xy)
        return truth.parts.find(truth.lattice.cell_of(positions), data.ground.unit_at(positions))

    points = data.simulated(lambda xy: total[part_at(xy)], rng, truth.lattice)
    running = np.cumsum(rates, axis=0)[:, part_at(points.xy)]
    group, in_slice = np.divmod(np.sum(running < rng.random(len(points)) * running[-1], axis=0), truth.rates.shape[1])
    if data.group is not None:
        points = replace(points, group=pd.Categorical.from_codes(group, data.group.categories))
    if data.times is None:
        return points
    cell, span, line = np.zeros(len(points), int), truth.span, data.times.timeline
    for (own_group, own_slice), rows in pd.Series(cell).groupby([group, in_slice]).indices.items():
        chances = truth.curves[own_group] * (span.slices == own_slice)
        cell[rows] = rng.choice(len(chances), len(rows), p=chances / chances.sum())
    times = span.middles[cell] + span.lengths[cell] * rng.uniform(-0.5, 0.5, len(cell))
    return replace(points, times=data.times.with_events(line.start + line.length * times, points.group))
