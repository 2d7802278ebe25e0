"""Handing draws to ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def to_arviz(draws: Mapping[str, np.ndarray], labels: Mapping[str, Any]) -> Any:
    """Wrap arrays with the axes (chain, draw, ...): an `InferenceData` before ArviZ 1.0, a `DataTree` from then on."""
    import xarray as xr

    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: run `pip install arviz`.") from error

    variables = {}
    coordinates: dict[str, Any] = {}
    for name, values in draws.items():
        extra = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        if hasattr(index := labels[name], "levels"):
            extra = ["place"]
            coordinates.update({axis: (extra, np.asarray(index.get_level_values(axis))) for axis in index.names})
        elif index is not None:
            extra = [index.name]
            coordinates[index.name] = index if getattr(index, "tz", None) is None else index.tz_convert(None)
        variables[name] = (["chain", "draw", *extra], values)
        coordinates.update(chain=np.arange(values.shape[0]), draw=np.arange(values.shape[1]))
    posterior = xr.Dataset(variables, coordinates)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})
