"""The NetCDF file: a group `posterior` for other programs, and a group `jaxpp` from which a fit is rebuilt."""

import hashlib
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpp.interop.arviz import Labelled
from jaxpp.storage.staging import staged

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIME_UNITS = {"D": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Stored(NamedTuple):
    version: int  # of the format
    header: str  # JSON
    arrays: dict[str, np.ndarray]  # which the header names


def write(path: Path, stored: Stored, posterior: Labelled) -> None:
    """Build the file in memory, since HDF5 can crash the process when a disk is full.

    Going through xarray would add a fifth to the time of a short command.
    """
    import h5netcdf

    variables = {name: ([f"{name}:{axis}" for axis in range(each.ndim)], each) for name, each in stored.arrays.items()}
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(inference_library="jaxpp", format_version=stored.version)
        _write_group(file.create_group("posterior"), posterior)
        own = file.create_group("jaxpp")
        own.attrs["sha256"] = _checksum(stored.header, stored.arrays)
        _write_group(own, Labelled({"header": ([], np.array(stored.header, object)), **variables}, {}))
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged(path) as aside:
        aside.write_bytes(content.getbuffer())


def _write_group(group: Any, content: Labelled) -> None:
    for name, (axes, values) in (content.coordinates | content.variables).items():
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in group.dimensions:
                group.dimensions[axis] = size
        plain, dtype, attributes = _encoded(values)
        variable = group.create_variable(name, axes, dtype)
        if plain.size:
            variable[...] = plain
        variable.attrs.update(attributes)
        beside = [other for other, (along, _) in content.coordinates.items() if along != [other] and along[0] in axes]
        if beside and name in content.variables:
            variable.attrs["coordinates"] = " ".join(beside)


def _encoded(values: np.ndarray) -> tuple[np.ndarray, object, dict[str, str]]:
    """Return values that NetCDF can hold, their type, and the attributes by which xarray restores them."""
    import h5py

    if values.dtype.kind in "OU":
        return values.astype(str).astype(object), h5py.string_dtype(), {}
    if values.dtype.kind == "b":
        return values.astype(np.int8), np.int8, {"dtype": "bool"}
    if values.dtype.kind in "Mm":
        unit = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        if values.dtype.kind == "m":
            return values.view(np.int64), np.int64, {"units": unit, "dtype": values.dtype.name}
        return values.view(np.int64), np.int64, {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return values, values.dtype, {}


def read(path: Path, newest: int) -> Stored:
    """Refuse a file that is foreign, damaged, or of a version after the `newest`.

    HDF5 is handed an open file. Given a name it would ask for a lock, which another program may hold.
    """
    import h5py

    foreign = ValueError(f"{path} is not a saved jaxpp fit. Give a file that `save` or `jaxpp fit` wrote.")
    damaged = ValueError(f"{path} is damaged or truncated. Restore it from a copy, or fit and save again.")
    with path.open("rb") as content:
        if (signature := content.read(len(_HDF5))) != _HDF5:
            raise damaged if _HDF5.startswith(signature) else foreign
        try:
            with h5py.File(content, "r") as file:
                is_ours = _text(file.attrs.get("inference_library", "")) == "jaxpp"
                if is_ours and (version := np.asarray(file.attrs["format_version"]).item()) <= newest:
                    own = file["jaxpp"]
                    header, checksum = _text(own["header"][()]), _text(own.attrs["sha256"])
                    arrays = {name: own[name][()] for name in own if name != "header" and not own[name].is_scale}
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
            raise damaged from error
    if not is_ours:
        raise foreign
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this jaxpp reads up to {newest}. Install a newer jaxpp."
        )
    if checksum != _checksum(header, arrays):
        raise damaged
    return Stored(version, header, arrays)


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _checksum(header: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<")).data)
    return digest.hexdigest()
