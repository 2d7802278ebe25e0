"""A stream of batches, for studies and calibrations. They are fitted a round at a time, which keeps memory flat."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TypeVar

from jaxpp.engine.devices import Placement
from jaxpp.engine.driver import Driver
from jaxpp.engine.outcomes import Outcome
from jaxpp.engine.tasks import Batch

Label = TypeVar("Label")

_FEWEST_REPEATS, _MOST_REPEATS = 32, 64  # a round, on a CPU
_REPEATS_AN_ACCELERATOR = 1024
_QUICK_SECONDS = 0.05  # a repeat


def in_rounds(
    repeats: Sequence[int], prepare: Callable[[Sequence[int]], Iterable[tuple[Label, Batch]]], placement: Placement
) -> Generator[tuple[Label, list[Outcome]], None, None]:
    """Go through the repeats, and yield in order the label and the outcomes of each batch from `prepare`."""
    with contextlib.closing(Driver(placement)) as driver:
        for chosen in _rounds(repeats, placement):
            for label, batch in prepare(chosen):
                batch.run(driver)
                yield label, batch.take_outcomes()


def _rounds(repeats: Sequence[int], placement: Placement) -> Iterator[Sequence[int]]:
    """Large rounds waste less on half-empty calls.

    But results arrive a round at a time, and its draws are held at once. So on a CPU they grow only once the repeats
    have proved to be quick.
    """
    first, size = 0, _FEWEST_REPEATS if placement.form == "cpu" else _REPEATS_AN_ACCELERATOR * len(placement.devices)
    while first < len(repeats):
        started = time.monotonic()
        yield repeats[first : first + size]
        first += size
        if time.monotonic() - started < _QUICK_SECONDS * size:
            size = max(size, _MOST_REPEATS)
