"""Recognising times that were rounded, and reading each as the interval that it stands for.

Every model then sees the tied events spread over their interval. That has the interval's exact likelihood if the
intensity is constant on it, and leaves no ties for a cell or a kernel to close in on. All times here are positions on
the unit interval.
"""

from typing import Literal, NamedTuple

import numpy as np

from jaxpp.data.exposure import Exposure
from jaxpp.data.timeline import TOLERANCE

_FEWEST_REPEATS = 5  # events at a time that another already has. Fewer are taken as they are.
_LARGEST_SAMPLE = 100_000
_FINEST_STEP = 100 * TOLERANCE
_UNEVEN = 0.12  # by which a step may differ from the usual one, as February does
_GOLDEN_RATIO = (1 + 5**0.5) / 2
WHOLE_WINDOW = Exposure(np.array([0, 1]), np.ones(1))

Direction = Literal["down", "up", "nearest", "span"]


class Rounding(NamedTuple):
    """How times were rounded.

    Under `"span"` the window runs from the first recorded time to the last, and so lacks one step. The intervals are
    then narrowed to fit into it.
    """

    step: float
    direction: Direction


class Ties(NamedTuple):
    """Events grouped by their time."""

    times: np.ndarray  # distinct and increasing
    counts: np.ndarray
    group: np.ndarray  # each event's place in `times`
    rank: np.ndarray  # each event's number within its group, in the order given

    @classmethod
    def of(cls, positions: np.ndarray) -> "Ties":
        """Group positions that differ only by floating-point error."""
        order = np.argsort(positions, kind="stable")
        firsts = np.flatnonzero(np.diff(positions[order], prepend=-np.inf) > TOLERANCE)
        counts = np.diff(firsts, append=len(order))
        group, rank = np.empty((2, len(order)), int)
        group[order] = np.repeat(np.arange(len(firsts)), counts)
        rank[order] = np.arange(len(order)) - np.repeat(firsts, counts)
        return cls(positions[order[firsts]], counts, group, rank)

    def shares(self, rng: np.random.Generator | None) -> np.ndarray:
        """Say how far through its interval each event lies: evenly spaced, or given `rng` at random."""
        return (self.rank + 0.5) / self.counts[self.group] if rng is None else rng.random(len(self.rank))


