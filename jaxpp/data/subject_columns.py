"""Reading and checking the columns of data on subjects."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxpp.data import suspicions
from jaxpp.data.arguments import Column, Region, Table
from jaxpp.data.clock import Clock
from jaxpp.data.covariates import Covariates, as_frame
from jaxpp.data.durations import DurationClock, holds_durations
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import read_intervals, timeline_of
from jaxpp.data.values import (
    CORRECT_ROWS,
    as_array,
    as_column,
    as_numbers,
    column_name,
    refuse_missing,
    refuse_rows,
    same_length,
)
from jaxpp.errors import DataError
from jaxpp.machine import require_memory

Kind = TypeVar("Kind", bound=SubjectData)

_BYTES_A_ROW = 600  # with a few covariates, over all the copies that a fit makes
_MOST_CAUSES = 20
_FOR_ALL_CAUSES = " To fit them all as competing causes, use Survival.from_outcomes."


def follow(
    kind: type[Kind],
    name: str,
    clock: Clock,
    who: tuple[np.ndarray, np.ndarray],
    entry: np.ndarray,
    exit: np.ndarray,
    tally: np.ndarray,
    covariates: Table | None,
    window: Region | None,
    **further: Any,
) -> Kind:
    """Put checked columns together. `name` is that of the times, and `who` the subjects' numbers and labels."""
    if not np.any(exit > entry):
        raise DataError(f"Nobody was ever at risk: '{name}' has no row after time 0, or after its entry.")
    suspicions.check_codes(exit, name, least=999)
    (subject, labels), intervals = who, _window_around(exit, name, window, clock)
    data = kind(
        name=name,
        timeline=timeline_of(intervals, clock, None),
        intervals=intervals,
        subject=subject,
        labels=labels,
        entry=entry,
        exit=exit,
        tally=tally,
        **further,
    )
    if covariates is not None:
        data = replace(data, frame=(frame := as_frame(covariates, "covariates")))
        if len(frame.columns):
            same_length(name, exit, "covariates", frame)
            data = replace(data, covariates=Covariates.of(frame, data.shares_of_subjects))
    return data.with_rounding(data.find_rounding())


def _window_around(exit: np.ndarray, name: str, window: Region | None, clock: Clock) -> np.ndarray:
    if window is None:
        return np.array([[0, exit.max()]])
    intervals = read_intervals(window, clock, "window")
    if len(intervals) > 1 or intervals[0, 0] != 0:
        raise DataError(f"The window of subjects must be (0, end), not {window!r}. For a later start, give `entry`.")
    remedy = "Lengthen the window, or censor those subjects at its end."
    refuse_rows(exit > intervals[0, 1], name, f"lies after the window's end, {intervals[0, 1]:.12g},", remedy, exit)
    return intervals


def clock_of(time: object) -> Clock:
    return DurationClock() if holds_durations(time, column_name(time, "time")) else Clock()


def read_times(values: object, default: str, clock: Clock) -> tuple[str, np.ndarray]:
    name = column_name(values, default)
    times = as_column(clock.read(values, name), name)
    refuse_rows(times < 0, name, "is negative", "Times count from the start of follow-up, which is 0.", times)
    return name, times


def read_status(values: object, exit: np.ndarray, time_name: str) -> np.ndarray:
    name = column_name(values, "event")
    array = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, array)
    if array.dtype.kind == "O":
        array = np.array([float(value) if isinstance(value, bool | np.bool_) else value for value in array], object)
    remedy = "Use 1 for an event and 0 for censoring."
    if array.dtype.kind in "OU":
        is_text = np.array([isinstance(value, str) for value in array], bool)
        advice = f" If these are the names of outcomes, pick the one that you study, as in `{name} == 'NAME'`."
        advice += _FOR_ALL_CAUSES
        refuse_rows(is_text, name, "is not a number", remedy + advice * bool(is_text.all()), array)
    status = array.astype(float) if array.dtype.kind == "b" else as_numbers(array, name)
    if np.isin(status, (1, 2)).all():
        remedy = f"It seems to be coded 1/2. If 2 is the event, pick it, as in `{name} == 2`."
    elif len(codes := np.setdiff1d(status, (0, 1))) and len(codes) < 10 and not np.any(codes % 1):
        remedy += f" If it has a code for each outcome, pick the one that you study, as in `{name} == {codes[0]:.0f}`."
        remedy += _FOR_ALL_CAUSES
    refuse_rows(~np.isin(status, (0, 1)), name, "is neither 0 nor 1", remedy, array)
    suspicions.check_status_name(name)
    return status


