"""Keeping NumPy's linear algebra on one thread for a while."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_turn = threading.RLock()  # The limit is the whole process's, so callers must not restore each other's.


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Many small products are slower on several threads, and their rounding would depend on the number of cores."""
    with _turn, _libraries().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # It brings a BLAS of its own, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
