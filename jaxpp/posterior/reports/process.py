"""`Posterior.process`: the results of Lo (1982) that only a gamma process has."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.arguments import Intensity, Region, Seed, Times
from jaxpp.data.dataset import Dataset
from jaxpp.data.functions import evaluate
from jaxpp.data.interface import Data, checksum, unwrap
from jaxpp.data.line_data import LineData
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import TOLERANCE
from jaxpp.data.values import as_count, as_numbers
from jaxpp.posterior.estimates.closed_form import Masses
from jaxpp.posterior.estimates.estimate import Estimate, check_level
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.regions import LineReader, Regions

Posterior = TypeVar("Posterior")  # the class that holds a `Process`, and so cannot be imported here


class Process(Generic[Posterior]):
    """Exact results for a `GammaProcess` fit. It is `Posterior.process`.

    The *mass* of a region is its expected number of events in one replicate, and the *measure* gives every region its
    mass. A region is what `expected_count` takes, and None is the window. Regions are open below and closed above,
    except that an event on the window's own lower edge is inside.

    Example:
        >>> process = pp.fit(pp.datasets.coal(), pp.GammaProcess()).process
    """

    def __init__(self, view: MeasureView, as_posterior: Callable[[MeasureView], Posterior]) -> None:
        self._view, self._closed_form, self._as_posterior = view, view.closed_form, as_posterior

    def update(self, new_data: Dataset) -> Posterior:
        """Add further replicates to the fit, without fitting the earlier ones again.

        Args:
            new_data: Data that were observed on the window, or on a part of it.

        Returns:
            The posterior of a fit to all the data at once, under the same prior. A default scale stays as the first fit
            set it.

        Example:
            >>> first = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> both = first.process.update(pp.Events([3, 4], (0, 10)))
            >>> print(both.expected_count().mean.round(3))  # (1 + 5 events) / (1 + 2 replicates)
            2.0
        """
        new = self._view.data.aligned(unwrap(new_data, "new_data"))
        updated = self._closed_form.updated(new)
        if isinstance(new, LineData) and isinstance(self._view.reader, LineReader):
            self._view.reader.covered(new.timeline.pieces(new.intervals), "new_data's window")
        # The new data take the place of the old in the seed, as they would in a fit to all of them at once.
        seed = self._view.seed ^ checksum(self._view.data) ^ checksum(updated.data)
        return self._as_posterior(MeasureView(updated, self._view.shape, seed))

    def masses(self, regions: Sequence[Region | None]) -> Estimate:
        """Estimate the masses of several regions together, so that their draws can be compared.

        Args:
            regions: A list of `m` regions.

        Returns:
            An estimate of shape `(m,)`.

        Example:
            >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> post.process.masses([(0, 5), (5, 10)]).mean
            array([1.25, 0.75])
        """
        return self._view.mass(self._several(regions))

    def covariance(self, regions: Sequence[Region | None]) -> np.ndarray:
        """Compute the posterior covariances of the masses of several regions.

        Args:
            regions: A list of `m` regions.

        Returns:
            A matrix of shape `(m, m)`. Regions that do not overlap are independent.

        Example:
            >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> post.process.covariance([(0, 5), (5, 10)])
            array([[0.625, 0.   ],
                   [0.   , 0.375]])
        """
        listed = self._several(regions)
        pieces = listed.pieces(slice(None))
        grid = self._closed_form.grid(pieces)
        (shape, scale), coverage = self._closed_form.cell_gammas(grid), grid.coverage(pieces, listed.layout.size)
        return coverage * (shape * scale**2) @ coverage.T

    def laplace(self, function: Intensity, region: Region | None = None, *, log: bool = False) -> float:
        """Compute the Laplace functional: the posterior mean of exp(-integral of `function` against the measure).

        Args:
            function: A number, or a function of times or places. It must not be negative.
            region: Where to integrate. The default is the window.
            log: Whether to return the log, which cannot underflow.

        Returns:
            That mean. For the function 1, it is the probability that a new replicate has no event in the region.

        Example:
            >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> round(post.process.laplace(1), 4)
            0.1975
        """

        def integrand(positions: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return np.log1p(scale * evaluate(function, self._closed_form.places(positions), "function"))[:, None]

        value = -self._integral(region, integrand)
        return value if log else math.exp(value)

    def sample_paths(self, t: Times, size: int = 10, seed: Seed = 0) -> np.ndarray:
        """Draw paths of the cumulative intensity from the posterior.

        Args:
            t: Times of shape `(m,)`.
            size: The number of paths.
            seed: An integer or a JAX key.

        Returns:
            An array of shape `(size, m)`.

        Example:
            >>> post = pp.fit(pp.datasets.coal(), pp.GammaProcess())
            >>> post.process.sample_paths([1875, 1900, 1925]).shape
            (10, 3)
        """
        view = MeasureView(self._closed_form, (1, as_count(size, "size")), generator(seed).integers(1 << 32, size=2))
        return view.mass(view.reader.up_to(t)).draws[0]

    def moment(self, order: ArrayLike, region: Region | None = None) -> float:
        """Compute the posterior mean of the integral of a power of x against the measure.

        On a circle x is the phase, and for datetimes it is the time since the window's start.

        Args:
            order: The power, a whole number. In space, give one for each axis.
            region: Where to integrate. The default is the window.

        Returns:
            That mean. For the order 1, it is the expected sum of a new replicate's event times.

        Example:
            >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> round(post.process.moment(1), 6)
            7.0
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
        """Compute a factorial moment of a new count, which is the posterior mean of a power of the region's mass.

        Args:
            order: The power, a whole number from 1.
            region: The region. The default is the window.

        Returns:
            That mean. For the order 2, it is the expected number of ordered pairs of events.

        Example:
            >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> round(post.process.factorial_moment(2), 6)
            5.0
        """
        powers = np.arange(1, as_count(order, "order") + 1)
        sums = Masses(self._closed_form, self._view.reader.region(region)).sums(lambda scale: scale[:, None] ** powers)
        moments = [1.0]
        for n in powers:  # The jth cumulant is (j - 1)! times the jth sum.
            moments.append(sum(math.perm(n - 1, j) * sums[j, 0, 0] * moments[n - 1 - j] for j in range(n)))
        return float(moments[-1])

    def convolution(self, other: "Posterior | Process[Posterior]", t: Times) -> np.ndarray:
        """Compute the posterior mean of the convolution of this measure with that of an independent fit.

        Args:
            other: Another `GammaProcess` fit. The times of both must be numbers, with no period.
            t: Times of any shape.

        Returns:
            In the shape of `t`, the expected number of pairs, one event from each process, whose times add up to at
            most `t`.

        Example:
            >>> post = pp.fit(pp.Events([1, 2, 6], (0, 10)), pp.GammaProcess(shape=1, scale=1))
            >>> print(post.process.convolution(post, 20).round(3))
            4.0
        """
        ours, theirs = self._closed_form, getattr(getattr(other, "process", other), "_closed_form", None)
        if theirs is None or not all(map(_on_numbers, (ours.data, theirs.data))):
            raise ValueError("A convolution needs two GammaProcess fits to Events whose times are numbers on a line.")
        times = as_numbers(t, "t")
        return np.reshape(ours.convolved(theirs, times.ravel()), times.shape)[()]

    def wiener_band(self, t: Times, level: float = 0.95, *, one_sided: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Compute a band that holds the whole cumulative intensity of `Events`, from its limit for many events.

        The band has one width throughout, and so starts below 0.

        Args:
            t: Times of any shape.
            level: The probability that the whole curve lies inside.
            one_sided: Whether each limit is to hold by itself with that probability.

        Returns:
            `(lower, upper)`, each in the shape of `t`.

        Example:
            >>> post = pp.fit(pp.datasets.coal(), pp.GammaProcess())
            >>> lower, upper = post.process.wiener_band([1900, 1950])
            >>> (upper - lower).round()
            array([62., 62.])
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
