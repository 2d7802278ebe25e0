"""The evidence (6) of Gugushvili et al. for a binning, and the search over bin counts."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxpp.data.line_data import LineData
from jaxpp.errors import ConvergenceWarning, DataError
from jaxpp.hyperparameters import support_bounds
from jaxpp.models.binning import evidence_rate, fine_count
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.priors import Distribution

_FIRST_SEARCH, _OPEN_SEARCH, _LONGEST_SEARCH = 64, 2048, 10_000
NEGLIGIBLE = 36.0  # in log probability: under float64's resolution


class Binning(NamedTuple):
    """One choice of bins, on the unit interval."""

    edges: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    shape: float
    rate: float


def log_marginal(
    shape: float | np.ndarray, rate: float | np.ndarray, counts: np.ndarray, exposure: np.ndarray
) -> float:
    """Integrate the Poisson likelihood against independent gamma levels."""
    from scipy.special import gammaln

    terms = gammaln(shape + counts) - gammaln(shape) - shape * np.log1p(exposure / rate)
    return float(np.sum(terms - counts * np.log(rate + exposure)))


class Evidence:
    """Bins one data set in many ways. A `rate` of None solves equation (7) for each."""

    def __init__(self, data: LineData, shape: float, rate: float | None) -> None:
        self.data, self.shape, self.rate = data, shape, rate
        self.known: dict[int, float] = {}

    def binning(self, edges: np.ndarray | int) -> Binning:
        """Count the events between `edges`, or in that many equal bins."""
        if isinstance(edges, np.ndarray):
            counts, exposure = self.data.histogram(edges)
        else:
            edges = np.linspace(0, 1, edges + 1)
            counts, exposure = self.data.histogram(edges, self._ordered)
        length = self.data.timeline.length
        rate = evidence_rate(self.shape, counts, exposure) if self.rate is None else self.rate / length
        return Binning(edges, counts, exposure, self.shape, rate)

    def of(self, binning: Binning) -> float:
        """Return the log evidence in the user's units, without the term Tn that no choice affects."""
        value = log_marginal(binning.shape, binning.rate, binning.counts, binning.exposure)
        return value - len(self.data) * float(np.log(self.data.timeline.length))

    def at(self, counts: np.ndarray) -> np.ndarray:
        """Return the log evidence for each count of equal bins; NaN where they would split an interval of counts."""
        for count in map(int, counts):
            if count not in self.known:
                try:
                    self.known[count] = self.of(self.binning(count))
                except DataError:
                    self.known[count] = np.nan
        return np.array([self.known[count] for count in counts])

    def best(self) -> int:
        """Return the bin count with the highest evidence, among those with at least one event a bin on average.

        Far beyond that, independent levels average out and the evidence tends to that of a known constant rate.
        """
        last = int(np.clip(len(self.data), 1, _OPEN_SEARCH))
        counts, scores = self._search(np.zeros_like, 1, last, _FIRST_SEARCH, margin=15)
        return int(counts[np.nanargmax(scores)])

    def best_following_events(self) -> Binning:
        """Return the binning with the highest evidence, among those that come from halving the fullest bin."""
        counts = np.unique(np.geomspace(1, fine_count(len(self.data)), 24).round().astype(int))
        edges, candidates = np.array([0.0, 1.0]), []
        for count in counts:
            edges = self.data.occupied.halve_fullest(edges, count)
            candidates.append(self.binning(edges))
        return max(candidates, key=self.of)

    def under(self, prior: Distribution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the counts that matter under a prior, cut off at 1, with their log prior and log posterior."""
        lowest, highest = (float(bound) for bound in support_bounds(prior))
        if _LONGEST_SEARCH < highest < np.inf:
            raise ValueError(
                f"The prior on bins reaches {highest:,.0f}; at most {_LONGEST_SEARCH:,} can be enumerated."
            )
        everything = np.arange(1, _LONGEST_SEARCH + 1)
        with jax.enable_x64(True):
            inside = np.clip(everything, lowest, highest).astype(int)
            log_prior = np.where(inside == everything, np.asarray(prior.log_prob(as_leaf(inside)), float), -np.inf)
        log_prior[log_prior < -1e30] = -np.inf  # NumPyro 0.21 gives the lowest float as the log of a zero.
        if not log_prior.max() > -np.inf:
            raise ValueError(f"The prior on bins gives no probability to any count from 1 to {_LONGEST_SEARCH:,}.")
        bulk = np.cumsum(np.exp(log_prior - log_prior.max()))
        reach = int(highest) if highest < np.inf else 2 * int(np.searchsorted(bulk, 0.999 * bulk[-1]) + 1)
        last = int(min(highest, _LONGEST_SEARCH))
        counts, scores = self._search(
            lambda counts: log_prior[counts - 1], int(max(lowest, 1)), last, reach, NEGLIGIBLE, highest
        )
        for count in counts[np.isnan(scores)][:1]:
            self.binning(int(count))  # Raises the reason.
        possible = scores > -np.inf
        return counts[possible], log_prior[counts[possible] - 1], scores[possible] - scores.max()

    def _search(
        self,
        log_prior: Callable[[np.ndarray], np.ndarray],
        first: int,
        last: int,
        reach: int,
        margin: float,
        highest: float = np.inf,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Score counts up to `reach`, and double it until all of the upper half lies `margin` under the best."""
        while True:
            counts = np.arange(first, min(reach, last) + 1)
            scores = np.array(log_prior(counts), float)
            scores[scores > -np.inf] += self.at(counts[scores > -np.inf])
            top = np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf)
            lead = top.max() - top[len(top) // 2 :].max() if top.max() > -np.inf else 0
            if lead > margin or reach >= last:
                if 32 <= last < highest and lead == 0 and self.data.counts is None:
                    message = f"The evidence still favours many bins at {last:,}, where the search ends."
                    warnings.warn(f"{message} Tied times do this; choose `bins`.", ConvergenceWarning, 2)
                return counts, scores
            reach *= 2

    @cached_property
    def _ordered(self) -> np.ndarray | None:
        return self.data.ordered() if self.data.counts is None else None
