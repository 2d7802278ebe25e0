"""Checked data on subjects, as the other packages see them: spells at risk, with covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxpp.data.covariates import Covariates
from jaxpp.data.durations import DurationClock
from jaxpp.data.exposure import Exposure
from jaxpp.data.line_data import LineData
from jaxpp.data.rounding import Rounding, rounding_of_durations, spread_spell_ends
from jaxpp.data.spells import predecessors
from jaxpp.data.timeline import TOLERANCE, Timeline
from jaxpp.data.values import spell_rows
from jaxpp.errors import DataError
from jaxpp.notes import Kind, Note

_FAR, _FEWEST_TO_COMPARE = 50, 10
_NEARLY_ALL, _BY_CHANCE = 0.9, 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectData(LineData):
    """A row is a spell: its subject was at risk from `entry` to `exit`, and had `tally` events at its end, or in it.

    Time runs from 0 to the last exit, or to the end of a longer window. Rows stay in the order given. `exit` is as
    recorded. If it was rounded, the likelihood has each event at its `event_time`, and each spell ending at its
    `end_of_risk`.
    """

    unknown_times: ClassVar[bool] = False  # whether the events fell somewhere within their spells
    fatal: ClassVar[bool] = False  # whether an event ends its subject's time at risk
    further_columns: ClassVar[tuple[str, ...]] = ()  # a subclass's own fields that have an entry for each row
    replicates = 1

    name: str
    timeline: Timeline
    intervals: np.ndarray
    subject: np.ndarray  # (rows,) each row's subject, numbered from 0
    labels: np.ndarray  # (subjects,) what the user calls them
    entry: np.ndarray
    exit: np.ndarray
    tally: np.ndarray
    frame: pd.DataFrame | None = None  # the covariates as they were given
    covariates: Covariates | None = None
    rounding: Rounding | None = None
    causes: tuple[Any, ...] = ()  # the labels of any competing causes
    moved_exit: np.ndarray | None = None  # under rounding, the exits with each event moved into its interval

    @property
    def subjects(self) -> int:
        return int(self.subject.max()) + 1

    @property
    def covariate_sets(self) -> tuple[Covariates, ...]:
        return () if self.covariates is None else (self.covariates,)

    @property
    def design(self) -> np.ndarray:
        """(rows, coefficients) the covariates as numbers."""
        return np.empty((len(self.exit), 0)) if self.covariates is None else self.covariates.design

    @property
    def shares_of_subjects(self) -> np.ndarray:
        """Each row's weight in an average over the subjects."""
        return 1 / np.bincount(self.subject)[self.subject]

    @property
    def first_rows(self) -> np.ndarray:
        """The number of each subject's earliest row."""
        order = np.lexsort([self.entry, self.subject])
        return order[np.diff(self.subject[order], prepend=-1) != 0]

    @property
    def in_intervals(self) -> np.ndarray:
        """Whether each row's one event is known only to lie between its `end_of_risk` and its `exit`."""
        return np.zeros(len(self.exit), bool)

    @property
    def event_time(self) -> np.ndarray:
        return self.exit if self.moved_exit is None else self.moved_exit

    @property
    def end_of_risk(self) -> np.ndarray:
        return self.event_time if self.fatal else self.exit

    @cached_property
    def counts(self) -> np.ndarray | None:  # type: ignore[override]
        return self.tally if self.unknown_times else None

    @cached_property
    def readings(self) -> np.ndarray:  # type: ignore[override]
        return np.empty(0) if self.unknown_times else np.sort(self.event_time[self.tally > 0])

    @cached_property
    def exposure(self) -> Exposure:  # type: ignore[override]
        return Exposure.of(self.timeline.pieces(np.stack([self.entry, self.end_of_risk], axis=1)), 1)

    def find_rounding(self) -> Rounding | None:
        return None if self.unknown_times else rounding_of_durations(self.timeline.position(self._recorded_times()))

    def with_rounding(self, rounding: Rounding | None, rng: np.random.Generator | None = None) -> Self:
        """Given `rng`, the events fall in their intervals at random, and not evenly spaced."""
        line, events, moved_exit = self.timeline, self.tally > 0, None
        if rounding is not None and events.any():
            spells = line.position(self.entry), line.position(self.exit), events, self.design
            moved = spread_spell_ends(*spells, rounding, fatal=self.fatal, rng=rng)
            moved_exit = np.where(events, moved * line.length, self.exit)
        return replace(self, rounding=rounding, moved_exit=moved_exit)

    def with_spells(self, rows: np.ndarray, entry: np.ndarray, exit: np.ndarray, tally: np.ndarray) -> Self:
        """Return other spells with exact times, each with the subject and covariates of one of these `rows`."""
        other = replace(self.with_rounding(None), subject=self.subject[rows], entry=entry, exit=exit, tally=tally)
        other = replace(other, **{name: getattr(self, name)[rows] for name in self.further_columns})
        if self.covariates is None or self.frame is None:
            return other
        covariates = replace(self.covariates, design=self.design[rows])
        return replace(other, frame=self.frame.iloc[rows].reset_index(drop=True), covariates=covariates)

    def chosen(self, mask: np.ndarray) -> Self:
        """Return some of the rows, which keep this coding of the covariates."""
        rows = np.flatnonzero(mask)
        part = self.with_spells(rows, self.entry[rows], self.exit[rows], self.tally[rows])
        present, subject = np.unique(part.subject, return_inverse=True)
        return replace(part, subject=subject, labels=self.labels[present]).with_rounding(self.rounding)

    def split(self, folds: int, rng: np.random.Generator) -> list[tuple["SubjectData", "SubjectData"]]:
        """Whole subjects are dealt out."""
        fold = rng.permutation(self.subjects)[self.subject] % folds
        return [(self.chosen(fold != each), self.chosen(fold == each)) for each in range(folds)]

    def aligned(self, other: object) -> "SubjectData":
        if not isinstance(other, SubjectData) or other.kind != self.kind:
            raise TypeError(f"new_data must be {self.kind}, not {getattr(other, 'kind', None)}.")
        if set(other.causes) != set(self.causes):
            ours, theirs = (", ".join(map(repr, each.causes)) or "none" for each in (self, other))
            raise DataError(f"The fit's competing causes are {ours}, and those of new_data are {theirs}.")
        if other.covariates is not None and self.covariates is None:
            raise DataError("The new data has covariates, but the fit has none.")
        moved = replace(other, timeline=self.timeline)
        if self.covariates is not None:
            design = self.covariates.coding.encode(pd.DataFrame() if other.frame is None else other.frame)
            moved = replace(moved, covariates=replace(self.covariates, design=design))
        return moved.with_rounding(None if self.rounding is None else moved.find_rounding())

    def pooled(self, other: Self) -> Self:
        """The others are further subjects, and have no covariates."""
        pooled = replace(
            self,
            subject=np.append(self.subject, other.subject + self.subjects),
            labels=np.append(self.labels, other.labels),
            entry=np.append(self.entry, other.entry),
            exit=np.append(self.exit, other.exit),
            tally=np.append(self.tally, other.tally),
        )
        return pooled.with_rounding(pooled.find_rounding())

    def describe(self) -> str:
        events, columns = len(self), self.design.shape[1]
        text = f"{self._count_subjects()} with {events:,} event{'s' * (events != 1)} on [0, {self.timeline.end:.12g}]"
        return text + (f", {columns} covariate{'s' * (columns > 1)}" if columns else "")

    def notes(self) -> list[Note]:
        notes = [note for covariates in self.covariate_sets for note in covariates.notes()]
        if isinstance(clock := self.timeline.clock, DurationClock):
            notes.append(clock.note(self.name))
        if (first := self.entry.min()) > 0.01 * self.timeline.end:
            notes.append(
                f"Nobody was at risk before {first:.6g}, so `cumulative` and `survival`, which count from 0, rest on "
                "the prior there. Ask for `survival` with `given`, or use `expected_count((start, end))`."
            )
        if self.rounding is not None:
            at_zero = np.any((self.exit == 0) & (self.tally > 0))
            notes.append(
                f"The times look rounded to steps of {self._spell_step(self.rounding)}. An event's time is read as "
                "the interval that ends at it" + (", and events at time 0 count in the first step." if at_zero else ".")
            )
        return [*map(Note, notes), *(Note(text, Kind.CAUTION) for text in self._on_far_exits())]

    def _on_far_exits(self) -> list[str]:
        """Warn of a few exits that lie far beyond all the others, as a placeholder such as the year 9999 does."""
        latest = np.sort(self.exit)[-2 - len(self.exit) // 20 :]
        leaps = np.flatnonzero((latest[1:] > _FAR * latest[:-1]) & (latest[:-1] > 0))
        if not len(leaps) or len(self.exit) < _FEWEST_TO_COMPARE:
            return []
        usual = latest[leaps[0]]
        return [
            f"'{self.name}' is over {_FAR} times as large as all its other values, which end at {usual:.6g}, at "
            f"{spell_rows(self.exit > usual, self.exit)}, counting from 0. If that stands for an unknown end, "
            "such as a date in the year 9999, put in the time when the subject was last seen."
        ]

    def _recorded_times(self) -> np.ndarray:
        return self.exit[self.tally > 0]

    def _count_subjects(self) -> str:
        return f"{self.subjects:,} subject{'s' * (self.subjects > 1)}"


class SurvivalData(SubjectData):
    """The contents of `Survival`."""

    kind = "Survival"
    fatal = True

    def notes(self) -> list[Note]:
        notes = []
        if self._unlinked_rows:
            notes.append("Rows start where others stop. If they carry on one subject, name the column `subject`.")
        first_rows = predecessors(self.subject, self.entry, self.exit) < 0
        if first_rows.sum() > self.subjects:
            notes.append(
                "Some subjects have rows that are at risk side by side. They are fitted as independent, so the "
                "intervals are too narrow if a subject's rows resemble each other."
            )
        return [*super().notes(), *map(Note, notes)]

    @property
    def _unlinked_rows(self) -> bool:
        """Whether these look like start and stop rows with no `subject`: most late entries meet a censored exit."""
        late, open_ends = self.entry[self.entry > 0], self.exit[self.tally == 0]
        return self.subjects == len(self.exit) and len(late) > 0 and bool(np.isin(late, open_ends).mean() > 0.9)

    def _count_subjects(self) -> str:
        rows = f"{len(self.exit):,} rows"
        if self._unlinked_rows:
            return rows
        return super()._count_subjects() + f" in {rows}" * (self.subjects < len(self.exit))


class RecurrentData(SubjectData):
    """The contents of `Recurrent`."""

    kind = "Recurrent"


class PanelData(SubjectData):
    """The contents of `Panel`."""

    kind = "Panel"
    unknown_times = True

    def notes(self) -> list[Note]:
        return [*super().notes(), *map(Note, self.on_interval_censoring())]

    def on_interval_censoring(self) -> list[str]:
        """Say so if visits stop at each subject's one event, and that is too regular to be chance.

        Take a subject with some events, and a constant rate under which they expect m. They have just one with the
        probability m / (exp(m) - 1), and it falls in their last interval with that interval's share of the follow-up.
        """
        events, follow_up = np.bincount(self.subject, self.tally), np.bincount(self.subject, self.exit - self.entry)
        rows = np.flatnonzero((self.tally > 0) & (self.exit > self.entry))
        whose = self.subject[rows]
        is_last = self.exit[rows] >= follow_up[whose] * (1 - TOLERANCE)
        stopping = is_last & (events[whose] == 1)
        if not len(rows) or stopping.mean() < _NEARLY_ALL:
            return []
        expected = follow_up[whose] * events.sum() / follow_up.sum()
        log_just_one = np.log(expected / -np.expm1(-expected)) - expected
        log_in_last = np.log((self.exit - self.entry)[rows] / follow_up[whose])
        if np.sum((log_just_one + log_in_last)[stopping]) > np.log(_BY_CHANCE):
            return []
        return [
            "These look like interval-censored times, since visits stop at each subject's one event. Panel is for "
            "events that can recur, and keeps a subject at risk until that visit, so the rate comes out too low and "
            "survival too high. Use Survival.from_intervals, with each subject's last visit before the event, and the "
            "visit that found it."
        ]
