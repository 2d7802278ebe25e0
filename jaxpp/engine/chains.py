"""Running the chains of jobs with one signature, and handing each job its results."""

import copy
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxpp.engine.calls import Calls, Part
from jaxpp.engine.devices import Placement, free_memory
from jaxpp.engine.judging import settle
from jaxpp.engine.layout import MOST_LANES, Layout
from jaxpp.engine.loop import Output, Stretch
from jaxpp.engine.programs import first_use
from jaxpp.engine.schedule import Job, Request
from jaxpp.engine.threads import Threads
from jaxpp.machine import core_count, memory_size

_SHARE = 0.8  # of the memory, that calls may take
Report = Callable[[int, float], None]  # takes a number of steps, and the seconds that they took


class Reached(NamedTuple):
    """Where the chains of one part stand after a request."""

    states: list[np.ndarray]  # the leaves, with the axes (chain, ...)
    info_sums: dict[str, np.ndarray]  # over its chains, and its steps after warm-up


class Chains:
    """Advances any jobs of one signature."""

    def __init__(self, example: Job, placement: Placement, jobs: int) -> None:
        self._example, self._placement, self._jobs = copy.copy(example), placement, jobs  # A job's problem may change.
        self._widest = self._calls_of(MOST_LANES[placement.form])
        self.shapes = self._widest.shapes

    @cached_property
    def calls(self) -> Calls:
        """The widest that fit in the memory. On an accelerator, finding that out compiles them, so it is put off."""
        devices, calls = self._placement.devices, self._widest
        room = _SHARE * min(free_memory(device) for device in devices)
        shares_host = room == np.inf
        while True:
            lanes = calls.layout.lanes
            if shares_host:
                room = _SHARE * memory_size() / min(core_count(), self._jobs * calls.layout.groups_a_job)
            needed = lanes * self._example.plan.step_bytes if shares_host else calls.device_bytes()
            if needed <= room:
                return calls
            if lanes == 1:
                raise MemoryError(
                    f"Even one chain needs {needed / 1e9:,.2f} GB on {devices[0].device_kind}, which can spare "
                    f"{room / 1e9:,.2f} GB. Use fewer atoms, bins, cells or covariates"
                    + ("." if shares_host else ", or devices='cpu'.")
                )
            calls = self._calls_of(max(1, min(lanes // 2, int(lanes * room / needed))))

    @property
    def jobs_at_once(self) -> int:
        """Enough to fill a call."""
        return max(64, -(-self.calls.groups // self.calls.layout.groups_a_job))

    def advance(self, work: Mapping[Job, Request], threads: Threads, report: Report) -> None:
        """Do what each job requests, and hand it the result."""
        alike: dict[Request, list[Part]] = defaultdict(list)
        for job, request in work.items():
            alike[request] += self.calls.parts_of(job)
        size = self.calls.groups
        calls = [(parts[i : i + size], request) for request, parts in alike.items() for i in range(0, len(parts), size)]
        self._compile(calls[0][0])
        shapes, tree = jax.tree.flatten((self.shapes.kept, self.shapes.watched))
        stored = {
            job: [np.empty((job.count, request.draws, *leaf.shape), leaf.dtype) for leaf in shapes]
            for job, request in work.items()
        }

        def report_share(steps: int, seconds: float) -> None:
            report(steps, seconds / min(threads.count, len(calls)))

        results = threads.map(lambda call, stop: self._run(*call, stored, report_share, stop), calls)
        reached: dict[Job, list[Reached]] = defaultdict(list)
        for (parts, _), result in zip(calls, results, strict=True):
            for part, each in zip(parts, result, strict=True):
                reached[part.job].append(each)
        stages = {}
        for job, request in work.items():
            states, info_sums = _joined(reached[job])
            output = Output._make([*jax.tree.unflatten(tree, stored.pop(job)), info_sums]) if request.draws else None
            stages[job] = job.stage_after(request, states, output)
        settle(stages, threads)

    def _calls_of(self, most_lanes: int) -> Calls:
        return Calls(self._example, self._placement, Layout.of(self._example, self._placement, self._jobs, most_lanes))

    def _compile(self, parts: list[Part]) -> None:
        """Take no steps, once, before the threads would each compile the loop."""
        with first_use((parts[0].job.signature, self.calls.layout, self._placement)) as first:
            if first:
                with self.calls.modes(), self.calls.advanced(*self.calls.upload(parts), Stretch(0, 0, 1, True)):
                    pass

    def _run(
        self,
        parts: list[Part],
        request: Request,
        stored: Mapping[Job, list[np.ndarray]],
        report: Report,
        stop: Callable[[], None],
    ) -> list[Reached]:
        """Run one call's groups through a request, a chunk at a time, copying their draws into `stored`."""
        sizes, done = [chains.stop - chains.start for _, chains in parts], 0
        info_sums: dict[str, np.ndarray] = {}
        with self.calls.modes():
            groups, states = self.calls.upload(parts)
            for stretch in self.calls.stretches(request):
                stop()
                started = time.perf_counter()
                with self.calls.advanced(groups, states, stretch) as (states, chunk):
                    for index, ((job, chains), size) in enumerate(zip(parts, sizes, strict=True)):
                        for target, draws in zip(stored[job], chunk.draws, strict=False):
                            target[chains, done : done + stretch.draws] = draws[index, :size]
                done += 0 if stretch.adapting else stretch.draws
                info_sums |= {name: info_sums.get(name, 0) + sums for name, sums in chunk.info_sums.items()}
                report(chunk.steps * sum(sizes), time.perf_counter() - started)
            leaves = self.calls.download(states)
        return [
            Reached(
                [leaf[index, :size] for leaf in leaves],
                {name: sums[index, :size].sum(axis=0) for name, sums in info_sums.items()},
            )
            for index, size in enumerate(sizes)
        ]


def _joined(parts: Sequence[Reached]) -> Reached:
    if len(parts) == 1:
        return parts[0]
    return Reached(
        [np.concatenate(leaves) for leaves in zip(*(part.states for part in parts), strict=True)],
        {name: np.sum([part.info_sums[name] for part in parts], axis=0) for name in parts[0].info_sums},
    )
