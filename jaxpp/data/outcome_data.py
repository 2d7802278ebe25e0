"""Survival data whose events are known only to lie in intervals, or have competing causes."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.data.exposure import Exposure
from jaxpp.data.rounding import Rounding
from jaxpp.data.subject_data import SubjectData, SurvivalData
from jaxpp.data.timeline import Pieces
from jaxpp.errors import DataError

USE_FOR_INTERVALS = "Use GammaChain, LogGaussian or Additive."


@dataclass(frozen=True, eq=False, kw_only=True)
class IntervalData(SurvivalData):
    """The contents of `Survival.from_intervals`. A row is a subject, and their event lies in (`lower`, `exit`].

    The two ends are equal for an exact time, and for censoring. Only defaults and first guesses use `event_time` and
    `exposure`, which put each event at the middle of its interval.
    """

    further_columns = ("lower",)

    lower: np.ndarray

    @property
    def in_intervals(self) -> np.ndarray:
        return self.lower < self.exit

    @property
    def event_time(self) -> np.ndarray:
        return (self.lower + self.exit) / 2

    @property
    def end_of_risk(self) -> np.ndarray:
        return self.lower

    @cached_property
    def exposure(self) -> Exposure:  # type: ignore[override]
        starts, ends = np.append(self.entry, self.lower), np.append(self.lower, self.exit)
        starts, ends = self.timeline.position(starts), self.timeline.position(ends)
        return Exposure.of(Pieces(starts, ends, np.repeat([1.0, 0.5], len(self.exit)), starts), 1)

    def histogram(self, edges: np.ndarray, ordered: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        raise DataError(f"Interval-censored times cannot be counted in bins. {USE_FOR_INTERVALS}")

    def find_rounding(self) -> Rounding | None:
        return None

    def with_exact_times(self, times: np.ndarray) -> SurvivalData:
        """Return plain data whose rows end at these times."""
        return _plain(replace(self, exit=times))

    def describe(self) -> str:
        return f"{super().describe()}, {self.in_intervals.sum():,} events known only to lie in intervals"


@dataclass(frozen=True, eq=False, kw_only=True)
class CompetingData(SurvivalData):
    """The contents of `Survival.from_outcomes`. Its `tally` counts the events of all causes.

    The likelihood is a product over the causes, in each factor of which the other causes act as censoring. So under
    independent priors, each cause is fitted by itself.
    """

    further_columns = ("outcome",)

    outcome: np.ndarray  # (rows,) each one's place among the `causes`, or -1 for censoring
    censored: Any  # the user's label for that

    def of_cause(self, cause: object) -> SurvivalData:
        """Return the data of one cause. Any rounded times stay where they were put for all the causes together."""
        return _plain(replace(self, tally=1.0 * (self.outcome == self.causes.index(cause))))

    def describe(self) -> str:
        counts = np.bincount(self.outcome[self.outcome >= 0], minlength=len(self.causes))
        listed = ", ".join(f"{count:,} of {cause!r}" for cause, count in zip(self.causes, counts, strict=True))
        return f"{super().describe()}, with competing causes: {listed}"


def refuse_outcomes(data: object, model: str, *, takes_intervals: bool) -> None:
    """Refuse what the `model` of this name would take for plain survival times."""
    if isinstance(data, IntervalData) and not takes_intervals:
        raise DataError(f"{model} cannot take interval-censored times. {USE_FOR_INTERVALS}")
    if isinstance(data, CompetingData):
        raise DataError(
            "Competing causes are fitted one by one, so they have no single problem or prior. Give them to `fit`. To "
            "prepare or calibrate one cause, make Survival data in which the others count as censoring."
        )


def _plain(data: SubjectData) -> SurvivalData:
    return SurvivalData(
        **{each.name: getattr(data, each.name) for each in fields(SubjectData) if each.name != "causes"}
    )
