"""The classical estimates from survival data, which figures show beside a fit."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.subject_data import SubjectData


class Steps(NamedTuple):
    times: np.ndarray  # increasing. The last is the end of follow-up.
    values: np.ndarray  # from each time on


def at_risk(data: SubjectData, times: np.ndarray) -> np.ndarray:
    """Count the rows that are at risk just before each time, or at time 0 just after it."""
    entered = np.searchsorted(np.sort(data.entry), np.maximum(times, np.finfo(float).tiny))
    return entered - np.searchsorted(np.sort(data.exit), times)


def kaplan_meier(data: SubjectData, start: float) -> Steps:
    """Estimate the survival from all causes, among those who reach the time `start`."""
    times, hazards = _hazards(data, data.tally > 0, start)
    return Steps(times, np.cumprod(1 - hazards))


def aalen_johansen(data: SubjectData, of_cause: np.ndarray, start: float) -> Steps:
    """Estimate the cumulative incidence of the events in the rows `of_cause`."""
    (times, hazards), survival = _hazards(data, of_cause, start), kaplan_meier(data, start).values
    return Steps(times, np.cumsum(np.append(1, survival[:-1]) * hazards))


def _hazards(data: SubjectData, chosen: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of all events, and at each the share of those at risk who had one of the `chosen`."""
    counts = (data.exit > start) | (start == 0)
    times = np.unique([start, max(data.exit.max(), start), *data.exit[counts & (data.tally > 0)]])
    events = np.bincount(np.searchsorted(times, data.exit[counts & chosen]), minlength=len(times))
    return times, events / np.maximum(at_risk(data, times), 1)
