"""Simulation studies: simulate, fit and reduce to metrics, a batch of repeats at a time."""

import concurrent.futures
import contextlib
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxpp.data.arguments import Seed
from jaxpp.data.dataset import Dataset
from jaxpp.data.values import as_count
from jaxpp.engine.devices import Devices, Placement, as_devices
from jaxpp.engine.identity import identify
from jaxpp.engine.outcomes import Task
from jaxpp.engine.progress import Progress
from jaxpp.engine.settings import Settings, seed_words
from jaxpp.engine.threads import as_done, result_of
from jaxpp.models.protocols import FourMethods
from jaxpp.models.user import as_model
from jaxpp.storage.checkpoints import Archive, Identity
from jaxpp.storage.migrations.corrected_defaults import correction_matters, posterior_changed
from jaxpp.studies.compiled import rows_in_compiled_code
from jaxpp.studies.design import Cell, Competitor, Design, Function, cells_of
from jaxpp.studies.general import rows_in_general
from jaxpp.studies.plan import Plan, plan_for
from jaxpp.studies.ready import Ready
from jaxpp.studies.rows import Row
from jaxpp.studies.table import as_records, as_table, from_records

_SENT_AT_ONCE, _COMPILED_SENT_AT_ONCE = 32, 512  # repeats, to a worker

_EARLIER_ROWS = (
    "The checkpoint's rows are kept. They are from an earlier jaxpp, whose default priors, bands or reading of rounded "
    "times have since been corrected for these fits, and any further repeats use today's. For a table of one kind, "
    "name another checkpoint."
)


class Work(NamedTuple):
    """Some repeats of some models in one cell, with all that a worker needs."""

    cell: Cell
    models: Sequence[str]
    plan: Plan | None  # if there is one model, whose repeats run wholly in compiled code
    repeats: Sequence[int]
    settings: Settings
    devices: Devices
    x64: bool  # JAX's mode where the study was called, which a worker does not inherit

    def run(self) -> Generator[list[Row], None, None]:
        """Yield the rows as they are ready."""
        placement = Placement.choose(self.devices)
        if self.plan is None:
            return rows_in_general(self.cell, self.models, self.repeats, self.settings, placement)
        return rows_in_compiled_code(self.cell, self.models[0], self.plan, self.repeats, self.settings, placement)

    def in_batches(self) -> Iterator["Work"]:
        """Cut it into what is sent to a worker at once."""
        size = _SENT_AT_ONCE if self.plan is None else _COMPILED_SENT_AT_ONCE
        return (
            self._replace(repeats=self.repeats[first : first + size]) for first in range(0, len(self.repeats), size)
        )


