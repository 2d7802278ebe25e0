"""The Laplace approximation to the posterior of any sum of terms, on the host.

Newton's method finds the weights for given hyperparameters. The likelihood's expansion there gives each term's evidence
in closed form, with the other terms integrated out. Its hyperparameters are surveyed at most two at a time, so the work
grows only in proportion to their number. The two steps take turns until they agree.

The likelihood's own parameters are found in one of two ways. A frailty's variance is tied to the coefficients, so
Newton's method finds it with them. A table's dispersion is nearly independent of the weights, and is surveyed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.likelihoods.cells import Quadratic
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.table import Table
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.mcmc.skewed import SCORES, Skewed
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.blas import one_blas_thread
from jaxpp.numerics.learnable import Learnable
from jaxpp.numerics.priors import is_learned
from jaxpp.terms import departures, newton
from jaxpp.terms.newton import Expansion, Guess, Step, Sum
from jaxpp.terms.survey import Survey
from jaxpp.terms.term import Conditional, Term

_MOST_ROUNDS, _MOST_NEWTON_STEPS = 8, 40
_SETTLED = 0.05  # posterior sds, by which no weight may move in the last step
_SHORT_STEP = 0.3  # of a log level, beyond which a step is made with caution
_LONGEST_RISE, _LONGEST_FALL, _LONGEST_IN_RISK = 2.0, 10.0, 3.0  # of a log level or a log relative risk, in one step
_LARGEST_VARIANCE = 3.0  # of a log level, that is allowed for in its offset
_PROBES = 16  # draws from the approximation, from which the variance in a table's cells is estimated


class Approximation(NamedTuple):
    model: Sum  # with the values of the hyperparameters at which it was made
    guess: Guess  # about which it was made
    conditionals: list[Conditional]  # of each term given those before it, and then of the likelihood's parameters
    surveys: tuple[Survey, ...]  # of the hyperparameters, unconstrained

    @property
    def moments(self) -> Moments:
        """Those of the hyperparameters. Different surveys are taken to be independent."""
        from scipy.linalg import block_diag

        mean = np.concatenate([np.empty(0), *(survey.mean for survey in self.surveys)])
        root = block_diag(np.empty((0, 0)), *(np.linalg.cholesky(survey.covariance) for survey in self.surveys))
        return Moments(as_leaf(mean), as_leaf(root), as_leaf(np.linalg.inv(root)))

    def skewed(self) -> Skewed:
        """Describe each of those hyperparameters by itself, with its lower tail."""
        from scipy.special import ndtr

        return Skewed.through(np.vstack([np.empty((0, 3)), *(each.quantiles(ndtr(SCORES)) for each in self.surveys)]))


class _Group(NamedTuple):
    """Hyperparameters that are surveyed together."""

    part: int  # the number of their term, or for the likelihood one more than the last
    places: list[int]  # among that part's
    survey: Survey


def approximate(model: Sum, weights: Sequence[np.ndarray], earlier: Moments | None = None) -> Approximation:
    """Start from these weights, and from any `earlier` moments of the same hyperparameters.

    The number of steps is bounded, since a rough result only slows the sampler.
    """
    guess = Guess(tuple(weights), np.array([table.mode for table in model.tables]), np.zeros(len(model.observed)))
    groups = [group for index, part in enumerate(_surveyed(model)) for group in _groups(index, part)]
    if earlier is not None:
        _resume(groups, earlier)
    with one_blas_thread(), np.errstate(under="ignore"), jax.enable_x64(True):
        at_values, guess, expansion, step = _take_turns(model, groups, guess)
        if (revised := _revised(model, guess, step)) is not None:
            at_values, guess, expansion, _ = _take_turns(revised, groups, guess)
        found = newton.conditionals(at_values, guess, expansion)
    surveys = tuple(group.survey for group in groups)
    return Approximation(at_values, guess, [*found, expansion.parameters], surveys)


def _take_turns(model: Sum, groups: Sequence[_Group], guess: Guess) -> tuple[Sum, Guess, Expansion, Step]:
    for _ in range(_MOST_ROUNDS):
        at_values = _at_values(model, groups)
        guess, expansion, step = _find_centre(at_values, guess)
        if isinstance(model.cells, Table):
            model = model._replace(cells=model.cells.with_variance(_in_cells(at_values, guess, expansion, step)))
        settled = [_refine(group, _at_values(model, groups), guess, expansion) for group in groups]
        if all(settled):
            break
    return at_values, guess, expansion, step


def _surveyed(model: Sum) -> tuple[Learnable, ...]:
    return (*model.terms, model.likelihood) if isinstance(model.cells, Table) else model.terms


def _groups(index: int, part: Learnable) -> list[_Group]:
    learned = [place for place, prior in enumerate(part.priors) if is_learned(prior)]
    own_sides, groups = part.grid_sides if isinstance(part, Term) else (32,) * len(part.priors), []
    for places in (learned[first : first + 2] for first in range(0, len(learned), 2)):
        sides = [own_sides[place] if own_sides else 96 if len(places) == 1 else 40 for place in places]
        groups.append(_Group(index, places, Survey([part.priors[place] for place in places], sides)))  # type: ignore[misc]
    return groups


def _resume(groups: Sequence[_Group], earlier: Moments) -> None:
    cuts = np.cumsum([len(group.places) for group in groups])
    means, sds = (np.split(each, cuts) for each in (np.asarray(earlier.mean), np.linalg.norm(earlier.root, axis=1)))
    for group, mean, sd in zip(groups, means, sds, strict=False):
        group.survey.start_at(mean, sd)


def _at_values(model: Sum, groups: Sequence[_Group]) -> Sum:
    parts = _surveyed(model)
    values = [list(part.priors) for part in parts]
    for group in groups:
        for place, value in zip(group.places, group.survey.values, strict=True):
            values[group.part][place] = value
    found: list[Any] = [part.at(own) for part, own in zip(parts, values, strict=True)]
    likelihood = found.pop() if len(found) > len(model.terms) else model.likelihood
    return model._replace(terms=tuple(found), likelihood=likelihood)


def _refine(group: _Group, model: Sum, guess: Guess, expansion: Expansion) -> bool:
    part = _surveyed(model)[group.part]

    def log_evidence(lines: list[np.ndarray]) -> np.ndarray:
        varied = dict(zip(group.places, lines, strict=True))
        axes = [varied.get(place, np.array([value])) for place, value in enumerate(part.priors)]
        if isinstance(part, Term):
            data = newton.data_about(group.part, model, guess, expansion)
            return part.log_evidence(data, guess.weights[group.part], axes)
        assert isinstance(part, Likelihood) and isinstance(model.cells, Table)
        values = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        return model.cells.mean_log_factor(newton.predictor_at(model, guess), part, values)

    return group.survey.refine(log_evidence)


def _in_cells(model: Sum, guess: Guess, expansion: Expansion, step: Step) -> np.ndarray:
    """Estimate the variance of each cell's predictor. The draws have a fixed seed, so a problem is always the same."""
    rng, in_groups = np.random.default_rng(0), newton.conditionals(model, guess, expansion)[guess.shared :]
    covariance = step.predictor_covariance
    root, squares = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance))), 0.0
    for shared in rng.normal(size=(_PROBES, len(root))) @ root.T:
        drawn = newton.as_predictor(model, shared, departures.changes(in_groups, shared, rng))
        squares += model.cells.log_risks(drawn) ** 2
    return np.minimum(squares / _PROBES, _LARGEST_VARIANCE)


