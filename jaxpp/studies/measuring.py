"""Turning the outcomes of a study's fits into the values in their rows."""

import contextlib
import gc
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.engine.outcomes import Outcome
from jaxpp.notes import Kind, texts
from jaxpp.posterior.cells import shared_cells
from jaxpp.posterior.estimates.bands import requests_for_draws, shortfall
from jaxpp.posterior.posterior import Posterior, view_of
from jaxpp.posterior.views.view import View
from jaxpp.studies.ready import Ready

Metric = Callable[[Posterior], object]

_TRAILING = ["converged", "warning", "error"]
_MOST_LINGERING = 64  # fits


class Measured(NamedTuple):
    values: dict[str, object]  # the metrics, whether the fit converged, and the text of its warnings and errors
    wanted_draws: int  # from each chain, if a metric's band had too few; and otherwise 0


def measure(outcomes: Sequence[Outcome], metrics: Mapping[str, Metric]) -> list[Measured]:
    """Measure each outcome."""
    views = {index: view_of(each.result) for index, each in enumerate(outcomes) if isinstance(each.result, Posterior)}
    known: list[dict[str, float]] = [{} for _ in outcomes]
    if ready := {name: metric for name, metric in metrics.items() if isinstance(metric, Ready) and metric.is_pointwise}:
        for indices, cells in shared_cells(views):
            for name, metric in ready.items():
                with contextlib.suppress(Exception):  # Each fit then meets the error by itself, and reports it.
                    for index, value in zip(indices, metric.of(cells).tolist(), strict=True):
                        known[index][name] = value
    return [_measure_one(outcome, metrics, values) for outcome, values in zip(outcomes, known, strict=True)]


def own_columns(metrics: Mapping[str, Metric]) -> list[str]:
    """Name the columns that follow the metrics. They give way to a metric of the same name."""
    names = _TRAILING
    while set(names) & set(metrics):
        names = [f"fit_{name}" if name in metrics else name for name in names]
    return names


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


def _measure_one(outcome: Outcome, metrics: Mapping[str, Metric], known: Mapping[str, float]) -> Measured:
    values, errors, converged, wanted = dict.fromkeys(metrics, np.nan), [], False, 0
    cautions = texts(outcome.notes, Kind.TROUBLE) + texts(outcome.notes, Kind.CAUTION)
    if isinstance(outcome.result, Exception):
        errors.append(_spelled(outcome.result))
    else:
        converged = bool(outcome.result.diagnostics["converged"])
        for name, metric in metrics.items():
            try:
                with requests_for_draws() as requests:
                    value = known[name] if name in known else metric(outcome.result)
                values[name], wanted = float(np.asarray(value, float).item()), max([wanted, *requests])
            except Exception as error:
                errors.append(f"In the metric '{name}', {_spelled(error)}")
        cautions += [shortfall(outcome.result.diagnostics["num_chains"], wanted)] if wanted else []
    own = converged, " ".join(cautions) or None, " ".join(errors) or None
    return Measured({**values, **dict(zip(own_columns(metrics), own, strict=True))}, wanted)


def _spelled(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
