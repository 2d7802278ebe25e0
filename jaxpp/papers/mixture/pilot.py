"""A quick kernel estimate, which tells the default prior whether the data are smooth or clustered."""

import functools

import numpy as np

from jaxpp.data.exposure import Exposure
from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.data.timeline import Pieces
from jaxpp.papers.mixture.observed import Observed

_CELLS = {1: 256, 2: 96, 3: 24, 4: 10}  # along each axis of the pilot estimate's grid
_PILOT_WIDTHS = 0.2 * 2.0 ** -np.arange(0, 6, 0.5)  # as shares of the window's side, the widest first
_PILOT_SLACK = 3.0  # of log likelihood, by which a narrower pilot must be better
_WIDEST_FOR_DETAIL = 0.12  # of the window's side


class Pilot:
    """A normal kernel estimate on a grid, cross-validated once and only if it is asked about."""

    def __init__(self, observed: Observed) -> None:
        self._observed = observed

    def shows_detail(self) -> bool:
        """Whether the events clearly have structure on a small part of the window's side."""
        return self.bandwidth() < _WIDEST_FOR_DETAIL

    def bandwidth(self, slack: float = _PILOT_SLACK) -> float:
        """Return the widest bandwidth whose score is within `slack` of the best, as a share of the window's side."""
        return float(_PILOT_WIDTHS[np.argmax(self._scores >= self._scores.max() - slack)])

    @functools.cached_property
    def _scores(self) -> np.ndarray:
        enough = self._observed.axes in _CELLS and self._observed.events >= 2
        return _cross_validate(self._observed) if enough else np.zeros(1)


def _cross_validate(observed: Observed) -> np.ndarray:
    """Score the widths that the grid and the data's resolution allow."""
    counts, exposure = _on_grid(observed)
    middles, used = (np.arange(len(counts)) + 0.5) / len(counts), (counts > 0) & (exposure > 0)
    finest = max(observed.resolution / observed.side, 0.5 / len(counts))
    widths, scores = _PILOT_WIDTHS[: max(1, np.sum(finest <= _PILOT_WIDTHS))], []
    for width in widths:
        blurs = [
            np.exp(-(((middles - middles[:, None]) * length / (width * observed.side)) ** 2) / 2)
            for length in observed.length
        ]
        near, watched = (functools.reduce(_blur_first_axis, blurs, table) for table in (counts, exposure))
        watched = np.maximum(watched, 1e-300)
        # A little of the average rate keeps one lone event from deciding the matter.
        others = (near - np.minimum(counts, 1)) / watched + 0.01 * counts.sum() / exposure.sum()
        scores.append(counts[used] @ np.log(others[used]) - np.sum(exposure * near / watched))
    return np.array(scores)


def _blur_first_axis(table: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """The blurred axis becomes the last, so that one call for each axis restores their order."""
    return np.tensordot(table, blur, (0, 0))


def _on_grid(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Return the count and the exposure of equal cells. Counts in intervals are spread evenly over them."""
    cells = _CELLS[observed.axes]
    if observed.upper is not None:  # Finer cells would take each interval's noise for a pattern.
        cells = int(np.clip(observed.side / (2 * observed.resolution), 4, cells))
    edges = np.linspace(0, 1, cells + 1)
    if observed.upper is None:
        counts = np.histogramdd(np.clip(observed.lower, 0, 1), [edges] * observed.axes)[0]
    else:
        lower, upper = observed.lower[:, 0], observed.upper[:, 0]
        counts = Exposure.of(Pieces(lower, upper, observed.counts / (upper - lower), lower), 1).over(edges)
    if observed.on_line:
        return counts, observed.exposure.over(edges)
    if isinstance(data := observed.data, PointData) and data.exposure_map is not None:
        return counts, Lattice(cells, cells).exposures(data)
    return counts, np.ones(counts.shape) if observed.outline is None else observed.outline.coverage(edges, edges)
