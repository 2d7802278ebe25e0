"""Replacing a file whole."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place of `path`. A failure or a crash leaves that as it was."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        yield (aside := Path(folder) / "staged")
        with aside.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(aside, path)
