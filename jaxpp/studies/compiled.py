"""The host's part in the repeats that run wholly in compiled code: it reads their verdicts, and fills the next calls.

A repeat that has not converged waits until enough others are as far. It then runs on as a fit would, keeping every
second draw and doubling its thinning. The few that compiled code cannot settle, such as those that run out of room,
take the general path.
"""

import contextlib
import functools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.engine.devices import Placement
from jaxpp.engine.outcomes import not_converged
from jaxpp.engine.programs import first_use
from jaxpp.engine.settings import Settings
from jaxpp.engine.threads import Threads
from jaxpp.machine import core_count, keep_freed_memory
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.compiler import Use, jitted
from jaxpp.posterior.diagnostics.convergence import Verdict
from jaxpp.studies.design import Cell
from jaxpp.studies.general import rows_in_general
from jaxpp.studies.plan import Plan
from jaxpp.studies.ready import Seconds
from jaxpp.studies.repeat import Inputs, Paused, Request, Scored, run_repeats, shapes_of_paused
from jaxpp.studies.rows import Row, Value

_UNSETTLED_AT_ONCE = 32  # repeats, that go to the general path


class _Stretch(NamedTuple):
    """What the repeats of one call run next."""

    warmup: int
    thinning: int
    device: int | None = None  # the number of the one that has their chains, unless those have yet to start


class _Waiting(NamedTuple):
    repeat: int
    paused: Paused | None = None  # of the call that it was last in
    lane: int = 0  # its place there
    seconds: float = 0.0  # that it has taken so far


class _Call(NamedTuple):
    stretch: _Stretch
    repeats: Sequence[_Waiting]
    device: int


def rows_in_compiled_code(
    cell: Cell, name: str, plan: Plan, repeats: Sequence[int], settings: Settings, placement: Placement
) -> Generator[list[Row], None, None]:
    """Yield the rows of the model with this name, as each call ends."""
    keep_freed_memory()
    study = _Study(cell, name, plan, settings, placement, repeats)
    with contextlib.closing(Threads(core_count() if placement.uses_threads else len(placement.devices))) as threads:
        for call, result in threads.stream(study.make, study.next_call):
            yield list(study.take_in(call, *result))
            if len(study.unsettled) >= _UNSETTLED_AT_ONCE:
                yield from rows_in_general(cell, [name], study.take_unsettled(), settings, placement)
    if study.unsettled:
        yield from rows_in_general(cell, [name], study.take_unsettled(), settings, placement)


