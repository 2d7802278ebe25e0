"""The likelihood of subjects, each of whom follows one of some step functions, times a relative risk.

A *profile* is all the time at risk that shares its covariates. Under a Poisson likelihood it is also the unit, so a
trial with two arms has two units however many subjects it has. Otherwise the units are the subjects, and each has
profiles of their own. Times at risk and visits need not respect the bins.

An event at a known time adds the log of its intensity. One that a panel found at a visit adds the log of the average
intensity since the visit before. An interval-censored one adds log(1 - F(0, L + D) / F(0, L)), where L is the subject's
expected count up to the interval, and D that within it.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.cells import OfUnits, Predictor, padded_row
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.time_at_risk import (
    Bins,
    RunningTotals,
    TimeAtRisk,
    as_matrix,
    as_shares,
    integrals,
    padded_table,
    time_at_risk,
)
from jaxpp.machine import require_memory
from jaxpp.numerics.arrays import as_leaf, dot, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace, sum_by_group

_BYTES_A_CELL = 24  # of a table of bins by subjects or visits, over all of its copies


class Visits(NamedTuple):
    """The distinct intervals in which a panel found events."""

    shares: TimeAtRisk  # (cells, intervals) of each interval, that lie in each cell
    counts: Array  # (intervals,) over all subjects; 0 for padding


class Schedule(NamedTuple):
    """All of a panel's visits, with events or without."""

    exposure: TimeAtRisk  # (cells, intervals) of each distinct interval, times the typical level
    intervals: np.ndarray  # (visits,) the number of each one's interval
    profiles: np.ndarray  # (visits,) and of its profile


class Censored(NamedTuple):
    """The distinct pairs of a profile and an interval that holds a subject's one event."""

    exposure: TimeAtRisk  # (cells, intervals) times the typical level
    profiles: Array  # (intervals,)
    counts: Array  # (intervals,) of such subjects; 0 for padding


class Kinds(NamedTuple):
    """The distinct rows of interval-censored data, with events or without."""

    before: TimeAtRisk  # (cells, kinds) the time that each is known to have survived, times the typical level
    within: TimeAtRisk  # the same for its interval, if it has one
    event_cells: np.ndarray  # (kinds,) the cell of an event at an exact time, or -1
    profiles: np.ndarray  # (kinds,)
    counts: np.ndarray  # (kinds,) of such rows


class Logs(NamedTuple):
    """The two parts of the linear predictor."""

    levels: AnyArray  # (cells,) less the typical one
    risks: AnyArray  # (profiles,)


class Merged(NamedTuple):
    """Which rows make up each profile."""

    first_rows: np.ndarray  # (profiles,)
    profile: np.ndarray  # (rows,)


@dataclass(frozen=True, kw_only=True)
class Histories(OfUnits):
    """A subclass says how a predictor gives the levels and the risks. `HistoryDerivatives` expands the likelihood."""

    typical: Array  # () a log level from which the others are measured, which keeps sums small
    exposure: TimeAtRisk  # (cells, profiles) times the typical level
    counts: Array  # (cells,) the events whose times are known
    events: Array  # (units,) those and a panel's, but no interval-censored ones
    owners: Array | None  # (profiles,) the number of each one's subject, if the units are the subjects
    tally: Any  # the likelihood's
    visits: Visits | None  # for a panel
    schedule: Schedule | None  # for a panel, until it is padded; only its information needs this
    censored: Censored | None = None  # for interval-censored times
    kinds: Kinds | None = None  # for those, until they are padded; only their information needs this

    @abstractmethod
    def logs(self, predictor: Predictor) -> Logs:
        """Work out the log levels and the log relative risks. Pure."""

    @abstractmethod
    def risks_at_events(self, predictor: Predictor, logs: Logs) -> Array:
        """Add up the log relative risks over the `events`. Pure."""

    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        logs = self.logs(predictor)
        xp = namespace(logs.levels)
        levels, risks = xp.exp(logs.levels), xp.exp(logs.risks)
        expected = self.by_unit(integrals(levels, self.exposure) * risks)
        total = dot(logs.levels, self.counts) + self.risks_at_events(predictor, logs)
        if self.visits is not None:
            averages = xp.where(self.visits.counts > 0, integrals(levels, self.visits.shares), 1)
            total += dot(xp.log(averages), self.visits.counts)
        if self.censored is not None:
            total += dot(self._log_chances(levels, risks, expected, likelihood), self.censored.counts)
        return total + likelihood.total(self.events, expected, self.tally)

    def log_factor(self, predictor: Predictor, likelihood: Likelihood) -> AnyArray:
        levels, risks = map(np.exp, self.logs(predictor))
        expected = self.by_unit(integrals(levels, self.exposure) * risks)
        total = np.sum(likelihood.log_factors(self.events, expected))
        if self.censored is None:
            return total
        return total + np.asarray(self._log_chances(levels, risks, expected, likelihood)) @ self.censored.counts

    def by_unit(self, values: AnyArray) -> AnyArray:
        """Add up the profiles' values."""
        return values if self.owners is None else sum_by_group(values, self.owners, len(self.events))

    def unit_of(self, profiles: AnyArray) -> AnyArray:
        """Number the units of some profiles."""
        return profiles if self.owners is None else self.owners[profiles]

    def padded(self, capacity: int) -> Self:
        """Pad the cells to `capacity`, and every other axis to one of a few sizes."""

        def with_table(part: Any) -> Any:
            return part and type(part)(padded_table(part[0], capacity), *map(padded_row, part[1:]))

        return replace(
            self,
            exposure=padded_table(self.exposure, capacity),
            counts=padded_leaf(np.asarray(self.counts), capacity),
            visits=with_table(self.visits),
            censored=with_table(self.censored),
            schedule=None,
            kinds=None,
            **jax.tree.map(padded_row, {name: getattr(self, name) for name in ("events", "owners", "tally")}),
        )

    @property
    def products(self) -> int:
        return self.exposure.size + (0 if self.censored is None else self.censored.exposure.size)

    @property
    def needs_float64(self) -> bool:
        """A sum over subjects is rounded in proportion to the events."""
        return bool(self.events.sum() + (0 if self.censored is None else self.censored.counts.sum()) > 2e5)

    def _log_chances(self, levels: AnyArray, risks: AnyArray, expected: AnyArray, likelihood: Likelihood) -> AnyArray:
        """Return the log chance of an event in each interval, given that there was none before it."""
        assert self.censored is not None
        (exposure, profiles, counts), xp = self.censored, namespace(levels)
        within = xp.where(counts > 0, integrals(levels, exposure) * risks[profiles], 1)
        return xp.log(-xp.expm1(likelihood.log_no_event(expected[self.unit_of(profiles)], within)))


