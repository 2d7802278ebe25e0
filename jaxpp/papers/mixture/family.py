"""Sums of weighted kernels: how a stored mixing measure answers questions."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.time_scale import TimeScale
from jaxpp.data.timeline import Pieces
from jaxpp.kernels.form import Form
from jaxpp.kernels.regions import Region
from jaxpp.models.protocols import Family, HasGammaTotal, HasMixingMeasure, HasRasterRegression, RaoBlackwellised
from jaxpp.numerics.arrays import dot
from jaxpp.numerics.trees import as_pytree
from jaxpp.papers.mixture import exposure, regions
from jaxpp.papers.mixture.likelihood.at_risk import Weighted
from jaxpp.papers.mixture.samplers.measure import Draw


class Frame(NamedTuple):
    """How the atoms' unit box relates to the user's units."""

    atom_origin: np.ndarray  # (axes,) an atom in the user's numbers is this plus the window's length times its position
    limits: np.ndarray  # (2, axes) an atom beyond these stands for a point mass on them
    has_margin: bool  # whether a default base reaches beyond the window
    covariates: np.ndarray  # (coefficients,) their means, at which the draws stand
    time_scale: TimeScale | None  # on which the atoms lie
    width_range: tuple[float, float]  # the kernel's widths that the tables of a polygon cover


@as_pytree
@dataclass(frozen=True)
class KernelSum(Family[Draw], RaoBlackwellised[Draw], HasMixingMeasure[Draw], HasRasterRegression[Draw]):
    """Each draw has its own width and coefficients, which replace those of `kernel`."""

    kernel: Form
    frame: Frame

    def at(self, draw: Draw, x: Array) -> Array:
        kernel = self._kernel(draw)
        bare = x.ndim < 2 or (len(draw.atoms) == 1 and kernel.theta is None and x.shape[1] > 1)  # no axis of axes
        layout = x.shape if bare else x.shape[:-1]
        places, slope = self._with_covariates(x.reshape(math.prod(layout), -1).T), 1.0
        if (scale := self.frame.time_scale) is not None:
            places, slope = scale.rescale(places), scale.slope(places[0])
        values = kernel.value(places[:, :, None], draw.atoms[:, None])
        return (slope * dot(values, _weights(draw))).reshape(layout)

    def on_grid(self, draw: Draw, x: Array, y: Array) -> Array:
        kernel = self._kernel(draw)
        if not kernel.separable:
            return super().on_grid(draw, x, y)
        across, up = (kernel.factor(axis, line[:, None], draw.atoms[axis]) for axis, line in enumerate((x, y)))
        return dot(across * _weights(draw), up.T)

    def integral(self, draw: Draw, intervals: Array) -> Array:
        if (scale := self.frame.time_scale) is not None:
            intervals = scale.rescale(intervals)
        corners = jnp.moveaxis(intervals.reshape(len(intervals), 2, -1), 0, 2)
        lower, upper = (self._with_covariates(corner)[..., None] for corner in corners)
        return dot(self._kernel(draw).integral(lower, upper, draw.atoms[:, None]), _weights(draw))

    def prepare_polygon(self, outline: Outline, draws: Draw) -> Region:
        return regions.of_polygon(outline, 1.0, self.kernel, (float(draws.width.min()), float(draws.width.max())))

    def polygon_integral(self, draw: Draw, polygon: Region) -> Array:
        return dot(polygon.integral(self._kernel(draw), draw.atoms), _weights(draw))

    def shape_only(self, draw: Draw) -> Draw:
        return draw._replace(log_weights=draw.log_weights - draw.log_weights.max(), total_count=None)

    def terms(self, draws: Draw) -> int:
        return draws.log_weights.shape[-1]

    def rescaling(self) -> TimeScale | None:
        scale = self.frame.time_scale
        return None if scale is None or scale.is_identity else scale

    def conditional_mean(self, draw: Draw) -> Draw:
        return draw._replace(log_weights=draw.log_means, total_count=None)

    def has_margin(self) -> bool:
        return bool(self.frame.has_margin)

    def mixing_measure(self, draw: Draw) -> tuple[Array, Array, Array]:
        places = jnp.clip(draw.atoms.T, *self.frame.limits) / self.kernel.stretch + self.frame.atom_origin
        return places, _weights(draw), jnp.exp(draw.log_means)

    def is_proportional(self) -> bool:
        return self.kernel.theta is None

    def coefficients(self, draws: Draw) -> np.ndarray:
        return np.asarray(draws.theta)

    def prepare_raster(self, raster: Raster, region: Outline | Pieces) -> tuple[Weighted, np.ndarray]:
        return exposure.of_raster(raster, self.kernel, region, 1.0), raster.covariates.centred

    def raster_integral(self, draw: Draw, cells: tuple[Weighted, Array]) -> Array:
        at_risk, design = cells
        risks = jnp.exp(dot(design, draw.theta[: design.shape[1]])) if design.size else jnp.ones(1)
        return self.polygon_integral(draw, at_risk.at(risks))

    def _kernel(self, draw: Draw) -> Form:
        return replace(self.kernel, width=draw.width, theta=None if self.is_proportional() else draw.theta)

    def _with_covariates(self, coordinates: Array) -> Array:
        """Append the mean covariates to (axes, places), if the kernel takes covariates and none are there."""
        if self.is_proportional() or len(coordinates) > len(self.kernel.stretch):
            return coordinates
        mean = self.frame.covariates[:, None]
        return jnp.concatenate([coordinates, jnp.broadcast_to(mean, (len(mean), coordinates.shape[1]))])


@as_pytree
@dataclass(frozen=True)
class NormalisedKernelSum(KernelSum, HasGammaTotal[Draw]):
    """The shrinkage prior's family. Its mixing measure weighs kernels that are densities on the window."""

    window: Region

    def has_margin(self) -> bool:
        return False  # An atom in the margin has all of its weight inside the window.

    def mixing_measure(self, draw: Draw) -> tuple[Array, Array, Array]:
        places, weights, means = super().mixing_measure(draw)
        covered = self.window.integral(self._kernel(draw), draw.atoms)
        return places, weights * covered, means * covered

    def total_count(self, draw: Draw) -> tuple[Array, Array, Array]:
        assert draw.total_count is not None
        return jnp.exp(draw.total_count.log_value), draw.total_count.shape, draw.total_count.rate


def _weights(draw: Draw) -> Array:
    return jnp.exp(draw.log_weights + (0 if draw.total_count is None else draw.total_count.log_value))
