"""Predicting for subjects: the likelihood of new ones, and new histories for the fitted ones."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.spells import predecessors
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.regression import Effects

_CELLS = 2048
_LARGEST_MEAN = 1e15  # of a count that can be drawn


def likelihood_parts(
    effects: Effects, new: SubjectData
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
    """Return the rate at given rows, the rows that have events, and each draw's integral over all the spells.

    Under another likelihood than Poisson's, the last is minus the log of the subjects' factors.
    """
    order = np.lexsort([new.entry, new.exit])
    if effects.draws.likelihood.is_poisson:
        integral = expected_events(effects, new)
    else:
        integral = -np.sum([block.at_risk(effects).sum(axis=1) for block in by_subject(effects, new)], axis=0)
    return functools.partial(_rates, effects, new), order[new.tally[order] > 0], integral


def expected_events(effects: Effects, data: SubjectData) -> np.ndarray:
    """Return each draw's integral over all the spells."""
    order = np.lexsort([data.entry, data.exit])
    blocks = np.array_split(order, -(-len(order) * effects.draws.size // BLOCK_VALUES))
    return np.sum([_on_spells(effects, data, rows).sum(axis=1) for rows in blocks if len(rows)], axis=0)


class Block(NamedTuple):
    """Some subjects, in order."""

    rows: np.ndarray  # all of theirs, a subject after another
    firsts: np.ndarray  # (subjects,) where each one's start among those
    events: np.ndarray  # (subjects,) each one's count
    expected: np.ndarray  # (draws, subjects) each one's integral, at a frailty of 1

    def at_risk(self, effects: Effects) -> np.ndarray:
        """Return the terms of the log likelihood that do not depend on when the events fell."""
        return effects.draws.likelihood.log_factors(self.events, self.expected)


def by_subject(effects: Effects, data: SubjectData) -> Iterator[Block]:
    """Go through the subjects, as many at a time as keeps memory flat."""
    order = np.argsort(data.subject, kind="stable")
    firsts = np.append(np.flatnonzero(np.diff(data.subject[order], prepend=-1)), len(order))
    for chosen in np.array_split(np.arange(len(firsts) - 1), -(-len(order) * effects.draws.size // BLOCK_VALUES)):
        if len(chosen):
            rows, starts = order[firsts[chosen[0]] : firsts[chosen[-1] + 1]], firsts[chosen] - firsts[chosen[0]]
            expected = np.add.reduceat(_on_spells(effects, data, rows), starts, axis=1)
            yield Block(rows, starts, np.add.reduceat(data.tally[rows], starts), expected)


def log_likelihoods(effects: Effects, new: SubjectData) -> Iterator[np.ndarray]:
    """Yield each new subject's log likelihood, in blocks of (draws, subjects)."""
    for block in by_subject(effects, new):
        rows = block.rows
        terms, seen = np.zeros((effects.draws.size, len(rows))), new.tally[rows] > 0
        with np.errstate(divide="ignore", invalid="ignore"):  # In a gap, a level may be 0 or infinite.
            if seen.any():
                terms[:, seen] = new.tally[rows[seen]] * np.log(_rates(effects, new, rows[seen]))
            each = np.add.reduceat(terms, block.firsts, axis=1) + block.at_risk(effects)
        yield np.where(np.isnan(each), -np.inf, each)


def _on_spells(effects: Effects, new: SubjectData, rows: np.ndarray) -> np.ndarray:
    spells = new.timeline.position(np.stack([new.entry[rows], new.end_of_risk[rows]], axis=1))
    return effects.integral(spells, new.design[rows])


def _rates(effects: Effects, new: SubjectData, rows: np.ndarray) -> np.ndarray:
    """The intensity at the rows' events, or if their times are unknown its average over the spells."""
    if new.unknown_times:
        return _on_spells(effects, new, rows) / (new.exit - new.entry)[rows]
    line = new.timeline
    return effects.intensity(line.position(new.event_time[rows]), new.design[rows]) / line.length


def grid_for(data: SubjectData) -> np.ndarray:
    """Return the edges between which simulations and checks take the intensity to be constant."""
    return data.fine_edges(_CELLS)


def one_draws_curves(
    effects: Effects, data: SubjectData, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return cumulative intensities on the grid, which of them each spell follows, and its relative risk."""
    cells, design = np.stack([grid[:-1], grid[1:]], axis=1), data.design
    if effects.proportional:
        masses, which, risk = effects.draws.integral(cells), np.zeros(len(design), int), effects.ratio(design)[0]
    else:
        (distinct, which), risk = np.unique(design, axis=0, return_inverse=True), np.ones(len(design))
        masses = np.vstack([effects.integral(cells, z) for z in distinct])
    # A level in a gap may be huge, and nobody is at risk there.
    masses = np.where(data.exposure.over(grid) > 0, masses, 0)
    return np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0))), which, risk


def simulate(data: SubjectData, draw: Draws, rng: np.random.Generator) -> SubjectData:
    """Keep the subjects, their covariates and their follow-up, and draw new events from one draw of a fit."""
    grid = grid_for(data)
    curves, which, risk = one_draws_curves(Effects(data, draw), data, grid)
    return simulate_from(data, RowCurves(grid, curves, which, risk), draw.likelihood, rng)


class RowCurves(NamedTuple):
    """The cumulative intensity of each row: one of some curves, times a relative risk."""

    grid: np.ndarray  # (points,) positions
    curves: np.ndarray  # (curves, points)
    which: np.ndarray  # (rows,) the number of each one's curve
    risk: np.ndarray  # (rows,)


def simulate_from(data: SubjectData, truth: RowCurves, likelihood: Likelihood, rng: np.random.Generator) -> SubjectData:
    """Given a row's count, its events are independent and follow the intensity. A death ends the row."""
    grid, curves, which, risk = truth
    times, rows = grid * data.timeline.length, np.arange(len(which))

    def along(values: np.ndarray, rows: np.ndarray, *, inverse: bool = False) -> np.ndarray:
        result = np.empty(len(rows))
        for index in np.unique(which[rows]):
            used, axes = which[rows] == index, (times, curves[index])[:: -1 if inverse else 1]
            result[used] = np.interp(values[used], axes[0], axes[1])
        return result

    before = predecessors(data.subject, data.entry, data.exit)
    exit = _censoring(data, np.isin(rows, before), rng) if data.fatal else data.exit
    start, end = along(data.entry, rows), along(exit, rows)
    counts = _row_counts(likelihood, data.subject, risk * (end - start), rng)
    if data.fatal:
        died, level = counts > 0, start + (end - start) * rng.beta(1, np.maximum(counts, 1))
        exit, kept = np.where(died, along(level, rows, inverse=True), exit), rows[~_after_event(before, died)]
        return data.with_spells(kept, data.entry[kept], exit[kept], 1.0 * died[kept])
    if data.unknown_times:
        return data.with_spells(rows, data.entry, exit, 1.0 * counts)
    owners = np.repeat(rows, counts)
    events = np.clip(
        along(rng.uniform(start[owners], end[owners]), owners, inverse=True), data.entry[owners], exit[owners]
    )
    owners, ends, tally = (
        np.append(owners, rows),
        np.append(events, exit),
        np.repeat([1.0, 0.0], [len(owners), len(rows)]),
    )
    order = np.lexsort([-tally, ends, owners])
    owners, ends = owners[order], ends[order]
    return data.with_spells(
        owners, np.where(np.diff(owners, prepend=-1) == 0, np.roll(ends, 1), data.entry[owners]), ends, tally[order]
    )


def _row_counts(
    likelihood: Likelihood, subject: np.ndarray, expected: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw each subject's count, and share it among their rows, by one binomial draw after another."""
    expected = np.clip(expected, 0, _LARGEST_MEAN)
    if likelihood.is_poisson:
        return likelihood.simulate(rng, expected)
    expected_left = np.bincount(subject, expected)
    events_left = likelihood.simulate(rng, expected_left[None])[0].astype(np.int64)
    counts, turns = np.zeros(len(subject), np.int64), pd.Series(subject).groupby(subject).cumcount(ascending=False)
    for turn, rows in sorted(turns.groupby(turns).indices.items(), reverse=True):
        who = subject[rows]
        share = np.clip(expected[rows] / np.maximum(expected_left[who], 1e-300), 0, 1) if turn else 1
        counts[rows] = rng.binomial(events_left[who], share)
        events_left[who] -= counts[rows]
        expected_left[who] -= expected[rows]
    return counts


def _after_event(before: np.ndarray, died: np.ndarray) -> np.ndarray:
    """Mark the rows that carry on, directly or not, from a row with an event. `before` has each row's predecessor."""
    marked = np.zeros(len(died), bool)
    while not np.array_equal(marked, further := (before >= 0) & (died | marked)[before]):
        marked = further
    return marked


def _censoring(data: SubjectData, carried_on: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A subject who had the event gets a later censoring time, from the Kaplan-Meier estimate of those.

    A row that another has `carried_on` from does not end in censoring.
    """
    times, censored = np.unique(data.exit[(data.tally == 0) & ~carried_on], return_counts=True)
    at_risk = np.searchsorted(np.sort(data.entry), times) - np.searchsorted(np.sort(data.exit), times)
    running = np.append(0, np.cumsum(-np.log1p(-np.minimum(censored / np.maximum(at_risk, 1), 1 - 1e-12))))
    level = running[np.searchsorted(times, data.exit)] + rng.exponential(size=len(data.exit))
    later = np.append(times, data.timeline.end)[np.searchsorted(running[1:], level)]
    return np.where((data.tally > 0) & ~carried_on, later, data.exit)
