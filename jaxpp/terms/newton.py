"""One Newton step for any sum of terms under any likelihood. It runs in NumPy. For binned counts it is also pure.

The log likelihood is expanded in the linear predictor, which is the log levels and then the coefficients. The terms are
integrated out of that expansion one by one, from the last to the first: with J a term's Jacobian and C its approximate
posterior covariance, the information H becomes its Schur complement H - H J C J' H. Substituting back from the first
to the last then gives every term's step and variance. Any terms with weights in groups are the last, and
`departures` treats those.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxpp.hyperparameters import PriorTable, tabulate_prior
from jaxpp.likelihoods.cells import Cells, InGroups, OfUnits, OnBins, Predictor, Quadratic
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.either import AnyArray, namespace, positive_part
from jaxpp.numerics.priors import is_learned
from jaxpp.terms import departures
from jaxpp.terms.linear import Unpenalised
from jaxpp.terms.term import Conditional, Gaussian, Term

_DIFFERENCE = 0.1  # in an unconstrained parameter of the likelihood, over which derivatives are taken
_LEAST_INFORMATION = 0.2  # about such a parameter, where its log density is not concave


class Sum(NamedTuple):
    """A model on unpadded cells. Its terms of time come first, and any with weights in groups last."""

    terms: tuple[Term, ...]
    bases: tuple[AnyArray | None, ...]  # of each term of time, its (bins, weights) functions; otherwise None
    cells: Cells
    likelihood: Likelihood
    tables: tuple[PriorTable, ...]  # the priors of the likelihood's learned parameters, if Newton's method finds them
    observed: AnyArray  # (bins,) whether each has some exposure

    @classmethod
    def of(
        cls, terms: tuple[Term, ...], bases: tuple[AnyArray | None, ...], cells: OnBins, likelihood: Likelihood
    ) -> Self:
        """Work out the last two fields, on the host."""
        observed = cells.in_bins(np.zeros(len(cells.design)))[1] > 0
        return cls.of_weights(terms, cells, likelihood)._replace(bases=bases, observed=observed)

    @classmethod
    def of_weights(cls, terms: tuple[Term, ...], cells: Cells, likelihood: Likelihood) -> Self:
        """The same for terms whose weights are all coefficients."""
        learned = [each for each in likelihood.priors if is_learned(each) and isinstance(cells, OfUnits)]
        tables = tuple(map(tabulate_prior, learned))
        return cls(terms, (None,) * len(terms), cells, likelihood, tables, np.empty(0, bool))

    def likelihood_at(self, free: AnyArray) -> Likelihood:
        """Put in the values of these unconstrained coordinates."""
        if not self.tables:
            return self.likelihood
        learned = (table.value(each) for table, each in zip(self.tables, free, strict=True))
        return self.likelihood.at(next(learned) if is_learned(each) else each for each in self.likelihood.priors)


class Guess(NamedTuple):
    """A point about which the likelihood is expanded."""

    weights: tuple[AnyArray, ...]  # of each term
    free: AnyArray  # the likelihood's learned parameters, unconstrained
    # The likelihood is skewed, so the posterior mean lies under the mode. Since E exp(x) = exp(mean + variance / 2),
    # taking the derivatives at log levels that are higher by half their variance finds the mean instead.
    offsets: AnyArray  # (bins,)

    @property
    def shared(self) -> int:
        """The number of terms whose weights are not in groups."""
        return sum(each.ndim == 1 for each in self.weights)


class Jacobian(NamedTuple):
    """How the linear predictor follows one term's weights."""

    start: int  # of the entries that it acts on
    stop: int
    total: int  # entries of the predictor
    basis: AnyArray | None  # None is the identity

    def times(self, weights: AnyArray) -> AnyArray:
        """Multiply a vector or a matrix."""
        own = weights if self.basis is None else self.basis @ weights
        widths = [(self.start, self.total - self.stop), *[(0, 0)] * (own.ndim - 1)]
        return own if len(own) == self.total else namespace(own).pad(own, widths)

    def transposed_times(self, values: AnyArray) -> AnyArray:
        """Multiply by the transpose."""
        own = values[self.start : self.stop]
        return own if self.basis is None else self.basis.T @ own


class Expansion(NamedTuple):
    data: Quadratic  # in the predictor, with the likelihood's parameters integrated out
    parameters: Conditional  # of those
    in_groups: InGroups | None


