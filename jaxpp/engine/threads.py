"""Host threads that keep the cores busy, and that end soon after Ctrl-C or an error."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Stop = Callable[[], None]

_LONGEST_WAIT = 0.2  # seconds at a time, since on Windows Ctrl-C is felt only between waits


def as_done(futures: Iterable[Future[Result]]) -> Iterator[Future[Result]]:
    """Yield each future when it has ended."""
    waiting = set(futures)
    while waiting:
        done, waiting = wait(waiting, _LONGEST_WAIT, FIRST_COMPLETED)
        yield from done


def result_of(future: Future[Result]) -> Result:
    """Wait for a result."""
    while not future.done():
        wait([future], _LONGEST_WAIT)
    return future.result(timeout=0)


class Threads:
    """A pool. With a `count` of 1, work stays in the caller's thread."""

    def __init__(self, count: int) -> None:
        self.count, self._closed = count, False
        self._pool = ThreadPoolExecutor(count) if count > 1 else None

    def map(self, run: Callable[[Item, Stop], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `run` to each item. It should often call its second argument, which raises once it need not go on."""
        failed = threading.Event()

        def stop() -> None:
            if self._closed or failed.is_set():
                raise CancelledError

        if self._pool is None or len(items) == 1:
            return [run(item, stop) for item in items]
        futures = [self._pool.submit(run, item, stop) for item in items]
        try:
            return [result_of(future) for future in futures]
        finally:
            failed.set()
            list(as_done([future for future in futures if not future.cancel()]))

    def stream(
        self, run: Callable[[Item], Result], supply: Callable[[bool], Item | None]
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with its result as that is ready, until none is running and `supply` has no more.

        `supply` is called in this thread, and is told whether a thread would otherwise stand idle.
        """
        if self._pool is None:
            while (item := supply(True)) is not None:
                yield item, run(item)
            return
        running: dict[Future[Result], Item] = {}
        while True:
            while len(running) <= self.count and (item := supply(len(running) < self.count)) is not None:
                running[self._pool.submit(run, item)] = item
            if not running:
                return
            for future in wait(running, _LONGEST_WAIT, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()

    def close(self) -> None:
        """Have all work end with its current chunk."""
        self._closed = True
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
