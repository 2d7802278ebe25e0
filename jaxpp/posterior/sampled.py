"""What posteriors held as draws share, on a line or in space."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.timeline import Pieces
from jaxpp.models.base import Model
from jaxpp.posterior.counts import KnownCount, PredictiveCount
from jaxpp.posterior.draws import Draws, Variant
from jaxpp.posterior.estimate import BLOCK_VALUES, AveragedEstimate, Estimate
from jaxpp.posterior.mixing import mixing_mass
from jaxpp.posterior.regions import Regions
from jaxpp.posterior.view import View

Evaluate = Callable[[slice, Variant], np.ndarray]


class Sampled(View):
    """Turns draws on the unit interval or box into estimates in the user's units."""

    draws: Draws
    block_values = BLOCK_VALUES

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        if survival:
            return self._estimate(
                lambda columns: np.exp(-self._masses(regions, columns)), regions.layout, regions.labels
            )
        return self._averaged(functools.partial(self._masses, regions), regions.layout, regions.labels)

    def mixing_mass(self, region: Any) -> Estimate:
        if not hasattr(self.draws.model, "_mixing"):
            return super().mixing_mass(region)
        masses, means = mixing_mass(self.data, self.draws, region)
        return self._averaged(lambda _, variant: means if variant else masses, np.array(0), None)

    def count(self, region: Regions) -> PredictiveCount:
        expected = self.mass(region)
        if self._totals is None:
            return PredictiveCount(expected)
        from scipy.stats import nbinom

        total, shape, rate = self._totals
        parts = nbinom(shape, rate / (rate + _share(expected.draws.ravel(), total)))
        return KnownCount(expected, lambda k: parts.pmf(k).mean(), lambda k: parts.cdf(k).mean())

    def expected_events(self) -> np.ndarray:
        """Each draw's expected size of a data set that is observed as the fitted one was."""
        return self.data.replicates * self._masses(self.reader.region(None), slice(0, 1))[:, 0]

    def learned(self) -> dict[str, Estimate]:
        shape, parameters = self.draws.shape, self._parameters
        return {name: Estimate._of(values.reshape(shape + values.shape[1:])) for name, values in parameters.items()}

    def constants(self) -> dict[str, Any]:
        return self.draws.model._constants(self.draws.problem)

    def _whole(self) -> Regions:
        """The region over which a density integrates to 1."""
        return self.reader.region(None)

    def _light_tailed(self) -> bool:
        """Whether every mean is known to be finite."""
        return True

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        return self.draws.parameters()

    @functools.cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        return self.draws.gather("_total") if type(self.draws.model)._total is not Model._total else None

    @functools.cached_property
    def _normaliser(self) -> np.ndarray:
        return self._masses(self._whole(), slice(0, 1), "_shape_only")

    def _rates(self, evaluate: Evaluate, layout: np.ndarray, labels: pd.Index, normalised: bool) -> Estimate:
        if normalised:
            return self._estimate(lambda columns: evaluate(columns, "_shape_only") / self._normaliser, layout, labels)
        return self._averaged(evaluate, layout, labels)

    def _averaged(self, evaluate: Evaluate, layout: np.ndarray, labels: pd.Index | None) -> Estimate:
        """Estimate something linear in the intensity, for which a model may have conditional means."""

        def drawn(columns: slice) -> np.ndarray:
            return evaluate(columns, None)

        if type(self.draws.model)._expected is Model._expected:
            return self._estimate(drawn, layout, labels)
        arguments = drawn, self.draws.shape, layout, labels
        return AveragedEstimate(lambda part: evaluate(part, "_expected"), *arguments, block_values=self.block_values)

    def _estimate(
        self, evaluate: Callable[[slice], np.ndarray], layout: np.ndarray, labels: pd.Index | None
    ) -> Estimate:
        options: dict[str, Any] = {"light_tailed": self._light_tailed(), "block_values": self.block_values}
        return Estimate(evaluate, self.draws.shape, layout, labels, **options)

    def _masses(self, regions: Regions, columns: slice, variant: Variant = None) -> np.ndarray:
        if regions.outline is None:
            return self._integrate(regions.pieces(columns), columns.stop - columns.start, variant)
        polygon = self.draws.model._polygon(regions.outline, self.draws.problem, self._parameters)
        return self.draws.gather("_integrate_polygon", polygon, variant=variant)[:, None]

    def _integrate(self, pieces: Pieces, owners: int, variant: Variant = None) -> np.ndarray:
        """Integrate every draw over each owner's pieces."""
        intervals, which = np.unique(np.stack([pieces.lower, pieces.upper], axis=1), axis=0, return_inverse=True)
        result, width = np.zeros((owners, self.draws.size)), max(1, BLOCK_VALUES // self.draws.size)
        for first in range(0, len(intervals), width):
            masses = self.draws.integral(intervals[first : first + width], variant)
            for piece in np.flatnonzero((which >= first) & (which < first + width)):
                result[pieces.owner[piece]] += pieces.weight[piece] * masses[:, which[piece] - first]
        return result.T

    def _mean_likelihood(
        self, rates: Callable[[np.ndarray], np.ndarray], places: np.ndarray, counts: np.ndarray, integral: np.ndarray
    ) -> float:
        """Return the log mean of exp(sum of log rates - `integral`), for `counts` events at each of the `places`."""
        from scipy.special import gammaln, logsumexp

        log_likelihood, width = -integral, max(1, BLOCK_VALUES // self.draws.size)
        if self._totals is not None:  # Integrate the gamma total out, which leaves a negative binomial.
            (total, shape, rate), events = self._totals, counts.sum()
            share = _share(integral, total)
            log_likelihood = gammaln(shape + events) - gammaln(shape) - shape * np.log1p(share / rate)
            log_likelihood -= events * np.log(np.maximum(total, 1e-300) * (rate + share))
        for first in range(0, len(places), width):
            with np.errstate(divide="ignore"):
                log_likelihood += np.log(rates(places[first : first + width])) @ counts[first : first + width]
        return float(logsumexp(log_likelihood) - np.log(self.draws.size))


def _share(masses: np.ndarray, total: np.ndarray) -> np.ndarray:
    return masses / np.maximum(total, 1e-300)
