"""A cohort with a known hazard, as the truth of a study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Intensity, Seed, Table
from jaxpp.data.covariates import as_frame
from jaxpp.data.dataset import Dataset
from jaxpp.data.follow_up import Panel, Recurrent, Survival
from jaxpp.data.interface import unwrap
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.thinning import generator, refuse_too_many
from jaxpp.data.values import as_column, as_count, as_numbers, as_positive
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from, positive_or_prior, support_bounds
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.studies.true_hazard import Coefficients, CumulativeHazards, TrueHazard
from jaxpp.studies.truths import Truth

_CENSORED_BY_END = 0.999  # of the subjects, if their censoring times have no bound
_NO_EVENT = "censored"  # the outcome of such subjects, among competing causes


class _Subjects(NamedTuple):
    frame: pd.DataFrame  # the covariates
    hazards: list[CumulativeHazards]  # of each cause, with their frailties
    last_seen: np.ndarray  # when each one's follow-up ends


@dataclass(frozen=True, eq=False)
class Cohort(Truth):
    """Subjects with a known hazard, as the truth of a `study`. Call it with a seed to get one data set.

    A subject with the covariates z and the frailty w has the hazard w hazard(t) exp(coefficients . z). All the data
    sets have one window, which ends with the longest follow-up that is possible.

    Args:
        hazard: The baseline, at which numbers are 0 and categories at their first level: a constant or a function. A
            dict with one for each cause gives competing risks, whose outcome for no event is `"censored"`.
        covariates: A frame or a dict of columns with a row for each subject, a function that draws such from a NumPy
            generator, or for subjects without covariates their number.
        coefficients: Log hazard ratios, in order or by their names in `Posterior.coefficients`, such as `"age"` or
            `"arm[drug]"`. Any that a dict leaves out are 0, and any may be a function of time. For curved effects, give
            one function from the frame of covariates to each row's log relative risk. For competing risks, give a dict
            of such by cause.
        follow_up: The time at which all subjects are censored, or a NumPyro or SciPy distribution of censoring times.
            If that has no upper bound, the study closes at its 99.9% quantile.
        frailty: The variance of w, which is gamma distributed with mean 1.
        recurrent: Whether events recur, which gives `Recurrent` in place of `Survival`.
        visits: The times of visits, or a number of evenly spaced ones. Recurrent events are then counted at each visit
            within a subject's follow-up, which gives `Panel`.
        interval_censored: Whether the `visits` instead find each subject's one event, as in `Survival.from_intervals`.

    Example:
        >>> trial = pp.Cohort(0.1, {"treated": [0, 1] * 100}, coefficients={"treated": -0.5}, follow_up=5)
        >>> trial(seed=1).subjects
        200
    """

    hazard: Intensity | Mapping[Any, Intensity]
    covariates: Table | int | Callable[[np.random.Generator], Table]
    _: KW_ONLY
    coefficients: Coefficients = None
    follow_up: Hyperparameter
    frailty: float = 0
    recurrent: bool = False
    visits: Sequence[float] | int | None = None
    interval_censored: bool = False

    def __post_init__(self) -> None:
        if np.ndim(self.frailty) or isinstance(self.frailty, bool) or not as_numbers(self.frailty, "frailty") >= 0:
            raise ValueError(f"frailty must be a variance, which is a number of at least 0; not {self.frailty!r}.")
        if self.interval_censored and (self.visits is None or self.recurrent):
            raise ValueError("interval_censored=True needs `visits`, and events that do not recur.")
        if self._has_causes and (self.visits is not None or self.recurrent):
            raise ValueError("Competing causes end a subject's follow-up, so leave `visits` and `recurrent` unset.")
        self(0)  # A faulty argument should fail now, and not in every repeat.

    def __call__(self, seed: Seed = 0) -> Survival | Recurrent | Panel:
        rng = generator(seed)
        frame = self._draw_covariates(rng)
        frailties = rng.gamma(1 / self.frailty, self.frailty, len(frame)) if self.frailty else np.ones(len(frame))
        hazards = [each.of_subjects(frame, frailties) for each in self._causes.values()]
        subjects = _Subjects(frame, hazards, np.minimum(self._draw_follow_up(rng, len(frame)), self._end))
        if self.visits is not None:
            return self._intervals(rng, subjects) if self.interval_censored else self._panel(rng, subjects)
        return self._recurrent(rng, subjects) if self.recurrent else self._survival(rng, subjects)

    @cached_property
    def _typical_data(self) -> Dataset | None:
        """Covariates that are drawn anew may have other levels each time, and each cause has defaults of its own."""
        return None if callable(self.covariates) or self._has_causes else super()._typical_data

    def _curve_for(self, data: Dataset) -> Intensity:
        """A fit's curve is for the data's mean covariates and a frailty of 1, and is the sum over any causes."""
        curves = [each.at_mean_covariates(cast(SubjectData, unwrap(data))) for each in self._causes.values()]
        return lambda times: sum(curve(times) for curve in curves)

    def _coefficients_for(self, data: Dataset) -> Mapping[str, float]:
        return {
            f"{cause}: {name}" if self._has_causes else name: value
            for cause, hazard in self._causes.items()
            for part in unwrap(data).covariate_sets
            for name, value in hazard.constant_coefficients(part.coding).items()
        }

    def _survival(self, rng: np.random.Generator, subjects: _Subjects) -> Survival:
        """Of competing causes, the earliest is what happens."""
        times, window = self._event_times(rng, subjects), (0, self._end)
        time, died = np.minimum(times.min(axis=0), subjects.last_seen), np.isfinite(times).any(axis=0)
        if not self._has_causes:
            return Survival(time, died, subjects.frame, window=window)
        outcome = np.array([*self._causes, _NO_EVENT], object)[np.where(died, times.argmin(axis=0), -1)]
        censored = None if died.all() else _NO_EVENT
        return Survival.from_outcomes(time, outcome, subjects.frame, censored=censored, window=window)

    def _intervals(self, rng: np.random.Generator, subjects: _Subjects) -> Survival:
        """An event after a subject's last visit is never found."""
        times, visits = self._event_times(rng, subjects)[0], np.append(0, self._visit_times)
        last_attended = np.searchsorted(visits, subjects.last_seen, side="right") - 1
        last_free = np.minimum(np.searchsorted(visits[1:], times), last_attended)
        upper = np.where(last_free < last_attended, np.append(visits[1:], np.inf)[last_free], np.inf)
        return Survival.from_intervals(visits[last_free], upper, subjects.frame, window=(0, self._end))

    def _event_times(self, rng: np.random.Generator, subjects: _Subjects) -> np.ndarray:
        """Return (causes, subjects) times, which are infinite beyond the follow-up.

        An event comes when its cumulative hazard reaches a standard exponential variate.
        """
        everyone = np.arange(len(subjects.frame))
        times = np.full((len(subjects.hazards), len(everyone)), np.inf)
        for own, hazard in zip(times, subjects.hazards, strict=True):
            thresholds = rng.exponential(size=len(everyone))
            died = everyone[thresholds < hazard.up_to(everyone, subjects.last_seen)]
            own[died] = hazard.time_reaching(died, thresholds[died])
        return times

    def _recurrent(self, rng: np.random.Generator, subjects: _Subjects) -> Recurrent:
        """Given their number, a subject's events are uniform on the scale of the cumulative hazard."""
        frame, (hazard,), last_seen = subjects
        expected = hazard.up_to(everyone := np.arange(len(frame)), last_seen)
        refuse_too_many(expected.sum())
        whose = np.repeat(everyone, rng.poisson(expected))
        times = np.minimum(hazard.time_reaching(whose, rng.uniform(0, expected[whose])), last_seen[whose])
        subject, time = np.append(whose, everyone), np.append(times, last_seen)
        rows = np.lexsort([time, subject])
        covariates = frame.iloc[subject[rows]]
        return Recurrent(subject[rows], time[rows], rows < len(whose), covariates, window=(0, self._end))

    def _panel(self, rng: np.random.Generator, subjects: _Subjects) -> Panel:
        """A subject who leaves before the first visit has one row, at time 0."""
        frame, (hazard,), last_seen = subjects
        times = np.append(0, self._visit_times)
        attended = times <= last_seen[:, None]
        attended[:, 0] = ~attended[:, 1]
        subject, visit = np.nonzero(attended)
        expected = hazard.up_to(subject, times[visit]) - hazard.up_to(subject, times[np.maximum(visit - 1, 0)])
        return Panel(subject, times[visit], rng.poisson(expected), frame.iloc[subject], window=(0, self._end))

    @property
    def _has_causes(self) -> bool:
        return isinstance(self.hazard, Mapping)

    @cached_property
    def _causes(self) -> dict[Any, TrueHazard]:
        """A lone kind of event is listed under None."""
        if not isinstance(self.hazard, Mapping):
            return {None: TrueHazard(self.hazard, self.coefficients, self._end)}
        given = {} if self.coefficients is None else self.coefficients
        if not self.hazard or _NO_EVENT in self.hazard:
            raise ValueError(f"A dict as `hazard` needs at least one cause, and none may be named {_NO_EVENT!r}.")
        if not isinstance(given, Mapping) or not set(given) <= set(self.hazard):
            raise ValueError(f"coefficients must be a dict by the causes, {', '.join(map(repr, self.hazard))}.")
        return {cause: TrueHazard(each, given.get(cause), self._end) for cause, each in self.hazard.items()}

    def _draw_covariates(self, rng: np.random.Generator) -> pd.DataFrame:
        given = self.covariates(rng) if callable(self.covariates) else self.covariates
        if isinstance(given, int | np.integer):
            return pd.DataFrame(index=range(as_count(given, "The number of subjects")))
        return as_frame(given, "covariates")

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
