"""`Posterior.evidence`: the marginal likelihood of a model with independent bins."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpp.data.values import as_count
from jaxpp.models.independent_gamma.law import BinnedLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BinEvidence:
    """Equation (6) of Gugushvili et al., in logs and without the term Tn, which no choice of prior affects."""

    def __init__(self, law: BinnedLaw) -> None:
        self._law = law

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each binning in the posterior: its `log_evidence`, `probability` and prior `rate`."""
        law, length = self._law, self._law.evidence.data._timeline.length
        rows = [
            (law.evidence.of(b), weight, b.rate * length) for b, weight in zip(law.binnings, law.weights, strict=True)
        ]
        return pd.DataFrame(rows, pd.Index(law.bins, name="bins"), ["log_evidence", "probability", "rate"])

    def by_bins(self, counts: Any = None) -> pd.Series:
        """Return the log evidence for `counts` of equal bins; by default from 1 to 50, or twice the fitted count."""
        if counts is None:
            counts = range(1, max(50, min(2 * self._law.bins.max(), 2048)) + 1)
        index = pd.Index([as_count(count, "A bin count") for count in np.ravel(counts)], name="bins")
        return pd.Series(self._law.evidence.at(index.to_numpy()), index, name="log_evidence")

    def plot(self, ax: "Axes | None" = None, counts: Any = None) -> "Axes":
        """Draw the log evidence against the bin count, and mark the highest."""
        from jaxpp.posterior.plot_curve import BLUE, new_axes

        ax, values = ax or new_axes(), self.by_bins(counts).dropna()
        ax.plot(values.index, values, color=BLUE, marker=".", markersize=5, linewidth=1)
        ax.axvline(values.idxmax(), color="0.4", linewidth=0.8, linestyle="--", label=f"Highest at {values.idxmax()}")
        ax.set(xlabel="Number of bins", ylabel="Log evidence")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize="small")
        return ax
