"""Simulation studies: simulate, fit and reduce to metrics, a batch of repeats at a time."""

import concurrent.futures
import contextlib
import functools
import os
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxpp.data.arguments import Seed
from jaxpp.data.dataset import Dataset
from jaxpp.data.values import as_count
from jaxpp.engine.devices import Devices, Placement, as_devices
from jaxpp.engine.identity import identify
from jaxpp.engine.outcomes import Outcome, Task
from jaxpp.engine.progress import Progress
from jaxpp.engine.rounds import in_rounds
from jaxpp.engine.settings import Settings, derived, seed_words
from jaxpp.engine.tasks import Batch, perform
from jaxpp.engine.threads import as_done, result_of
from jaxpp.models.protocols import FourMethods
from jaxpp.models.user import as_model
from jaxpp.storage.checkpoints import Archive, Identity
from jaxpp.storage.migrations.corrected_defaults import correction_matters, posterior_changed
from jaxpp.studies.measuring import Measured, Metric, Sweeper, measure, own_columns
from jaxpp.studies.ready import Ready

_SENT_AT_ONCE = 32  # repeats, to a worker
_MOST_REFITS = 2  # of one repeat, for more draws
_LEADING = ["repeat", "model", "seed"]

_EARLIER_ROWS = (
    "The checkpoint's rows are kept. They are from an earlier jaxpp, whose default priors, bands or reading of rounded "
    "times have since been corrected for these fits, and any further repeats use today's. For a table of one kind, "
    "name another checkpoint."
)

Rows = list[dict[str, Any]]


class _Label(NamedTuple):
    """What a batch of fits stands for."""

    model: str
    failures: Mapping[int, Exception | None]  # for each repeat, the error of its `simulate`
    tasks: Sequence[Task]  # of the repeats that have data


class Design(NamedTuple):
    """All that a worker needs."""

    simulate: Callable[[int], Dataset]
    models: Mapping[str, FourMethods | None]
    metrics: Mapping[str, Metric]
    words: np.ndarray
    settings: Settings
    devices: Devices
    first_seed: int
    x64: bool  # JAX's mode where the study was called, which a worker does not inherit

    def seed(self, repeat: int) -> int:
        """Consecutive seeds, so that no two repeats share one."""
        return (self.first_seed + repeat) % (1 << 31)


