"""The one way for other packages to reach a user's data.

`unwrap` turns one of the five public types into `EventData`, `SubjectData` or `PointData`, whose members are typed and
have no underscore. `wrap` turns such data back into a public type.
"""

import copy
from typing import cast

from jaxpp.data.dataset import Dataset
from jaxpp.data.events import Events
from jaxpp.data.follow_up import Panel, Recurrent, Survival
from jaxpp.data.line_data import LineData
from jaxpp.data.point_data import PointData
from jaxpp.data.points import Points

Data = LineData | PointData
AnyDataset = Events | Points | Survival | Recurrent | Panel

_PUBLIC_TYPES = {kind.__name__: kind for kind in (Events, Points, Survival, Recurrent, Panel)}


def unwrap(dataset: object, name: str = "data") -> Data:
    """Return what a public type holds, and refuse anything else."""
    if not isinstance(dataset, Dataset):
        raise TypeError(
            f"{name} must be Events, Points, Survival, Recurrent or Panel, not {type(dataset).__name__}. "
            "For times, pass jaxpp.Events(times)."
        )
    return dataset._data


def wrap(data: Data, like: Dataset | None = None) -> AnyDataset:
    """Return the data as its public type. Given a dataset that it is `like`, a user's subclass is kept."""
    dataset = object.__new__(_PUBLIC_TYPES[data.kind]) if like is None else copy.copy(like)
    dataset._data = data
    return cast(AnyDataset, dataset)
