"""Evaluating draws at covariates. A row of them follows some curve, times a relative risk."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Table
from jaxpp.data.covariates import as_frame
from jaxpp.data.interface import Data
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import TOLERANCE
from jaxpp.errors import DataError
from jaxpp.models.effects import FittedTerms, HasTerms
from jaxpp.models.protocols import Family, HasRegression
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.views.draws import Draws, Variant, integrate_steps

Covariates = Any  # rows of them, as an `Effects` holds them: a matrix or a frame. Both have `take` and a length.


class Baseline(Protocol):
    """The draws of one curve."""

    def intensity(self, positions: np.ndarray) -> np.ndarray: ...

    def integral(self, intervals: np.ndarray) -> np.ndarray: ...


def regression_of(data: Data, family: Family) -> HasRegression | None:
    """Return the family, if the data have covariates and it allows for them. A user's own model does not."""
    return family if data.covariate_sets and isinstance(family, HasRegression) else None


class Effects:
    """Evaluates draws at covariates `z`: one row for all the places, or one for each."""

    def __init__(self, data: Data, draws: Draws) -> None:
        self.draws, self.regression = draws, regression_of(data, draws.family)
        self.has_covariates, self._data = self.regression is not None, data
        self.mean: Covariates = np.concatenate([np.empty(0), *(part.mean for part in data.covariate_sets)])
        self.proportional = self.regression is None or self.regression.is_proportional()
        self._last: dict[object, np.ndarray] = {}

    @functools.cached_property
    def theta(self) -> np.ndarray:
        """(draws, coefficients)."""
        if self.regression is None:
            return np.zeros((self.draws.size, len(self.mean)))
        return self.regression.coefficients(self.draws.flat).astype(float)

    def read(self, covariates: Table) -> Covariates:
        """Read a user's rows of a line's covariates."""
        return self._data.covariate_sets[0].coding.read(covariates)

    def of_rows(self, data: SubjectData) -> Covariates:
        """Return those of some subjects' rows."""
        return data.design

    def by_curve(self, z: Covariates) -> Iterator[tuple[np.ndarray, Baseline]]:
        """Yield each curve that some rows follow, with the numbers of those. Their `ratio` multiplies it."""
        if self.proportional:
            yield np.arange(len(z)), self.draws
        else:
            yield from ((rows, Conditioned(self, z[rows[0]])) for rows in rows_alike(z))

    def ratio(self, z: Covariates) -> np.ndarray:
        """Return each draw's relative risks. They are 1 if a user's kernel takes the covariates."""
        if not self.proportional:
            return np.ones((self.draws.size, len(np.atleast_2d(z))))
        centred = np.atleast_2d(z - self.mean)
        return np.exp(self.theta @ (centred if self.regression is None else self.regression.features(centred)).T)

    def intensity(self, positions: np.ndarray, z: Covariates, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Evaluate every draw at each position."""
        return self._evaluate(self.draws.intensity, positions, z, variant)

    def integral(self, intervals: np.ndarray, z: Covariates, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Integrate every draw over each (lower, upper) row."""
        return self._evaluate(self.draws.integral, intervals, z, variant)

    def _evaluate(
        self, query: Callable[[np.ndarray, Variant], np.ndarray], points: np.ndarray, z: Covariates, variant: Variant
    ) -> np.ndarray:
        if not self.proportional:
            by_point = np.reshape(z, (-1, *[1] * (points.ndim - 1), len(self.mean)))
            attached = np.broadcast_to(by_point, (*points.shape, len(self.mean)))
            return query(np.concatenate([points[..., None], attached], axis=-1), variant)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        # Successive rows of covariates ask about the same places.
        if (key := (query, variant, distinct.tobytes())) not in self._last:
            self._last = {key: query(distinct, variant)}
        return self._last[key][:, which] * self.ratio(z)


class Conditioned(Draws):
    """The draws on a line for one subject's covariates."""

    def __init__(self, effects: Effects, z: Covariates) -> None:
        vars(self).update(vars(effects.draws))
        self._effects, self._z = effects, z

    def intensity(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return self._effects.intensity(positions, self._z, variant)

    def integral(self, intervals: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return self._effects.integral(intervals, self._z, variant)


class _Steps(NamedTuple):
    levels: np.ndarray  # (bins, draws)
    edges: np.ndarray

    def intensity(self, positions: np.ndarray) -> np.ndarray:
        return self.levels[np.searchsorted(self.edges[1:-1], positions + TOLERANCE, side="right")].T

    def integral(self, intervals: np.ndarray) -> np.ndarray:
        return integrate_steps(self.levels, self.edges, intervals).T


class EffectsOfTerms(Effects):
    """Those of `Additive` on subjects. Covariates are frames, in which one that is left out stands at its mean."""

    def __init__(self, data: SubjectData, draws: Draws) -> None:
        assert isinstance(draws.family, HasTerms)
        self.draws, self.terms, self.mean = draws, draws.family.fitted_terms(data, draws.flat), _NO_COVARIATES
        self.has_covariates, self.proportional = bool(data.covariate_sets), not self.terms.varying
        self._usual = self.terms.log_risks(self.mean)

    def read(self, covariates: Table) -> pd.DataFrame:
        frame = read_by_name(covariates, self.terms)
        require_covariates(frame, self.terms)
        frame = frame[[*self.terms.levels, *self.terms.means]]
        self.terms.log_risks(frame.iloc[: BLOCK_VALUES // self.draws.size])  # A wrong level should fail now.
        return frame

    def of_rows(self, data: SubjectData) -> pd.DataFrame:
        frame = pd.DataFrame(index=range(len(data.exit))) if data.frame is None else data.frame
        require_covariates(frame, self.terms)
        return frame[[*self.terms.levels, *self.terms.means]]

    def ratio(self, z: pd.DataFrame) -> np.ndarray:
        return np.exp(self.terms.log_risks(z) - self._usual).T

    def by_curve(self, z: pd.DataFrame) -> Iterator[tuple[np.ndarray, Baseline]]:
        """The curves are worked out a block at a time."""
        edges, names = np.asarray(self.draws.breaks), [name for name in self.terms.varying if name in z]
        groups, middles = rows_alike(z[names]), (edges[1:] + edges[:-1]) / 2
        at_once = max(1, BLOCK_VALUES // (len(middles) * self.draws.size))
        for block in (groups[first : first + at_once] for first in range(0, len(groups), at_once)):
            frame = z[names].take(np.repeat([rows[0] for rows in block], len(middles)))
            with np.errstate(over="ignore"):
                levels = np.exp(self.terms.log_curves(np.tile(middles, len(block)), frame) + self._usual)
            for rows, own in zip(block, np.split(levels, len(block)), strict=True):
                yield rows, _Steps(own, edges)

    def intensity(self, positions: np.ndarray, z: pd.DataFrame, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return self._in_turn("intensity", positions, z)

    def integral(self, intervals: np.ndarray, z: pd.DataFrame, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return self._in_turn("integral", intervals, z)

    def _in_turn(self, query: str, points: np.ndarray, z: pd.DataFrame) -> np.ndarray:
        result = np.empty((self.draws.size, len(points)))
        for rows, curve in self.by_curve(z):
            own = rows if len(z) > 1 else slice(None)
            result[:, own] = getattr(curve, query)(points[own])
        return result * self.ratio(z)


_NO_COVARIATES = pd.DataFrame(index=range(1))


def effects_of(data: Data, draws: Draws) -> Effects:
    """Choose the kind that suits a fit."""
    has_terms = isinstance(data, SubjectData) and isinstance(draws.family, HasTerms)
    return EffectsOfTerms(data, draws) if has_terms else Effects(data, draws)  # type: ignore[arg-type]


def rows_alike(z: Covariates) -> list[np.ndarray]:
    """Return the numbers of the rows that have each distinct set of values."""
    frame = pd.DataFrame(z).reset_index(drop=True)
    if len(frame) == 1 or not frame.shape[1]:
        return [np.arange(len(frame))]
    return list(frame.groupby(list(frame), sort=False, observed=True, dropna=False).indices.values())


def read_by_name(covariates: Table, terms: FittedTerms) -> pd.DataFrame:
    """Take a mapping, a row or a frame."""
    is_row = isinstance(covariates, pd.Series) and covariates.name not in (*terms.levels, *terms.means)
    return as_frame(covariates.to_dict() if is_row else covariates, "covariates")  # type: ignore[union-attr]


def require_covariates(frame: pd.DataFrame, terms: FittedTerms) -> None:
    """Refuse a frame that lacks any."""
    names = [*terms.levels, *terms.means]
    for name in (name for name in names if name not in frame):
        raise DataError(f"The covariate '{name}' is missing. The fit needs {', '.join(map(repr, names))}.")
