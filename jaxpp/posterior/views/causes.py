"""The posterior of competing causes, which is a product of one for each."""

import copy
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Seed, Table, Times
from jaxpp.data.interface import Data
from jaxpp.data.outcome_data import CompetingData
from jaxpp.data.spells import predecessors
from jaxpp.data.thinning import generator
from jaxpp.notes import Note
from jaxpp.posterior.estimates.arithmetic import DrawsForEachQuery
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.curve import cells_at_risk
from jaxpp.posterior.views.hazards import Hazards, OfCauses, joint_shape, paired_draws
from jaxpp.posterior.views.new_histories import after_event, without_events
from jaxpp.posterior.views.regions import Regions
from jaxpp.posterior.views.regression import named
from jaxpp.posterior.views.view import HeldOut, View
from jaxpp.storage.fits import Held, OfCause


class Causes(View):
    """Intensities and their integrals are the sums over the `views`, which may be narrowed to one cause."""

    data: CompetingData

    def __init__(self, data: CompetingData, views: Mapping[Any, View]) -> None:
        self.data, self.views, self.reader = data, views, next(iter(views.values())).reader
        self._shapes = [view.hazards().shape for view in views.values()]
        self.shape = joint_shape(self._shapes)
        self._fit = object()

    @property
    def is_poisson(self) -> bool:
        return self._first.is_poisson

    @property
    def has_ratios(self) -> bool:
        return self._first.has_ratios

    @property
    def has_small_likelihood(self) -> bool:
        return all(view.has_small_likelihood for view in self.views.values())

    def find(self, cause: object) -> Any:
        """Return a cause's own label, which a user may also give as text."""
        for known in (known for known in self.data.causes if known == cause or str(known) == str(cause)):
            return known
        raise ValueError(f"cause must be one of {', '.join(map(repr, self.data.causes))}; not {cause!r}.")

    def of_cause(self, cause: object) -> "Causes":
        return self if cause is None else self._with({self.find(cause): self.views[self.find(cause)]})

    def given(self, covariates: Table | None) -> "Causes":
        return self._with({cause: view.given(covariates) for cause, view in self.views.items()})

    def hazards(self) -> Hazards:
        return OfCauses(self.data, [view.hazards() for view in self.views.values()], self.shape, self._fit)

    def rate(self, x: Times | None, *, normalised: bool = False) -> Estimate:
        if normalised:
            return self.rate(x) / self.mass(self.reader.region(None))
        if x is None:
            x = self.data.timeline.label((np.arange(256) + 0.5) / 256)
        return self._combined(operator.add, lambda view: view.rate(x))

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        return self._combined(
            operator.mul if survival else operator.add, lambda view: view.mass(regions, survival=survival)
        )

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        raise ValueError("A subject has at most one event of competing causes. Ask for its chance with `incidence`.")

    def effect(self, term: object, x: Times | None, covariates: Table | None) -> Estimate:
        if len(self.views) > 1:
            raise ValueError(f"Each cause has effects of its own. Give `cause`: {', '.join(map(repr, self.views))}.")
        return self._joint(self._first.effect(term, x, covariates))

    def frailties(self) -> pd.DataFrame:
        return pd.concat({cause: view.frailties() for cause, view in self.views.items()}, names=["cause"])

    def simulate_like(self, data: CompetingData, seed: Seed) -> Data:
        """Each cause gets a time of its own under one censoring, and the earliest is what happens."""
        rng, rows = generator(seed), np.arange(len(data.exit))
        followed: Any = without_events(data, rng)
        times = np.full((len(self.views), len(rows)), np.inf)
        for own, (cause, view) in zip(times, self.views.items(), strict=True):
            alone = replace(followed.of_cause(cause), tally=followed.tally)
            new: Any = view.simulate_like(alone, int(rng.integers(1 << 62)))
            own[_rows_of(new, followed)[new.tally > 0]] = new.exit[new.tally > 0]
        has_event = np.isfinite(times).any(axis=0)
        exit = np.where(has_event, times.min(axis=0), followed.exit)
        kept = rows[~after_event(predecessors(data.subject, data.entry, data.exit), has_event)]
        found = data.with_spells(kept, data.entry[kept], exit[kept], 1.0 * has_event[kept])
        return replace(found, outcome=np.where(has_event, times.argmin(axis=0), -1)[kept])

    def log_score(self, new: Data) -> float:
        return sum(view.log_score(own) for view, own in self._by_cause(new))

    def pointwise(self, new: Data) -> Iterator[np.ndarray]:
        parts = [np.hstack([*view.pointwise(own)]) for view, own in self._by_cause(new)]
        yield sum(part[paired_draws(shape, self.shape)] for part, shape in zip(parts, self._shapes, strict=True))  # type: ignore[misc]

    def held_out_terms(self, held: Data) -> HeldOut:
        parts = [view.held_out_terms(own) for view, own in self._by_cause(held)]
        return parts[0]._replace(terms=np.sum([part.terms for part in parts], axis=0))

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        positions, shares = cells_at_risk(self.data, self.hazards().edges)
        return self.data.timeline.label(positions), shares * self.data.timeline.length

    def contents(self) -> Held:
        return [OfCause(view.contents(), shape) for view, shape in zip(self.views.values(), self._shapes, strict=True)]

    def notes(self) -> list[str]:
        by_cause = {cause: view.notes() for cause, view in self.views.items()}
        return ["Without `cause`, intensities are sums over the causes.", *for_causes(by_cause)]

    def data_notes(self) -> list[Note]:
        return self.data.notes()

    def coefficient_names(self) -> list[str]:
        return [f"{cause}: {name}" for cause, view in self.views.items() for name in view.coefficient_names()]

    def learned(self) -> dict[str, Estimate]:
        def joined(parts: list[Estimate]) -> Estimate:
            return Estimate._of(np.dstack([self._joint(each).draws for each in parts]), self._fit)

        found = self._by_name(lambda view: view.learned(), self._joint, joined)
        return named(found, self.coefficient_names())

    def constants(self) -> Mapping[str, object]:
        return self._by_name(lambda view: view.constants(), lambda value: value, np.concatenate)

    def profile(self) -> dict[str, Estimate]:
        return self._by_name(lambda view: view.profile(), self._joint, operator.itemgetter(0))

    @property
    def _first(self) -> View:
        return next(iter(self.views.values()))

    def _with(self, views: Mapping[Any, View]) -> "Causes":
        other = copy.copy(self)
        other.views = views
        return other

    def _by_cause(self, new: Data) -> list[tuple[View, Data]]:
        aligned = self.data.aligned(new)
        assert isinstance(aligned, CompetingData)
        return [(view, aligned.of_cause(cause)) for cause, view in self.views.items()]

    def _by_name(
        self, read: Callable[[View], Mapping[str, Any]], convert: Callable[[Any], Any], join: Callable[[list], Any]
    ) -> dict[str, Any]:
        """Add the cause to each name, except that all the coefficients are joined."""
        each = {str(cause).replace("/", "_"): read(view) for cause, view in self.views.items()}
        found = {
            f"{name}[{cause}]": convert(value)
            for cause, own in each.items()
            for name, value in own.items()
            if name != "coefficients"
        }
        coefficients = [own["coefficients"] for own in each.values() if "coefficients" in own]
        return found | ({"coefficients": join(coefficients)} if coefficients else {})

    def _combined(self, operation: Callable[[Any, Any], Estimate], query: Callable[[View], Estimate]) -> Estimate:
        return functools.reduce(operation, [self._joint(query(view)) for view in self.views.values()])

    def _joint(self, estimate: Estimate) -> Estimate:
        """Make one cause's estimate one of this whole fit, so that it combines with the others draw by draw."""
        if isinstance(estimate._fit, DrawsForEachQuery):
            return estimate
        joint = copy.copy(estimate)
        if estimate._sample_shape != self.shape:
            draws, joint = paired_draws(estimate._sample_shape, self.shape), object.__new__(Estimate)
            joint._init_like(
                estimate, lambda part: estimate._evaluate(part)[draws], light_tailed=estimate._light_tailed
            )
            joint._sample_shape, joint._size = self.shape, self.shape[0] * self.shape[1]
        joint._fit = self._fit
        return joint


def for_causes(texts: Mapping[Any, list[str]]) -> list[str]:
    """Say once what holds for every cause, and name the cause of the rest."""
    shared = [text for text in next(iter(texts.values())) if all(text in own for own in texts.values())]
    return shared + [f"For {cause!r}: {text}" for cause, own in texts.items() for text in own if text not in shared]


def _rows_of(new: Any, followed: Any) -> np.ndarray:
    """Find the simulated rows among those that were followed. They keep their order, their subjects and entries."""
    keys = [pd.DataFrame({"subject": each.subject, "entry": each.entry}) for each in (new, followed)]
    ours, theirs = (pd.MultiIndex.from_frame(each.assign(turn=each.groupby(list(each)).cumcount())) for each in keys)
    return theirs.get_indexer(ours)
