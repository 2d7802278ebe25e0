"""Replacing files whole. Each is written under a hidden name beside its place, and then moved there."""

import contextlib
import os
import re
import secrets
import socket
import stat
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

_HIDDEN = re.compile(r"\.jaxpp-(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]+\.partial")
_ABANDONED_AFTER = 24 * 3600  # seconds
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0)  # seconds between the tries of a move


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place of `path`. A failure or a crash leaves that as it was."""
    try:
        with _beside(path) as aside:
            yield aside
            _finish(aside, path)
            _move(aside, path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"{path} cannot be written ({error.strerror}), and was left as it was.") from error


@contextlib.contextmanager
def staged_together(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a path to write to for each of `paths`. Either all of them are then replaced, or none."""
    with contextlib.ExitStack() as stack:
        asides = [stack.enter_context(_beside(path)) for path in paths]
        yield asides
        for aside, path in zip(asides, paths, strict=True):
            _finish(aside, path)
        # The earlier files go aside first, which is where a locked one is found out.
        earlier = {path: _hidden_name(path.parent) for path in paths if os.path.lexists(path)}
        _move_all([*earlier.items(), *zip(asides, paths, strict=True)])
        for each in earlier.values():
            _remove(each)


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """Make an empty hidden file in the folder of `path`. If that exists it may be private, so this starts private.

    The `tempfile` module is avoided. On Windows it keeps trying other names in a forbidden folder, and what is made
    in its folders can be read by the owner alone.
    """
    _remove_abandoned(path.parent)
    aside = _hidden_name(path.parent)
    aside.touch(0o600 if path.exists() else 0o666, exist_ok=False)
    try:
        yield aside
    finally:
        _remove(aside)


def _finish(aside: Path, path: Path) -> None:
    """Put the content on the disk, and give it the permissions and the group of the file that it replaces."""
    with aside.open("rb+") as file:
        os.fsync(file.fileno())
    if not path.exists():
        return
    before = path.stat()
    mode = stat.S_IMODE(before.st_mode)
    if aside.stat().st_gid != before.st_gid:
        try:
            os.chown(aside, -1, before.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # Another group must not get the rights of that one.
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        aside.chmod(mode)


def _move(source: Path, target: Path) -> None:
    """On Windows, a virus scanner or an indexer holds a new file for a moment, during which it cannot be moved."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            _move(source, target)
            done.append((source, target))
    except BaseException as error:
        for earlier, later in reversed(done):
            _move(later, earlier)
        if not isinstance(error, OSError):
            raise
        raise OSError(
            f"{target if _HIDDEN.fullmatch(source.name) else source} cannot be replaced ({error.strerror or error}), "
            "so no file was changed. If another program has it open, close it there."
        ) from error


def _hidden_name(folder: Path) -> Path:
    return folder / f".jaxpp-{_this_host()}-{os.getpid()}-{secrets.token_hex(6)}.partial"


def _this_host() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _remove_abandoned(folder: Path) -> None:
    """Remove what a killed process left. Of a process on another host, only the file's age can tell."""
    import psutil

    with contextlib.suppress(OSError):
        for found in filter(None, map(_HIDDEN.fullmatch, os.listdir(folder))):
            ended = found["host"] == _this_host() and not psutil.pid_exists(int(found["process"]))
            if ended or time.time() - (folder / found[0]).lstat().st_ctime > _ABANDONED_AFTER:
                _remove(folder / found[0])


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
