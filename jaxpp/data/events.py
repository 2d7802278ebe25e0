"""Event times on a line or a circle."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data import count_suspicions, effort, suspicions
from jaxpp.data.arguments import Column, Duration, Region, Table, Times
from jaxpp.data.clock import SECONDS, Clock, as_unit
from jaxpp.data.counts import read_counts
from jaxpp.data.covariates import read_labels
from jaxpp.data.dataset import LineDataset
from jaxpp.data.event_data import EventData, in_window, under_effort
from jaxpp.data.event_times import default_window, read_times
from jaxpp.data.line_data import BLOCK
from jaxpp.data.timeline import TOLERANCE, describe, read_intervals
from jaxpp.data.values import column_name, frozen, refuse_rows, same_length
from jaxpp.errors import DataError


class Events(LineDataset):
    """The times at which events happened, such as accidents, arrivals or sightings.

    Args:
        times: A column of shape `(events,)`, in any order: numbers, datetimes or durations. Ties are fine. If they show
            that the times were rounded, each time is read as an interval, and a fit's summary says how.
        window: When the process was watched: `(start, end)`, or a list of such that do not overlap. Both ends count as
            inside. The default is the events' span, or whole periods. Give it if you know it, since time without events
            is evidence.
        replicates: How many independent runs of the process the times pool. Results are for one run.
        period: The length of a cycle, which folds time onto a circle. Phase 0 is time 0, or for datetimes local
            midnight (Monday's, for a week). With datetimes it is a number of `unit`, a duration, or a name such as
            `"day"` or `"week"`.
        unit: For datetimes and durations, the unit of time that rates are per: `"second"`, `"minute"`, `"hour"`,
            `"day"`, `"week"` or `"year"` (365.25 days).
        exposure: In place of `window`, for effort that varies: rows of `(start, end)` or `(start, end, weight)`, such
            as one for each camera. They may overlap, and add up. Rates are per unit of weight.
        group: A label for each event, such as its ward. Every group was watched in the whole window, and so was a
            category that has no event. `Additive` fits such data, and knows the labels as the covariate `"group"`.

    Raises:
        DataError: If anything is missing, infinite, outside the window or inconsistent.

    Example:
        >>> pp.Events([0.5, 2.1, 2.4, 7.9], window=(0, 10))
        Events(4 events on [0, 10])
    """

    _data: EventData

    def __init__(
        self,
        times: Times,
        window: Region | None = None,
        *,
        replicates: int = 1,
        period: Duration | None = None,
        unit: str = "day",
        exposure: Table | None = None,
        group: Column | None = None,
    ) -> None:
        if exposure is not None and window is not None:
            raise DataError("Give either window or exposure. The rows of exposure say when the process was watched.")
        effort_ends, effort_weights = ([], []) if exposure is None else effort.split_rows(exposure)
        name, watched = column_name(times, "times"), effort_ends or window
        clock, readings = read_times(times, name, as_unit(unit), watched, one_zone=period is not None)
        cycle = None if period is None else clock.period(period)
        if type(clock) is Clock:
            suspicions.check_event_times(times, readings, name, cycle)
        elif clock.unit is not None:
            suspicions.check_midnights(SECONDS[clock.unit] * clock.wall(readings, clock.period("day")), name)
        if exposure is not None:
            rows = effort.read_rows(effort_ends, effort_weights, clock)
            data = under_effort(name, readings, rows, clock, cycle, replicates)
        else:
            parts = (
                default_window(readings, clock, cycle) if window is None else read_intervals(window, clock, "window")
            )
            data = in_window(name, readings, parts, clock, cycle, replicates)
        if watched is None:
            data = replace(data, window_given=False)
        else:
            _check_inside(data)
        if group is not None:
            labels = read_labels(group, column_name(group, "group"))
            same_length(name, readings, column_name(group, "group"), labels)
            suspicions.compare_indexes(times=times, group=group)
            data = replace(data, group=labels)
        self._data = data.with_rounding(data.find_rounding())

    @classmethod
    def from_counts(
        cls,
        counts: Column,
        edges: Times,
        *,
        replicates: int = 1,
        unit: str = "day",
        exposure: Column | None = None,
        person_time: Column | None = None,
        period: Duration | None = None,
    ) -> Self:
        """Make events of which only the counts in consecutive intervals are known, such as cases in each week.

        Args:
            counts: A column of shape `(intervals,)`, of whole numbers.
            edges: A column of shape `(intervals + 1,)`, of numbers, datetimes or durations that increase.
            replicates: How many independent runs the counts pool.
            unit: For datetimes and durations, the unit of time that rates are per.
            exposure: A number for each interval, such as its population, which multiplies its length. Rates are per
                unit of it. 0 means that the interval was not observed, and its count may then be missing.
            person_time: In place of `exposure`, all the time at risk in each interval, such as its person-years. The
                interval's length is then not used, and rates are per unit of this.
            period: The length of a cycle, as for event times. No interval may be longer than it.

        Returns:
            Events that have `counts` and `edges` in place of `times`.

        Example:
            >>> cases = pp.Events.from_counts([31, 24, 45], ["2024-01", "2024-02", "2024-03", "2024-04"])
            >>> len(cases)
            100
        """
        if exposure is not None and person_time is not None:
            raise DataError("Give either exposure, which multiplies each interval's length, or person_time.")
        name, at_risk = (
            column_name(edges, "edges"),
            (exposure, "exposure") if person_time is None else (person_time, "person_time"),
        )
        totals, weights = read_counts(counts, *at_risk)
        clock, readings = read_times(edges, name, as_unit(unit), one_zone=period is not None)
        if not len(totals) or len(readings) != len(totals) + 1:
            raise DataError(
                f"There are {len(totals)} counts and {len(readings)} edges. "
                "Give at least one count, and one more edge than counts."
                + " If these are the intervals' starts, add the end of the last one."
                * (len(readings) == len(totals))
            )
        lengths, cycle = np.diff(readings), None if period is None else clock.period(period)
        unsorted = np.append(False, lengths <= 0)
        refuse_rows(unsorted, name, "does not increase", "Sort the intervals, and give each edge once.")
        if cycle is not None:
            remedy = "Such counts cannot show a cycle. Leave out the period, or give counts in shorter intervals."
            refuse_rows(lengths > cycle * (1 + TOLERANCE), name, "starts an interval longer than the period", remedy)
        suspicions.compare_indexes(counts=counts, exposure=exposure, person_time=person_time)
        count_suspicions.check_exposure_name(column_name(exposure, ""), lengths)
        weights = weights if weights is None or person_time is None else weights / lengths
        if weights is None:
            data = in_window(name, readings, readings[None, [0, -1]], clock, cycle, replicates)
        else:
            rows = np.column_stack([readings[:-1], readings[1:], weights])
            data = under_effort(name, readings, rows, clock, cycle, replicates)
        events = cls.__new__(cls)
        events._data = replace(data, counts=totals)
        count_suspicions.check_counts(events._data, column_name(counts, "counts"))
        return events

    @property
    def exposure(self) -> pd.DataFrame | np.ndarray | None:
        """The exposure as a frame of `start`, `end` and `weight`, or for counts as an array. It may be None."""
        if self._data.effort is None:
            return None
        starts, ends, weights = self._data.effort.T
        write = self._data.timeline.clock.write
        if self._data.counts is not None:
            return frozen(weights)
        return pd.DataFrame({"start": write(starts), "end": write(ends), "weight": weights})

    @property
    def times(self) -> np.ndarray | pd.DatetimeIndex:
        """The times in the order given, as a read-only float64 array, or a `DatetimeIndex`."""
        if self._data.counts is not None:
            raise AttributeError("These events were made from counts and have no times. See `counts` and `edges`.")
        return self._data.timeline.clock.write(frozen(self._data.readings))

    @property
    def group(self) -> pd.Categorical | None:
        """Each event's label, or None."""
        return None if self._data.group is None else self._data.group.copy()

    @property
    def counts(self) -> np.ndarray | None:
        """The counts given to `from_counts`, or None."""
        return None if self._data.counts is None else self._data.counts.astype(np.int64)

    @property
    def edges(self) -> np.ndarray | pd.DatetimeIndex | None:
        """The edges given to `from_counts`, or None."""
        return None if self._data.counts is None else self._data.timeline.clock.write(frozen(self._data.readings))

    def _first_rows(self, count: int) -> pd.DataFrame:
        if self.counts is None or self.edges is None:
            labels = {} if self._data.group is None else {"group": self._data.group[:count]}
            return pd.DataFrame({"time": self._data.timeline.clock.write(self._data.readings[:count]), **labels})
        edges = self.edges[: count + 1]
        return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": self.counts[:count]})


def _check_inside(data: EventData) -> None:
    (starts, ends), clock = data.intervals.T, data.timeline.clock
    inside = np.empty(len(data.readings), bool)
    for first in range(0, len(inside), BLOCK):
        block = data.readings[first : first + BLOCK]
        part = np.searchsorted(starts, block, side="right") - 1
        inside[first : first + BLOCK] = (part >= 0) & (block <= ends[part])
    if not inside.all():
        parts = ", ".join(describe(row, clock) for row in data.intervals[:4])
        fault = f"lies outside the window {parts}{', ...' * (len(starts) > 4)}"
        remedy = f"{'Widen the window' if data.effort is None else 'Add to the exposure'} or remove those events."
        refuse_rows(~inside, data.name, fault, remedy, clock.write(data.readings))
