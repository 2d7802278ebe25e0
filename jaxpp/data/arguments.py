"""The types of what users pass."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Geometry(Protocol):
    """A Shapely or GeoPandas object."""

    @property
    def __geo_interface__(self) -> Mapping[str, object]: ...


Column = ArrayLike | pd.Series | Sequence[object]  # a list, an array, or a pandas or Polars column
Table = Column | pd.DataFrame | Mapping[str, object]  # a matrix, a frame, or columns by name
Duration = float | str | dt.timedelta | np.timedelta64
Times = Column | dt.date | dt.time | dt.timedelta  # one or many, as numbers, datetimes, durations or text
Places = Table | Geometry  # a row of coordinates for each
Region = Column | Geometry | Mapping[str, object]  # (start, end) pairs, boxes, a polygon or GeoJSON
Intensity = float | Callable[..., ArrayLike]  # a constant, or a function of times or places
Seed = ArrayLike  # an integer or a JAX key
Label = str | int | float | np.generic  # one value of a column of categories
