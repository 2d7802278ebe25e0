"""What the machine offers, within the limits of any container that the process runs in."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_SURELY_FITS = 1e8  # bytes, for which the memory's size is not looked up


def core_count() -> int:
    """Count the cores that this process may use, and that its CPU quota can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


def memory_size() -> float:
    """Return the bytes of memory that this process may use."""
    import psutil

    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits)])


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to begin what needs more bytes than there are."""
    if needed > _SURELY_FITS and needed > (size := memory_size()):
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and this machine or container has {size / 1e9:,.1f} GB. "
            + remedy
        )


def keep_freed_memory() -> None:
    """Spare the page faults of arrays that are freed and made again, which can take a tenth of a study's time.

    The GNU C library gives freed memory back to the system, except for up to twice the largest block of under 32 MB
    that it has ever freed. So this frees one, without having touched it.
    """
    np.empty(31 << 20, np.uint8)


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for the process's control group and each above it that sets a limit.

    Version 2 of Linux's control groups has no `controller` in its paths. No limit is written as max or -1.
    """
    paths = {Path()}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                paths |= {own, *own.parents}
    for folder in (_GROUPS / controller / path for path in paths):
        with contextlib.suppress(OSError, ValueError):
            numbers = [int(word) for name in names for word in (folder / name).read_text(encoding="utf-8").split()]
            if min(numbers) > 0:
                yield numbers
