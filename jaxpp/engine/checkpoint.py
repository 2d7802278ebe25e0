"""Putting jobs into a checkpoint, and back where they were."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpp.engine.loop import Output
from jaxpp.engine.outcomes import Task
from jaxpp.engine.schedule import Job, Stage
from jaxpp.notes import Kind, Note
from jaxpp.numerics.forms import Form
from jaxpp.numerics.random import is_key
from jaxpp.numerics.trees import paths
from jaxpp.posterior.diagnostics.convergence import Verdict
from jaxpp.storage import checkpoints
from jaxpp.storage.checkpoints import Archive, Found, SavedRun
from jaxpp.storage.migrations import checkpoint_format_1, checkpoint_format_3
from jaxpp.storage.migrations.corrected_defaults import before_format_4, correction_matters, must_start_again

_COUNTERS = ("steps", "warmup", "to_warm", "to_draw", "draws", "thinning")
_EARLIER_PRIOR = (
    "The checkpoint is from an earlier jaxpp, and its draws are for the default prior of that time. That prior has "
    "since been corrected for few events and for skewed covariates, as in this fit. Name another checkpoint to use it."
)


class Checkpoint:
    """The stages of some jobs. It reads the file at once, so that a wrong one is refused before anything compiles."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._found = archive, archive.read()
        self._jobs: list[Job] = []
        self._runs: dict[Job, SavedRun] = {}
        self._earlier: set[Job] = set()  # those that began before format 4
        self._cautions: dict[Job, list[str]] = {}
        self.form: Form | None = None  # that the problems were prepared for. Formats 1 and 2 knew only the CPU's.
        if self._found is not None and self._found.content:
            self.form = self._found.content[0].get("form", "cpu")

    def take_charge(self, fits: Sequence[tuple[Job, Task]], form: Form) -> list[Job]:
        """Find each job's saved run, and return the jobs that will carry those on.

        A run from an earlier format goes on under the prior that it began with. If that is gone, it starts again.
        """
        found, self._found, self.form, copy = self._found, None, form, None
        for index, (job, task) in enumerate(fits):
            cautions = []
            if found is not None and must_start_again(found, index, job.model, task.data):
                copy = copy or self._archive.keep_copy()
                cautions.append(
                    "The checkpoint is from an earlier jaxpp, whose default prior or reading of rounded times has "
                    f"since been corrected for this fit. So the fit has started again. The old file is kept as {copy}."
                )
            elif found is not None:
                with self._archive.blamed_for():
                    is_earlier = found.content[index].get("earlier", True)
                if is_earlier:
                    cautions += [_EARLIER_PRIOR] * correction_matters(job.model, task.data)
                    model = before_format_4(job.model, task.data)
                    job = Job(model, model.prepare(task.data), job.landmarks, task.words, job.settings, job.spread)
                    self._earlier.add(job)
                with self._archive.blamed_for():
                    self._runs[job] = _read(found, index, job)
            self._jobs.append(job)
            self._cautions[job] = cautions
        return self._jobs

    def restore(self, admit: Callable[[Job], None]) -> None:
        """Put each job where it was. `admit` plans a job, after which it knows its shapes."""
        while self._runs:
            job, run = self._runs.popitem()
            if run.dtype not in (None, job.dtype.name):
                job.dtype = np.dtype(run.dtype)
                note = f"This run began in {run.dtype}, and so it went on in that, whatever JAX's mode is now."
                self._cautions[job].append(note)
            job.landmarks, job.spread = job.landmarks[: run.landmarks], run.spread
            if arrays := run.kept or run.states:
                job.saved_chains = len(next(iter(arrays.values())))
            job.pose(job.problem)
            for averages, steps in run.retries:
                job.pose(job.model.review(averages, steps, job.problem).retry)
            job.stage = Stage(retries=tuple(run.retries))
            admit(job)
            with self._archive.blamed_for():
                if run.counters["draws"] or run.counters["steps"]:
                    job.stage = _stage(job, run)
                    job.begin(job.shapes)  # It has no plan yet, if it was saved just as it grew.

    def notes_on(self, job: Job) -> list[Note]:
        """Say what the user should know about how a job was resumed."""
        return [Note(text, Kind.CAUTION) for text in self._cautions[job]]

    def save(self, *, if_due: bool = False) -> None:
        """Write every job's stage."""
        if self._archive.due or not if_due:
            runs = [_saved_run(job, self.form)._replace(earlier=job in self._earlier) for job in self._jobs]
            checkpoints.write_runs(self._archive, runs)


def _read(found: Found, index: int, job: Job) -> SavedRun:
    """Return a job's saved run, and give the job the shapes that the run has."""
    run = checkpoints.read_run(found, index) if found.version >= 3 else None
    job.resume_as(is_small=run is not None and run.hurried)
    run = run or checkpoint_format_1.migrate(found, index, job.model, job.problem)
    return checkpoint_format_3.migrate(run) if found.version < 4 else run


def _saved_run(job: Job, form: Form | None) -> SavedRun:
    stage = job.stage
    output, began = stage.output, stage.steps > 0
    return SavedRun(
        counters={name: getattr(stage, name) for name in _COUNTERS},
        dtype=job.dtype.name if began else None,
        landmarks=len(job.landmarks),
        verdict=None if stage.verdict is None else list(stage.verdict),
        retries=list(stage.retries),
        info_sums={} if output is None else output.info_sums,
        states=None if stage.states is None else dict(zip(paths(job.shapes.states), stage.states, strict=True)),
        kept=None if output is None else dict(zip(paths(output.kept), jax.tree.leaves(output.kept), strict=True)),
        watched=None if output is None else output.watched,
        spread=job.spread,
        form=form or "cpu",
        hurried=job.is_small,
    )


def _stage(job: Job, run: SavedRun) -> Stage:
    """If the sampler's state has changed since, the draws are kept, and new chains warm up and add to them."""
    verdict = None if run.verdict is None else Verdict(*run.verdict)
    stage = replace(job.stage, **run.counters, verdict=verdict)  # type: ignore[arg-type]
    if run.kept is not None:
        if (leaves := _matching(run.kept, job.shapes.kept, saved_axes=2, own_axes=0)) is None:
            raise ValueError("The checkpoint's draws do not fit this model. Name another file, or delete this one.")
        kept = jax.tree.unflatten(jax.tree.structure(job.shapes.kept), leaves)
        stage = replace(stage, output=Output(kept, run.watched, run.info_sums))
    if run.states is None:
        return stage
    if (states := _matching(run.states, job.shapes.states, saved_axes=1, own_axes=2)) is not None:
        return replace(stage, states=states)
    return replace(stage, to_warm=job.warmup, warmup=stage.warmup - stage.to_warm + job.warmup)


def _matching(
    saved: Mapping[str, np.ndarray], shapes: object, *, saved_axes: int, own_axes: int
) -> list[np.ndarray] | None:
    """Return the leaves that `shapes` asks for, if all are there and fit. Each side has leading axes of its own."""
    leaves = []
    for number, (path, wanted) in enumerate(zip(paths(shapes), jax.tree.leaves(shapes), strict=True)):
        leaf = saved.get(path, saved.get(f"#{number}"))
        if leaf is None or not (is_key(wanted) or leaf.shape[saved_axes:] == wanted.shape[own_axes:]):
            return None
        leaves.append(leaf if is_key(wanted) else leaf.astype(wanted.dtype, copy=False))
    return leaves
