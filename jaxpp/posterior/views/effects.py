"""The effects of an additive fit, one at a time: as estimates, and in words."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Table, Times
from jaxpp.data.clock import SECONDS
from jaxpp.data.line_data import LineData
from jaxpp.data.rows import TIME
from jaxpp.data.values import as_numbers
from jaxpp.errors import DataError
from jaxpp.models.effects import Effect, FittedTerms
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.stacking import stack
from jaxpp.posterior.views.regions import LineReader
from jaxpp.posterior.views.risks import read_by_name
from jaxpp.posterior.views.sampled import Sampled

_POINTS, _POINTS_A_CYCLE, _SIDE = 512, 336, 33


class WithEffects(Sampled):
    """What all fits of `Additive` share, over time or on a map."""

    terms: FittedTerms

    @property
    def times(self) -> LineData:
        """The data as they lie over time. A map that has no times raises an error."""
        raise NotImplementedError

    @property
    def time_reader(self) -> LineReader:
        """What reads the user's times."""
        raise NotImplementedError

    def with_draws(self, count: int) -> Self:
        """The same view of at most so many draws."""
        raise NotImplementedError

    def read_places(self, x: Times | None) -> tuple[pd.DataFrame, pd.Index, tuple[int, ...]]:
        """Return a field's arguments at these places or the default ones, their labels, and the query's shape."""
        raise NotImplementedError

    def effect(self, term: object, x: Times | None, covariates: Table | None) -> Estimate:
        return _factors(self, self.terms.find(term), x, self._read_covariates(covariates))

    def coefficient_names(self) -> list[str]:
        return self.terms.coefficient_names

    def notes(self) -> list[str]:
        few = self.with_draws(128)
        notes = [_described(few, effect) for effect in self.terms.effects if effect.name not in effect.columns]
        return [*notes, "A size is the sd of a term's log factor. One near 0 means that the data do not need the term."]

    def _read_covariates(self, covariates: Table | None) -> pd.DataFrame:
        return pd.DataFrame(index=range(1)) if covariates is None else read_by_name(covariates, self.terms)


def _factors(view: WithEffects, effect: Effect, x: Times | None, covariates: pd.DataFrame) -> Estimate:
    """Return the factor at each `x`. Several rows of `covariates` add a first axis."""
    terms = view.terms
    used = [name for name in (*effect.by, effect.per) if name in covariates]
    if len(covariates.columns) and not any(name in terms.frame or name == TIME for name in covariates):
        raise DataError(f"covariates has {', '.join(map(repr, covariates))}, which the fit does not have.")
    if effect.per is not None and not used:
        covariates, used = pd.DataFrame({effect.per: [terms.means[effect.per] + 1]}), [effect.per]
    positions, frame, labels, shape = _read(view, effect, x)

    def at(row: int) -> Estimate:
        both = frame.assign(**{str(name): covariates[name].iloc[row] for name in used})
        terms.log_factors(effect, positions[:1], both.iloc[:1])  # A wrong level should fail now.

        def evaluate(columns: slice) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.exp(terms.log_factors(effect, positions[columns], both.iloc[columns])).T

        return view._estimate(evaluate, np.arange(len(positions)).reshape(shape), labels)

    if not len(covariates):
        raise ValueError("covariates has no rows.")
    return at(0) if len(covariates) == 1 else stack([at(row) for row in range(len(covariates))])


def _described(view: WithEffects, effect: Effect) -> str:
    """Say how far a term moves the rate."""
    factors = _factors(view, effect, None, pd.DataFrame(index=range(1)))
    (lower, upper), median, labels = factors.interval(), factors.median.ravel(), factors._labels
    assert labels is not None
    subject = f"Under {effect.name}, one more of {effect.per}" if effect.per else f"The term {effect.name}"
    if np.all((lower <= 1) & (upper >= 1)) and effect.per is None:
        finding = f"shows no clear effect. Its factor lies within {lower.min():.3g} to {upper.max():.3g}."
    else:
        lowest, highest = (
            f"{median[each]:.3g} ({_spelled(view, effect, labels[each])})"
            for each in (median.argmin(), median.argmax())
        )
        finding = f"multiplies the rate by {lowest} to {highest}."
    return f"{subject} {finding}" + f" That is the average over {' and '.join(effect.by)}." * bool(effect.by)


def _read(
    view: WithEffects, effect: Effect, x: Times | None
) -> tuple[np.ndarray, pd.DataFrame, pd.Index, tuple[int, ...]]:
    """Return the positions in time, the covariates, the labels and the shape of a query."""
    terms = view.terms
    if effect.kind == "trend":
        positions = (np.arange(_POINTS) + 0.5) / _POINTS if x is None else view.time_reader.locate(x, "x")
        return (
            positions.ravel(),
            pd.DataFrame(index=range(positions.size)),
            view.time_reader.labels(positions),
            positions.shape,
        )
    if effect.kind == "cycle":
        circle = replace(view.times.timeline, period=effect.period)
        shares = np.linspace(0, 1, _POINTS_A_CYCLE + 1) if x is None else circle.locate(x, "x")
        labels = pd.Index(circle.label(shares.ravel()), name="phase")
        return shares.ravel(), pd.DataFrame(index=range(shares.size)), labels, shares.shape
    if effect.kind == "field":
        frame, labels, shape = view.read_places(x)
        return np.zeros(len(frame)), frame, labels, shape
    if effect.kind == "levels":
        values = np.asarray(terms.levels[effect.columns[0]] if x is None else x, object)[..., None]
    elif x is None:
        fitted, count = terms.frame, _POINTS // 4 if len(effect.columns) == 1 else _SIDE
        lines = [np.linspace(float(fitted[name].min()), float(fitted[name].max()), count) for name in effect.columns]
        values = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    elif len(effect.columns) == 1:
        values = as_numbers(x, "x")[..., None]
    elif (values := as_numbers(x, "x")).shape[-1:] != (2,):
        raise DataError(
            f"{effect.name} is a surface, so x must have rows of two numbers, not the shape {values.shape}."
        )
    frame = pd.DataFrame(values.reshape(-1, len(effect.columns)), columns=list(effect.columns))
    labels = pd.MultiIndex.from_frame(frame) if len(effect.columns) > 1 else pd.Index(frame.iloc[:, 0])
    return np.zeros(len(frame)), frame, labels, values.shape[:-1]


def _spelled(view: WithEffects, effect: Effect, label: object) -> str:
    """Write a place for a sentence. A phase of a day, a week or a year is written as the calendar has it."""
    unit = view.times.unit if effect.kind in ("trend", "cycle") else None
    if effect.period and unit and isinstance(label, float):
        forms = {SECONDS["day"]: "%H:%M", SECONDS["week"]: "%a %H:%M", SECONDS["year"]: "%d %b"}
        if form := forms.get(round(effect.period * SECONDS[unit])):
            start = pd.Timestamp(2001, 1, 1)  # of a day, a week and a year
            return (start + pd.Timedelta(seconds=round(label * SECONDS[unit]))).strftime(form)
    if isinstance(label, pd.Timestamp):
        return label.strftime(
            "%Y-%m-%d"
            if view.times.timeline.length * SECONDS[unit or "day"] > 30 * SECONDS["day"]
            else "%Y-%m-%d %H:%M"
        )
    values = label if isinstance(label, tuple) and effect.kind in ("smooth", "field") else (label,)
    return ", ".join(f"{each:.4g}" if isinstance(each, float) else str(each) for each in values)
