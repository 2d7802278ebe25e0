"""How some weights act on a grid of cells, which has a row for each series and a column for each time.

A matrix of cells by weights is never made. The functions are evaluated once at each *place*, such as each time. For
weights that have levels, one product then gives the table of levels by places, from which the cells take their values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import room_for
from jaxpp.numerics.arrays import FixedMatrix, as_leaf, padded_leaf, times_fixed
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.trees import as_pytree

_FEW_LEVELS = 16


@as_pytree
@dataclass(frozen=True)
class Design:
    """An array that is *on the grid* has the shape (series, times), with 1 for an axis along which it is constant."""

    functions: Array  # (weights, ...) each on the grid, or if there is an `index`, of the shape (1, places)
    index: tuple[Array, Array] | None  # each cell's level and place, on the grid. Without it, levels are the series.
    multiplier: Array | None  # on the grid
    levels: int = field(metadata={"static": True})  # 1 if all cells share the weights
    spans: tuple[tuple[int, int], ...] = field(metadata={"static": True})  # of its weights, among all
    transposed: Array | None = None  # (..., weights) the functions again, once they are padded for the sampler

    def times(self, all_weights: AnyArray) -> AnyArray:
        """Return its part of the predictor, on the grid. Pure."""
        xp = namespace(all_weights)
        weights = xp.concatenate([all_weights[..., start:stop] for start, stop in self.spans], axis=-1)
        table = self._at_places(weights.reshape(self.levels, -1))
        values = table if self.index is None else table[self.index]
        return values if self.multiplier is None else values * self.multiplier

    @property
    def columns(self) -> np.ndarray:
        """The numbers of its weights, among all."""
        return np.concatenate([np.arange(start, stop) for start, stop in self.spans])

    def added_up(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each cell, and return (levels, places)."""
        level, place = self._level_and_place(values.shape)
        return np.bincount(level * self._places + place, values.ravel(), self.levels * self._places).reshape(
            self.levels, -1
        )

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """Return J' v as (levels, weights), where J is the Jacobian of `times`."""
        return self.added_up(self._multiplied(values)) @ self._matrix.T

    def gram(self, weights: np.ndarray, other: "Design", *, same_levels: bool = False) -> np.ndarray:
        """Return J' diag(weights) K as (levels, weights, other's weights), where K is the Jacobian of the other.

        With `same_levels`, each level meets only the other's weights for that level.
        """
        from scipy import sparse

        (level, place), (its_level, its_place) = (each._level_and_place(weights.shape) for each in (self, other))
        its_levels = 1 if same_levels else other.levels
        pairs = level * self._places + place, (0 if same_levels else its_level * other._places) + its_place
        values = other._multiplied(self._multiplied(weights)).ravel()
        together = sparse.csr_array((values, pairs), (self.levels * self._places, its_levels * other._places))
        if its_levels <= _FEW_LEVELS:
            each_level = (together[:, first : first + other._places] for first in other._places * np.arange(its_levels))
            products = [(each @ other._matrix.T).reshape(self.levels, self._places, -1) for each in each_level]
            return self._matrix @ np.concatenate(products, axis=-1)
        left, right = (sparse.kron(sparse.eye_array(each.levels), each._matrix, "csr") for each in (self, other))
        return (left @ together @ right.T).toarray().reshape(self.levels, len(self.functions), -1)

    def as_matrix(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return J itself for a grid of this shape, with a row for each cell."""
        level, place = self._level_and_place(shape)
        matrix = np.zeros((len(level), self.levels, len(self.functions)))
        matrix[np.arange(len(level)), level] = self._matrix.T[place] * self._multiplied(np.ones(shape)).reshape(-1, 1)
        return matrix.reshape(len(level), -1)

    def joined(self, other: Self) -> Self | None:
        """Return one design for both, if their functions lie on the same axes of the grid."""
        is_plain = all(
            type(each) is Design and each.index is None and each.multiplier is None for each in (self, other)
        )
        if not is_plain or self.levels != other.levels or self.functions.shape[1:] != other.functions.shape[1:]:
            return None
        (*earlier, (start, stop)), (next_start, next_stop) = self.spans, *other.spans
        spans = (*earlier, (start, next_stop)) if stop == next_start else self.spans + other.spans
        return replace(self, functions=as_leaf(np.concatenate([self.functions, other.functions])), spans=spans)

    def padded(self, times: int) -> Self:
        """Pad the grid to this many times."""

        def on_grid(values: Array) -> Array:
            return values if values.shape[-1] == 1 else padded_leaf(np.asarray(values), times)

        multiplier = None if self.multiplier is None else on_grid(self.multiplier)
        if self.index is None:
            functions, index = on_grid(self.functions), None
        else:
            functions = padded_leaf(np.asarray(self.functions), room_for(self._places))
            index = on_grid(self.index[0]), on_grid(self.index[1])
        transposed = as_leaf(np.ascontiguousarray(np.moveaxis(np.asarray(functions), 0, -1)))
        return replace(self, functions=functions, index=index, multiplier=multiplier, transposed=transposed)

    def _at_places(self, weights: AnyArray) -> AnyArray:
        """Add up the functions for each level's weights. Pure."""
        if self.transposed is None:
            table = weights @ self._matrix
        else:
            table = times_fixed(weights, FixedMatrix(self._matrix, self.transposed.reshape(self._places, -1)))
        return table.reshape(-1, self.functions.shape[-1])

    @property
    def _matrix(self) -> AnyArray:
        return self.functions.reshape(len(self.functions), -1)

    @property
    def _places(self) -> int:
        return self.functions.shape[1] * self.functions.shape[2]

    def _multiplied(self, values: np.ndarray) -> np.ndarray:
        return values if self.multiplier is None else values * np.asarray(self.multiplier)

    def _level_and_place(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        own = np.arange(self.levels)[:, None], np.arange(self._places).reshape(self.functions.shape[1:])
        level, place = (np.broadcast_to(each, shape).astype(np.int64).ravel() for each in self.index or own)
        return level, place


def fewest(designs: Sequence[Design]) -> tuple[Design, ...]:
    """Join those that can be joined, which then take one product between them."""
    found: list[Design] = []
    for design in designs:
        for number, earlier in enumerate(found):
            if (both := earlier.joined(design)) is not None:
                found[number] = both
                break
        else:
            found.append(design)
    return tuple(found)
