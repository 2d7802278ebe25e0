"""Rescaling time by a draw's cumulative intensity, which under the model leaves a Poisson process of rate 1."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.event_data import EventData
from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.rounding import spread_events
from jaxpp.data.subject_data import SubjectData
from jaxpp.posterior.views import frailties
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.new_histories import RowCurves, with_times_drawn

_CELLS = 1024


class Rescaled(NamedTuple):
    """The events under one draw."""

    total: float  # the expected count
    in_time: np.ndarray  # sorted shares of the total, or for counts each interval's expected count
    by_subject: np.ndarray  # the same with the subjects' follow-ups laid end to end


def of_events(data: EventData, draws: Draws, rng: np.random.Generator) -> Iterator[Rescaled]:
    """A period is unrolled, so that bursts and drift from one cycle to the next show."""
    line, effort = data.timeline, data.summed_effort
    known: list[ArrayLike] = [data.exposure.knots, [] if draws.breaks is None else draws.breaks]
    known += [] if data.counts is None else data.positions()
    grid = np.union1d(data.fine_edges(_CELLS), np.clip(np.concatenate(known), 0, 1))
    # A level in a gap may be huge.
    masses = np.where(data.exposure.over(grid) > 0, draws.integral(np.stack([grid[:-1], grid[1:]], axis=1)), 0)
    curves = np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))

    def unrolled(curve: np.ndarray, places: np.ndarray) -> np.ndarray:
        turns = np.floor(places) if line.period else 0
        return turns * curve[-1] + np.interp(places - turns, grid, curve)

    if data.counts is not None:
        counted = data.counted
        for curve in curves:
            expected = counted.weights * np.maximum(unrolled(curve, counted.upper) - unrolled(curve, counted.lower), 0)
            yield Rescaled(expected.sum(), expected, expected)
        return
    # On each stretch between the changes of effort and the resets of the clock, position is linear in time.
    cuts = np.union1d(effort.knots, line.clock.changes(line.start, line.end) if line.period else [])
    middles = (cuts[1:] + cuts[:-1]) / 2
    watched = effort.at(middles) > 0
    lower, upper, middles = cuts[:-1][watched], cuts[1:][watched], middles[watched]
    weights = data.replicates * effort.at(middles)
    shift = line.clock.wall(middles, line.period) - middles if line.period else np.full(len(middles), -line.start)
    times = np.sort(_unrounded(data, rng))
    stretch = np.maximum(np.searchsorted(lower, times, "right") - 1, 0)
    places = [(each + moved) / line.length for each, moved in ((lower, shift), (upper, shift), (times, shift[stretch]))]
    for curve in curves:
        first, last, events = (unrolled(curve, each) for each in places)
        running = np.append(0, np.cumsum(weights * (last - first)))
        shares = (running[stretch] + weights[stretch] * (events - first[stretch])) / max(running[-1], 1e-300)
        yield Rescaled(running[-1], shares, shares)


def of_subjects(data: SubjectData, draws: Draws, rng: np.random.Generator) -> Iterator[Rescaled]:
    """Subjects are pooled in time, and also lined up in random order, where differences between them show.

    Any frailties are drawn from their posterior, and count as part of the intensity. So are the times of
    interval-censored events.
    """
    recorded = data.with_rounding(data.find_rounding(), rng)  # Evenly spread events would be too regular.
    line, events, turns = data.timeline, data.tally > 0, rng.permutation(data.subjects)[data.subject]
    order = np.lexsort([-data.tally, recorded.end_of_risk, turns])
    for index in range(draws.size):
        draw = draws.one(index)
        data = with_times_drawn(recorded, draw, rng) if isinstance(recorded, IntervalData) else recorded
        entry, exit, moved = (line.position(each) for each in (data.entry, data.end_of_risk, data.event_time[events]))
        grid, curves, which, risk = truth = RowCurves.of(data, draw)
        if not draw.likelihood.is_poisson:
            expected = risk * np.subtract(*(truth.along(each, np.arange(len(risk))) for each in (exit, entry)))
            risk = risk * frailties.of_fitted_subjects(data, expected, draw.likelihood, rng)
        spells, pooled = np.zeros(len(exit)), np.zeros(events.sum())
        for number, curve in enumerate(curves):
            rows = which == number
            start, end = (np.interp(each[rows], grid, curve) for each in (entry, exit))
            spells[rows] = risk[rows] * (end - start)
            if not data.unknown_times:
                reached = np.interp(moved, grid, curve)
                pooled += _ramps(start, risk[rows], reached) - _ramps(end, risk[rows], reached)
        total = max(spells.sum(), 1e-300)
        if data.unknown_times:
            yield Rescaled(total, spells, spells)
        else:
            yield Rescaled(total, np.sort(pooled) / total, np.cumsum(spells[order])[events[order]] / total)


def _ramps(feet: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The sum of slope x max(x - foot, 0)."""
    order = np.argsort(feet)
    passed = np.searchsorted(feet[order], x)
    slope, offset = (np.append(0, np.cumsum(each[order]))[passed] for each in (slopes, slopes * feet))
    return slope * x - offset


def _unrounded(data: EventData, rng: np.random.Generator) -> np.ndarray:
    """Move rounded times to random places in their intervals, since ties would count as bursts."""
    if (rounding := data.find_rounding()) is None:
        return data.readings
    positions = data.timeline.position(data.readings)
    return data.readings + (spread_events(positions, rounding, data.exposure, rng) - positions) * data.timeline.length
