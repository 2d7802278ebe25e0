"""Values to JSON and arrays, and back. Only what is listed here is ever constructed."""

import dataclasses
import datetime as dt
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxpp import kernels, terms
from jaxpp.data.polygon import is_geometry
from jaxpp.models.registry import MODELS
from jaxpp.storage import distributions, zones

_MOST_INLINE = 256  # Smaller arrays go into the JSON, since each NetCDF variable costs some kilobytes.


@dataclass(frozen=True)
class Unsaved:
    """Stands in a loaded model for a user's function, which the answers no longer need."""

    name: str

    def __call__(self, *_: object) -> NoReturn:
        raise RuntimeError(f"The function {self.name} was not saved. To fit again, make the model with it anew.")


class Encoder:
    """Whatever JSON lacks becomes an object whose `is` names its kind. Large arrays are collected in `arrays`."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def encode(self, value: object, path: str = "") -> object:
        """Raise a `TypeError` for what cannot be stored. The keys on the `path` to a large array name it."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [self.encode(each, path) for each in value]
        if type(value) is dict and all(type(key) is str for key in value) and "is" not in value:
            return {key: self.encode(each, f"{path}.{key}") for key, each in value.items()}
        kind, fields = self._take_apart(value, path)
        return {"is": kind} | {name: self.encode(field, path) for name, field in fields.items()}

    def _take_apart(self, value: Any, path: str) -> tuple[str, dict[str, object]]:
        if type(value) in public_classes().values():
            return type(value).__name__, {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        if type(value) is tuple:
            return "tuple", {"items": list(value)}
        if type(value) is dict:
            return "mapping", {"keys": list(value), "values": list(value.values())}
        if isinstance(value, pd.DataFrame):
            return "frame", {"rows": len(value), "columns": {name: _column(each) for name, each in value.items()}}
        if isinstance(value, pd.Categorical):
            return "categorical", {"codes": value.codes, "levels": value.categories.tolist(), "ordered": value.ordered}
        if isinstance(value, pd.Interval):
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
        if isinstance(value, dt.date):
            return "datetime", {"iso": pd.Timestamp(value).isoformat()}
        if isinstance(value, dt.time):
            return "time of day", {"iso": value.isoformat()}
        if isinstance(value, dt.timedelta):
            return "duration", {"nanoseconds": pd.Timedelta(value).value}
        if isinstance(value, dt.tzinfo):
            return "zone", zones.write_zone(value)
        if is_geometry(value):
            return "geometry", {"wkb": np.frombuffer(value.wkb, np.uint8)}
        if hasattr(value, "__array__"):
            return self._array(np.asarray(value), path)
        if (parts := distributions.take_apart(value)) is not None:
            return "numpyro", {"name": parts[0], "arguments": parts[1]}
        if callable(value) and not hasattr(value, "log_prob"):
            return "function", {
                "name": getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)
            }
        raise TypeError(f"it holds a {type(value).__name__}, which is neither jaxpp's nor NumPyro's own")

    def _array(self, array: np.ndarray, path: str) -> tuple[str, dict[str, object]]:
        form: dict[str, object] = {"dtype": array.dtype.str, "shape": list(array.shape)}
        if array.dtype.kind not in "biufmM":
            codes, levels = pd.factorize(array.ravel(), use_na_sentinel=False)
            return "labels", form | {"codes": codes, "levels": levels.tolist()}
        numbers = array.view({"b": np.int8, "m": np.int64, "M": np.int64}.get(array.dtype.kind, array.dtype))
        if array.size <= _MOST_INLINE:
            return "array", form | {"values": numbers.ravel().tolist()}
        name = re.sub(r"[^A-Za-z0-9_.]", "_", path).strip("._")[:200] or "array"
        name += f"-{len(self.arrays)}" if name in self.arrays else ""
        self.arrays[name] = numbers
        return "array", form | {"variable": name}


def decode(node: object, arrays: Mapping[str, np.ndarray], other: Callable[[str, dict], object] | None = None) -> Any:
    """Invert `Encoder.encode`. An earlier format's `other` kinds are made from their name and their fields."""
    if isinstance(node, list):
        return [decode(each, arrays, other) for each in node]
    if not isinstance(node, dict):
        return node
    fields = {name: decode(field, arrays, other) for name, field in node.items() if name != "is"}
    if (kind := node.get("is")) is None:
        return fields
    if kind == "array" and "variable" in fields:
        fields["values"] = arrays[fields.pop("variable")]
    makers = _MAKERS | public_classes()
    if other is not None and kind not in makers:
        return other(kind, fields)
    return makers[kind](*fields.pop("terms", ()), **fields)  # A model takes its terms one after another.


def public_classes() -> dict[str, type]:
    """Return the built-in models, kernels and terms, which a file holds by name and with their arguments."""
    of_parts = (getattr(module, name) for module in (kernels, terms) for name in module.__all__)
    return {kind.__name__: kind for kind in (*MODELS.values(), *of_parts)}


def _column(column: pd.Series) -> object:
    return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()


def _geometry(wkb: np.ndarray) -> object:
    import shapely

    return shapely.from_wkb(wkb.tobytes())


def _labels(dtype: str, shape: list[int], codes: np.ndarray, levels: list[object]) -> np.ndarray:
    return np.fromiter(levels, object, len(levels))[codes].astype(dtype).reshape(shape)


_MAKERS: dict[str, Callable[..., object]] = {
    "tuple": lambda items: tuple(items),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": lambda rows, columns: pd.DataFrame(columns, pd.RangeIndex(rows)),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "interval": pd.Interval,
    "datetime": lambda iso: pd.Timestamp(iso),
    "time of day": lambda iso: dt.time.fromisoformat(iso),
    "duration": lambda nanoseconds: pd.Timedelta(nanoseconds),
    "zone": zones.read_zone,
    "geometry": _geometry,
    "array": lambda dtype, shape, values: np.asarray(values, dtype).reshape(shape)[()],
    "labels": _labels,
    "numpyro": distributions.put_together,
    "function": Unsaved,
}
