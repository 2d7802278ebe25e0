"""The command's cache of compiled code."""

import contextlib
import os
import re
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxpp.engine import traces

_DAMAGED = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def turned_on() -> contextlib.AbstractContextManager[None]:
    """Keep traces and compiled code in the user's cache folder, unless they set up JAX's cache or it is read-only."""
    warnings.filterwarnings("always", _DAMAGED)
    if _folder() is not None or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    folder = platformdirs.user_cache_path("jaxpp")
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        return contextlib.nullcontext()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return traces.kept_in(folder)


def mend(warning: str) -> bool:
    """If JAX is warning of a damaged entry, delete that function's entries, and say whether that worked.

    JAX never overwrites an entry, so it would otherwise warn and compile again in every later run.
    """
    if (found := re.match(_DAMAGED, warning)) is None or (folder := _folder()) is None:
        return False
    try:
        entries = list(Path(folder).glob(f"{found[1]}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
