"""Points in space."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpp.data import geometry
from jaxpp.data.arguments import Column, Places, Region, Table, Times
from jaxpp.data.box import ACROSS_180TH_MERIDIAN, Box
from jaxpp.data.covariates import Covariates, as_frame, read_labels
from jaxpp.data.dataset import Dataset
from jaxpp.data.events import Events
from jaxpp.data.point_data import PointData
from jaxpp.data.polygon import check_polygon, is_geometry
from jaxpp.data.raster import ExposureMap, Raster
from jaxpp.data.rows import GROUP, TIME
from jaxpp.data.suspicions import compare_indexes
from jaxpp.data.values import as_count, column_name, frozen, refuse_rows, same_length
from jaxpp.errors import DataError


class Points(Dataset):
    """The places of points in space, such as trees or cases of a disease.

    Args:
        xy: An array or a frame of shape `(points, axes)`. Repeated points are fine. Shapely points and GeoPandas
            objects work too.
        window: Where the process was watched: one `(low, high)` for each axis, or a Shapely polygon, which may have
            holes or several parts. GeoJSON, or anything with `__geo_interface__`, stands for the union of its polygons.
            The boundary counts as inside.
        replicates: How many independent runs of the process the points pool. Results are for one run.
        raster: Covariates of place: a frame with the centres `x` and `y` of a regular grid's cells, and a column
            for each covariate; or an xarray `DataArray` or `Dataset`. It must cover the window, but for small gaps,
            which are filled from the nearest cells.
        marks: Covariates of the points themselves, with a row for each point. They need `population`.
        population: The same covariates for the units at risk, or for a sample of them. They are taken to be spread
            alike over the window.
        exposure: The population or the effort per unit of area, as a raster with one column of values. It multiplies
            the area, so intensities are then per person, or per unit of effort. Divide counts of people by the area of
            a cell.
        group: A label for each point, such as case or control. Every group was looked for in the whole window.
            `Additive` fits such data, and knows the labels as the covariate `"group"`.
        time: A time for each point, as for `Events`. `Additive` fits such data, and its queries then take `time`.
            Intensities are per unit of area and of time.
        time_window: When the process was watched, as the `window` of `Events`. The default is the span of the times.
        unit: For datetimes, the unit of time that rates are per, as for `Events`. The default is a day.

    Raises:
        DataError: If anything is missing, infinite, outside the window or inconsistent.

    Example:
        >>> trees = pp.Points([[12, 30], [55, 8], [58, 11]], window=[(0, 100), (0, 50)])
        >>> trees.xy.shape
        (3, 2)
    """

    _data: PointData

    def __init__(
        self,
        xy: Places,
        window: Region,
        *,
        replicates: int = 1,
        raster: Table | None = None,
        marks: Table | None = None,
        population: Table | None = None,
        exposure: Table | None = None,
        group: Column | None = None,
        time: Times | None = None,
        time_window: Region | None = None,
        unit: str | None = None,
    ) -> None:
        geometry.compare_systems(xy, window)
        compare_indexes(xy=xy, marks=marks, group=group, time=time)
        data = _in_window(geometry.as_coordinates(xy), geometry.as_window(window))
        geometry.check_degrees(xy, window, data.names, data.box.low, data.box.high)
        data = replace(
            data,
            replicates=as_count(replicates, "replicates", error=DataError),
            raster=None if raster is None else Raster.read(raster, data.box, data.outline),
        )
        if (marks is None) != (population is None):
            raise DataError(
                "marks and population go together. The points' own marks cannot show an effect without those of "
                "everyone at risk, and covariates of place belong in raster."
            )
        if marks is not None:
            data = _with_marks(data, as_frame(marks, "marks"), as_frame(population, "population"))
        names = [name for covariates in data.covariate_sets for name in covariates.coding.names]
        if len(set(names)) < len(names):
            raise DataError("The raster and the marks share a column's name. Rename one.")
        if exposure is not None:
            data = _with_exposure(data, ExposureMap.read(exposure, data.box, data.outline))
        if time is None and (time_window is not None or unit is not None):
            raise DataError("time_window and unit are for points that have times. Give `time`, or leave them out.")
        self._data = _with_groups_and_times(data, group, time, time_window, unit)

    @property
    def xy(self) -> np.ndarray:
        """The points, as a read-only float64 array."""
        return frozen(self._data.xy)

    @property
    def marks(self) -> pd.DataFrame | None:
        """The points' marks as a frame, or None."""
        return None if self._data.marks is None else self._data.marks.copy()

    @property
    def window(self) -> Region:
        """One `(low, high)` for each axis, or the polygon."""
        return self._data.window

    @property
    def group(self) -> pd.Categorical | None:
        """Each point's label, or None."""
        return None if self._data.group is None else self._data.group.copy()

    @property
    def time(self) -> np.ndarray | pd.DatetimeIndex | None:
        """Each point's time, or None."""
        return None if (times := self._data.times) is None else times.timeline.clock.write(times.readings.copy())

    @property
    def time_window(self) -> Region | None:
        """`(start, end)` or a list of such, or None if the points have no times."""
        return None if self._data.times is None else self._data.times.window

    @property
    def unit(self) -> str | None:
        """The unit of time, or None unless the times are datetimes."""
        return None if self._data.times is None else self._data.times.unit

    def _first_rows(self, count: int) -> pd.DataFrame:
        places = pd.DataFrame(self.xy[:count], columns=list(self._data.names))
        further = {GROUP: self.group, TIME: self.time}
        places = places.assign(**{name: values[:count] for name, values in further.items() if values is not None})
        marks = self._data.marks
        return places if marks is None else pd.concat([places, marks.head(count).reset_index(drop=True)], axis=1)


