"""Handing draws to xarray and ArviZ."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import xarray as xr


def as_dataset(quantities: Mapping[str, tuple[np.ndarray, pd.Index | None]]) -> "xr.Dataset":
    """Wrap arrays with the axes (chain, draw, ...), each with the pandas index that labels the rest, or None."""
    import xarray as xr

    variables = {}
    coordinates: dict[str, object] = {}
    for name, (values, index) in quantities.items():
        extra = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        if isinstance(index, pd.MultiIndex):
            extra, taken = ["place"], {"chain", "draw", "place", "covariate", *quantities}
            for axis, label in enumerate(index.names):
                usable = label.isidentifier() and label not in taken and index.names.count(label) == 1
                coordinates[label if usable else f"place_{axis}"] = (extra, np.asarray(index.get_level_values(axis)))
        elif index is not None:
            extra = [index.name]
            coordinates[index.name] = np.asarray(
                index if getattr(index, "tz", None) is None else index.tz_convert(None)
            )
        variables[name] = (["chain", "draw", *extra], values)
        coordinates.update(chain=np.arange(values.shape[0]), draw=np.arange(values.shape[1]))
    return xr.Dataset(variables, coordinates)


def to_arviz(posterior: "xr.Dataset") -> Any:
    """Wrap a Dataset: as an `InferenceData` before ArviZ 1.0, and as a `DataTree` from then on."""
    import xarray as xr

    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: run `pip install arviz`.") from error

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})
