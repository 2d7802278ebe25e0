"""The events, as the samplers see them: each row has a count, and a kernel value at any atom.

Every field has the rows on its last axis, and padding has the count 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.numerics.arrays import once


class Places(NamedTuple):
    """One event a row, at a known place."""

    x: Any  # (axes, rows)
    count: Any  # type: ignore[assignment]

    @property
    def extent(self) -> tuple[Array, Array]:
        return self.x, self.x

    def value(self, kernel: Form, atoms: Array) -> Array:
        return kernel.value(self.x, atoms)

    def log_value(self, kernel: Form, atoms: Array) -> Array:
        return kernel.log_value(self.x, atoms)


class Spans(NamedTuple):
    """Events known only to lie in an interval, whose kernel is the integral over it."""

    lower: Any
    upper: Any
    count: Any  # type: ignore[assignment]

    @property
    def extent(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def value(self, kernel: Form, atoms: Array) -> Array:
        return kernel.integral(self.lower, self.upper, atoms)

    def log_value(self, kernel: Form, atoms: Array) -> Array:
        return jnp.log(self.value(kernel, atoms))


Rows = Places | Spans


def across(rows: Rows) -> Rows:
    """Give the rows an axis for the atoms, so that values come out as (atoms, rows)."""
    return jax.tree.map(lambda leaf: leaf[..., None, :], rows)


class Labels(NamedTuple):
    """The slot of each row's one event."""

    slots: Array

    def sums(self, rows: Rows, values: Array, capacity: int) -> Array:
        """Add (features, rows) values over each slot's events."""
        values = once(jnp.where(rows.count > 0, values, 0).T)
        zeros = jnp.zeros((capacity, values.shape[1]), values.dtype)
        return zeros.at[self.slots].add(values, mode="promise_in_bounds", wrap_negative_indices=False).T

    def sizes(self, rows: Rows, capacity: int) -> Array:
        """Count each slot's events."""
        return self.sums(rows, rows.count[None], capacity)[0]

    def own(self, atoms: Array) -> Array:
        """Lay the atoms out for `terms`."""
        return once(atoms.at[:, self.slots].get(mode="promise_in_bounds", wrap_negative_indices=False))

    def terms(self, rows: Rows, kernel: Form, own: Array) -> Array:
        """Return the terms of the log likelihood of the events given their atoms."""
        return jnp.where(rows.count > 0, rows.log_value(kernel, own), 0)

    def by_slot(self, rows: Rows, kernel: Form, atoms: Array) -> Array:
        """Add those terms for each slot."""
        return self.sums(rows, self.terms(rows, kernel, self.own(atoms))[None], atoms.shape[1])[0]

    def moved(self, rank: Array, order: Array) -> "Labels":
        """Follow the slots as slot k goes to `rank[k]`; `order` is the inverse."""
        return Labels(rank[self.slots])


class Shares(NamedTuple):
    """How many of each row's events each slot holds, for counts too large to label one by one."""

    counts: Array  # (slots, rows)

    def sizes(self, rows: Rows, capacity: int) -> Array:
        return self.counts.sum(axis=1)

    def own(self, atoms: Array) -> Array:
        return atoms[:, :, None]

    def terms(self, rows: Rows, kernel: Form, own: Array) -> Array:
        return jnp.where(self.counts > 0, self.counts * across(rows).log_value(kernel, own), 0)

    def by_slot(self, rows: Rows, kernel: Form, atoms: Array) -> Array:
        return self.terms(rows, kernel, self.own(atoms)).sum(axis=1)

    def moved(self, rank: Array, order: Array) -> "Shares":
        return Shares(self.counts[order])


class Sketch(NamedTuple):
    """The rows' likelihood, roughly, in terms of the intensity on an even grid over the unit interval or square."""

    counts: Any  # the events shared between their nearest nodes; or with `spans`, each interval's count
    spans: Any  # None, or (intervals, nodes) weights that integrate over each

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.counts.shape if self.spans is None else self.spans.shape[1:]

    def log_likelihood(self, intensity: Array) -> Array:
        values = intensity if self.spans is None else self.spans @ intensity
        return jnp.vdot(self.counts, jnp.log(values + 1e-20))
