"""Choosing, on the host, how f(v, theta) is computed for each type of data and kernel."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import Outline
from jaxpp.data.raster import Raster
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import Pieces
from jaxpp.hyperparameters import support_bounds
from jaxpp.kernels.form import Form
from jaxpp.kernels.indicator import Indicator
from jaxpp.kernels.regions import Blurred, Boxes, Circle, Region
from jaxpp.kernels.smooth import Normal
from jaxpp.numerics.arrays import as_leaf, capacity_for, cast, pad_for_search, padded_leaf
from jaxpp.numerics.compiler import jit_for_set_up
from jaxpp.numerics.priors import Distribution, Hyperparameter, is_learned
from jaxpp.papers.mixture import regions
from jaxpp.papers.mixture.likelihood.at_risk import AtRisk, Cells, Panels, Spells, Weighted
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.shape import Shape
from jaxpp.papers.mixture.smoothing import Smoothing

_ORDER, _PANEL_WIDTH, _MOST_PANELS = 8, 2.5, 512  # A panel is that many of the narrowest bandwidth wide.
_FEW_KNOTS = 32
_POLYGON_CELLS = 128


class Exposed(NamedTuple):
    """Either a fixed `region`, or units `at_risk` with their centred (units, coefficients) design."""

    region: Region | None = None
    at_risk: AtRisk | None = None
    design: np.ndarray = np.empty((1, 0))
    narrowest: float = 0.0  # the width under which the integral is no longer accurate


def exposure_of(observed: Observed, kernel: Smoothing, *, proportional: bool, panels: bool | None) -> Exposed:
    """If not `proportional`, the kernel takes the covariates, so every distinct spell is integrated by itself."""
    data, form = observed.data, kernel.form
    if isinstance(data, SubjectData):
        ends = observed.on_axis(data.timeline.position(np.stack([data.entry, data.end_of_risk], axis=1)))
        spells = np.hstack([ends, data.design])[ends[:, 1] > ends[:, 0]]
        if proportional:
            spells = spells[np.lexsort(spells.T[::-1])]  # So that the order of the rows changes no draw.
            design = spells[:, 2:] - (0 if data.covariates is None else data.covariates.mean)
            return _at_risk(spells[:, 0], spells[:, 1], kernel, panels)._replace(design=design)
        spells, counts = np.unique(spells, axis=0, return_counts=True)
        return Exposed(regions.of_boxes(Pieces(np.delete(spells, 1, 1), np.delete(spells, 0, 1), counts, counts), form))
    if isinstance(data, PointData) and (data.raster is not None or data.exposure_map is not None):
        cells = of_raster(data.ground, form, observed.outline or observed.watched, data.replicates)
        if not data.covariate_sets:
            return Exposed(cells.region)
        return Exposed(at_risk=cells, design=data.ground.covariates.centred)
    region = window_region(observed, form, width_range(float(form.width), kernel.prior, observed.length.max()))
    narrowest = float(np.exp(region.log_finest)) / 4 if isinstance(region, Blurred) else 0.0
    if data.covariate_sets:  # The marks' mean risk multiplies the one unit's.
        assert not isinstance(region, Circle)
        return Exposed(at_risk=Weighted(region, as_leaf(np.int32(0))), narrowest=narrowest)
    return Exposed(region, narrowest=narrowest)


def window_region(observed: Observed, form: Form, widths: tuple[float, float]) -> Boxes | Circle | Blurred:
    """Return what was watched, as a region that serves every kernel's width in that range."""
    if observed.outline is None:
        return regions.of_boxes(observed.watched, form)
    return regions.of_polygon(observed.outline, observed.watched.weight[0], form, widths)


def width_range(typical: float, prior: Hyperparameter, extent: float) -> tuple[float, float]:
    """Return the widths that tables must cover, in a window whose longest side is `extent`."""
    if not is_learned(prior):
        return typical, typical
    return max(_floor(prior), min(typical / 16, extent / 256)), 100 * max(typical, extent)


