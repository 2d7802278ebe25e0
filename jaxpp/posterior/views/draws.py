"""Stored draws, evaluated through their family in blocks, in float64 and in rescaled units."""

import enum
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpp.data.lattice import Lattice
from jaxpp.data.timeline import TOLERANCE
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.models.protocols import Family, HasRandomSteps, OnFixedBins, OnLattice, RaoBlackwellised, Sample
from jaxpp.numerics.arrays import cast

Result = TypeVar("Result")

_FEW_DRAWS, _MOST_DRAWS, _POINTS = 256, 2048, 64  # Queries are padded to these, so that few shapes are compiled.
_MOST_LEVELS = 5 << 20
_MOST_TERMS, _GRID_SIDE = 1 << 14, 128


class Variant(enum.Enum):
    """What is done to each draw before it is evaluated."""

    DRAWN = enum.auto()
    SHAPE_ONLY = enum.auto()
    CONDITIONAL_MEAN = enum.auto()


class Draws:
    """A sample, whose arrays have the leading axes `shape`: chains and draws. Results have a row a draw."""

    def __init__(self, family: Family, shape: tuple[int, int], source: Sample | Callable[[], Sample]) -> None:
        # A function as the `source` is called when the draws are first needed.
        self.family, self.shape, self._source = family, shape, source
        self.size, self.breaks = shape[0] * shape[1], family.breaks()

    @functools.cached_property
    def sample(self) -> Sample:
        return self._source() if callable(self._source) else self._source

    @property
    def fit(self) -> object:
        """An object that these draws share with their copies for other covariates, and with no other fit."""
        return self._source

    def __reduce__(self) -> tuple[object, ...]:
        return Draws, (self.family, self.shape, self._source)

    @functools.cached_property
    def levels(self) -> np.ndarray | None:
        """(bins, draws) of the intensity, if it is on fixed bins and the table is small. NumPy then does queries."""
        if not isinstance(self.family, OnFixedBins) or self.size * len(self._edges) > _MOST_LEVELS:
            return None
        with np.errstate(over="ignore"):
            return np.exp(self.family.log_levels(self.flat).T, dtype=float, order="C")

    @functools.cached_property
    def flat(self) -> object:
        """The sample's draws, with the chains laid end to end."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.size, *leaf.shape[2:]), self.sample.draws)

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """Each of its parameters is a column, with a value for each draw."""
        if callable(self._source):  # A closed form is Poisson's, and need not be drawn from to say so.
            return Poisson()
        likelihood = self.family.likelihood(self.sample.draws)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float).reshape(self.size, 1), likelihood)

    @property
    def lattice(self) -> Lattice | None:
        """The cells on which every draw of a map is constant, if there are such."""
        return self.family.lattice() if isinstance(self.family, OnLattice) else None

    def one(self, index: int) -> "Draws":
        """Select a single draw."""
        return self._select(np.array([index]))

    def spread(self, count: int) -> "Draws":
        """Select at most `count` draws, evenly over the chains."""
        count = min(count, self.size)
        return self._select(((np.arange(count) + 0.5) * self.size / count).astype(int))

    def intensity(self, positions: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Evaluate every draw at each position."""
        if self.levels is not None and variant is Variant.DRAWN:
            return self.levels[np.searchsorted(self._edges[1:-1], positions + TOLERANCE, side="right")].T
        if isinstance(self.family, OnLattice):
            values = self.family.log_intensities(self.flat, positions, for_mean=variant is Variant.CONDITIONAL_MEAN)
            return np.exp(values, out=values)
        if isinstance(self.family, HasRandomSteps) and variant is Variant.DRAWN and len(positions) > _POINTS:
            return _evaluate_steps(self.blocks(type(self.family).step_function), self.size, positions).T
        return self._by_points(type(self.family).at, positions, variant)

    def integral(self, intervals: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Integrate every draw over each (lower, upper) row."""
        if self.levels is not None and variant is Variant.DRAWN:
            return integrate_steps(self.levels, self._edges, intervals).T
        return self._by_points(type(self.family).integral, intervals, variant)

    def on_grid(self, x: np.ndarray, y: np.ndarray, variant: Variant = Variant.DRAWN) -> np.ndarray:
        """Evaluate every draw at each pair of an `x` and a `y`, with the axes (x, y, draw)."""
        result = np.empty((len(x), len(y), self.size))
        wide, high = (min(_GRID_SIDE, 1 << max(4, (len(line) - 1).bit_length())) for line in (x, y))
        for left, low in itertools.product(range(0, len(x), wide), range(0, len(y), high)):
            lines = x.take(np.arange(left, left + wide), mode="clip"), y.take(np.arange(low, low + high), mode="clip")
            target, row = result[left : left + wide, low : low + high], 0
            for values in self.blocks(type(self.family).on_grid, *lines, variant=variant):
                target[..., row : row + len(values)] = np.moveaxis(values, 0, -1)[: len(target), : target.shape[1]]
                row += len(values)
        return result

    def gather(self, method: Callable[..., object], *arguments: object, variant: Variant = Variant.DRAWN) -> Any:
        """Apply a pure method of the family's class to every draw. Returns what it does, with a first axis of draws."""
        blocks = self.blocks(method, *arguments, variant=variant)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=np.float64), *blocks)

    def blocks(
        self, method: Callable[..., object], *arguments: object, variant: Variant = Variant.DRAWN
    ) -> Iterator[Any]:
        """Like `gather`, but yield the results a block of draws at a time."""
        with jax.enable_x64(True):
            inputs = jax.device_put(cast((self.family, *arguments), np.float64))
        for row, block in self._blocks():
            with jax.enable_x64(True):
                result = jax.device_get(_apply(method, variant, block, *inputs))
            yield jax.tree.map(operator.itemgetter(slice(self.size - row)), result)

    @property
    def _edges(self) -> np.ndarray:
        assert self.breaks is not None
        return self.breaks

    @functools.cached_property
    def _height(self) -> int:
        """How many draws are evaluated at once."""
        most = 1 if self.size == 1 else _FEW_DRAWS if self.size <= 4 * _FEW_DRAWS else _MOST_DRAWS
        return int(np.clip(_MOST_TERMS // self.family.terms(self.sample.draws), 1, most))

    def _select(self, rows: np.ndarray) -> "Draws":
        draws = jax.tree.map(lambda leaf: leaf[None, rows], self.flat)
        return Draws(self.family, (1, len(rows)), Sample(self.family, draws, {}))

    def _by_points(self, method: Callable[..., object], points: np.ndarray, variant: Variant) -> np.ndarray:
        result = np.empty((len(points), self.size))  # Each point's draws lie together, which suits sorting.
        width = _POINTS if self.size > 1 else _POINTS**2
        padding_is_costly = len(points) == 1 or self.size * self.family.terms(self.sample.draws) > _MOST_DRAWS * 16
        if padding_is_costly:
            width = next((few for few in (1, 4, 16) if len(points) <= few), width)
        with jax.enable_x64(True):
            family = jax.device_put(cast(self.family, np.float64))
            for row, block in self._blocks():
                for column in range(0, len(points), width):
                    padded = points.take(np.arange(column, column + width), axis=0, mode="clip")
                    target = result[column : column + width, row : row + self._height]
                    values = np.asarray(_apply(method, variant, block, family, padded))
                    target[:] = values.T[: target.shape[0], : target.shape[1]]
        return result.T

    def _blocks(self) -> Iterator[tuple[int, object]]:
        height = self._height
        for row in range(0, self.size, height):
            rows = slice(row, row + height) if row + height <= self.size else np.arange(row, row + height) % self.size
            yield row, jax.tree.map(operator.itemgetter(rows), self.flat)


def _evaluate_steps(blocks: Iterator[tuple[np.ndarray, np.ndarray]], draws: int, positions: np.ndarray) -> np.ndarray:
    """Return (positions, draws). Placing a draw's few steps among the positions is quicker than the other way round."""
    order = np.argsort(positions, kind="stable")
    ordered, result, done = positions[order] + TOLERANCE, np.empty((len(positions), draws)), 0
    for starts, levels in blocks:
        firsts = np.maximum.accumulate(np.searchsorted(ordered, starts), axis=1)  # Rounding may swap equal starts.
        lengths = np.diff(firsts, append=len(positions))
        for low in range(0, len(levels), _FEW_DRAWS):
            rows = slice(low, low + _FEW_DRAWS)
            values = np.repeat(levels[rows], lengths[rows].ravel()).reshape(-1, len(positions))
            result[order, done : done + len(values)] = values.T
            done += len(values)
    return result


def integrate_steps(levels: np.ndarray, edges: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Integrate (bins, draws) levels, by summing overlaps. Running totals would let a huge level swamp the others."""
    overflowed = np.isinf(levels)
    finite, parts = np.where(overflowed, 0, levels) if overflowed.any() else levels, [np.empty((0, levels.shape[1]))]
    for block in np.array_split(intervals, 1 + len(intervals) * len(edges) // _MOST_LEVELS):
        overlap = np.minimum(block[:, 1:], edges[1:]) - np.maximum(block[:, :1], edges[:-1])
        overlap[overlap <= 1e-14] = 0
        with np.errstate(over="ignore"):
            parts.append(
                overlap @ finite if finite is levels else np.where(overlap @ overflowed > 0, np.inf, overlap @ finite)
            )
    return np.concatenate(parts)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _apply(
    method: Callable[..., Result], variant: Variant, draws: object, family: Family, *arguments: object
) -> Result:
    def one(draw: object) -> Result:
        draw = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, draw)
        if variant is Variant.SHAPE_ONLY:
            draw = family.shape_only(draw)
        elif variant is Variant.CONDITIONAL_MEAN and isinstance(family, RaoBlackwellised):
            draw = family.conditional_mean(draw)
        return method(family, draw, *arguments)

    return jax.vmap(one)(draws)