def _revised(model: Sum, guess: Guess, step: Step) -> Sum | None:
    each_term = zip(model.terms, guess.weights, step.changes, step.variances, strict=False)
    revised = [term.revised(weights + change, variance) for term, weights, change, variance in each_term]
    if all(term is None for term in revised):
        return None
    return model._replace(terms=tuple(new or old for new, old in zip(revised, model.terms, strict=True)))


def _find_centre(model: Sum, guess: Guess) -> tuple[Guess, Expansion, Step]:
    """Newton's method, with steps that are shortened where they are long, and halved while they turn back."""
    bins, damping, last_change = len(guess.offsets), 1.0, None
    expansion = newton.expand(model, guess)
    for _ in range(_MOST_NEWTON_STEPS):
        step = newton.solve(model, guess, expansion)
        variances, level_variances = _flat(step.variances), np.diag(step.predictor_covariance)[:bins]
        if np.abs(step.predictor[:bins]).max(initial=0) > _SHORT_STEP:
            step = newton.solve(model, guess, _with_caution(expansion, bins))
        new_offsets = np.minimum(level_variances, _LARGEST_VARIANCE) / 2
        change = _flat(step.changes) / np.sqrt(np.maximum(variances, 1e-300))
        in_offsets = (new_offsets - guess.offsets) / np.sqrt(np.maximum(level_variances, 1e-300))
        if max(np.abs(change).max(), np.abs(in_offsets).max(initial=0)) < _SETTLED:
            break
        turned_back = last_change is not None and change @ last_change < -(last_change @ last_change) / 2
        damping = damping / 2 if turned_back else min(1.0, 1.5 * damping)
        share = damping / _times_too_long(model, guess, step)
        *weights, free = (
            old + share * new for old, new in zip((*guess.weights, guess.free), step.changes, strict=True)
        )
        guess = Guess(tuple(weights), free, guess.offsets + share * (new_offsets - guess.offsets))
        expansion, last_change = newton.expand(model, guess), change
    return guess, expansion, step


def _flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([each.ravel() for each in arrays])


def _with_caution(expansion: Expansion, bins: int) -> Expansion:
    """Visits say little about some directions, along which a full step would overshoot. Marquardt's is shorter."""
    gradient, information = expansion.data
    added = np.abs(gradient) * (np.arange(len(gradient)) < bins)
    return expansion._replace(data=Quadratic(gradient, information + np.diag(added)))


def _times_too_long(model: Sum, guess: Guess, step: Step) -> float:
    """Measure a step, so that 1 is as far as an expansion can be trusted."""
    change = newton.as_predictor(model, step.predictor, step.changes[guess.shared : -1])
    in_levels, in_risks, in_parameters = change.log_levels, abs(model.cells.log_risks(change)), abs(step.changes[-1])
    lengths = in_levels / _LONGEST_RISE, -in_levels / _LONGEST_FALL, in_risks / _LONGEST_IN_RISK, in_parameters
    return _flat(lengths).max(initial=1)
