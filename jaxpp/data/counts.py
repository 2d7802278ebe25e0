"""Counts in consecutive intervals: checking them, putting them into bins, and testing their dispersion."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpp.data.effort import read_weights
from jaxpp.data.timeline import TOLERANCE
from jaxpp.data.values import as_array, as_column, as_numbers, column_name, refuse_rows, same_length

_FEWEST_TO_JUDGE = 8  # intervals
_NARROWEST_BIN = 0.75  # of an interval's width, where intervals do not line up from one period to the next
_LEAST_DISPERSION, _LARGEST_TERM = 1.5, 7.0
_SUPPRESSED = re.compile(
    r"(<=?|\u2264|under|less than|fewer than) ?\d+|\d ?(-|\u2013|to) ?\d\d?|\*+|\[?[csx]\]?|suppr.*"
)


def read_counts(
    counts: Any, exposure: object, exposure_name: str = "exposure", *, corrections: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the checked counts, and each one's exposure if any was given. Without exposure a count may be missing.

    With `corrections`, a count may be below 0.
    """
    name, weights = column_name(counts, "counts"), None
    masked = np.ma.isMaskedArray(counts)
    values = as_column(as_array(counts.astype(float).filled(np.nan) if masked else counts, name), name)
    missing = pd.isna(values)
    if exposure is not None:
        other = column_name(exposure, exposure_name)
        weights = read_weights(exposure, other)
        weights = as_column(weights, other) if weights.ndim else np.full(len(values), weights)
        same_length(name, values, other, weights)
        values, missing = np.where(missing & (weights == 0), 0, values), missing & (weights > 0)
    remedy = "If those intervals were not observed, give them an `exposure` of 0, and the others 1 or their own."
    refuse_rows(missing, name, "is masked" if masked else "is missing", remedy)
    if values.dtype.kind in "OU":
        remedy = (
            "Removing those rows biases the rate upwards, since they are the small counts. Put the middle of their "
            "range there, such as 2 or 3 for <5, and fit again with its ends to see how much that matters."
        )
        hidden = [isinstance(value, str) and _SUPPRESSED.fullmatch(value.strip().lower()) for value in values]
        refuse_rows(np.array(hidden, bool), name, "is suppressed", remedy, values)
    totals = as_numbers(values, name)
    remedy = "If those are corrections of earlier counts, add the counts up into weeks or longer intervals."
    refuse_rows((totals < 0) & (not corrections), name, "is negative", remedy, totals)
    refuse_rows(totals % 1 != 0, name, "is not a whole number", "Pass counts, not rates.", totals)
    if weights is not None:
        remedy = "An exposure of 0 means that nothing could be seen. Correct the exposure or the count."
        refuse_rows((totals > 0) & (weights == 0), name, "is above 0 with no exposure", remedy, totals)
    return totals, weights


class Counted(NamedTuple):
    """The intervals on the unit interval. On a circle, `upper` passes 1 where an interval wraps round."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    weights: np.ndarray  # exposure per unit of length, with the replicates
    closed: bool

    @property
    def exposure(self) -> np.ndarray:
        return self.weights * (self.upper - self.lower)

    def own_edges(self) -> np.ndarray | None:
        """Return the edges that all intervals share, or None if those of different periods overlap in part."""
        if not self.closed:
            return np.append(self.lower, self.upper[-1])
        known = np.unique([0, *self.lower, *self.upper[self.upper < 1]])
        known = np.append(known[(np.diff(known, prepend=-1) > TOLERANCE) & (known < 1 - TOLERANCE)], 1)
        cuts = np.searchsorted(known, self.upper - TOLERANCE) - np.searchsorted(known, self.lower + TOLERANCE)
        return None if cuts.any() else known

    def finest_edges(self) -> np.ndarray:
        """Return the intervals' own edges, or else those of equal bins that are about as wide as an interval."""
        if (known := self.own_edges()) is not None:
            return known
        return np.linspace(0, 1, 1 + max(1, int(1 / np.quantile(self.upper - self.lower, 0.9) + 0.25)))

    def splitting(self, edges: np.ndarray) -> np.ndarray:
        """Return those of the bins' edges that would split an interval."""
        if (known := self.own_edges()) is None:
            return edges[1:][np.diff(edges) < _NARROWEST_BIN * np.median(self.upper - self.lower)]
        wanted = np.clip(edges, 0, 1)
        return wanted[known[np.searchsorted(known, wanted - TOLERANCE)] > wanted + TOLERANCE]

    def bin_of(self, edges: np.ndarray) -> np.ndarray:
        """Each interval counts wholly in the bin that holds its middle."""
        return np.searchsorted(edges[1:-1], (self.lower + self.upper) / 2 % 1, side="right")

    def in_bins(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's count and exposure."""
        which, bins = self.bin_of(edges), len(edges) - 1
        return np.bincount(which, self.counts, bins), np.bincount(which, self.exposure, bins)


def dispersion_factor(counted: Counted) -> float | None:
    """Return the counts' variance over that of Poisson counts, if it is clearly above 1.

    Each count is compared with its two neighbours, or on a circle with the counts at its phase. Given their total it is
    binomial, so its squared residual has a mean of 1. Large counts weigh more in the variance of a total, and so they
    do in the factor.
    """
    seen = counted.weights > 0
    counts, exposure = counted.counts[seen], counted.exposure[seen]
    if len(counts) < _FEWEST_TO_JUDGE:
        return None
    if counted.closed:
        which = counted.bin_of(counted.finest_edges())[seen]
        total, whole = (np.bincount(which, each)[which] for each in (counts, exposure))
    else:
        total, whole = (np.convolve(each, np.ones(3), "valid") for each in (counts, exposure))
        counts, exposure = counts[1:-1], exposure[1:-1]
    share = exposure / whole
    used = (total > 0) & (share < 1 - 1e-9)
    variances = (total * share * (1 - share))[used]
    terms = (counts - total * share)[used] ** 2 / variances
    if not len(capped := np.minimum(terms, _LARGEST_TERM)[total[used] > 1]):
        return None
    is_clear = capped.mean() >= max(_LEAST_DISPERSION, 1 + 8 / len(capped) ** 0.5)
    if counted.closed:
        factor, error = (
            np.average(terms, weights=variances),
            np.sum(2 * variances**2 + variances) ** 0.5 / variances.sum(),
        )
        is_clear |= factor >= max(_LEAST_DISPERSION, 1 + 8 * error)
    else:  # A few real jumps must decide nothing, so large terms stay capped.
        cap = max(_LARGEST_TERM, 5 * np.quantile(terms, 0.9, weights=variances, method="inverted_cdf"))
        factor = np.average(np.minimum(terms, cap), weights=variances)
    return float(max(factor, capped.mean())) if is_clear else None


def overdispersion(counted: Counted) -> list[str]:
    """Warn if the counts vary clearly more than Poisson counts would, and say what that does to the intervals."""
    if (factor := dispersion_factor(counted)) is None:
        return []
    finding = (
        f"from one period to the next they vary {factor:.1f} times as much as Poisson counts would, as a trend or "
        "noise makes them. The curve follows some of that noise"
        if counted.closed
        else f"from one interval to the next they vary {factor:.1f} times as much as Poisson counts would. Unless the "
        "rate itself changes that fast, the curve follows the noise"
    )
    return [
        f"The counts are overdispersed: {finding}, and its intervals are too narrow by a factor of about "
        f"{factor**0.5:.1f}. Fit Additive(), whose counts are negative binomial"
        + (", with the period as a Cycle." if counted.closed else ", and add a Cycle for any season.")
    ]
