"""From points, and the arguments of `LogGaussian`, to the field's prior and the sampler's problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpp.data.interface import Data
from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.errors import DataError
from jaxpp.hyperparameters import draw_from
from jaxpp.likelihoods.lattice import CellCounts, Draw
from jaxpp.models.binning import Bins
from jaxpp.models.coefficients import CoefficientPrior, coefficients_of, draw_coefficients
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import Sample
from jaxpp.notes import Kind, Note
from jaxpp.numerics.arrays import as_leaf, cast
from jaxpp.numerics.priors import Exponential, Hyperparameter, ShiftedLogNormal
from jaxpp.numerics.spectral import Axis, Spectrum
from jaxpp.terms.field import resolution
from jaxpp.terms.field.centring import problem_of
from jaxpp.terms.field.family import LatticeLevels
from jaxpp.terms.field.pilot import Bands, Pilot, find_pilot
from jaxpp.terms.field.prior import Prior, Values
from jaxpp.terms.field.problem import Problem
from jaxpp.terms.field.resolution import Resolution

_ROUNDED = Note("The coordinates look rounded, so each point is shared among the cells that it may have come from.")


@dataclass(frozen=True)
class Field:
    """It has the checked arguments, and the data that its defaults scale to if those are not the fitted ones."""

    bins: Bins
    lengthscale: Hyperparameter | None
    amplitude: Hyperparameter | None
    coefficients: CoefficientPrior
    defaults_from: Data | None
    level: LevelPrior
    has_former_lattice: bool = False  # whether it is chosen as before checkpoint format 4

    def pose(self, data: Data, *, by_nuts: bool) -> Problem:
        """Refine the waves until a first estimate finds them short enough, and then the cells alone."""
        points = _in_plane(data)
        waves, *finer = self._lattices(points)
        prior, likelihood, pilot = self._estimate(points, Resolution(waves, waves))
        while finer and not resolution.resolves(waves, pilot, points):
            waves, *finer = [each for each in finer if resolution.resolves(each, pilot, points)] or finer[-1:]
            prior, likelihood, pilot = self._estimate(points, Resolution(waves, waves), pilot)
        halved = [] if self.has_former_lattice else finer[1::2]
        if halved and not resolution.follows_slopes(waves, pilot):
            cells = next((each for each in halved if resolution.follows_slopes(each, pilot)), halved[-1])
            prior, likelihood, pilot = self._estimate(points, Resolution(waves, cells), pilot)
        return problem_of(prior, likelihood, pilot, by_nuts=by_nuts)

    def pose_at(self, sizes: Resolution, data: Data, *, by_nuts: bool) -> Problem:
        """Take these waves and cells."""
        return problem_of(*self._estimate(_in_plane(data), sizes), by_nuts=by_nuts)

    def notes(self, data: PointData, values: Mapping[str, Any]) -> tuple[Note, ...]:
        """Judge the lattice, given a fit's constants and the draws of its parameters."""
        lattice = Lattice(*values["bins"].tolist())
        lengthscale, amplitude = (float(np.median(values[name])) for name in ("lengthscale", "amplitude"))
        # A field that is all but flat has no detail to lose.
        too_coarse = resolution.too_coarse(lattice, data, lengthscale) if amplitude > 0.1 else None
        return (_ROUNDED,) * lattice.spreads(data) + ((Note(too_coarse, Kind.MISFIT),) if too_coarse else ())

    def prior_sample(self, like: PointData, rng: np.random.Generator, size: int) -> Sample:
        """Draw from the prior of an anchored model."""
        points = _in_plane(like)
        lattice = self._lattices(points)[0]
        prior = cast(self._prior(points, Spectrum.of(*_axes(points, Resolution(lattice, lattice)))), np.float64)
        lengthscales, amplitudes = (draw_from(each, rng, size) for each in prior.hyperparameters)
        means = prior.mean_offset + self.level.sd * rng.normal(size=size)
        theta = draw_coefficients(prior.coefficients, rng, size)
        with jax.enable_x64(True):
            fields = np.asarray(_fields(prior, lengthscales, rng.normal(size=(size, *prior.spectrum.weights.shape))))
        log_levels = prior.level + means[:, None, None] + amplitudes[:, None, None] * fields
        values = Values(*map(as_leaf, (lengthscales, amplitudes, theta)))
        parameters = prior.learned(values, np.asarray(prior.level - prior.log_volume + means))
        return Sample(LatticeLevels(as_leaf(np.zeros(lattice))), Draw(log_levels, as_leaf(theta)), parameters)

    def _lattices(self, data: PointData) -> list[Lattice]:
        """An anchored model's lattice is part of its prior, so it cannot follow the data."""
        if self.bins is not None:
            return [resolution.given_lattice(self.bins, data)]
        if self.defaults_from is not None:
            return resolution.default_lattices(_in_plane(self.defaults_from))[:1]
        lattices = resolution.default_lattices(data)
        return lattices if self.has_former_lattice or not resolution.share_on_lines(data) else lattices[:1]

    def _estimate(
        self, data: PointData, sizes: Resolution, earlier: Pilot | None = None
    ) -> tuple[Prior, CellCounts, Pilot]:
        guesses = (np.max(data.box.high - data.box.low) / 12, 0.7) if earlier is None else earlier.values[:2]
        axes = _axes(data, sizes)
        prior, likelihood = self._prior(data, Spectrum.of(*axes)), CellCounts.of(data, sizes.cells)
        return prior, likelihood, find_pilot(prior, likelihood, Bands.of(*axes), *map(float, guesses))

    def _prior(self, data: PointData, spectrum: Spectrum) -> Prior:
        like = data if self.defaults_from is None else _in_plane(self.defaults_from)
        exposure = like.total_exposure
        longest_side = np.max(data.box.high - data.box.low)
        lengthscale = ShiftedLogNormal(np.log(longest_side / 8), 1.25) if self.lengthscale is None else self.lengthscale
        # The field is measured from the data's average, unless the prior holds its mean firmly.
        mean = self.level.log_level(exposure, data.box.length)
        level = mean if self.level.sd < 1 else np.log(max(len(like), 1) / exposure)
        return Prior(
            spectrum=spectrum,
            level=as_leaf(level),
            mean_offset=as_leaf(mean - level),
            mean_variance=as_leaf(np.float64(self.level.sd**2)) if self.level.sd else None,
            longest_side=longest_side,
            log_volume=as_leaf(np.log(data.box.length)),
            hyperparameters=(lengthscale, Exponential(1.0) if self.amplitude is None else self.amplitude),
            coefficients=coefficients_of(self.coefficients, data),
        )


def _in_plane(data: Data) -> PointData:
    if not isinstance(data, PointData):
        raise TypeError(f"This model's defaults were fixed by {data.kind}, so it cannot be fitted to Points.")
    if data.axes > 2:
        raise DataError(
            f"LogGaussian takes points with one or two axes, and these have {data.axes}: a lattice would need too many "
            "cells. Use KernelMixture."
        )
    return data


def _axes(data: PointData, sizes: Resolution) -> tuple[Axis, Axis]:
    sides = data.box.high - data.box.low
    (width, height), (waves, cells) = sides[[0, -1]] / sides.max(), sizes
    return Axis.of(waves.columns, width, cells.columns), Axis.of(waves.rows, height, cells.rows)


@jax.jit
def _fields(prior: Prior, lengthscales: Array, white: Array) -> Array:
    """Return fields with an amplitude of 1."""
    return jax.vmap(lambda each, modes: prior.spectrum.field(prior.shares(each) ** 0.5 * modes))(lengthscales, white)
