"""The cells of subjects, under one baseline that their covariates multiply, or under the parts of `Additive`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jax import Array

from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.cells import OnBins, Predictor, Quadratic, padded_row, room_for
from jaxpp.likelihoods.design import Design
from jaxpp.likelihoods.histories import Histories, Logs, histories_of
from jaxpp.likelihoods.history_derivatives import HistoryDerivatives
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.time_at_risk import as_shares, integrals
from jaxpp.numerics.arrays import as_leaf, dot
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.trees import as_pytree


@as_pytree
@dataclass(frozen=True, kw_only=True)
class Subjects(Histories, OnBins):
    """Proportional intensities: there is one curve, with a log level for each bin."""

    design: Array  # (features, profiles)
    at_events: Array  # (features,) the sum of the design over the `events`

    @classmethod
    def on_bins(cls, data: SubjectData, edges: np.ndarray, design: np.ndarray, likelihood: Likelihood) -> Self:
        """Merge the rows into profiles, on the host. The `design` has a row for each of the data's."""
        fields, merged = histories_of(data, edges, design, likelihood, np.zeros(len(design), int))
        at_events = (data.tally * ~data.in_intervals) @ design
        return cls(design=as_leaf(design[merged.first_rows].T), at_events=as_leaf(at_events), **fields)

    def logs(self, predictor: Predictor) -> Logs:
        return Logs(predictor.log_levels - self.typical, integrals(predictor.coefficients, self.design))

    def risks_at_events(self, predictor: Predictor, logs: Logs) -> Array:
        return dot(predictor.coefficients, self.at_events)

    def gradient(self, predictor: Predictor, likelihood: Likelihood) -> np.ndarray:
        levels, risks = HistoryDerivatives(self, self.logs(predictor), likelihood).gradients
        return np.append(levels, self.at_events + self.design @ risks)

    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        found = HistoryDerivatives(self, self.logs(predictor), likelihood).expansion(None, np.asarray(self.design).T)
        return found._replace(gradient=found.gradient + np.append(0 * self.counts, self.at_events))

    def in_bins(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Events of unknown time are spread evenly over their intervals."""
        risks = np.exp(coefficients @ self.design - self.typical)
        counts, exposure = np.array(self.counts), self.exposure @ risks
        if self.visits is not None:
            counts += self.visits.shares @ self.visits.counts
        if self.censored is not None:
            within, profiles, subjects = self.censored
            counts += as_shares(within, len(counts)) @ subjects
            exposure += within @ (subjects * risks[profiles] / 2)
        return counts, np.maximum(exposure, 0)

    def padded(self, capacity: int) -> Self:
        return replace(super().padded(capacity), design=padded_row(self.design))

    @property
    def products(self) -> int:
        return super().products + self.design.size


@as_pytree
@dataclass(frozen=True, kw_only=True)
class SubjectsInParts(Histories):
    """All the weights are coefficients. Some act on a grid of curves by bins, and the others on the profiles."""

    of_curves: tuple[Design, ...]
    of_profiles: tuple[Design, ...]
    in_curves: Array  # (curves, bins) zeros; only its shape matters
    in_profiles: Array  # (1, profiles) the `events` of each

    def logs(self, predictor: Predictor) -> Logs:
        def added_up(designs: tuple[Design, ...], like: Array) -> AnyArray:
            total = sum(sorted((each.times(predictor.coefficients) for each in designs), key=np.size), 0 * self.typical)
            return namespace(predictor.coefficients).broadcast_to(total, like.shape).ravel()

        levels = added_up(self.of_curves, self.in_curves) - self.typical
        return Logs(levels, added_up(self.of_profiles, self.in_profiles))

    def risks_at_events(self, predictor: Predictor, logs: Logs) -> Array:
        return dot(logs.risks, self.in_profiles[0])

    def log_risks(self, predictor: Predictor) -> AnyArray:
        levels, risks = self.logs(predictor)
        return np.append(levels + self.typical, risks)

    def derivatives(self, predictor: Predictor, likelihood: Likelihood) -> tuple[Quadratic, Quadratic]:
        """Return the residual and the fitted count on the grid of the curves, and on that of the profiles."""
        found, shape = HistoryDerivatives(self, self.logs(predictor), likelihood), self.in_curves.shape
        of_curves = Quadratic(found.gradients.levels.reshape(shape), np.maximum(found.fitted.levels, 0).reshape(shape))
        return of_curves, Quadratic(self.in_profiles + found.gradients.risks, found.fitted.risks[None])

    def gradient(self, predictor: Predictor, likelihood: Likelihood) -> np.ndarray:
        (basis, design, order), (of_curves, of_profiles) = self._jacobians, self.derivatives(predictor, likelihood)
        return np.append(of_curves.gradient.ravel() @ basis, of_profiles.gradient.ravel() @ design)[order]

    def expand(self, predictor: Predictor, likelihood: Likelihood) -> Quadratic:
        basis, design, order = self._jacobians
        gradient, information = HistoryDerivatives(self, self.logs(predictor), likelihood).expansion(basis, design)
        gradient[basis.shape[1] :] += self.in_profiles[0] @ design
        return Quadratic(gradient[order], information[np.ix_(order, order)])

    def padded(self, capacity: int = 0) -> Self:
        """The bins stay as they are."""
        return replace(
            super().padded(self.in_curves.size),
            of_curves=tuple(each.padded(self.in_curves.shape[1]) for each in self.of_curves),
            of_profiles=tuple(each.padded(room_for(self.in_profiles.size)) for each in self.of_profiles),
            in_profiles=padded_row(self.in_profiles),
        )

    @cached_property
    def _jacobians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the log levels and of the log risks, and where each coefficient is among their columns."""
        basis, design = (
            np.hstack([np.empty((like.size, 0)), *(each.as_matrix(like.shape) for each in designs)])
            for designs, like in ((self.of_curves, self.in_curves), (self.of_profiles, self.in_profiles))
        )
        return basis, design, np.argsort(np.concatenate([each.columns for each in self.of_curves + self.of_profiles]))
