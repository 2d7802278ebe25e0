"""The Poisson likelihood of points whose intensity is a level in each cell of a lattice, times exp(theta z).

The points enter only through each cell's count and the sum of their covariates. Everything is written relative to a
*reference*, which is one set of levels and coefficients, so that float32 adds up small terms however many the points.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.likelihoods.partial import risk_sets_of
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.numerics.arrays import as_leaf, dot, sum_first_axis

_FEW_PARTS = 16  # which are added one by one, so that XLA makes one loop of it all


class Draw(NamedTuple):
    log_levels: Array  # (columns, rows) the log intensity at the mean covariates
    coefficients: Array  # (coefficients,) those of the raster, and then those of the marks


class Mix(NamedTuple):
    """The covariates that are found in each cell, or in the population, and their shares of the expected points."""

    shares: Array  # (parts, columns, rows) or (members,), which add up to 1 over the first axis
    design: Array  # the centred covariates, with a first axis of coefficients before those

    def risk(self, change: Array) -> Array:
        """Return by what factor the expected points grow if the coefficients change by this much."""
        linear = sum(each * covariate for each, covariate in zip(change, self.design, strict=True))
        risks = self.shares * jnp.exp(linear)
        if risks.ndim == 1:
            return sum_first_axis(risks)
        return functools.reduce(jnp.add, risks) if len(risks) <= _FEW_PARTS else risks.sum(axis=0)

    def tilted(self, change: np.ndarray) -> tuple["Mix", np.ndarray]:
        """Return the mix after such a change, and `risk`, on the host."""
        risks = self.shares * np.exp(np.tensordot(change, self.design, 1))
        total = risks.sum(axis=0)
        return Mix(risks / np.where(total > 0, total, 1), self.design), total

    def means(self) -> np.ndarray:
        """Average the covariates over the parts, on the host."""
        return np.sum(np.asarray(self.shares) * self.design, axis=1)

    def scatter(self, expected: np.ndarray) -> np.ndarray:
        """Add up the covariance of the covariates around their `means`, over this many points, on the host."""
        deviations = np.subtract(self.design, self.means()[:, None]).reshape(len(self.design), -1)
        return (deviations * np.ravel(self.shares * expected)) @ deviations.T


class CellCounts(NamedTuple):
    counts: Array  # (columns, rows)
    totals: Array  # (coefficients,) the sum of the points' centred covariates
    reference: Draw
    expected: Array  # (columns, rows) the counts that the reference expects, which are 0 outside the window
    raster: Mix | None
    population: Mix | None

    @classmethod
    def of(cls, data: PointData, lattice: Lattice) -> "CellCounts":
        """Tabulate the data, on the host. The reference is an intensity of 1."""
        areas, members = lattice.exposures(data), data.population
        totals = np.concatenate([np.empty(0), *(each.observed for each in risk_sets_of(data))])
        population = None
        if members is not None:
            design, repeats = np.unique(members.centred, axis=0, return_counts=True)
            population = Mix(repeats / repeats.sum(), as_leaf(design.T))
        return cls(
            counts=as_leaf(lattice.counts(data, areas)),
            totals=as_leaf(totals),
            reference=Draw(as_leaf(np.zeros(lattice)), as_leaf(0 * totals)),
            expected=as_leaf(data.replicates * areas),
            raster=_raster_in_cells(data, lattice),
            population=population,
        )

    def around(self, reference: Draw) -> "CellCounts":
        """Take another reference, on the host. That changes the log likelihood by a constant."""
        change = np.asarray(reference.log_levels - self.reference.log_levels)
        expected, mixes = self.expected * np.exp(np.where(self.expected > 0, change, 0)), dict[str, Any]()
        for name, mix, part in self._mixes():
            mixes[name], risk = mix.tilted(np.asarray(reference.coefficients - self.reference.coefficients)[part])
            expected = expected * risk
        return self._replace(reference=reference, expected=expected, **mixes)

    def evaluate(self, draw: Draw) -> tuple[Array, Array]:
        """Return the log likelihood less that of the reference, and the cells' expected counts. Pure."""
        change = jnp.where(self.expected > 0, draw.log_levels - self.reference.log_levels, 0)
        growth, theta_change = jnp.exp(change), draw.coefficients - self.reference.coefficients
        for _, mix, part in self._mixes():
            growth *= mix.risk(theta_change[part])
        terms = self.counts * change + (Poisson().log_factor(self.counts, self.expected * growth) + self.expected)
        return sum_first_axis(terms.ravel()) + dot(self.totals, theta_change), self.expected * growth

    def slopes(self) -> np.ndarray:
        """Return the (coefficients, columns, rows) mean covariates of each cell's expected points, on the host."""
        slopes = np.zeros((len(self.totals), *self.counts.shape))
        for _, mix, part in self._mixes():
            slopes[part] = mix.means() if mix is self.raster else mix.means()[:, None, None]
        return slopes

    def information(self, expected: np.ndarray) -> np.ndarray:
        """Return that about the coefficients if the levels were known, and the cells expected this much."""
        slopes = self.slopes().reshape(len(self.totals), expected.size)
        information = (slopes * expected.ravel()) @ slopes.T
        for _, mix, part in self._mixes():
            information[part, part] += mix.scatter(expected if mix is self.raster else expected.sum())
        return information

    def _mixes(self) -> list[tuple[str, Mix, slice]]:
        """List the raster and the population by name, each with its part of the coefficients."""
        split = 0 if self.raster is None else len(self.raster.design)
        both = ("raster", self.raster, slice(split)), ("population", self.population, slice(split, None))
        return [(name, mix, part) for name, mix, part in both if mix is not None]


def _raster_in_cells(data: PointData, lattice: Lattice) -> Mix | None:
    """Every cell gets as many parts as the one with the most, so that no step needs to look anything up."""
    if data.raster is None:
        return None
    overlay, centred = lattice.overlay(data.ground, data.outline), data.raster.covariates.centred
    cells, units, areas = (each[np.argsort(overlay.cells, kind="stable")] for each in overlay)
    part = np.arange(len(cells)) - np.searchsorted(cells, cells)
    shares, design = (
        np.zeros((part.max() + 1, lattice.size)),
        np.zeros((centred.shape[1], part.max() + 1, lattice.size)),
    )
    shares[part, cells], design[:, part, cells] = areas / np.bincount(cells, areas)[cells], centred[units].T
    return Mix(as_leaf(shares.reshape(-1, *lattice)), as_leaf(design.reshape(len(design), -1, *lattice)))
