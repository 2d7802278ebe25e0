"""The chance that a subject has had no event of each cause, however a fit holds its hazards."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxpp.data.arguments import Table
from jaxpp.data.grid import Grid
from jaxpp.data.subject_data import SubjectData
from jaxpp.models.binning import merged_edges
from jaxpp.models.closed_form import RandomMeasure
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.views.risks import Covariates, Effects, effects_of

_FEWEST_CELLS, _MOST_CELLS, _MOST_JUMPS = 32, 256, 512
_JUST_BEFORE = 1e-8  # of the window

LogChances = Iterator[tuple[int, list[np.ndarray]]]


class Hazards(ABC):
    data: SubjectData
    shape: tuple[int, int]  # chains and draws
    fit: object  # as for an `Estimate`

    @property
    @abstractmethod
    def edges(self) -> np.ndarray:
        """Those of cells in which the hazards are nearly constant."""

    def read(self, covariates: Table | None) -> Covariates:
        """Read rows of covariates. None is one row, at their means."""
        if covariates is not None:
            raise ValueError("This fit has no covariates, so leave `covariates` unset.")
        return np.empty((1, 0))

    def with_draws(self, count: int) -> "Hazards":
        """Keep about so many draws, if that saves much time."""
        return self

    @abstractmethod
    def log_chances(self, z: Covariates, edges: np.ndarray) -> LogChances:
        """Yield each row's number, with each cause's (draws, edges) log chance of no event since the first edge."""


class OfDraws(Hazards):
    def __init__(self, data: SubjectData, effects: Effects) -> None:
        self.data, self._effects, self.shape, self.fit = data, effects, effects.draws.shape, effects.draws.fit

    @cached_property
    def edges(self) -> np.ndarray:
        if (breaks := self._effects.draws.breaks) is None:
            end = self._effects.draws.family.reach()[1]
            return np.union1d(self.data.fine_edges(_MOST_CELLS // 2), np.linspace(0, end, _FEWEST_CELLS + 1))
        edges = merged_edges(breaks, _MOST_CELLS)
        return edges if len(edges) > _FEWEST_CELLS else np.union1d(edges, np.linspace(0, 1, 2 * _FEWEST_CELLS + 1))

    def read(self, covariates: Table | None) -> Covariates:
        effects = self._effects
        if covariates is None:
            return effects.mean[None] if isinstance(effects.mean, np.ndarray) else effects.mean
        return effects.read(covariates) if effects.has_covariates else super().read(covariates)

    def with_draws(self, count: int) -> Hazards:
        return OfDraws(self.data, effects_of(self.data, self._effects.draws.spread(count)))

    def log_chances(self, z: Covariates, edges: np.ndarray) -> LogChances:
        """Those who survive to the first edge have lower frailties than those who entered the study."""
        draws, cells = self._effects.draws, np.column_stack([np.append(edges[0], edges[:-1]), edges])
        if not draws.likelihood.is_poisson:
            cells[0, 0] = min(edges[0], self.data.timeline.position(self.data.entry.min()))
        for rows, curve in self._effects.by_curve(z):
            masses = curve.integral(cells)
            before, since = masses[:, :1], np.pad(np.cumsum(masses[:, 1:], axis=1), ((0, 0), (1, 0)))
            for block in np.array_split(rows, -(-len(rows) * draws.size // BLOCK_VALUES)):
                for row, risk in zip(block, self._effects.ratio(z.take(block, axis=0)).T[:, :, None], strict=True):
                    yield row, [np.asarray(draws.likelihood.log_no_event(before * risk, since * risk))]


class OfMeasure(Hazards):
    """A gamma process is drawn once, on cells that hold its jumps at the events by themselves."""

    def __init__(self, data: SubjectData, measure: RandomMeasure, shape: tuple[int, int], seed: np.ndarray) -> None:
        self.data, self._measure, self.shape, self._seed, self.fit = data, measure, shape, seed, self

    @cached_property
    def edges(self) -> np.ndarray:
        jumps, edges = np.unique(self.data.ordered()), np.linspace(0, 1, _MOST_CELLS + 1)
        if len(jumps) > _MOST_JUMPS:
            return np.union1d(edges, jumps[:: 1 + len(jumps) // (2 * _MOST_JUMPS)])
        return np.union1d(edges, np.clip([jumps - _JUST_BEFORE, jumps + _JUST_BEFORE / 2], 0, 1))

    def log_chances(self, z: Covariates, edges: np.ndarray) -> LogChances:
        place = np.interp(edges + _JUST_BEFORE * (edges > 0), self.edges, np.arange(len(self.edges)))
        cell = np.minimum(place.astype(int), len(self.edges) - 2)
        totals = self._totals[:, cell] + (place - cell) * (self._totals[:, cell + 1] - self._totals[:, cell])
        yield 0, [totals[:, :1] - totals]

    @cached_property
    def _totals(self) -> np.ndarray:
        shape, scale = self._measure.cell_gammas(Grid((self.edges,)))
        masses = np.random.default_rng(self._seed).gamma(shape, scale, (self.shape[0] * self.shape[1], len(shape)))
        return np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))


class OfCauses(Hazards):
    """The causes' fits are independent, so their draws may be paired in any way."""

    def __init__(self, data: SubjectData, causes: Sequence[Hazards], shape: tuple[int, int], fit: object) -> None:
        self.data, self._causes, self.shape, self.fit = data, causes, shape, fit

    @cached_property
    def edges(self) -> np.ndarray:
        return np.unique(np.concatenate([each.edges for each in self._causes]))

    def read(self, covariates: Table | None) -> Covariates:
        return self._causes[0].read(covariates)

    def with_draws(self, count: int) -> Hazards:
        causes = [each.with_draws(count) for each in self._causes]
        return OfCauses(self.data, causes, joint_shape([each.shape for each in causes]), object())

    def log_chances(self, z: Covariates, edges: np.ndarray) -> LogChances:
        paired = [paired_draws(each.shape, self.shape) for each in self._causes]
        for found in zip(*(each.log_chances(z, edges) for each in self._causes), strict=True):
            yield found[0][0], [chances[0][draws] for (_, chances), draws in zip(found, paired, strict=True)]


def joint_shape(shapes: Sequence[tuple[int, int]]) -> tuple[int, int]:
    """Take the chains and draws of the cause that has the most."""
    return max(shapes, key=lambda shape: shape[0] * shape[1])


def paired_draws(own: tuple[int, int], joint: tuple[int, int]) -> np.ndarray | slice:
    """Say which of a cause's draws stands in each place. A fit with fewer draws than another repeats each."""
    size, places = own[0] * own[1], joint[0] * joint[1]
    return slice(None) if size == places else np.arange(places) * size // places