class _Study:
    """The compiled calls of one model in one cell, and the repeats that are under way."""

    def __init__(
        self, cell: Cell, name: str, plan: Plan, settings: Settings, placement: Placement, repeats: Sequence[int]
    ) -> None:
        self._cell, self._name, self._plan, self._settings = cell, name, plan, settings
        self._placements = [placement._replace(devices=(device,)) for device in placement.devices]
        self._at_once, self._first = (
            plan.repeats_a_call(placement, len(repeats)),
            _Stretch(plan.warmup, settings.thinning or 1),
        )
        self._new = enumerate(repeats[first : first + self._at_once] for first in range(0, len(repeats), self._at_once))
        self._waiting: dict[_Stretch, list[_Waiting]] = defaultdict(list)
        self.unsettled: list[int] = []
        self._programs = [self._compiled_for(each) for each in self._placements]

    def next_call(self, is_idle: bool) -> _Call | None:
        """A CPU fills its calls while it can. An accelerator runs repeats on at once, so their arrays stay there."""
        if call := self._running_on(self._at_once if self._placements[0].form == "cpu" else 1):
            return call
        for number, repeats in self._new:
            return _Call(self._first, [*map(_Waiting, repeats)], number % len(self._programs))
        return self._running_on(1) if is_idle else None

    def make(self, call: _Call) -> tuple[Scored, Paused, float]:
        """Make one call, in any thread. It is filled up with its last repeat. Also returns each repeat's seconds."""
        (compiled, inputs, unused), started = self._programs[call.device], time.perf_counter()
        repeats = [*call.repeats, *[call.repeats[-1]] * (self._at_once - len(call.repeats))]
        paused, lanes = _gathered(repeats)
        with self._placements[call.device].entered(x64=self._plan.is_wide):
            request = self._request(call.stretch, [each.repeat for each in repeats], lanes)
            scored, paused = make_call(compiled, inputs, request, unused if paused is None else paused)
        return scored, paused, (time.perf_counter() - started) / len(call.repeats)

    def take_in(self, call: _Call, scored: Scored, paused: Paused, seconds: float) -> Iterator[Row]:
        """Yield the rows of the repeats that have ended, and put the others where they belong."""
        steps, settings = self._plan.program.draws * call.stretch.thinning, self._settings
        is_last = bool(settings.num_samples) or steps >= self._plan.most_steps
        columns = [
            each.ravel().tolist() if each.size == len(each) else list(each.astype(float)) for each in scored.values
        ]
        outcomes = zip(call.repeats, scored.verdict.of_each_run(), scored.is_spoiled.tolist(), strict=False)
        for lane, (waiting, verdict, is_spoiled) in enumerate(outcomes):
            # Only the host can say whether a chain that stands still does so by chance.
            is_doubtful = verdict.stuck and (is_last or verdict._replace(stuck=0).meets())
            if is_spoiled or is_doubtful or math.isnan(verdict.rhat):
                self.unsettled.append(waiting.repeat)
            elif (verdict.meets() and not verdict.is_borderline) or is_last:
                yield self._row(
                    waiting.repeat, [each[lane] for each in columns], waiting.seconds + seconds, verdict, steps
                )
            else:
                warms_again = verdict.remembers_start(self._plan.program.chains) and settings.num_warmup is None
                stretch = _Stretch(steps // 4 if warms_again else 0, 2 * call.stretch.thinning, call.device)
                self._waiting[stretch].append(_Waiting(waiting.repeat, paused, lane, waiting.seconds + seconds))

    def take_unsettled(self) -> list[int]:
        """Return the repeats that are left to the general path."""
        repeats, self.unsettled = sorted(self.unsettled), []
        return repeats

    def _running_on(self, fewest: int) -> _Call | None:
        """Take at least so many repeats off a waiting list. The shortest runs go first, since they feed the others."""
        for stretch, waiting in sorted(self._waiting.items(), key=lambda item: item[0].thinning):
            if len(waiting) >= fewest:
                self._waiting[stretch] = waiting[self._at_once :]
                return _Call(stretch, waiting[: self._at_once], stretch.device or 0)
        return None

    def _row(self, repeat: int, scores: Sequence[Value], seconds: float, verdict: Verdict, steps: int) -> Row:
        remaining = iter(scores)
        values = tuple(seconds if is_time else next(remaining) for is_time in self._is_time)
        warning = None if verdict.meets() else not_converged(verdict, steps, self._plan.program.chains, self._settings)
        return Row(self._cell.number, repeat, self._name, values, warning is None, warning)

    @functools.cached_property
    def _is_time(self) -> list[bool]:
        return [isinstance(metric, Seconds) for metric in self._cell.metrics.values()]

    def _request(self, stretch: _Stretch, repeats: Sequence[int], lanes: Sequence[int]) -> Request:
        numbers = np.array(repeats, np.int64)
        per_repeat = numbers.astype(np.int32), self._cell.seed(numbers).astype(np.uint32), np.array(lanes, np.int32)
        shared = (
            np.array(stretch.device is None),
            np.array(stretch.warmup, np.int32),
            np.array(stretch.thinning, np.int32),
        )
        return Request(*map(as_leaf, (*per_repeat, *shared)))

    def _compiled_for(self, placement: Placement) -> tuple[Any, Inputs, Paused]:
        """Return the compiled function, its inputs on the device, and what stands for `Paused` when chains start."""
        program, inputs = self._plan.program, self._plan.inputs
        signature = (
            program,
            tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(inputs)),
            self._at_once,
            placement,
        )
        with placement.entered(x64=self._plan.is_wide), first_use(signature):
            shapes = shapes_of_paused(program, inputs, self._at_once)
            unused = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
            inputs, unused = jax.device_put((inputs, unused), placement.devices[0])
            request = self._request(self._first, *[[0] * self._at_once] * 2)
            return (
                jitted(run_repeats, Use.ON_EVERY_CORE, static=(0,)).lower(program, inputs, request, unused).compile(),
                inputs,
                unused,
            )


def make_call(compiled: Callable[..., tuple[Scored, Paused]], *arguments: object) -> tuple[Scored, Paused]:
    """Run `run_repeats` in compiled code, and bring its scores to the host."""
    scored, paused = compiled(*arguments)
    return jax.tree.map(np.asarray, scored), paused


def _gathered(repeats: Sequence[_Waiting]) -> tuple[Paused | None, list[int]]:
    """Return what holds these repeats, and their lanes in it. If they come from several calls, the host joins them."""
    lanes, sources = [each.lane for each in repeats], [each.paused for each in repeats]
    if all(each is sources[0] for each in sources):
        return sources[0], lanes

    def joined(*leaves: jax.Array) -> np.ndarray:
        return np.stack([np.asarray(leaf)[lane] for leaf, lane in zip(leaves, lanes, strict=True)])

    return jax.tree.map(joined, *sources), list(range(len(repeats)))
