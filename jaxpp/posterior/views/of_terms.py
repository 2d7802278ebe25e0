"""A posterior that is a product of named effects."""

from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from jaxpp.data.arguments import Table, Times
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.models.effects import FittedTerms
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views import effects
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.regions import LineReader
from jaxpp.posterior.views.risks import Conditioned, EffectsOfTerms, read_by_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


class OfTerms(Curve):
    """What the fits of `Additive` share. A subclass takes the data and the `_plain` draws."""

    terms: FittedTerms
    _plain: Draws

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.data, self._plain)

    @property
    def times(self) -> LineData:
        return self.data

    @property
    def time_reader(self) -> LineReader:
        return self.reader

    def with_draws(self, count: int) -> Self:
        return type(self)(self.data, self._plain.spread(count))

    def effect(self, term: object, x: Times | None, covariates: Table | None) -> Estimate:
        frame = pd.DataFrame(index=range(1)) if covariates is None else read_by_name(covariates, self.terms)
        return effects.estimate(self, self.terms.find(term), x, frame)

    def coefficient_names(self) -> list[str]:
        return self.terms.coefficient_names

    def notes(self) -> list[str]:
        return effects.described(self.with_draws(128))

    def plot(self, ax: "Axes | None", color: "ColorType | None", kind: str) -> "Axes":
        if kind != "effects":
            return super().plot(ax, color, kind)
        from jaxpp.posterior.plots.effects import plot_effects

        return plot_effects(self, ax, color)


class SubjectsOfTerms(OfTerms):
    """Unless covariates are `given`, they stand at the subjects' means."""

    data: SubjectData

    def __init__(self, data: SubjectData, draws: Draws) -> None:
        at_covariates: Any = EffectsOfTerms(data, draws)
        super().__init__(data, Conditioned(at_covariates, at_covariates.mean))
        self.terms, self._plain, self.effects = at_covariates.terms, draws, at_covariates

    def notes(self) -> list[str]:
        notes = super().notes() + Curve.notes(self)
        if self.terms.varying:
            names = " and ".join(map(repr, self.terms.varying))
            notes.append(f"The effect of {names} changes with time, so a coefficient is its average over the events.")
        return notes