def study(
    simulate: Callable[[int], Dataset],
    models: Mapping[str, FourMethods | None],
    metrics: Mapping[str, Metric],
    *,
    repeats: int,
    seed: Seed = 0,
    executor: concurrent.futures.Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every model to each of many simulated data sets, and keep only the metrics, so that memory stays flat.

    The arguments that are not listed here are those of `fit`. By default a fit starts with only 4 chains of at most 384
    draws, and goes on until it has converged. If a metric asks for a band that needs more draws, the fit is made again
    with that many, unless `num_samples` is given.

    Args:
        simulate: A function that takes an integer seed and returns a data set.
        models: A dict of models by name. None stands for the default.
        metrics: A dict of functions by name, each from a `Posterior` to one number. `jaxpp.metrics` has some.
        repeats: The number of data sets.
        seed: An integer or a JAX key. A repeat's row depends on nothing but this and its number.
        executor: Any `concurrent.futures` executor to run batches on, such as Dask's `client.get_executor()`.
        checkpoint: A file that finished rows are saved to. The same call resumes from it, also with more repeats.

    Returns:
        A frame with a row for each repeat and model. It has `repeat`, `model`, `seed`, the metrics, `converged`, and
        the text of any `warning` or `error`. A repeat that fails keeps its row, with NaN for what could not be
        computed. If a metric takes one of those last three names, that column becomes `fit_error` or the like.

    Example:
        >>> table = pp.study(
        ...     lambda seed: pp.simulate(100, (0, 1), seed=seed),
        ...     {"histogram": pp.IndependentGamma(4)},
        ...     {"coverage": pp.metrics.coverage(100)},
        ...     repeats=20,
        ... )
        >>> list(table.columns)
        ['repeat', 'model', 'seed', 'coverage', 'converged', 'warning', 'error']
    """
    settings = Settings.read(num_chains, num_warmup, num_samples, thinning, dtype)._replace(many=True)
    repeats = as_count(repeats, "repeats")
    words, x64 = seed_words(seed), bool(jax.config.read("jax_enable_x64"))
    design = _checked(Design(simulate, models, metrics, words, settings, devices, int(derived(words)[0]), x64))
    if executor is None:
        as_devices(devices)
    archive = None if checkpoint is None else Archive(checkpoint, "study", _identity(design))
    rows = [] if archive is None else _saved_rows(archive, design)
    finished = {row["repeat"] for row in rows}
    waiting = [repeat for repeat in range(repeats) if repeat not in finished]
    with (
        contextlib.closing(Progress(progress, "fits")) as bar,
        contextlib.closing(_run(design, waiting, executor)) as results,
    ):
        bar.expect(len(waiting) * len(design.models))
        try:
            for batch in results:
                rows.extend(batch)
                bar.report(len(batch))
                if archive is not None and archive.due:
                    archive.write(rows, {})
        finally:
            if archive is not None and waiting:
                archive.write(rows, {})
    order = {name: index for index, name in enumerate(design.models)}
    rows = sorted(
        (row for row in rows if row["repeat"] < repeats), key=lambda row: (row["repeat"], order[row["model"]])
    )
    table = pd.DataFrame(rows, columns=[*_LEADING, *design.metrics, *(own := own_columns(design.metrics))])
    return table.astype(dict.fromkeys(design.metrics, float) | dict.fromkeys(own[1:], object))


def _checked(design: Design) -> Design:
    if not callable(design.simulate):
        raise TypeError("simulate must be a function that takes a seed and returns a data set.")
    for name, named in (("models", design.models), ("metrics", design.metrics)):
        if not isinstance(named, Mapping) or not all(isinstance(key, str) for key in named):
            raise TypeError(f"{name} must be a dict whose keys are names, such as {{'first': ...}}.")
    if not design.models:
        raise ValueError("models is empty. Give at least one, such as {'chain': jaxpp.GammaChain()}.")
    for model in design.models.values():
        if model is not None:
            as_model(model)
    for name, metric in design.metrics.items():
        if name in _LEADING:
            raise ValueError(f"A metric cannot be named '{name}', which is one of the table's own columns.")
        if not callable(metric):
            raise TypeError(f"The metric '{name}' must be a function of a Posterior.")
    return design._replace(models=dict(design.models), metrics=dict(design.metrics))


def _identity(design: Design) -> Identity:
    """`simulate` is known by what it gives for the first repeat, and metrics by their names."""
    try:
        data: object = design.simulate(design.seed(0))
    except Exception as error:
        data = type(error).__name__
    return identify(
        seed=design.words,
        data=data,
        models=design.models,
        metrics=sorted(design.metrics),
        settings=design.settings.given,
    )


def _saved_rows(archive: Archive, design: Design) -> Rows:
    if (found := archive.read()) is None:
        return []
    with archive.blamed_for():
        if not all(row["repeat"] >= 0 and row["model"] in design.models for row in found.content):
            raise LookupError("A row is not of this study.")
    if found.version < 4 and found.content and _defaults_changed(design, found.version):
        warnings.warn(_EARLIER_ROWS, UserWarning, stacklevel=3)
    return found.content


def _defaults_changed(design: Design, version: int) -> bool:
    """Judge by the first repeat whether a checkpoint of an earlier format holds rows that would now differ."""
    if any(isinstance(metric, Ready) and not metric.is_pointwise for metric in design.metrics.values()):
        return True
    for model in design.models.values():
        with contextlib.suppress(Exception):  # A repeat that fails has no posterior, then or now.
            task = Task(design.simulate(design.seed(0)), model, design.words)
            chosen = as_model(task.chosen_model())
            if correction_matters(chosen, task.data) or (version == 1 and posterior_changed(chosen, task.data)):
                return True
    return False


def _run(
    design: Design, repeats: list[int], executor: concurrent.futures.Executor | None
) -> Generator[Rows, None, None]:
    """Yield each batch's rows as it ends. If the executor itself fails, the others are collected first."""
    if executor is None:
        yield from _run_here(design, repeats)
        return
    batches = [repeats[first : first + _SENT_AT_ONCE] for first in range(0, len(repeats), _SENT_AT_ONCE)]
    futures, failure = [executor.submit(run_batch, design, batch) for batch in batches], None
    try:
        for future in as_done(futures):
            if (error := future.exception(timeout=0)) is None:
                yield result_of(future)
            failure = failure or error
    finally:
        for future in futures:
            future.cancel()
    if failure is not None:
        raise failure


def run_batch(design: Design, repeats: list[int]) -> Rows:
    """Return the rows of these repeats, on a worker."""
    with jax.enable_x64(design.x64):
        return [row for rows in _run_here(design, repeats) for row in rows]


def _run_here(design: Design, repeats: list[int]) -> Generator[Rows, None, None]:
    """The user's `simulate` and metrics run in the calling thread alone."""
    placement, sweeper, rows = Placement.choose(design.devices), Sweeper(), []
    prepare = functools.partial(_prepared, design, placement)
    with contextlib.closing(in_rounds(repeats, prepare, placement)) as results:
        for (name, failures, tasks), outcomes in results:
            fits = zip(tasks, outcomes, measure(outcomes, design.metrics), strict=True)
            fitted = iter([_with_enough_draws(design, *each) for each in fits])
            sweeper.release(outcomes)
            for repeat, failure in failures.items():
                values, _ = next(fitted) if failure is None else measure([Outcome(failure)], design.metrics)[0]
                rows.append({"repeat": repeat, "model": name, "seed": design.seed(repeat), **values})
            if name == list(design.models)[-1]:  # A checkpoint holds whole repeats.
                yield rows
                rows = []


def _with_enough_draws(design: Design, task: Task, outcome: Outcome, measured: Measured) -> Measured:
    """Fit and measure again if a band asked for more draws, unless the user has fixed their number."""
    for _ in range(_MOST_REFITS):
        if not measured.wanted_draws or design.settings.num_samples:
            break
        run = outcome.posterior.diagnostics
        longer = design.settings._replace(num_chains=run["num_chains"], num_samples=measured.wanted_draws)
        longer = longer._replace(num_warmup=run.get("num_warmup"), thinning=run.get("thinning"))
        (outcome,) = perform([task], longer, devices=design.devices, forgiving=True)
        (measured,) = measure([outcome], design.metrics)
    return measured


def _prepared(design: Design, placement: Placement, repeats: Sequence[int]) -> Iterator[tuple[_Label, Batch]]:
    """Simulate these repeats, and yield a batch for each model."""
    datasets: dict[int, Dataset] = {}
    failures: dict[int, Exception | None] = dict.fromkeys(repeats)
    for repeat in repeats:
        try:
            datasets[repeat] = design.simulate(design.seed(repeat))
        except Exception as error:
            failures[repeat] = error
    for name, model in design.models.items():
        code = zlib.crc32(name.encode())
        tasks = [Task(data, model, derived(design.words, repeat, code)) for repeat, data in datasets.items()]
        batch = Batch(tasks, design.settings._replace(brief=True), placement, forgiving=True)
        yield _Label(name, failures, tasks), batch
