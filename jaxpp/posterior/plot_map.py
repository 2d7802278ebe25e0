"""The picture of a fit in the plane."""

import numpy as np
from matplotlib.axes import Axes

from jaxpp.data.points import Points
from jaxpp.posterior.plot_curve import new_axes, plain


def plot_map(data: Points, values: np.ndarray, label: str, ax: Axes | None) -> Axes:
    """Draw (x, y) values on equal cells of the window, under the points."""
    ax, ((left, right), (bottom, top)) = ax or new_axes(), data.window
    aspect = 1 if 0.1 < (right - left) / (top - bottom) < 10 else "auto"
    image = ax.imshow(values.T, "Blues", origin="lower", extent=(left, right, bottom, top), aspect=aspect, vmin=0)  # type: ignore[arg-type]
    size = np.clip(80 / np.sqrt(len(data) + 1), 0.05, 10)
    ax.scatter(*data.xy.T, s=size, color="#d1580f", linewidths=0, rasterized=len(data) > 5000)  # type: ignore[misc]
    ax.set(xlabel=plain(data._names[0]), ylabel=plain(data._names[1]), xlim=(left, right), ylim=(bottom, top))
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax
