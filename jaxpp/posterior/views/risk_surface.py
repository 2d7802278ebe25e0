"""A posterior intensity in space that depends on a raster, on marks, or on both."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Table
from jaxpp.data.covariates import as_frame
from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.data.raster import Raster
from jaxpp.errors import DataError
from jaxpp.posterior.views.draws import Draws, Variant
from jaxpp.posterior.views.regions import Regions
from jaxpp.posterior.views.regression import one_or_stacked
from jaxpp.posterior.views.risks import Effects
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View


class RiskSurface(Surface):
    """Unless covariates are `given`, the raster's are read at each place, and marks stand at the population's mean."""

    def __init__(self, data: PointData, draws: Draws) -> None:
        super().__init__(data, draws)
        self.effects, self._raster = Effects(data, draws), data.raster
        self._z, self._marks_given = self.effects.mean, False

    def given(self, covariates: Table | None) -> View:
        """With both a raster and marks, either's columns may be left out."""
        if covariates is None:
            return self
        parts = self.data.covariate_sets
        if len(parts) == 1:
            designs: list[np.ndarray | None] = [parts[0].coding.read(covariates)]
        else:
            frame = as_frame(covariates.to_dict() if isinstance(covariates, pd.Series) else covariates, "covariates")
            named = [{*part.coding.levels, *part.coding.names} & set(frame) for part in parts]
            designs = [
                part.coding.encode(frame) if found or not any(named) else None
                for part, found in zip(parts, named, strict=True)
            ]
        views: list[View] = []
        for row in range(max(len(design) for design in designs if design is not None)):
            view = RiskSurface(self.data, self.draws)
            view.effects = self.effects
            view._z = np.concatenate(
                [part.mean if design is None else design[row] for part, design in zip(parts, designs, strict=True)]
            )
            view._raster = self._raster if designs[0] is None else None
            view._ground = self._ground if designs[0] is None else self._without_raster
            view._marks_given = self.data.population is not None and designs[-1] is not None
            views.append(view)
        return one_or_stacked(views)

    @cached_property
    def _without_raster(self) -> Raster:
        return replace(self.data, raster=None).ground

    def notes(self) -> list[str]:
        note = "Intensities are for the population's mean marks, and counts for all of it."
        return [] if self.data.marks is None else [note]

    def log_score(self, new: Data) -> float:
        new, integral = self._integral_over(new)
        positions = self.box.position(new.xy)

        def rates(rows: np.ndarray) -> np.ndarray:
            return self._at(positions[rows]) * self._mark_ratio(new, rows)

        return self._mean_likelihood(rates, np.arange(len(new)), np.ones(len(new)), integral)

    def risk_at(self, positions: np.ndarray) -> np.ndarray:
        """Each draw's relative risk at each position."""
        z = np.tile(self._z, (len(positions), 1))
        if self._raster is not None:
            design = self._raster.covariates.design
            z[:, : design.shape[1]] = design[self._raster.unit_at(positions)]
        return self.effects.ratio(z)

    def _at(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        return super()._at(positions, variant) * self.risk_at(positions)

    def _mark_ratio(self, points: PointData, rows: slice | np.ndarray) -> np.ndarray:
        if (population := self.data.population) is None:
            return super()._mark_ratio(points, rows)
        if points.marks is None:
            raise DataError("The fit has marks, so new_data needs them too.")
        return self._risks_of(population.coding.encode(points.marks)[rows] - population.mean)

    def _risks_of(self, centred: np.ndarray) -> np.ndarray:
        return np.exp(self.effects.theta[:, -centred.shape[1] :] @ centred.T)

    def _masses(self, regions: Regions, columns: slice, variant: Variant = Variant.DRAWN) -> np.ndarray:
        masses = super()._masses(regions, columns, variant) * self.effects.ratio(self._z)
        return masses if self._marks_given or variant is Variant.SHAPE_ONLY else masses * self.population_risk()

    def _members_risks(self, members: slice = slice(None)) -> np.ndarray:
        if (population := self.data.population) is None:
            return super()._members_risks(members)
        return self._risks_of(population.centred[members])

    def population_risk(self) -> np.ndarray:
        """A column of each draw's mean relative risk over the population."""
        size = 1 if self.data.population is None else len(self.data.population.design)
        parts = [self._members_risks(slice(first, first + 512)).sum(axis=1) for first in range(0, size, 512)]
        return np.sum(parts, axis=0)[:, None] / size
