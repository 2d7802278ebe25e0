"""`Posterior.process`: the results of Lo (1982) that only a gamma process has."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.arguments import Intensity, Region, Seed, Times
from jaxpp.data.dataset import Dataset
from jaxpp.data.functions import evaluate
from jaxpp.data.interface import Data, unwrap
from jaxpp.data.line_data import LineData
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import TOLERANCE
from jaxpp.data.values import as_count, as_numbers
from jaxpp.posterior.estimates.closed_form import Masses
from jaxpp.posterior.estimates.estimate import Estimate, check_level
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.regions import LineReader, Regions

if TYPE_CHECKING:
    from jaxpp.posterior.posterior import Posterior


class Process:
    """The posterior intensity measure nu, for one replicate.

    A region is what `expected_count` takes, and None is the window. Regions are open below and closed above, except
    that an event on the window's own lower edge is inside.
    """

    def __init__(self, view: MeasureView, as_posterior: Callable[[MeasureView], "Posterior"]) -> None:
        self._view, self._closed_form, self._as_posterior = view, view.closed_form, as_posterior

    def update(self, new_data: Dataset) -> "Posterior":
        """Return the `Posterior` after further replicates, observed on the window or on a part of it.

        It equals a fit to all the data at once, under the same prior. A default scale stays as the first fit set it.
        """
        new = self._view.data.aligned(unwrap(new_data, "new_data"))
        updated = self._closed_form.updated(new)
        if isinstance(new, LineData) and isinstance(self._view.reader, LineReader):
            self._view.reader.covered(new.timeline.pieces(new.intervals), "new_data's window")
        return self._as_posterior(MeasureView(updated, self._view.shape, self._view.seed))

    def masses(self, regions: Sequence[Region | None]) -> Estimate:
        """Estimate the mass of each region in a list. The mean is the Bayes estimator, and draws are joint."""
        return self._view.mass(self._several(regions))

    def covariance(self, regions: Sequence[Region | None]) -> np.ndarray:
        """Return the covariance matrix of the masses of the regions in a list."""
        listed = self._several(regions)
        pieces = listed.pieces(slice(None))
        grid = self._closed_form.grid(pieces)
        (shape, scale), coverage = self._closed_form.cell_gammas(grid), grid.coverage(pieces, listed.layout.size)
        return coverage * (shape * scale**2) @ coverage.T

    def laplace(self, function: Intensity, region: Region | None = None, *, log: bool = False) -> float:
        """Return the mean of exp(-integral of `function` against nu), or its `log`. The function is not negative."""

        def integrand(positions: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return np.log1p(scale * evaluate(function, self._closed_form.places(positions), "function"))[:, None]

        value = -self._integral(region, integrand)
        return value if log else math.exp(value)

    def sample_paths(self, t: Times | None, size: int = 10, seed: Seed = 0) -> np.ndarray:
        """Draw `size` paths of the cumulative intensity at `t`, a row each."""
        view = MeasureView(self._closed_form, (1, as_count(size, "size")), generator(seed).integers(1 << 32, size=2))
        return view.mass(view.reader.up_to(t)).draws[0]

    def moment(self, order: ArrayLike, region: Region | None = None) -> float:
        """Return the Bayes estimator of the integral of x ** `order` against nu.

        In space, give an order for each axis. On a circle x is the phase, and for datetimes the time since the
        window's start.
        """
        orders, closed_form = [as_count(value, "order", minimum=0) for value in np.ravel(order)], self._closed_form
        if len(orders) != (axes := closed_form.atoms.shape[1]):
            raise ValueError(f"order must have one number for each of the {axes} axes.")

        def integrand(positions: np.ndarray, scale: np.ndarray) -> np.ndarray:
            data = closed_form.data
            if isinstance(data, LineData) and data.unit is not None:
                x = positions * data.timeline.length
            else:
                x = np.reshape(np.asarray(closed_form.places(positions)), positions.shape)
            return (scale * np.prod(x ** np.array(orders), axis=1))[:, None]

        return self._integral(region, integrand)

    def factorial_moment(self, order: int, region: Region | None = None) -> float:
        """Return the Bayes estimator of the factorial moment measure: the mean of nu(region) ** `order`."""
        powers = np.arange(1, as_count(order, "order") + 1)
        sums = Masses(self._closed_form, self._view.reader.region(region)).sums(lambda scale: scale[:, None] ** powers)
        moments = [1.0]
        for n in powers:  # The jth cumulant is (j - 1)! times the jth sum.
            moments.append(sum(math.perm(n - 1, j) * sums[j, 0, 0] * moments[n - 1 - j] for j in range(n)))
        return float(moments[-1])

    def convolution(self, other: "Posterior | Process", t: Times | None) -> np.ndarray:
        """Return the Bayes estimator of the convolution of nu with an independent `Posterior`'s, up to each `t`.

        That is the expected number of pairs, one event from each process, whose times sum to at most `t`.
        """
        ours, theirs = self._closed_form, getattr(getattr(other, "process", other), "_closed_form", None)
        if theirs is None or not all(map(_on_numbers, (ours.data, theirs.data))):
            raise ValueError("A convolution needs two GammaProcess fits to Events whose times are numbers on a line.")
        times = as_numbers(t, "t")
        return np.reshape(ours.convolved(theirs, times.ravel()), times.shape)[()]

    def wiener_band(
        self, t: Times | None, level: float = 0.95, *, one_sided: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `(lower, upper)` at `t`, of a band that holds the whole cumulative intensity with probability `level`.

        It is the limit for many events, has one width throughout, and so starts below 0. If `one_sided`, each limit
        holds alone with that probability.
        """
        from scipy import optimize, special

        check_level(level)
        if not isinstance(self._view.reader, LineReader):
            raise ValueError("The Wiener band is for Events. For Points, use `cumulative(t).band()`.")
        reader, k = self._view.reader, np.arange(-200, 201)
        regions = reader.up_to(t)
        pieces = regions.pieces(slice(None))
        if np.any(np.bincount(pieces.owner, pieces.weight * (pieces.upper - pieces.lower)) > 1 + TOLERANCE):
            raise ValueError("On a circle, the Wiener band covers one period from the window's start.")

        def shortfall(c: float) -> float:
            return float((-1.0) ** k @ (special.ndtr((2 * k + 1) * c) - special.ndtr((2 * k - 1) * c))) - level

        factor = special.ndtri((1 + level) / 2) if one_sided else optimize.brentq(shortfall, 0.05, 10, xtol=1e-13)
        mean, width = self._view.mass(regions).mean, factor * self._view.mass(reader.up_to_positions(np.ones(1))).sd[0]
        return mean - width, mean + width

    def _several(self, regions: Sequence[Region | None]) -> Regions:
        if not len(regions):
            raise ValueError("regions must be a list with at least one region.")
        return Regions.several([self._view.reader.region(region) for region in regions])

    def _integral(self, region: Region | None, integrand: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
        return float(
            self._closed_form.integral(self._view.reader.region(region).pieces(slice(None)), 1, integrand)[0, 0]
        )


def _on_numbers(data: Data) -> bool:
    return isinstance(data, LineData) and not (data.unit or data.period)
