"""The command's cache of compiled code. Whoever can write there can have their code run, so it must be private."""

import contextlib
import os
import re
import stat
import warnings
from pathlib import Path

import jax
import platformdirs

_DAMAGED = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def turn_on() -> None:
    """Keep compiled code in the folder that the user has named to JAX, or else in their cache folder."""
    warnings.filterwarnings("always", _DAMAGED)
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    named = _folder()
    if named is not None and "://" in named:  # A cloud bucket has rules of access that only its owner can judge.
        return
    folder = platformdirs.user_cache_path("jaxpp") if named is None else Path(named)
    with contextlib.suppress(OSError):
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
    if not folder.is_dir():
        return
    if (shared := _open_to_others(folder.resolve())) is not None:
        jax.config.update("jax_enable_compilation_cache", False)
        warnings.warn(
            f"Compiled code is not kept in {folder}, since other users can write to {shared}. To speed up later runs, "
            "delete that cache, or set JAX_COMPILATION_CACHE_DIR to a folder that is yours alone.",
            stacklevel=1,
        )
    elif named is None and os.access(folder, os.W_OK):
        with contextlib.suppress(OSError):
            folder.chmod(0o700)
        jax.config.update("jax_compilation_cache_dir", str(folder.resolve()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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


def _open_to_others(folder: Path) -> Path | None:
    """Return the folder if another user can write to it, or a parent in which they could swap it for their own."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's cache folder private by other means.
        return None
    for each in (folder, *folder.parents):
        status = each.stat()
        guards_entries = each != folder and status.st_mode & stat.S_ISVTX  # as /tmp does
        is_writable = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not guards_entries
        if is_writable or status.st_uid not in (os.getuid(), 0):
            return each
    return None


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
