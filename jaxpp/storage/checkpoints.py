"""The files that let an interrupted run go on. They are replaced whole, so a crash leaves the one before."""

import contextlib
import itertools
import json
import os
import shutil
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpp.storage.staging import staged

FORMAT = 4
_PARTS = ("states", "kept")
_START_AGAIN = "Name another file, or delete this one to start again."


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


class Identity(NamedTuple):
    """A digest of each part of a run, by its name. Functions are known by bytecode, which changes with Python."""

    exact: dict[str, str]
    python: str  # the version that the exact digests hold for
    portable: dict[str, str]  # coarser digests, which hold for every version


class Found(NamedTuple):
    version: int  # of the format
    content: Any  # from JSON
    arrays: dict[str, np.ndarray]


class Archive:
    """An .npz file with no pickles: a JSON header, and arrays. It belongs to one `kind` of run and one `identity`."""

    def __init__(self, path: str | os.PathLike[str], kind: str, identity: Identity) -> None:
        self.path, self._kind, self._identity = Path(path), kind, identity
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
        with self.path.open("rb") as file, self.blamed_for(Exception), np.lib.npyio.NpzFile(file) as stored:
            if zipfile.ZipFile(file).testzip() is not None:  # NumPy may stop short of the checksum at an array's end.
                raise OSError("A checksum does not match.")
            arrays = dict(stored)
            header = json.loads(arrays.pop("header").tobytes())
            kind, version = header["jaxpp"], int(header["format"])
        if kind != self._kind:
            raise ValueError(f"{self.path} is the checkpoint of a {kind}, not of a {self._kind}. {_START_AGAIN}")
        if version > FORMAT:
            raise ValueError(f"{self.path} has checkpoint format {version}, which needs a newer jaxpp.")
        with self.blamed_for():
            self._require_same_run(header)
            return Found(version, [{**entry} for entry in header["content"]], arrays)

    @contextlib.contextmanager
    def blamed_for(self, *others: type[Exception]) -> Iterator[None]:
        """Report as damage that a part is missing or of the wrong type, and any `others` among the errors."""
        errors: tuple[type[Exception], ...] = (LookupError, TypeError, AttributeError, *others)
        try:
            yield
        except MemoryError:
            raise
        except errors as error:
            raise ValueError(f"{self.path} is damaged, or is not a jaxpp checkpoint. {_START_AGAIN}") from error

    def _require_same_run(self, header: Mapping[str, Any]) -> None:
        own, python = self._identity, header.get("python")
        ours, theirs = (own.exact, "identity") if python in (None, own.python) else (own.portable, "portable")
        if not (changed := [name for name, value in ours.items() if header[theirs].get(name) != value]):
            return
        unsure = python is None and all(own.exact[name] != own.portable[name] for name in changed)
        raise ValueError(
            f"The checkpoint {self.path} is of a run with different {' and '.join(changed)}. {_START_AGAIN}"
            + " If only the version of Python has changed, finish this run under the earlier one." * unsure
        )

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
        started, (exact, python, portable) = time.monotonic(), self._identity
        identity = {"identity": exact, "python": python, "portable": portable}
        header = json.dumps({"jaxpp": self._kind, "format": FORMAT, **identity, "content": content}).encode()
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
        watched=None if entry["kept"] is None or entry["verdict"] else found.arrays[f"{index}/watched"],
    )


def as_arrays(values: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Turn the lists of JSON back into arrays and NumPy's numbers."""
    return {name: np.array(value)[()] for name, value in values.items()}


def _as_lists(values: Mapping[str, np.ndarray]) -> dict[str, object]:
    return {name: np.asarray(value).tolist() for name, value in values.items()}
