"""Cutting the unit box into cells that a set of regions is made of."""

import math
from typing import NamedTuple

import numpy as np

from jaxpp.data.timeline import Pieces

MOST_CUT = 3  # Equal cells divide only so many axes.


class Grid(NamedTuple):
    """The cuts along each axis. Cells are open below and closed above, and numbered in C order."""

    cuts: tuple[np.ndarray, ...]

    @classmethod
    def through(cls, pieces: Pieces, axes: int, knots: np.ndarray, divisions: int) -> "Grid":
        """Cut at every piece's faces, at `knots` on the first axis, and into at least `divisions` along each."""
        faces = np.concatenate([pieces.lower, pieces.upper]).reshape(-1, axes).T
        even = np.linspace(0, 1, divisions + 1)
        parts = [np.concatenate([face, even, knots if axis == 0 else []]) for axis, face in enumerate(faces)]
        return cls(tuple(np.unique(np.clip(part, 0, 1)) for part in parts))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(cuts) - 1 for cuts in self.cuts)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def fingerprint(self) -> bytes:
        """Tells these cells from others."""
        return np.concatenate(self.cuts).tobytes()

    def middles(self, cells: np.ndarray) -> np.ndarray:
        """Return a (cells, axes) position inside each of the numbered cells."""
        return np.mean(self.corners(cells), axis=0)

    def volumes(self, cells: np.ndarray) -> np.ndarray:
        """Return those of the numbered cells."""
        lower, upper = self.corners(cells)
        return np.prod(upper - lower, axis=1)

    def corners(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbered cells' (cells, axes) lower and upper corners."""
        indices = np.unravel_index(cells, self.shape)
        lower, upper = (
            np.stack([cuts[index + side] for cuts, index in zip(self.cuts, indices, strict=True)], axis=1)
            for side in (0, 1)
        )
        return lower, upper

    def cell_of(self, positions: np.ndarray) -> np.ndarray:
        """Number the cell of each row of `positions`."""
        indices = [np.searchsorted(cuts[1:-1], column) for cuts, column in zip(self.cuts, positions.T, strict=True)]
        return np.ravel_multi_index(indices, self.shape)

    def coverage(self, pieces: Pieces, owners: int) -> np.ndarray:
        """Return (owners, cells): how many times each region passes each cell."""
        result = np.zeros((owners, *self.shape))
        lower, upper = (
            np.transpose(
                [
                    np.searchsorted(cuts, face)
                    for cuts, face in zip(self.cuts, np.clip(side, 0, 1).reshape(-1, len(self.cuts)).T, strict=True)
                ]
            )
            for side in (pieces.lower, pieces.upper)
        )
        for owner, weight, first, last in zip(pieces.owner, pieces.weight, lower, upper, strict=True):
            result[owner][tuple(map(slice, first, last))] += weight
        return result.reshape(owners, self.size)


def equal_cells(axes: int, side: int) -> Grid:
    """Cut each of the first few axes into `side` parts."""
    return Grid(tuple(np.linspace(0, 1, 1 + (side if axis < MOST_CUT else 1)) for axis in range(axes)))
