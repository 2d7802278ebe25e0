"""The events, as a sum of kernels sees them: each row has a count, and a kernel value at any atom.

Every field has the rows on its last axis, and padding has the count 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form


class Places(NamedTuple):
    """One event a row, at a known place."""

    x: Array  # (axes, rows)
    counts: Array  # (rows,)

    @property
    def extent(self) -> tuple[Array, Array]:
        return self.x, self.x

    def value(self, kernel: Form, atoms: Array) -> Array:
        return kernel.value(self.x, atoms)

    def log_value(self, kernel: Form, atoms: Array) -> Array:
        return kernel.log_value(self.x, atoms)


class Spans(NamedTuple):
    """Events known only to lie in an interval, whose kernel is the integral over it."""

    lower: Array  # (axes, rows)
    upper: Array  # (axes, rows)
    counts: Array  # (rows,)

    @property
    def extent(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def value(self, kernel: Form, atoms: Array) -> Array:
        return kernel.integral(self.lower, self.upper, atoms)

    def log_value(self, kernel: Form, atoms: Array) -> Array:
        return jnp.log(self.value(kernel, atoms))


EventRows = Places | Spans


def across(rows: EventRows) -> EventRows:
    """Give the rows an axis for the atoms, so that values come out as (atoms, rows)."""
    return jax.tree.map(lambda leaf: leaf[..., None, :], rows)
