"""Drawing new histories for the fitted subjects, and times for events that were seen only in intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.spells import predecessors
from jaxpp.data.subject_data import SubjectData, SurvivalData
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.risks import effects_of

_CELLS = 2048
_LARGEST_MEAN = 1e15  # of a count that can be drawn


def grid_for(data: SubjectData) -> np.ndarray:
    """Return the edges between which simulations and checks take the intensity to be constant."""
    return data.fine_edges(_CELLS)


class RowCurves(NamedTuple):
    """The cumulative intensity of each row: one of some curves, times a relative risk."""

    grid: np.ndarray  # (points,) positions
    curves: np.ndarray  # (curves, points)
    which: np.ndarray  # (rows,) the number of each one's curve
    risk: np.ndarray  # (rows,)

    @classmethod
    def of(cls, data: SubjectData, draw: Draws) -> "RowCurves":
        """Take them from one draw of a fit."""
        effects, grid = effects_of(data, draw), grid_for(data)
        if draw.breaks is not None:
            grid = np.unique(np.clip(draw.breaks, 0, 1))
        z, cells, masses = effects.of_rows(data), np.stack([grid[:-1], grid[1:]], axis=1), list[np.ndarray]()
        which = np.zeros(len(z), int)
        for rows, curve in effects.by_curve(z):
            which[rows] = len(masses)
            masses.append(curve.integral(cells)[0])
        observed = np.where(data.exposure.over(grid) > 0, masses, 0)  # A level in a gap may be huge.
        return cls(grid, np.pad(np.cumsum(observed, axis=1), ((0, 0), (1, 0))), which, effects.ratio(z)[0])

    def along(self, values: np.ndarray, rows: np.ndarray, *, inverse: bool = False) -> np.ndarray:
        """Read each row's curve at a position, or find the position at which it has a value."""
        result = np.empty(len(rows))
        for index, used in pd.Series(which := self.which[rows]).groupby(which).indices.items():
            known, wanted = (self.grid, self.curves[index])[:: -1 if inverse else 1]
            result[used] = np.interp(values[used], known, wanted)
        return result


def simulate(data: SubjectData, draw: Draws, rng: np.random.Generator) -> SubjectData:
    """Keep the subjects, their covariates and their follow-up, and draw new events from one draw of a fit."""
    truth = RowCurves.of(data, draw)
    if not isinstance(data, IntervalData):
        return simulate_from(data, truth, draw.likelihood, rng)
    gaps = _gaps_between_visits(data, rng)
    followed = without_events(data.with_exact_times(data.exit), rng)
    followed = replace(followed, exit=np.where(np.isinf(gaps) & data.in_intervals, data.exit, followed.exit))
    return _seen_at_visits(simulate_from(followed, truth, draw.likelihood, rng), data, gaps, followed.exit)


def without_events(data: SubjectData, rng: np.random.Generator) -> SubjectData:
    """Follow each subject to a time of censoring, whether or not they had the event."""
    rows = np.arange(len(data.exit))
    exit = _censoring(data, np.isin(rows, predecessors(data.subject, data.entry, data.exit)), rng)
    return data.with_spells(rows, data.entry, exit, 0 * data.tally)


def with_times_drawn(data: IntervalData, draw: Draws, rng: np.random.Generator) -> SurvivalData:
    """Draw each event's time within its interval, where its cumulative hazard is a truncated exponential variate.

    Any frailty stands at its mean, given an event in the interval's middle.
    """
    truth, rows, line = RowCurves.of(data, draw), np.flatnonzero(data.in_intervals), data.timeline
    entry, low, high = (truth.along(line.position(each[rows]), rows) for each in (data.entry, data.lower, data.exit))
    frailty = draw.likelihood.frailty_moments(1.0, truth.risk[rows] * ((low + high) / 2 - entry))[0]
    risk = np.maximum(truth.risk[rows] * np.ravel(frailty), 1e-100)
    level = low - np.log1p(rng.random(len(rows)) * np.expm1(-risk * (high - low))) / risk
    times = data.exit.copy()
    times[rows] = np.clip(line.length * truth.along(level, rows, inverse=True), data.lower[rows], data.exit[rows])
    return data.with_exact_times(times)


def simulate_from(data: SubjectData, truth: RowCurves, likelihood: Likelihood, rng: np.random.Generator) -> SubjectData:
    """Given a row's count, its events are independent and follow the intensity. A death ends the row."""
    risk, rows = truth.risk, np.arange(len(truth.which))
    along = truth._replace(grid=truth.grid * data.timeline.length).along
    before = predecessors(data.subject, data.entry, data.exit)
    exit = without_events(data, rng).exit if data.fatal else data.exit
    start, end = along(data.entry, rows), along(exit, rows)
    counts = _row_counts(likelihood, data.subject, risk * (end - start), rng)
    if data.fatal:
        died, level = counts > 0, start + (end - start) * rng.beta(1, np.maximum(counts, 1))
        exit, kept = np.where(died, along(level, rows, inverse=True), exit), rows[~after_event(before, died)]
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


def after_event(before: np.ndarray, died: np.ndarray) -> np.ndarray:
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


def _gaps_between_visits(data: IntervalData, rng: np.random.Generator) -> np.ndarray:
    """Give each subject the length of one of the intervals between two visits. With none, each has a single visit."""
    lengths = (data.exit - data.lower)[data.in_intervals & (data.lower > data.entry)]
    return rng.choice(lengths, len(data.exit)) if len(lengths) else np.full(len(data.exit), np.inf)


def _seen_at_visits(new: SubjectData, data: IntervalData, gaps: np.ndarray, last_visit: np.ndarray) -> IntervalData:
    """Each subject keeps their known visits, and has more before and after those. An exact time stays exact."""
    gaps, is_later = np.minimum(gaps, data.timeline.length), new.exit > data.exit
    known = np.where(is_later, data.exit, data.lower)
    upper = known + gaps * np.ceil((new.exit - known) / gaps)
    lower, upper = np.maximum(upper - gaps, data.entry), np.minimum(upper, last_visit)
    is_between = (new.exit > data.lower) & ~is_later
    lower, upper = np.where(is_between, data.lower, lower), np.where(is_between, data.exit, upper)
    is_exact = (new.tally == 0) | ((data.tally > 0) & ~data.in_intervals)
    return replace(
        data, lower=np.where(is_exact, new.exit, lower), exit=np.where(is_exact, new.exit, upper), tally=new.tally
    )
