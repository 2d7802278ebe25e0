"""Exposures that depend on regression coefficients. Given each unit's relative risk, `at` returns a region.

Every one is linear in the risks, and costs time in proportion to units plus atoms, never their product, unless it
ends in `Boxes`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.kernels.indicator import Indicator
from jaxpp.kernels.regions import Blurred, Boxes, Region, hat_integrals
from jaxpp.numerics.arrays import count_below, dot, fusion_barrier, look_up


class Ramp(NamedTuple):
    """A step function Y, for the 0/1 kernels. Its integral is piecewise linear (appendix B of Ishwaran and James)."""

    knots: Array  # from 0 to 1, padded for a search
    heights: Array  # of Y just before each knot
    later: Array  # the integral of Y from each knot on

    def integral(self, kernel: Form, atoms: Array) -> Array:
        assert isinstance(kernel, Indicator)
        ends = jnp.clip(jnp.stack([end for interval in kernel.intervals(0, atoms[0]) for end in interval]), 0, 1)
        knot = fusion_barrier(count_below(self.knots, ends))
        later = look_up(self.later, knot) + look_up(self.heights, knot) * (look_up(self.knots, knot) - ends)
        return jnp.maximum(sum(later[::2] - later[1::2]), 0) / kernel.stretch[0]


class Nodes(NamedTuple):
    """Places and weights that integrate a piecewise polynomial against Y exactly, for a smooth kernel."""

    places: Array  # (nodes,)
    weight: Array  # (nodes,)

    def integral(self, kernel: Form, atoms: Array) -> Array:
        return jnp.maximum(dot(self.weight, kernel.value(self.places[None, :, None], atoms[:, None])), 0)

    def on_grid(self, nodes: tuple[int, ...]) -> Array:
        offsets = self.places * (nodes[0] - 1) - jnp.arange(nodes[0], dtype=self.places.dtype)[:, None]
        return dot(jnp.maximum(1 - jnp.abs(offsets), 0), self.weight)


class Cells(NamedTuple):
    """A weight for each cell of a grid in the plane, for a kernel that is a product over the axes."""

    x: Array  # the edges
    y: Array
    weight: Array  # (columns, rows)

    def integral(self, kernel: Form, atoms: Array) -> Array:
        across, up = (kernel.between(axis, edges[:, None], atoms[axis]) for axis, edges in enumerate(self[:2]))
        ones = 1 + 0 * self.weight[0]  # Under vmap, a shared vector would have the product transposed.
        return dot(ones, fusion_barrier(dot(self.weight.T, across) * up))

    def on_grid(self, nodes: tuple[int, ...]) -> Array:
        across, up = (hat_integrals(edges[:-1], edges[1:], count) for edges, count in zip(self[:2], nodes, strict=True))
        return dot(dot(across, self.weight), up.T)


class Spells(NamedTuple):
    """Units that are each at risk from one knot to a later one."""

    enter: Array  # (units,) the number of a knot
    leave: Array  # (units,) the number of a later knot
    knots: Array  # padded for a search
    boxes: Boxes | None  # the stretches between knots, for a kernel that is not 0/1

    def at(self, risk: Array) -> Ramp | Boxes:
        heights = _from_the_end(jnp.zeros_like(self.knots).at[self.leave].add(risk).at[self.enter].add(-risk))
        if self.boxes is not None:
            shape = self.boxes.weight.shape
            return self.boxes._replace(
                weight=heights.at[1 + jnp.arange(shape[0] * shape[1])].get(mode="clip").reshape(shape)
            )
        areas = heights[1:] * jnp.diff(jnp.minimum(self.knots, 1))
        return Ramp(self.knots, heights, jnp.append(_from_the_end(areas), 0))


class Panels(NamedTuple):
    """The same, for `Nodes`. An end of a spell adds, or takes away, all the panels before it and a part of its own."""

    unit: Array  # (ends,)
    panel: Array  # (ends,)
    parts: Array  # (ends, nodes a panel + 1): the signed weights of that part, and the sign
    places: Array  # (panels, nodes a panel)
    whole: Array  # the weights of a whole panel

    def at(self, risk: Array) -> Nodes:
        zeros = jnp.zeros((len(self.places), self.parts.shape[1]), risk.dtype)
        sums = zeros.at[self.panel].add(self.parts * look_up(risk, self.unit)[:, None], mode="promise_in_bounds")
        passing = jnp.append(_from_the_end(sums[1:, -1]), 0)
        return Nodes(self.places.ravel(), (sums[:, :-1] + passing[:, None] * self.whole).ravel())


class Weighted(NamedTuple):
    """Any region with a `weight`, each element of which belongs to one of the `units`."""

    region: Boxes | Blurred | Cells
    units: Array  # in the shape of the region's `weight`

    def at(self, risk: Array) -> Boxes | Blurred | Cells:
        return self.region._replace(weight=self.region.weight * look_up(risk, self.units))


AtRisk = Spells | Panels | Weighted


def cumulative_intensities(at_risk: AtRisk, intensity: Region, risk: Array) -> Array:
    """Integrate over each unit's time at risk, given the `intensity` that each weight of the region multiplies.

    That is the transpose of `at`, which is linear. `risk` gives only the shape.
    """
    if not isinstance(at_risk, Panels):
        return jax.vjp(at_risk.at, risk)[1](intensity)[0]
    assert isinstance(intensity, Nodes)  # Written out, it is several times faster than JAX's transpose.
    at_nodes = intensity.weight.reshape(at_risk.places.shape)
    before = jnp.cumsum(jnp.append(0, dot(at_nodes, at_risk.whole)[:-1]))
    table = jnp.concatenate([at_nodes.T, before[None]])
    at_ends = sum(part * look_up(row, at_risk.panel) for part, row in zip(at_risk.parts.T, table, strict=True))
    return jnp.zeros_like(risk).at[at_risk.unit].add(at_ends, mode="promise_in_bounds")


def _from_the_end(values: Array) -> Array:
    """Sum backwards, so that the small risk sets of late times keep their digits."""
    return jnp.cumsum(values[::-1])[::-1]