class Step(NamedTuple):
    """The first two have an entry for each term, and one more for the likelihood's parameters."""

    changes: tuple[AnyArray, ...]
    variances: tuple[AnyArray, ...]
    predictor: AnyArray  # its change
    predictor_covariance: AnyArray


def newton_step(model: Sum, guess: Guess) -> Step:
    """Take a whole step. The terms' hyperparameters must have values."""
    return solve(model, guess, expand(model, guess))


def jacobians(model: Sum, guess: Guess) -> list[Jacobian]:
    """Lay the shared terms out in the predictor."""
    bins, found = len(model.observed), []
    shared = list(zip(model.terms, model.bases, guess.weights[: guess.shared], strict=False))
    total, next_feature = bins + sum(len(weights) for term, _, weights in shared if not term.of_time), bins
    for term, basis, weights in shared:
        start, stop = (0, bins) if term.of_time else (next_feature, next_feature + len(weights))
        found.append(Jacobian(start, stop, total, basis))
        next_feature = max(next_feature, stop)
    return found


def predictor_at(model: Sum, guess: Guess) -> Predictor:
    """Add up the terms."""
    values = sum(each.times(weights) for each, weights in zip(jacobians(model, guess), guess.weights, strict=False))
    return as_predictor(model, values, guess.weights[guess.shared :])


def as_predictor(model: Sum, values: AnyArray, in_groups: Sequence[np.ndarray]) -> Predictor:
    """Name the parts of a vector in the predictor's space, and join the groups' weights."""
    bins = len(model.observed)
    return Predictor(values[:bins], values[bins:], np.hstack(in_groups) if in_groups else None)


def expand(model: Sum, guess: Guess) -> Expansion:
    """Expand the log likelihood, plus the log prior of its parameters."""
    xp, predictor, likelihood = namespace(guess.offsets), predictor_at(model, guess), model.likelihood_at(guess.free)
    predictor = predictor._replace(log_levels=xp.where(model.observed, predictor.log_levels + guess.offsets, 0))
    data = model.cells.expand(predictor, likelihood)
    parameters = _about_parameters(model, guess, predictor, data)
    if isinstance(model.cells, OfUnits) and not likelihood.is_poisson:
        gradient, information = parameters.integrated_out_of(data)
        data = Quadratic(gradient, positive_part(information))
    return Expansion(data, parameters, model.cells.expand_in_groups(predictor, likelihood))


def conditionals(model: Sum, guess: Guess, expansion: Expansion) -> list[Conditional]:
    """Return each term's posterior given those before it, with those after it integrated out."""
    found: list[Conditional] = []
    in_groups, data = _without_groups(model, guess, expansion)
    for term, jacobian, weights in reversed(_by_term(model, guess)):
        data = found[-1].integrated_out_of(data) if found else data
        found.append(_conditional(term, jacobian, weights, data))
    return [*found[::-1], *in_groups]


def data_about(index: int, model: Sum, guess: Guess, expansion: Expansion) -> Quadratic:
    """Return the expansion in one term's weights, with the other terms integrated out."""
    if index >= (first := guess.shared):
        assert expansion.in_groups is not None
        return departures.data_about(index - first, model.terms[first:], guess.weights[first:], expansion.in_groups)
    others, data = _by_term(model, guess), _without_groups(model, guess, expansion)[1]
    _, own_jacobian, _ = others.pop(index)
    for term, jacobian, weights in reversed(others):
        data = _conditional(term, jacobian, weights, data).integrated_out_of(data)
    return _in_weights(own_jacobian, data)[0]


def solve(model: Sum, guess: Guess, expansion: Expansion) -> Step:
    """Substitute back, keeping the mean and the covariance of the predictor's change."""
    xp, found = namespace(guess.offsets), conditionals(model, guess, expansion)
    (first, *later), (first_jacobian, *later_jacobians) = found[: guess.shared], jacobians(model, guess)
    changes, variances = [first.step], [xp.diag(first.covariance)]
    mean, covariance = first_jacobian.times(first.step), first_jacobian.times(first_jacobian.times(first.covariance).T)
    for own, jacobian in zip([*later, expansion.parameters], [*later_jacobians, None], strict=True):
        slopes = -own.covariance @ own.cross
        with_predictor = slopes @ covariance
        marginal = Gaussian(own.step + slopes @ mean, own.covariance + with_predictor @ slopes.T)
        changes.append(marginal.step)
        variances.append(xp.diag(marginal.covariance))
        if jacobian is not None:
            half = jacobian.times(with_predictor + jacobian.times(marginal.covariance).T / 2)
            mean, covariance = mean + jacobian.times(marginal.step), covariance + half + half.T
    in_groups = found[guess.shared :]
    changes[-1:-1] = departures.changes(in_groups, mean)
    variances[-1:-1] = [np.diagonal(each.covariance, axis1=1, axis2=2) for each in in_groups]  # given the others
    return Step(tuple(changes), tuple(variances), mean, covariance)


