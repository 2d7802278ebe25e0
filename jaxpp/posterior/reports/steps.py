"""`Posterior.steps`: what Arjas and Heikkinen (1997) report about random step functions."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Seed, Times
from jaxpp.data.thinning import generator
from jaxpp.data.values import as_count
from jaxpp.models import binning
from jaxpp.models.protocols import HasRandomSteps
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Steps:
    """Reports on the steps of a `VoronoiSteps` fit, in the data's units. It is `Posterior.steps`.

    Example:
        >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
    """

    def __init__(self, curve: Curve, diagnostics: Mapping[str, object]) -> None:
        self._curve, self._diagnostics, self._line = curve, diagnostics, curve.line

    def cell_distribution(self) -> pd.Series:
        """Compute the posterior distribution of the number of steps, or cells.

        Returns:
            A series of probabilities, indexed by the number of cells from 1.

        Example:
            >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
            >>> print(steps.cell_distribution().sum().round(6))
            1.0
        """
        counts = np.bincount(self._curve.draws.sample.parameters["cells"].ravel().astype(int))[1:]
        return pd.Series(counts / counts.sum(), pd.RangeIndex(1, len(counts) + 1, name="cells"), name="probability")

    def realisations(self, size: int = 4, seed: Seed = 0) -> list[pd.DataFrame]:
        """Pick single step functions from the posterior.

        Args:
            size: How many to pick.
            seed: An integer or a JAX key.

        Returns:
            A list of `size` frames, each with a row for each step.

        Example:
            >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
            >>> list(steps.realisations(2)[0].columns)
            ['start', 'end', 'intensity']
        """
        draws, frames = self._curve.draws, []
        for index in generator(seed).choice(draws.size, as_count(size, "size"), replace=size > draws.size):
            one = draws.one(int(index))
            cuts = np.union1d(self._curve.reach, next(self._jumps(one)))
            cuts = cuts[np.isfinite(cuts)]
            rates = one.intensity((cuts[1:] + cuts[:-1]) / 2)[0] / self._line.length
            times = self._line.label(cuts)
            frames.append(pd.DataFrame({"start": times[:-1], "end": times[1:], "intensity": rates}))
        return frames

    def jump_probability(self, bins: int | Times = 100) -> pd.Series:
        """Compute the posterior probability that the rate jumps within each of some intervals.

        Args:
            bins: A number of equal intervals, or a list of their edges.

        Returns:
            A series of probabilities, indexed by the intervals' middles.

        Example:
            >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
            >>> print(steps.jump_probability([1860, 1880, 1900, 1920]).idxmax())
            1890.0
        """
        checked = binning.check_bins(bins, ())
        if isinstance(checked, int):
            edges = np.linspace(self._curve.reach[0], self._curve.reach[1], checked + 1)
        else:
            edges = self._line.locate(checked, "bins", fold=False)
        hits = np.zeros(len(edges) + 1)
        for jumps in self._jumps(self._curve.draws):
            index = np.searchsorted(edges, np.sort(jumps, axis=1), side="right")
            hits += np.bincount(index[np.diff(index, prepend=-1) > 0], minlength=len(hits))
        middles = self._curve.reader.labels((edges[1:] + edges[:-1]) / 2)
        return pd.Series(hits[1:-1] / self._curve.draws.size, middles, name="probability")

    def step_lengths(self, x: Times | None = None) -> pd.DataFrame:
        """Compute how far the step around each time reaches, which shows how much the fit smooths there.

        Args:
            x: A list of times. The default is a grid.

        Returns:
            A frame with a row for each time. It has the mean distances to the step's `left` and `right` ends, and their
            sum, `length`.

        Example:
            >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
            >>> steps.step_lengths([1860, 1900]).shape
            (2, 3)
        """
        positions = self._curve.grid()[1] if x is None else self._curve.reader.locate(x, "x").ravel()
        totals = np.zeros((len(positions), 2))
        for edges in _edges(self._curve.draws):
            rows, last = np.arange(len(edges)), np.isfinite(edges).sum(axis=1) - 2
            for total, position in zip(totals, positions, strict=True):
                at = position - np.floor(position - edges[:, 0]) if self._line.period else np.full(len(edges), position)
                cell = np.clip(np.sum(edges <= at[:, None], axis=1) - 1, 0, last)
                total += np.sum(at - edges[rows, cell]), np.sum(edges[rows, cell + 1] - at)
        left, right = totals.T * self._line.length / self._curve.draws.size
        return pd.DataFrame(
            {"left": left, "right": right, "length": left + right}, self._curve.reader.labels(positions)
        )

    def acceptance(self) -> pd.Series:
        """Report how often the sampler's proposals were accepted.

        Returns:
            A series of acceptance rates, indexed by the kind of move.

        Example:
            >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
            >>> print(steps.acceptance().between(0, 1).all())
            True
        """
        rates = {
            name.removesuffix("_acceptance"): rate for name, rate in self._diagnostics.items() if "_acceptance" in name
        }
        return pd.Series(rates, name="acceptance").rename_axis("move")

    def running_mean(self, x: Times, chain: int | None = None) -> pd.DataFrame:
        """Show how the estimate of the mean intensity at one time settles as draws are added.

        Args:
            x: One time.
            chain: The number of one chain, from 0. The default averages over all of them.

        Returns:
            A frame with a row for each number of draws. `lower` and `upper` lie two Monte Carlo standard errors from
            `mean`, by Geyer's initial monotone sequence. They say nothing of the posterior's spread.

        Example:
            >>> steps = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps
            >>> list(steps.running_mean(1900).columns)
            ['mean', 'lower', 'upper']
        """
        from numpyro.diagnostics import effective_sample_size

        draws = self._curve.rate(x).draws
        if draws.ndim != 2:
            raise ValueError("running_mean takes one time.")
        draws = draws if chain is None else draws[[chain]]
        count = pd.RangeIndex(1, draws.shape[1] + 1, name="draws")
        mean = np.cumsum(draws.mean(axis=0)) / count.to_numpy()
        error = draws.std() * np.sqrt(draws.shape[1] / effective_sample_size(draws) / count.to_numpy())
        return pd.DataFrame({"mean": mean, "lower": mean - 2 * error, "upper": mean + 2 * error}, count)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw realisations, jump probabilities, step lengths, the number of cells, and running means.

        Args:
            figure: An empty Matplotlib figure to draw in. The default opens one.

        Returns:
            The figure.

        Example:
            >>> figure = pp.fit(pp.datasets.coal(), pp.VoronoiSteps()).steps.plot()
        """
        from jaxpp.posterior.plots.steps import StepTables, plot_steps

        running = [(time, self.running_mean(time)) for time in self._line.label(np.array([1 / 3, 2 / 3]))]
        tables = self.realisations(), self.jump_probability(), self.step_lengths(), self.cell_distribution()
        return plot_steps(StepTables(*tables, running), self._curve, figure)

    def _jumps(self, draws: Draws) -> Iterator[np.ndarray]:
        """Yield blocks with a row a draw: where its level changes, padded with infinity."""
        for edges in _edges(draws):
            size = np.isfinite(edges).sum(axis=1, keepdims=True) - 1
            number = np.arange(edges.shape[1])
            real = (number < size) & (size > 1) & ((number > 0) | bool(self._line.period))
            finite = np.where(real, edges, 0)
            yield np.where(real, finite % 1 if self._line.period else finite, np.inf)


def _edges(draws: Draws) -> Iterator[np.ndarray]:
    assert isinstance(draws.family, HasRandomSteps)
    return draws.blocks(type(draws.family).step_edges)