def sample_of(values: np.ndarray) -> np.ndarray:
    """Return few enough values to sort quickly. Rounding that so many do not show is too fine to matter."""
    return values[:: 1 + len(values) // _LARGEST_SAMPLE]


def rounding_of_events(positions: np.ndarray, exposure: Exposure, *, whole_steps: bool) -> Rounding | None:
    """Recognise rounded event times. An event on an end of the window shows which way they were rounded.

    With events on both ends, `whole_steps` says that those stand for a whole step each, as dates do.
    """
    if not np.any(np.diff(np.sort(positions)) <= TOLERANCE):  # The usual case, found quickly: no two events are tied.
        return None
    ties = Ties.of(positions)
    if len(ties.times) < 3 or (step := _step(ties.times, ties.counts, any_schedule=False)) is None:
        return None
    starts, ends = _watched_part(ties.times, exposure)
    at_start, at_end = (np.any(np.abs(ties.times - edge) < step / 4) for edge in (starts, ends))
    offset = (ties.times[0] - starts[0]) / step
    if at_start and at_end:
        return Rounding(step, "span" if whole_steps else "nearest")
    if abs(offset % 1 - 0.5) < 0.01 and not whole_steps:
        return Rounding(step, "nearest")
    empty_first_step = abs(offset - 1) < 0.01 and ties.counts[0] >= _FEWEST_REPEATS and not whole_steps
    return Rounding(step, "up" if at_end or (empty_first_step and not at_start) else "down")


def rounding_of_coordinates(positions: np.ndarray) -> Rounding | None:
    """Recognise one rounded coordinate of a map's points.

    It was rounded to the nearest value, unless one edge of the window has no points though the value beside it has
    several, and the other edge has some.
    """
    found = rounding_of_events(positions, WHOLE_WINDOW, whole_steps=False)
    if found is None or len(np.unique(positions)) < 4:
        return None
    steps = (1 - positions if found.direction == "up" else positions) / found.step  # from the edge that they reach
    from_far_edge = 1 / found.step - steps
    stops_short = from_far_edge.min() > 0.75 and np.sum(from_far_edge < 1.25) >= _FEWEST_REPEATS
    return found if steps.min() < 0.25 and stops_short else found._replace(direction="nearest")


def rounding_of_durations(positions: np.ndarray) -> Rounding | None:
    """Recognise durations in whole units. As in Kaplan and Meier's estimate, an event at t has happened by t."""
    ties = Ties.of(positions)
    later = ties.times > TOLERANCE
    if later.sum() < 2:
        return None
    counts = np.append(max(ties.counts[~later].sum(), 1), ties.counts[later])
    step = _step(np.append(0, ties.times[later]), counts, any_schedule=True)
    return None if step is None else Rounding(step, "up")


def intervals(times: np.ndarray, rounding: Rounding, exposure: Exposure) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the interval that each of these distinct, increasing times stands for.

    The distance to the neighbouring time is divided into whole steps, so that months keep their unequal lengths.
    """
    gaps = np.diff(times)
    widths = gaps / np.maximum(np.rint(gaps / rounding.step), 1)
    before, after = np.append(rounding.step, widths), np.append(widths, rounding.step)
    starts, ends = _watched_part(times, exposure)
    before, after = (
        np.where(np.abs(room / rounding.step - 1) < _UNEVEN, room, width)
        for room, width in ((times - starts, before), (ends - times, after))
    )
    if rounding.direction == "span":
        narrowing = (ends - starts) / (ends - starts + rounding.step)
        lower = starts + (times - starts) * narrowing
        upper = lower + after * narrowing
    else:
        backwards = {"down": 0.0, "nearest": 0.5, "up": 1.0}[rounding.direction]
        lower, upper = times - backwards * before, times + (1 - backwards) * after
    return np.clip(lower, starts, ends), np.clip(upper, starts, ends)


def spread_events(
    positions: np.ndarray, rounding: Rounding, exposure: Exposure, rng: np.random.Generator | None = None
) -> np.ndarray:
    """Move each event into its interval. The order of the events is kept."""
    ties = Ties.of(positions)
    lower, upper = intervals(ties.times, rounding, exposure)
    return lower[ties.group] + (upper - lower)[ties.group] * ties.shares(rng)


def without_time_zero(positions: np.ndarray, rounding: Rounding) -> np.ndarray:
    """If times were rounded up, nothing can have happened by time 0. Events recorded there join the first step's."""
    later = positions > TOLERANCE
    return np.where(later | (rounding.direction != "up"), positions, positions[later].min(initial=rounding.step))


def spread_spell_ends(
    entry: np.ndarray,
    exit: np.ndarray,
    events: np.ndarray,
    design: np.ndarray,
    rounding: Rounding,
    *,
    fatal: bool,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Return each spell's exit, moved into its interval if the spell ends in one of the `events`.

    If events are `fatal`, fewer are at risk late in an interval. They then follow the exponential law that has the
    share of deaths seen there, so that the most likely survival at each recorded time is Kaplan and Meier's.
    """
    rows = np.flatnonzero(events)
    recorded = without_time_zero(exit[rows], rounding)
    order = _balanced_order(recorded, entry[rows], design[rows])
    rows, ties = rows[order], Ties.of(recorded[order])
    lower, upper = (ends[ties.group] for ends in intervals(ties.times, rounding, WHOLE_WINDOW))
    shares = ties.shares(rng)
    if fatal:
        entered = np.searchsorted(np.sort(entry), ties.times - TOLERANCE)
        left = np.searchsorted(np.sort(np.where(events, exit - 2 * TOLERANCE, exit)), ties.times - TOLERANCE)
        survivors = np.maximum(entered - left, 0)[ties.group]
        deaths = ties.counts[ties.group]
        if rng is None:  # Where nobody survives, the last to die stays to the end, which leaves no gap in the exposure.
            shares += (survivors == 0) * 0.5 / deaths
        dying = deaths / (deaths + np.maximum(survivors, 1))
        shares = np.log1p(-dying * shares) / np.log1p(-dying)
    lower = np.where(entry[rows] < upper - TOLERANCE, np.maximum(lower, entry[rows]), lower)
    moved = exit.copy()
    moved[rows] = np.minimum(lower + (upper - lower) * shares, upper)
    return moved


def _step(times: np.ndarray, counts: np.ndarray, *, any_schedule: bool) -> float | None:
    """Return the step that nearly all gaps between the distinct `times` are multiples of, if events repeat enough.

    Where neighbouring times are both tied, the rounding is plain to see. The step is then their usual distance, and
    may vary as months do, or under `any_schedule` as the visits of a trial do.
    """
    if counts.sum() - len(counts) < _FEWEST_REPEATS:
        return None
    gaps, weights = np.diff(times), np.minimum(counts[1:], counts[:-1])
    plain = np.sum(weights - 1) >= counts.sum() / 4
    usual = np.quantile(gaps, 0.5, weights=weights - 1, method="inverted_cdf") if plain else gaps.min()
    step = gaps[np.abs(gaps / usual - 1) < (_UNEVEN if plain else 0.01)].mean()
    whole = np.abs(gaps / step - np.maximum(np.rint(gaps / step), 1)) < (_UNEVEN if plain else 0.01)
    regular = np.average(whole, weights=weights) >= 0.9
    return float(step) if step > _FINEST_STEP and (regular or (plain and any_schedule)) else None


def _watched_part(times: np.ndarray, exposure: Exposure) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the end of the unbroken stretch of observation that each time lies in."""
    starts, ends = np.concatenate([[0], exposure.gaps().ravel(), [1]]).reshape(-1, 2).T
    starts, ends = starts[ends > starts], ends[ends > starts]
    part = np.maximum(np.searchsorted(starts, times + TOLERANCE) - 1, 0)
    return starts[part], ends[part]


def _balanced_order(times: np.ndarray, entry: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Order the events so that, among tied ones, neither covariates nor the order of the rows decide who is early.

    Rows are sorted by their values and then dealt out by the golden ratio, which puts similar ones far apart.
    """
    by_value = np.lexsort([entry, *design.T[::-1], times])
    return by_value[np.argsort(np.arange(len(times)) * _GOLDEN_RATIO % 1)]
