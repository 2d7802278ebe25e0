"""Digests that tell whether data or a model are the same in another process, or another release.

Checkpoints store them, so they follow what users gave and not how it is held. An argument left at its default does not
count, which lets arguments be added.
"""

import dataclasses
import datetime as dt
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.count_table import Counts
from jaxpp.data.events import Events
from jaxpp.data.follow_up import Subjects
from jaxpp.data.interface import unwrap
from jaxpp.data.points import Points
from jaxpp.storage.checkpoints import Identity

_OPERATORS = frozenset(("+", "-", "*", "/", "//", "%", "**", "@", "<", "<=", ">", ">=", "==", "!="))
_WITHOUT_FUNCTIONS = ("data", "seed", "settings")  # The two digests of such a part are the same.


def identify(**parts: object) -> Identity:
    """Digest each part of a run."""
    exact = {name: digest(part) for name, part in parts.items()}
    portable = {
        name: exact[name] if name in _WITHOUT_FUNCTIONS else digest(part, portable=True) for name, part in parts.items()
    }
    return Identity(exact, sys.implementation.cache_tag, portable)


def digest(value: object, *, portable: bool = False) -> str:
    """Functions count by the numbers that they close over, and by their bytecode, or if `portable` its vocabulary."""
    return hashlib.sha256(_spell(value, (), portable)).hexdigest()


def _spell(value: Any, seen: tuple[int, ...], portable: bool) -> bytes:
    if isinstance(value, bytes):
        return value
    if value is None or isinstance(value, str | bool | int | float | np.dtype | dt.date | dt.tzinfo | dt.timedelta):
        return str(value).encode()
    if hasattr(value, "wkb"):
        return value.wkb
    if isinstance(value, pd.DataFrame):
        return _spell([list(value.columns), pd.util.hash_pandas_object(value, index=False).to_numpy()], seen, portable)
    if isinstance(value, pd.DatetimeIndex):
        return _spell([str(value.tz), value.as_unit("us").asi8], seen, portable)
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind != "O":
        return f"{array.dtype}{array.shape}".encode() + hashlib.sha256(np.ascontiguousarray(array).tobytes()).digest()
    if id(value) in seen or isinstance(value, type | types.ModuleType):
        return getattr(value, "__name__", "").encode()
    components = _portable_components(value) if portable else _components(value)
    parts = (hashlib.sha256(_spell(part, (*seen, id(value)), portable)).digest() for part in components)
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
        frame, (_, end) = value.to_frame(), value.window
        longer_window = [end] if end > unwrap(value).exit.max() else []  # type: ignore[union-attr]
        return [frame, [part.coding.names for part in unwrap(value).covariate_sets], *longer_window]
    if isinstance(value, Counts):
        return [value.to_frame(), value.unit]
    if isinstance(value, Events):
        events = [value.times] if value.counts is None else [value.counts, value.edges]
        events += [] if value.exposure is None else [value.exposure]
        events += [] if value.group is None else [value.group.codes, list(value.group.categories)]
        return [*events, value.window, value.replicates, value.period, value.unit]
    if isinstance(value, Points):
        points: Any = unwrap(value)
        further = [] if points.exposure_map is None else [points.exposure_map.edges, points.exposure_map.values]
        further += [] if value.group is None else [value.group.codes, list(value.group.categories)]
        further += [] if value.time is None else [value.time, value.time_window, value.unit]
        designs = [part.design for part in points.covariate_sets]
        return [value.xy, value.window, value.replicates, value.marks, designs, *further]
    if isinstance(value, types.FunctionType):
        return [value.__code__, value.__defaults__, _outer_numbers(value, value.__code__.co_names)]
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


def _portable_components(value: Any) -> list[object]:
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, types.FunctionType):
        words = sorted(set(_vocabulary(value.__code__)))
        return [words, value.__defaults__, _outer_numbers(value, words)]
    return _components(value)


def _outer_numbers(function: types.FunctionType, names: Sequence[str]) -> list[object]:
    """Return the numbers that a function closes over, and the global ones among `names`."""
    outer = [cell.cell_contents for cell in function.__closure__ or ()] + [*map(function.__globals__.get, names)]
    return [each for each in outer if isinstance(each, int | float | np.number | np.ndarray)]


def _vocabulary(code: types.CodeType) -> Iterator[str]:
    """Yield the names, numbers and operators that the code uses. Their order differs between versions of Python."""
    yield from code.co_names
    for instruction in dis.get_instructions(code):
        value = instruction.argval
        if isinstance(value, types.CodeType):
            yield from _vocabulary(value)
        elif instruction.opcode in dis.hasconst or instruction.opname == "LOAD_SMALL_INT":
            constants = (value.start, value.stop, value.step) if isinstance(value, slice) else value
            constants = constants if isinstance(constants, tuple) else (constants,)
            yield from (repr(each) for each in constants if type(each) in (int, float))
        elif (symbol := value if instruction.opname == "COMPARE_OP" else instruction.argrepr) in _OPERATORS:
            yield symbol
        elif instruction.opname == "UNARY_NEGATIVE":
            yield "negative"
