"""The NetCDF file: a group `posterior` for other programs, and a group `jaxpp` from which a fit is rebuilt."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpp.storage.staging import staged

if TYPE_CHECKING:
    import xarray as xr

_HDF5 = b"\x89HDF\r\n\x1a\n"


class Stored(NamedTuple):
    version: int  # of the format
    header: str  # JSON
    arrays: dict[str, np.ndarray]  # which the header names


def write(path: Path, stored: Stored, posterior: "xr.Dataset") -> None:
    """Write aside, then move into place."""
    import xarray as xr

    variables = {name: ([f"{name}:{axis}" for axis in range(each.ndim)], each) for name, each in stored.arrays.items()}
    root = xr.Dataset(attrs={"inference_library": "jaxpp", "format_version": stored.version})
    own = xr.Dataset(
        {"header": ((), stored.header), **variables}, attrs={"sha256": _checksum(stored.header, stored.arrays)}
    )
    tree = xr.DataTree.from_dict({"/": root, "posterior": posterior, "jaxpp": own})
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged(path) as aside:
        tree.to_netcdf(aside, engine="h5netcdf")


def read(path: Path, newest: int) -> Stored:
    """Refuse a file that is foreign, damaged, or of a version after the `newest`."""
    import h5py

    with path.open("rb") as start:
        signature = start.read(len(_HDF5))
    foreign = ValueError(f"{path} is not a saved jaxpp fit. Give a file that `save` or `jaxpp fit` wrote.")
    damaged = ValueError(f"{path} is damaged or truncated. Restore it from a copy, or fit and save again.")
    if signature != _HDF5:
        raise damaged if _HDF5.startswith(signature) else foreign
    try:
        with h5py.File(path, "r") as file:
            if _text(file.attrs.get("inference_library", "")) != "jaxpp":
                raise foreign
            if (version := np.asarray(file.attrs["format_version"]).item()) > newest:
                raise ValueError(
                    f"{path} has format version {version}, and this jaxpp reads up to {newest}. Install a newer jaxpp."
                )
            own = file["jaxpp"]
            header, checksum = _text(own["header"][()]), _text(own.attrs["sha256"])
            arrays = {name: own[name][()] for name in own if name != "header" and not own[name].is_scale}
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        raise damaged from error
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
