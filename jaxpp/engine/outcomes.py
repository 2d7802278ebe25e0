"""A task, and the posterior that is made when its run has ended. Whatever would be a warning is returned as a note."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, checksum, unwrap, wrap
from jaxpp.data.outcome_data import CompetingData
from jaxpp.engine.schedule import Job
from jaxpp.engine.settings import Settings
from jaxpp.likelihoods.cautions import likelihood_cautions
from jaxpp.models.closed_form import ClosedForm, ClosedFormSteps
from jaxpp.models.protocols import FourMethods, HasDefaults, Sample
from jaxpp.models.registry import default_model
from jaxpp.models.reports import TOO_NARROW, Defaults
from jaxpp.notes import Kind, Note, texts
from jaxpp.posterior.checks.misfit import misfit
from jaxpp.posterior.diagnostics.convergence import LARGEST_RHAT, SMALLEST_ESS, Verdict
from jaxpp.posterior.posterior import Posterior, remarks_of, view_of
from jaxpp.posterior.views.causes import Causes, for_causes
from jaxpp.posterior.views.choice import closed_form_view, sampled_view
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View

_EXACT_SHAPE = (4, 1000)  # Chains and draws that stand for a closed form, where a query needs draws.


class Task(NamedTuple):
    data: Dataset
    model: FourMethods | None  # None for the default
    words: np.ndarray  # of the seed

    def key_words(self) -> np.ndarray:
        """Mix the data into the seed, so that fits to different data have independent draws."""
        return self.words ^ checksum(unwrap(self.data))

    def chosen_model(self) -> FourMethods:
        """Check the type of the data, and return the user's model or else the default."""
        default = default_model(self.data)
        return default if self.model is None else self.model

    def by_cause(self) -> list["Task"]:
        """Return a task for each competing cause, or else just this one."""
        if not isinstance(self.data, Dataset) or not isinstance(data := unwrap(self.data), CompetingData):
            return [self]
        return [Task(wrap(data.of_cause(cause), self.data), self.chosen_model(), self.words) for cause in data.causes]


@dataclass
class Outcome:
    """A posterior or an error, with all that the user should be told about it."""

    result: Posterior | Exception
    notes: list[Note] = field(default_factory=list)
    seconds: float = np.nan  # its share of the time that its batch took, without compiling

    @property
    def posterior(self) -> Posterior:
        """Raises the error, if there was one."""
        if isinstance(self.result, Exception):
            raise self.result
        return self.result


def in_closed_form(task: Task, closed_form: ClosedForm, settings: Settings) -> Outcome:
    """Make the outcome of a task that needs no sampling."""
    shape = (settings.num_chains or _EXACT_SHAPE[0], settings.num_samples or _EXACT_SHAPE[1])
    facts = {"converged": True, "exact": True, "num_chains": shape[0], "num_samples": shape[1]}
    view = closed_form_view(unwrap(task.data), closed_form, shape, task.key_words())
    defaults = closed_form.defaults if isinstance(closed_form, ClosedFormSteps) else Defaults()
    return _outcome(task, view, facts, defaults, settings)


def sampled(task: Task, job: Job) -> Outcome:
    """Make the outcome of a job that has its verdict."""
    model, stage, data = job.model, job.stage, unwrap(task.data)
    review, _ = job.review(stage)
    assert stage.verdict is not None and stage.output is not None
    facts = {"converged": stage.verdict.meets(), "exact": False, "num_chains": job.count, "num_samples": stage.draws}
    facts |= {"num_warmup": stage.warmup, "thinning": stage.thinning}
    draws, parameters = stage.output.kept
    improve = review.family_of_thinned if stage.thinning > 1 else None
    family = model.family(job.problem) if improve is None else improve(draws)
    sample = Sample(family, draws, parameters, model.constants(job.problem))
    view = sampled_view(data, Draws(sample.family, (job.count, stage.draws), sample))
    defaults = model.report_defaults(data, job.problem, parameters) if isinstance(model, HasDefaults) else Defaults()
    troubles = [f"{TOO_NARROW} Use dtype='float64'."] if job.too_narrow and job.dtype == np.float32 else []
    if not stage.verdict.meets(job.settings.enough):
        troubles.append(not_converged(stage.verdict, stage.steps - stage.warmup, job.count, job.settings))
    notes = (*(Note(text, Kind.TROUBLE) for text in troubles), *review.notes, *defaults.notes)
    return _outcome(task, view, {**review.facts, **facts}, defaults._replace(notes=notes), job.settings)


