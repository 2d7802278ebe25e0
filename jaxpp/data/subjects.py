"""What the data on subjects share: spells at risk, with covariates."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxpp.data.clock import Clock
from jaxpp.data.covariates import Covariates, as_frame
from jaxpp.data.exposure import Exposure
from jaxpp.data.line import Line
from jaxpp.data.partial import RiskSets
from jaxpp.data.values import same_length
from jaxpp.errors import DataError


class Subjects(Line):
    """A row is a spell: its subject was at risk from `_entry` to `_exit`, and had `_tally` events at its end, or in it.

    Time runs from 0 to the last exit. Rows stay in the order given.
    """

    _unknown_times: ClassVar[bool] = False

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

    def _risk_sets(self) -> list[RiskSets]:
        centred = self._design if self._covariates is None else self._covariates.centred
        return [RiskSets.over_time(centred, self._entry, self._exit, self._tally, unknown_times=self._unknown_times)]

    def _follow(
        self,
        who: tuple[np.ndarray, np.ndarray],
        entry: np.ndarray,
        exit: np.ndarray,
        tally: np.ndarray,
        covariates: Any,
    ) -> None:
        subject, self._labels = who
        if not np.any(exit > entry):
            raise DataError(f"Nobody was ever at risk: '{self._name}' has no row after time 0, or after its entry.")
        self._observe(Clock(), np.array([[0, exit.max()]]), None, 1)
        self._take(subject, entry, exit, tally)
        self._frame = None if covariates is None else as_frame(covariates, "covariates")
        self._covariates = None
        if self._frame is not None and len(self._frame.columns):
            same_length(self._name, exit, "covariates", self._frame)
            self._covariates = Covariates.of(self._frame, 1 / np.bincount(subject)[subject])

    def _take(self, subject: np.ndarray, entry: np.ndarray, exit: np.ndarray, tally: np.ndarray) -> None:
        self._subject, self._entry, self._exit, self._tally = subject, entry, exit, tally
        self._readings = np.empty(0) if self._unknown_times else np.sort(exit[tally > 0])
        self._counts = tally if self._unknown_times else None
        self._exposure = Exposure.of(self._timeline.pieces(np.stack([entry, exit], axis=1)), 1)

    def _describe(self) -> str:
        events, columns = len(self), 0 if self._covariates is None else len(self._covariates.mean)
        text = f"{self.subjects:,} subject{'s' * (self.subjects > 1)} with {events:,} event{'s' * (events != 1)}"
        return f"{text} on [0, {self._timeline.end:.12g}]" + f", {columns} covariate{'s' * (columns > 1)}" * (
            columns > 0
        )

    def _notes(self) -> list[str]:
        notes = ["Curves are for the subjects' mean covariates."] * (self._covariates is not None)
        if (first := self._entry.min()) > 0.01 * self._timeline.end:
            notes.append(
                f"Nobody was at risk before {first:.6g}, so `cumulative` and `survival`, which count from 0, rest on "
                "the prior there. Use `expected_count((start, end))`."
            )
        return notes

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
            return part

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
        return moved

    def _pooled(self, other: Self) -> Self:
        """Add further subjects, who have no covariates and are on this timeline."""
        pooled, fields = copy.copy(self), ("_entry", "_exit", "_tally")
        spells = (np.append(getattr(self, field), getattr(other, field)) for field in fields)
        pooled._take(np.append(self._subject, other._subject + self.subjects), *spells)
        pooled._labels = np.append(self._labels, other._labels)
        return pooled
