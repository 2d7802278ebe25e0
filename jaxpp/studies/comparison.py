"""Comparing models by how well they predict events that they have not seen."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.events import Events
from jaxpp.data.subjects import Subjects
from jaxpp.data.values import as_count
from jaxpp.engine.settings import Settings, derived, seed_words
from jaxpp.engine.tasks import Task, default_model, perform
from jaxpp.errors import ConvergenceWarning, DataError
from jaxpp.models.base import as_model
from jaxpp.models.gamma_process.model import GammaProcess
from jaxpp.posterior.diagnostics import Verdict
from jaxpp.posterior.subjects import subject_scores

_ENOUGH = Verdict(rhat=1.05, ess=100)  # Only means are used.


def compare(
    data: Any, models: Any, *, seed: Any = 0, folds: int = 5, devices: Any = None, progress: bool | None = None
) -> pd.DataFrame:
    """Score models by cross-validation: each event, or each subject, is predicted by a fit that did not see it.

    Events fall into folds at random. That thins a Poisson process into independent ones of the same shape.

    Args:
        data: Any data.
        models: A list of models, or a dict of them by name. None stands for the default.
        seed: An integer or a JAX key. It decides the folds, which all the models share.
        folds: Each model is fitted this many times, without one fold each.
        devices: As for `fit`.
        progress: As for `fit`.

    Returns:
        A row a model, the best first. `log_score` is the held-out log score, and `difference` its lead over the best,
        so 0 or less. Judge that by `difference_se`, which is paired and far smaller than the score's own `se`.

    Warns:
        ConvergenceWarning: If a fit falls short, which the column `converged` also shows.
    """
    named, words, folds = _named(models, default_model(data)), seed_words(seed), as_count(folds, "folds", minimum=2)
    by_subject = isinstance(data, Subjects)
    if (units := data.subjects if by_subject else len(data)) < folds:
        raise DataError(f"{folds} folds need at least as many {'subjects' if by_subject else 'events'}, not {units}.")
    splits, settings = data._split(folds, np.random.default_rng(words)), Settings(many=True, enough=_ENOUGH)
    terms, rows = {}, {}
    for name, model in named.items():
        tasks = [Task(kept, model, derived(words, fold)) for fold, (kept, _) in enumerate(splits)]
        try:
            outcomes = perform(tasks, settings, devices=devices, progress=progress)
        except (ValueError, TypeError) as error:
            error.add_note(f"The model is '{name}'.")
            raise
        parts = [_score(each.posterior._view, held) for each, (_, held) in zip(outcomes, splits, strict=True)]
        terms[name], weights, integrals = (np.concatenate(each) for each in zip(*parts, strict=True))
        trouble = next((message for each in outcomes for message in each.troubles), None)
        rows[name] = {"log_score": weights @ terms[name] - integrals.sum(), "converged": trouble is None}
        if trouble is not None:
            warnings.warn(
                f"A fit of '{name}' fell short, so its score is rough. {trouble}", ConvergenceWarning, stacklevel=2
            )
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("log_score", ascending=False, kind="stable")
    with np.errstate(invalid="ignore"):  # A model that rules an event out scores minus infinity.
        table["se"] = [_error(terms[name], weights, centred=True) for name in table.index]
        table["difference"] = table["log_score"] - table["log_score"].iloc[0]
        gaps = (terms[name] - terms[table.index[0]] for name in table.index)
        table["difference_se"] = [_error(gap, weights, centred=by_subject) for gap in gaps]
    return table[["log_score", "se", "difference", "difference_se", "converged"]].rename_axis("model")


def _named(models: Any, default: Any) -> dict[Any, Any]:
    """Models in a list are named by their class, and those that share one by their place too."""
    if not isinstance(models, Mapping | list | tuple) or not len(models):
        raise TypeError("models must be a list of models, or a dict of them by name, with at least one.")
    listed = [
        default if each is None else each for each in (models.values() if isinstance(models, Mapping) else models)
    ]
    if any(isinstance(as_model(each), GammaProcess) for each in listed):
        raise ValueError("A GammaProcess has no intensity, so it cannot score events. Leave it out of the models.")
    kinds = [type(each).__name__ for each in listed]
    names = [f"{kind} {place}" if Counter(kinds)[kind] > 1 else kind for place, kind in enumerate(kinds)]
    return dict(zip(models if isinstance(models, Mapping) else names, listed, strict=True))


def _score(view: Any, held: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms of the score, how often each counts, and the integral that is subtracted from their sum."""
    if isinstance(held, Subjects):
        return subject_scores(view.effects, held), np.ones(held.subjects), np.zeros(1)
    rates, counts = view.at_events(held)
    if isinstance(held, Events):
        expected = view.mass(view.exposed(held)).mean
    else:
        expected = held.replicates * view.mass(view.reader.region(None)).mean
    with np.errstate(divide="ignore"):
        return np.log(rates.mean), counts, np.ravel(expected)


def _error(terms: np.ndarray, weights: np.ndarray, *, centred: bool) -> float:
    """The sd of a sum: of a given number of terms if `centred`, and else of a Poisson number."""
    return float(np.sqrt(weights @ (terms - centred * np.average(terms, weights=weights)) ** 2))
