"""The places at which a fit is summarised, and its convergence judged."""

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData

WATCHED_POSITIONS = (np.arange(16) + 0.5) / 16


def landmarks(data: Data) -> np.ndarray:
    """Return the 16 evenly spread positions at which a fit is summarised."""
    if not isinstance(data, PointData):
        return WATCHED_POSITIONS
    if data.outline is not None:
        for count in (16, 64, 256, 1024, 4096):
            nodes, areas = data.outline.nodes(count)
            if len(inside := nodes[data.outline.covers(nodes) & (areas > areas.max() / 2)]) >= 16:
                break
        return inside[np.linspace(0, len(inside) - 1, 16).round().astype(int)]
    if (axes := data.axes) in (1, 2, 4):
        side = round(16 ** (1 / axes))
        return (np.indices([side] * axes).reshape(axes, -1).T + 0.5) / side
    return (np.arange(16)[:, None] * 3 ** np.arange(axes, dtype=object) % 17 + 0.5).astype(float) / 17


def watched_positions(data: Data) -> np.ndarray:
    """Return where convergence is judged: at the landmarks, and at eight quantiles of events that crowd together."""
    if isinstance(data, PointData) or not data.occupied.crowd(4 * len(WATCHED_POSITIONS)):
        return landmarks(data)
    return np.append(WATCHED_POSITIONS, data.occupied.quantiles((np.arange(8) + 0.5) / 8))
