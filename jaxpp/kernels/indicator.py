"""The kernels that are 0 or 1."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form, wrap
from jaxpp.numerics.trees import as_pytree


@dataclass(frozen=True)
class Indicator(Form):
    """On each axis, 1 on a few intervals that depend on the atom."""

    def intervals(self, axis: int, v: Array) -> list[tuple[Array, Array]]:
        """Return the (start, end) of each. They do not overlap."""
        raise NotImplementedError

    def reaches(self, axis: int, x: Array, v: Array) -> Array:
        """Say whether `x` lies in one of them."""
        raise NotImplementedError

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        return jnp.where(self.reaches(axis, x, v), 1 / self.stretch[axis], 0)

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        lengths = (jnp.minimum(end, upper) - jnp.maximum(start, lower) for start, end in self.intervals(axis, v))
        return sum(jnp.maximum(length, 0) for length in lengths) / self.stretch[axis]


@as_pytree
@dataclass(frozen=True)
class Window(Indicator):
    width_name = "half_width"
    local = True

    def reaches(self, axis: int, x: Array, v: Array) -> Array:
        return jnp.abs(x - v) <= self.width * self.stretch[axis]

    def intervals(self, axis: int, v: Array) -> list[tuple[Array, Array]]:
        half = self.width * self.stretch[axis]
        return [(v - half, v + half)]

    def spread(self, axis: int) -> Array:
        return self.width * self.stretch[axis] / 3**0.5


@as_pytree
@dataclass(frozen=True)
class Arc(Window):
    closed = True

    def reaches(self, axis: int, x: Array, v: Array) -> Array:
        return jnp.abs(wrap(x - v)) <= self.width * self.stretch[0]

    def intervals(self, axis: int, v: Array) -> list[tuple[Array, Array]]:
        half = jnp.minimum(self.width * self.stretch[0], 0.5)
        return [(v + turn - half, v + turn + half) for turn in (-1, 0, 1)]


@as_pytree
@dataclass(frozen=True)
class Threshold(Indicator):
    """1 at distances from `centre` of at least v if `rising`, else of at most v. The monotone kernels have centre 0."""

    centre: Array
    rising: Array

    def reaches(self, axis: int, x: Array, v: Array) -> Array:
        distance = jnp.abs(x - self.centre[axis])
        return jnp.where(self.rising, distance >= v, distance <= v)

    def intervals(self, axis: int, v: Array) -> list[tuple[Array, Array]]:
        centre, radius = self.centre[axis], jnp.maximum(v, 0)
        near, far = jnp.where(self.rising, radius, 0), jnp.where(self.rising, jnp.inf, radius)
        return [(centre - far, centre - near), (centre + near, centre + far)]
