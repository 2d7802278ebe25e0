"""Choosing a map's lattice, and how short its field's waves may be."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.lattice import Lattice
from jaxpp.data.point_data import PointData
from jaxpp.errors import DataError
from jaxpp.models.binning import Bins
from jaxpp.terms.field.pilot import Pilot

# Default lattices have about the squares of these numbers of cells. They are few, so that fits share compiled code.
# Every second one halves the cells' width.
_SIDES = (48, 64, 96, 128, 192, 256)
_FINEST_FIRST, _CELLS_A_POINT, _MOST_CELLS_A_PLACE = 96, 3, 100
_LONGEST, _MOST_CELLS = 2048, 1 << 20
_CELLS_A_LENGTHSCALE = 2.0  # With fewer, a default lattice is refined.
_SLIGHT_VARIANCE = 0.15  # within a cell. Half of it is lost from the log score of each new point.
_TOO_FEW_CELLS = 1.5  # With fewer than these, the fit warns.
_SLIGHT_GAIN = 0.004  # in that score, from cells of half the width
_NEIGHBOURS, _THIN, _MANY_ON_LINES = 8, 0.03, 0.2


class Resolution(NamedTuple):
    """Crowded points need small cells to follow the field's slopes, but no shorter waves, which cost far more."""

    waves: Lattice  # The field has the waves that this lattice can show.
    cells: Lattice  # The intensity is constant on the cells of this one, which is no coarser.


def given_lattice(bins: Bins, data: PointData) -> Lattice:
    """Read `bins` as a number of cells a side, or as one for each axis."""
    counts = np.array([bins] * data.axes if isinstance(bins, int) else bins)
    if counts.shape != (data.axes,) or counts.dtype.kind not in "if" or np.any(counts % 1) or counts.min() < 1:
        raise DataError(
            f"For Points, bins must be a number of cells a side, or a whole number for each of the {data.axes} axes; "
            f"not {bins!r}."
        )
    if counts.max() > _LONGEST or counts.prod() > _MOST_CELLS:
        raise DataError(f"A lattice may have at most {_LONGEST:,} cells a side, and {_MOST_CELLS:,} in all.")
    return Lattice(int(counts[0]), int(counts[1]) if data.axes == 2 else 1)


def default_lattices(data: PointData) -> list[Lattice]:
    """List the lattices to try, from the first to the finest that so many distinct points could call for."""
    filled = 1.0 if data.outline is None else data.outline.shape.area
    first = next((side for side in _SIDES if side**2 >= _CELLS_A_POINT * len(data) / filled**0.5), _SIDES[-1])
    first = min(first, _FINEST_FIRST)
    enough = _SIDES[-1] ** 2 // _MOST_CELLS_A_PLACE
    places = len(np.unique(data.xy[:: 1 + len(data) // (100 * enough)], axis=0))
    sides = [side for side in _SIDES if side == first or first**2 < side**2 <= _MOST_CELLS_A_PLACE * places / filled]
    return list(dict.fromkeys(_nearly_square_cells(data, side) for side in sides))


def share_on_lines(data: PointData) -> float:
    """Return the share of distinct places that lie along lines, such as roads, if it is a large one, and else 0.

    A place does if its nearest neighbours spread across their main direction by a tiny part of their spread along it.
    The intensity there is infinite, so each finer lattice would only find a shorter lengthscale. The points in one
    cell of the finest lattice count as one place.
    """
    from scipy.spatial import KDTree

    if data.axes != 2:
        return 0.0
    cells = Lattice.nearly_square(data.box, _SIDES[-1]).cell_of(data.box.position(data.xy))
    if len(places := data.xy[np.unique(cells, return_index=True)[1]]) < 4 * _NEIGHBOURS:
        return 0.0
    near = places[KDTree(places, balanced_tree=False).query(places[:: 1 + len(places) // 2000], _NEIGHBOURS)[1]]
    along, across = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False).T
    share = float(np.mean(across < _THIN * along))
    return share if share > _MANY_ON_LINES else 0.0


def resolves(lattice: Lattice, pilot: Pilot, data: PointData) -> bool:
    """Whether cells are short beside the estimated lengthscale, and hide less of the field than the data could show."""
    sides, (lengthscale, amplitude, _) = _cell_sides(lattice, data), pilot.values
    within_cells = (amplitude / lengthscale) ** 2 * np.sum(sides**2) / 4  # the variance of a Matérn field in a cell
    unseen = np.average(pilot.uncertainty, weights=pilot.expected) / 2
    # A lattice with more cells than points is costly, and is refined only if that predicts new points clearly better.
    allowed = unseen if lattice.size < len(data) else max(unseen, _SLIGHT_VARIANCE)
    return bool(lengthscale >= _CELLS_A_LENGTHSCALE * sides.max() and within_cells <= allowed)


def follows_slopes(lattice: Lattice, pilot: Pilot) -> bool:
    """Whether cells of half the width would hardly predict better, judged by a pilot on this lattice or a coarser one.

    Where the log intensity steps by d from cell to cell, its variance within a cell is d^2 / 12. A point's log score
    loses half of that, of which cells of half the width win back three quarters. So the crowded places decide.
    """
    log_means, gain = pilot.draw.log_levels + pilot.uncertainty / 2, 0.0
    for axis, cells in enumerate(lattice):
        # A step counts by the points that are expected on its two sides, and so not at all if it leaves the window.
        weights = np.sqrt(np.delete(pilot.expected, 0, axis) * np.delete(pilot.expected, -1, axis))
        mean_square = np.sum(weights * np.diff(log_means, axis=axis) ** 2) / max(weights.sum(), 1e-300)
        gain += mean_square * (log_means.shape[axis] / cells) ** 2 / 32
    return bool(gain <= _SLIGHT_GAIN)


def too_coarse(lattice: Lattice, data: PointData, lengthscale: float) -> str | None:
    """Warn if the posterior's lengthscale comes near a cell."""
    if lengthscale >= _TOO_FEW_CELLS * (side := _cell_sides(lattice, data).max()):
        return None
    if share := share_on_lines(data):
        return (
            f"About {share:.0%} of the points lie along lines, such as roads, where the intensity per unit of area has "
            f"no bound. The map shows its average over each cell of the {describe(lattice, data)} lattice, so read "
            "expected counts in regions from it. For the rate along a line, fit the distances along it as Events."
        )
    return (
        f"The lengthscale is about {lengthscale:.3g}, and the cells of the {describe(lattice, data)} lattice are "
        f"{side:.3g} wide. The pattern may have finer detail than the map shows. Raise `bins`, unless that detail is "
        "only points that repeat."
    )


def describe(lattice: Lattice, data: PointData) -> str:
    """Spell the numbers of cells."""
    return f"{lattice.columns} x {lattice.rows}" if data.axes == 2 else f"{lattice.columns}-cell"


def _cell_sides(lattice: Lattice, data: PointData) -> np.ndarray:
    return (data.box.high - data.box.low) / lattice[: data.axes]


def _nearly_square_cells(data: PointData, side: int) -> Lattice:
    """A line gets four times `side` cells."""
    return Lattice(4 * side, 1) if data.axes == 1 else Lattice.nearly_square(data.box, side)
