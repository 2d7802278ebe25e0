"""Handing draws to xarray and ArviZ."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Variable = tuple[list[str], np.ndarray]  # the names of its axes, and its values


class Labelled(NamedTuple):
    """Draws with named axes, in the form of an xarray Dataset."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]


def label(quantities: Mapping[str, tuple[np.ndarray, pd.Index | None]]) -> Labelled:
    """Name the axes (chain, draw, ...) of arrays, each with the pandas index that labels the rest, or None."""
    variables = {}
    coordinates: dict[str, Variable] = {}
    for name, (values, index) in quantities.items():
        extra = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        if isinstance(index, pd.MultiIndex):
            extra, taken = ["place"], {"chain", "draw", "place", "covariate", *quantities}
            for axis, level in enumerate(index.names):
                usable = level.isidentifier() and level not in taken and index.names.count(level) == 1
                coordinates[level if usable else f"place_{axis}"] = (extra, np.asarray(index.get_level_values(axis)))
        elif index is not None:
            extra = [index.name]
            naive = index if getattr(index, "tz", None) is None else index.tz_convert(None)
            coordinates[index.name] = (extra, np.asarray(naive))
        variables[name] = (["chain", "draw", *extra], values)
        coordinates.update(chain=(["chain"], np.arange(values.shape[0])), draw=(["draw"], np.arange(values.shape[1])))
    return Labelled(variables, coordinates)


def to_arviz(draws: Labelled, log_likelihood: np.ndarray | None) -> Any:
    """Wrap draws: as an `InferenceData` before ArviZ 1.0, and as a `DataTree` from then on."""
    import xarray as xr

    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: run `pip install arviz`.") from error

    groups = {"posterior": xr.Dataset(*draws)}
    if log_likelihood is not None:
        units = pd.RangeIndex(log_likelihood.shape[2], name="unit")
        groups["log_likelihood"] = xr.Dataset(*label({"events": (log_likelihood, units)}))
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
