"""Building, on the host, the regions that kernels are integrated over."""

import numpy as np

from jaxpp.data.polygon import Outline
from jaxpp.data.timeline import TOLERANCE, Pieces
from jaxpp.kernels.form import Form
from jaxpp.kernels.regions import BOXES_AT_ONCE, Blurred, Boxes, Circle
from jaxpp.kernels.smooth import Normal
from jaxpp.numerics.arrays import as_leaf, capacity_for, pad, padded_leaf

_RATIO = 2 ** (1 / 3)  # between the bandwidths of neighbouring tables
_FINEST = 1 / 1500  # of a polygon's extent
_STAIRS = 512


def of_boxes(pieces: Pieces, kernel: Form) -> Boxes | Circle:
    """Take (boxes, axes) pieces together."""
    count = len(pieces.weight)
    if kernel.closed and kernel.positive and count == 1 and np.ptp(pieces[:2]) > 1 - TOLERANCE:
        return Circle(pieces.weight[0])
    size = count if count <= 4 else BOXES_AT_ONCE
    groups = -(-count // size)
    groups = groups if groups <= 4 else capacity_for(4 * groups) // 4
    lower, upper = (pad(side.T, groups * size).reshape(-1, groups, size).swapaxes(0, 1) for side in pieces[:2])
    return Boxes(
        as_leaf(lower), as_leaf(upper), padded_leaf(pieces.weight.astype(float), groups * size).reshape(groups, size)
    )


def of_polygon(outline: Outline, weight: float, kernel: Form, widths: tuple[float, float]) -> Boxes | Circle | Blurred:
    """Prepare to integrate over a polygon, at any width in the range. Both ways follow from Green's theorem."""
    if isinstance(kernel, Normal):
        return _blurred(outline, weight, np.asarray(kernel.stretch), *widths)
    # Each short piece of the boundary adds or removes the box between itself and the polygon's left end.
    (left, low), (right, high) = outline.segments(outline.shape.length / _STAIRS).transpose(1, 2, 0)
    lower = np.stack([np.full_like(low, outline.shape.bounds[0]), np.minimum(low, high)], axis=1)
    upper = np.stack([(left + right) / 2, np.maximum(low, high)], axis=1)
    return of_boxes(Pieces(lower, upper, weight * np.sign(high - low), np.zeros(len(low))), kernel)


def _blurred(outline: Outline, weight: float, stretch: np.ndarray, narrowest: float, widest: float) -> Blurred:
    bounds = np.reshape(outline.shape.bounds, (2, 2))
    extent = np.max(np.diff(bounds, axis=0) / stretch)
    narrowest = max(narrowest, _FINEST * extent)
    levels = 1 if widest <= narrowest else max(3, 1 + int(np.ceil(np.log(widest / narrowest) / np.log(_RATIO))))
    tables, corners, spacings = [], [], []
    for width in narrowest * _RATIO ** np.arange(levels):
        spacing = np.clip(extent / 128, 0.35 * width, 0.7 * width) * stretch
        margin = 6 * width * stretch + 2 * spacing
        axes = [
            np.arange(low, high, step)
            for low, high, step in zip(bounds[0] - margin, bounds[1] + margin, spacing, strict=True)
        ]
        # A cubic B-spline blurs by a third of its spacing squared, so the coefficients get only the rest.
        tables.append(_normal_integrals(outline, axes, np.sqrt((width * stretch) ** 2 - spacing**2 / 3)))
        corners.append(bounds[0] - margin)
        spacings.append(spacing)
    sizes, room = np.array([table.size for table in tables]), 1 if levels == 1 else capacity_for(levels)
    by_level = (
        (np.cumsum(sizes) - sizes).astype(np.int32),
        np.array([table.shape for table in tables], np.int32),
        corners,
        spacings,
    )
    first, shape, corner, spacing = (padded_leaf(np.transpose(part), room, 1).T for part in by_level)
    flat = padded_leaf(np.concatenate([table.ravel() for table in tables]), 1 << int(sizes.sum()).bit_length())
    return Blurred(
        flat, first, shape, corner, spacing, np.log(narrowest), np.log(_RATIO), as_leaf(float(levels)), as_leaf(weight)
    )


def _normal_integrals(outline: Outline, axes: list[np.ndarray], spread: np.ndarray) -> np.ndarray:
    """For a normal centred on each point of a grid, integrate its distribution in x times its density in y around the
    boundary, with three Gauss-Legendre nodes to two spreads."""
    from scipy.special import ndtr

    start, end = outline.segments(2 * spread.min()).swapaxes(0, 1)
    shares, weights = np.polynomial.legendre.leggauss(3)
    x, y = (start[:, None] + (shares[:, None] + 1) / 2 * (end - start)[:, None]).reshape(-1, 2).T
    rise = np.outer((end - start)[:, 1], weights / 2).ravel() / (spread[1] * np.sqrt(2 * np.pi))
    table, order = np.zeros((len(axes[0]), len(axes[1]))), np.argsort(y)
    for part in np.array_split(order, -(-len(y) // 256)):
        rows = slice(*np.searchsorted(axes[1], y[part[[0, -1]]] + np.array([-8, 8]) * spread[1]))
        density = rise[part, None] * np.exp(-(((y[part, None] - axes[1][rows]) / spread[1]) ** 2) / 2)
        table[:, rows] += ndtr((x[part] - axes[0][:, None]) / spread[0]) @ density
    return np.maximum(table, 0)
