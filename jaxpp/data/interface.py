"""The one way for other packages to reach a user's data.

`unwrap` turns one of the public types into `EventData`, `SubjectData` or `PointData`, whose members are typed and
have no underscore. `wrap` turns such data back into a public type.
"""

import copy
import zlib
from typing import cast

import numpy as np
import pandas as pd

from jaxpp.data.clock import DateClock
from jaxpp.data.count_data import CountData, require_fittable
from jaxpp.data.count_table import Counts
from jaxpp.data.dataset import Dataset
from jaxpp.data.event_data import EventData
from jaxpp.data.events import Events
from jaxpp.data.follow_up import Panel, Recurrent, Survival
from jaxpp.data.line_data import LineData
from jaxpp.data.outcome_data import refuse_outcomes
from jaxpp.data.point_data import PointData
from jaxpp.data.points import Points
from jaxpp.data.subject_data import SubjectData
from jaxpp.errors import DataError

Data = LineData | PointData
AnyDataset = Events | Counts | Points | Survival | Recurrent | Panel

_PUBLIC_TYPES = {kind.__name__: kind for kind in (Events, Counts, Points, Survival, Recurrent, Panel)}


def unwrap(dataset: object, name: str = "data") -> Data:
    """Return what a public type holds, and refuse anything else."""
    if not isinstance(dataset, Dataset):
        raise TypeError(
            f"{name} must be Events, Counts, Points, Survival, Recurrent or Panel, not {type(dataset).__name__}. "
            "For times, pass jaxpp.Events(times)."
        )
    return dataset._data


def unwrap_for_one_curve(
    dataset: object, model: str, *, takes_intervals: bool = False, takes_exposure: bool = False
) -> Data:
    """Unwrap data for the `model` of this name, which has one curve and so would pool any groups without a word."""
    data = unwrap(dataset)
    require_fittable(data)
    refuse_outcomes(data, model, takes_intervals=takes_intervals)
    if isinstance(data, LineData) and data.beyond_one_series:
        raise DataError(
            f"{model} fits a single plain series, and these {data.kind} have {data.beyond_one_series}. Use Additive, "
            "or fit each series by itself with fit_many."
        )
    if isinstance(data, PointData) and data.beyond_one_map:
        raise DataError(f"{model} fits a single map, and these Points have {data.beyond_one_map}. Use Additive.")
    if isinstance(data, PointData) and data.exposure_map is not None and not takes_exposure:
        raise DataError(f"{model} cannot take a map of the exposure. Use LogGaussian, Additive or KernelMixture.")
    return data


def wrap(data: Data, like: Dataset | None = None) -> AnyDataset:
    """Return the data as its public type. Given a dataset that it is `like`, a user's subclass is kept."""
    dataset = object.__new__(_PUBLIC_TYPES[data.kind]) if like is None else copy.copy(like)
    dataset._data = data
    return cast(AnyDataset, dataset)


def checksum(data: Data) -> np.ndarray:
    """Return two 32-bit words that look unrelated for any two data sets. Names and labels play no part."""
    arrays: list[object] = [*data.exposure, *(part.design for part in data.covariate_sets)]
    if isinstance(data, PointData):
        arrays += [data.xy, data.box.low, data.box.high, [] if data.polygon is None else data.polygon.area]
        arrays += [] if data.population is None else [data.population.coding.encode(data.marks)]
        arrays += [] if data.exposure_map is None else [data.exposure_map.values]
        arrays += [] if data.group is None else [pd.factorize(data.group)[0]]
        arrays += [] if data.times is None else [data.times.readings, data.times.intervals]
    elif isinstance(data, SubjectData):
        arrays += [data.subject, data.entry, data.exit, data.tally]
        arrays += [getattr(data, name) for name in data.further_columns]
    else:
        arrays += [np.sort(data.readings), data.intervals, [] if data.counts is None else data.counts, data.period or 0]
        arrays += [data.timeline.clock.origin] if isinstance(data.timeline.clock, DateClock) else []
    if isinstance(data, CountData) and data.beyond_one_series:
        arrays += [data.rows.count]
    if isinstance(data, EventData) and data.group is not None:
        arrays += [pd.factorize(data.group[np.argsort(data.readings, kind="stable")])[0]]
    parts = [zlib.crc32(np.ascontiguousarray(each, np.float64).ravel().data) for each in arrays]
    return np.random.SeedSequence(parts).generate_state(2)
