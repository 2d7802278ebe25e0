"""`Posterior.evidence`: the marginal likelihood of a model with independent bins."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpp.data.values import as_count
from jaxpp.models.closed_form import ClosedFormSteps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BinEvidence:
    """Equation (6) of Gugushvili et al., in logs and without the term Tn, which no choice of prior affects."""

    def __init__(self, closed_form: ClosedFormSteps) -> None:
        self._closed_form = closed_form

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each binning in the posterior: its `log_evidence`, `probability` and prior `rate`."""
        return self._closed_form.evidence_table()

    def by_bins(self, counts: ArrayLike | None = None) -> pd.Series:
        """Return the log evidence for `counts` of equal bins; by default from 1 to 50, or twice the fitted count."""
        if counts is None:
            counts = range(1, max(50, min(2 * self._closed_form.bins.max(), 2048)) + 1)
        index = pd.Index([as_count(count, "A bin count") for count in np.ravel(counts)], name="bins")
        return pd.Series(self._closed_form.log_evidence(index.to_numpy()), index, name="log_evidence")

    def plot(self, ax: "Axes | None" = None, counts: ArrayLike | None = None) -> "Axes":
        """Draw the log evidence against the bin count, and mark the highest."""
        from jaxpp.posterior.plots.curve import BLUE, new_axes

        ax, values = ax or new_axes(), self.by_bins(counts).dropna()
        ax.plot(values.index, values, color=BLUE, marker=".", markersize=5, linewidth=1)
        ax.axvline(values.idxmax(), color="0.4", linewidth=0.8, linestyle="--", label=f"Highest at {values.idxmax()}")
        ax.set(xlabel="Number of bins", ylabel="Log evidence")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize="small")
        return ax
