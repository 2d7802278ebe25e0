"""The likelihood of subjects whose baseline intensity is a step function, with covariates and a frailty.

A *unit* is all the time at risk that shares its covariates, and with a frailty also its subject. So a trial with two
arms and no frailty has two units, however many subjects it has. Times at risk and visits need not respect the bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods import frailty
from jaxpp.machine import require_memory
from jaxpp.numerics.arrays import as_leaf, capacity_for, dot, pad, padded_leaf, sum_first_axis

_BYTES_A_CELL = 24  # of the table of bins by units, over all of its copies


class Visits(NamedTuple):
    """The distinct intervals in which a panel found events."""

    shares: Array  # (bins, intervals) of each interval, that lie in each bin
    counts: Array  # (intervals,) over all subjects; 0 for padding


class Schedule(NamedTuple):
    """All of a panel's visits, with events or without."""

    exposure: np.ndarray  # (bins, intervals) of each distinct interval, times the typical level
    intervals: np.ndarray  # (visits,) the number of each one's interval
    units: np.ndarray  # (visits,) and of its unit


class Owners(NamedTuple):
    """The subjects, who each have a frailty."""

    of_units: Array  # (units,) the number of each unit's subject
    events: Array  # (subjects,) each one's count
    distinct: Array  # (counts,) the values that those counts take
    how_many: Array  # (counts,) subjects have each of them; 0 for padding


class Subjects(NamedTuple):
    """Padding has no exposure and no events."""

    typical: Array  # () a log level from which the others are measured, which keeps sums small
    exposure: Array  # (bins, units) time at risk, times the typical level
    design: Array  # (coefficients, units) centred covariates
    events: Array  # (units,) each one's count
    at_events: Array  # (coefficients,) the sum of the events' centred covariates
    counts: Array  # (bins,) the events whose times are known
    visits: Visits | None  # for a panel
    owners: Owners | None  # with a frailty
    schedule: Schedule | None  # for a panel, until it is padded; only its information needs this

    @classmethod
    def on_bins(cls, data: SubjectData, edges: np.ndarray, *, by_subject: bool) -> "Subjects":
        """Merge the rows into units, on the host. The result is not yet padded."""
        design = data.design if data.covariates is None else data.covariates.centred
        first_rows, unit = _distinct_rows(np.column_stack([data.subject * by_subject, design]))
        _require_room(len(edges) - 1, len(first_rows), "distinct rows of covariates")
        spells = data.timeline.position(np.stack([data.entry, data.end_of_risk]))
        in_bins = data.exposure.over(edges)
        typical = max(len(data), 1) / in_bins.sum()
        exposure = _overlaps(edges, spells, unit)
        exposure *= typical * (in_bins > 0)[:, None]
        counts, visits, schedule = np.zeros(len(in_bins)), None, None
        if data.unknown_times:
            first_visits, interval = _distinct_rows(spells.T)
            _require_room(len(edges) - 1, len(first_visits), "distinct intervals between visits")
            overlaps = _overlaps(edges, spells[:, first_visits], np.arange(len(first_visits)))
            schedule = Schedule(overlaps * typical * (in_bins > 0)[:, None], interval, unit)
            visits = _with_events(schedule, data.tally)
        else:
            counts = data.histogram(edges)[0]
        return cls(
            typical=np.log(typical),
            exposure=as_leaf(exposure),
            design=as_leaf(design[first_rows].T),
            events=as_leaf(np.bincount(unit, data.tally)),
            at_events=as_leaf(data.tally @ design),
            counts=as_leaf(counts),
            visits=visits,
            owners=_owners(data, first_rows) if by_subject else None,
            schedule=schedule,
        )

    def padded(self, capacity: int) -> "Subjects":
        """Pad the bins to `capacity`, and every other axis to one of a few sizes."""

        def table(values: Array) -> Array:
            rows, columns = values.shape
            return as_leaf(np.pad(values, ((0, capacity - rows), (0, _room(columns) - columns))))

        def row(values: Array) -> Array:
            return padded_leaf(np.asarray(values), _room(values.shape[-1]))

        return self._replace(
            exposure=table(self.exposure),
            design=row(self.design),
            events=row(self.events),
            counts=as_leaf(pad(np.asarray(self.counts), capacity)),
            visits=None if self.visits is None else Visits(table(self.visits.shares), row(self.visits.counts)),
            owners=jax.tree.map(row, self.owners),
            schedule=None,
        )

    def log_likelihood(self, log_levels: Array, theta: Array, variance: Array | None) -> Array:
        """Evaluate it up to a constant. A level must be finite even where nobody is at risk."""
        excess = log_levels - self.typical
        levels = jnp.exp(excess)
        expected = dot(levels, self.exposure) * jnp.exp(dot(theta, self.design))
        total = dot(excess, self.counts) + dot(theta, self.at_events)
        if self.visits is not None:
            averages = jnp.where(self.visits.counts > 0, dot(levels, self.visits.shares), 1)
            total += dot(jnp.log(averages), self.visits.counts)
        if self.owners is None or variance is None:
            return total + sum_first_axis(self.events - expected)
        of_units, events, distinct, how_many = self.owners
        expected = jnp.zeros_like(events).at[of_units].add(expected, mode="promise_in_bounds")
        total += dot(frailty.count_terms(variance, distinct), how_many)
        return total + sum_first_axis(frailty.misfit_terms(variance, events, expected))


def _require_room(bins: int, columns: int, what: str) -> None:
    needed, remedy = _BYTES_A_CELL * bins * columns, "Use fewer `bins`, or round the values so that more are alike."
    require_memory(needed, f"A regression with {bins:,} bins and {columns:,} {what}", remedy)


def _room(size: int) -> int:
    """Small sizes vary much from one simulated data set to the next, and padding them costs little."""
    return max(16, 1 << (size - 1).bit_length()) if size <= 512 else capacity_for(size)


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each kind, and each row's kind. Comparing their bytes is the quickest way."""
    as_bytes = np.ascontiguousarray(table, float).view(f"V{8 * table.shape[1]}")[:, 0]
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


def _overlaps(edges: np.ndarray, spells: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return (bins, owners): how much of each bin the (2, spells) starts and ends of each owner cover."""
    bins, owners = len(edges) - 1, int(owner.max(initial=-1)) + 1
    last_bin = np.clip(np.searchsorted(edges, spells, side="right") - 1, 0, bins - 1)
    cells, signs = last_bin * owners + owner, np.broadcast_to([[-1.0], [1.0]], spells.shape)
    # An end adds all the bins before its own and a part of that one, and a start takes the same away.
    covered = np.bincount(cells.ravel(), -signs.ravel(), bins * owners).reshape(bins, owners).astype(float, copy=False)
    np.cumsum(covered, axis=0, out=covered)
    covered *= np.diff(edges)[:, None]
    np.add.at(covered.reshape(-1), cells, signs * (spells - edges[last_bin]))
    return np.maximum(covered, 0, out=covered)


def _with_events(schedule: Schedule, tally: np.ndarray) -> Visits:
    counts = np.bincount(schedule.intervals, tally).astype(float)
    exposure = schedule.exposure[:, counts > 0]
    return Visits(as_leaf(exposure / exposure.sum(axis=0)), as_leaf(counts[counts > 0]))


def _owners(data: SubjectData, first_rows: np.ndarray) -> Owners:
    events = np.bincount(data.subject, data.tally)
    distinct, how_many = np.unique(events, return_counts=True)
    return Owners(*map(as_leaf, (data.subject[first_rows].astype(np.int32), events, distinct, how_many.astype(float))))
