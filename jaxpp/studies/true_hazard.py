"""The known hazard of one kind of event in a `Cohort`: a baseline, and the effects of the covariates on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Intensity
from jaxpp.data.covariates import Coding
from jaxpp.data.exposure import Exposure
from jaxpp.data.functions import evaluate
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.values import as_numbers
from jaxpp.errors import DataError
from jaxpp.studies.truths import Integral

Coefficients = Mapping[str, Any] | Sequence[Any] | float | Callable[[pd.DataFrame], Any] | None


class CumulativeHazards(NamedTuple):
    """Each subject's is one of some curves, times their relative risk."""

    curves: list[Integral]  # on the unit interval
    curve: np.ndarray  # (subjects,) the number of each one's
    risks: np.ndarray  # (subjects,)
    end: float  # of the study

    def up_to(self, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.risks[subjects] * self._by_curve(Integral.up_to, subjects, times / self.end)

    def time_reaching(self, subjects: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.end * self._by_curve(Integral.inverse, subjects, values / self.risks[subjects])

    def _by_curve(self, method: Callable[..., np.ndarray], subjects: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = np.empty(len(values))
        for number, rows in pd.Series(values).groupby(self.curve[subjects]).indices.items():
            found[rows] = method(self.curves[number], values[rows])
        return found


@dataclass(frozen=True, eq=False)
class TrueHazard:
    baseline: Intensity
    coefficients: Coefficients
    end: float

    def of_subjects(self, frame: pd.DataFrame, frailties: np.ndarray) -> CumulativeHazards:
        """Subjects share a curve if they agree in the covariates whose effects change with time."""
        if callable(self.coefficients):
            risks = frailties * np.exp(self._log_risks(frame))
            return CumulativeHazards([self._plain_curve], np.zeros(len(frame), int), risks, self.end)
        coding = Coding.of(frame)
        design, (fixed, changing) = coding.encode(frame), self._in_order(coding)
        kinds, curve = np.unique(design * np.isin(range(len(fixed)), [*changing]), axis=0, return_inverse=True)
        curves = [self._integral(self._at(z, changing)) for z in kinds] if changing else [self._plain_curve]
        return CumulativeHazards(curves, curve, frailties * np.exp(design @ fixed), self.end)

    def at_mean_covariates(self, data: SubjectData) -> Callable[[np.ndarray], np.ndarray]:
        """Numbers stand at their means, and the log hazard is averaged over the subjects' levels."""
        if data.covariates is None or data.frame is None:
            return self._at(np.empty(0), {})
        coding, mean = data.covariates.coding, data.covariates.mean
        changing: dict[int, Any] = {}
        if callable(self.coefficients):
            numbers = {name: mean[coding.names.index(name)] for name in coding.levels if coding.levels[name] is None}
            log_risks = self._log_risks(data.frame.assign(**numbers))
            log_risk = np.average(log_risks, weights=data.shares_of_subjects)
        else:
            fixed, changing = self._in_order(coding)
            log_risk = mean @ fixed
        return lambda times: np.exp(log_risk) * self._at(mean, changing)(times)

    def constant_coefficients(self, coding: Coding) -> dict[str, float]:
        """Return by name those that are one number."""
        if callable(self.coefficients):
            return {}
        fixed, changing = self._in_order(coding)
        return {name: fixed[place] for place, name in enumerate(coding.names) if place not in changing}

    def _in_order(self, coding: Coding) -> tuple[np.ndarray, dict[int, Any]]:
        """Return a coefficient for each of the coding's names. Functions of time have 0, and are listed by place."""
        names, given = coding.names, {} if self.coefficients is None else self.coefficients
        known = f"The covariates have {', '.join(map(repr, names)) or 'none'}."
        if isinstance(given, Mapping | pd.Series):
            for name in (name for name in dict(given) if name not in names):
                raise DataError(f"There is no coefficient named {name!r}. {known}")
            given = [given.get(name, 0.0) for name in names]
        changing = {}
        if isinstance(given, list | tuple):
            changing = {place: each for place, each in enumerate(given) if callable(each)}
            given = [0.0 if callable(each) else each for each in given]
        if (values := np.atleast_1d(as_numbers(given, "coefficients"))).shape != (len(names),):
            raise DataError(f"coefficients must have one number for each coefficient, but has {values.size}. {known}")
        return values, changing

    def _log_risks(self, frame: pd.DataFrame) -> np.ndarray:
        values = as_numbers(self.coefficients(frame), "What `coefficients` returns")  # type: ignore[misc, operator]
        if values.shape != (len(frame),):
            raise DataError("A function as `coefficients` must return one log relative risk for each row of its frame.")
        return values

    def _at(self, z: np.ndarray, changing: Mapping[int, Any]) -> Callable[[np.ndarray], np.ndarray]:
        """Return the baseline, times the factors that change with time for this row of the design."""

        def hazard(times: np.ndarray) -> np.ndarray:
            logs = (z[place] * evaluate(each, times, "A coefficient", signed=True) for place, each in changing.items())
            return evaluate(self.baseline, times, "hazard") * np.exp(sum(logs))

        return hazard

    @cached_property
    def _plain_curve(self) -> Integral:
        return self._integral(self._at(np.empty(0), {}))

    def _integral(self, hazard: Callable[[np.ndarray], np.ndarray]) -> Integral:
        everywhere = Exposure(np.array([0.0, 1.0]), np.ones(1))
        return Integral.of(lambda positions: self.end * hazard(self.end * positions), everywhere)
