"""Subjects who are followed over time: until one event, through repeated events, or at visits."""

from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data import spells, suspicions
from jaxpp.data import subject_columns as columns
from jaxpp.data.arguments import Column, Label, Region, Table, Times
from jaxpp.data.dataset import LineDataset
from jaxpp.data.outcome_data import CompetingData, IntervalData
from jaxpp.data.subject_data import PanelData, RecurrentData, SubjectData, SurvivalData
from jaxpp.data.values import (
    CORRECT_ROWS,
    as_column,
    as_numbers,
    column_name,
    refuse_rows,
    same_length,
    warn,
)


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
            A frame with the rows that were given, in which a row of the weight k appears k times. It has `subject`,
            `entry`, `time`, then `event` or `count`, and then the covariates. Interval-censored times have `lower` and
            `upper` in place of `time` and `event`, and competing causes have `outcome` in place of `event`.

        Example:
            >>> pp.datasets.bladder().to_frame().columns.tolist()
            ['subject', 'entry', 'time', 'count', 'treatment']
        """
        return self._first_rows(len(self._data.exit))

    def _first_rows(self, count: int) -> pd.DataFrame:
        data = self._data
        found = {"subject": data.labels[data.subject[:count]], "entry": data.entry[:count]}
        exit, tally = data.exit[:count], data.tally[:count].astype(np.int64)
        if isinstance(data, IntervalData):
            found |= {"lower": data.lower[:count], "upper": np.where(tally, exit, np.inf)}
        elif isinstance(data, CompetingData):
            found |= {"time": exit, "outcome": np.array([*data.causes, data.censored], object)[data.outcome[:count]]}
        else:
            found |= {"time": exit, "count" if data.unknown_times else "event": tally}
        return pd.concat([pd.DataFrame(found), None if data.frame is None else data.frame.head(count)], axis=1)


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
        weights: How many subjects each row stands for, as in a life table. They are whole numbers. A row is then just
            like so many rows, and takes their time and memory.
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
        weights: Column | None = None,
        window: Region | None = None,
    ) -> None:
        suspicions.compare_indexes(
            time=time, event=event, covariates=covariates, entry=entry, subject=subject, weights=weights
        )
        clock = columns.clock_of(time)
        time_name, exit = columns.read_times(time, "time", clock)
        tally, rows = columns.read_status(event, exit, time_name), np.arange(len(exit))
        start = columns.read_entries(entry, exit, tally, time_name, clock)
        who = (rows, rows) if subject is None else columns.read_subjects(subject, exit, time_name)
        data = columns.follow(SurvivalData, time_name, clock, who, start, exit, tally, covariates, window)
        if subject is not None:
            spells.check_survival_rows(who[0], start, exit, tally)
        self._data = columns.weighted(data, weights)

    @classmethod
    def from_intervals(
        cls,
        lower: Times,
        upper: Times,
        covariates: Table | None = None,
        *,
        entry: Times | None = None,
        weights: Column | None = None,
        window: Region | None = None,
    ) -> Self:
        """Read interval-censored times: each subject's event is known only to lie between two visits.

        The likelihood of a row is S(lower) - S(upper). `GammaChain`, which is the default, `LogGaussian` and `Additive`
        take these data. The times of the visits must say nothing of the event's.

        Args:
            lower: When each subject was last seen without the event, or 0 if their first visit found it.
            upper: When it was found. A missing or infinite value means that it never was, and one that equals `lower`
                is an exact time.
            covariates: As for `Survival`.
            entry: As for `Survival`.
            weights: As for `Survival`.
            window: As for `Survival`.

        Returns:
            The data, with a subject for each row.

        Raises:
            DataError: If an interval is reversed, or starts before the subject's entry.

        Example:
            >>> pp.Survival.from_intervals([0, 6, 12, 9], [6, 12, None, 9]).to_frame()["upper"].tolist()
            [6.0, 12.0, inf, 9.0]
        """
        suspicions.compare_indexes(lower=lower, upper=upper, covariates=covariates, entry=entry, weights=weights)
        clock = columns.clock_of(lower)
        name, last_free = columns.read_times(lower, "lower", clock)
        exit, tally = columns.read_upper_ends(upper, last_free, name, clock)
        start = columns.read_entries(entry, last_free, tally * (exit == last_free), name, clock)
        who, name = (np.arange(len(exit)),) * 2, "times"
        data = columns.follow(IntervalData, name, clock, who, start, exit, tally, covariates, window, lower=last_free)
        return cls._holding(columns.weighted(data, weights))

    @classmethod
    def from_outcomes(
        cls,
        time: Times,
        outcome: Column,
        covariates: Table | None = None,
        *,
        censored: Label | None,
        entry: Times | None = None,
        subject: Column | None = None,
        weights: Column | None = None,
        window: Region | None = None,
    ) -> Self:
        """Read competing risks: each subject's follow-up ends with the first of several kinds of event, or with none.

        Each cause gets a hazard and coefficients of its own, under any model that takes `Survival`. The default is
        `GammaChain()`. Queries then take `cause`, and `Posterior.incidence` gives the risk of each.

        Args:
            time: As for `Survival`.
            outcome: The label or the code of what ended each row.
            covariates: As for `Survival`.
            censored: The label that means no event, or None if every subject had one.
            entry: As for `Survival`.
            subject: As for `Survival`.
            weights: As for `Survival`.
            window: As for `Survival`.

        Returns:
            The data.

        Raises:
            DataError: If `censored` never occurs, or a category of `outcome` has no events.

        Example:
            >>> pp.Survival.from_outcomes([5, 8, 9], ["relapse", "death", "alive"], censored="alive")
            Survival(3 subjects with 2 events on [0, 9], with competing causes: 1 of 'death', 1 of 'relapse')
        """
        given = {"covariates": covariates, "entry": entry, "subject": subject, "weights": weights}
        suspicions.compare_indexes(time=time, outcome=outcome, **given)
        clock = columns.clock_of(time)
        name, exit = columns.read_times(time, "time", clock)
        (codes, causes), rows = columns.read_outcomes(outcome, censored, exit, name), np.arange(len(exit))
        start = columns.read_entries(entry, exit, tally := 1.0 * (codes >= 0), name, clock)
        who = (rows, rows) if subject is None else columns.read_subjects(subject, exit, name)
        outcomes = {"outcome": codes, "causes": causes, "censored": censored}
        data = columns.follow(CompetingData, name, clock, who, start, exit, tally, covariates, window, **outcomes)
        if subject is not None:
            spells.check_survival_rows(who[0], start, exit, tally)
        return cls._holding(columns.weighted(data, weights))

    @classmethod
    def _holding(cls, data: SurvivalData) -> Self:
        dataset = object.__new__(cls)
        dataset._data = data
        return dataset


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
        weights: As for `Survival`. All the rows of a subject have the same.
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
        weights: Column | None = None,
        window: Region | None = None,
    ) -> None:
        suspicions.compare_indexes(
            subject=subject, time=time, event=event, covariates=covariates, entry=entry, weights=weights
        )
        clock = columns.clock_of(time)
        time_name, exit = columns.read_times(time, "time", clock)
        (who, labels), tally = (
            columns.read_subjects(subject, exit, time_name),
            columns.read_status(event, exit, time_name),
        )
        start = columns.read_entries(entry, exit, tally, time_name, clock)
        order = np.lexsort([-tally, start, exit, who])
        earlier_exit = spells.previous(who, order, exit)
        start_of_row = np.maximum(start, earlier_exit)
        data = columns.follow(
            RecurrentData, time_name, clock, (who, labels), start_of_row, exit, tally, covariates, window
        )
        spells.check_recurrent_rows(who, order, start, tally, earlier_exit, data.design)
        self._data = columns.weighted(data, weights)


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
        weights: As for `Survival`. All the rows of a subject have the same.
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
        weights: Column | None = None,
        window: Region | None = None,
    ) -> None:
        suspicions.compare_indexes(subject=subject, time=time, count=count, covariates=covariates, weights=weights)
        clock = columns.clock_of(time)
        time_name, exit = columns.read_times(time, "time", clock)
        (who, labels), name = columns.read_subjects(subject, exit, time_name), column_name(count, "count")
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
        data = columns.follow(PanelData, time_name, clock, (who, labels), last_visit, exit, tally, covariates, window)
        for message in data.on_interval_censoring():
            warn(message)
        self._data = columns.weighted(data, weights)
