"""Subjects who are followed over time: until one event, through repeated events, or at visits."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data import spells, suspicions
from jaxpp.data.clock import Clock
from jaxpp.data.durations import DurationClock, holds_durations
from jaxpp.data.subjects import Subjects
from jaxpp.data.values import as_array, as_column, as_numbers, column_name, refuse_rows, same_length


class Survival(Subjects):
    """Times to one event, such as death, with right censoring. The intensity is the hazard.

    Args:
        time: When each subject had the event or was last seen, as numbers from 0, or as durations, which are read in
            days. If ties show that times are in whole units, an event at k happened after k - 1 and by k.
        event: 1 or True for an event, and 0 or False for censoring.
        covariates: A frame or a matrix with a row a subject. Text and categorical columns become indicators.
        entry: For delayed entry, when each subject came under observation. They are at risk on `(entry, time]`.
            Without it, an event at time 0 counts.
        subject: Whose row it is, if a subject may have several: start and stop rows whose covariates change, with the
            starts as `entry`, or two eyes. Such rows count as one subject, and `compare` holds them out together.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.
    """

    _fatal = True

    def __init__(
        self, time: Any, event: Any, covariates: Any = None, *, entry: Any = None, subject: Any = None
    ) -> None:
        suspicions.compare_indexes(time=time, event=event, covariates=covariates, entry=entry, subject=subject)
        clock = _clock_of(time)
        self._name, exit = _times(time, "time", clock)
        tally, rows = _status(event, exit, self._name), np.arange(len(exit))
        start = _entries(entry, exit, tally, self._name, clock)
        who = (rows, rows) if subject is None else _who(subject, exit, self._name)
        self._follow(clock, who, start, exit, tally, covariates)
        if subject is not None:
            spells.check_survival_rows(who[0], start, exit, tally)

    @property
    def _unlinked_rows(self) -> bool:
        """Whether these look like start and stop rows with no `subject`: most late entries meet a censored exit."""
        late, open_ends = self._entry[self._entry > 0], self._exit[self._tally == 0]
        return self.subjects == len(self._exit) and len(late) > 0 and bool(np.isin(late, open_ends).mean() > 0.9)

    def _count_subjects(self) -> str:
        rows = f"{len(self._exit):,} rows"
        if self._unlinked_rows:
            return rows
        return super()._count_subjects() + f" in {rows}" * (self.subjects < len(self._exit))

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._unlinked_rows:
            notes.append("Rows start where others stop. If they carry on one subject, name the column `subject`.")
        first_rows = spells.predecessors(self._subject, self._entry, self._exit) < 0
        if first_rows.sum() > self.subjects:
            notes.append(
                "Some subjects have rows that are at risk side by side. They are fitted as independent, so the "
                "intervals are too narrow if a subject's rows resemble each other."
            )
        return notes


class Recurrent(Subjects):
    """Repeated events, with a row for each event and one for the end of each subject's follow-up.

    Counts are taken to be Poisson given the covariates. If subjects differ beyond those, intervals are too narrow.

    Args:
        subject: Whose row it is.
        time: When the event happened or follow-up ended, as numbers from 0. Follow-up ends at a subject's last row.
        event: 1 or True for an event, and 0 or False for the end of follow-up.
        covariates: A frame or a matrix with these rows. A row's values hold since the subject's previous row.
        entry: When the subject came under observation; or when each row's stretch began, which allows gaps.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.
    """

    def __init__(self, subject: Any, time: Any, event: Any, covariates: Any = None, *, entry: Any = None) -> None:
        suspicions.compare_indexes(subject=subject, time=time, event=event, covariates=covariates, entry=entry)
        clock = _clock_of(time)
        self._name, exit = _times(time, "time", clock)
        (who, labels), tally = _who(subject, exit, self._name), _status(event, exit, self._name)
        start = _entries(entry, exit, tally, self._name, clock)
        order = np.lexsort([-tally, start, exit, who])
        earlier_exit = spells.previous(who, order, exit)
        self._follow(clock, (who, labels), np.maximum(start, earlier_exit), exit, tally, covariates)
        spells.check_recurrent_rows(who, order, start, tally, earlier_exit, self._design)


class Panel(Subjects):
    """Counts of events that were found at visits, with a row a visit.

    Counts are taken to be Poisson given the covariates. If subjects differ beyond those, intervals are too narrow.

    Args:
        subject: Whose visit it is.
        time: When the visit took place, as numbers from 0.
        count: The events since that subject's previous visit, or since time 0.
        covariates: A frame or a matrix with these rows. A row's values hold since the subject's previous visit.
        cumulative: Whether `count` is instead the total since time 0.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.
    """

    _unknown_times = True

    def __init__(
        self, subject: Any, time: Any, count: Any, covariates: Any = None, *, cumulative: bool = False
    ) -> None:
        suspicions.compare_indexes(subject=subject, time=time, count=count, covariates=covariates)
        clock = _clock_of(time)
        self._name, exit = _times(time, "time", clock)
        (who, labels), name = _who(subject, exit, self._name), column_name(count, "count")
        counts = as_column(as_numbers(count, name), name)
        same_length(self._name, exit, name, counts)
        refuse_rows(counts < 0, name, "is negative", "Correct or remove those rows.", counts)
        refuse_rows(counts % 1 != 0, name, "is not a whole number", "Pass counts, not rates.", counts)
        order = np.lexsort([exit, who])
        repeated = spells.previous(who, order, exit, np.nan) == exit
        refuse_rows(repeated, self._name, "repeats a visit of the same subject", "Merge those rows.", exit)
        tally = counts - spells.previous(who, order, counts) if cumulative else counts
        remedy = "If these are counts since the previous visit, leave `cumulative` unset."
        refuse_rows(tally < 0, name, "is cumulative, but falls", remedy, counts)
        remedy = "Events from before time 0 are not part of the follow-up: leave them out, or make them a covariate."
        refuse_rows((tally > 0) & (exit == 0), name, "is above 0 at time 0", remedy, counts)
        self._follow(clock, (who, labels), spells.previous(who, order, exit), exit, tally, covariates)


def _clock_of(time: Any) -> Clock:
    return DurationClock() if holds_durations(time, column_name(time, "time")) else Clock()


def _times(values: Any, default: str, clock: Clock) -> tuple[str, np.ndarray]:
    name = column_name(values, default)
    times = as_column(clock.read(values, name), name)
    refuse_rows(times < 0, name, "is negative", "Times count from the start of follow-up, which is 0.", times)
    return name, times


def _status(values: Any, exit: np.ndarray, time_name: str) -> np.ndarray:
    name = column_name(values, "event")
    array = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, array)
    if array.dtype.kind == "O":
        array = np.array([float(value) if isinstance(value, bool | np.bool_) else value for value in array], object)
    remedy = "Use 1 for an event and 0 for censoring."
    if array.dtype.kind in "OU":
        refuse_rows(np.array([isinstance(value, str) for value in array], bool), name, "is not a number", remedy, array)
    status = array.astype(float) if array.dtype.kind == "b" else as_numbers(array, name)
    if np.isin(status, (1, 2)).all():
        remedy = f"It seems to be coded 1/2. If 2 is the event, recode it as `{name} == 2`, or subtract 1."
    refuse_rows(~np.isin(status, (0, 1)), name, "is neither 0 nor 1", remedy, array)
    suspicions.check_status_name(name)
    return status


def _entries(values: Any, exit: np.ndarray, tally: np.ndarray, time_name: str, clock: Clock) -> np.ndarray:
    if values is None:
        return np.zeros(len(exit))
    name, entry = _times(np.full(len(exit), values) if np.ndim(values) == 0 else values, "entry", clock)
    same_length(time_name, exit, name, entry)
    refuse_rows(entry > exit, name, f"comes after the exit in '{time_name}'", "Correct or remove those rows.", entry)
    remedy = "A subject is at risk only after entry, so such an event cannot have been observed."
    refuse_rows((entry == exit) & (tally > 0), name, f"equals the event's time in '{time_name}'", remedy, entry)
    return entry


def _who(values: Any, exit: np.ndarray, time_name: str) -> tuple[np.ndarray, np.ndarray]:
    """Number the subjects from 0, and return their labels too."""
    name = column_name(values, "subject")
    labels = as_column(as_array(values, name), name)
    same_length(time_name, exit, name, labels)
    refuse_rows(pd.isna(labels), name, "is missing", "Remove or fill those rows.")
    return pd.factorize(labels)
