"""A rough posterior mean of a curve, from a few draws, for the checks that follow every default fit."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.exposure import Exposure
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import Pieces
from jaxpp.posterior.views import frailties
from jaxpp.posterior.views.closed_form_curve import ClosedFormCurve
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.risks import effects_of

DRAWS = 32
_CELLS = 256  # on which a curve that has no bins of its own is taken to be constant


class MeanCurve:
    """It is the step function with these `levels` between the `edges`, on the unit interval. In a gap it is 0."""

    def __init__(self, view: Curve, cuts: ArrayLike = ()) -> None:
        # A curve with no bins of its own is averaged over cells, which the `cuts` make finer.
        self.view, self.data, breaks = view, view.data, view.draws.breaks
        self.edges = (
            np.union1d(self.data.fine_edges(_CELLS), cuts) if breaks is None else np.unique(np.clip(breaks, 0, 1))
        )
        exposure = self.data.exposure.over(self.edges)
        levels = np.where(exposure > 0, self._levels_of_draws(), 0)
        self.levels, self._heights = levels.mean(axis=0), levels @ exposure

    def integral_to(self, positions: np.ndarray) -> np.ndarray:
        """Integrate the curve from 0 to each position."""
        return np.interp(positions, self.edges, np.append(0, np.cumsum(self.levels * np.diff(self.edges))))

    def expected(self, edges: np.ndarray) -> np.ndarray:
        """Return the number of events that the fit expects between each two of these edges."""
        cuts = np.union1d(edges, self.edges)
        in_parts = self.levels[np.searchsorted(self.edges[1:-1], cuts[:-1], "right")] * self.exposure.over(cuts)
        return np.diff(np.append(0, np.cumsum(in_parts))[np.searchsorted(cuts, edges)])

    @cached_property
    def exposure(self) -> Exposure:
        """The data's exposure, in which each subject counts by their relative risk."""
        data, view = self.data, self.view
        if not isinstance(data, SubjectData) or (not view.effects.has_covariates and view.is_poisson):
            return data.exposure
        entry, exit = (view.line.position(ends) for ends in (data.entry, data.end_of_risk))
        return Exposure.of(Pieces(entry, exit, self.risks, entry), 1)

    @cached_property
    def risks(self) -> np.ndarray:
        """The relative risk of each row of subjects, with any frailty."""
        assert isinstance(self.data, SubjectData)
        effects = effects_of(self.data, self._few)
        risks = effects.ratio(effects.of_rows(self.data))
        if not self.view.is_poisson:
            risks *= frailties.conditional_means(self.data, self._few)
        # A draw with a higher curve has lower risks, so a plain mean of each would make their product too large.
        return self._heights @ risks / self._heights.sum()

    @cached_property
    def _few(self) -> Draws:
        return self.view.draws.spread(DRAWS)

    def _levels_of_draws(self) -> np.ndarray:
        """Return a row for each of the few draws, or for a closed form one row with the exact mean."""
        view, edges = self.view, self.edges
        middles = (edges[1:] + edges[:-1]) / 2
        if isinstance(view, ClosedFormCurve):
            shape, scale = view.closed_form.levels(middles)
            return view.closed_form.weights[None] @ (shape * scale)
        if view.draws.breaks is not None:
            return self._few.intensity(middles)
        return self._few.integral(np.stack([edges[:-1], edges[1:]], axis=1)) / np.diff(edges)
