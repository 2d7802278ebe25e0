"""The progress bar, and the notice that a fit will be long."""

import logging
import sys
import threading
import time

_LONG_SECONDS = 30
_TRUSTED_SECONDS = 0.5  # of sampling, after which the time of a step is known well enough
_GOES_ON = "It goes on meanwhile. `num_samples` sets its length, and `checkpoint` lets you stop and resume it."


class Progress:
    """Counts work from several threads. With `show=None` it appears only on long, interactive runs.

    Given the time at which a fit `started`, it also says once if that is going to take long. This depends on the
    machine, so it is logged: a warning would make a program that treats warnings as errors fail by chance.
    """

    def __init__(self, show: bool | None, unit: str = "steps", started: float | None = None) -> None:
        self._lock, self._bar, self._started = threading.Lock(), None, started
        self._planned, self._done, self._seconds = 0, 0, 0.0
        self._paces = [0.0, 0.0]  # the seconds a step in the last two reports. One of them may include compiling.
        self._likely, self._remedy = 0.0, ""
        interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if show or (show is None and interactive):
            from tqdm import tqdm

            self._bar = tqdm(total=0, unit=f" {unit}", unit_scale=True, delay=0 if show else 2, leave=bool(show))

    def expect(self, steps: int) -> None:
        """Announce more work."""
        self._planned += steps
        if self._bar is not None:
            self._bar.total += steps

    def foresee(self, steps: float, remedy: str) -> None:
        """Note how much more work is likely than was announced, and what the user could try instead."""
        self._likely, self._remedy = steps, remedy
        self._tell_if_long()

    def report(self, steps: int, seconds: float = 0) -> None:
        """Count finished work, and the time that it took."""
        with self._lock:
            self._done, self._seconds = self._done + steps, self._seconds + seconds
            self._paces = [self._paces[-1], seconds / max(steps, 1)]
            if self._bar is not None:
                self._bar.update(steps)
            self._tell_if_long()

    def close(self) -> None:
        """Finish the line."""
        if self._bar is not None:
            self._bar.close()

    def _tell_if_long(self) -> None:
        if self._started is None or self._seconds < _TRUSTED_SECONDS:
            return
        to_come = (self._planned + self._likely - self._done) * min(*self._paces, self._seconds / self._done)
        in_all = time.monotonic() - self._started + to_come
        if in_all > _LONG_SECONDS and to_come > _LONG_SECONDS / 10:
            self._started = None
            length = f"{round(in_all, -1):.0f} seconds" if in_all < 120 else f"{in_all / 60:,.0f} minutes"
            sentences = f"This fit is going to take about {length}, or longer.", self._remedy, _GOES_ON
            logging.getLogger("jaxpp").warning(" ".join(filter(None, sentences)))
