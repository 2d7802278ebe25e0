"""Saving a fit, and loading one of any format."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.outcome_data import CompetingData
from jaxpp.interop.arviz import Labelled
from jaxpp.models.closed_form import ClosedForm, HasClosedForm
from jaxpp.models.protocols import FourMethods, Sample, SavesDraws
from jaxpp.storage import netcdf, records
from jaxpp.storage.codec import Encoder, decode, public_classes
from jaxpp.storage.migrations import fit_format_1

FORMAT = 3


class Seeded(NamedTuple):
    """A closed form, with the seed of the independent draws that some queries need."""

    closed_form: ClosedForm
    seed: np.ndarray


class OfCause(NamedTuple):
    """The fit of one of several competing causes."""

    posterior: "Held"
    shape: tuple[int, int]  # its chains and draws


Held = Sample | Seeded | list[OfCause]


class Fit(NamedTuple):
    """All that a file holds."""

    data: Data
    model: FourMethods
    posterior: Held
    diagnostics: Mapping[str, Any]
    notes: tuple[str, ...]


def save(path: Path, fit: Fit, for_others: Callable[[], Labelled]) -> None:
    """`for_others` makes the group `posterior`, once the fit is known to be storable."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as {path / 'fit.nc'}.")
    encoder = Encoder()
    try:
        contents = {
            "fit": _write_posterior(fit.model, fit.posterior),
            "model": fit.model,
            "data": records.write_data(fit.data),
            "diagnostics": dict(fit.diagnostics),
            "notes": fit.notes,
        }
        header = json.dumps(encoder.encode(contents), separators=(",", ":"))
    except TypeError as error:
        raise ValueError(
            f"This fit cannot be saved: {error}, and a saved file holds no code. "
            "Keep the results that you need with `summary()`, `to_frame()` or `to_arviz()`."
        ) from error
    netcdf.write(path, netcdf.Stored(FORMAT, header, encoder.arrays), for_others())


def load(path: Path) -> Fit:
    """An earlier format is first migrated to the plain contents of today's."""
    version, header, arrays = netcdf.read(path, FORMAT)
    try:
        contents = (fit_format_1.migrate if version == 1 else decode)(json.loads(header), arrays)
        data, model = records.read_data(contents["data"]), contents["model"]
        posterior = _read_posterior(model, contents["fit"], data)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} holds something that this installation cannot rebuild ({error!r}). Update jaxpp and NumPyro."
        ) from error
    return Fit(data, model, posterior, contents["diagnostics"], contents["notes"])


def _write_posterior(model: FourMethods, posterior: Held) -> dict[str, object]:
    if type(model) not in public_classes().values():
        raise TypeError(f"its answers need the code of your model {type(model).__name__}")
    if isinstance(posterior, list):
        return {"causes": [{"fit": _write_posterior(model, each), "shape": shape} for each, shape in posterior]}
    if isinstance(posterior, Seeded):
        assert isinstance(model, HasClosedForm)
        return {"closed_form": dict(model.write_closed_form(posterior.closed_form)), "seed": posterior.seed}
    assert isinstance(model, SavesDraws)
    draws = dict(model.write_draws(posterior.family, posterior.draws))
    return {"draws": draws, "parameters": posterior.parameters, "constants": dict(posterior.constants)}


def _read_posterior(model: object, saved: Mapping[str, Any], data: Data) -> Held:
    if "causes" in saved:
        assert isinstance(data, CompetingData)
        pairs = zip(saved["causes"], map(data.of_cause, data.causes), strict=True)
        return [OfCause(_read_posterior(model, each["fit"], own), tuple(each["shape"])) for each, own in pairs]
    if "closed_form" in saved and isinstance(model, HasClosedForm):
        return Seeded(model.read_closed_form(saved["closed_form"], data), np.asarray(saved["seed"]))
    if not isinstance(model, SavesDraws):
        raise TypeError(f"{type(model).__name__} has no draws.")
    return Sample(*model.read_draws(saved["draws"], data), saved["parameters"], saved["constants"])