def study(
    simulate: Callable[..., Dataset],
    models: Mapping[str, FourMethods | Function | None],
    metrics: Mapping[str, Function],
    *,
    repeats: int = 100,
    design: Design | None = None,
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

    With a `PoissonProcess` on a line and only ready metrics, the repeats of `GammaChain`, `IndependentGamma`,
    `LogGaussian` and `VoronoiSteps` run wholly in compiled code, which is several times quicker.

    Args:
        simulate: A `PoissonProcess`, a `Cohort`, or a function that takes an integer seed and returns a data set. Under
            the first two, a prior's defaults are fixed once for each cell, from the data that it leads one to expect.
        models: A dict of models by name. None stands for the default. A function is a competitor, from data to any
            result. Ready metrics can score a `Posterior`, a function of time or place, and a dict that has a number or
            `(estimate, lower, upper)` for each coefficient.
        metrics: A dict of functions by name, each from a `Posterior` or a competitor's result to a number or an array.
            `jaxpp.metrics` has some.
        repeats: The number of data sets in each cell.
        design: A dict of factors by name, each a list of values or a dict of them by label. Every combination is a
            cell. Its values replace the arguments of a `PoissonProcess` or a `Cohort`, and go by name to any function
            among the first three arguments that names them.
        seed: An integer or a JAX key. A repeat's row depends on nothing but this, its cell's labels and its number.
        executor: Any `concurrent.futures` executor to run batches on, such as Dask's `client.get_executor()`.
        checkpoint: A file that finished rows are saved to. The same call resumes from it, also with more repeats.

    Returns:
        A frame with a row for each cell, repeat and model, for `summarise`. It has the design's labels, `repeat`,
        `model`, `seed`, the metrics, `converged`, and the text of any `warning` or `error`. A repeat that fails keeps
        its row, with NaN for what could not be computed. If a metric takes one of those last three names, that column
        becomes `fit_error` or the like.

    Example:
        >>> table = pp.study(
        ...     pp.PoissonProcess(100, (0, 1)),
        ...     {"histogram": pp.IndependentGamma(4)},
        ...     {"coverage": pp.metrics.coverage()},
        ...     design={"replicates": [1, 10]},
        ... )
        >>> list(table.columns)
        ['replicates', 'repeat', 'model', 'seed', 'coverage', 'converged', 'warning', 'error']
    """
    settings = Settings.read(num_chains, num_warmup, num_samples, thinning, dtype)._replace(many=True)
    repeats, words = as_count(repeats, "repeats"), seed_words(seed)
    cells = cells_of(simulate, models, metrics, design, words)
    if executor is None:
        as_devices(devices)
    archive = None if checkpoint is None else Archive(checkpoint, "study", _identity(cells, models, words, settings))
    rows = [] if archive is None else _saved_rows(archive, cells)
    finished = {(row.cell, row.repeat, row.model) for row in rows}
    work = [each for cell in cells for each in _work_in(cell, repeats, finished, settings, devices)]
    with contextlib.closing(Progress(progress, "fits")) as bar, contextlib.closing(_run(work, executor)) as results:
        bar.expect(sum(len(each.repeats) * len(each.models) for each in work))
        try:
            for batch in results:
                rows.extend(batch)
                bar.report(len(batch))
                if archive is not None and archive.due:
                    archive.write(as_records(rows, cells), {})
        finally:
            if archive is not None and work:
                archive.write(as_records(rows, cells), {})
    return as_table((row for row in rows if row.repeat < repeats), cells)


def _work_in(
    cell: Cell, repeats: int, finished: set[tuple[int, int, str]], settings: Settings, devices: Devices
) -> Iterator[Work]:
    """Models that take the general path, and have the same repeats to go, share their simulated data."""
    x64, together = bool(jax.config.read("jax_enable_x64")), defaultdict(list)
    for name in cell.models:
        if not (waiting := tuple(each for each in range(repeats) if (cell.number, each, name) not in finished)):
            continue
        if (plan := plan_for(cell, name, settings)) is None:
            together[waiting].append(name)
        else:
            yield Work(cell, [name], plan, waiting, settings, devices, x64)
    for waiting, names in together.items():
        yield Work(cell, names, None, waiting, settings, devices, x64)


def _identity(cells: Sequence[Cell], models: Mapping[str, object], words: np.ndarray, settings: Settings) -> Identity:
    """`simulate` is known by what it gives for each cell's first repeat, and metrics by their names."""
    data: list[object] = []
    for cell in cells:
        try:
            data.append(cell.simulate(cell.seed(0)))
        except Exception as error:
            data.append(type(error).__name__)
    labels = [list(cell.labels.items()) for cell in cells]
    of_design = {"data": data, "design": labels} if labels[0] else {"data": data[0]}
    return identify(
        seed=words, **of_design, models=dict(models), metrics=sorted(cells[0].metrics), settings=settings.given
    )


def _saved_rows(archive: Archive, cells: Sequence[Cell]) -> list[Row]:
    if (found := archive.read()) is None:
        return []
    with archive.blamed_for(ValueError):
        rows = from_records(found.content, cells)
    if found.version < 4 and rows and _defaults_changed(cells[0], found.version):
        warnings.warn(_EARLIER_ROWS, UserWarning, stacklevel=3)
    return rows


def _defaults_changed(cell: Cell, version: int) -> bool:
    """Judge by the first repeat whether a checkpoint of an earlier format holds rows that would now differ."""
    if any(isinstance(metric, Ready) and not metric.is_pointwise for metric in cell.metrics.values()):
        return True
    for model in (each for each in cell.models.values() if not isinstance(each, Competitor)):
        with contextlib.suppress(Exception):  # A repeat that fails has no posterior, then or now.
            task = Task(cell.simulate(cell.seed(0)), model, cell.words)
            chosen = as_model(task.chosen_model())
            if correction_matters(chosen, task.data) or (version == 1 and posterior_changed(chosen, task.data)):
                return True
    return False


def _run(work: Sequence[Work], executor: concurrent.futures.Executor | None) -> Generator[list[Row], None, None]:
    """Yield each batch's rows as it ends. If the executor itself fails, the others are collected first."""
    if executor is None:
        for each in work:
            yield from each.run()
        return
    futures, failure = [executor.submit(run_batch, batch) for each in work for batch in each.in_batches()], None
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


def run_batch(work: Work) -> list[Row]:
    """Return all the rows of some work, on a worker."""
    with jax.enable_x64(work.x64):
        return [row for rows in work.run() for row in rows]
