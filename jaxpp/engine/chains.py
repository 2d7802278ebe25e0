"""A set of running chains, split into groups that host threads advance side by side.

XLA does not spread one small loop over cores, and a group of a few dozen chains stays in the processor's cache.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpp.engine import loop
from jaxpp.engine.cores import core_count
from jaxpp.models.base import Model
from jaxpp.numerics import random
from jaxpp.numerics.arrays import cast
from jaxpp.posterior.diagnostics import superchains

_LARGEST_GROUP = 32
_CHUNK_BYTES = 1 << 22
_CHUNK_STEPS = 256


class Chains:
    """Holds the states between calls of the compiled loop."""

    def __init__(
        self, model: Model, problem: Any, landmarks: np.ndarray, key: random.Key, count: int, dtype: np.dtype
    ) -> None:
        self.count, self.steps = count, 0
        self._model, self._key, self._double = model._structure(), key, dtype == np.float64
        groups = _group_count(count)
        # Every group has one size, so that all share one program. Chains past `count` run, and are not reported.
        self._numbers = np.arange(groups * -(-count // groups), dtype=np.int32).reshape(groups, -1)
        origins = superchains(count)[np.minimum(self._numbers, count - 1)].astype(np.int32)
        with jax.enable_x64(self._double):
            self._problem, self._landmarks = jax.device_put(cast((problem, landmarks), dtype))
            self._states = [loop.start(self._model, self._problem, key, row) for row in origins]
            self._shapes = _output_shapes.eval_shape(self._model, self._problem, self._landmarks, key, self._states[0])
        self.draw_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._shapes))
        self._capacity = int(np.clip(_CHUNK_BYTES // (self.draw_bytes * self._numbers.shape[1]), 1, _CHUNK_STEPS))
        self._spare_buffers: list[Any] = []
        self._advance(0, loop.Stretch(0, 0, 1, False))  # Compile once, before the threads would each do so.

    def warm_up(self, steps: int, report: Callable[[int], None]) -> None:
        """Take `steps` steps that tune the proposals."""

        def run(group: int, stop: threading.Event) -> None:
            for done in range(0, steps, _CHUNK_STEPS):
                if stop.is_set():
                    return
                length = min(_CHUNK_STEPS, steps - done)
                self._advance(group, loop.Stretch(self.steps + done, 1, length, True))
                report(length * self._reported(group))

        self._for_each_group(run)
        self.steps += steps

    def sample(self, draws: int, thinning: int, report: Callable[[int], None]) -> loop.Output:
        """Keep every `thinning`th of the next steps, until each chain has `draws` draws."""
        stored = jax.tree.map(lambda leaf: np.empty((self.count, draws, *leaf.shape), leaf.dtype), self._shapes)
        per_call = int(np.clip(_CHUNK_STEPS // thinning, 1, self._capacity))

        def run(group: int, stop: threading.Event) -> Any:
            first, size, totals = self._numbers[group, 0], self._reported(group), []
            for done in range(0, draws, per_call):
                if stop.is_set():
                    return None
                length = min(per_call, draws - done)
                targets = [leaf[first : first + size, done : done + length] for leaf in jax.tree.leaves(stored)]
                stretch = loop.Stretch(self.steps + done * thinning, length, thinning, False)
                totals.append(self._advance(group, stretch, targets))
                report(length * thinning * size)
            return jax.tree.map(lambda *parts: np.array(parts, np.float64)[:, :size].sum(axis=0), *totals)

        totals = jax.tree.map(lambda *parts: np.concatenate(parts), *self._for_each_group(run))
        self.steps += draws * thinning
        return loop.Output(stored[0], stored[1], totals)

    def _reported(self, group: int) -> int:
        return int(np.sum(self._numbers[group] < self.count))

    def _advance(self, group: int, stretch: loop.Stretch, targets: list[np.ndarray] | None = None) -> Any:
        """Run one chunk, copy its draws into `targets`, and return its totals."""
        with jax.enable_x64(self._double):
            arguments = self._numbers[group], self._states[group], self._take_buffers(), stretch
            self._states[group], output = loop.advance(
                self._model, self._problem, self._landmarks, self._key, *arguments
            )
        jax.block_until_ready(output)
        for target, chunk in zip(targets or [], jax.tree.leaves(output[:2]), strict=False):
            target[:] = np.asarray(chunk)[: target.shape[0], : target.shape[1]]
        self._spare_buffers.append(output.draws)
        return jax.tree.map(np.asarray, output.totals)

    def _take_buffers(self) -> Any:
        try:
            return self._spare_buffers.pop()
        except IndexError:
            rows = (self._numbers.shape[1], self._capacity)
            zeros = jax.tree.map(lambda leaf: np.zeros(rows + leaf.shape, leaf.dtype), self._shapes[0])
            return jax.device_put(zeros, may_alias=False)

    def _for_each_group(self, run: Callable[[int, threading.Event], Any]) -> list[Any]:
        groups, stop = range(len(self._numbers)), threading.Event()
        if min(core_count(), len(groups)) == 1:
            return [run(group, stop) for group in groups]
        with ThreadPoolExecutor(core_count()) as pool:
            try:
                return list(pool.map(run, groups, [stop] * len(groups)))
            finally:
                stop.set()  # After Ctrl-C or an error, the other threads end with their current chunk.


def _group_count(chains: int) -> int:
    """At least one group a core. One core is treated as two, so that pinning a process changes no draw."""
    if jax.default_backend() != "cpu":
        return 1
    size = min(_LARGEST_GROUP, -(-chains // max(2, core_count())))
    return -(-chains // size)


@functools.partial(jax.jit, static_argnums=0)
def _output_shapes(model: Model, problem: Any, landmarks: Any, key: random.Key, states: Any) -> tuple[Any, Any]:
    """One draw and what is watched of it. Only traced, never run."""
    draw = model._keep(key, jax.tree.map(lambda leaf: leaf[0], states), problem)
    return draw, loop.watch(model, draw, problem, landmarks)