def _in_window(xy: object, window: object) -> PointData:
    polygon = window if is_geometry(window) else None
    box = Box.read(window) if polygon is None else check_polygon(window, "window")
    coordinates = box.coordinates(xy, "xy", anywhere=True)
    if coordinates.ndim != 2:
        raise DataError(f"'xy' must have a row for each point, but has shape {coordinates.shape}.")
    data = PointData(xy=coordinates, names=_axis_names(xy, len(box.low)), box=box, polygon=polygon)
    fault = f"lies outside the window {box}" if polygon is None else "lies outside the window's polygon"
    outside, remedy = ~data.covers(coordinates), "Widen the window or remove those points."
    if data.axes == 2 and 180 < box.high[0] <= 360 and data.covers(coordinates[outside] + [360, 0]).all():
        remedy = ACROSS_180TH_MERIDIAN
    refuse_rows(outside, "xy", fault, remedy, coordinates)
    return data


def _axis_names(xy: object, axes: int) -> tuple[str, ...]:
    names = tuple(getattr(xy, "columns", ()))
    if len(names) == axes and all(isinstance(name, str) for name in names):
        return names
    return ("x", "y", "z")[:axes] if axes <= 3 else tuple(f"x{axis}" for axis in range(axes))


def _with_marks(data: PointData, marks: pd.DataFrame, members: pd.DataFrame) -> PointData:
    same_length("xy", data.xy, "marks", marks)
    if set(marks) - set(members) or not len(members) or not len(marks.columns):
        raise DataError(f"population must have rows, and the marks' columns {list(marks)}.")
    members = members[list(marks)]
    population = Covariates.of(members, where=" of the population")
    population.coding.encode(marks)  # Refuses a level that the population lacks.
    return replace(data, marks=marks, members=members, population=population)


def _with_exposure(data: PointData, exposure: ExposureMap) -> PointData:
    """A point on the side of a cell may belong to either neighbour, and needs only one to have some exposure."""
    nudges = 1e-9 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    is_empty = exposure.at(data.box.position(data.xy) + nudges[:, None]).max(axis=0) == 0
    remedy = "No point can arise there. Correct the exposure or the coordinates, or remove those points."
    refuse_rows(is_empty, "xy", "lies where the exposure is 0", remedy, data.xy)
    return replace(data, exposure_map=exposure)


def _with_groups_and_times(
    data: PointData, group: Column | None, time: Times | None, time_window: Region | None, unit: str | None
) -> PointData:
    covariates = {name for each in data.covariate_sets for name in each.coding.levels}
    for name in (name for name, given in ((GROUP, group), (TIME, time)) if given is not None and name in covariates):
        raise DataError(f"The points' own {name} and a covariate are both named '{name}'. Rename the covariate.")
    if group is not None:
        data = replace(data, group=read_labels(group, name := column_name(group, GROUP)))
        same_length("xy", data.xy, name, data.group)
    if time is None:
        return data
    times = Events(time, time_window, unit=unit or "day")._data
    same_length("xy", data.xy, times.name, times.readings)
    return replace(data, times=replace(times, group=data.group))
