"""The progress bar, and the warning that a run will be long."""

import sys
import threading

from jaxpp.data.values import warn


class Progress:
    """Counts work from several threads. With `show=None` it appears only on long, interactive runs."""

    def __init__(self, show: bool | None, unit: str = "steps") -> None:
        self._lock = threading.Lock()
        self._bar, self._has_warned = None, False
        interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if show or (show is None and interactive):
            from tqdm import tqdm

            self._bar = tqdm(total=0, unit=f" {unit}", unit_scale=True, delay=0 if show else 2, leave=bool(show))

    def expect(self, steps: int) -> None:
        """Announce more work."""
        if self._bar is not None:
            self._bar.total += steps

    def report(self, steps: int) -> None:
        """Count finished work."""
        if self._bar is not None:
            with self._lock:
                self._bar.update(steps)

    def warn(self, notice: str | None) -> None:
        """Pass on the first notice, at once."""
        if notice and not self._has_warned:
            self._has_warned = True
            warn(notice)

    def close(self) -> None:
        """Finish the line."""
        if self._bar is not None:
            self._bar.close()
