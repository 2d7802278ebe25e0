"""Subjects who are followed over time: until one event, through repeated events, or at visits."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxpp.data import spells, suspicions
from jaxpp.data.arguments import Column, Region, Table, Times
from jaxpp.data.clock import Clock
from jaxpp.data.covariates import Covariates, as_frame
from jaxpp.data.dataset import LineDataset
from jaxpp.data.durations import DurationClock, holds_durations
from jaxpp.data.subject_data import PanelData, RecurrentData, SubjectData, SurvivalData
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
    warn,
)
from jaxpp.errors import DataError

Kind = TypeVar("Kind", bound=SubjectData)


class Subjects(LineDataset):
    """What the data on subjects share."""

    _data: SubjectData

    @property
    def subjects(self) -> int:
        """The number of subjects. `len` gives the number of events."""
        return self._data.subjects

    def to_frame(self) -> pd.DataFrame:
        """Show the data as they were read.

        Returns:
            A frame with the rows that were given. It has `subject`, `entry`, `time`, then `event` or `count`, and
            then the covariates.

        Example:
            >>> pp.datasets.bladder().to_frame().columns.tolist()
            ['subject', 'entry', 'time', 'count', 'treatment']
        """
        return self._first_rows(len(self._data.exit))

    def _first_rows(self, count: int) -> pd.DataFrame:
        data = self._data
        columns = {"subject": data.labels[data.subject[:count]], "entry": data.entry[:count], "time": data.exit[:count]}
        columns["count" if data.unknown_times else "event"] = data.tally[:count].astype(np.int64)
        return pd.concat([pd.DataFrame(columns), None if data.frame is None else data.frame.head(count)], axis=1)


class Survival(Subjects):
    """Times to one event, such as death, with right censoring. The intensity is the hazard.

    Every column has the shape `(rows,)`. A row is a subject, or with `subject` one stretch of their follow-up.

    Args:
        time: When each subject had the event or was last seen, as numbers from 0, or as durations, which are read in
            days. If ties show that times are in whole units, an event at k happened after k - 1 and by k.
        event: 1 or True for an event, and 0 or False for censoring.
        covariates: A frame, a dict of columns, or a matrix of shape `(rows, covariates)`. Text and categorical columns
            become indicators.
        entry: For delayed entry, when each subject came under observation. They are at risk on `(entry, time]`. Without
            it, an event at time 0 counts.
        subject: Whose row it is, if a subject may have several. Those may be start and stop rows whose covariates
            change, with the starts as `entry`, or they may be two eyes. Such rows count as one subject, share a
            frailty, and are held out together by `compare`.
        window: `(0, end)`, if the curve should reach past the last follow-up, as it must when every data set of a study
            is asked about the same times. Where nobody was at risk, it rests on the prior.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.

    Example:
        >>> pp.Survival([72, 411, 228, 126], [1, 1, 0, 1], {"age": [69, 64, 38, 63]})
        Survival(4 subjects with 3 events on [0, 411], 1 covariate)
    """

    def __init__(
        self,
        time: Times,
        event: Column,
        covariates: Table | None = None,
        *,
        entry: Times | None = None,
        subject: Column | None = None,
        window: Region | None = None,
    ) -> None:
        suspicions.compare_indexes(time=time, event=event, covariates=covariates, entry=entry, subject=subject)
        clock = _clock_of(time)
        time_name, exit = _times(time, "time", clock)
        tally, rows = _status(event, exit, time_name), np.arange(len(exit))
        start = _entries(entry, exit, tally, time_name, clock)
        who = (rows, rows) if subject is None else _who(subject, exit, time_name)
        self._data = _follow(SurvivalData, time_name, clock, who, start, exit, tally, covariates, window)
        if subject is not None:
            spells.check_survival_rows(who[0], start, exit, tally)


class Recurrent(Subjects):
    """Repeated events, with a row for each event and one for the end of each subject's follow-up.

    Every column has the shape `(rows,)`. Counts are taken to be Poisson given the covariates. If subjects differ beyond
    those, fit with a `frailty`.

    Args:
        subject: Whose row it is.
        time: When the event happened or follow-up ended, counted from the start of follow-up and not from the previous
            event. Follow-up ends at a subject's last row.
        event: 1 or True for an event, and 0 or False for the end of follow-up.
        covariates: A frame, a dict of columns, or a matrix of shape `(rows, covariates)`. A row's values hold since the
            subject's previous row.
        entry: When the subject came under observation; or when each row's stretch began, which allows gaps.
        window: As for `Survival`.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.

    Example:
        >>> pp.Recurrent(subject=["a", "a", "a", "b"], time=[30, 95, 200, 180], event=[1, 1, 0, 0])
        Recurrent(2 subjects with 2 events on [0, 200])
    """

    def __init__(
        self,
        subject: Column,
        time: Times,
        event: Column,
        covariates: Table | None = None,
        *,
        entry: Times | None = None,
        window: Region | None = None,
    ) -> None:
        suspicions.compare_indexes(subject=subject, time=time, event=event, covariates=covariates, entry=entry)
        clock = _clock_of(time)
        time_name, exit = _times(time, "time", clock)
        (who, labels), tally = _who(subject, exit, time_name), _status(event, exit, time_name)
        start = _entries(entry, exit, tally, time_name, clock)
        order = np.lexsort([-tally, start, exit, who])
        earlier_exit = spells.previous(who, order, exit)
        start_of_row = np.maximum(start, earlier_exit)
        self._data = _follow(
            RecurrentData, time_name, clock, (who, labels), start_of_row, exit, tally, covariates, window
        )
        spells.check_recurrent_rows(who, order, start, tally, earlier_exit, self._data.design)


class Panel(Subjects):
    """Counts of events that were found at visits, with a row for each visit.

    Every column has the shape `(rows,)`. Counts are taken to be Poisson given the covariates. If subjects differ beyond
    those, fit with a `frailty`.

    Args:
        subject: Whose visit it is.
        time: When the visit took place, as numbers from 0.
        count: The events since that subject's previous visit, or since time 0.
        covariates: A frame, a dict of columns, or a matrix of shape `(rows, covariates)`. A row's values hold since the
            subject's previous visit.
        cumulative: Whether `count` is instead the total since time 0.
        window: As for `Survival`.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.

    Warns:
        UserWarning: If visits stop at each subject's one event, as they do for interval-censored survival times.

    Example:
        >>> pp.Panel(subject=["a", "a", "b", "b"], time=[3, 9, 4, 12], count=[0, 2, 1, 4])
        Panel(2 subjects with 7 events on [0, 12])
    """

    def __init__(
        self,
        subject: Column,
        time: Times,
        count: Column,
        covariates: Table | None = None,
        *,
        cumulative: bool = False,
        window: Region | None = None,
    ) -> None:
        suspicions.compare_indexes(subject=subject, time=time, count=count, covariates=covariates)
        clock = _clock_of(time)
        time_name, exit = _times(time, "time", clock)
        (who, labels), name = _who(subject, exit, time_name), column_name(count, "count")
        counts = as_column(as_numbers(count, name), name)
        same_length(time_name, exit, name, counts)
        refuse_rows(counts < 0, name, "is negative", CORRECT_ROWS, counts)
        refuse_rows(counts % 1 != 0, name, "is not a whole number", "Pass counts, not rates.", counts)
        order = np.lexsort([exit, who])
        repeated = spells.previous(who, order, exit, np.nan) == exit
        refuse_rows(repeated, time_name, "repeats a visit of the same subject", "Merge those rows.", exit)
        tally = counts - spells.previous(who, order, counts) if cumulative else counts
        remedy = "If these are counts since the previous visit, leave `cumulative` unset."
        refuse_rows(tally < 0, name, "is cumulative, but falls", remedy, counts)
        remedy = "Events from before time 0 are not part of the follow-up: leave them out, or make them a covariate."
        refuse_rows((tally > 0) & (exit == 0), name, "is above 0 at time 0", remedy, counts)
        last_visit = spells.previous(who, order, exit)
        self._data = data = _follow(
            PanelData, time_name, clock, (who, labels), last_visit, exit, tally, covariates, window
        )
        for message in data.on_interval_censoring():
            warn(message)


def _follow(
    kind: type[Kind],
    name: str,
    clock: Clock,
    who: tuple[np.ndarray, np.ndarray],
    entry: np.ndarray,
    exit: np.ndarray,
    tally: np.ndarray,
    covariates: Table | None,
    window: Region | None,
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
    )
    if covariates is not None:
        data = replace(data, frame=(frame := as_frame(covariates, "covariates")))
        if len(frame.columns):
            same_length(name, exit, "covariates", frame)
            data = replace(data, covariates=Covariates.of(frame, 1 / np.bincount(subject)[subject]))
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


def _clock_of(time: object) -> Clock:
    return DurationClock() if holds_durations(time, column_name(time, "time")) else Clock()


def _times(values: object, default: str, clock: Clock) -> tuple[str, np.ndarray]:
    name = column_name(values, default)
    times = as_column(clock.read(values, name), name)
    refuse_rows(times < 0, name, "is negative", "Times count from the start of follow-up, which is 0.", times)
    return name, times


def _status(values: object, exit: np.ndarray, time_name: str) -> np.ndarray:
    name = column_name(values, "event")
    array = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, array)
    if array.dtype.kind == "O":
        array = np.array([float(value) if isinstance(value, bool | np.bool_) else value for value in array], object)
    remedy = "Use 1 for an event and 0 for censoring."
    if array.dtype.kind in "OU":
        is_text = np.array([isinstance(value, str) for value in array], bool)
        advice = f" If these are the names of outcomes, pick the one that you study, as in `{name} == 'NAME'`."
        refuse_rows(is_text, name, "is not a number", remedy + advice * bool(is_text.all()), array)
    status = array.astype(float) if array.dtype.kind == "b" else as_numbers(array, name)
    if np.isin(status, (1, 2)).all():
        remedy = f"It seems to be coded 1/2. If 2 is the event, pick it, as in `{name} == 2`."
    elif len(codes := np.setdiff1d(status, (0, 1))) and len(codes) < 10 and not np.any(codes % 1):
        remedy += f" If it has a code for each outcome, pick the one that you study, as in `{name} == {codes[0]:.0f}`."
    refuse_rows(~np.isin(status, (0, 1)), name, "is neither 0 nor 1", remedy, array)
    suspicions.check_status_name(name)
    return status


def _entries(values: Any, exit: np.ndarray, tally: np.ndarray, time_name: str, clock: Clock) -> np.ndarray:
    if values is None:
        return np.zeros(len(exit))
    name, entry = _times(np.full(len(exit), values) if np.ndim(values) == 0 else values, "entry", clock)
    same_length(time_name, exit, name, entry)
    refuse_rows(entry > exit, name, f"comes after the exit in '{time_name}'", CORRECT_ROWS, entry)
    remedy = "A subject is at risk only after entry, so such an event cannot have been observed."
    refuse_rows((entry == exit) & (tally > 0), name, f"equals the event's time in '{time_name}'", remedy, entry)
    return entry


def _who(values: object, exit: np.ndarray, time_name: str) -> tuple[np.ndarray, np.ndarray]:
    """Number the subjects from 0, and return their labels too."""
    name = column_name(values, "subject")
    labels = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, labels)
    refuse_missing(pd.isna(labels), name)
    return pd.factorize(labels)
