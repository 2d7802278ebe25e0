"""A posterior intensity in space that depends on a raster, on marks, or on both."""

from typing import Any

import numpy as np

from jaxpp.data.covariates import as_frame
from jaxpp.data.points import Points
from jaxpp.data.thinning import generator
from jaxpp.data.timeline import Pieces
from jaxpp.errors import DataError
from jaxpp.posterior.draws import Draws, Variant
from jaxpp.posterior.regions import Regions
from jaxpp.posterior.regression import Effects, one_or_stacked
from jaxpp.posterior.surface import Surface
from jaxpp.posterior.view import View


class RiskSurface(Surface):
    """Unless covariates are `given`, the raster's are read at each place, and marks stand at the population's mean."""

    def __init__(self, data: Points, draws: Draws) -> None:
        super().__init__(data, draws)
        self.effects, self._raster = Effects(data, draws), data._raster
        self._z, self._marks_given = self.effects.mean, False

    def given(self, covariates: Any) -> View:
        """With both a raster and marks, either's columns may be left out."""
        if covariates is None:
            return self
        parts = self.data._parts
        if len(parts) == 1:
            designs: list[Any] = [parts[0].coding.read(covariates)]
        else:
            frame = as_frame(covariates.to_dict() if getattr(covariates, "ndim", 0) == 1 else covariates, "covariates")
            named = [{*part.coding.levels, *part.coding.names} & set(frame) for part in parts]
            designs = [
                part.coding.encode(frame) if found or not any(named) else None
                for part, found in zip(parts, named, strict=True)
            ]
        views = []
        for row in range(max(len(design) for design in designs if design is not None)):
            view = RiskSurface(self.data, self.draws)
            view.effects = self.effects
            view._z = np.concatenate(
                [part.mean if design is None else design[row] for part, design in zip(parts, designs, strict=True)]
            )
            view._raster = self._raster if designs[0] is None else None
            view._marks_given = self.data._population is not None and designs[-1] is not None
            views.append(view)
        return one_or_stacked(views)

    def simulate(self, seed: Any) -> Points:
        rng = generator(seed)
        one = RiskSurface(self.data, self.draws.one(int(rng.integers(self.draws.size))))
        risks = one._members_risks()[0]
        points = self.data._thinned(lambda xy: risks.mean() * one._at(self.box.position(xy))[0], rng)
        if self.data._members is not None:
            chosen = rng.choice(len(risks), len(points), p=risks / risks.sum())
            points._marks = self.data._members.iloc[chosen].reset_index(drop=True)
        return points

    def log_score(self, new: Any) -> float:
        integral, positions = self._integral_over(new), self.box.position(new._xy)
        if self.data._population is not None and new._marks is None:
            raise DataError("The fit has marks, so new_data needs them too.")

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

    def _at(self, positions: np.ndarray, variant: Variant = None) -> np.ndarray:
        return super()._at(positions, variant) * self.risk_at(positions)

    def _mark_ratio(self, points: Points, rows: Any) -> Any:
        if (population := self.data._population) is None:
            return 1.0
        return self._risks_of(population.coding.encode(points._marks)[rows] - population.mean)

    def _risks_of(self, centred: np.ndarray) -> np.ndarray:
        return np.exp(self.effects.theta[:, -centred.shape[1] :] @ centred.T)

    def _masses(self, regions: Regions, columns: slice, variant: Variant = None) -> np.ndarray:
        masses = (
            super()._masses(regions, columns, variant)
            if self._raster is None
            else self._on_raster(regions, columns, variant)
        )
        masses = masses * self.effects.ratio(self._z)
        return masses if self._marks_given or variant == "_shape_only" else masses * self.population_risk()

    def _on_raster(self, regions: Regions, columns: slice, variant: Variant) -> np.ndarray:
        model: Any = self.draws.model

        def over(region: Any) -> np.ndarray:
            return self.draws.gather(
                "_integrate_cells", model._cells(self._raster, self.draws.problem, region), variant=variant
            )

        if regions.outline is not None:
            return over(regions.outline)[:, None]
        result, pieces = np.zeros((self.draws.size, columns.stop - columns.start)), regions.pieces(columns)
        for index, owner in enumerate(pieces.owner):
            result[:, owner] += over(Pieces(*(part[index : index + 1] for part in pieces)))
        return result

    def _members_risks(self, members: slice = slice(None)) -> np.ndarray:
        if (population := self.data._population) is None:
            return np.ones((self.draws.size, 1))
        return self._risks_of(population.centred[members])

    def population_risk(self) -> np.ndarray:
        """A column of each draw's mean relative risk over the population."""
        size = 1 if self.data._population is None else len(self.data._population.design)
        parts = [self._members_risks(slice(first, first + 512)).sum(axis=1) for first in range(0, size, 512)]
        return np.sum(parts, axis=0)[:, None] / size
