"""The files that let an interrupted run go on. They are replaced whole, so a crash leaves the one before."""

import itertools
import json
import os
import shutil
import time
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpp.storage.staging import staged

FORMAT = 4
_PARTS = ("states", "kept")


class SavedRun(NamedTuple):
    """One fit's place in a checkpoint. A pytree is held as its leaves, each under the path that leads to it."""

    counters: dict[str, int]  # of steps and draws
    dtype: str | None  # that it runs in, once it has begun
    landmarks: int | None  # how many places it watches; None for all
    verdict: list[Any] | None  # the fields of a Verdict, once it has ended
    retries: list[tuple[dict[str, np.ndarray], int]]  # the averages and steps that made the model start again
    info_sums: dict[str, np.ndarray]  # since warm-up
    states: dict[str, np.ndarray] | None  # with the axes (chain, ...)
    kept: dict[str, np.ndarray] | None  # the draws and their parameters, with the axes (chain, draw, ...)
    watched: np.ndarray | None  # the quantities that decide convergence, with the same axes
    spread: int = 1  # how many times the model's default chains it has, to fill an accelerator
    form: str = "cpu"  # or "accelerator": the kind of device for which its problem was prepared
    hurried: bool = False  # whether its problem was padded, and its loop compiled, for a short run
    earlier: bool = True  # whether it began before format 4, and so has the default priors and the key of that time


class Found(NamedTuple):
    version: int  # of the format
    content: Any  # from JSON
    arrays: dict[str, np.ndarray]


class Archive:
    """An .npz file with no pickles: a JSON header, and arrays. It belongs to one `kind` of run and one `identity`."""

    def __init__(self, path: str | os.PathLike[str], kind: str, identity: Mapping[str, str]) -> None:
        self.path, self._kind, self._identity = Path(path), kind, dict(identity)
        self._due = 0.0
        if self.path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {self.path} is a folder.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"The checkpoint cannot be written in {self.path.parent}.")

    def read(self) -> Found | None:
        """Return None if there is no file yet. A wrong file is refused."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        remedy = "Name another file, or delete this one to start again."
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                arrays = dict(stored)
            header = json.loads(arrays.pop("header").tobytes())
            kind, version, identity = header["jaxpp"], header["format"], header["identity"]
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
            raise ValueError(f"{self.path} is damaged, or is not a jaxpp checkpoint. {remedy}") from error
        if kind != self._kind:
            raise ValueError(f"{self.path} is the checkpoint of a {kind}, not of a {self._kind}. {remedy}")
        if version > FORMAT:
            raise ValueError(f"{self.path} has checkpoint format {version}, which needs a newer jaxpp.")
        if changed := [name for name, value in self._identity.items() if identity.get(name) != value]:
            raise ValueError(f"The checkpoint {self.path} is of a run with different {' and '.join(changed)}. {remedy}")
        return Found(version, header["content"], arrays)

    def keep_copy(self) -> Path:
        """Copy the file to a new name beside it, and return that."""
        names = (self.path.with_name(f"{self.path.name}.old{number or ''}") for number in itertools.count())
        copy = next(name for name in names if not name.exists())
        with staged(copy) as aside:
            shutil.copyfile(self.path, aside)
        return copy

    @property
    def due(self) -> bool:
        """Whether enough time has passed for writing to take at most a twentieth of it."""
        return time.monotonic() >= self._due

    def write(self, content: object, arrays: Mapping[str, np.ndarray]) -> None:
        """Write aside, then move into place."""
        started = time.monotonic()
        header = json.dumps(
            {"jaxpp": self._kind, "format": FORMAT, "identity": self._identity, "content": content}
        ).encode()
        with staged(self.path) as aside, aside.open("wb") as file:
            np.savez(file, header=np.frombuffer(header, np.uint8), **arrays)  # type: ignore[arg-type]
        self._due = time.monotonic() + 20 * (time.monotonic() - started)


def write_runs(archive: Archive, runs: Sequence[SavedRun]) -> None:
    """The header lists each pytree's paths, and the arrays are numbered in that order."""
    content: list[object] = []
    arrays: dict[str, np.ndarray] = {}
    for index, run in enumerate(runs):
        retries = [(_as_lists(averages), steps) for averages, steps in run.retries]
        entry = run._replace(watched=None)._asdict() | {"retries": retries, "info_sums": _as_lists(run.info_sums)}
        for part, leaves in zip(_PARTS, (run.states, run.kept), strict=True):
            if leaves is not None:
                entry[part] = list(leaves)
                arrays |= {f"{index}/{part}/{number}": leaf for number, leaf in enumerate(leaves.values())}
        if run.watched is not None:
            arrays[f"{index}/watched"] = run.watched
        content.append(entry)
    archive.write(content, arrays)


def read_run(found: Found, index: int) -> SavedRun:
    """Invert `write_runs`, for one fit."""
    entry = dict(found.content[index])
    for part in _PARTS:
        if (paths := entry[part]) is not None:
            entry[part] = {path: found.arrays[f"{index}/{part}/{number}"] for number, path in enumerate(paths)}
    return SavedRun(**entry)._replace(
        retries=[(as_arrays(averages), steps) for averages, steps in entry["retries"]],
        info_sums=as_arrays(entry["info_sums"]),
        watched=found.arrays.get(f"{index}/watched"),
    )


def as_arrays(values: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Turn the lists of JSON back into arrays and NumPy's numbers."""
    return {name: np.array(value)[()] for name, value in values.items()}


def _as_lists(values: Mapping[str, np.ndarray]) -> dict[str, object]:
    return {name: np.asarray(value).tolist() for name, value in values.items()}
