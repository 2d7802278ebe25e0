"""From data, some terms and a likelihood to the sampler's problem, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.data.event_data import EventData
from jaxpp.data.line_data import LineData
from jaxpp.data.outcome_data import IntervalData
from jaxpp.data.subject_data import SubjectData
from jaxpp.errors import DataError
from jaxpp.likelihoods.binned import Binned
from jaxpp.likelihoods.cells import OnBins, Predictor
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.subjects import Subjects
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.models.level import LevelPrior
from jaxpp.models.step_functions import FixedBins
from jaxpp.numerics.arrays import as_leaf, capacity_for, padded_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.terms import newton
from jaxpp.terms.blocks import Block, OfLikelihood, blocks_of
from jaxpp.terms.family import Draw
from jaxpp.terms.laplace import approximate
from jaxpp.terms.linear import Affine, Constant, Linear
from jaxpp.terms.newton import Guess, Sum
from jaxpp.terms.problem import Problem
from jaxpp.terms.term import Layout, Term, features

_FEW_HYPERPARAMETERS = 2  # for which independent proposals are accepted often enough


class Specification(NamedTuple):
    """The log intensity is the terms, plus a linear effect of every covariate, plus a constant if they lack one."""

    terms: Sequence[Term]
    linear: Linear
    likelihood: Likelihood
    level: LevelPrior
    by_nuts: bool = False


class _Solved(NamedTuple):
    blocks: tuple[Block, ...]
    of_likelihood: OfLikelihood
    moments: Moments
    guess: Guess


def has_regression(data: LineData, likelihood: Likelihood) -> bool:
    """Whether there is more to the data than counts and exposures along the line."""
    return isinstance(data, SubjectData) and bool(
        data.covariate_sets or data.unknown_times or isinstance(data, IntervalData) or not likelihood.is_poisson
    )


@one_blas_thread()
def pose(specification: Specification, data: LineData, like: LineData, edges: np.ndarray) -> Problem:
    """The defaults scale to the data `like`."""
    model, weights = sum_of(specification, data, like, edges)
    capacity, cells = capacity_for(len(edges) - 1), model.cells
    assert isinstance(cells, OnBins)
    solved = _alone(model, capacity) or _in_general(model, weights, capacity)
    log_levels, coefficients, _ = newton.predictor_at(model, solved.guess)
    is_few = len(solved.moments.mean) <= _FEW_HYPERPARAMETERS
    return Problem(
        bins=FixedBins.between(edges, model.observed),
        cells=cells.padded(capacity),
        blocks=solved.blocks,
        likelihood=model.likelihood,
        of_likelihood=solved.of_likelihood,
        moments=solved.moments,
        guess=Draw(padded_leaf(log_levels, capacity), coefficients, model.likelihood_at(solved.guess.free)),
        sampler="nuts" if specification.by_nuts else "near_normal" if is_few else "chees",
    )


def sum_of(
    specification: Specification, data: LineData, like: LineData, edges: np.ndarray
) -> tuple[Sum, list[np.ndarray]]:
    """Fit the terms to the data's layout, and guess their weights."""
    of_time = [term for term in specification.terms if term.of_time]
    of_covariates = [term for term in specification.terms if not term.of_time]
    if of_covariates and not data.covariate_sets:
        raise DataError(f"{type(of_covariates[0]).__name__} is a term of the covariates, and these data have none.")
    of_covariates += [specification.linear] * bool(data.covariate_sets)
    of_covariates = [term.on(Layout(like, edges)) for term in of_covariates]
    sizes = [features([term], _centred(data)[:1]).shape[1] for term in of_covariates]
    starts = [term.start(size, 0.0) for term, size in zip(of_covariates, sizes, strict=True)]
    coefficients = np.concatenate([np.empty(0), *starts])

    cells = _cells_of(data, edges, of_covariates, specification.likelihood)
    like_cells = cells if like is data else _cells_of(like, edges, of_covariates, specification.likelihood)
    layout, (counts, exposure) = Layout(like, edges, *like_cells.in_bins(coefficients)), cells.in_bins(coefficients)
    of_time += [] if any(term.can_hold_level for term in of_time) else [Constant()]
    holder = next((index for index, term in enumerate(of_time) if term.can_hold_level), len(of_time) - 1)
    average, middles = np.log(max(counts.sum(), 1) / exposure.sum()), (edges[1:] + edges[:-1]) / 2
    terms, bases, weights = [], [], []
    for index, term in enumerate(of_time):
        terms.append(term.on(layout._replace(level=specification.level) if index == holder else layout))
        bases.append(basis := terms[-1].functions(middles))
        weights.append(terms[-1].start(len(middles) if basis is None else basis.shape[1], average * (index == holder)))
    model = Sum.of((*terms, *of_covariates), (*bases, *[None] * len(starts)), cells, specification.likelihood)
    return model, weights + starts


def _centred(data: LineData) -> np.ndarray:
    assert isinstance(data, SubjectData)
    return data.design if data.covariates is None else data.covariates.centred


def _cells_of(data: LineData, edges: np.ndarray, of_covariates: Sequence[Term], likelihood: Likelihood) -> OnBins:
    if isinstance(data, SubjectData) and has_regression(data, likelihood):
        return Subjects.on_bins(data, edges, features(of_covariates, _centred(data)), likelihood)
    in_bins = data.histogram(edges)  # It refuses bins that do not suit the data.
    if likelihood.is_poisson:
        return Binned.of_bins(*in_bins)
    if not isinstance(data, EventData) or data.counts is None:
        raise DataError(
            f"{type(likelihood).__name__} is the law of a subject's count or of an interval's, and plain event times "
            "have neither. Count them in intervals, or say whose each event is with Recurrent."
        )
    return Binned.of_rows(data.counted, edges, likelihood)


def _alone(model: Sum, capacity: int) -> _Solved | None:
    (term, *others), cells = model.terms, model.cells
    if others or not isinstance(cells, Binned) or not model.likelihood.is_poisson:
        return None
    if (found := term.alone(cells, capacity)) is None:
        return None
    coordinates, weights, moments = found
    block, empty = Block(term, coordinates, None, padded_leaf(weights, capacity), None), np.empty((0, 0))
    no_parameters = OfLikelihood(
        Affine(as_leaf(np.empty(0)), as_leaf(empty)), Predictor(np.empty((0, capacity)), empty)
    )
    return _Solved((block,), no_parameters, moments, Guess((weights,), np.empty(0), 0 * weights))


def _in_general(model: Sum, weights: Sequence[np.ndarray], capacity: int) -> _Solved:
    found = approximate(model, weights)
    return _Solved(
        blocks_of(model.terms, found, capacity), OfLikelihood.of(found, capacity), found.moments, found.guess
    )
