"""The table of how long each spell spends in each cell, and its products with the cells' levels.

A cell is one bin of one curve, and the curves lie end to end. A small table is a matrix of cells by spells, whose
products are quickest. A large one is never made, since an integral is also a difference of two running totals.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import padded_row, room_for
from jaxpp.numerics.arrays import as_leaf, dot, look_up, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace, sum_by_group
from jaxpp.numerics.trees import as_pytree

_MOST_ENTRIES, _MOST_CURVES = 2e7, 4  # of a matrix, most of which is 0 if the curves are many


class Bins(NamedTuple):
    edges: np.ndarray  # (bins + 1,) on the unit interval
    scales: np.ndarray  # (bins,) by which time in each is multiplied. It is 0 where nobody was at risk.
    curves: int

    @property
    def cells(self) -> int:
        return self.curves * len(self.scales)

    def suit_a_matrix(self, columns: int, spells: int) -> bool:
        """Whether to make one, if so many spells add up to so many columns."""
        entries = self.cells * columns
        return entries <= 8 * spells or (entries <= _MOST_ENTRIES and self.curves <= _MOST_CURVES)

    def ends_at(self, positions: np.ndarray, curve: np.ndarray) -> "Ends":
        which = np.clip(np.searchsorted(self.edges, positions, side="right") - 1, 0, len(self.scales) - 1)
        cell = (curve * len(self.scales) + which).astype(np.int32)
        return Ends(as_leaf(cell), as_leaf((positions - self.edges[which]) * self.scales[which]))


class Ends(NamedTuple):
    cell: Array  # (spells,) that each lies in
    inside: Array  # (spells,) how far into that cell, scaled


@as_pytree
@dataclass(frozen=True)
class RunningTotals:
    """It multiplies like the (cells, spells) matrix, in a time that grows only with the sum of the two."""

    widths: Array  # (curves, bins) scaled
    ends: Ends
    starts: Ends | None  # None if all the spells start at 0
    factors: Array  # (spells,) by which each column is multiplied; 0 for padding

    __array_ufunc__ = None  # NumPy then leaves `array @ table` to this class.

    @classmethod
    def of(cls, bins: Bins, spells: np.ndarray, curve: np.ndarray) -> Self:
        """Take the (2, spells) starts and ends, and the number of each one's curve."""
        widths = np.tile(np.diff(bins.edges) * bins.scales, (bins.curves, 1))
        starts = bins.ends_at(spells[0], curve) if spells[0].any() else None
        return cls(as_leaf(widths), bins.ends_at(spells[1], curve), starts, as_leaf(np.ones(len(curve))))

    @property
    def size(self) -> int:
        """The entries of a matrix whose products would take as long."""
        return 64 * len(self.factors)

    def __rmatmul__(self, levels: AnyArray) -> AnyArray:
        """Integrate the levels over each spell. Pure."""
        xp, masses = namespace(levels), levels.reshape(*levels.shape[:-1], *self.widths.shape) * self.widths
        before = (xp.cumsum(masses, axis=-1) - masses).reshape(levels.shape)

        def up_to(ends: Ends) -> AnyArray:
            if xp is np:
                return before[..., ends.cell] + levels[..., ends.cell] * ends.inside
            return look_up(before, ends.cell) + look_up(levels, ends.cell) * ends.inside

        return self.factors * (up_to(self.ends) - (0 if self.starts is None else up_to(self.starts)))

    def __matmul__(self, values: AnyArray) -> np.ndarray:
        """Add up each spell's value, or its row of values, times its time in each cell."""
        columns, cells = values.reshape(len(values), -1) * np.asarray(self.factors)[:, None], self.widths.size

        def up_to(ends: Ends) -> np.ndarray:
            ending = sum_by_group(columns, ends.cell, cells).reshape(*self.widths.shape, -1)
            passing = np.cumsum(ending[:, ::-1], axis=1)[:, ::-1] - ending
            in_part = sum_by_group(columns * ends.inside[:, None], ends.cell, cells)
            return (passing * self.widths[..., None]).reshape(cells, -1) + in_part

        total = up_to(self.ends) - (0 if self.starts is None else up_to(self.starts))
        return total.reshape(cells, *values.shape[1:])


TimeAtRisk = Array | RunningTotals


def time_at_risk(bins: Bins, spells: np.ndarray, curve: np.ndarray) -> TimeAtRisk:
    """Return the table with a column for each of the (2, spells) starts and ends."""
    if bins.suit_a_matrix(len(curve), len(curve)):
        return as_matrix(bins, spells, curve, np.arange(len(curve)))
    return RunningTotals.of(bins, spells, curve)


def as_matrix(bins: Bins, spells: np.ndarray, curve: np.ndarray, column: np.ndarray) -> Array:
    """Add up the spells that have the same `column`."""
    columns, (cell, inside) = int(column.max(initial=-1)) + 1, bins.ends_at(spells, curve)
    places, signs = np.asarray(cell, np.int64) * columns + column, np.broadcast_to([[-1.0], [1.0]], spells.shape)
    # An end adds all the bins before its own and a part of that one, and a start takes the same away.
    covered = np.bincount(places.ravel(), -signs.ravel(), bins.cells * columns).astype(float, copy=False)
    covered = covered.reshape(bins.cells, columns)
    np.cumsum(covered, axis=0, out=covered)
    covered *= np.tile(np.diff(bins.edges) * bins.scales, bins.curves)[:, None]
    np.add.at(covered.reshape(-1), places, signs * inside)
    return as_leaf(np.maximum(covered, 0, out=covered))


def integrals(levels: AnyArray, table: TimeAtRisk) -> AnyArray:
    """Integrate the levels over each column's time. Pure."""
    if isinstance(table, RunningTotals):
        return table.__rmatmul__(levels)
    return levels @ table if namespace(levels, table) is np else dot(levels, table)


def as_shares(table: TimeAtRisk, cells: int) -> TimeAtRisk:
    """Make each column add up to 1."""
    lengths = np.ones(cells) @ table
    return replace(table, factors=table.factors / lengths) if isinstance(table, RunningTotals) else table / lengths


def padded_table(table: TimeAtRisk, cells: int) -> TimeAtRisk:
    """Pad the columns to one of a few sizes, and the bins of a lone curve to so many cells."""
    if isinstance(table, RunningTotals):
        widths = padded_leaf(np.asarray(table.widths), cells // len(table.widths))
        return replace(jax.tree.map(padded_row, table), widths=widths)
    rows, columns = table.shape
    return as_leaf(np.pad(table, ((0, cells - rows), (0, room_for(columns) - columns))))
