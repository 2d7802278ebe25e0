"""What `Posterior.check` returns."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Check:
    """A posterior predictive check, which `Posterior.check` returns.

    A `p_value` under about 0.05 says that the model misses something in the data. Such p-values are cautious: under a
    right model they gather near 0.5.

    Attributes:
        p_value: How often data from the model stray as far from it as the real data, in the worst of the statistics.
        p_values: A series with the same for each statistic by itself.
        method: `"time rescaling"` or `"quadrat counts"`.

    Example:
        >>> list(pp.fit(pp.datasets.coal()).check().p_values.index)
        ['total', 'trend', 'waits']
    """

    def __init__(
        self,
        method: str,
        names: Sequence[str],
        observed: np.ndarray,
        replicated: np.ndarray,
        draw: Callable[["Figure", pd.Series], None],
    ) -> None:
        # `observed` is (draws, statistics), and `replicated` (draws or 1, replicates, statistics).
        self.method, self._draw = method, draw
        centre, spread = replicated.mean(axis=1), np.maximum(replicated.std(axis=1), 1e-12)
        ours, theirs = ((observed - centre) / spread)[:, None], (replicated - centre[:, None]) / spread[:, None]
        size = replicated.shape[0] * replicated.shape[1]

        def share(passed: np.ndarray) -> np.ndarray:
            return (1 + size * passed.mean(axis=(0, 1))) / (1 + size)

        self.p_value = float(share(theirs.max(axis=2) >= ours.max(axis=2)))
        self.p_values = pd.Series(share(theirs >= ours), pd.Index(names, name="statistic"), name="p")

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the data's residuals beside what the model allows.

        Args:
            figure: An empty Matplotlib figure to draw in. The default opens one.

        Returns:
            The figure.

        Example:
            >>> figure = pp.fit(pp.datasets.coal()).check().plot()
        """
        if figure is None:
            import matplotlib.pyplot as plt

            figure = plt.figure(figsize=(9.5, 4), layout="constrained")
        self._draw(figure, self.p_values)
        figure.suptitle(f"Check by {self.method}: p = {self.p_value:.2g}", x=0.01, ha="left")
        return figure

    def __repr__(self) -> str:
        each = ", ".join(f"{name} {p:.2g}" for name, p in self.p_values.items())
        verdict = "The model misses something in the data." if self.p_value < 0.05 else "No misfit shows."
        return f"Check by {self.method}: p = {self.p_value:.2g} ({each}). {verdict}"


def dispersion(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Sum Pearson's terms over the last axis. The added 1 keeps a nearly empty cell from deciding alone."""
    return np.sum((counts - expected) ** 2 / (expected + 1), axis=-1)
