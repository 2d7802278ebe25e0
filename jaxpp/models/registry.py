"""The built-in models. Registering one lets a saved file name it, and offers it on the command line."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxpp.data.count_data import CountData
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import unwrap
from jaxpp.data.outcome_data import CompetingData, IntervalData
from jaxpp.data.point_data import PointData
from jaxpp.models.protocols import Model

Kind = TypeVar("Kind", bound=type[Model])

MODELS: dict[str, type[Model]] = {}  # by their names on the command line
FOR_MAPS: list[str] = []  # the names of those that give an intensity in space


def built_in(name: str, *, for_maps: bool = False) -> Callable[[Kind], Kind]:
    """Register a model's class, which must be a frozen dataclass of its arguments."""

    def register(kind: Kind) -> Kind:
        MODELS[name] = jax.tree_util.register_static(kind)  # So that a model may be an argument of a jitted function.
        FOR_MAPS.extend([name] if for_maps else [])
        return kind

    return register


def default_name(data: object, *, with_kernel: bool = False) -> str:
    """Name the default model of a data set. Naming a kernel asks for the mixture, whatever the data."""
    contents = unwrap(data)
    if isinstance(contents, IntervalData | CompetingData) and not with_kernel:
        return "gamma-chain"
    if isinstance(contents, PointData) and contents.beyond_one_map and not with_kernel:
        return "additive"
    if with_kernel or not isinstance(contents, EventData):
        return "kernel-mixture"
    return "additive" if isinstance(contents, CountData) or contents.beyond_one_series else "gamma-chain"


def default_model(data: object) -> Model:
    """Check the type of the data, and return its default model."""
    return MODELS[default_name(data)]()
