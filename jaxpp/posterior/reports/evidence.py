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
    """The evidence, or marginal likelihood, of each number of bins. It is `Posterior.evidence`.

    Its values are logs. They leave out a constant, the total exposure, which no choice of prior affects.

    Example:
        >>> evidence = pp.fit(pp.datasets.coal(), pp.IndependentGamma()).evidence
    """

    def __init__(self, closed_form: ClosedFormSteps) -> None:
        self._closed_form = closed_form

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the bin counts that the posterior averages over.

        Returns:
            A frame with a row for each bin count, with its `log_evidence`, its `probability`, and the prior's `rate`.

        Example:
            >>> from numpyro.distributions import Poisson
            >>> post = pp.fit(pp.datasets.coal(), pp.IndependentGamma(bins=Poisson(5)))
            >>> print(post.evidence.to_frame()["probability"].sum().round(6))
            1.0
        """
        return self._closed_form.evidence_table()

    def by_bins(self, counts: ArrayLike | None = None) -> pd.Series:
        """Compute the log evidence for any numbers of equal bins.

        Args:
            counts: A list of bin counts. The default runs from 1 to 50, or to twice the fitted count if that is more.

        Returns:
            A series of the log evidence, indexed by the bin count.

        Example:
            >>> evidence = pp.fit(pp.datasets.coal(), pp.IndependentGamma()).evidence
            >>> print(evidence.by_bins([1, 3, 30]).idxmax())
            3
        """
        if counts is None:
            counts = range(1, max(50, min(2 * self._closed_form.bins.max(), 2048)) + 1)
        index = pd.Index([as_count(count, "A bin count") for count in np.ravel(counts)], name="bins")
        return pd.Series(self._closed_form.log_evidence(index.to_numpy()), index, name="log_evidence")

    def plot(self, ax: "Axes | None" = None, counts: ArrayLike | None = None) -> "Axes":
        """Draw the log evidence against the bin count, and mark the highest.

        Args:
            ax: The Matplotlib axes to draw on. The default opens a figure.
            counts: A list of bin counts, as for `by_bins`.

        Returns:
            The axes.

        Example:
            >>> ax = pp.fit(pp.datasets.coal(), pp.IndependentGamma()).evidence.plot()
        """
        from jaxpp.posterior.plots.curve import BLUE, new_axes

        ax, values = ax or new_axes(), self.by_bins(counts).dropna()
        ax.plot(values.index, values, color=BLUE, marker=".", markersize=5, linewidth=1)
        ax.axvline(values.idxmax(), color="0.4", linewidth=0.8, linestyle="--", label=f"Highest at {values.idxmax()}")
        ax.set(xlabel="Number of bins", ylabel="Log evidence")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize="small")
        return ax
