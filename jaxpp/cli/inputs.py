"""From the command's options and file to data. The columns that are named decide the type."""

import argparse
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import counts, events, points, rows, subjects, tables, terms

_OF_COUNTS = ("exposure", "person_time", "ending", "every")
_OF_COVARIATES = ("covariates", "categorical", "raster", "population")
_OF_CURVES = ("given", "curves", "horizon")
_OF_SUBJECTS = (*terms.ENDINGS, "event_code", "entry", "subject", "weights", *_OF_CURVES)
_OF_CLOCKS = ("period", "timezone", "epoch")
_MOST_GROUPS = 1000


def datasets(options: argparse.Namespace) -> dict[str, Any]:
    """Read a data set for each value of --by in sorted order, or one named ""."""
    kind = _kind(options)
    table, unused = tables.main_table(options)
    groups = _groups(options, table)
    if kind in (counts, events, rows):
        return kind.datasets(options, table, groups)
    if kind is subjects:
        if options.event_code:
            table[options.event] = subjects.pick_event(table[options.event], options.event_code)
        subjects.check_endpoints(options, *(each.iloc[next(iter(groups.values()))] for each in (table, unused)))
    if options.by is None:
        return {"": kind.dataset(options, table)}
    kind.dataset(options, table)  # Faults are named by the file's rows.
    found = {}
    for name, own in groups.items():
        with tables.in_group(name):
            found[name] = kind.dataset(options, table.iloc[own])
    return found


def _groups(options: argparse.Namespace, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return the rows of each group."""
    if options.by is None:
        return {"": np.arange(len(table))}
    groups = table.groupby(options.by).indices
    if not 0 < len(groups) <= _MOST_GROUPS:
        raise pp.DataError(f"'{options.by}' has {len(groups):,} groups, and --by takes 1 to {_MOST_GROUPS:,}.")
    numbered = all(isinstance(tables.number_or_text(name), float) for name in groups)
    return {name: groups[name] for name in sorted(groups, key=float if numbered else str)}


def _kind(options: argparse.Namespace) -> ModuleType:
    """Return the module that makes the data. It checks that the options go together, before a large file is read."""
    if options.event is not None and options.censored is not None:
        raise ValueError("Give either --event, in whose column 1 is the event, or --censored, in which 0 is.")
    if options.event_code and options.event is None:
        raise ValueError("--event-code needs --event, the column that holds the codes.")
    if len(endings := [name for name in terms.ENDINGS if getattr(options, name) is not None]) > 1:
        raise ValueError(f"Give either --{endings[0]} or --{endings[1]}, since each says how a subject's row ends.")
    if options.no_event is not None and options.outcome is None:
        raise ValueError("--no-event needs --outcome, the column that holds the causes.")
    if is_additive := terms.asked_for(options):
        _check_additive(options)
    else:
        for name in terms.given(options):
            raise ValueError(f"--{name} is for --model additive. Leave out that, or --model {options.model}.")
    if options.x is not None or options.y is not None:
        _refuse(options, "points", "period", *_OF_SUBJECTS, "count", "cumulative", *_OF_COUNTS[1:], "effort")
        if options.time is None:
            _refuse(options, "points without --time", "timezone", "epoch", "time_window", "at")
        if options.by is not None:
            _refuse(options, "separate fits by --by", "group", "at")
        if options.x is None or options.y is None:
            raise ValueError("Points need both --x and --y.")
        if options.population is not None and tables.covariate_names(options) is None:
            raise ValueError("--population needs --covariates, which names the marks.")
        if (options.covariates or options.categorical) and options.population is None and not options.raster:
            raise ValueError("For points, --covariates needs --raster FILE, or for marks --population FILE.")
        if options.unit is not None and options.time is None:
            warnings.warn("--unit has no effect on points, whose rates are per unit of area.", stacklevel=1)
        return points
    _refuse(options, "data other than points; add --x and --y", "group", "field", "time_window", "at")
    if not terms.on_subjects(options):
        _refuse(options, "data that are not on subjects; add --event", "weights", *_OF_CURVES)
        unused = ("entry", "raster", "population") if is_additive else ("entry", *_OF_COVARIATES)
        if options.count is None:
            kind = "plain event times; add --event or --count, or --x and --y"
            _refuse(options, kind, *unused, "cumulative", *_OF_COUNTS)
            if options.effort is not None:
                _refuse(options, "events with --effort, whose rows say what was observed", "window")
            return events
        _refuse(options, "counts over time. For counts at visits, add --subject", *unused)
        _refuse(options, "counts, whose rows say what was observed", "window", "effort")
        if options.time is None:
            raise ValueError("Counts over time need --time, the column of the times at which their intervals start.")
        if options.exposure is not None and options.person_time is not None:
            raise ValueError("Give either --exposure, which multiplies each interval's length, or --person-time.")
        return rows if is_additive else counts
    _refuse(
        options, "data on subjects", "window", *_OF_CLOCKS, "raster", "population", "replicates", *_OF_COUNTS, "effort"
    )
    if options.time is None or bool(endings) == (options.count is not None):
        raise ValueError("Data on subjects need --time, and either --event or, for counts at visits, --count.")
    _refuse(
        options, *(("--event", "cumulative") if options.count is None else ("counts at visits", "entry", *_OF_CURVES))
    )
    if options.upper is not None:
        _refuse(options, "interval-censored times, which have one row a subject", "subject")
    return subjects


def _check_additive(options: argparse.Namespace) -> None:
    if options.x is not None or options.y is not None:
        _refuse(options, "points", "dispersion", "forecast")
        return
    _refuse(options, "the additive model. Give the period to --cycle", "period")
    if terms.on_subjects(options):
        _refuse(options, "subjects", "dispersion", "forecast")
    elif options.count is not None:
        _refuse(options, "the additive model. Multiply --exposure by it", "replicates")
    elif len(names := tables.covariate_names(options) or []) > 1:
        raise ValueError(
            f"Event times take one covariate, the column of their groups; not {', '.join(names)}. For more, count the "
            "events in intervals."
        )


def _refuse(options: argparse.Namespace, kind: str, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if not (value is None or value is False or value == [] or (name, value) == ("replicates", 1)):
            raise ValueError(f"Leave out --{name.replace('_', '-')}, which does not apply to {kind}.")
