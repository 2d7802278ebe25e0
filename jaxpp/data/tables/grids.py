"""GeoTIFF files and ASCII grids, which rasterio reads, as a row for each cell."""

import re
import warnings
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.tables.source import check_cells, import_extra
from jaxpp.errors import DataError

# The first bytes for each of GDAL's drivers. It gets no choice among others, since some of those open further files.
_SIGNATURES = {"GTiff": rb"II[*+]\x00|MM\x00[*+]", "AAIGrid": rb"(?i)\s*(ncols\s+\d+\s+nrows|nrows\s+\d+\s+ncols)\s"}


def read(content: bytes | str, name: str) -> pd.DataFrame | None:
    """Return the centres `x` and `y`, and each band with its no-data cells missing; or None for another format."""
    start = content[:100].encode() if isinstance(content, str) else content[:100]
    if (driver := next((each for each, form in _SIGNATURES.items() if re.match(form, start)), None)) is None:
        return None
    rasterio = import_extra("rasterio", "raster", name)
    try:
        with (
            warnings.catch_warnings(),
            rasterio.MemoryFile(content.encode() if isinstance(content, str) else content) as file,
        ):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # GDAL would take an ASCII grid for whole numbers if its first rows are.
            with rasterio.Env(AAIGRID_DATATYPE="Float64"), file.open(driver=driver) as grid:
                return _as_rows(grid, name)
    except rasterio.errors.RasterioError as error:
        raise DataError(f"{name} starts as a raster file does, but cannot be read ({error}).") from None


def _as_rows(grid: Any, name: str) -> pd.DataFrame:
    check_cells(grid.width * grid.height * (2 + grid.count), name)
    place = grid.transform
    if place.is_identity or place.b or place.d:
        fault = "does not say where it lies" if place.is_identity else "is rotated"
        raise DataError(f"The grid in {name} {fault}. Save it with north up, in the points' coordinates.")
    x, y = np.meshgrid(
        place.c + place.a * (np.arange(grid.width) + 0.5), place.f + place.e * (np.arange(grid.height) + 0.5)
    )
    columns = {"x": x.ravel(), "y": y.ravel()}
    stem = PurePath(name).name.partition(".")[0]
    for band, label, scale, offset in zip(grid.indexes, grid.descriptions, grid.scales, grid.offsets, strict=True):
        label = label or (stem if grid.count == 1 else f"{stem}_{band}")
        values = grid.read(band, masked=True).astype(float).filled(np.nan).ravel()
        columns[f"{label}_{band}" if label in columns else label] = values * scale + offset
    return pd.DataFrame(columns)
