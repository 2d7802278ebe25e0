"""Dividing the chains of jobs with one signature into compiled calls, and running those.

XLA does not spread one small loop over cores, and a few dozen chains stay in the processor's cache. So on one CPU
device calls are small, and host threads run them side by side. Otherwise a call is sharded over all the devices.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxpp.engine import loop
from jaxpp.engine.cores import core_count
from jaxpp.engine.loop import Output, Row, Stretch
from jaxpp.engine.programs import make_room
from jaxpp.engine.schedule import Job
from jaxpp.models.base import Effort
from jaxpp.posterior.diagnostics import superchains

_CPU_LANES, _ACCELERATOR_LANES = 32, 4096  # chains a call and device
_CHUNK_BYTES = 1 << 17  # of draws, for each of those
_CHUNK_STEPS = 256


class Chains:
    """Every call has one shape, so that all share one program. Chains and rows that only pad it are not reported."""

    def __init__(self, example: Job, devices: tuple[Any, ...], jobs: int) -> None:
        self._model, self._tree, _, self._count, lanes, dtype = example.signature
        self._double, self._on_cpu, count = dtype == np.float64, devices[0].platform == "cpu", example.count
        self._mesh = Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None
        self._sharding = devices[0] if self._mesh is None else NamedSharding(self._mesh, loop.ROWS)
        self._threads = core_count() if self._on_cpu and self._mesh is None else 1
        most = _CPU_LANES if self._on_cpu else _ACCELERATOR_LANES
        if example.settings.many:
            workers = 1
        elif self._on_cpu and self._mesh is None:
            workers = _groups_on_cpu(count, example.effort)
        else:
            workers = len(devices)
        self._rows_a_job = -(-count // min(most, -(-count // workers)))
        self._width = -(-count // self._rows_a_job)
        shared = max(1, (lanes if self._on_cpu else most) // self._width) if example.settings.many else 1
        shared = (
            shared if self._on_cpu else min(shared, 1 << (-(-jobs * self._rows_a_job // len(devices)) - 1).bit_length())
        )
        self._rows = shared * len(devices)
        self.jobs_at_once = max(64, -(-self._rows // self._rows_a_job))

        with jax.enable_x64(self._double):
            rows = self._stack([(example, 0)], np.zeros(self._width, np.int32))
            self._states = loop.start.eval_shape(self._model, self._mesh, rows)
            self.shapes = loop.one_draw.eval_shape(self._model, rows, self._states)
        self.draw_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes))
        self._capacity = int(np.clip(_CHUNK_BYTES * most // (self.draw_bytes * self._width * shared), 1, _CHUNK_STEPS))
        self._spare_buffers: list[Any] = []
        self._compiled = False

    def advance(self, work: Sequence[tuple[Job, Stretch]], report: Callable[[int], None]) -> None:
        """Run each job's stretch, and hand it the result."""
        stored = {job: self._storage(stretch) for job, stretch in work}
        calls = []
        for stretch in dict.fromkeys(stretch for _, stretch in work):
            rows = [(job, row) for job, wanted in work if wanted == stretch for row in range(self._rows_a_job)]
            calls += [(rows[first : first + self._rows], stretch) for first in range(0, len(rows), self._rows)]
        origins = superchains(self._count)[np.minimum(np.arange(self._rows_a_job * self._width), self._count - 1)]
        if not self._compiled:  # Once, before the threads would each do so.
            make_room((work[0][0].signature, self._rows, self._width))
            self._call(calls[0][0], Stretch(0, 0, 1, False), origins, stored, report, threading.Event())
            self._compiled = True
        results = self._in_threads(
            lambda call, stop: self._call(call[0], call[1], origins, stored, report, stop), calls
        )
        by_job: dict[Job, list[Any]] = {job: [] for job, _ in work}
        for (rows, _), result in zip(calls, results, strict=True):
            for (job, _), part in zip(rows, result, strict=True):
                by_job[job].append(part)

        def hand_over(item: tuple[Job, Stretch], _: threading.Event) -> None:
            job, stretch = item
            states, sums = zip(*by_job[job], strict=True)
            totals = {name: np.sum([part[name] for part in sums], axis=0) for name in sums[0]}
            output = None if stretch.adapting else Output._make([*stored.pop(job), totals])
            job.receive(stretch, [np.concatenate(parts)[: self._count] for parts in zip(*states, strict=True)], output)

        self._in_threads(hand_over, work)

    def _storage(self, stretch: Stretch) -> Any:
        if stretch.adapting:
            return ()
        return jax.tree.map(lambda leaf: np.empty((self._count, stretch.draws, *leaf.shape), leaf.dtype), self.shapes)

    def _call(
        self,
        rows: list[tuple[Job, int]],
        stretch: Stretch,
        origins: np.ndarray,
        stored: Mapping[Job, Any],
        report: Callable[[int], None],
        stop: threading.Event,
    ) -> list[tuple[list[np.ndarray], dict[str, np.ndarray]]]:
        """Run a stretch in chunks, copying draws into `stored`. Returns each row's states and summed info."""
        sizes = [min(self._width, self._count - row * self._width) for _, row in rows]
        per_chunk = (
            _CHUNK_STEPS if stretch.adapting else int(np.clip(_CHUNK_STEPS // stretch.thinning, 1, self._capacity))
        )
        totals: dict[str, Any] = {}
        with jax.enable_x64(self._double):
            fixed = jax.device_put(self._stack(rows, origins), self._sharding)
            # Passing through the host drops weak types, which would compile the loop a second time.
            states = self._upload(
                self._resume(rows) if stretch.first else self._download(loop.start(self._model, self._mesh, fixed))
            )
            for done in range(0, max(stretch.draws, 1), per_chunk):
                if stop.is_set():
                    return []
                length, first = min(per_chunk, stretch.draws - done), stretch.first + done * stretch.thinning
                chunk = (
                    Stretch(first, 1, length, True)
                    if stretch.adapting
                    else Stretch(first, length, stretch.thinning, False)
                )
                states, output = loop.advance(self._model, self._mesh, fixed, states, self._take_buffers(), chunk)
                jax.block_until_ready(output)
                if not stretch.adapting:
                    _copy_out(output, rows, sizes, self._width, stored, done, length)
                    totals = {
                        name: totals.get(name, 0) + np.asarray(total, np.float64)
                        for name, total in _named(output.totals)
                    }
                self._spare_buffers.append(output.draws)
                report(length * stretch.thinning * sum(sizes))
            leaves = self._download(states)
        return [
            (
                [leaf[index] for leaf in leaves],
                {name: total[index, :size].sum(axis=0) for name, total in totals.items()},
            )
            for index, size in enumerate(sizes)
        ]

    def _padded(self, rows: list[tuple[Job, int]]) -> list[tuple[Job, int]]:
        return rows + rows[-1:] * (self._rows - len(rows))

    def _stack(self, rows: list[tuple[Job, int]], origins: np.ndarray) -> Row:
        jobs, numbers = zip(*self._padded(rows), strict=True)
        problem, landmarks = jax.tree.unflatten(
            self._tree, [np.stack(parts) for parts in zip(*(job.leaves for job in jobs), strict=True)]
        )
        chains = (np.array(numbers)[:, None] * self._width + np.arange(self._width)).astype(np.int32)
        return Row(problem, landmarks, np.stack([job.words for job in jobs]), chains, origins[chains].astype(np.int32))

    def _resume(self, rows: list[tuple[Job, int]]) -> Any:
        each = [
            [
                leaf.take(np.arange(row * self._width, (row + 1) * self._width), axis=0, mode="clip")
                for leaf in job.stage.states or []
            ]
            for job, row in self._padded(rows)
        ]
        return [np.stack(parts) for parts in zip(*each, strict=True)]

    def _download(self, states: Any) -> list[np.ndarray]:
        """A user's state may hold a key, which NumPy can hold only as its bits."""
        return [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in jax.tree.leaves(states)]

    def _upload(self, leaves: list[np.ndarray]) -> Any:
        shapes, tree = jax.tree.flatten(self._states)
        arrays = jax.device_put(leaves, self._sharding)
        wrapped = (
            jax.random.wrap_key_data(array, impl="threefry2x32") if _is_key(shape) else array
            for array, shape in zip(arrays, shapes, strict=True)
        )
        return jax.tree.unflatten(tree, wrapped)

    def _take_buffers(self) -> Any:
        try:
            return self._spare_buffers.pop()
        except IndexError:
            rows = (self._rows, self._width, self._capacity)
            zeros = jax.tree.map(lambda leaf: np.zeros(rows + leaf.shape, leaf.dtype), self.shapes[0])
            return jax.device_put(zeros, self._sharding, may_alias=False)

    def _in_threads(self, run: Callable[[Any, threading.Event], Any], items: Sequence[Any]) -> list[Any]:
        stop = threading.Event()
        if min(self._threads, len(items)) == 1:
            return [run(item, stop) for item in items]
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                return list(pool.map(run, items, [stop] * len(items)))
            finally:
                stop.set()  # After Ctrl-C or an error, the other threads end with their current chunk.


def _groups_on_cpu(chains: int, effort: Effort) -> int:
    """Say into how many calls a lone fit is split, at least.

    XLA may round differently for each width of a call, so the cores decide only where that changes no draw.
    """
    if effort.same_at_half_width and chains == 2 * _CPU_LANES and core_count() < 4:
        return 2
    return 4 if chains >= 2 * _CPU_LANES or effort.lanes <= 4 else 2


def _copy_out(
    output: Output,
    rows: list[tuple[Job, int]],
    sizes: list[int],
    width: int,
    stored: Mapping[Job, Any],
    done: int,
    length: int,
) -> None:
    chunks = [np.asarray(leaf) for leaf in jax.tree.leaves(output[:2])]
    for index, ((job, row), size) in enumerate(zip(rows, sizes, strict=True)):
        for target, chunk in zip(jax.tree.leaves(stored[job]), chunks, strict=False):
            target[row * width : row * width + size, done : done + length] = chunk[index, :size, :length]


def _named(totals: Any) -> list[tuple[str, Any]]:
    """Whatever the steps reported by name."""
    named = totals._asdict() if hasattr(totals, "_asdict") else totals if isinstance(totals, Mapping) else {}
    return [(name, total) for name, total in named.items() if isinstance(total, jax.Array)]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
