"""`Posterior.process`: the results of Lo (1982) that only a gamma process has."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.data.functions import evaluate
from jaxpp.data.line import Line
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import TOLERANCE
from jaxpp.data.values import as_count, as_numbers
from jaxpp.models.gamma_process.convolution import convolve
from jaxpp.models.gamma_process.model import refuse_counts
from jaxpp.posterior.estimate import Estimate, check_level
from jaxpp.posterior.exact import Masses
from jaxpp.posterior.measure import MeasureView
from jaxpp.posterior.regions import Regions


class Process:
    """The posterior intensity measure nu, for one replicate.

    A region is what `expected_count` takes, and None is the window. Regions are open below and closed above, except
    that an event on the window's own lower edge is inside.
    """

    def __init__(self, view: MeasureView, wrap: Callable[[MeasureView], Any]) -> None:
        self._view, self._law, self._wrap = view, view.law, wrap

    def update(self, new_data: Any) -> Any:
        """Return the `Posterior` after further replicates, observed on the window or on a part of it.

        It equals a fit to all the data at once, under the same prior. A default scale stays as the first fit set it.
        """
        new = self._view.data._reread(new_data)
        refuse_counts(new)
        if isinstance(new, Line):
            self._view.reader.covered(new._timeline.pieces(new._intervals), "new_data's window")
        return self._wrap(MeasureView(self._law.updated(new), self._view.shape, self._view.seed))

    def masses(self, regions: Any) -> Estimate:
        """Estimate the mass of each region in a list. The mean is the Bayes estimator, and draws are joint."""
        return self._view.mass(self._several(regions))

    def covariance(self, regions: Any) -> np.ndarray:
        """Return the covariance matrix of the masses of the regions in a list."""
        listed = self._several(regions)
        pieces = listed.pieces(slice(None))
        grid = self._law.grid(pieces)
        (shape, scale), coverage = self._law.cell_gammas(grid), grid.coverage(pieces, listed.layout.size)
        return coverage * (shape * scale**2) @ coverage.T

    def laplace(self, function: Any, region: Any = None, *, log: bool = False) -> float:
        """Return the mean of exp(-integral of `function` against nu), or its `log`. The function is not negative."""

        def integrand(positions: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return np.log1p(scale * evaluate(function, self._law.places(positions), "function"))[:, None]

        value = -self._integral(region, integrand)
        return value if log else math.exp(value)

    def sample_paths(self, t: Any, size: int = 10, seed: Any = 0) -> np.ndarray:
        """Draw `size` paths of the cumulative intensity at `t`, a row each."""
        view = MeasureView(self._law, (1, as_count(size, "size")), generator(seed).integers(1 << 32, size=2))
        return view.mass(view.reader.up_to(t)).draws[0]

    def moment(self, order: Any, region: Any = None) -> float:
        """Return the Bayes estimator of the integral of x ** `order` against nu.

        In space, give an order for each axis. On a circle x is the phase, and for datetimes the time since the
        window's start.
        """
        orders, law = [as_count(value, "order", minimum=0) for value in np.ravel(order)], self._law
        if len(orders) != law.axes:
            raise ValueError(f"order must have one number for each of the {law.axes} axes.")

        def integrand(positions: np.ndarray, scale: np.ndarray) -> np.ndarray:
            dated = isinstance(law.data, Line) and law.data.unit is not None
            x = positions * law.domain.length if dated else law.places(positions).reshape(positions.shape)
            return (scale * np.prod(x ** np.array(orders), axis=1))[:, None]

        return self._integral(region, integrand)

    def factorial_moment(self, order: int, region: Any = None) -> float:
        """Return the Bayes estimator of the factorial moment measure: the mean of nu(region) ** `order`."""
        powers = np.arange(1, as_count(order, "order") + 1)
        sums = Masses(self._law, self._view.reader.region(region)).sums(lambda scale: scale[:, None] ** powers)
        moments = [1.0]
        for n in powers:  # The jth cumulant is (j - 1)! times the jth sum.
            moments.append(sum(math.perm(n - 1, j) * sums[j, 0, 0] * moments[n - 1 - j] for j in range(n)))
        return float(moments[-1])

    def convolution(self, other: Any, t: Any) -> np.ndarray:
        """Return the Bayes estimator of the convolution of nu with an independent `Posterior`'s, up to each `t`.

        That is the expected number of pairs, one event from each process, whose times sum to at most `t`.
        """
        laws = [self._law, getattr(getattr(other, "process", other), "_law", None)]
        if not all(law and isinstance(law.data, Line) and not (law.data.unit or law.data.period) for law in laws):
            raise ValueError("A convolution needs two GammaProcess fits to Events whose times are numbers on a line.")
        times = as_numbers(t, "t")
        return np.reshape(convolve(self._law, laws[1], times.ravel()), times.shape)[()]  # type: ignore[arg-type]

    def wiener_band(self, t: Any, level: float = 0.95, *, one_sided: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return `(lower, upper)` at `t`, of a band that holds the whole cumulative intensity with probability `level`.

        It is the limit for many events, has one width throughout, and so starts below 0. If `one_sided`, each limit
        holds alone with that probability.
        """
        from scipy import optimize, special

        check_level(level)
        if not isinstance(self._view.data, Line):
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

    def _several(self, regions: Any) -> Regions:
        if not len(regions):
            raise ValueError("regions must be a list with at least one region.")
        return Regions.several([self._view.reader.region(region) for region in regions])

    def _integral(self, region: Any, integrand: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
        return float(self._law.integral(self._view.reader.region(region).pieces(slice(None)), 1, integrand)[0, 0])
