"""A posterior of step functions that has a closed form."""

import functools
from typing import Any

import numpy as np

from jaxpp.models.base import Model
from jaxpp.models.law import StepLaw
from jaxpp.posterior.counts import PredictiveCount
from jaxpp.posterior.curve import Curve
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.estimate import Estimate
from jaxpp.posterior.exact import ExactEstimate, Masses, gamma_estimate
from jaxpp.posterior.regions import Regions


class ExactCurve(Curve):
    """Uses the closed form where there is one, and independent draws, made when first needed, for the rest."""

    def __init__(self, data: Any, model: Model, law: StepLaw, shape: tuple[int, int], seed: np.ndarray) -> None:
        super().__init__(data, Draws(model, law.problem, shape, functools.partial(law.draw, shape, seed)))
        self.law, self.seed = law, seed

    def intensity(self, positions: np.ndarray, *, normalised: bool = False) -> Estimate:
        sampled = super().intensity(positions, normalised=normalised)
        if normalised:
            return sampled
        shape, scale = self.law.levels(self._distinct(positions)[0])
        return gamma_estimate(sampled, self.law.weights, shape, scale / self.line.length)

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        return Masses(self.law, regions).estimate(super().mass(regions, survival=survival), survival=survival)

    def count(self, region: Regions) -> PredictiveCount:
        return Masses(self.law, region).count(self.mass(region))

    def log_score(self, new: Any) -> float:
        moved = self.data._reread(new)
        if moved._counts is not None:
            return super().log_score(new)
        self.reader.covered(self.line.pieces(moved._intervals), "new_data's window")
        return self.law.log_predictive(moved) - len(moved) * float(np.log(self.line.length))

    def learned(self) -> dict[str, Estimate]:
        bins, weights = self.law.bins, self.law.weights
        if len(bins) == 1:
            return {}
        sampled = Estimate(lambda _: self.draws.parameters()["bins"][:, None], self.draws.shape, np.array(0))
        moments = np.array([[weights @ bins], [weights @ (bins - weights @ bins) ** 2]])
        running = np.cumsum(weights)[:-1]
        return {"bins": ExactEstimate(sampled, lambda: moments, lambda p: bins[np.searchsorted(running, [p])])}
