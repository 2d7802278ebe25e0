"""Keeping compiled programs within what a process may hold.

A loop compiled for the CPU takes up to some 1,500 memory maps, and Linux allows 65,530 by default. Past that,
XLA crashes.
"""

import contextlib
import threading
import time
from collections.abc import Hashable, Iterator
from pathlib import Path

import jax


class _Clock(threading.local):
    paused = 0.0  # seconds


_clock = _Clock()
_known: set[int] = set()
_compiling = threading.Lock()


@contextlib.contextmanager
def first_use(signature: Hashable) -> Iterator[bool]:
    """Yield whether a loop has yet to be compiled. If so, room is made for it, and other threads wait for the block."""
    if hash(signature) in _known:
        yield False
        return
    started = time.perf_counter()
    with _compiling:
        if first := hash(signature) not in _known:
            release_above(0.75)
        yield first
        _known.add(hash(signature))
    _clock.paused += time.perf_counter() - started


def working_time() -> float:
    """Read a clock, in seconds, that stands still while this thread waits for a loop to be compiled."""
    return time.perf_counter() - _clock.paused


def release_above(share: float) -> None:
    """Drop all compiled code if more than this share of the memory maps is in use. It compiles again when needed."""
    used, allowed = _memory_maps()
    if used > share * allowed:
        jax.clear_caches()
        _known.clear()


def _memory_maps() -> tuple[int, float]:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n"), int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0, float("inf")
