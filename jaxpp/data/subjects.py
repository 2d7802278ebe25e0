"""What the data on subjects share: spells at risk, with covariates."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxpp.data.clock import Clock
from jaxpp.data.covariates import Covariates, as_frame
from jaxpp.data.durations import DurationClock
from jaxpp.data.exposure import Exposure
from jaxpp.data.line import Line
from jaxpp.data.partial import RiskSets
from jaxpp.data.rounding import Rounding, rounding_of_durations, spread_spell_ends
from jaxpp.data.values import same_length, spell_rows
from jaxpp.errors import DataError

_FAR, _FEWEST_TO_COMPARE = 50, 10


class Subjects(Line):
    """A row is a spell: its subject was at risk from `_entry` to `_exit`, and had `_tally` events at its end, or in it.

    Time runs from 0 to the last exit. Rows stay in the order given. `_exit` is as recorded. If it was rounded, the
    likelihood has each event at its `_event_time`, and each spell ending at its `_end_of_risk`.
    """

    _unknown_times: ClassVar[bool] = False
    _fatal: ClassVar[bool] = False  # whether an event ends its subject's time at risk
    _moved_exit: np.ndarray | None = None

    @property
    def subjects(self) -> int:
        """The number of subjects. `len` gives the number of events."""
        return int(self._subject.max()) + 1

    def to_frame(self) -> pd.DataFrame:
        """Return the rows: `subject`, `entry`, `time`, then `event` or `count`, then the covariates."""
        spells = {"subject": self._labels[self._subject], "entry": self._entry, "time": self._exit}
        spells["count" if self._unknown_times else "event"] = self._tally.astype(np.int64)
        return pd.concat([pd.DataFrame(spells), self._frame], axis=1)

    @property
    def _parts(self) -> tuple[Covariates, ...]:  # type: ignore[override]
        return () if self._covariates is None else (self._covariates,)

    @property
    def _design(self) -> np.ndarray:
        return np.empty((len(self._exit), 0)) if self._covariates is None else self._covariates.design

    @property
    def _event_time(self) -> np.ndarray:
        return self._exit if self._moved_exit is None else self._moved_exit

    @property
    def _end_of_risk(self) -> np.ndarray:
        return self._event_time if self._fatal else self._exit

    def _risk_sets(self) -> list[RiskSets]:
        centred = self._design if self._covariates is None else self._covariates.centred
        return [RiskSets.over_time(centred, self._entry, self._exit, self._tally, unknown_times=self._unknown_times)]

    def _follow(
        self,
        clock: Clock,
        who: tuple[np.ndarray, np.ndarray],
        entry: np.ndarray,
        exit: np.ndarray,
        tally: np.ndarray,
        covariates: Any,
    ) -> None:
        subject, self._labels = who
        if not np.any(exit > entry):
            raise DataError(f"Nobody was ever at risk: '{self._name}' has no row after time 0, or after its entry.")
        self._observe(clock, np.array([[0, exit.max()]]), None, 1)
        self._take(subject, entry, exit, tally)
        self._frame = None if covariates is None else as_frame(covariates, "covariates")
        self._covariates = None
        if self._frame is not None and len(self._frame.columns):
            same_length(self._name, exit, "covariates", self._frame)
            self._covariates = Covariates.of(self._frame, 1 / np.bincount(subject)[subject])
        self._round(self._find_rounding())

    def _take(self, subject: np.ndarray, entry: np.ndarray, exit: np.ndarray, tally: np.ndarray) -> None:
        self._subject, self._entry, self._exit, self._tally = subject, entry, exit, tally
        self._counts = tally if self._unknown_times else None
        self._round(None)

    def _find_rounding(self) -> Rounding | None:
        if self._unknown_times:
            return None
        return rounding_of_durations(self._timeline.position(self._recorded()))

    def _round(self, rounding: Rounding | None, rng: np.random.Generator | None = None) -> Self:
        """Given `rng`, the events fall in their intervals at random."""
        line, events = self._timeline, self._tally > 0
        self._moved_exit = None
        if rounding is not None and events.any():
            spells = line.position(self._entry), line.position(self._exit), events, self._design
            moved = spread_spell_ends(*spells, rounding, fatal=self._fatal, rng=rng)
            self._moved_exit = np.where(events, moved * line.length, self._exit)
        self._readings = np.empty(0) if self._unknown_times else np.sort(self._event_time[events])
        self._exposure = Exposure.of(line.pieces(np.stack([self._entry, self._end_of_risk], axis=1)), 1)
        return super()._round(rounding)

    def _recorded(self) -> np.ndarray:
        return self._exit[self._tally > 0]

    def _count_subjects(self) -> str:
        return f"{self.subjects:,} subject{'s' * (self.subjects > 1)}"

    def _describe(self) -> str:
        events, columns = len(self), 0 if self._covariates is None else len(self._covariates.mean)
        text = f"{self._count_subjects()} with {events:,} event{'s' * (events != 1)}"
        return f"{text} on [0, {self._timeline.end:.12g}]" + f", {columns} covariate{'s' * (columns > 1)}" * (
            columns > 0
        )

    def _notes(self) -> list[str]:
        notes = ["Curves are for the subjects' mean covariates."] * (self._covariates is not None)
        if isinstance(clock := self._timeline.clock, DurationClock):
            notes.append(clock.note(self._name))
        if (first := self._entry.min()) > 0.01 * self._timeline.end:
            notes.append(
                f"Nobody was at risk before {first:.6g}, so `cumulative` and `survival`, which count from 0, rest on "
                "the prior there. Use `expected_count((start, end))`."
            )
        if self._rounding is not None:
            at_zero = np.any((self._exit == 0) & (self._tally > 0))
            notes.append(
                f"The times look rounded to steps of {self._spell_step()}. An event's time is read as the interval "
                "that ends at it" + (", and events at time 0 count in the first step." if at_zero else ".")
            )
        return notes

    def _cautions(self) -> list[str]:
        """Warn of a few exits that lie far beyond all the others, as a placeholder such as the year 9999 does."""
        latest = np.sort(self._exit)[-2 - len(self._exit) // 20 :]
        leaps = np.flatnonzero((latest[1:] > _FAR * latest[:-1]) & (latest[:-1] > 0))
        if not len(leaps) or len(self._exit) < _FEWEST_TO_COMPARE:
            return []
        usual = latest[leaps[0]]
        return [
            f"'{self._name}' is over {_FAR} times as large as all its other values, which end at {usual:.6g}, at "
            f"{spell_rows(self._exit > usual, self._exit)}, counting from 0. If that stands for an unknown end, "
            "such as a date in the year 9999, put in the time when the subject was last seen."
        ]

    def _rows(self, rows: np.ndarray, entry: np.ndarray, exit: np.ndarray, tally: np.ndarray) -> Self:
        """Return other spells, each with the subject and covariates of one of these `rows`."""
        other = copy.copy(self)
        other._take(self._subject[rows], entry, exit, tally)
        if self._covariates is not None and self._frame is not None:
            other._frame = self._frame.iloc[rows].reset_index(drop=True)
            other._covariates = Covariates(
                self._covariates.coding, self._covariates.design[rows], self._covariates.mean
            )
        return other

    def _split(self, folds: int, rng: np.random.Generator) -> list[tuple[Self, Self]]:
        """Deal the subjects out at random. Return, for each fold, the others and its own, coded as these are."""

        def chosen(mask: np.ndarray) -> Any:
            rows = np.flatnonzero(mask)
            part = self._rows(rows, self._entry[rows], self._exit[rows], self._tally[rows])
            present, part._subject = np.unique(part._subject, return_inverse=True)
            part._labels = self._labels[present]
            return part._round(self._rounding)

        fold = rng.permutation(self.subjects)[self._subject] % folds
        return [(chosen(fold != each), chosen(fold == each)) for each in range(folds)]

    def _reread(self, other: Any) -> Self:
        """Return `other` on this timeline, with its covariates coded as these are."""
        if not isinstance(other, type(self)):
            raise TypeError(f"new_data must be {type(self).__name__}, not {type(other).__name__}.")
        if other._covariates is not None and self._covariates is None:
            raise DataError("The new data has covariates, but the fit has none.")
        moved = copy.copy(other)
        moved._timeline = self._timeline
        moved._take(other._subject, other._entry, other._exit, other._tally)
        if (ours := self._covariates) is not None:
            design = ours.coding.encode(pd.DataFrame() if other._frame is None else other._frame)
            moved._covariates = Covariates(ours.coding, design, ours.mean)
        return moved._round(None if self._rounding is None else moved._find_rounding())

    def _pooled(self, other: Self) -> Self:
        """Add further subjects, who have no covariates and are on this timeline."""
        pooled, fields = copy.copy(self), ("_entry", "_exit", "_tally")
        spells = (np.append(getattr(self, field), getattr(other, field)) for field in fields)
        pooled._take(np.append(self._subject, other._subject + self.subjects), *spells)
        pooled._labels = np.append(self._labels, other._labels)
        return pooled._round(pooled._find_rounding())
