"""Stored draws, evaluated through the model in blocks, in float64 and in rescaled units."""

import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np

from jaxpp.models.base import Model
from jaxpp.numerics.arrays import cast

_FEW_DRAWS, _MOST_DRAWS, _POINTS = 256, 2048, 64  # Queries are padded to these, so that few shapes are compiled.
_MOST_TERMS, _GRID_SIDE = 1 << 14, 128

Variant = Literal["_shape_only", "_expected"] | None  # A method of the model that is applied to each draw first.


class Draws:
    """A model, its problem, and a pytree of draws with the axes (chain, draw, ...). Results have a row a draw."""

    def __init__(self, model: Model, problem: Any, shape: tuple[int, int], draws: Any) -> None:
        # `draws` may also be a function that makes them, which is called when they are first needed.
        self.model, self.problem, self.shape, self._source = model, problem, shape, draws
        self.size = shape[0] * shape[1]
        most = 1 if self.size == 1 else _FEW_DRAWS if self.size <= 4 * _FEW_DRAWS else _MOST_DRAWS
        self._height = int(np.clip(_MOST_TERMS // model._terms(problem), 1, most))

    @functools.cached_property
    def by_chain(self) -> Any:
        """The draws themselves."""
        return self._source() if callable(self._source) else self._source

    @functools.cached_property
    def _flat(self) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(self.size, *leaf.shape[2:]), self.by_chain)

    def __reduce__(self) -> tuple[Any, ...]:
        return Draws, (self.model, self.problem, self.shape, self._source)

    @functools.cached_property
    def breaks(self) -> np.ndarray | None:
        """The edges between which every draw is constant, if there are such."""
        return self.model._breaks(self.problem)

    def one(self, index: int) -> "Draws":
        """Select a single draw."""
        return self._select([index])

    def spread(self, count: int) -> "Draws":
        """Select at most `count` draws, evenly over the chains."""
        count = min(count, self.size)
        return self._select(((np.arange(count) + 0.5) * self.size / count).astype(int))

    def _select(self, rows: Any) -> "Draws":
        return Draws(self.model, self.problem, (1, len(rows)), jax.tree.map(lambda leaf: leaf[None, rows], self._flat))

    def intensity(self, positions: np.ndarray, variant: Variant = None) -> np.ndarray:
        """Evaluate every draw at each position."""
        return self._by_points("_evaluate", positions, variant)

    def integral(self, intervals: np.ndarray, variant: Variant = None) -> np.ndarray:
        """Integrate every draw over each (lower, upper) row."""
        return self._by_points("_integrate", intervals, variant)

    def on_grid(self, x: np.ndarray, y: np.ndarray, variant: Variant = None) -> np.ndarray:
        """Evaluate every draw at each pair of an `x` and a `y`, with the axes (x, y, draw)."""
        result = np.empty((len(x), len(y), self.size))
        wide, high = (min(_GRID_SIDE, 1 << max(4, (len(line) - 1).bit_length())) for line in (x, y))
        for left, low in itertools.product(range(0, len(x), wide), range(0, len(y), high)):
            lines = x.take(np.arange(left, left + wide), mode="clip"), y.take(np.arange(low, low + high), mode="clip")
            target, row = result[left : left + wide, low : low + high], 0
            for values in self.blocks("_evaluate_grid", *lines, variant=variant):
                target[..., row : row + len(values)] = np.moveaxis(values, 0, -1)[: len(target), : target.shape[1]]
                row += len(values)
        return result

    def gather(self, method: str, *arguments: Any, variant: Variant = None) -> Any:
        """Apply one of the model's pure methods to every draw."""
        blocks = self.blocks(method, *arguments, variant=variant)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=np.float64), *blocks)

    def parameters(self) -> dict[str, np.ndarray]:
        """Return the learned parameters."""
        return self.gather("_parameters")

    def blocks(self, method: str, *arguments: Any, variant: Variant = None) -> Iterator[Any]:
        """Like `gather`, but yield the results a block of draws at a time."""
        with jax.enable_x64(True):
            inputs = jax.device_put(cast((self.problem, *arguments), np.float64))
        for row, block in self._blocks():
            with jax.enable_x64(True):
                result = jax.device_get(_apply(self.model._structure(), method, variant, block, *inputs))
            yield jax.tree.map(operator.itemgetter(slice(self.size - row)), result)

    def _by_points(self, method: str, points: np.ndarray, variant: Variant) -> np.ndarray:
        result = np.empty((len(points), self.size))  # Each point's draws lie together, which suits sorting.
        width = _POINTS if self.size > 1 else _POINTS**2
        if (
            len(points) == 1 or self.size * self.model._terms(self.problem) > _MOST_DRAWS * 16
        ):  # Here padding would cost more than another compilation.
            width = next((few for few in (1, 4, 16) if len(points) <= few), width)
        structure = self.model._structure()
        with jax.enable_x64(True):
            problem = jax.device_put(cast(self.problem, np.float64))
            for row, block in self._blocks():
                for column in range(0, len(points), width):
                    padded = points.take(np.arange(column, column + width), axis=0, mode="clip")
                    target = result[column : column + width, row : row + self._height]
                    values = np.asarray(_apply(structure, method, variant, block, problem, padded))
                    target[:] = values.T[: target.shape[0], : target.shape[1]]
        return result.T

    def _blocks(self) -> Any:
        height = self._height
        for row in range(0, self.size, height):
            rows = slice(row, row + height) if row + height <= self.size else np.arange(row, row + height) % self.size
            yield row, jax.tree.map(operator.itemgetter(rows), self._flat)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _apply(model: Model, method: str, variant: Variant, draws: Any, problem: Any, *points: Any) -> Any:
    draws = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, draws)
    if variant:
        draws = jax.vmap(getattr(model, variant), in_axes=(0, None))(draws, problem)
    return jax.vmap(lambda draw: getattr(model, method)(draw, problem, *points))(draws)
