"""The compiled calls of one signature and layout: what goes into them, and what comes back."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxpp.engine import loop
from jaxpp.engine.devices import Placement
from jaxpp.engine.layout import CHUNK_STEPS, Layout
from jaxpp.engine.loop import Group, Kept, Output, Stretch
from jaxpp.engine.schedule import Job, Request, Shapes
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.compiler import Use, jitted
from jaxpp.numerics.random import is_key
from jaxpp.numerics.trees import paths
from jaxpp.posterior.diagnostics.statistics import superchains

Tree = TypeVar("Tree")
_FIRST_STEPS = 16


class Part(NamedTuple):
    """The chains of a job that make one group."""

    job: Job
    chains: slice  # of the job's; the last part may be narrower than a group


class Chunk(NamedTuple):
    """What one call gave, on the host. Arrays have the axes (group, chain, ...)."""

    steps: int  # a chain
    draws: list[np.ndarray]  # the leaves of what is kept, then what is watched. There are none in warm-up.
    info_sums: dict[str, np.ndarray]


class Calls:
    """Every call has one shape, so that all share one program. It is padded with copies of the last chain or group."""

    def __init__(self, example: Job, placement: Placement, layout: Layout) -> None:
        self._model, self._tree, self._double = example.signature[0], example.signature[1], example.dtype == np.float64
        self.layout, self._placement, devices = layout, placement, placement.devices
        self._mesh = Mesh(np.array(devices), ("groups",)) if len(devices) > 1 else None
        self._sharding = None if self._mesh is None else NamedSharding(self._mesh, loop.GROUPS)  # None: as in `modes`
        self.groups = layout.groups_a_device * len(devices)
        self._chains = example.count
        with self.modes():
            self.example = self._stack([Part(example, slice(0, layout.width))])
            self._start, one_draw = (jitted(each, Use.ONCE, static=(0, 1)) for each in (loop.start, loop.one_draw))
            states = self._start.eval_shape(self._model, self._mesh, self.example)
            self.shapes = Shapes(states, *one_draw.eval_shape(self._model, self._mesh, self.example, states))
            self._capacity = layout.capacity(self.shapes.draw_bytes)
            # The new draws take over the memory of the buffers.
            self._advance = jitted(loop.advance, example.use, static=(0, 1), donated=(4,))
        self._spare_buffers: list[Kept] = []

    def modes(self) -> contextlib.AbstractContextManager[None]:
        """Every thread enters these before it makes a call."""
        return self._placement.entered(x64=self._double)

    def parts_of(self, job: Job) -> list[Part]:
        """Divide a job's chains among groups."""
        width = self.layout.width
        return [Part(job, slice(first, min(first + width, job.count))) for first in range(0, job.count, width)]

    def upload(self, parts: Sequence[Part]) -> tuple[Group, object]:
        """Return the groups, and the states that they have reached. Chains that have none yet are started."""
        groups = self._placed(self._stack(parts))
        new = [part.job.stage.states is None for part in self._padded(parts)]
        fresh = self._start(self._model, self._mesh, groups) if any(new) else None
        if all(new):
            return groups, fresh
        started, each = self.download(fresh), []
        for index, (job, chains) in enumerate(self._padded(parts)):
            if job.stage.states is None:
                each.append([leaf[index] for leaf in started])
            else:
                each.append([leaf.take(self._numbers(chains), axis=0, mode="clip") for leaf in job.stage.states])
        shapes, tree = jax.tree.flatten(self.shapes.states)
        arrays = self._placed([np.array(leaves) for leaves in zip(*each, strict=True)])
        wrapped = (
            jax.random.wrap_key_data(as_leaf(array), impl="threefry2x32") if is_key(shape) else array
            for array, shape in zip(arrays, shapes, strict=True)
        )
        return groups, jax.tree.unflatten(tree, wrapped)

    def download(self, states: object) -> list[np.ndarray]:
        """A user's state may hold a key, which NumPy can hold only as its bits."""
        return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in jax.tree.leaves(states)]

    def stretches(self, request: Request) -> Iterator[Stretch]:
        """Cut a request into what one call each can do. The first call is short, to show early how slow a run is."""
        first = 0 if request.first else min(_FIRST_STEPS, request.warmup)
        for done, end in itertools.pairwise(sorted({0, *range(first, request.warmup, CHUNK_STEPS), request.warmup})):
            yield Stretch(request.first + done, 1, end - done, True)
        at_once = min(max(CHUNK_STEPS // request.thinning, 1), self._capacity)
        for done in range(0, request.draws, at_once):
            first = request.first + request.warmup + done * request.thinning
            yield Stretch(first, min(at_once, request.draws - done), request.thinning, False)

    @contextlib.contextmanager
    def advanced(self, groups: Group, states: object, stretch: Stretch) -> Iterator[tuple[object, Chunk]]:
        """Make one call. Its draws must be copied within the block, since their memory is then used again."""
        states, output = make_call(
            self._advance, self._model, self._mesh, groups, states, self._take_buffers(), stretch
        )
        yield states, self._to_host(output, stretch)
        self._spare_buffers.append(output.kept)

    def arguments(self) -> tuple[object, Mesh | None, Group, object, Kept, Stretch]:
        """Return stand-ins for the arguments of `loop.advance`, for which it can be compiled without being run."""
        with self.modes():
            example = jax.eval_shape(lambda group: group, self.example)  # This narrows NumPy's int64, as a call does.
        groups, states, buffers = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=self._sharding),
            (example, self.shapes.states, self._buffer_shapes()),
        )
        return self._model, self._mesh, groups, states, buffers, Stretch(0, 1, 1, False)

    def device_bytes(self) -> int:
        """Compile the loop, and return the memory that it needs on each device."""
        with self.modes():
            return bytes_needed(self._advance.lower(*self.arguments()).compile())

    def _to_host(self, output: Output, stretch: Stretch) -> Chunk:
        """A CPU's arrays are read in place. From an accelerator, only the places that were written are copied."""
        if stretch.adapting:
            return Chunk(stretch.thinning, [], {})
        leaves = jax.tree.leaves((output.kept, output.watched))
        if self._placement.form == "cpu":
            draws = [np.asarray(leaf)[:, :, : stretch.draws] for leaf in leaves]
        else:
            draws = jax.device_get([leaf[:, :, : stretch.draws] for leaf in leaves])
        info_sums = {name: np.asarray(total).astype(np.float64) for name, total in _named(output.info_sums)}
        return Chunk(stretch.draws * stretch.thinning, draws, info_sums)

    def _placed(self, arrays: Tree) -> Tree:
        """A call on one CPU device takes NumPy's arrays faster than they can be handed over beforehand."""
        return arrays if self._placement.uses_threads else jax.device_put(arrays, self._sharding)

    def _padded(self, parts: Sequence[Part]) -> list[Part]:
        return [*parts, *[parts[-1]] * (self.groups - len(parts))]

    def _numbers(self, chains: slice) -> np.ndarray:
        return np.arange(chains.start, chains.start + self.layout.width, dtype=np.int32)

    def _stack(self, parts: Sequence[Part]) -> Group:
        jobs, slices = zip(*self._padded(parts), strict=True)
        leaves = [np.array(each) for each in zip(*(job.leaves for job in jobs), strict=True)]
        problem, landmarks = jax.tree.unflatten(self._tree, leaves)
        chains, words = np.array([self._numbers(each) for each in slices]), np.array([job.words for job in jobs])
        origins = superchains(chains, self._chains).astype(np.int32)
        real = chains < self._chains
        weights = (real / real.sum(axis=1, keepdims=True)).astype(np.float64 if self._double else np.float32)
        return Group(problem, landmarks, *map(as_leaf, (words, chains, origins, weights)))

    def _buffer_shapes(self) -> Kept:
        leading = (self.groups, self.layout.width, self._capacity)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leading + leaf.shape, leaf.dtype), self.shapes.kept)

    def _take_buffers(self) -> Kept:
        try:
            return self._spare_buffers.pop()
        except IndexError:
            zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._buffer_shapes())
            return jax.device_put(zeros, self._sharding, may_alias=False)


def make_call(advance: Callable[..., Any], *arguments: object) -> tuple[object, Output]:
    """Run `loop.advance` in compiled code, and wait for it."""
    states, output = advance(*arguments)
    jax.block_until_ready(output.watched)
    return states, output


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """Add up a program's arguments, results and working space on one device."""
    sizes = compiled.memory_analysis()
    if sizes is None:  # Not every kind of device reports it.
        return 0
    return (
        sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes + sizes.temp_size_in_bytes
    )


def _named(info: object) -> list[tuple[str, jax.Array]]:
    """Whatever the steps reported by name."""
    by_name = hasattr(info, "_asdict") or isinstance(info, Mapping)
    return list(zip(paths(info), jax.tree.leaves(info), strict=True)) if by_name else []
