"""What posteriors held as draws share, on a line or in space."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Region
from jaxpp.data.count_data import as_rows
from jaxpp.data.event_data import EventData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import Pieces
from jaxpp.models.effects import HasTerms
from jaxpp.models.protocols import HasGammaTotal, HasMixingMeasure, HasRegression, RaoBlackwellised, Sample
from jaxpp.posterior.estimates.bands import POSITIVE, PROBABILITY, Support
from jaxpp.posterior.estimates.columns import BLOCK_VALUES
from jaxpp.posterior.estimates.counts import KnownCount, PredictiveCount, mixture_count
from jaxpp.posterior.estimates.estimate import Estimate, RaoBlackwellisedEstimate
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.mixing import mixing_mass
from jaxpp.posterior.views.regions import Regions
from jaxpp.posterior.views.regression import named
from jaxpp.posterior.views.view import View
from jaxpp.storage.fits import Seeded

_SMALL_LIKELIHOOD = 64e6  # values
Evaluate = Callable[[slice, Variant], np.ndarray]


class Sampled(View):
    """Turns draws on the unit interval or box into estimates in the user's units."""

    draws: Draws
    block_values = BLOCK_VALUES

    @property
    def is_poisson(self) -> bool:
        return self.draws.likelihood.is_poisson

    @property
    def has_ratios(self) -> bool:
        family = self.draws.family
        return isinstance(family, HasTerms) or (isinstance(family, HasRegression) and family.is_proportional())

    @property
    def has_small_likelihood(self) -> bool:
        data, units = self.data, len(self.data)
        if isinstance(data, SubjectData):
            units = data.subjects
        elif isinstance(data, EventData) and data.counts is not None:
            units = len(as_rows(data))
        return units * self.draws.size <= _SMALL_LIKELIHOOD

    def mass(self, regions: Regions, *, survival: bool = False) -> Estimate:
        if survival:
            no_event = functools.partial(self._no_event, regions)
            return self._estimate(no_event, regions.layout, regions.labels, PROBABILITY)
        return self._averaged(functools.partial(self._masses, regions), regions.layout, regions.labels)

    def mixing_mass(self, region: Region | None) -> Estimate:
        if not isinstance(self.draws.family, HasMixingMeasure):
            return super().mixing_mass(region)
        masses, means = mixing_mass(self.data, self.draws, region)
        return self._averaged(lambda _, variant: masses if variant is Variant.DRAWN else means, np.array(0), None)

    def count(self, region: Regions, replicates: float) -> PredictiveCount:
        expected = self.mass(region)
        if self._total_counts is not None:
            from scipy.stats import nbinom

            total, shape, rate = self._total_counts
            parts = nbinom(shape, rate / (rate + replicates * _share(expected.draws.ravel(), total)))
            return KnownCount(expected, replicates, lambda k: parts.pmf(k).mean(), lambda k: parts.cdf(k).mean())
        return mixture_count(expected, replicates, self.draws.likelihood)

    def expected_events(self) -> np.ndarray:
        """Each draw's expected size of a data set that is observed as the fitted one was."""
        return self.data.replicates * self._masses(self.reader.region(None), slice(0, 1))[:, 0]

    def contents(self) -> Sample | Seeded:
        return self.draws.sample

    def learned(self) -> dict[str, Estimate]:
        learned = sorted(self.draws.sample.parameters.items())
        estimates = {name: Estimate._of(np.asarray(values, np.float64), self.draws.fit) for name, values in learned}
        return named(estimates, self.coefficient_names())

    def constants(self) -> Mapping[str, object]:
        return self.draws.sample.constants

    def _no_event(self, regions: Regions, columns: slice) -> np.ndarray:
        """This is F(0, L). With a frailty it is the chance for a new subject, whose own is unknown."""
        return np.exp(self.draws.likelihood.log_factors(0, self._masses(regions, columns)))

    def _whole(self) -> Regions:
        """The region over which a density integrates to 1."""
        return self.reader.region(None)

    def light_tailed(self) -> bool:
        """Whether every mean is known to be finite."""
        return True

    @functools.cached_property
    def _total_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Each draw's gamma total with its shape and rate, if the family has such."""
        family = self.draws.family
        return self.draws.gather(type(family).total_count) if isinstance(family, HasGammaTotal) else None

    @functools.cached_property
    def _normaliser(self) -> np.ndarray:
        return self._masses(self._whole(), slice(0, 1), Variant.SHAPE_ONLY)

    def _rates(self, evaluate: Evaluate, layout: np.ndarray, labels: pd.Index, normalised: bool) -> Estimate:
        if normalised:
            return self._estimate(
                lambda columns: evaluate(columns, Variant.SHAPE_ONLY) / self._normaliser, layout, labels
            )
        return self._averaged(evaluate, layout, labels)

    def _averaged(self, evaluate: Evaluate, layout: np.ndarray, labels: pd.Index | None) -> Estimate:
        """Estimate something linear in the intensity, for which a model may have conditional means."""

        def drawn(columns: slice) -> np.ndarray:
            return evaluate(columns, Variant.DRAWN)

        if not isinstance(self.draws.family, RaoBlackwellised):
            return self._estimate(drawn, layout, labels)
        means = self._estimate(lambda columns: evaluate(columns, Variant.CONDITIONAL_MEAN), layout, labels)
        return RaoBlackwellisedEstimate(drawn, means)

    def _estimate(
        self,
        evaluate: Callable[[slice], np.ndarray],
        layout: np.ndarray,
        labels: pd.Index | None,
        support: Support = POSITIVE,
    ) -> Estimate:
        return Estimate(
            evaluate,
            self.draws.shape,
            layout,
            labels,
            fit=self.draws.fit,
            support=support,
            light_tailed=self.light_tailed(),
            block_values=self.block_values,
        )

    def _masses(self, regions: Regions, columns: slice, variant: Variant = Variant.DRAWN) -> np.ndarray:
        if regions.outline is None:
            return self._integrate(regions.pieces(columns), columns.stop - columns.start, variant)
        family = self.draws.family
        polygon = family.prepare_polygon(regions.outline, self.draws.sample.draws)
        return self.draws.gather(type(family).polygon_integral, polygon, variant=variant)[:, None]

    def _integrate(self, pieces: Pieces, owners: int, variant: Variant = Variant.DRAWN) -> np.ndarray:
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
        if self._total_counts is not None:  # Integrate the gamma total out, which leaves a negative binomial.
            (total, shape, rate), events = self._total_counts, counts.sum()
            share = _share(integral, total)
            log_likelihood = gammaln(shape + events) - gammaln(shape) - shape * np.log1p(share / rate)
            log_likelihood -= events * np.log(np.maximum(total, 1e-300) * (rate + share))
        for first in range(0, len(places), width):
            with np.errstate(divide="ignore"):
                log_likelihood += np.log(rates(places[first : first + width])) @ counts[first : first + width]
        return float(logsumexp(log_likelihood) - np.log(self.draws.size))


def _share(masses: np.ndarray, total: np.ndarray) -> np.ndarray:
    return masses / np.maximum(total, 1e-300)
