"""A stream of batches, for studies and calibrations: the host's work on some overlaps the sampling of others."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxpp.engine.devices import Placement
from jaxpp.engine.driver import Driver
from jaxpp.engine.outcomes import Outcome
from jaxpp.engine.tasks import Batch
from jaxpp.engine.threads import result_of
from jaxpp.machine import core_count

Label = TypeVar("Label")

_IN_FLIGHT = 2  # batches that run while the caller's thread works on others
_FEWEST_REPEATS, _MOST_REPEATS = 32, 64  # a round, on a CPU
_REPEATS_AN_ACCELERATOR = 1024
_QUICK_SECONDS = 0.05  # a repeat


def overlapped(
    repeats: Sequence[int], prepare: Callable[[Sequence[int]], Iterable[tuple[Label, Batch]]], placement: Placement
) -> Generator[tuple[Label, list[Outcome]], None, None]:
    """Go through the repeats in rounds, and yield in order the label and the outcomes of each batch from `prepare`.

    While some batches are sampled, the caller's thread prepares the next and works on the results of the last. The
    first round runs by itself, since it compiles, and its results should be saved before more is begun.
    """
    running: deque[tuple[Label, Batch, Future[None]]] = deque()

    def finish_oldest() -> tuple[Label, list[Outcome]]:
        label, batch, future = running.popleft()
        result_of(future)
        return label, batch.take_outcomes()

    # An accelerator takes one batch at a time, since its memory was checked for one.
    with (
        ThreadPoolExecutor(_IN_FLIGHT if placement.uses_threads else 1) as pool,
        contextlib.closing(Driver(placement)) as driver,
    ):
        one_core = placement.form == "cpu" and core_count() == 1
        for number, chosen in enumerate(_rounds(repeats, placement)):
            with driver.threads.turn_on_host:
                batches = list(prepare(chosen))
            for label, batch in batches:
                if one_core or not number:
                    batch.run(driver)
                    yield label, batch.take_outcomes()
                    continue
                running.append((label, batch, pool.submit(batch.run, driver)))
                while running and (len(running) > _IN_FLIGHT or running[0][2].done()):
                    yield finish_oldest()
        while running:
            yield finish_oldest()


def _rounds(repeats: Sequence[int], placement: Placement) -> Iterator[Sequence[int]]:
    """Large rounds waste less on half-empty calls.

    But results arrive a round at a time, and its draws are held at once. So on a CPU they grow only once the repeats
    have proved to be quick.
    """
    size = _FEWEST_REPEATS if placement.form == "cpu" else _REPEATS_AN_ACCELERATOR * len(placement.devices)
    yield repeats[:size]
    started, first = time.monotonic(), size
    while first < len(repeats):
        yield repeats[first : first + size]
        first += size
        surely_finished = first - (1 + _IN_FLIGHT) * size  # since the clock was started
        if time.monotonic() - started < _QUICK_SECONDS * surely_finished:
            size = max(size, _MOST_REPEATS)
