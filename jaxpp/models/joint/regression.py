"""From subjects, and a model's `coefficients` and `frailty`, to the joint sampler's problem."""

from typing import Any, Protocol

import numpy as np

from jaxpp.data.interface import Data, unwrap
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import TOLERANCE
from jaxpp.errors import DataError
from jaxpp.hyperparameters import positive_or_prior
from jaxpp.likelihoods.subjects import Subjects
from jaxpp.models import binning
from jaxpp.models.coefficients import CoefficientPrior, coefficients_of
from jaxpp.models.joint import laplace
from jaxpp.models.joint.expansions import SubjectEffects
from jaxpp.models.joint.panel_bins import panel_edges
from jaxpp.numerics.arrays import as_leaf, capacity_for, padded_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, is_learned
from jaxpp.samplers.joint.target import LevelMap, Problem

Frailty = Hyperparameter | bool | None  # a model's `frailty`

# The middle 95% of this prior runs from 0.04, where subjects hardly differ, to 5.8, where a few have most events.
_DEFAULT_FRAILTY = ShiftedLogNormal(np.log(0.5), 1.25)
_MANY_EVENTS, _MOST_BINS = 5000, 2048


class Prior(laplace.Prior, Protocol):
    def level_map(self, approximation: laplace.Approximation, capacity: int) -> LevelMap:
        """Return what the sampler needs."""


def check_frailty(frailty: Any) -> Frailty:
    """Return None, True, a variance or its prior."""
    if isinstance(frailty, bool | np.bool_):
        return True if frailty else None
    if not is_learned(frailty) and np.ndim(frailty) == 0 and frailty == 0:
        return 0.0
    return positive_or_prior(frailty, "frailty")


def require_subjects_for(frailty: Frailty, data: Data) -> None:
    """Refuse a frailty where there are no subjects."""
    if frailty is not None and not isinstance(data, SubjectData):
        remedy = ", or say whose each event is with Recurrent" if isinstance(data, LineData) else ""
        raise DataError(f"A frailty belongs to a subject, and {data.kind} have none. Leave `frailty` unset{remedy}.")


def data_on_line(dataset: object, name: str, coefficients: CoefficientPrior, frailty: Frailty) -> LineData:
    """Unwrap the data, and refuse arguments that do not apply to them."""
    data = unwrap(dataset)
    if not isinstance(data, LineData):
        raise TypeError(
            f"{name} takes Events, Survival, Recurrent or Panel, not {data.kind}. Use KernelMixture or LogGaussian."
        )
    require_subjects_for(frailty, data)
    if not data.covariate_sets:
        coefficients_of(coefficients, data)
    return data


def needs_regression(data: LineData, frailty: Frailty) -> bool:
    """Whether there is more to the data than a count and an exposure in each bin."""
    return isinstance(data, SubjectData) and (bool(data.covariate_sets) or data.unknown_times or frailty is not None)


def edges_for(bins: binning.Bins, like: SubjectData) -> np.ndarray:
    """A step costs time for every pair of a bin and a subject, so default bins are fewer than for plain events."""
    count = min(binning.fine_count(len(like)), 128 if len(like) > _MANY_EVENTS else 64)
    edges = panel_edges(like) if bins is None and like.unknown_times else binning.unit_edges(bins, like, count)
    if len(edges) - 1 > _MOST_BINS:
        raise ValueError(f"With covariates, a frailty or visits, bins may be at most {_MOST_BINS:,}.")
    if edges[0] > TOLERANCE or edges[-1] < 1 - TOLERANCE:
        raise DataError("The bins' edges must increase and cover the whole window or period.")
    return edges


def effects_of(
    data: SubjectData, like: SubjectData, edges: np.ndarray, coefficients: CoefficientPrior, frailty: Frailty
) -> tuple[SubjectEffects, SubjectEffects]:
    """Return the likelihood of the data, and that of the data that defaults scale to. Both have the latter's priors."""
    variance = _DEFAULT_FRAILTY if frailty is True else frailty
    theta = coefficients_of(coefficients, like)
    anchor = SubjectEffects(Subjects.on_bins(like, edges, by_subject=variance is not None), theta, variance)
    if like is data:
        return anchor, anchor
    return SubjectEffects(Subjects.on_bins(data, edges, by_subject=variance is not None), theta, variance), anchor


@one_blas_thread()
def problem_of(prior: Prior, effects: SubjectEffects, edges: np.ndarray) -> Problem:
    """Approximate the posterior, and pad everything."""
    found = laplace.approximate(prior, effects)
    if effects.respect_bounds(found.expansion, prior.condition(found.expansion, found.values)[1]):
        found = laplace.approximate(prior, effects)
    capacity = capacity_for(len(edges) - 1)
    likelihood, guess = effects.for_sampler(found.expansion, capacity)
    return Problem(
        bins=as_leaf(np.int32(len(edges) - 1)),
        edges=padded_leaf(edges, capacity + 1, np.inf),
        observed=padded_leaf(effects.exposure > 0, capacity),
        likelihood=likelihood,
        levels=prior.level_map(found, capacity),
        hyperparameters=prior.hyperparameters,
        moments=found.moments,
        guess=guess,
    )
