"""A posterior that is a product of named effects."""

from typing import TYPE_CHECKING, Any, Self

from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.effects import WithEffects
from jaxpp.posterior.views.regions import LineReader
from jaxpp.posterior.views.risks import Conditioned, EffectsOfTerms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


class OfTerms(WithEffects, Curve):
    """A fit of `Additive` over time. A subclass takes the data and the `_plain` draws."""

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
