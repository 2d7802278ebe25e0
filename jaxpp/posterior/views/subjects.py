"""The likelihood of subjects, under the draws of a fit."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpp.data.subject_data import SubjectData
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.views.risks import Effects


def likelihood_parts(
    effects: Effects, new: SubjectData
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
    """Return the rate at given rows, the rows that have events, and each draw's integral over all the spells.

    Under another likelihood than Poisson's, the last is minus the log of the subjects' factors.
    """
    order = np.lexsort([new.entry, new.exit])
    if effects.draws.likelihood.is_poisson and not new.in_intervals.any():
        integral = expected_events(effects, new)
    else:
        integral = -np.sum([block.at_risk(effects, new).sum(axis=1) for block in by_subject(effects, new)], axis=0)
    return functools.partial(_rates, effects, new), order[(new.tally > 0)[order] & ~new.in_intervals[order]], integral


def expected_events(effects: Effects, data: SubjectData) -> np.ndarray:
    """Return each draw's integral over all the spells."""
    order = np.lexsort([data.entry, data.exit])
    blocks = np.array_split(order, -(-len(order) * effects.draws.size // BLOCK_VALUES))
    return np.sum([_on_spells(effects, data, rows).sum(axis=1) for rows in blocks if len(rows)], axis=0)


class Block(NamedTuple):
    """Some subjects, in order."""

    rows: np.ndarray  # all of theirs, a subject after another
    firsts: np.ndarray  # (subjects,) where each one's start among those
    events: np.ndarray  # (subjects,) each one's count, without an interval-censored event
    expected: np.ndarray  # (draws, subjects) each one's integral, at a frailty of 1

    def at_risk(self, effects: Effects, data: SubjectData) -> np.ndarray:
        """Return the terms of the log likelihood other than the intensities at the events."""
        likelihood = effects.draws.likelihood
        terms = np.array(likelihood.log_factors(self.events, self.expected))
        if (censored := data.in_intervals[self.rows]).any():  # Such a subject has one row.
            within = in_intervals(effects, data, self.rows[censored])
            with np.errstate(divide="ignore"):
                terms[:, censored] += np.log(-np.expm1(likelihood.log_no_event(self.expected[:, censored], within)))
        return terms


def by_subject(effects: Effects, data: SubjectData) -> Iterator[Block]:
    """Go through the subjects, as many at a time as keeps memory flat."""
    order, tally = np.argsort(data.subject, kind="stable"), data.tally * ~data.in_intervals
    firsts = np.append(np.flatnonzero(np.diff(data.subject[order], prepend=-1)), len(order))
    for chosen in np.array_split(np.arange(len(firsts) - 1), -(-len(order) * effects.draws.size // BLOCK_VALUES)):
        if len(chosen):
            rows, starts = order[firsts[chosen[0]] : firsts[chosen[-1] + 1]], firsts[chosen] - firsts[chosen[0]]
            expected = np.add.reduceat(_on_spells(effects, data, rows), starts, axis=1)
            yield Block(rows, starts, np.add.reduceat(tally[rows], starts), expected)


def log_likelihoods(effects: Effects, new: SubjectData) -> Iterator[np.ndarray]:
    """Yield each new subject's log likelihood, in blocks of (draws, subjects)."""
    has_events = (new.tally > 0) & ~new.in_intervals
    for block in by_subject(effects, new):
        rows = block.rows
        terms, seen = np.zeros((effects.draws.size, len(rows))), has_events[rows]
        with np.errstate(divide="ignore", invalid="ignore"):  # In a gap, a level may be 0 or infinite.
            if seen.any():
                terms[:, seen] = new.tally[rows[seen]] * np.log(_rates(effects, new, rows[seen]))
            each = np.add.reduceat(terms, block.firsts, axis=1) + block.at_risk(effects, new)
        yield np.where(np.isnan(each), -np.inf, each)


def in_intervals(effects: Effects, new: SubjectData, rows: np.ndarray) -> np.ndarray:
    """Return each draw's integral over the intervals that hold the events of these rows."""
    intervals = new.timeline.position(np.stack([new.end_of_risk[rows], new.exit[rows]], axis=1))
    return effects.integral(intervals, effects.of_rows(new).take(rows, axis=0))


def _on_spells(effects: Effects, new: SubjectData, rows: np.ndarray) -> np.ndarray:
    spells = new.timeline.position(np.stack([new.entry[rows], new.end_of_risk[rows]], axis=1))
    return effects.integral(spells, effects.of_rows(new).take(rows, axis=0))


def _rates(effects: Effects, new: SubjectData, rows: np.ndarray) -> np.ndarray:
    """The intensity at the rows' events, or if their times are unknown its average over the spells."""
    if new.unknown_times:
        return _on_spells(effects, new, rows) / (new.exit - new.entry)[rows]
    line = new.timeline
    return effects.intensity(line.position(new.event_time[rows]), effects.of_rows(new).take(rows, axis=0)) / line.length