def read_entries(values: Any, exit: np.ndarray, tally: np.ndarray, time_name: str, clock: Clock) -> np.ndarray:
    if values is None:
        return np.zeros(len(exit))
    name, entry = read_times(np.full(len(exit), values) if np.ndim(values) == 0 else values, "entry", clock)
    same_length(time_name, exit, name, entry)
    refuse_rows(entry > exit, name, f"comes after the exit in '{time_name}'", CORRECT_ROWS, entry)
    remedy = "A subject is at risk only after entry, so such an event cannot have been observed."
    refuse_rows((entry == exit) & (tally > 0), name, f"equals the event's time in '{time_name}'", remedy, entry)
    return entry


def read_subjects(values: object, exit: np.ndarray, time_name: str) -> tuple[np.ndarray, np.ndarray]:
    """Number the subjects from 0, and return their labels too."""
    name = column_name(values, "subject")
    labels = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, labels)
    refuse_missing(pd.isna(labels), name)
    return pd.factorize(labels)


def weighted(data: Kind, weights: Column | None) -> Kind:
    """Repeat each subject as often as their rows' weight says. So every model sees just what that many would give."""
    if weights is None:
        return data
    name = column_name(weights, "weights")
    values = as_column(as_numbers(weights, name), name)
    same_length(data.name, data.exit, name, values)
    refuse_rows(values < 0, name, "is negative", CORRECT_ROWS, values)
    remedy = "A weight counts the subjects that a row stands for. Survey weights and propensity weights are not counts."
    refuse_rows(values % 1 != 0, name, "is not a whole number", remedy, values)
    copies = values[data.first_rows]
    refuse_rows(
        values != copies[data.subject], name, "differs between a subject's rows", "Give each one weight.", values
    )
    if not np.any((values > 0) & (data.exit > data.entry)):
        raise DataError(f"Nobody was ever at risk: '{name}' is 0 in every row that has some follow-up.")
    remedy = "Give the events and the person-time of each interval as Counts, which holds any number."
    require_memory(_BYTES_A_ROW * values.sum(), f"Weights that add up to {values.sum():,.0f}", remedy)

    values, copies = values.astype(int), copies.astype(int)
    rows = np.repeat(np.arange(len(values)), values)
    which_copy = np.arange(len(rows)) - (np.cumsum(values) - values)[rows]
    subject = (np.cumsum(copies) - copies)[data.subject[rows]] + which_copy
    repeated = data.with_spells(rows, data.entry[rows], data.exit[rows], data.tally[rows])
    repeated = replace(repeated, subject=subject, labels=np.repeat(data.labels, copies))
    if (covariates := repeated.covariates) is not None:
        covariates.coding.check_rank(data.design[values > 0], " that have some weight")
        mean = np.average(covariates.design, axis=0, weights=repeated.shares_of_subjects)
        repeated = replace(repeated, covariates=replace(covariates, mean=mean))
    return repeated.with_rounding(repeated.find_rounding())


def read_upper_ends(values: Any, lower: np.ndarray, lower_name: str, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Return where each subject's follow-up ends, and whether that is with an event."""
    name = column_name(values, "upper")
    column = pd.Series(as_column(as_array(values, name), name)).infer_objects()
    same_length(lower_name, lower, name, column)
    has_event, exit = ~(column.isna() | column.isin([np.inf])).to_numpy(), lower.copy()
    if has_event.any():  # Other values stand in for the open ends, so that an error names the right rows.
        filled = column.where(has_event, column[has_event].iloc[0]).infer_objects().rename(name)
        exit[has_event] = read_times(filled, name, clock)[1][has_event]
    remedy = "Swap the two ends there. For an event that was never seen, leave the upper one missing."
    refuse_rows(exit < lower, name, f"lies before '{lower_name}', so the interval is reversed,", remedy, exit)
    return exit, 1.0 * has_event


def read_outcomes(
    values: Any, censored: object, exit: np.ndarray, time_name: str
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return each row's place among the causes, or -1 for censoring, and the causes' labels."""
    name = column_name(values, "outcome")
    labels = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, labels)
    refuse_missing(pd.isna(labels), name)
    is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    outcomes = pd.Categorical(values if is_categorical else np.asarray(values, object).ravel())
    known = outcomes.categories.tolist()
    suspicions.check_levels(known, name)
    suspicions.check_spellings(known, name)
    counts = dict(zip(known, np.bincount(outcomes.codes, minlength=len(known)), strict=True))
    if censored is not None and not counts.get(censored):
        raise DataError(
            f"censored={censored!r} never occurs in '{name}', whose values are {', '.join(map(repr, known[:12]))}. "
            "Give the one that means no event, or None if every subject had an event."
        )
    causes = tuple(label for label in known if censored is None or label != censored)
    for cause in (cause for cause in causes if not counts[cause]):
        raise DataError(f"The cause {cause!r} has no events: no row of '{name}' has it. Remove that category.")
    if not 0 < len(causes) <= _MOST_CAUSES:
        raise DataError(f"'{name}' has {len(causes):,} causes beside censoring, and there may be 1 to {_MOST_CAUSES}.")
    return np.array([causes.index(label) if label in causes else -1 for label in known])[outcomes.codes], causes
