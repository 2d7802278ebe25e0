"""Reading points and windows from Shapely, GeoPandas and GeoJSON. Only Shapely is imported, and only if needed."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.data.values import refuse_rows, warn
from jaxpp.errors import DataError

_LONGITUDE, _LATITUDE = (
    re.compile(rf"(.*[^a-z]|decimal)?({names})") for names in ("lon|long|lng|longitude", "lat|latitude")
)


def as_window(window: object) -> Any:
    """Turn anything that describes polygons into one Shapely geometry. Leave other windows as they are."""
    if (parts := _geometries(window, "window")) is None:
        return window
    if len(parts) == 1:
        return parts[0]
    import shapely

    fit = np.isin(shapely.get_type_id(parts), (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON))
    remedy = "Keep only the polygons, and repair any that cross themselves with shapely.make_valid."
    refuse_rows(~(fit & shapely.is_valid(parts)), "window", "is not a valid polygon", remedy)
    return shapely.union_all(parts)


def as_coordinates(xy: object) -> Any:
    """Turn anything that describes points into rows of (x, y). Leave other coordinates as they are."""
    if (parts := _geometries(xy, "xy")) is None:
        return xy
    import shapely

    fit = np.isin(shapely.get_type_id(parts), (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT))
    remedy = "Remove those rows, or replace each by a point such as its centroid."
    refuse_rows(~fit | shapely.is_empty(parts), "xy", "is missing or not a point", remedy)
    return shapely.get_coordinates(parts)


def compare_systems(xy: object, window: object) -> None:
    """Refuse points and a window that declare different coordinate systems."""
    ours, theirs = getattr(xy, "crs", None), getattr(window, "crs", None)
    if hasattr(ours, "is_geographic") and hasattr(theirs, "is_geographic") and ours != theirs:
        raise DataError(f"The points are in {ours}, but the window is in {theirs}. Convert one of them with to_crs.")


def check_degrees(xy: Any, window: Any, names: tuple[str, ...], low: np.ndarray, high: np.ndarray) -> None:
    """Warn if the coordinates are longitudes and latitudes, whose squares differ in area and are not square."""
    if len(low) != 2 or np.abs([low, high]).max() > 360:
        return
    declared = [each.crs.is_geographic for each in (xy, window) if hasattr(getattr(each, "crs", None), "is_geographic")]
    named = all(any(form.fullmatch(name.lower()) for name in names) for form in (_LONGITUDE, _LATITUDE))
    is_geojson = isinstance(window, Mapping) and "crs" not in window and np.abs([low[1], high[1]]).max() <= 90
    if any(declared) if declared else named or is_geojson:
        warn(
            "These coordinates look like degrees of longitude and latitude, which are not equal areas: intensities "
            "are per square degree, and smoothing reaches further north to south than east to west. For equal areas, "
            "project the points and the window first, for example to UTM."
        )


def _geometries(value: Any, name: str) -> np.ndarray | None:
    """Return an array of Shapely geometries, with None for a missing one; or None if `value` holds no geometry."""
    if isinstance(value, Mapping):
        return _of_geojson(value, name) if "type" in value else None
    if hasattr(type(value), "__geo_interface__") or "__geo_interface__" in getattr(value, "__dict__", ()):
        import shapely

        return (
            np.array([value], object)
            if isinstance(value, shapely.Geometry)
            else _of_geojson(value.__geo_interface__, name)
        )
    if (
        isinstance(value, str)
        or not np.iterable(value)
        or str(getattr(value, "dtype", "object")) not in ("object", "geometry")
    ):
        return None
    if not hasattr(value, "__len__") or not any(
        hasattr(each, "__geo_interface__") for each, _ in zip(value, range(50), strict=False)
    ):
        return None
    found = [_geometries(each, name) if hasattr(each, "__geo_interface__") else None for each in value]
    return np.concatenate([np.array([None]) if each is None else each for each in found])


def _of_geojson(document: Mapping[str, Any], name: str) -> np.ndarray:
    import shapely.geometry

    try:
        members = document.get("features", document.get("geometries", [document]))
        shapes = [member.get("geometry", member) for member in members]
        return np.array([shape and shapely.geometry.shape(shape) for shape in shapes], object)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise DataError(f"'{name}' is not valid GeoJSON ({type(error).__name__}: {error}).") from None