def _by_term(model: Sum, guess: Guess) -> list[tuple[Term, Jacobian, AnyArray]]:
    """Return each shared term with its Jacobian and its weights."""
    return list(zip(model.terms, jacobians(model, guess), guess.weights, strict=False))


def _without_groups(model: Sum, guess: Guess, expansion: Expansion) -> tuple[list[Conditional], Quadratic]:
    """Integrate out any terms with weights in groups."""
    if expansion.in_groups is None:
        return [], expansion.data
    found, _ = departures.conditionals(model.terms[guess.shared :], guess.weights[guess.shared :], expansion.in_groups)
    return found, departures.integrated_out_of(expansion.data, found)


def _in_weights(jacobian: Jacobian, data: Quadratic) -> tuple[Quadratic, AnyArray]:
    """Return J' g and J' H J, and J' H."""
    cross = jacobian.transposed_times(data.information)
    return Quadratic(jacobian.transposed_times(data.gradient), jacobian.transposed_times(cross.T)), cross


def _conditional(term: Term, jacobian: Jacobian, weights: AnyArray, data: Quadratic) -> Conditional:
    own, cross = _in_weights(jacobian, data)
    return Conditional(own, cross, *term.condition(own, weights))


def _about_parameters(model: Sum, guess: Guess, predictor: Predictor, data: Quadratic) -> Conditional:
    """Take central differences in each of the likelihood's parameters."""
    xp, cells, free, size = namespace(data.gradient), model.cells, guess.free, len(data.gradient)
    if not len(free):
        return Conditional(Quadratic(free, xp.zeros((0, 0))), xp.zeros((0, size)), free, xp.zeros((0, 0)))
    assert isinstance(cells, OfUnits)
    gradient, curvature, rows = [], [], []
    for table, direction in zip(model.tables, _DIFFERENCE * xp.eye(len(free)), strict=True):
        nearby = [free + sign * direction for sign in (-1, 0, 1)]
        likelihoods = [model.likelihood_at(each) for each in nearby]
        below, here, above = (
            table.log_density(place @ direction / _DIFFERENCE) + xp.asarray(cells.log_factor(predictor, each))
            for place, each in zip(nearby, likelihoods, strict=True)
        )
        gradient.append((above - below) / (2 * _DIFFERENCE))
        curvature.append((2 * here - above - below) / _DIFFERENCE**2)
        lower, upper = (cells.gradient(predictor, each) for each in likelihoods[::2])
        rows.append((lower - upper) / (2 * _DIFFERENCE))
    cross = xp.stack(rows)
    least = _LEAST_INFORMATION * xp.eye(len(free)) + _explained(cross, data.information, _free_directions(model, guess))
    own = Quadratic(xp.stack(gradient), least + xp.diag(xp.maximum(xp.stack(curvature) - xp.diag(least), 0)))
    covariance = xp.linalg.inv(own.information)
    return Conditional(own, cross, covariance @ own.gradient, covariance)


def _free_directions(model: Sum, guess: Guess) -> np.ndarray:
    """Return columns in the predictor for the overall level, and for each coefficient that no penalty holds."""
    bins, found = len(model.observed), jacobians(model, guess)
    identity, pairs = np.eye(found[0].total), zip(model.terms, found, strict=False)
    own = [each for term, each in pairs if isinstance(term, Unpenalised) and not term.of_time]
    return np.column_stack([identity[:, :bins].sum(axis=1), *(identity[:, each.start : each.stop] for each in own)])


def _explained(cross: AnyArray, information: AnyArray, directions: np.ndarray) -> AnyArray:
    """Return the information that the parameters lose if the predictor is free to follow in these directions."""
    xp = namespace(cross)
    among, with_them = directions.T @ information @ directions, cross @ directions
    among = positive_part(among) + xp.diag(1e-6 * abs(xp.diag(among)) + 1e-100)
    return with_them @ xp.linalg.solve(among, with_them.T)
