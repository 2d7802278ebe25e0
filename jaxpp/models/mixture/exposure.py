"""Choosing, on the host, how f(v, theta) is computed for each type of data and kernel."""

from typing import Any, NamedTuple

import numpy as np

from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.subjects import Subjects
from jaxpp.data.timeline import Pieces
from jaxpp.kernels.at_risk import Cells, Panels, Spells, Weighted
from jaxpp.kernels.form import Form
from jaxpp.kernels.indicator import Indicator
from jaxpp.kernels.regions import Blurred, Boxes
from jaxpp.kernels.smooth import Normal
from jaxpp.models.mixture import regions
from jaxpp.models.mixture.observed import Observed
from jaxpp.models.mixture.smoothing import Smoothing
from jaxpp.numerics.arrays import capacity_for, pad, pad_for_search
from jaxpp.numerics.priors import is_learned

_ORDER, _PANEL_WIDTH, _MOST_PANELS = 8, 2.5, 512  # A panel is that many of the narrowest bandwidth wide.
_FEW_KNOTS = 32
_POLYGON_CELLS = 128


class Exposed(NamedTuple):
    """Either a fixed `region`, or units `at_risk` with their centred (units, coefficients) design."""

    region: Any = None
    at_risk: Any = None
    design: Any = None
    narrowest: float = 0.0  # the width under which the integral is no longer accurate


def exposure_of(observed: Observed, kernel: Smoothing, *, proportional: bool) -> Exposed:
    """If not `proportional`, the kernel takes the covariates, so every distinct spell is integrated by itself."""
    data, form = observed.data, kernel.form
    if isinstance(data, Subjects):
        ends = observed.on_axis(np.stack([data._entry, data._end_of_risk], axis=1))
        spells = np.hstack([ends, data._design])[ends[:, 1] > ends[:, 0]]
        if proportional:
            spells = spells[np.lexsort(spells.T[::-1])]  # So that the order of the rows changes no draw.
            design = spells[:, 2:] - (data._parts[0].mean if data._parts else 0)
            return _at_risk(spells[:, 0], spells[:, 1], kernel)._replace(design=design)
        spells, counts = np.unique(spells, axis=0, return_counts=True)
        return Exposed(regions.of_boxes(Pieces(np.delete(spells, 1, 1), np.delete(spells, 0, 1), counts, counts), form))
    if (raster := getattr(data, "_raster", None)) is not None:
        cells = of_raster(raster, form, observed.outline or observed.watched, data.replicates)
        return Exposed(at_risk=cells, design=raster.covariates.centred)
    region = regions.of_boxes(observed.watched, form) if observed.outline is None else _polygon(observed, kernel)
    narrowest = float(np.exp(region.log_finest)) / 4 if isinstance(region, Blurred) else 0.0
    if data._parts:  # The marks' mean risk multiplies the one unit's.
        return Exposed(None, Weighted(region, np.int32(0)), np.empty((1, 0)), narrowest)
    return Exposed(region, narrowest=narrowest)


def of_raster(raster: Raster, form: Form, region: Outline | Pieces, weight: float) -> Weighted:
    """Cut the raster's cells to a box, exactly; or split large ones and weigh them by their share of a polygon."""
    if isinstance(region, Outline):
        fine = np.linspace(region.shape.bounds[:2], region.shape.bounds[2:], _POLYGON_CELLS + 1).T
        x, y = (
            edges if np.ptp(extra) / _POLYGON_CELLS > np.diff(edges).max() / 1.5 else _merged(edges, extra)
            for edges, extra in zip(raster.edges, fine, strict=True)
        )
        shares = region.coverage(x, y)
    else:
        x, y = (
            np.clip(edges, low, high)
            for edges, low, high in zip(raster.edges, region.lower[0], region.upper[0], strict=True)
        )
        shares = np.ones((len(x) - 1, len(y) - 1))
    lower, upper = (
        np.stack(np.meshgrid(x[side], y[side], indexing="ij"), -1).reshape(-1, 2) for side in (np.s_[:-1], np.s_[1:])
    )
    units = raster.unit_at((lower + upper) / 2).astype(np.int32)
    if form.separable:
        return Weighted(Cells(x, y, weight * shares), units.reshape(shares.shape))
    boxes: Any = regions.of_boxes(Pieces(lower, upper, weight * shares.ravel(), units), form)
    return Weighted(boxes, pad(units, boxes.weight.size).reshape(boxes.weight.shape))


def _merged(edges: np.ndarray, extra: np.ndarray) -> np.ndarray:
    both = np.union1d(edges, extra)
    return both[np.diff(both, prepend=-1) > 1e-9]


def _polygon(observed: Observed, kernel: Smoothing) -> Any:
    assert observed.outline is not None
    width, extent = float(kernel.form.width), observed.length.max()
    widths = (width, width)
    if is_learned(kernel.prior):
        widths = (max(_floor(kernel), min(width / 16, extent / 256)), 100 * max(width, extent))
    return regions.of_polygon(observed.outline, observed.watched.weight[0], kernel.form, widths)


def _floor(kernel: Smoothing) -> float:
    return float(getattr(kernel.prior.support, "lower_bound", 0.0))


def _at_risk(entry: np.ndarray, exit: np.ndarray, kernel: Smoothing) -> Exposed:
    form, room = kernel.form, capacity_for(len(entry))
    knots, (enter, leave) = np.unique([0, 1, *entry, *exit]), np.zeros((2, room), np.int32)
    if isinstance(form, Normal) and len(knots) > _FEW_KNOTS:
        narrowest = (_floor(kernel) or float(form.width) / 8) if is_learned(kernel.prior) else float(form.width)
        if (count := 8 * int(np.ceil(1 / (8 * _PANEL_WIDTH * narrowest * form.stretch[0]) - 1e-6))) <= _MOST_PANELS:
            return Exposed(at_risk=_panels(entry, exit, max(count, 8)), narrowest=narrowest / 1.5)
    enter[: len(entry)], leave[: len(entry)] = np.searchsorted(knots, [entry, exit])
    boxes: Boxes | Any = None
    if not isinstance(form, Indicator):
        boxes = regions.of_boxes(Pieces(knots[:-1, None], knots[1:, None], np.ones(len(knots) - 1), knots[1:]), form)
    return Exposed(at_risk=Spells(enter, leave, pad_for_search(knots, 64), boxes))


def _panels(entry: np.ndarray, exit: np.ndarray, count: int) -> Panels:
    """Integrate each panel's Lagrange polynomials up to every end of a spell that lies in it."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(_ORDER)
    primitives = legendre.legint(np.linalg.inv(legendre.legvander(nodes, _ORDER - 1)), lbnd=-1) / (2 * count)
    late = np.flatnonzero(entry > 0)
    unit, ends = np.append(np.arange(len(exit)), late), np.append(exit, entry[late]) * count
    panel = np.minimum(ends.astype(np.int32), count - 1)
    parts = np.vstack([legendre.legval(2 * (ends - panel) - 1, primitives), np.ones(len(ends))])
    parts[:, len(exit) :] *= -1
    room, places = capacity_for(len(unit)), (np.arange(count)[:, None] + (nodes + 1) / 2) / count
    return Panels(pad(unit.astype(np.int32), room), pad(panel, room), pad(parts, room).T, places, weights / (2 * count))
