"""The observed and the fitted counts in the finest cells that the data have, whatever bins the fit had."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.counts import dispersion_factor
from jaxpp.data.event_data import EventData
from jaxpp.data.exposure import Exposure
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import Pieces
from jaxpp.models.binning import merged_edges
from jaxpp.posterior.checks.mean_curve import MeanCurve

_CELLS_AN_EVENT, _FEWEST_CELLS, _MOST_CELLS = 16, 1 << 12, 1 << 18
_MOST_STEPS_A_CELL = 32  # Finer rounding than this cannot show in the cells' counts.
_PANEL_CELLS = 512


class Residuals(NamedTuple):
    """All but the last two have an entry for each cell of the unit interval."""

    edges: np.ndarray  # with one more
    observed: np.ndarray
    expected: np.ndarray
    exposure: np.ndarray
    as_recorded: bool  # whether the cells are the data's own intervals, or the steps that their times were rounded to
    dispersion: float  # the factor by which counts are known to vary more than Poisson counts would

    @classmethod
    def of(cls, curve: MeanCurve) -> "Residuals":
        data = curve.data
        if isinstance(data, SubjectData) and data.unknown_times:
            return cls._of_visits(data, curve)
        if isinstance(data, EventData) and data.counts is not None:
            edges = data.counted.finest_edges()
            counts, exposure = data.histogram(edges)
            expected = exposure * np.diff(curve.integral_to(edges)) / np.diff(edges)
            return cls(edges, counts, expected, exposure, True, dispersion_factor(data.counted) or 1.0)
        edges, as_recorded = cells_for_times(data)
        return cls(edges, data.histogram(edges)[0], curve.expected(edges), curve.exposure.over(edges), as_recorded, 1.0)

    def telling_edges(self) -> np.ndarray:
        """Return up to a few thousand of the edges: evenly spread ones, and those of the largest residuals."""
        largest = np.argsort(np.abs(self.observed - self.expected) / np.sqrt(self.expected + 1))[-256:]
        return np.union1d(merged_edges(self.edges, 2048), self.edges[[largest, largest + 1]])

    @classmethod
    def _of_visits(cls, data: SubjectData, curve: MeanCurve) -> "Residuals":
        """What a visit found, and what it was expected to find, are spread evenly since the visit before."""
        lower, upper = data.timeline.position(data.entry), data.timeline.position(data.exit)
        edges = np.union1d(lower, upper)
        edges = edges if (as_recorded := len(edges) <= _PANEL_CELLS) else np.linspace(0, 1, _PANEL_CELLS + 1)
        in_rows = curve.risks * (curve.integral_to(upper) - curve.integral_to(lower))
        densities = (np.where(upper > lower, each / (upper - lower), 0) for each in (data.tally, in_rows))
        observed, expected = (Exposure.of(Pieces(lower, upper, each, lower), 1).over(edges) for each in densities)
        return cls(edges, observed, expected, curve.exposure.over(edges), as_recorded, 1.0)


def cells_for_times(data: LineData) -> tuple[np.ndarray, bool]:
    """Return equal cells, which for rounded times hold whole steps, and whether each is just one step."""
    cells = int(np.clip(1 << (_CELLS_AN_EVENT * len(data)).bit_length() - 1, _FEWEST_CELLS, _MOST_CELLS))
    if data.rounding is None or data.rounding.step < 1 / (_MOST_STEPS_A_CELL * cells):
        return np.linspace(0, 1, cells + 1), False
    steps = data.occupied.whole_steps(data.rounding.step)
    return (steps, True) if len(steps) <= _MOST_CELLS else (merged_edges(steps, cells), False)
