"""Counts over time: from the rows of a file to the events that were new in each interval."""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import schedule, times
from jaxpp.cli.tables import say
from jaxpp.data.count_suspicions import day_after_gap
from jaxpp.data.counts import read_counts
from jaxpp.data.schedule import Schedule, lengths

_BACKLOG = 5  # times the count of the intervals that follow it, from which a first total holds earlier events too


class Series(NamedTuple):
    """One group's counts. Intervals that were not observed have no time at risk."""

    edges: pd.Index
    counts: np.ndarray
    at_risk: np.ndarray  # person-time, or the exposure times the length

    def merged(self, joins_previous: np.ndarray) -> "Series":
        """Add each of the marked intervals to the one before it."""
        firsts = np.flatnonzero(np.append(True, ~joins_previous[1:]))
        counts, at_risk = (np.add.reduceat(each, firsts) for each in (self.counts, self.at_risk))
        return Series(self.edges[[*firsts, len(self.counts)]], counts, at_risk)


class Counted(NamedTuple):
    """The file's rows on their schedule."""

    column: pd.Series  # of times
    schedule: Schedule
    counts: np.ndarray
    at_risk: np.ndarray  # as in `Series`
    arguments: dict[str, Any]  # `period`, and perhaps `unit`


def datasets(options: argparse.Namespace, table: pd.DataFrame, groups: dict[str, np.ndarray]) -> dict[str, pp.Events]:
    """Make the counts of each group of rows. All groups share one schedule."""
    counted = read(options, table)
    return {
        name: _events(options, series_of(options, counted, rows, name), counted.schedule.by_ends, counted.arguments)
        for name, rows in groups.items()
    }


def read(options: argparse.Namespace, table: pd.DataFrame) -> Counted:
    """Read the times, the counts and the exposures."""
    column = times.event_times(options, table[options.time])
    shared = schedule.of_times(options, column, options.unit or "day")
    dated = isinstance(shared.edges, pd.DatetimeIndex)
    clock_times = options.time in table.attrs["clock_times"]
    arguments = times.time_arguments(options, pd.Series(shared.edges) if dated else column, clock_times=clock_times)
    if not dated and "unit" in arguments:
        say(f"the durations in '{column.name}' are read in the unit '{arguments.pop('unit')}'.")
    weights = table.get(options.exposure or options.person_time, 1.0)
    counts, weights = read_counts(table[options.count], weights, corrections=options.every is not None)
    assert weights is not None
    at_risk = weights if options.person_time else weights * lengths(shared.edges)[shared.interval]
    return Counted(column, shared, counts, at_risk, arguments)


def series_of(options: argparse.Namespace, counted: Counted, rows: np.ndarray, name: str) -> Series:
    """Return the new events in each interval, from the rows of the group with this name."""
    (column, shared, counts, at_risk, _), group = counted, f" of the group {name!r}" * bool(name)
    _check_rows(options, shared, rows, column, counts, group)
    widths = lengths(shared.edges)
    filled = (np.bincount(shared.interval[rows], each[rows], len(widths)) for each in (counts, at_risk))
    series = Series(shared.edges, *filled)
    if options.every is not None and not (options.exposure or options.person_time):  # Rows may share a time.
        series = series._replace(at_risk=np.minimum(series.at_risk, widths))
    return _new_events(options, series, group)


def exposure_arguments(options: argparse.Namespace, at_risk: Any, weights: Any) -> dict[str, Any]:
    """Return `person_time`, `exposure` or neither. The `weights` are the time at risk over each interval's length."""
    if options.person_time is not None:
        return {"person_time": at_risk}
    if options.exposure is not None or not np.allclose(weights, 1):
        return {"exposure": pd.Series(np.asarray(weights), name=options.exposure)}
    return {}


