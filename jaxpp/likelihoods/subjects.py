"""The cells of subjects, whose baseline intensity is a step function that their covariates multiply.

A *profile* is all the time at risk that shares its covariates. Under a Poisson likelihood it is also the unit, so a
trial with two arms has two units however many subjects it has. Otherwise the units are the subjects, and each has
profiles of their own. Times at risk and visits need not respect the bins.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.cells import OnBins, Predictor, Quadratic, padded_row, room_for
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.machine import require_memory
from jaxpp.numerics.arrays import as_leaf, dot, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace, sum_by_group
from jaxpp.numerics.trees import as_pytree

_BYTES_A_CELL = 24  # of the table of bins by profiles, over all of its copies


class Visits(NamedTuple):
    """The distinct intervals in which a panel found events."""

    shares: Array  # (bins, intervals) of each interval, that lie in each bin
    counts: Array  # (intervals,) over all subjects; 0 for padding


class Schedule(NamedTuple):
    """All of a panel's visits, with events or without."""

    exposure: np.ndarray  # (bins, intervals) of each distinct interval, times the typical level
    intervals: np.ndarray  # (visits,) the number of each one's interval
    profiles: np.ndarray  # (visits,) and of its profile


@as_pytree
@dataclass(frozen=True)
class Subjects(OnBins):
    typical: Array  # () a log level from which the others are measured, which keeps sums small
    exposure: Array  # (bins, profiles) time at risk, times the typical level
    design: Array  # (features, profiles)
    at_events: Array  # (features,) the sum of the design over the events
    counts: Array  # (bins,) the events whose times are known
    events: Array  # (units,)
    owners: Array | None  # (profiles,) the number of each one's subject, if the units are the subjects
    tally: Any  # the likelihood's
    visits: Visits | None  # for a panel
    schedule: Schedule | None  # for a panel, until it is padded; only its information needs this

    @classmethod
    def on_bins(cls, data: SubjectData, edges: np.ndarray, design: np.ndarray, likelihood: Likelihood) -> Self:
        """Merge the rows into profiles, on the host. The `design` has a row for each of the data's."""
        by_subject = not likelihood.is_poisson
        first_rows, profile = _distinct_rows(np.column_stack([data.subject * by_subject, design]))
        _require_room(len(edges) - 1, len(first_rows), "distinct rows of covariates")
        spells = data.timeline.position(np.stack([data.entry, data.end_of_risk]))
        in_bins = data.exposure.over(edges)
        typical = max(len(data), 1) / in_bins.sum()
        exposure = _overlaps(edges, spells, profile)
        exposure *= typical * (in_bins > 0)[:, None]
        counts, visits, schedule = np.zeros(len(in_bins)), None, None
        if data.unknown_times:
            first_visits, interval = _distinct_rows(spells.T)
            _require_room(len(edges) - 1, len(first_visits), "distinct intervals between visits")
            overlaps = _overlaps(edges, spells[:, first_visits], np.arange(len(first_visits)))
            schedule = Schedule(overlaps * typical * (in_bins > 0)[:, None], interval, profile)
            visits = _with_events(schedule, data.tally)
        else:
            counts = data.histogram(edges)[0]
        events = np.bincount(data.subject if by_subject else profile, data.tally)
        return cls(
            typical=np.log(typical),
            exposure=as_leaf(exposure),
            design=as_leaf(design[first_rows].T),
            at_events=as_leaf(data.tally @ design),
            counts=as_leaf(counts),
            events=as_leaf(events),
            owners=as_leaf(data.subject[first_rows].astype(np.int32)) if by_subject else None,
            tally=likelihood.tally(events),
            visits=visits,
            schedule=schedule,
        )

    def log_likelihood(self, predictor: Predictor, likelihood: Likelihood) -> Array:
        """An event of unknown time has the average intensity over its visit's interval."""
        excess = predictor.log_levels - self.typical
        at_events = dot(excess, self.counts) + dot(predictor.coefficients, self.at_events)
        if self.visits is not None:
            averages = jnp.where(self.visits.counts > 0, dot(jnp.exp(excess), self.visits.shares), 1)
            at_events += dot(jnp.log(averages), self.visits.counts)
        return at_events + likelihood.total(self.events, self.expected(predictor), self.tally)

    def expected(self, predictor: Predictor) -> AnyArray:
        levels, risks = self._factors(predictor)
        return self._by_unit(_times(levels, self.exposure) * risks)

    def gradient_of_expected(self, predictor: Predictor, weights: AnyArray) -> AnyArray:
        levels, risks = self._factors(predictor)
        risks = risks * self._by_profile(weights)
        by_bin, by_feature = levels * (self.exposure @ risks), self.design @ (levels @ self.exposure * risks)
        return namespace(levels).concatenate([by_bin, by_feature])

    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        """With a frailty's mean m and variance v, a unit has the information m L'' - v L' L'^T.

        A panel gets the expected information, since the observed one need not be positive.
        """
        xp, exposure, design = namespace(predictor.log_levels), self.exposure, self.design
        levels, risks = self._factors(predictor)
        baselines, lost = levels @ exposure, 0.0
        if self.owners is not None:
            moments = likelihood.frailty_moments(self.events, self._by_unit(baselines * risks))
            mean, variance = map(xp.asarray, moments)
            slopes = self._by_unit(xp.hstack([exposure.T * levels, (design * baselines).T]) * risks[:, None])  # L'
            lost, risks = (slopes.T * variance) @ slopes, risks * self._by_profile(mean)

        fitted, by_profile = levels * (exposure @ risks), baselines * risks
        observed, of_levels = self.counts, xp.diag(fitted)
        if self.visits is not None and self.schedule is not None:
            shares, counts = self.visits
            observed = levels * (shares @ (counts / (levels @ shares)))
            of_levels = _information_of_visits(self.schedule, levels, risks)
        cross = levels[:, None] * (exposure @ (design * risks).T)
        information = xp.block([[of_levels, cross], [cross.T, (design * by_profile) @ design.T]]) - lost
        return Quadratic(xp.concatenate([observed - fitted, self.at_events - design @ by_profile]), information)

    def in_bins(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A panel's events are spread evenly over their intervals."""
        counts = self.counts if self.visits is None else self.visits.shares @ self.visits.counts
        return np.asarray(counts), np.asarray(self.exposure) @ np.exp(coefficients @ self.design - self.typical)

    def padded(self, capacity: int) -> Self:
        def table(values: Array) -> Array:
            rows, columns = values.shape
            return as_leaf(np.pad(values, ((0, capacity - rows), (0, room_for(columns) - columns))))

        rows = {name: getattr(self, name) for name in ("design", "events", "owners", "tally")}
        return replace(
            self,
            exposure=table(self.exposure),
            counts=padded_leaf(np.asarray(self.counts), capacity),
            visits=None if self.visits is None else Visits(table(self.visits.shares), padded_row(self.visits.counts)),
            schedule=None,
            **jax.tree.map(padded_row, rows),
        )

    @property
    def products(self) -> int:
        return self.exposure.size + self.design.size

    @property
    def needs_float64(self) -> bool:
        """A sum over subjects is rounded in proportion to the events."""
        return bool(self.events.sum() > 2e5)

    def _factors(self, predictor: Predictor) -> tuple[AnyArray, AnyArray]:
        """Return each bin's level over the typical one, and each profile's relative risk."""
        xp = namespace(predictor.log_levels)
        return xp.exp(predictor.log_levels - self.typical), xp.exp(_times(predictor.coefficients, self.design))

    def _by_unit(self, values: AnyArray) -> AnyArray:
        return values if self.owners is None else sum_by_group(values, self.owners, len(self.events))

    def _by_profile(self, values: AnyArray) -> AnyArray:
        return values if self.owners is None else values[self.owners]


def _times(vector: AnyArray, matrix: AnyArray) -> AnyArray:
    return vector @ matrix if namespace(vector, matrix) is np else dot(vector, matrix)


def _information_of_visits(schedule: Schedule, levels: AnyArray, risks: AnyArray) -> AnyArray:
    """Return the expected information about the log levels, when only each visit's sum over the bins is seen."""
    in_bins = levels[:, None] * schedule.exposure
    at_risk = sum_by_group(risks[schedule.profiles], schedule.intervals, in_bins.shape[1])
    return (in_bins * (at_risk / namespace(levels).maximum(in_bins.sum(axis=0), 1e-300))) @ in_bins.T


def _require_room(bins: int, columns: int, what: str) -> None:
    needed, remedy = _BYTES_A_CELL * bins * columns, "Use fewer `bins`, or round the values so that more are alike."
    require_memory(needed, f"A regression with {bins:,} bins and {columns:,} {what}", remedy)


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
