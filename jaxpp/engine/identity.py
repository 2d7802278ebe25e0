"""Digests that tell whether data or a model are the same in another process, or another release.

Checkpoints store them, so they follow what users gave and not how it is held. An argument left at its default does not
count, which lets arguments be added.
"""

import dataclasses
import datetime as dt
import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.events import Events
from jaxpp.data.follow_up import Subjects
from jaxpp.data.interface import unwrap
from jaxpp.data.points import Points


def digest(value: object) -> str:
    """Functions count by their code and the numbers that they close over."""
    return hashlib.sha256(_spell(value, ())).hexdigest()


def _spell(value: Any, seen: tuple[int, ...]) -> bytes:
    if isinstance(value, bytes):
        return value
    if value is None or isinstance(value, str | bool | int | float | np.dtype | dt.date | dt.tzinfo | dt.timedelta):
        return str(value).encode()
    if hasattr(value, "wkb"):
        return value.wkb
    if isinstance(value, pd.DataFrame):
        return _spell([list(value.columns), pd.util.hash_pandas_object(value, index=False).to_numpy()], seen)
    if isinstance(value, pd.DatetimeIndex):
        return _spell([str(value.tz), value.as_unit("us").asi8], seen)
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind != "O":
        return f"{array.dtype}{array.shape}".encode() + hashlib.sha256(np.ascontiguousarray(array).tobytes()).digest()
    if id(value) in seen or isinstance(value, type | types.ModuleType):
        return getattr(value, "__name__", "").encode()
    parts = (hashlib.sha256(_spell(part, (*seen, id(value)))).digest() for part in _components(value))
    return b"".join([type(value).__name__.encode(), *parts])


def _components(value: Any) -> list[object]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, Mapping | set | frozenset):
        return sorted(
            value.items() if isinstance(value, Mapping) else value,
            key=lambda item: str(item[0] if isinstance(value, Mapping) else item),
        )
    if isinstance(value, Subjects):
        return [value.to_frame(), [part.coding.names for part in unwrap(value).covariate_sets]]
    if isinstance(value, Events):
        events = [value.times] if value.counts is None else [value.counts, value.edges]
        events += [] if value.exposure is None else [value.exposure]
        return [*events, value.window, value.replicates, value.period, value.unit]
    if isinstance(value, Points):
        return [
            value.xy,
            value.window,
            value.replicates,
            value.marks,
            [part.design for part in unwrap(value).covariate_sets],
        ]
    if isinstance(value, types.FunctionType):
        code = value.__code__
        outer = [cell.cell_contents for cell in value.__closure__ or ()] + [
            value.__globals__.get(name) for name in code.co_names
        ]
        return [
            code,
            value.__defaults__,
            [each for each in outer if isinstance(each, int | float | np.number | np.ndarray)],
        ]
    if isinstance(value, types.CodeType):
        return [value.co_names, value.co_consts, value.co_code]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return [
            (field.name, each)
            for field, each in given
            if type(each) is not type(field.default) or each != field.default
        ]
    if hasattr(value, "arg_constraints"):  # A NumPyro distribution keeps derived values once they are asked for.
        import jax

        return [value.shape(), sorted(digest(np.asarray(leaf, float)) for leaf in jax.tree.leaves(value))]
    return [getattr(value, "__name__", None), getattr(value, "__dict__", None)]