def joined(task: Task, outcomes: Sequence[Outcome]) -> Outcome:
    """Make one outcome from those of `Task.by_cause`."""
    if not isinstance(task.data, Dataset) or not isinstance(data := unwrap(task.data), CompetingData):
        return outcomes[0]
    for failed in (each for each in outcomes if isinstance(each.result, Exception)):
        return failed
    fits = {cause: each.posterior for cause, each in zip(data.causes, outcomes, strict=True)}
    view = Causes(data, {cause: view_of(fit) for cause, fit in fits.items()})
    facts = {f"{name}[{cause}]": value for cause, fit in fits.items() for name, value in fit.diagnostics.items()}
    facts |= {name: all(fit.diagnostics[name] for fit in fits.values()) for name in ("converged", "exact")}
    facts |= {"num_chains": view.shape[0], "num_samples": view.shape[1]}

    def of_kind(kind: Kind) -> list[str]:
        return for_causes({cause: texts(each.notes, kind) for cause, each in zip(fits, outcomes, strict=True)})

    remarks = for_causes({cause: list(remarks_of(fit)) for cause, fit in fits.items()})
    notes = [Note(text, kind) for kind in (Kind.CAUTION, Kind.TROUBLE) for text in of_kind(kind)]
    return Outcome(Posterior(task.data, task.chosen_model(), view, facts, tuple(remarks)), notes)


def _outcome(task: Task, view: View, facts: Mapping[str, object], defaults: Defaults, settings: Settings) -> Outcome:
    """Make the posterior, and see whether any default prior suits the data. Rough fits tell only of their troubles."""
    if settings.enough is not None:
        troubles = [note for note in defaults.notes if note.kind is Kind.TROUBLE]
        return Outcome(Posterior(task.data, task.chosen_model(), view, facts), troubles)
    notes, data = list(defaults.notes), view.data
    if defaults.remedy and isinstance(view, Curve | Surface) and (missed := misfit(view, defaults.remedy)):
        notes.append(Note(missed, Kind.MISFIT))
    if data.covariate_sets and "coefficients" not in (*view.learned(), *view.constants()):
        notes.append(Note(_on_unused_covariates(data), Kind.MISFIT))
    posterior = Posterior(task.data, task.chosen_model(), view, facts, tuple(texts(notes, Kind.REMARK)))
    of_data = *view.data_notes(), *likelihood_cautions(data, is_poisson=view.is_poisson)
    return Outcome(posterior, [*of_data, *notes])


def _on_unused_covariates(data: Data) -> str:
    names = ", ".join(repr(name) for part in data.covariate_sets for name in part.coding.levels)
    return (
        f"This model has no coefficients, so the results take no account of the covariates {names}. Use a built-in "
        "model, or leave them out. If yours does fit them, let its `parameters` return them as 'coefficients'."
    )


def not_converged(verdict: Verdict, steps: int, chains: int, settings: Settings) -> str:
    """Say what is wrong with a run of so many `steps` a chain, and what to do about it."""
    if np.isnan(verdict.rhat):
        return "Convergence cannot be judged: there are fewer than 4 draws a chain, or the sampler gave NaN."
    remedy = (
        "Raise num_samples, or leave it unset."
        if settings.num_samples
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
        remedy += " Raise num_warmup too, or leave it unset." if settings.num_warmup is not None else ""
    if verdict.stuck:
        faults.append(f"{verdict.stuck:,} of the {chains:,} chains stood still while the others moved")
    if verdict.sluggish:
        faults.append("each chain has moved through too little of the posterior")
    return f"The chains have not converged after {steps:,} steps each: {'; '.join(faults)}. {remedy}"
