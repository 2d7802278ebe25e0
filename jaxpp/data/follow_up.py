"""Subjects who are followed over time: until one event, through repeated events, or at visits."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.subjects import Subjects
from jaxpp.data.values import as_array, as_column, as_numbers, column_name, refuse_rows, same_length


class Survival(Subjects):
    """Times to one event, such as death, with right censoring. The intensity is the hazard.

    Args:
        time: When each subject had the event or was last seen, as numbers from 0. If ties show that these are in whole
            units, an event at k is read as having happened after k - 1 and by k.
        event: 1 or True for an event, and 0 or False for censoring.
        covariates: A frame or a matrix with a row a subject. Text and categorical columns become indicators.
        entry: For delayed entry, when each subject came under observation. They are at risk on `(entry, time]`.
            Without it, an event at time 0 counts.

    Raises:
        DataError: If anything is missing or inconsistent, or a covariate is constant or collinear.
    """

    _fatal = True

    def __init__(self, time: Any, event: Any, covariates: Any = None, *, entry: Any = None) -> None:
        self._name, exit = _times(time, "time")
        tally = _status(event, exit, self._name)
        self._follow((np.arange(len(exit)),) * 2, _entries(entry, exit, tally, self._name), exit, tally, covariates)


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
        self._name, exit = _times(time, "time")
        (who, labels), tally = _who(subject, exit, self._name), _status(event, exit, self._name)
        start = _entries(entry, exit, tally, self._name)
        previous = _previous(who, np.lexsort([-tally, start, exit, who]), exit)
        self._follow((who, labels), np.maximum(start, previous), exit, tally, covariates)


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
        self._name, exit = _times(time, "time")
        (who, labels), name = _who(subject, exit, self._name), column_name(count, "count")
        counts = as_column(as_numbers(count, name), name)
        same_length(self._name, exit, name, counts)
        refuse_rows(counts < 0, name, "is negative", "Correct or remove those rows.", counts)
        refuse_rows(counts % 1 != 0, name, "is not a whole number", "Pass counts, not rates.", counts)
        order = np.lexsort([exit, who])
        repeated = _previous(who, order, exit, np.nan) == exit
        refuse_rows(repeated, self._name, "repeats a visit of the same subject", "Merge those rows.", exit)
        tally = counts - _previous(who, order, counts) if cumulative else counts
        remedy = "If these are counts since the previous visit, leave `cumulative` unset."
        refuse_rows(tally < 0, name, "is cumulative, but falls", remedy, counts)
        remedy = "Events from before time 0 are not part of the follow-up: leave them out, or make them a covariate."
        refuse_rows((tally > 0) & (exit == 0), name, "is above 0 at time 0", remedy, counts)
        self._follow((who, labels), _previous(who, order, exit), exit, tally, covariates)


def _times(values: Any, default: str) -> tuple[str, np.ndarray]:
    name = column_name(values, default)
    times = as_column(as_numbers(values, name), name)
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
    return status


def _entries(values: Any, exit: np.ndarray, tally: np.ndarray, time_name: str) -> np.ndarray:
    if values is None:
        return np.zeros(len(exit))
    name, entry = _times(np.full(len(exit), values) if np.ndim(values) == 0 else values, "entry")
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


def _previous(who: np.ndarray, order: np.ndarray, values: np.ndarray, first: float = 0.0) -> np.ndarray:
    """Give each row the value of its subject's previous row in `order`."""
    result = np.full(len(who), first)
    result[order[1:]] = np.where(np.diff(who[order]) == 0, values[order[:-1]], first)
    return result
