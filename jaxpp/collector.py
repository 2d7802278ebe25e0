"""Pausing Python's garbage collector, for work that makes many objects and keeps nearly all of them."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """While importing or tracing, it would take up to a tenth of the time, and find nothing. It resumes afterwards."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
