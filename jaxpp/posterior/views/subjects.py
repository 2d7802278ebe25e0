"""Predicting for subjects: the likelihood of new ones, and new histories for the fitted ones."""

import functools
from collections.abc import Callable

import numpy as np

from jaxpp.data.spells import predecessors
from jaxpp.data.subject_data import SubjectData
from jaxpp.posterior.estimates.estimate import BLOCK_VALUES
from jaxpp.posterior.views.regression import Effects

_CELLS = 2048


def likelihood_parts(
    effects: Effects, new: SubjectData
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
    """Return the rate at given rows, the rows that have events, and each draw's integral over all the spells."""
    order = np.lexsort([new.entry, new.exit])
    blocks = np.array_split(order, -(-len(order) * effects.draws.size // BLOCK_VALUES))
    integral = sum(_on_spells(effects, new, rows).sum(axis=1) for rows in blocks if len(rows))
    return functools.partial(_rates, effects, new), order[new.tally[order] > 0], np.asarray(integral)


def subject_scores(effects: Effects, new: SubjectData) -> np.ndarray:
    """Return the log of each new subject's likelihood, averaged over the draws."""
    from scipy.special import logsumexp

    scores, order = [], np.argsort(new.subject, kind="stable")
    firsts = np.append(np.flatnonzero(np.diff(new.subject[order], prepend=-1)), len(order))
    for block in np.array_split(np.arange(len(firsts) - 1), -(-len(order) * effects.draws.size // BLOCK_VALUES)):
        if not len(block):
            continue
        rows = order[firsts[block[0]] : firsts[block[-1] + 1]]
        terms, seen = -_on_spells(effects, new, rows), new.tally[rows] > 0
        with np.errstate(divide="ignore", invalid="ignore"):  # In a gap, a level may be 0 or infinite.
            if seen.any():
                terms[:, seen] += new.tally[rows[seen]] * np.log(_rates(effects, new, rows[seen]))
            each = np.add.reduceat(np.where(np.isnan(terms), -np.inf, terms), firsts[block] - firsts[block[0]], axis=1)
        scores.append(logsumexp(each, axis=0) - np.log(len(each)))
    return np.concatenate(scores)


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


def simulate(
    data: SubjectData,
    grid: np.ndarray,
    curves: np.ndarray,
    which: np.ndarray,
    risk: np.ndarray,
    rng: np.random.Generator,
) -> SubjectData:
    """Keep the subjects, their covariates and their follow-up, and draw new events."""
    times, rows = grid * data.timeline.length, np.arange(len(which))

    def along(values: np.ndarray, rows: np.ndarray, *, inverse: bool = False) -> np.ndarray:
        result = np.empty(len(rows))
        for index in np.unique(which[rows]):
            used, axes = which[rows] == index, (times, curves[index])[:: -1 if inverse else 1]
            result[used] = np.interp(values[used], axes[0], axes[1])
        return result

    if data.fatal:
        before = predecessors(data.subject, data.entry, data.exit)
        exit = _censoring(data, np.isin(rows, before), rng)
        level = along(data.entry, rows) + rng.exponential(size=len(rows)) / risk
        died = level < along(exit, rows)
        exit, kept = np.where(died, along(level, rows, inverse=True), exit), rows[~_after_event(before, died)]
        return data.with_spells(kept, data.entry[kept], exit[kept], 1.0 * died[kept])
    exit = data.exit
    start, end = along(data.entry, rows), along(exit, rows)
    counts = rng.poisson(risk * (end - start))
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
