"""The picture of a fit in the plane."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from jaxpp.data.point_data import PointData
from jaxpp.posterior.plots.curve import mark_factors, plain

Scale = Literal["rate", "residual", "probability", "ratio"]


def require_plane(data: PointData) -> None:
    """Refuse points that no map can show."""
    if (axes := len(data.box.low)) != 2:
        raise ValueError(f"Only points in a plane can be drawn, and these have {axes} axes.")


def new_maps(data: PointData, count: int) -> np.ndarray:
    """Open a figure for maps of this window: side by side in rows, or if it is wide one above another."""
    import matplotlib.pyplot as plt

    require_plane(data)
    width, height = data.box.high - data.box.low
    shape = np.clip(height / width, 0.3, 1.6)
    columns = min(count, 2 if count == 4 else 3) if shape >= 0.6 else 1 + (count > 3)
    wide, high = (7.5, 5.8 * shape + 0.6) if shape < 0.6 else (5.2, 3.8 * shape + 0.6)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(wide * columns, high * rows), layout="compressed")
    return np.array([figure.add_subplot(rows, columns, 1 + number) for number in range(count)])


def plot_map(
    data: PointData,
    values: np.ndarray,
    label: str,
    ax: Axes | None,
    colours: ColorType = "Blues",
    scale: Scale = "rate",
    like: np.ndarray | None = None,
) -> Axes:
    """Draw (x, y) values on equal cells of the box, under the points. The colours span the values `like`, if given."""
    ax, (left, bottom), (right, top) = ax or new_maps(data, 1)[0], data.box.low, data.box.high
    aspect = 1 if 0.1 < (right - left) / (top - bottom) < 10 else "auto"
    norm, extent = _colour_scale(values if like is None else like, scale), (left, right, bottom, top)
    image = ax.imshow(_filled(values).T, colours, norm, origin="lower", extent=extent, aspect=aspect)  # type: ignore[arg-type]
    if data.outline is not None:
        rings = [Path(data.box.label(ring), closed=True) for ring in data.outline.rings]
        border = PathPatch(
            Path.make_compound_path(*rings), facecolor="none", edgecolor="0.2", linewidth=0.8, clip_on=False
        )
        image.set_clip_path(ax.add_patch(border))
        ax.spines[["top", "right"]].set_visible(False)
    size = np.clip(60 / np.sqrt(len(data) + 1), 0.02, 10)
    dots = "#d1580f" if scale == "rate" else "0.1"
    ax.scatter(*data.xy.T, s=size, color=dots, linewidths=0, rasterized=len(data) > 5000)  # type: ignore[misc]
    ax.set(xlabel=plain(data.names[0]), ylabel=plain(data.names[1]), xlim=(left, right), ylim=(bottom, top))
    _mark_coordinates(ax, data)
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    if scale == "ratio":
        mark_factors(bar.ax.yaxis)
    return ax


def _mark_coordinates(ax: Axes, data: PointData) -> None:
    """Write them in full, as UTM's are read, and so few that long ones do not run together."""
    ax.ticklabel_format(style="plain", useOffset=False)
    width, height = data.box.high - data.box.low
    inches = min(0.7 * ax.bbox.width, ax.bbox.height * width / height) / ax.figure.dpi
    letters = max(len(f"{each:.10g}") for each in ax.get_xticks())
    ax.xaxis.set_major_locator(MaxNLocator(int(np.clip(inches / (0.1 * letters + 0.15), 1, 8)), steps=[1, 2, 5, 10]))


def _colour_scale(values: np.ndarray, scale: Scale) -> Normalize:
    """A rate's colours span its own range. If that is wide they follow its root, so that a peak hides nothing."""
    if scale == "probability":
        return Normalize(0, 1)
    if scale == "ratio":
        farthest = np.exp(max(np.nanmax(np.abs(np.log(values))), np.log(1.5)))
        return LogNorm(1 / farthest, farthest)
    if scale == "residual":
        most = max(np.nanmax(np.abs(values)), 3)
        return Normalize(-most, most)
    least, most = np.nanmin(values), max(np.nanmax(values), 1e-300)
    if least < most / 5:
        return PowerNorm(0.5, 0, most)
    return Normalize(min(least, 0.9 * most), most)  # Differences of a few percent may be Monte Carlo error.


def _filled(values: np.ndarray) -> np.ndarray:
    """Give cells whose middles lie outside a polygon their nearest value, so that colour reaches its boundary."""
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True))]
