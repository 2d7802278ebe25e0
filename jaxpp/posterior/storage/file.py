"""The NetCDF file: a group `posterior` for other programs, and a group `jaxpp` from which a fit is rebuilt."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.posterior.storage import contents
from jaxpp.posterior.storage.codec import Encoder, decode
from jaxpp.posterior.storage.staging import staged
from jaxpp.posterior.view import View

FORMAT = 1
_HDF5 = b"\x89HDF\r\n\x1a\n"


def write(path: Any, model: Any, view: View, diagnostics: Any, notes: Any, headline: Callable[[], Any]) -> None:
    """`headline` makes the xarray Dataset for the group `posterior`."""
    import xarray as xr

    path, encoder = Path(path).expanduser(), Encoder()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as {path / 'fit.nc'}.")
    try:
        fit = contents.take_apart(model, view)
        parts = {"fit": fit, "model": model, "data": view.data, "diagnostics": dict(diagnostics), "notes": notes}
        header = json.dumps({name: encoder.encode(part) for name, part in parts.items()}, separators=(",", ":"))
    except TypeError as error:
        raise ValueError(
            f"This fit cannot be saved: {error}, and a saved file holds no code. "
            "Keep the results that you need with `summary()`, `to_frame()` or `to_arviz()`."
        ) from error
    variables: dict[str, Any] = {"header": ((), header)}
    variables |= {
        name: ([f"{name}_{axis}" for axis in range(each.ndim)], each) for name, each in encoder.arrays.items()
    }
    root = xr.Dataset(attrs={"inference_library": "jaxpp", "format_version": FORMAT})
    own = xr.Dataset(variables, attrs={"sha256": _checksum(header, encoder.arrays)})
    tree = xr.DataTree.from_dict({"/": root, "posterior": headline(), "jaxpp": own})
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged(path) as aside:
        tree.to_netcdf(aside, engine="h5netcdf")


def read(path: Any) -> tuple[Any, View, dict[str, Any], tuple[str, ...]]:
    """Return the model, the view, the diagnostics and the notes."""
    header, arrays = _stored(path := Path(path).expanduser())
    try:
        parts = {name: decode(node, arrays) for name, node in json.loads(header).items()}
        model, facts = parts["model"], parts["diagnostics"]
        view = contents.put_together(parts["data"], model, (facts["num_chains"], facts["num_samples"]), parts["fit"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} holds something that this installation cannot rebuild ({error!r}). Update jaxpp and NumPyro."
        ) from error
    return model, view, facts, parts["notes"]


def _stored(path: Path) -> tuple[str, dict[str, np.ndarray]]:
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
            if (version := np.asarray(file.attrs["format_version"]).item()) != FORMAT:
                raise ValueError(
                    f"{path} has format version {version}, and this jaxpp reads up to {FORMAT}. Install a newer jaxpp."
                )
            own = file["jaxpp"]
            header, checksum = _text(own["header"][()]), _text(own.attrs["sha256"])
            arrays = {name: own[name][()] for name in own if name.startswith("array_") and name.count("_") == 1}
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        raise damaged from error
    if checksum != _checksum(header, arrays):
        raise damaged
    return header, arrays


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _checksum(header: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<")).data)
    return digest.hexdigest()