def typical_exposure(
    exposed: Exposed, risks: np.ndarray, form: Form, shape: Shape, *, normalised: bool
) -> tuple[Region, float]:
    """Return the exposure when the units have these relative `risks`, and its mean over the base."""
    with jax.enable_x64(True):
        arguments = cast((exposed.region, exposed.at_risk, risks, form, shape.nodes), np.float64)
        region, values = jax.device_get(_at_nodes(*arguments))
    if not np.isfinite(values[shape.weights > 0]).all() or np.any(values < 0):
        raise ValueError("The kernel's integral over the window is negative, infinite or NaN for some atoms.")
    if not values @ shape.weights > 0:
        raise ValueError(
            "The kernel cannot reach the window from any atom that the base allows. Move or widen the base."
        )
    if normalised and (missed := shape.weights @ (values <= 1e-30)) > 1e-6:
        raise ValueError(
            f"From {missed:.2%} of the base's atoms the kernel misses the window, so ShrinkageMixture cannot make it a "
            "density there. Keep the base near the window."
        )
    return region, float(values @ shape.weights)


@jit_for_set_up
def _at_nodes(region: Region, at_risk: AtRisk | None, risks: Array, form: Form, nodes: Array) -> tuple[Region, Array]:
    region = region if at_risk is None else at_risk.at(risks)
    return region, region.integral(form, nodes)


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
    if raster.weights is not None:
        shares = shares * np.reshape(raster.weight_at((lower + upper) / 2), shares.shape)
    if form.separable:
        return Weighted(Cells(as_leaf(x), as_leaf(y), as_leaf(weight * shares)), as_leaf(units.reshape(shares.shape)))
    boxes = regions.of_boxes(Pieces(lower, upper, weight * shares.ravel(), units), form)
    assert isinstance(boxes, Boxes)
    return Weighted(boxes, padded_leaf(units, boxes.weight.size).reshape(boxes.weight.shape))


def _merged(edges: np.ndarray, extra: np.ndarray) -> np.ndarray:
    both = np.union1d(edges, extra)
    return both[np.diff(both, prepend=-1) > 1e-9]


def _floor(prior: Distribution) -> float:
    return max(float(support_bounds(prior)[0]), 0.0)


def _at_risk(entry: np.ndarray, exit: np.ndarray, kernel: Smoothing, panels: bool | None) -> Exposed:
    form, room = kernel.form, capacity_for(len(entry))
    knots, (enter, leave) = np.unique([0, 1, *entry, *exit]), np.zeros((2, room), np.int32)
    if isinstance(form, Normal) and (len(knots) > _FEW_KNOTS if panels is None else panels):
        narrowest = (_floor(kernel.prior) or float(form.width) / 8) if is_learned(kernel.prior) else float(form.width)
        if (count := 8 * int(np.ceil(1 / (8 * _PANEL_WIDTH * narrowest * form.stretch[0]) - 1e-6))) <= _MOST_PANELS:
            return Exposed(at_risk=_panels(entry, exit, max(count, 8)), narrowest=narrowest / 1.5)
    enter[: len(entry)], leave[: len(entry)] = np.searchsorted(knots, [entry, exit])
    boxes = None
    if not isinstance(form, Indicator):
        boxes = regions.of_boxes(Pieces(knots[:-1, None], knots[1:, None], np.ones(len(knots) - 1), knots[1:]), form)
    assert not isinstance(boxes, Circle)
    return Exposed(at_risk=Spells(as_leaf(enter), as_leaf(leave), as_leaf(pad_for_search(knots, 64)), boxes))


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
    return Panels(
        padded_leaf(unit.astype(np.int32), room),
        padded_leaf(panel, room),
        padded_leaf(parts, room).T,
        as_leaf(places),
        as_leaf(weights / (2 * count)),
    )
