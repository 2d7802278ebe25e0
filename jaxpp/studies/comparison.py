"""Comparing models by how well they predict events that they have not seen."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Seed
from jaxpp.data.count_data import CountData, as_rows
from jaxpp.data.dataset import Dataset
from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data, unwrap, wrap
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.values import as_count
from jaxpp.engine.devices import Devices
from jaxpp.engine.outcomes import Task
from jaxpp.engine.settings import Settings, derived, seed_words
from jaxpp.engine.tasks import perform
from jaxpp.errors import ConvergenceWarning, DataError
from jaxpp.models.closed_form import IsMeasure
from jaxpp.models.effects import FitsRows
from jaxpp.models.protocols import FourMethods
from jaxpp.models.registry import default_model
from jaxpp.models.user import as_model
from jaxpp.notes import Kind, texts
from jaxpp.posterior.diagnostics.convergence import Verdict
from jaxpp.posterior.posterior import view_of

Models = Sequence[FourMethods | None] | Mapping[str, FourMethods | None]

_ENOUGH = Verdict(rhat=1.05, ess=100)  # Only means are used.


def compare(
    data: Dataset,
    models: Models,
    *,
    seed: Seed = 0,
    folds: int = 5,
    devices: Devices = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score models by cross-validation: each event, row or subject is predicted by a fit that did not see it.

    Events fall into the folds at random, which splits a Poisson process into independent ones of the same shape.
    `Counts` are held out an interval at a time, and so are any counts if a model is `Additive`.

    Args:
        data: Data of any type.
        models: A list of models, or a dict of them by name. None stands for the default.
        seed: An integer or a JAX key. It decides the folds, which all the models share.
        folds: Each model is fitted this many times, without one fold each time.
        devices: As for `fit`.
        progress: As for `fit`.

    Returns:
        A frame with a row for each model, the best first. `log_score` is the held-out log score, and `difference` is
        that minus the best score. Judge it by `difference_se`, which is paired, and not by the score's own `se`.

    Warns:
        ConvergenceWarning: If a fit falls short, which the column `converged` also shows.

    Example:
        >>> models = {"constant": pp.IndependentGamma(1), "ten bins": pp.IndependentGamma(10)}
        >>> list(pp.compare(pp.datasets.coal(), models).index)
        ['ten bins', 'constant']
    """
    named, words, folds = _named(models, default_model(data)), seed_words(seed), as_count(folds, "folds", minimum=2)
    whole = unwrap(data)
    if (
        isinstance(whole, EventData)
        and whole.counts is not None
        and whole.period is None
        and any(isinstance(each, FitsRows) for each in named.values())
    ):
        data = wrap(whole := CountData.of(as_rows(whole), whole.name, whole.timeline.clock))
    has_fixed_units = isinstance(whole, SubjectData | CountData)
    units, kind = (whole.subjects, "subjects") if isinstance(whole, SubjectData) else (len(whole), "events")
    if units < folds:
        raise DataError(f"{folds} folds need at least as many {kind}, not {units}.")
    splits: Sequence[tuple[Data, Data]] = whole.split(folds, np.random.default_rng(words))
    settings = Settings(many=True, enough=_ENOUGH)
    terms, rows = {}, {}
    for name, model in named.items():
        tasks = [Task(wrap(kept, data), model, derived(words, fold)) for fold, (kept, _) in enumerate(splits)]
        try:
            outcomes = perform(tasks, settings, devices=devices, progress=progress)
        except (ValueError, TypeError) as error:
            error.add_note(f"The model is '{name}'.")
            raise
        parts = [view_of(each.posterior).held_out_terms(held) for each, (_, held) in zip(outcomes, splits, strict=True)]
        terms[name], weights, integrals = (np.hstack(each) for each in zip(*parts, strict=True))
        trouble = next((message for each in outcomes for message in texts(each.notes, Kind.TROUBLE)), None)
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
        table["difference_se"] = [_error(gap, weights, centred=has_fixed_units) for gap in gaps]
    return table[["log_score", "se", "difference", "difference_se", "converged"]].rename_axis("model")


def _named(models: Models, default: FourMethods) -> dict[str, FourMethods]:
    """Models in a list are named by their class, and those that share one by their place too."""
    if not isinstance(models, Mapping | list | tuple) or not len(models):
        raise TypeError("models must be a list of models, or a dict of them by name, with at least one.")
    listed = [
        default if each is None else each for each in (models.values() if isinstance(models, Mapping) else models)
    ]
    if any(isinstance(as_model(each), IsMeasure) for each in listed):
        raise ValueError("A GammaProcess has no intensity, so it cannot score events. Leave it out of the models.")
    kinds = [type(each).__name__ for each in listed]
    names = [f"{kind} {place}" if Counter(kinds)[kind] > 1 else kind for place, kind in enumerate(kinds)]
    return dict(zip(models if isinstance(models, Mapping) else names, listed, strict=True))


def _error(terms: np.ndarray, weights: np.ndarray, *, centred: bool) -> float:
    """The sd of a sum: of a given number of terms if `centred`, and else of a Poisson number."""
    return float(np.sqrt(weights @ (terms - centred * np.average(terms, weights=weights)) ** 2))
