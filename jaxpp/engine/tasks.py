"""Pairs of data and a model in, posteriors out. Whatever would be a warning is returned as a note."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterable, Iterator, Sequence

import jax

from jaxpp.data.interface import unwrap
from jaxpp.engine.checkpoint import Checkpoint
from jaxpp.engine.devices import Devices, Placement
from jaxpp.engine.driver import Driver, drive
from jaxpp.engine.identity import identify
from jaxpp.engine.outcomes import Outcome, Task, in_closed_form, joined, sampled
from jaxpp.engine.programs import working_time
from jaxpp.engine.progress import Progress
from jaxpp.engine.schedule import Job
from jaxpp.engine.settings import Settings
from jaxpp.models.closed_form import HasClosedForm
from jaxpp.models.protocols import Model
from jaxpp.models.user import as_model
from jaxpp.numerics import forms
from jaxpp.posterior.diagnostics.landmarks import watched_positions
from jaxpp.storage.checkpoints import Archive, Identity

_SPREAD = 16  # times a model's default chains, for each accelerator


class Batch:
    """Tasks that are fitted together. One with competing causes is fitted as a task for each.

    An error is raised, or if `forgiving` becomes that task's outcome.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        settings: Settings,
        placement: Placement,
        *,
        checkpoint: Checkpoint | None = None,
        forgiving: bool = False,
    ) -> None:
        self._given, self._settings, self._checkpoint, self._forgiving = tasks, settings, checkpoint, forgiving
        parts = [(number, part) for number, task in enumerate(tasks) for part in task.by_cause()]
        self._owners, self.tasks = [number for number, _ in parts], [part for _, part in parts]
        self._seconds = 0.0
        self._outcomes: dict[int, Outcome] = {}
        self._jobs: dict[int, Job] = {}
        # A model may choose its sampler by the device, and a run that is resumed must keep the one it began with.
        form = (None if checkpoint is None else checkpoint.form) or placement.form
        self._spread = _SPREAD * len(placement.devices) if form == "accelerator" and not settings.many else 1
        with self._timed(), jax.default_device(placement.devices[0]), forms.only(form):
            for model, indices in self._sampled_by_model():
                self._prepare(model, indices)
            self._jobs = dict(sorted(self._jobs.items()))
            if checkpoint is not None:
                resumed = checkpoint.take_charge([(job, self.tasks[index]) for index, job in self._jobs.items()], form)
                self._jobs = dict(zip(self._jobs, resumed, strict=True))

    def run(self, driver: Driver, progress: bool | None = False, started: float | None = None) -> None:
        """Sample until every task has its verdict. `Progress` describes the last two arguments."""

        def record(failed: list[Job], error: Exception) -> None:
            unfinished = (index for index, job in self._jobs.items() if job in failed and job.stage.verdict is None)
            self._outcomes |= {index: Outcome(error) for index in unfinished}

        if self._jobs or self._checkpoint:
            with self._timed(), contextlib.closing(Progress(progress, started=started)) as bar:
                drive([*self._jobs.values()], driver, bar, self._checkpoint, record if self._forgiving else None)

    def take_outcomes(self) -> list[Outcome]:
        """Return one for each task. The batch keeps no draws after that."""
        outcomes, jobs, self._outcomes, self._jobs = self._outcomes, self._jobs, {}, {}
        with self._timed():
            for index, job in jobs.items():
                if index not in outcomes:
                    outcomes[index] = sampled(self.tasks[index], job)
                    outcomes[index].notes += [] if self._checkpoint is None else self._checkpoint.notes_on(job)
        by_task = itertools.groupby(range(len(self.tasks)), self._owners.__getitem__)
        found = [joined(self._given[number], [outcomes[index] for index in own]) for number, own in by_task]
        for outcome in found:
            outcome.seconds = self._seconds / len(found)
        return found

    def _sampled_by_model(self) -> Iterable[tuple[Model, list[int]]]:
        """Settle the tasks that have a closed form, and return the others' numbers under their models."""
        by_model: dict[object, tuple[Model, list[int]]] = {}
        for index, task in enumerate(self.tasks):
            with self._guarding(index):
                chosen = task.chosen_model()
                # A user's model is wrapped once, since it shares compiled code only with itself.
                key = type(chosen) if task.model is None else id(chosen)
                model, indices = by_model.get(key) or by_model.setdefault(key, (as_model(chosen), []))
                if isinstance(model, HasClosedForm) and (closed_form := model.closed_form(task.data)) is not None:
                    self._outcomes[index] = in_closed_form(task, closed_form, self._settings)
                else:
                    indices.append(index)
        return by_model.values()

    def _prepare(self, model: Model, indices: list[int]) -> None:
        """If preparing all at once fails, each is prepared alone, so that the error is laid to the right task."""
        problems: dict[int, object] = {}
        if len(indices) > 1:
            with contextlib.suppress(Exception):
                problems = dict(zip(indices, model.prepare_each([self.tasks[i].data for i in indices]), strict=True))
        for index in indices:
            with self._guarding(index):
                data, words = self.tasks[index].data, self.tasks[index].key_words()
                problem = problems[index] if problems else model.prepare(data)
                watched = watched_positions(unwrap(data))
                self._jobs[index] = Job(model, problem, watched, words, self._settings, self._spread)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        started = working_time()
        yield
        self._seconds += working_time() - started

    @contextlib.contextmanager
    def _guarding(self, index: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._forgiving:
                if self._settings.many:
                    error.add_note(f"This is fit {self._owners[index]} of {len(self._given):,}, counting from 0.")
                raise
            self._outcomes[index] = Outcome(error)


def perform(
    tasks: Sequence[Task],
    settings: Settings,
    *,
    devices: Devices = None,
    progress: bool | None = False,
    checkpoint: str | os.PathLike[str] | None = None,
    forgiving: bool = False,
) -> list[Outcome]:
    """Fit every task, as one batch."""
    started, placement = time.monotonic(), Placement.choose(devices)
    saved = None if checkpoint is None else Checkpoint(Archive(checkpoint, "fit", _identity(tasks, settings)))
    batch = Batch(tasks, settings, placement, checkpoint=saved, forgiving=forgiving)
    with contextlib.closing(Driver(placement)) as driver:
        batch.run(driver, progress, started)
    return batch.take_outcomes()


def _identity(tasks: Sequence[Task], settings: Settings) -> Identity:
    return identify(
        data=[task.data for task in tasks],
        model=[task.chosen_model() for task in tasks],
        seed=[task.words for task in tasks],
        settings=settings.given,
    )
