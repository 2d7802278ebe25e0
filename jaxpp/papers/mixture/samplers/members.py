"""Which atom holds each event. Atoms live in a fixed number of slots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.papers.mixture.likelihood.event_rows import EventRows, across


class Labels(NamedTuple):
    """The slot of each row's one event."""

    slots: Array  # (rows,)

    def sums(self, rows: EventRows, values: Array, capacity: int) -> Array:
        """Add (features, rows) values over each slot's events."""
        values = fusion_barrier(jnp.where(rows.counts > 0, values, 0).T)
        zeros = jnp.zeros((capacity, values.shape[1]), values.dtype)
        return zeros.at[self.slots].add(values, mode="promise_in_bounds", wrap_negative_indices=False).T

    def sizes(self, rows: EventRows, capacity: int) -> Array:
        """Count each slot's events."""
        return self.sums(rows, rows.counts[None], capacity)[0]

    def own(self, atoms: Array) -> Array:
        """Lay the atoms out for `terms`."""
        return fusion_barrier(atoms.at[:, self.slots].get(mode="promise_in_bounds", wrap_negative_indices=False))

    def terms(self, rows: EventRows, kernel: Form, own: Array) -> Array:
        """Return the terms of the log likelihood of the events given their atoms."""
        return jnp.where(rows.counts > 0, rows.log_value(kernel, own), 0)

    def by_slot(self, rows: EventRows, kernel: Form, atoms: Array) -> Array:
        """Add those terms for each slot."""
        return self.sums(rows, self.terms(rows, kernel, self.own(atoms))[None], atoms.shape[1])[0]

    def moved(self, rank: Array, order: Array) -> "Labels":
        """Follow the slots as slot k goes to `rank[k]`; `order` is the inverse."""
        return Labels(rank[self.slots])


class Shares(NamedTuple):
    """How many of each row's events each slot holds, for counts too large to label one by one."""

    counts: Array  # (slots, rows)

    def sizes(self, rows: EventRows, capacity: int) -> Array:
        return self.counts.sum(axis=1)

    def own(self, atoms: Array) -> Array:
        return atoms[:, :, None]

    def terms(self, rows: EventRows, kernel: Form, own: Array) -> Array:
        return jnp.where(self.counts > 0, self.counts * across(rows).log_value(kernel, own), 0)

    def by_slot(self, rows: EventRows, kernel: Form, atoms: Array) -> Array:
        return self.terms(rows, kernel, self.own(atoms)).sum(axis=1)

    def moved(self, rank: Array, order: Array) -> "Shares":
        return Shares(self.counts[order])
