"""Pairs of data and a model in, posteriors out. Whatever would be a warning is returned as text."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxpp.data.events import Events
from jaxpp.data.follow_up import Panel, Recurrent
from jaxpp.data.line import Line
from jaxpp.data.partial import cautions
from jaxpp.data.points import Points
from jaxpp.engine.checkpoint import Archive, Checkpoint
from jaxpp.engine.driver import drive
from jaxpp.engine.identity import digest
from jaxpp.engine.progress import Progress
from jaxpp.engine.schedule import Job
from jaxpp.engine.settings import Settings, as_devices
from jaxpp.models.base import Model, as_model
from jaxpp.models.gamma_chain.model import GammaChain
from jaxpp.models.mixture.weighted import KernelMixture
from jaxpp.posterior.diagnostics import LARGEST_RHAT, SMALLEST_ESS
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.holding import exact_view, sampled_view
from jaxpp.posterior.posterior import Posterior
from jaxpp.posterior.regions import landmarks

_EXACT_SHAPE = (4, 1000)  # Chains and draws that stand for a closed form, where a query needs draws.


class Task(NamedTuple):
    data: Any
    model: Any  # None for the default
    words: np.ndarray  # of the key


@dataclass
class Outcome:
    """A posterior or an error, with what is wrong with the run (`troubles`) and with the data (`cautions`)."""

    posterior: Any = None
    error: Exception | None = None
    troubles: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def default_model(data: Any) -> Model:
    """Check the type of the data, and return its default model."""
    if not isinstance(data, Line | Points):
        raise TypeError(
            f"data must be Events, Points, Survival, Recurrent or Panel, not {type(data).__name__}. "
            "For times, pass jaxpp.Events(times)."
        )
    return GammaChain() if isinstance(data, Events) else KernelMixture()


def perform(
    tasks: Sequence[Task],
    settings: Settings,
    *,
    devices: Any = None,
    progress: bool | None = False,
    checkpoint: Any = None,
    forgiving: bool = False,
) -> list[Outcome]:
    """Fit every task. An error is raised, or if `forgiving` becomes that task's outcome."""
    outcomes, jobs = [Outcome() for _ in tasks], {}
    runnables: dict[int, Model] = {}  # A user's model shares compiled code only with itself.
    for index, (task, outcome) in enumerate(zip(tasks, outcomes, strict=True)):
        try:
            model = _model_of(task)
            runnable = model if isinstance(model, Model) else runnables.setdefault(id(model), as_model(model))
            if (law := runnable._exact(task.data)) is None:
                jobs[index] = Job(runnable, runnable.prepare(task.data), landmarks(task.data), task.words, settings)
            else:
                shape = (settings.num_chains or _EXACT_SHAPE[0], settings.num_samples or _EXACT_SHAPE[1])
                facts = {"converged": True, "exact": True, "num_chains": shape[0], "num_samples": shape[1]}
                outcome.posterior = Posterior(model, exact_view(task.data, runnable, law, shape, task.words), facts)
            outcome.cautions = cautions(task.data, repeated=isinstance(task.data, Recurrent | Panel))
        except Exception as error:
            if not forgiving:
                if settings.many:
                    error.add_note(f"This is fit {index} of {len(tasks):,}, counting from 0.")
                raise
            outcome.error = error
            jobs.pop(index, None)

    def record(failed: list[Job], error: Exception) -> None:
        for index, job in jobs.items():
            if job in failed and job.stage.verdict is None:
                outcomes[index].error = error

    saved = (
        None
        if checkpoint is None
        else Checkpoint(Archive(checkpoint, "fit", _identity(tasks, settings)), [*jobs.values()])
    )
    if jobs or devices is not None or saved:
        with contextlib.closing(Progress(progress)) as bar:
            drive([*jobs.values()], as_devices(devices), bar, saved, record if forgiving else None)
    for index, job in jobs.items():
        if outcomes[index].error is None:
            outcomes[index].posterior, outcomes[index].troubles = _conclude(tasks[index], job)
    return outcomes


def _model_of(task: Task) -> Any:
    default = default_model(task.data)
    return default if task.model is None else task.model


def _identity(tasks: Sequence[Task], settings: Settings) -> dict[str, str]:
    parts = [task.data for task in tasks], [*map(_model_of, tasks)], [task.words for task in tasks], settings.given
    return dict(zip(("data", "model", "seed", "settings"), map(digest, parts), strict=True))


def _conclude(task: Task, job: Job) -> tuple[Posterior, list[str]]:
    stage, review = job.stage, job.review(job.stage)[0]
    assert stage.verdict is not None and stage.output is not None
    facts = {"converged": stage.verdict.meets(), "exact": False, "num_chains": job.count, "num_samples": stage.draws}
    facts |= {"num_warmup": stage.warmup, "thinning": stage.thinning}
    view = sampled_view(task.data, Draws(job.model, job.problem, (job.count, stage.draws), stage.output.draws))
    narrow = "This posterior is too narrow for float32, so the draws may be wrong. Use dtype='float64'."
    troubles = [narrow] * (job.too_narrow and job.dtype == np.float32)
    troubles += [] if stage.verdict.meets(job.settings.enough) else [_shortfall(job)]
    troubles += [review.trouble] if review.trouble else []
    return Posterior(_model_of(task), view, review.facts | facts, review.notes), troubles


def _shortfall(job: Job) -> str:
    verdict, steps = job.stage.verdict, job.stage.steps - job.stage.warmup
    assert verdict is not None
    if np.isnan(verdict.rhat):
        return "Convergence cannot be judged: there are fewer than 4 draws a chain, or the sampler gave NaN."
    remedy = (
        "Raise num_samples, or leave it unset."
        if job.settings.num_samples
        else "Set num_samples and thinning to run longer."
    )
    return (
        f"The chains have not converged after {steps:,} steps each: the worst R-hat is {verdict.rhat:.3f} (at most "
        f"{LARGEST_RHAT} wanted) and the worst bulk ESS {verdict.ess:.0f} (at least {SMALLEST_ESS}). {remedy}"
    )