def histories_of(
    data: SubjectData, edges: np.ndarray, design: np.ndarray, likelihood: Likelihood, curve: np.ndarray
) -> tuple[dict[str, Any], Merged]:
    """Return the fields of `Histories`, on the host. Each row has its `design`, and the number of its `curve`."""
    by_subject, in_bins, position = not likelihood.is_poisson, data.exposure.over(edges), data.timeline.position
    typical = max(len(data), 1) / in_bins.sum()
    bins = Bins(edges, typical * (in_bins > 0), int(curve.max()) + 1)
    merged = Merged(*_distinct_rows(np.column_stack([data.subject * by_subject, design])))
    spells = position(np.stack([data.entry, data.end_of_risk]))
    if by_subject or data.unknown_times or data.in_intervals.any():
        what, remedy = f"A regression with {len(in_bins):,} bins", "Use fewer `bins`, or a sample of the subjects."
        require_memory(_BYTES_A_CELL * len(in_bins) * len(merged.first_rows), f"{what} and so many subjects", remedy)
    if bins.suit_a_matrix(len(merged.first_rows), len(curve)):
        exposure: TimeAtRisk = as_matrix(bins, spells, curve, merged.profile)
    else:
        exposure, merged = RunningTotals.of(bins, spells, curve), Merged(*[np.arange(len(curve))] * 2)

    tally = data.tally * ~data.in_intervals
    events = np.bincount(data.subject if by_subject else merged.profile, tally)
    found: dict[str, Any] = {"counts": np.zeros(bins.cells), "visits": None, "schedule": None}
    if data.unknown_times:
        found |= _of_panel(bins, spells, curve, merged.profile, tally)
    else:
        which = _bin_of(position(data.event_time) + data.timeline.float_error, edges, in_bins > 0)
        event_cells = np.where(tally > 0, curve * len(in_bins) + which, -1)
        found["counts"] = np.bincount(event_cells[tally > 0], minlength=bins.cells).astype(float)
        if isinstance(data, IntervalData):
            found |= _of_intervals(bins, np.vstack([spells, position(data.exit)]), curve, merged.profile, event_cells)
    owners = data.subject[merged.first_rows].astype(np.int32) if by_subject else None
    found |= {"typical": np.log(typical), "exposure": exposure, "events": events, "owners": owners}
    return found | {"tally": likelihood.tally(events)}, merged


def _of_panel(
    bins: Bins, spells: np.ndarray, curve: np.ndarray, profile: np.ndarray, tally: np.ndarray
) -> dict[str, Any]:
    first, interval = _distinct_rows(np.column_stack([*spells, curve]))
    counts = np.bincount(interval, tally).astype(float)
    with_events = first[counts > 0]
    shares = as_shares(time_at_risk(bins, spells[:, with_events], curve[with_events]), bins.cells)
    schedule = Schedule(time_at_risk(bins, spells[:, first], curve[first]), interval, profile)
    return {"visits": Visits(shares, as_leaf(counts[counts > 0])), "schedule": schedule}


def _of_intervals(
    bins: Bins, times: np.ndarray, curve: np.ndarray, profile: np.ndarray, event_cells: np.ndarray
) -> dict[str, Any]:
    """The (3, rows) times are the entries, and the lower and the upper ends."""
    first, kind = _distinct_rows(np.column_stack([*times, profile, event_cells]))
    times, curve, profile, counts = times[:, first], curve[first], profile[first], 1.0 * np.bincount(kind)
    before, within = time_at_risk(bins, times[:2], curve), time_at_risk(bins, times[1:], curve)
    used = times[1] < times[2]
    exposure = time_at_risk(bins, times[1:, used], curve[used])
    censored = Censored(exposure, as_leaf(profile[used].astype(np.int32)), as_leaf(counts[used]))
    return {"censored": censored, "kinds": Kinds(before, within, event_cells[first], profile, counts)}


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each kind, and each row's kind. Comparing their bytes is the quickest way."""
    as_bytes = np.ascontiguousarray(table, float).view(f"V{8 * table.shape[1]}")[:, 0]
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


def _bin_of(positions: np.ndarray, edges: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """As in `LineData.histogram`, an event that ends a stretch of observation counts in the bin that was observed."""
    which, used = np.searchsorted(edges[1:-1], positions, side="right"), np.flatnonzero(observed)
    return used[np.maximum(np.searchsorted(used, which, side="right") - 1, 0)]
