"""Dividing the chains of jobs with one signature into compiled calls, and running those.

XLA does not spread one small loop over cores, and a few dozen chains stay in the processor's cache. So on one CPU
device calls are small, and host threads run them side by side. Otherwise a call is sharded over all the devices.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxpp.engine import loop
from jaxpp.engine.cores import core_count
from jaxpp.engine.loop import Group, Kept, Output, Stretch
from jaxpp.engine.programs import make_room
from jaxpp.engine.schedule import Job, Shapes
from jaxpp.models.reports import RunPlan
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.random import is_key
from jaxpp.numerics.trees import paths
from jaxpp.posterior.diagnostics.convergence import superchains

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_LANES, _ACCELERATOR_LANES = 32, 4096  # chains a call and device
_CHUNK_BYTES = 1 << 17  # of draws, for each of those
_CHUNK_STEPS = 256


class Chains:
    """Every call has one shape, so that all share one program. Chains and groups that only pad it are not reported."""

    def __init__(self, example: Job, devices: tuple[jax.Device, ...], jobs: int) -> None:
        self._model, self._tree, _, self._count, lanes, dtype = example.signature
        self._double, self._on_cpu, count = dtype == np.float64, devices[0].platform == "cpu", example.count
        self._mesh = Mesh(np.array(devices), ("groups",)) if len(devices) > 1 else None
        self._sharding = devices[0] if self._mesh is None else NamedSharding(self._mesh, loop.GROUPS)
        self._threads = core_count() if self._on_cpu and self._mesh is None else 1
        most = _CPU_LANES if self._on_cpu else _ACCELERATOR_LANES
        if example.settings.many:
            workers = 1
        elif self._on_cpu and self._mesh is None:
            workers = _calls_on_cpu(count, example.plan)
        else:
            workers = len(devices)
        self._groups_a_job = -(-count // min(most, -(-count // workers)))
        self._width = -(-count // self._groups_a_job)
        shared = max(1, (lanes if self._on_cpu else most) // self._width) if example.settings.many else 1
        shared = (
            shared
            if self._on_cpu
            else min(shared, 1 << (-(-jobs * self._groups_a_job // len(devices)) - 1).bit_length())
        )
        self._groups = shared * len(devices)
        self.jobs_at_once = max(64, -(-self._groups // self._groups_a_job))

        with jax.enable_x64(self._double):
            groups = self._stack([(example, 0)], np.zeros(self._width, np.int32))
            self._states = loop.start.eval_shape(self._model, self._mesh, groups)
            self.shapes = Shapes(self._states, *loop.one_draw.eval_shape(self._model, groups, self._states))
        self._capacity = int(
            np.clip(_CHUNK_BYTES * most // (self.shapes.draw_bytes * self._width * shared), 1, _CHUNK_STEPS)
        )
        self._spare_buffers: list[Kept] = []
        self._compiled = False

    def advance(self, work: Sequence[tuple[Job, Stretch]], report: Callable[[int], None]) -> None:
        """Run each job's stretch, and hand it the result."""
        stored = {job: self._storage(stretch) for job, stretch in work}
        calls = []
        for stretch in dict.fromkeys(stretch for _, stretch in work):
            groups = [(job, group) for job, wanted in work if wanted == stretch for group in range(self._groups_a_job)]
            calls += [(groups[first : first + self._groups], stretch) for first in range(0, len(groups), self._groups)]
        origins = superchains(self._count)[np.minimum(np.arange(self._groups_a_job * self._width), self._count - 1)]
        if not self._compiled:  # Once, before the threads would each do so.
            make_room((work[0][0].signature, self._groups, self._width))
            self._call(calls[0][0], Stretch(0, 0, 1, False), origins, stored, report, threading.Event())
            self._compiled = True
        results = self._in_threads(
            lambda call, stop: self._call(call[0], call[1], origins, stored, report, stop), calls
        )
        by_job: dict[Job, list[tuple]] = {job: [] for job, _ in work}
        for (groups, _), result in zip(calls, results, strict=True):
            for (job, _), part in zip(groups, result, strict=True):
                by_job[job].append(part)

        def hand_over(item: tuple[Job, Stretch], _: threading.Event) -> None:
            job, stretch = item
            states, sums = zip(*by_job[job], strict=True)
            info_sums = {name: np.sum([part[name] for part in sums], axis=0) for name in sums[0]}
            output = None if stretch.adapting else Output._make([*stored.pop(job), info_sums])
            job.receive(stretch, [np.concatenate(parts)[: self._count] for parts in zip(*states, strict=True)], output)

        self._in_threads(hand_over, work)

    def _storage(self, stretch: Stretch) -> tuple:
        if stretch.adapting:
            return ()
        return jax.tree.map(
            lambda leaf: np.empty((self._count, stretch.draws, *leaf.shape), leaf.dtype),
            (self.shapes.kept, self.shapes.watched),
        )

    def _call(
        self,
        groups: list[tuple[Job, int]],
        stretch: Stretch,
        origins: np.ndarray,
        stored: Mapping[Job, tuple],
        report: Callable[[int], None],
        stop: threading.Event,
    ) -> list[tuple[list[np.ndarray], dict[str, np.ndarray]]]:
        """Run a stretch in chunks, copying draws into `stored`. Returns each group's states and summed info."""
        sizes = [min(self._width, self._count - group * self._width) for _, group in groups]
        per_chunk = (
            _CHUNK_STEPS if stretch.adapting else int(np.clip(_CHUNK_STEPS // stretch.thinning, 1, self._capacity))
        )
        info_sums: dict[str, np.ndarray] = {}
        with jax.enable_x64(self._double):
            fixed = jax.device_put(self._stack(groups, origins), self._sharding)
            # Passing through the host drops weak types, which would compile the loop a second time.
            states = self._upload(self._current_states(groups, fixed))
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
                    _copy_out(output, groups, sizes, self._width, stored, done, length)
                    info_sums = {
                        name: info_sums.get(name, 0) + np.asarray(total, np.float64)
                        for name, total in _named(output.info_sums)
                    }
                self._spare_buffers.append(output.kept)
                report(length * stretch.thinning * sum(sizes))
            leaves = self._download(states)
        return [
            (
                [leaf[index] for leaf in leaves],
                {name: total[index, :size].sum(axis=0) for name, total in info_sums.items()},
            )
            for index, size in enumerate(sizes)
        ]

    def _padded(self, groups: list[tuple[Job, int]]) -> list[tuple[Job, int]]:
        return groups + groups[-1:] * (self._groups - len(groups))

    def _stack(self, groups: list[tuple[Job, int]], origins: np.ndarray) -> Group:
        jobs, numbers = zip(*self._padded(groups), strict=True)
        problem, landmarks = jax.tree.unflatten(
            self._tree, [np.stack(parts) for parts in zip(*(job.leaves for job in jobs), strict=True)]
        )
        chains = (np.array(numbers)[:, None] * self._width + np.arange(self._width)).astype(np.int32)
        words = np.stack([job.words for job in jobs])
        return Group(problem, landmarks, as_leaf(words), as_leaf(chains), as_leaf(origins[chains].astype(np.int32)))

    def _current_states(self, groups: list[tuple[Job, int]], fixed: Group) -> list[np.ndarray]:
        """Return the leaves of the states that the jobs have reached. Chains that have none yet are started."""
        fresh = []
        if any(job.stage.states is None for job, _ in groups):
            fresh = self._download(loop.start(self._model, self._mesh, fixed))
        each = []
        for index, (job, group) in enumerate(self._padded(groups)):
            chains = np.arange(group * self._width, (group + 1) * self._width)
            if job.stage.states is None:
                each.append([leaf[index] for leaf in fresh])
            else:
                each.append([leaf.take(chains, axis=0, mode="clip") for leaf in job.stage.states])
        return [np.stack(parts) for parts in zip(*each, strict=True)]

    def _download(self, states: object) -> list[np.ndarray]:
        """A user's state may hold a key, which NumPy can hold only as its bits."""
        return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in jax.tree.leaves(states)]

    def _upload(self, leaves: list[np.ndarray]) -> object:
        shapes, tree = jax.tree.flatten(self._states)
        arrays = jax.device_put(leaves, self._sharding)
        wrapped = (
            jax.random.wrap_key_data(array, impl="threefry2x32") if is_key(shape) else array
            for array, shape in zip(arrays, shapes, strict=True)
        )
        return jax.tree.unflatten(tree, wrapped)

    def _take_buffers(self) -> Kept:
        try:
            return self._spare_buffers.pop()
        except IndexError:
            groups = (self._groups, self._width, self._capacity)
            zeros = jax.tree.map(lambda leaf: np.zeros(groups + leaf.shape, leaf.dtype), self.shapes.kept)
            return jax.device_put(zeros, self._sharding, may_alias=False)

    def _in_threads(self, run: Callable[[Item, threading.Event], Result], items: Sequence[Item]) -> list[Result]:
        stop = threading.Event()
        if min(self._threads, len(items)) == 1:
            return [run(item, stop) for item in items]
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                return list(pool.map(run, items, [stop] * len(items)))
            finally:
                stop.set()  # After Ctrl-C or an error, the other threads end with their current chunk.


def _calls_on_cpu(chains: int, plan: RunPlan) -> int:
    """Say into how many calls a lone fit is split, at least.

    XLA may round differently for each width of a call, so the cores decide only where that changes no draw.
    """
    if plan.same_at_half_width and chains == 2 * _CPU_LANES and core_count() < 4:
        return 2
    return 4 if chains >= 2 * _CPU_LANES or plan.lanes <= 4 else 2


def _copy_out(
    output: Output,
    groups: list[tuple[Job, int]],
    sizes: list[int],
    width: int,
    stored: Mapping[Job, tuple],
    done: int,
    length: int,
) -> None:
    chunks = [np.asarray(leaf) for leaf in jax.tree.leaves(output[:2])]
    for index, ((job, group), size) in enumerate(zip(groups, sizes, strict=True)):
        for target, chunk in zip(jax.tree.leaves(stored[job]), chunks, strict=False):
            target[group * width : group * width + size, done : done + length] = chunk[index, :size, :length]


def _named(info: object) -> list[tuple[str, jax.Array]]:
    """Whatever the steps reported by name."""
    by_name = hasattr(info, "_asdict") or isinstance(info, Mapping)
    return list(zip(paths(info), jax.tree.leaves(info), strict=True)) if by_name else []
