"""Turning the results of a study's fits into the values in their rows."""

import contextlib
import gc
import weakref
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.engine.outcomes import Outcome
from jaxpp.notes import Kind, texts
from jaxpp.posterior.cells import shared_cells
from jaxpp.posterior.estimates.bands import requests_for_draws, shortfall
from jaxpp.posterior.posterior import Posterior, view_of
from jaxpp.posterior.views.view import View
from jaxpp.studies.cohort import Cohort
from jaxpp.studies.design import Function
from jaxpp.studies.ready import Fitted, OfCurve, Ready
from jaxpp.studies.rows import Value, as_value

_MOST_LINGERING = 64  # fits


class Measured(NamedTuple):
    values: tuple[Value, ...]  # of the metrics
    converged: bool
    warning: str | None
    error: str | None
    wanted_draws: int = 0  # from each chain, if a metric's band had too few


def measure(
    outcomes: Sequence[Outcome], datasets: Sequence[Dataset], metrics: Mapping[str, Function]
) -> list[Measured]:
    """Measure each outcome. Where they can, ready metrics score many of them at once."""
    views = {index: view_of(each.result) for index, each in enumerate(outcomes) if isinstance(each.result, Posterior)}
    known: list[dict[str, float]] = [{} for _ in outcomes]
    if shared := {
        name: metric for name, metric in metrics.items() if isinstance(metric, OfCurve) and _is_shared(metric)
    }:
        for indices, cells in shared_cells(views):
            for name, metric in shared.items():
                with contextlib.suppress(Exception):  # Each fit then meets the error by itself, and reports it.
                    values = metric.of(cells, metric.truth_at(cells.places, datasets[indices[0]]))
                    for index, value in zip(indices, values.tolist(), strict=True):
                        known[index][name] = value
    found = []
    for outcome, data, values in zip(outcomes, datasets, known, strict=True):
        cautions = texts(outcome.notes, Kind.TROUBLE) + texts(outcome.notes, Kind.CAUTION)
        if isinstance(outcome.result, Exception):
            found.append(failed(outcome.result, metrics))
        else:
            found.append(measure_result(Fitted(outcome.result, data, outcome.seconds), metrics, cautions, values))
    return found


def measure_result(
    fitted: Fitted, metrics: Mapping[str, Function], cautions: Sequence[str] = (), known: Mapping[str, float] = {}
) -> Measured:
    """Apply each metric whose value is not `known`. A competitor counts as converged, unless its posterior has not."""
    values: dict[str, Value] = {**dict.fromkeys(metrics, np.nan), **known}
    errors, wanted = [], 0
    for name, metric in ((name, metric) for name, metric in metrics.items() if name not in known):
        try:
            with requests_for_draws() as requests:
                value = metric.measure(fitted) if isinstance(metric, Ready) else metric(fitted.result)
            values[name], wanted = as_value(value), max([wanted, *requests])
        except Exception as error:
            errors.append(f"In the metric '{name}', {_spelled(error)}")
    converged = True
    if isinstance(fitted.result, Posterior):
        run = fitted.result.diagnostics
        converged = bool(run["converged"])
        cautions = [*cautions, shortfall(run["num_chains"], wanted)] if wanted else cautions
    return Measured(tuple(values.values()), converged, " ".join(cautions) or None, " ".join(errors) or None, wanted)


def failed(error: Exception, metrics: Mapping[str, Function]) -> Measured:
    """Return what stands for a repeat that has no result."""
    return Measured((np.nan,) * len(metrics), False, None, _spelled(error))


class Sweeper:
    """Keeps memory flat. A posterior's cached estimates refer back to it, so only Python's collector can free it.

    A collection takes as long as dozens of fits, so there is one only when that many are waiting for it.
    """

    def __init__(self) -> None:
        self._lingering: weakref.WeakSet[View] = weakref.WeakSet()

    def release(self, outcomes: list[Outcome]) -> None:
        """Empty the list."""
        self._lingering.update(view_of(each.result) for each in outcomes if isinstance(each.result, Posterior))
        outcomes.clear()
        if len(self._lingering) >= _MOST_LINGERING:
            gc.collect()
            self._lingering.clear()  # Any that are left are kept by the user.


def _is_shared(metric: OfCurve) -> bool:
    """Whether it is one number, from the same cells and the same truth for every fit."""
    return metric.is_pointwise and metric.at is None and not isinstance(metric.truth, Cohort)


def _spelled(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
