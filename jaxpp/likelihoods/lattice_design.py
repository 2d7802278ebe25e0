"""A design whose functions are plane waves on a lattice, which the sampler adds up one axis at a time.

With the phases X along one axis and Y along the other, c cos(X + Y) + s sin(X + Y) is

    cos X (c cos Y + s sin Y) + sin X (s cos Y - c sin Y).

So two small matrix products replace one with a row for every wave and a column for every cell.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.lattice import Lattice
from jaxpp.likelihoods.design import Design
from jaxpp.numerics.arrays import as_leaf, dot, padded_leaf
from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.trees import as_pytree


class PlaneWaves(NamedTuple):
    across: Array  # (columns, 2 x frequencies) the cosines and then the sines
    up: Array  # (rows, 2 y frequencies)
    sources: Array  # (2 x frequencies, 2 y frequencies) the weight that multiplies each product of those
    factors: Array  # and by what; 0 where there is no such wave
    constants: Array  # (weights,) that are taken from the functions
    cells: Array  # (places,) in the lattice

    @classmethod
    def of(
        cls, lattice: Lattice, cells: np.ndarray, frequencies: AnyArray, amplitudes: AnyArray, constants: AnyArray
    ) -> Self:
        """Take the (2, waves) frequencies on the unit square. Each wave has the weight of a cosine, then of a sine."""
        (x, column), (y, row) = (np.unique(each, return_inverse=True) for each in frequencies)
        sources, factors = np.zeros((2, len(x), 2, len(y)), np.int32), np.zeros((2, len(x), 2, len(y)))
        for in_x, in_y, sign in ((0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, -1)):
            sources[in_x, column, in_y, row] = 2 * np.arange(len(amplitudes)) + (in_x != in_y)
            factors[in_x, column, in_y, row] = sign * amplitudes
        phases = (
            2 * np.pi * np.outer((np.arange(count) + 0.5) / count, own)
            for count, own in zip(lattice, (x, y), strict=True)
        )
        axes = [np.hstack([np.cos(each), np.sin(each)]) for each in phases]
        tables = (each.reshape(2 * len(x), -1) for each in (sources, factors))
        return cls(*map(as_leaf, (*axes, *tables, constants, cells.astype(np.int32))))

    def added_up(self, weights: Array) -> Array:
        """Return (levels, places). Pure."""
        products = weights[:, self.sources] * self.factors[None]
        lattice = jnp.einsum("ci,lij,rj->lcr", self.across, products, self.up, precision="highest")
        return lattice.reshape(len(weights), -1)[:, self.cells] - dot(weights, self.constants)[:, None]


@as_pytree
@dataclass(frozen=True, kw_only=True)
class LatticeDesign(Design):
    """The host works with its `functions`. They are dropped once it is padded for the sampler."""

    waves: PlaneWaves

    @classmethod
    def like(cls, design: Design, waves: PlaneWaves) -> Self:
        return cls(**{each.name: getattr(design, each.name) for each in fields(design)}, waves=waves)

    def padded(self, times: int) -> Self:
        other = Design.padded(replace(self, functions=self.functions[:0]), times)
        cells = padded_leaf(np.asarray(self.waves.cells), other.functions.shape[-1])
        return replace(other, waves=self.waves._replace(cells=cells))

    def _at_places(self, weights: AnyArray) -> AnyArray:
        return self.waves.added_up(weights) if self.transposed is not None else super()._at_places(weights)
