"""The additive model as users meet it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxpp.data.count_data import as_rows
from jaxpp.data.dataset import Dataset
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.data.subject_data import SubjectData
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.likelihoods.subjects import SubjectsInParts
from jaxpp.likelihoods.table import Table
from jaxpp.models.coefficients import CoefficientPrior, as_hashable
from jaxpp.models.effects import FitsRows
from jaxpp.models.frailty import Frailty, check_frailty, likelihood_for
from jaxpp.models.protocols import Family, HasDefaults, Parameters, Sample
from jaxpp.models.registry import built_in
from jaxpp.models.reports import Defaults
from jaxpp.notes import Kind, Note
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.numerics.priors import SquaredExponential
from jaxpp.numerics.trees import Padding
from jaxpp.terms.additive.cells import contents_of
from jaxpp.terms.additive.family import Draw, Sums
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.additive.layouts import Layout, OfRows, OfSubjects
from jaxpp.terms.additive.map_layout import OfPoints
from jaxpp.terms.additive.posing import Tabulated
from jaxpp.terms.additive.problem import Dilution, Problem, Reporting, order_of
from jaxpp.terms.additive.recipes import linear_recipes, recipes_for
from jaxpp.terms.blocks import OfLikelihood, blocks_of
from jaxpp.terms.catalogue import Field, Groups, Stated, Trend
from jaxpp.terms.model import OfTerms

_DISPERSION = SquaredExponential(0.5)


@built_in("additive", for_maps=True)
@dataclass(frozen=True, init=False, repr=False)
class Additive(OfTerms, HasDefaults[Problem], FitsRows):
    """A rate with several parts, such as a trend, a season, a map, groups and covariates. It takes any data.

    The log rate is a constant, plus the terms, plus a linear effect of every covariate that `Groups` does not take.
    Counts are negative binomial. A term or a dispersion that the data do not need shrinks to nothing. Queries reach
    half the window beyond the data, so the fit also forecasts.

    For subjects, `Trend` is the baseline. With `by` it gives strata, or an effect that changes with time. Queries then
    reach to the window's end. For points, `Field` is the map, and the covariates are the raster's and the `group`.

    Args:
        *terms: Any of `jaxpp.terms`: `Trend`, `Cycle`, `Smooth`, `Groups` and `Field`. With none, it has `Trend()`, or
            for points `Field()`.
        dispersion: The number d by which a count with the mean m has the variance m + d m^2, or its prior. By default
            it is learned. False gives Poisson counts. Event times, points and subjects have no dispersion.
        frailty: For subjects, as for `GammaChain`.
        coefficients: As for `GammaChain`. By default, the levels of a covariate have equal and independent priors.

    Example:
        >>> months = np.arange(60)
        >>> cases = np.random.default_rng(0).poisson(40 * np.exp(0.5 * np.sin(2 * np.pi * months / 12)))
        >>> post = pp.fit(pp.Counts(cases, months), pp.Additive(pp.terms.Trend(), pp.terms.Cycle(12)))
        >>> post.effect("cycle", [3.5, 9.5]).mean.round(1)
        array([1.6, 0.6])
    """

    terms: tuple[Stated, ...] = ()
    dispersion: Frailty = None
    frailty: Frailty = None
    coefficients: CoefficientPrior = None

    def __init__(
        self, *terms: Stated, dispersion: Frailty = None, frailty: Frailty = None, coefficients: CoefficientPrior = None
    ) -> None:
        _check_terms(terms)
        is_poisson = dispersion is not None and (checked := check_frailty(dispersion, "dispersion")) in (None, 0.0)
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "dispersion", None if dispersion is None else False if is_poisson else checked)
        object.__setattr__(self, "frailty", check_frailty(frailty))
        object.__setattr__(self, "coefficients", as_hashable(coefficients))

    def __repr__(self) -> str:
        given = [(name, getattr(self, name)) for name in ("dispersion", "frailty", "coefficients")]
        shown = [*map(repr, self.terms), *(f"{name}={value!r}" for name, value in given if value is not None)]
        return f"Additive({', '.join(shown)})"

    def prepare(self, data: Dataset) -> Problem:
        return self._posed(contents_of(data), self._anchored_waves)[0]

    def without_values(self) -> Self:
        return type(self)()

    def padding(self) -> Padding:
        return {"changes": np.inf}

    def report_defaults(self, data: Data, problem: Problem, parameters: Parameters) -> Defaults:
        kinds = {effect.name: effect.kind for effect in problem.sums.effects}
        compares = isinstance(data, PointData) and data.beyond_one_map  # What all the maps share then cancels.
        notes = [
            Note(
                f"The term {part.effect} is too coarse: the data have finer detail than it can follow, so its "
                f"intervals may miss the rate there. {_REMEDIES[kinds[part.effect]]}",
                Kind.REMARK if compares and part.is_field and part.by is None else Kind.MISFIT,
            )
            for part, is_too_coarse in zip(problem.sums.parts, problem.reporting.too_coarse, strict=True)
            if is_too_coarse
        ]
        missing = "Field" if isinstance(data, PointData) else "Trend"
        return Defaults(tuple(dict.fromkeys(notes)), f"Add a {missing}, or any other term that the data need.")

    def prior_sample(self, like: Dataset, rng: np.random.Generator, size: int) -> Sample:
        problem, terms, weights = self.prepare(like), [], []
        for part, block in zip(problem.sums.parts, problem.blocks, strict=True):
            values = [draw_from(prior, rng, size) for prior in part.term.priors]
            drawn = part.term.at(each[:, None] for each in values).draw(rng, size, block.centre.size)
            terms.append(part.term.at(values))
            weights.append(drawn.reshape(size, max(part.levels, 1), -1))
        likelihood = problem.likelihood.at(draw_from(prior, rng, size) for prior in problem.likelihood.priors)
        draws = problem.draw_of(weights, terms, likelihood)
        return Sample(problem.sums, draws, problem.named(terms, draws))

    def write_draws(self, family: Sums, draws: Draw) -> Mapping[str, object]:
        return family.written(draws)

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        return Sums.read(saved)

    def _prepare_alike(self, datasets: Sequence[Dataset]) -> list[Problem]:
        """Each part gets the most waves that it has for any of the data."""
        events = [contents_of(each) for each in datasets]
        found = [self._posed(each, self._anchored_waves) for each in events]
        finest = {label: max(waves.get(label, 0) for _, waves in found) for label in found[0][1]}
        problems = [
            own if waves == finest else self._posed(data, finest)[0]
            for (own, waves), data in zip(found, events, strict=True)
        ]
        if len({tuple(block.centre.shape for block in each.blocks) for each in problems}) > 1:
            raise ValueError(
                "These data sets cannot be stacked, since their terms need different numbers of weights, as they do "
                "for other levels or far fewer intervals. Prepare each kind by itself, or use jaxpp.fit_many."
            )
        return problems

    @functools.cached_property
    def _anchored_waves(self) -> Mapping[str, int] | None:
        """An anchored model keeps the resolution that suits the data which it was anchored to."""
        return self._posed(like, None)[1] if (like := self._defaults_from) is not None else None

    def with_defaults_from(self, like: Dataset) -> Self:
        contents_of(like)
        other = super().with_defaults_from(like)
        vars(other).pop("_anchored_waves", None)
        return other

    @one_blas_thread()
    def _posed(self, data: Data, waves: Mapping[str, int] | None) -> tuple[Problem, Mapping[str, int]]:
        """Return the problem with so many waves in each part, by default as the data need, and those numbers."""
        terms, like = self._terms_for(data), self._defaults_from
        if like is None and not len(data):
            fault = "There are no events" if getattr(data, "counts", None) is None else "The counts are all zero"
            raise DataError(
                f"{fault}, so there is no trend or other effect to estimate. For an upper limit on the rate, use "
                "GammaChain on a single series, or LogGaussian on a map."
            )
        likelihood = self._likelihood_for(data)
        inputs = Inputs.of(data, [term.name for term in terms if isinstance(term, Groups)])
        inputs.check(terms)
        layout: Layout
        if isinstance(data, SubjectData):
            layout = OfSubjects(data, like if isinstance(like, SubjectData) else data, terms, inputs, likelihood)
        elif isinstance(data, PointData):
            layout = OfPoints(data, like if isinstance(like, PointData) else data, terms, inputs, likelihood)
        else:
            assert isinstance(data, EventData)
            layout = OfRows(data, like if isinstance(like, EventData) else data, terms, inputs, likelihood)
        curves, effects = recipes_for(terms, layout.setting)
        linear, of_covariates = linear_recipes(self.coefficients, self._level, layout.setting)
        table = Tabulated([*curves, *linear], layout)
        pilot = table.following_the_data() if waves is None else table.at_resolution(waves)

        names = {effect.name for effect in effects}
        stated = tuple(own if (own := f"{term.label} by {term.by}") in names else term.label for term in terms)
        step, edges = as_leaf(np.float64(layout.step)), layout.setting.bins
        sums = Sums(tuple(pilot.parts), layout.clock, step, (*effects, *of_covariates), stated, edges, layout.lattice)  # type: ignore[arg-type]
        too_coarse = np.array([part.label in pilot.too_coarse for part in pilot.parts])
        reporting = Reporting(as_leaf(order_of(inputs.coding.names, sums, inputs.coding.names_of)), as_leaf(too_coarse))
        blocks, cells = blocks_of([part.term for part in pilot.parts], pilot.found, 0), pilot.found.model.cells
        assert isinstance(cells, Table | SubjectsInParts)
        skewed, dilution = pilot.found.skewed(), Dilution.of(pilot.found)
        of_frailty = None if isinstance(cells, Table) else OfLikelihood.of(pilot.found, 0)
        return Problem(sums, cells.padded(), blocks, likelihood, of_frailty, skewed, dilution, reporting), pilot.waves

    def _terms_for(self, data: Data) -> tuple[Stated, ...]:
        """Counts that are all of one interval, as in a table of regions, show no change over time."""
        if isinstance(data, PointData):
            return self.terms or (Field(),)
        for field in (term for term in self.terms if isinstance(term, Field)):
            raise DataError(f"{field!r} is for Points. For a surface over two covariates, use Smooth(('x', 'y')).")
        if not isinstance(data, EventData) or data.counts is None or np.ptp(as_rows(data).observed().middle):
            return self.terms or (Trend(),)
        for term in (term for term in self.terms if isinstance(term, Trend)):
            raise DataError(f"All the counts are of one interval, so they cannot show {term!r}. Leave it out.")
        return self.terms

    def _likelihood_for(self, data: Data) -> Likelihood:
        of_subjects = likelihood_for(self.frailty, data)  # It refuses a frailty for other data.
        has_dispersion = self.dispersion is not None and self.dispersion is not False
        if isinstance(data, SubjectData):
            if has_dispersion:
                raise DataError("A dispersion is for rows of counts. For subjects who differ, give `frailty` instead.")
            return of_subjects
        has_rows = isinstance(data, EventData) and data.counts is not None
        if has_dispersion and not has_rows:
            raise DataError(
                "A dispersion says how a row's count varies, and event times and points have no rows. Leave it unset, "
                "or count the events in intervals and give those as Counts."
            )
        if not has_rows or self.dispersion is False:
            return Poisson()
        return GammaFrailty(_DISPERSION if self.dispersion is None or self.dispersion is True else self.dispersion)


_REMEDIES = {
    "trend": "Add any Cycle that is missing, use Trend(rough=True) for jumps, or fit a shorter window.",
    "cycle": "Add a Cycle with a shorter period, or give a covariate that marks the special times.",
    "field": "Ratios of groups and changes over time are hardly affected. For the finest map, use LogGaussian.",
    "smooth": "Transform a covariate that has a few extreme values, for example by its log.",
}


def _check_terms(terms: Sequence[object]) -> None:
    seen = set()
    for term in terms:
        if isinstance(term, type) and issubclass(term, Stated):
            raise TypeError(f"A term must be an instance: write {term.__name__}(...), not {term.__name__}.")
        if not isinstance(term, Stated):
            raise TypeError(
                f"Additive takes terms one after another, as in Additive(terms.Trend(), terms.Cycle('year')); not "
                f"{term!r}. Covariates have linear effects without being named."
            )
        if (term.label, term.by) in seen:
            raise ValueError(f"{term!r} repeats an earlier term. Give each once.")
        seen.add((term.label, term.by))
