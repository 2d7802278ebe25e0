"""The repeats of any study: data are simulated and fitted as `fit_many` would, and the metrics get each `Posterior`.

The user's functions run in the calling thread alone.
"""

import contextlib
import functools
import time
import zlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxpp.data.dataset import Dataset
from jaxpp.engine.devices import Placement
from jaxpp.engine.outcomes import Outcome, Task
from jaxpp.engine.rounds import in_rounds
from jaxpp.engine.settings import Settings, derived
from jaxpp.engine.tasks import Batch, perform
from jaxpp.studies.design import Cell, Competitor
from jaxpp.studies.measuring import Measured, Sweeper, failed, measure, measure_result
from jaxpp.studies.ready import Fitted
from jaxpp.studies.rows import Row

_MOST_REFITS = 2  # of one repeat, for more draws


class _Label(NamedTuple):
    """What a batch stands for."""

    model: str
    datasets: Mapping[int, Dataset]  # by repeat
    failures: Mapping[int, Exception]  # of `simulate`, for the other repeats
    tasks: Sequence[Task]  # A competitor has none.


def rows_in_general(
    cell: Cell, names: Sequence[str], repeats: Sequence[int], settings: Settings, placement: Placement
) -> Generator[list[Row], None, None]:
    """Yield the rows of the models with these names, some whole repeats at a time."""
    sweeper, rows = Sweeper(), []
    prepare = functools.partial(_prepared, cell, names, settings, placement)
    with contextlib.closing(in_rounds(repeats, prepare, placement)) as results:
        for (name, datasets, failures, tasks), outcomes in results:
            if isinstance(model := cell.models[name], Competitor):
                found = [_competed(model, data, cell) for data in datasets.values()]
            else:
                fits = zip(tasks, outcomes, measure(outcomes, list(datasets.values()), cell.metrics), strict=True)
                found = [_with_enough_draws(cell, settings, placement, *each) for each in fits]
                sweeper.release(outcomes)
            found += [failed(error, cell.metrics) for error in failures.values()]
            rows += [
                Row(cell.number, repeat, name, *each[:-1])
                for repeat, each in zip([*datasets, *failures], found, strict=True)
            ]
            if name == names[-1]:
                yield rows
                rows = []


def _prepared(
    cell: Cell, names: Sequence[str], settings: Settings, placement: Placement, repeats: Sequence[int]
) -> Iterator[tuple[_Label, Batch]]:
    """Simulate these repeats, and yield a batch for each model."""
    datasets, failures = {}, {}
    for repeat in repeats:
        try:
            datasets[repeat] = cell.simulate(cell.seed(repeat))
        except Exception as error:
            failures[repeat] = error
    for name in names:
        model, code, tasks = cell.models[name], zlib.crc32(name.encode()), []
        if not isinstance(model, Competitor):
            tasks = [Task(data, model, derived(cell.words, repeat, code)) for repeat, data in datasets.items()]
        yield (
            _Label(name, datasets, failures, tasks),
            Batch(tasks, settings._replace(brief=True), placement, forgiving=True),
        )


def _competed(competitor: Competitor, data: Dataset, cell: Cell) -> Measured:
    started = time.perf_counter()
    try:
        result = competitor.estimate(data)
    except Exception as error:
        return failed(error, cell.metrics)
    return measure_result(Fitted(result, data, time.perf_counter() - started), cell.metrics)


def _with_enough_draws(
    cell: Cell, settings: Settings, placement: Placement, task: Task, outcome: Outcome, measured: Measured
) -> Measured:
    """Fit and measure again if a band asked for more draws, unless the user has fixed their number."""
    for _ in range(_MOST_REFITS):
        if not measured.wanted_draws or settings.num_samples:
            break
        run = outcome.posterior.diagnostics
        longer = settings._replace(num_chains=run["num_chains"], num_samples=measured.wanted_draws)
        longer = longer._replace(num_warmup=run.get("num_warmup"), thinning=run.get("thinning"))
        (outcome,) = perform([task], longer, devices=placement.devices, forgiving=True)
        (measured,) = measure([outcome], [task.data], cell.metrics)
    return measured