def _check_rows(
    options: argparse.Namespace, shared: Schedule, rows: np.ndarray, column: pd.Series, counts: np.ndarray, group: str
) -> None:
    repeated, widths = rows[pd.Index(shared.interval[rows]).duplicated()], lengths(shared.edges)
    if len(repeated) and options.every and not (options.cumulative or options.exposure or options.person_time):
        say(f"{len(repeated):,} rows{group} repeat the time of another, and --every has added them up too.")
    elif len(repeated):
        clocks = " If the clocks went back then, name the zone with --timezone."
        clocks *= bool(column.dtype.kind == "M" and widths.max() <= 3600)
        raise pp.DataError(
            f"'{options.time}' repeats {column.iloc[repeated[0]]} at row {repeated[0]}, counting from 0. Add up the "
            "counts of one time, name the column that tells them apart with --by, --where or --groups, or for "
            f"counts at subjects' visits add --subject.{clocks}"
        )
    if len(rows) - len(repeated) < len(widths) and counts[rows].min() == 1 and not options.cumulative:
        warnings.warn(
            f"No row{group} has a count of 0, and missing rows are taken as not observed. If they are missing because "
            "nothing happened, add them with a count of 0.",
            stacklevel=1,
        )


def _new_events(options: argparse.Namespace, series: Series, group: str) -> Series:
    """Apply --cumulative and --every."""
    if options.cumulative:
        series = _differences(series, f"'{options.count}'{group}")
    starts = series.edges[:-1]
    if options.every is not None:
        seen = series.at_risk > 0
        periods = schedule.longer_periods(starts, options.every, options.unit or "day")
        rolled = isinstance(starts, pd.DatetimeIndex) and day_after_gap(starts[seen], series.counts[seen]) is not None
        if options.cumulative or rolled:
            if rolled and not options.cumulative and not seen.all():
                say(f"each count{group} that follows missing days is taken to hold those days too.")
            series, periods = _over_gaps(series), periods[_reporting_row(seen)]
        if np.all(np.diff(periods) != 0):
            say(f"--every leaves the intervals{group} as they are, since no two of them lie in one such period.")
        series = series.merged(np.diff(periods, prepend=np.nan) == 0)
    elif options.cumulative:
        rows = _reporting_row(series.at_risk > 0)
        series = _over_gaps(series).merged(np.diff(rows, prepend=-1) == 0)
    for index in np.flatnonzero(series.counts < 0)[:1]:
        raise pp.DataError(
            f"'{options.count}'{group} {'falls by' if options.cumulative else 'adds up to minus'} "
            f"{-series.counts[index]:,.0f} in the interval from {series.edges[index]}. If that corrects earlier "
            f"counts, add the rows up into longer intervals with --every {'month' if options.every else 'week'} or "
            "more, or take it off the rows that it corrects."
        )
    return series


def _differences(series: Series, name: str) -> Series:
    """A first total that is far above the counts that follow has built up over an unknown time, so it is left out."""
    seen = np.flatnonzero(series.at_risk > 0)
    counts, at_risk = np.zeros(len(series.counts)), series.at_risk.copy()
    counts[seen] = np.diff(series.counts[seen], prepend=0)
    if len(seen) > 1 and counts[seen[0]] > _BACKLOG * (1 + np.mean(counts[seen[1:8]].clip(0))):
        say(
            f"{name} starts at {counts[seen[0]]:,.0f}, which is taken as the total from before the file begins. Only "
            "the events after that row are fitted."
        )
        counts[seen[0]] = at_risk[seen[0]] = 0
    return Series(series.edges, counts, at_risk)


def _reporting_row(seen: np.ndarray) -> np.ndarray:
    """For each interval between the first and the last that were seen, return the next such. Others get themselves."""
    own, known = np.arange(len(seen)), np.flatnonzero(seen)
    return np.where((own > known[0]) & (own < known[-1]), known[np.searchsorted(known[:-1], own)], own)


def _over_gaps(series: Series) -> Series:
    """Count missing intervals as observed, since the next row holds their events. They get that row's exposure."""
    widths, rows = lengths(series.edges), _reporting_row(series.at_risk > 0)
    return series._replace(at_risk=widths * (series.at_risk / widths)[rows])


def _events(options: argparse.Namespace, series: Series, by_ends: bool, arguments: dict[str, Any]) -> pp.Events:
    """The library warns of what the counts may mean, unless an option has settled that."""
    given = exposure_arguments(options, series.at_risk, series.at_risk / lengths(series.edges))
    with warnings.catch_warnings():
        if options.cumulative:
            warnings.filterwarnings("ignore", ".*look like totals so far")
        if by_ends:
            warnings.filterwarnings("ignore", ".*by their name they end them")
        counts, edges = pd.Series(series.counts, name=options.count), pd.Series(series.edges, name=options.time)
        return pp.Events.from_counts(counts, edges, replicates=options.replicates, **given, **arguments)
