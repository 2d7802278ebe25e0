"""Files that let an interrupted run go on. They are replaced whole, so a crash leaves the one before."""

import json
import os
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpp.engine.loop import Output
from jaxpp.engine.schedule import Job, Stage
from jaxpp.posterior.diagnostics import Verdict
from jaxpp.posterior.storage.staging import staged

# Format 2 has the layout of format 1. Its chains run under other default priors and another reading of rounded times,
# so a run that began in format 1 goes on under the earlier ones, and stays in that format.
FORMAT = 2
EARLIER_DEFAULTS = (
    "This run was resumed from a checkpoint of an earlier jaxpp, and so keeps that release's defaults. Those can be "
    "wrong near the window's edges, for events that crowd together, and for rounded times. To use today's defaults, "
    "name another checkpoint or delete this one."
)
_COUNTERS = ("steps", "warmup", "to_warm", "to_draw", "draws", "thinning")


class Archive:
    """An .npz file with no pickles: a JSON header, and arrays. It belongs to one `kind` of run and one `identity`."""

    def __init__(self, path: Any, kind: str, identity: Mapping[str, str]) -> None:
        self.path, self._header = Path(path), {"jaxpp": kind, "format": FORMAT, "identity": dict(identity)}
        self._due = 0.0
        if self.path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {self.path} is a folder.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"The checkpoint cannot be written in {self.path.parent}.")

    def read(self) -> tuple[Any, dict[str, np.ndarray]] | None:
        """Return the content and the arrays, or None if there is no file yet. A wrong file is refused."""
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
        if kind != self._header["jaxpp"]:
            raise ValueError(f"{self.path} is the checkpoint of a {kind}, not of a {self._header['jaxpp']}. {remedy}")
        if version > FORMAT:
            raise ValueError(f"{self.path} has checkpoint format {version}, which needs a newer jaxpp.")
        ours: Any = self._header["identity"]
        if changed := [name for name, value in ours.items() if identity.get(name) != value]:
            raise ValueError(f"The checkpoint {self.path} is of a run with different {' and '.join(changed)}. {remedy}")
        self._header["format"] = version
        return header["content"], arrays

    @property
    def has_earlier_defaults(self) -> bool:
        """Whether the file that was read is of a run under the defaults of format 1."""
        return self._header["format"] == 1

    @property
    def due(self) -> bool:
        """Whether enough time has passed for writing to take at most a twentieth of it."""
        return time.monotonic() >= self._due

    def write(self, content: Any, arrays: Mapping[str, np.ndarray]) -> None:
        """Write aside, then move into place."""
        started, header = time.monotonic(), json.dumps(self._header | {"content": content}).encode()
        with staged(self.path) as aside, aside.open("wb") as file:
            np.savez(file, header=np.frombuffer(header, np.uint8), **arrays)  # type: ignore[arg-type]
        self._due = time.monotonic() + 20 * (time.monotonic() - started)


class Checkpoint:
    """The stages of some jobs. It reads the file at once, so that a wrong one is refused before anything compiles."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._found = archive, archive.read()
        self.has_earlier_defaults = archive.has_earlier_defaults
        self._jobs: Sequence[Job] = ()
        self.other_precision: str | None = None  # set if a restored run keeps one that a new run would not have

    def restore(self, jobs: Sequence[Job], shapes_of: Callable[[Job], Any]) -> None:
        """Take charge of the jobs, and put each where it was. `shapes_of` plans a job, and gives its draw's pytree."""
        self._jobs = jobs
        if self._found is None:
            return
        (content, arrays), self._found = self._found, None
        for index, (job, saved) in enumerate(zip(self._jobs, content, strict=True)):

            def leaves(part: str, saved: Any = saved, index: int = index) -> Any:
                return None if saved[part] is None else [arrays[f"{index}/{part}/{k}"] for k in range(saved[part])]

            began_in = _precision(saved, [*(leaves("kept") or ()), *(leaves("states") or ())]) or job.dtype.name
            if began_in != job.dtype.name:
                job.hold_precision(np.dtype(began_in))  # JAX's 64-bit mode has been switched since the run began.
                self.other_precision = began_in
            retries = tuple((_as_arrays(averages), steps) for averages, steps in saved["retries"])
            for averages, steps in retries:
                job.pose(job.model._review(averages, steps, job.problem).retry)
            job.stage = Stage(retries=retries)
            tree, output = jax.tree.structure(shapes_of(job)), None
            if saved["kept"] is not None:
                output = Output(
                    jax.tree.unflatten(tree, leaves("kept")),
                    (leaves("watched") or [None])[0],
                    _as_arrays(saved["totals"]),
                )
            if saved["draws"]:
                verdict = saved["verdict"] and Verdict(*saved["verdict"])
                job.stage = Stage(*(saved[name] for name in _COUNTERS), verdict, retries, leaves("states"), output)  # type: ignore[call-arg]

    def save(self, *, if_due: bool = False) -> None:
        """Write every job's stage."""
        if if_due and not self._archive.due:
            return
        content = []
        arrays: dict[str, np.ndarray] = {}
        for index, stage in enumerate([job.stage for job in self._jobs]):
            draws, watched, totals = stage.output or (None, None, {})
            parts = {
                "states": stage.states,
                "kept": stage.output and jax.tree.leaves(draws),
                "watched": jax.tree.leaves(watched),
            }
            saved = {name: getattr(stage, name) for name in _COUNTERS} | {
                "dtype": self._jobs[index].dtype.name,
                "verdict": stage.verdict,
                "totals": _as_lists(totals),
            }
            saved["retries"] = [(_as_lists(averages), steps) for averages, steps in stage.retries]
            content.append(saved | {name: None if part is None else len(part) for name, part in parts.items()})
            arrays |= {f"{index}/{name}/{k}": leaf for name, part in parts.items() for k, leaf in enumerate(part or [])}
        self._archive.write(content, arrays)


def _precision(saved: Mapping[str, Any], leaves: list[np.ndarray]) -> str | None:
    """Name the type of float that a saved fit ran in. A file of format 1 does not say, but its arrays show it."""
    floats = [leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"]
    return saved.get("dtype", np.result_type(*floats).name) if floats else None


def _as_lists(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def _as_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value)[()] for name, value in values.items()}
