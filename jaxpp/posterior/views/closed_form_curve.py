"""A posterior of step functions that has a closed form."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.outcome_data import IntervalData
from jaxpp.models.closed_form import ClosedFormSteps
from jaxpp.posterior.estimates.closed_form import ClosedFormEstimate, Masses, gamma_estimate
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.regions import Regions
from jaxpp.storage.fits import Seeded


class ClosedFormCurve(Curve):
    """Uses the closed form where there is one, and independent draws, made when first needed, for the rest."""

    def __init__(self, data: LineData, closed_form: ClosedFormSteps, shape: tuple[int, int], seed: np.ndarray) -> None:
        super().__init__(data, Draws(closed_form.family, shape, functools.partial(closed_form.sample, shape, seed)))
        self.closed_form, self.seed = closed_form, seed

    def contents(self) -> Seeded:
        return Seeded(self.closed_form, self.seed)

    def constants(self) -> Mapping[str, object]:
        return self.closed_form.constants()

    def intensity(self, positions: np.ndarray, *, normalised: bool = False) -> Estimate:
        sampled = super().intensity(positions, normalised=normalised)
        if normalised:
            return sampled
        shape, scale = self.closed_form.levels(self._distinct(positions)[0])
        return gamma_estimate(sampled, self.closed_form.weights, shape, scale / self.line.length)

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        return Masses(self.closed_form, regions).estimate(super().mass(regions, survival=survival), survival=survival)

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        return Masses(self.closed_form, region, replicates).count(self.mass(region))

    def log_score(self, new: Data) -> float:
        moved = self.data.aligned(new)
        if moved.counts is not None or isinstance(moved, IntervalData):
            return super().log_score(new)
        self.reader.covered(self.line.pieces(moved.intervals), "new_data's window")
        return self.closed_form.log_predictive(moved) - len(moved) * float(np.log(self.line.length))

    def learned(self) -> dict[str, Estimate]:
        bins, weights = self.closed_form.bins, self.closed_form.weights
        if len(bins) == 1:
            return {}
        sampled = self._estimate(lambda _: 1.0 * self.draws.sample.parameters["bins"].reshape(-1, 1), np.array(0), None)
        moments = np.array([[weights @ bins], [weights @ (bins - weights @ bins) ** 2]])
        running = np.cumsum(weights)[:-1]
        return {"bins": ClosedFormEstimate(sampled, lambda: moments, lambda p: bins[np.searchsorted(running, [p])])}
