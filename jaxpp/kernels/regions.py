"""Weighted regions that a kernel is integrated over. Against the exposure, the integral is the paper's f(v)."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.numerics.arrays import dot, look_up
from jaxpp.numerics.forms import sum_tiles

BOXES_AT_ONCE = 16


def hat_integrals(lower: Array, upper: Array, nodes: int) -> Array:
    """Return (nodes, intervals) integrals of the hat functions of an even grid on [0, 1]."""
    offset = jnp.clip(
        jnp.stack([lower, upper])[:, None] * (nodes - 1) - jnp.arange(nodes, dtype=lower.dtype)[:, None], -1, 1
    )
    return jnp.diff(offset - offset * jnp.abs(offset) / 2, axis=0)[0] / (nodes - 1)


class Region(Protocol):
    """Anything that a kernel can be integrated against."""

    def integral(self, kernel: Form, atoms: Array) -> Array:
        """Return the weighted integral for each of the (axes, atoms)."""
        ...


@runtime_checkable
class GriddedRegion(Protocol):
    """A region that an even grid can stand for."""

    def on_grid(self, nodes: tuple[int, ...]) -> Array:
        """Return weights for the grid's nodes that integrate a smooth function over the region, roughly."""
        ...


class Circle(NamedTuple):
    """The whole circle, passed `turns` times, for a kernel that is a density on it."""

    turns: Array

    def integral(self, kernel: Form, atoms: Array) -> Array:
        return jnp.full(atoms.shape[1:], self.turns)


class Boxes(NamedTuple):
    """A weighted sum of boxes, laid out as (groups, axes, boxes). Signed boxes add up to a polygon."""

    lower: Array
    upper: Array
    weight: Array  # (groups, boxes)

    def integral(self, kernel: Form, atoms: Array) -> Array:
        def over(group: Boxes) -> Array:
            each = kernel.integral(group.lower[..., None], group.upper[..., None], atoms[:, None])
            return (group.weight[:, None] * each).sum(axis=0)

        if len(self.weight) == 1:
            return over(Boxes(*(part[0] for part in self)))
        return jnp.maximum(sum_tiles(over, self, jnp.zeros(atoms.shape[1], atoms.dtype)), 0)

    def on_grid(self, nodes: tuple[int, ...]) -> Array:
        hats = [
            hat_integrals(self.lower[:, axis].ravel(), self.upper[:, axis].ravel(), count)
            for axis, count in enumerate(nodes)
        ]
        return dot(hats[0], self.weight.ravel()) if len(hats) == 1 else dot(hats[0] * self.weight.ravel(), hats[1].T)


class Blurred(NamedTuple):
    """The normal kernel's integral over a polygon, read from tables, at a cost that the vertices do not affect.

    Each level serves one bandwidth, and is a grid of cubic B-spline coefficients. The log of the integral is
    interpolated over the three nearest levels.
    """

    coefficients: Array  # every level, flattened
    first: Array  # (levels,) where each starts
    shape: Array  # (levels, 2)
    corner: Array  # (levels, 2) the position of the first coefficient
    spacing: Array  # (levels, 2)
    log_finest: Array  # the log of the first level's bandwidth
    log_ratio: Array  # of one level's bandwidth to that before
    levels: Array  # how many are in use
    weight: Array  # the replicates

    def integral(self, kernel: Form, atoms: Array) -> Array:
        level = jnp.clip((jnp.log(kernel.width) - self.log_finest) / self.log_ratio, 0, self.levels - 1)
        if len(self.first) == 1:
            return self.weight * self._read(jnp.zeros((), jnp.int32), atoms)
        middle = jnp.clip(jnp.round(level), 1, self.levels - 2)
        t, index = level - middle, middle.astype(jnp.int32)

        def term(offset: Array) -> Array:
            share = jnp.where(offset == 0, 1 - t**2, t * (t + offset.astype(t.dtype)) / 2)
            return share * jnp.log(self._read(index + offset, atoms) + 1e-12)

        return self.weight * jnp.exp(sum_tiles(term, jnp.arange(-1, 2, dtype=jnp.int32), jnp.zeros_like(atoms[0])))

    def _read(self, level: Array, atoms: Array) -> Array:
        shape, cells, weights = self.shape[level], [], []
        for axis in range(2):
            place = (atoms[axis] - self.corner[level, axis]) / self.spacing[level, axis]
            place = jnp.clip(place, 1, shape[axis].astype(place.dtype) - 3)
            t = place - jnp.floor(place)
            cells.append(place.astype(jnp.int32) - 1)
            weights.append(((1 - t) ** 3, 4 + t**2 * (3 * t - 6), 4 - (1 - t) ** 2 * (3 * t + 3), t**3))
        start = self.first[level] + cells[0] * shape[1] + cells[1]
        rows = (
            sum(look_up(self.coefficients, start + row * shape[1] + column) * weights[1][column] for column in range(4))
            for row in range(4)
        )
        return jnp.asarray(sum(row * weight for row, weight in zip(rows, weights[0], strict=True))) / 36
