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
from jaxpp.engine.checkpoint import EARLIER_DEFAULTS, Archive, Checkpoint
from jaxpp.engine.driver import drive
from jaxpp.engine.identity import digest
from jaxpp.engine.progress import Progress
from jaxpp.engine.schedule import Job
from jaxpp.engine.settings import Settings, as_devices
from jaxpp.models.base import Model, as_model
from jaxpp.models.gamma_chain.model import GammaChain
from jaxpp.models.mixture.weighted import KernelMixture
from jaxpp.posterior.checks.misfit import gross_misfit
from jaxpp.posterior.diagnostics import LARGEST_RHAT, SMALLEST_ESS
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.holding import exact_view, sampled_view
from jaxpp.posterior.posterior import Posterior
from jaxpp.posterior.regions import landmarks, watched_positions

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
    saved = None if checkpoint is None else Checkpoint(Archive(checkpoint, "fit", _identity(tasks, settings)))
    resumed_earlier = saved is not None and saved.has_earlier_defaults
    earlier_defaults = settings.earlier_defaults or resumed_earlier
    if earlier_defaults:
        tasks = [
            task._replace(data=task.data._as_recorded()) if isinstance(task.data, Line) else task for task in tasks
        ]
    outcomes, jobs = [Outcome() for _ in tasks], {}
    runnables: dict[int, Model] = {}  # A user's model shares compiled code only with itself.
    for index, (task, outcome) in enumerate(zip(tasks, outcomes, strict=True)):
        try:
            model = _model_of(task)
            runnable = model if isinstance(model, Model) else runnables.setdefault(id(model), as_model(model))
            runnable = runnable._under_earlier_defaults() if earlier_defaults else runnable
            law = runnable._exact(task.data)
            if law is None:
                watched = landmarks(task.data) if earlier_defaults else watched_positions(task.data)
                jobs[index] = Job(runnable, runnable.prepare(task.data), watched, task.words, settings)
            outcome.cautions = _cautions(task.data) + [EARLIER_DEFAULTS] * resumed_earlier
            if law is not None:
                shape = (settings.num_chains or _EXACT_SHAPE[0], settings.num_samples or _EXACT_SHAPE[1])
                facts = {"converged": True, "exact": True, "num_chains": shape[0], "num_samples": shape[1]}
                _present(outcome, model, exact_view(task.data, runnable, law, shape, task.words), facts)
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

    if jobs or devices is not None or saved:
        with contextlib.closing(Progress(progress)) as bar:
            drive([*jobs.values()], as_devices(devices), bar, saved, record if forgiving else None)
    for index, job in jobs.items():
        if outcomes[index].error is None:
            if saved is not None and saved.other_precision is not None:
                note = (
                    f"This run began in {saved.other_precision}, and so it went on in that, whatever JAX's mode is now."
                )
                outcomes[index].cautions.append(note)
            _conclude(outcomes[index], tasks[index], job)
    return outcomes


def _model_of(task: Task) -> Any:
    default = default_model(task.data)
    return default if task.model is None else task.model


def _identity(tasks: Sequence[Task], settings: Settings) -> dict[str, str]:
    parts = [task.data for task in tasks], [*map(_model_of, tasks)], [task.words for task in tasks], settings.given
    return dict(zip(("data", "model", "seed", "settings"), map(digest, parts), strict=True))


def _cautions(data: Any) -> list[str]:
    return data._cautions() + cautions(data, repeated=isinstance(data, Recurrent | Panel))


def _present(outcome: Outcome, model: Any, view: Any, facts: dict[str, Any], notes: tuple[str, ...] = ()) -> None:
    """Make the posterior. If its prior is a default, first see whether that suits the data."""
    if (draws := getattr(view, "draws", None)) is not None and draws.model._like is None:
        defaults = draws.model._defaults(view.data, draws)
        misfit = defaults.remedy and gross_misfit(view)
        found = [f"{misfit} {defaults.remedy}"] * bool(misfit) + [defaults.at_bound] * bool(defaults.at_bound)
        outcome.cautions += found
        notes = (*notes, *defaults.notes, *found)
    outcome.posterior = Posterior(model, view, facts, notes)


def _conclude(outcome: Outcome, task: Task, job: Job) -> None:
    stage, review = job.stage, job.review(job.stage)[0]
    assert stage.verdict is not None and stage.output is not None
    facts = {"converged": stage.verdict.meets(), "exact": False, "num_chains": job.count, "num_samples": stage.draws}
    facts |= {"num_warmup": stage.warmup, "thinning": stage.thinning}
    view = sampled_view(task.data, Draws(job.model, job.problem, (job.count, stage.draws), stage.output.draws))
    narrow = "This posterior is too narrow for float32, so the draws may be wrong. Use dtype='float64'."
    troubles = [narrow] * (job.too_narrow and job.dtype == np.float32)
    troubles += [] if stage.verdict.meets(job.settings.enough) else [_shortfall(job)]
    troubles += [review.trouble] if review.trouble else []
    outcome.troubles = troubles
    _present(outcome, _model_of(task), view, review.facts | facts, review.notes)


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
    faults = []
    if verdict.rhat > LARGEST_RHAT or verdict.ess < SMALLEST_ESS:
        faults.append(
            f"the worst R-hat is {verdict.rhat:.3f} (at most {LARGEST_RHAT} wanted) and the worst bulk ESS "
            f"{verdict.ess:.0f} (at least {SMALLEST_ESS})"
        )
    if verdict.drifting:
        faults.append("their late draws differ from their early ones, so warm-up was too short")
        remedy += " Raise num_warmup too, or leave it unset." if job.settings.num_warmup is not None else ""
    if verdict.stuck:
        faults.append(f"{verdict.stuck:,} of the {job.count:,} chains stood still while the others moved")
    if verdict.sluggish:
        faults.append("each chain has moved through too little of the posterior")
    return f"The chains have not converged after {steps:,} steps each: {'; '.join(faults)}. {remedy}"
