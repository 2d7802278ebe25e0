"""A cohort with a known hazard, as the truth of a study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Intensity, Seed, Table
from jaxpp.data.covariates import Coding, as_frame
from jaxpp.data.dataset import Dataset
from jaxpp.data.exposure import Exposure
from jaxpp.data.follow_up import Panel, Recurrent, Survival
from jaxpp.data.functions import evaluate
from jaxpp.data.interface import unwrap
from jaxpp.data.thinning import generator, refuse_too_many
from jaxpp.data.values import as_column, as_count, as_numbers, as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from, positive_or_prior, support_bounds
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.studies.truths import Integral, Truth

_CENSORED_BY_END = 0.999  # of the subjects, if their censoring times have no bound


class _Subjects(NamedTuple):
    frame: pd.DataFrame  # the covariates
    risks: np.ndarray  # each one's frailty times exp(coefficients . covariates)
    last_seen: np.ndarray  # when each one's follow-up ends


@dataclass(frozen=True, eq=False)
class Cohort(Truth):
    """Subjects with a known hazard, as the truth of a `study`. Call it with a seed to get one data set.

    A subject with the covariates z and the frailty w has the hazard w hazard(t) exp(coefficients . z). All the data
    sets have one window, which ends with the longest follow-up that is possible.

    Args:
        hazard: The baseline, at which numbers are 0 and categories at their first level: a constant or a function.
        covariates: A frame or a dict of columns with a row for each subject, a function that draws such from a NumPy
            generator, or for subjects without covariates their number.
        coefficients: Log hazard ratios, in order or by their names in `Posterior.coefficients`, such as `"age"` or
            `"arm[drug]"`. Any that a dict leaves out are 0.
        follow_up: The time at which all subjects are censored, or a NumPyro or SciPy distribution of censoring times.
            If that has no upper bound, the study closes at its 99.9% quantile.
        frailty: The variance of w, which is gamma distributed with mean 1.
        recurrent: Whether events recur, which gives `Recurrent` in place of `Survival`.
        visits: The times of visits, or a number of evenly spaced ones. Recurrent events are then counted at each visit
            within a subject's follow-up, which gives `Panel`.

    Example:
        >>> trial = pp.Cohort(0.1, {"treated": [0, 1] * 100}, coefficients={"treated": -0.5}, follow_up=5)
        >>> trial(seed=1).subjects
        200
    """

    hazard: Intensity
    covariates: Table | int | Callable[[np.random.Generator], Table]
    _: KW_ONLY
    coefficients: Mapping[str, float] | Sequence[float] | float | None = None
    follow_up: Hyperparameter
    frailty: float = 0
    recurrent: bool = False
    visits: Sequence[float] | int | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.frailty) or isinstance(self.frailty, bool) or not as_numbers(self.frailty, "frailty") >= 0:
            raise ValueError(f"frailty must be a variance, which is a number of at least 0; not {self.frailty!r}.")
        self(0)  # A faulty argument should fail now, and not in every repeat.

    def __call__(self, seed: Seed = 0) -> Survival | Recurrent | Panel:
        rng = generator(seed)
        frame = self._draw_covariates(rng)
        coding = Coding.of(frame)
        risks = np.exp(coding.encode(frame) @ self._in_order(coding))
        if self.frailty:
            risks *= rng.gamma(1 / self.frailty, self.frailty, len(frame))
        subjects = _Subjects(frame, risks, np.minimum(self._draw_follow_up(rng, len(frame)), self._end))
        if self.visits is not None:
            return self._panel(rng, subjects)
        return self._recurrent(rng, subjects) if self.recurrent else self._survival(rng, subjects)

    @cached_property
    def _typical_data(self) -> Dataset | None:
        """Covariates that are drawn anew may have other levels each time, so no one cohort stands for all."""
        return None if callable(self.covariates) else super()._typical_data

    def _curve_for(self, data: Dataset) -> Intensity:
        """A fit's curve is for the data's mean covariates, and a frailty of 1."""
        log_risk = sum(part.mean @ self._in_order(part.coding) for part in unwrap(data).covariate_sets)
        return lambda times: np.exp(log_risk) * evaluate(self.hazard, times, "hazard")

    def _coefficients_for(self, data: Dataset) -> Mapping[str, float]:
        codings = [part.coding for part in unwrap(data).covariate_sets]
        return {name: value for each in codings for name, value in zip(each.names, self._in_order(each), strict=True)}

    def _survival(self, rng: np.random.Generator, subjects: _Subjects) -> Survival:
        """The event comes when a subject's cumulative hazard reaches a standard exponential variate."""
        frame, risks, last_seen = subjects
        thresholds = rng.exponential(size=len(risks))
        died = thresholds < risks * self._baseline_up_to(last_seen)
        time = last_seen.copy()
        time[died] = np.minimum(self._time_reaching(thresholds[died] / risks[died]), last_seen[died])
        return Survival(time, died, frame, window=(0, self._end))

    def _recurrent(self, rng: np.random.Generator, subjects: _Subjects) -> Recurrent:
        """Given their number, a subject's events are uniform on the scale of the cumulative hazard."""
        frame, risks, last_seen = subjects
        baseline, everyone = self._baseline_up_to(last_seen), np.arange(len(risks))
        refuse_too_many(risks @ baseline)
        whose = np.repeat(everyone, rng.poisson(risks * baseline))
        times = np.minimum(self._time_reaching(rng.uniform(0, baseline[whose])), last_seen[whose])
        subject, time = np.append(whose, everyone), np.append(times, last_seen)
        rows = np.lexsort([time, subject])
        covariates = frame.iloc[subject[rows]]
        return Recurrent(subject[rows], time[rows], rows < len(whose), covariates, window=(0, self._end))

    def _panel(self, rng: np.random.Generator, subjects: _Subjects) -> Panel:
        """A subject who leaves before the first visit has one row, at time 0."""
        frame, risks, last_seen = subjects
        times = np.append(0, self._visit_times)
        attended = times <= last_seen[:, None]
        attended[:, 0] = ~attended[:, 1]
        subject, visit = np.nonzero(attended)
        counts = rng.poisson(risks[subject] * np.diff(self._baseline_up_to(times), prepend=0)[visit])
        return Panel(subject, times[visit], counts, frame.iloc[subject], window=(0, self._end))

    def _draw_covariates(self, rng: np.random.Generator) -> pd.DataFrame:
        given = self.covariates(rng) if callable(self.covariates) else self.covariates
        if isinstance(given, int | np.integer):
            return pd.DataFrame(index=range(as_count(given, "The number of subjects")))
        return as_frame(given, "covariates")

    def _in_order(self, coding: Coding) -> np.ndarray:
        """Return a coefficient for each of the coding's names."""
        names, given = coding.names, {} if self.coefficients is None else self.coefficients
        known = f"The covariates have {', '.join(map(repr, names)) or 'none'}."
        if isinstance(given, Mapping | pd.Series):
            for name in (name for name in dict(given) if name not in names):
                raise DataError(f"There is no coefficient named {name!r}. {known}")
            given = [given.get(name, 0.0) for name in names]
        if (values := np.atleast_1d(as_numbers(given, "coefficients"))).shape != (len(names),):
            raise DataError(f"coefficients must have one number for each coefficient, but has {values.size}. {known}")
        return values

    def _draw_follow_up(self, rng: np.random.Generator, size: int) -> np.ndarray:
        distribution: Any = self.follow_up
        if hasattr(distribution, "rvs"):
            return distribution.rvs(size=size, random_state=rng)
        return draw_from(distribution, rng, size)

    @cached_property
    def _end(self) -> float:
        """The time at which the study closes."""
        distribution: Any = self.follow_up
        if hasattr(distribution, "rvs"):
            if (bounds := distribution.support())[0] < 0:
                raise ValueError(f"follow_up must be positive, but its distribution starts at {bounds[0]}.")
        elif is_learned(positive_or_prior(distribution, "follow_up")):
            bounds = support_bounds(distribution)
        else:
            return as_positive(distribution, "follow_up")
        if np.isfinite(longest := float(bounds[1])):
            return longest
        # Not every distribution has a quantile function.
        return float(np.quantile(self._draw_follow_up(np.random.default_rng(0), 1 << 18), _CENSORED_BY_END))

    @cached_property
    def _visit_times(self) -> np.ndarray:
        if not np.iterable(self.visits):
            return np.linspace(0, self._end, as_count(self.visits, "visits") + 1)[1:]
        times = as_column(as_numbers(self.visits, "visits"), "visits")
        if not len(times) or np.any(np.diff(times, prepend=0) <= 0) or times[-1] > self._end:
            raise DataError(f"visits must be increasing times after 0, and by the end of follow-up at {self._end:.6g}.")
        return times

    @cached_property
    def _baseline(self) -> Integral:
        end, everywhere = self._end, Exposure(np.array([0.0, 1.0]), np.ones(1))
        return Integral.of(lambda positions: end * evaluate(self.hazard, end * positions, "hazard"), everywhere)

    def _baseline_up_to(self, times: np.ndarray) -> np.ndarray:
        return self._baseline.up_to(times / self._end)

    def _time_reaching(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        return self._end * self._baseline.inverse(cumulative_hazard)
