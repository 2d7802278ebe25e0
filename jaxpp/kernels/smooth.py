"""The kernels that are densities."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e

from jaxpp.kernels.form import Form, wrap
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.special import erf, normal_mass, sin_pi
from jaxpp.numerics.trees import as_pytree

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FEW_TURNS = 0.15  # Under this bandwidth three images of the normal give float64's accuracy, and over it eight waves.


@as_pytree
@dataclass(frozen=True)
class Normal(Form):
    width_name = "bandwidth"
    positive = local = pools = True

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        return jnp.exp(self._log_factor(axis, x, v))

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        sharpness = 1 / self.spread(axis)
        return normal_mass((lower - v) * sharpness, (upper - v) * sharpness)

    def between(self, axis: int, edges: Array, v: Array) -> Array:
        return jnp.diff(fusion_barrier(erf((edges - v) * (0.5**0.5 / self.spread(axis))) / 2), axis=0)

    def value(self, x: Array, v: Array) -> Array:
        return jnp.exp(self.log_value(x, v))

    def log_value(self, x: Array, v: Array) -> Array:
        return sum(
            (self._log_factor(axis, x[axis], v[axis]) for axis in range(1, len(v))), self._log_factor(0, x[0], v[0])
        )

    def features(self, x: Array) -> Array:
        return x - 0.5

    def pooled(self, sums: Array, sizes: Array) -> tuple[Array, Array]:
        return 0.5 + sums / jnp.maximum(sizes, 1), sizes

    def _log_factor(self, axis: int, x: Array, v: Array) -> Array:
        spread = self.spread(axis)
        return (x - v) ** 2 * (-0.5 / spread**2) - jnp.log(_ROOT_TWO_PI * spread)


@as_pytree
@dataclass(frozen=True)
class WrappedNormal(Form):
    width_name = "bandwidth"
    positive = local = closed = True

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        offset, spread = wrap(x - v), self.spread(0)
        images = sum(jnp.exp((offset + turn) ** 2 * (-0.5 / spread**2)) for turn in (-1, 0, 1)) / (
            _ROOT_TWO_PI * spread
        )
        waves = 1 + sum(2 * self._damping(order) * cosine for order, cosine in enumerate(_cosines(offset), 1))
        return jnp.where(spread < _FEW_TURNS, images, waves)

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        start, length, spread = wrap(lower - v), upper - lower, self.spread(0)
        sharpness = 0.5**0.5 / spread
        images = (
            sum(erf((start + length + turn) * sharpness) - erf((start + turn) * sharpness) for turn in (-2, -1, 0, 1))
            / 2
        )
        waves, middle = length, fusion_barrier(wrap(start + length / 2))
        for order, cosine in enumerate(_cosines(middle), 1):
            waves += cosine * fusion_barrier(
                2 * self._damping(order) * jnp.sin(math.pi * order * length) / (math.pi * order)
            )
        return jnp.where(spread < _FEW_TURNS, images, waves)

    def _damping(self, order: int) -> Array:
        return jnp.exp(-2 * (math.pi * order * self.spread(0)) ** 2)


def _cosines(offset: Array) -> list[Array]:
    """The cosines of the first eight multiples of an offset's angle."""
    cosines = [jnp.ones_like(offset), 1 - 2 * sin_pi(offset) ** 2]
    while len(cosines) <= 8:
        cosines.append(2 * cosines[1] * cosines[-1] - cosines[-2])
    return cosines[1:]


@as_pytree
@dataclass(frozen=True)
class Circular(Form):
    """The von Mises density."""

    width_name, spread_power = "concentration", -0.5
    positive = local = closed = pools = True

    def spread(self, axis: int) -> Array:
        return lax.rsqrt(self.width) / (2 * math.pi)

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        """It goes by the chord between the two places, so that a table of pairs takes no sine for each pair."""
        ends = (fusion_barrier(self.features(place[None])) for place in (x, v))
        chord = sum((here - there) ** 2 for here, there in zip(*ends, strict=True))
        return jnp.exp(chord * (-0.5 * self.width) - jnp.log(i0e(self.width)))

    def log_value(self, x: Array, v: Array) -> Array:
        return self._log_density(wrap(x[0] - v[0]))

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        ends = jnp.stack(jnp.broadcast_arrays(lower - v, upper - v))
        primitive = jnp.floor(ends + 0.5) + self._from_the_mode(wrap(ends))
        return jnp.maximum(primitive[1] - primitive[0], 0)

    def features(self, x: Array) -> Array:
        return jnp.stack([1 - 2 * sin_pi(wrap(x[0] - shift)) ** 2 for shift in (0, 0.25)])

    def pooled(self, sums: Array, sizes: Array) -> tuple[Array, Array]:
        return jnp.arctan2(sums[1:], sums[:1]) / (2 * math.pi), jnp.hypot(*sums)

    def in_the_plane(self) -> Normal:
        """Return the normal kernel that is in proportion to this one, between the `features` of places."""
        return Normal(lax.rsqrt(self.width), np.ones(2, self.stretch.dtype))  # type: ignore[arg-type]

    def _log_density(self, offset: Array) -> Array:
        return sin_pi(offset) ** 2 * (-2 * self.width) - jnp.log(i0e(self.width))

    def _from_the_mode(self, offset: Array) -> Array:
        """Integrate by Gauss-Legendre, to the type's precision, over at most the stretch that holds the mass."""
        order, spreads = (12, 3) if offset.dtype == jnp.float32 else (24, 4.2)
        reach = jnp.arcsin(jnp.minimum(spreads * lax.rsqrt(lax.stop_gradient(self.width)), 1)) / math.pi
        half, (nodes, weights) = (
            fusion_barrier(jnp.clip(offset, -reach, reach) / 2),
            np.polynomial.legendre.leggauss(order),
        )
        values = fusion_barrier(
            jnp.exp(self._log_density(half * jnp.asarray(nodes + 1, half.dtype).reshape(-1, *[1] * half.ndim)))
        )
        return half * sum(weight * value for weight, value in zip(weights.tolist(), values, strict=True))
