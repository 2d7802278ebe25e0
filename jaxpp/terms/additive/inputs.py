"""The covariates of a fit of `Additive`: which have levels, which are numbers, and how later ones are read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.count_data import as_rows
from jaxpp.data.covariates import Coding, read_labels
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.data.rows import GROUP
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.suspicions import check_codes, check_levels
from jaxpp.data.values import refuse_missing, refuse_rows
from jaxpp.errors import DataError
from jaxpp.terms.catalogue import Groups, Smooth, Stated, changes_with_time

AVERAGE = -1  # the number that stands for the average of a covariate's levels


@dataclass(frozen=True, eq=False)
class Inputs:
    frame: pd.DataFrame  # the fitted covariates
    pooled: Collection[str]  # those that `Groups` takes
    weights: np.ndarray | None = None  # each row's share in an average over the subjects, or over a map

    @classmethod
    def of(cls, data: Data, pooled: Collection[str]) -> "Inputs":
        """Events have one covariate if they have groups, and otherwise none."""
        if isinstance(data, SubjectData):
            frame = pd.DataFrame(index=range(len(data.exit))) if data.frame is None else data.frame
            return cls(frame, pooled, data.shares_of_subjects)
        if isinstance(data, PointData):
            frame = in_groups(data.ground.covariates.coding.decode(data.ground.covariates.design), data.group)
            return cls(frame, pooled, np.resize(data.ground.areas, len(frame)))
        assert isinstance(data, EventData)
        if data.counts is not None:
            return cls(as_rows(data).frame, pooled)
        return cls(in_groups(pd.DataFrame(index=range(1)), data.group), pooled)

    @cached_property
    def coding(self) -> Coding:
        """Of the covariates that have coefficients."""
        return Coding.of(self.frame.drop(columns=list(self.pooled)))

    @cached_property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """Of each covariate that has such."""
        of_pooled = {name: pd.Categorical(self.frame[name]).remove_unused_categories() for name in self.pooled}
        found = self.coding.levels | {name: tuple(labels.categories) for name, labels in of_pooled.items()}
        return {name: levels for name, levels in found.items() if levels is not None}

    @cached_property
    def means(self) -> dict[str, float]:
        """Of each of the others."""
        numeric = [name for name in self.frame if name not in self.levels]
        return {name: float(np.average(self.numbers(self.frame, name), weights=self.weights)) for name in numeric}

    def shares(self, name: str) -> np.ndarray | None:
        """Return the levels' shares of the subjects or of a map, by which they are averaged."""
        if self.weights is None:
            return None
        return np.bincount(self.numbered_levels(self.frame, name)[0], self.weights) / self.weights.sum()

    def numbers(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """Read a numeric covariate, which stands at its mean if the frame lacks it."""
        if name not in frame:
            return np.full(len(frame), self.means[name])
        return Coding({name: None}).encode(frame)[:, 0]

    def numbered_levels(self, frame: pd.DataFrame, name: str) -> tuple[np.ndarray, list[Any]]:
        """Return the number of each row's level, and any new levels, whose numbers follow those of the fitted ones."""
        if name not in frame:
            return np.full(len(frame), AVERAGE), []
        column, known = frame[name], self.levels[name]
        refuse_missing(column.isna().to_numpy(), name)
        which, labels = pd.factorize(column)
        new = [label for label in labels if label not in self._numbers_of_levels[name]]
        if new and name not in self.pooled:
            remedy = f"The fitted levels are {_listed(known)}. To predict a new level, fit the term Groups({name!r})."
            refuse_rows(column.isin(new).to_numpy(), name, "has a level that was not seen in fitting", remedy, column)
        for label in new:
            if str(label) in map(str, known):
                raise DataError(f"'{name}' has the level {label!r}, but the fitted ones are written {_listed(known)}.")
        numbers = self._numbers_of_levels[name] | {label: len(known) + place for place, label in enumerate(new)}
        return np.array([numbers[label] for label in labels], int)[which], new

    def centred(self, frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
        """Return the columns of the design that these covariates have, less their fitted means."""
        columns = [np.empty((len(frame), 0))]
        for name in names:
            if name not in self.levels:
                columns.append(self.numbers(frame, name)[:, None] - self.means[name])
                continue
            fitted, own = (self.numbered_levels(each, name)[0] for each in (self.frame, frame))
            totals = np.bincount(fitted, self.weights)
            shares = totals[1:] / totals.sum()
            columns.append(((own[:, None] == 1 + np.arange(len(shares))) - shares) * (own != AVERAGE)[:, None])
        return np.hstack(columns)

    def check(self, terms: Sequence[Stated]) -> None:
        """Refuse covariates that cannot give these terms and the coefficients, and warn of suspect values."""
        for term in terms:
            named = term.columns if isinstance(term, Smooth) else [term.name] if isinstance(term, Groups) else []
            for name in [*named, *[term.by] * (term.by is not None and not changes_with_time(term))]:
                if name not in self.frame:
                    have = f"They have {_listed(list(self.frame))}." if self.frame.shape[1] else "They have none."
                    raise DataError(f"{term!r} needs the covariate '{name}', which is not in the data. {have}")
        for name in self.pooled:
            read_labels(self.frame[name], name)
        for name, levels in self.levels.items():
            if len(levels) < 2:
                raise DataError(
                    f"'{name}' has only one group, {levels[0]!r}, so there is nothing to compare it with. Leave that "
                    "covariate out, and any term that names it."
                )
        for term in terms:
            for name in term.columns if isinstance(term, Smooth) else ():
                self._check_smooth(name)
        for name, own_levels in self.coding.levels.items():
            if own_levels is not None:
                check_levels(own_levels, name)
            elif np.ptp(values := self.numbers(self.frame, name)) == 0:
                raise DataError(f"'{name}' is constant, so it has one group and no effect to estimate. Leave it out.")
            else:
                check_codes(values, name)
        if len(self.coding.levels) > 1:
            distinct = self.frame[list(self.coding.levels)].drop_duplicates()
            self.coding.check_size(len(distinct))
            self.coding.check_rank(self.coding.encode(distinct), " that differ")

    @cached_property
    def _numbers_of_levels(self) -> dict[str, dict[Any, int]]:
        return {name: {label: place for place, label in enumerate(own)} for name, own in self.levels.items()}

    def _check_smooth(self, name: str) -> None:
        if name in self.levels:
            raise DataError(f"Smooth needs a numeric covariate, and '{name}' has levels. Use Groups({name!r}) alone.")
        if (count := self.frame[name].nunique()) < 3:
            values = "one value" if count == 1 else "two values"
            raise DataError(
                f"'{name}' has only {values}, so it cannot show a curve. Leave its Smooth out. Every covariate has a "
                "linear effect in any case."
            )


def in_groups(frame: pd.DataFrame, group: pd.Categorical | None) -> pd.DataFrame:
    """Repeat some rows for each group of events or points, if there are such."""
    if group is None:
        return frame
    codes, rows = np.divmod(np.arange(len(group.categories) * len(frame)), len(frame))
    return frame.iloc[rows].reset_index(drop=True).assign(**{GROUP: pd.Categorical.from_codes(codes, group.categories)})


def _listed(labels: Sequence[object]) -> str:
    return ", ".join(map(repr, pd.Index(labels[:12]).tolist())) + ", ..." * (len(labels) > 12)
