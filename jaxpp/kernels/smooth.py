"""The kernels that are densities."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e
from jax.tree_util import register_dataclass

from jaxpp.kernels.form import Form, wrap
from jaxpp.numerics.special import normal_mass, sin_pi

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FEW_TURNS = 0.15  # Under this bandwidth three images of the normal give float64's accuracy, and over it eight waves.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@register_dataclass
@dataclass(frozen=True)
class Normal(Form):
    width_name = "bandwidth"
    positive = local = pools = True

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        return jnp.exp(self._log_factor(axis, x, v))

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        sharpness = 1 / self.spread(axis)
        return normal_mass((lower - v) * sharpness, (upper - v) * sharpness)

    def value(self, x: Array, v: Array) -> Array:
        return jnp.exp(self.log_value(x, v))

    def log_value(self, x: Array, v: Array) -> Array:
        return sum((self._log_factor(axis, x[axis], v[axis]) for axis in range(1, len(v))), self._log_factor(0, x[0], v[0]))

    def features(self, x: Array) -> Array:
        return x - 0.5

    def pooled(self, sums: Array, sizes: Array) -> tuple[Array, Array]:
        return 0.5 + sums / jnp.maximum(sizes, 1), sizes

    def _log_factor(self, axis: int, x: Array, v: Array) -> Array:
        spread = self.spread(axis)
        return (x - v) ** 2 * (-0.5 / spread**2) - jnp.log(_ROOT_TWO_PI * spread)


@register_dataclass
@dataclass(frozen=True)
class WrappedNormal(Form):
    width_name = "bandwidth"
    positive = local = closed = True

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        offset, spread = wrap(x - v), self.spread(0)
        images = sum(jnp.exp((offset + turn) ** 2 * (-0.5 / spread**2)) for turn in (-1, 0, 1)) / (_ROOT_TWO_PI * spread)
        first = 1 - 2 * sin_pi(offset) ** 2
        waves, previous, cosine = jnp.ones_like(images), jnp.ones_like(first), first
        for order in range(1, 9):
            waves += 2 * self._damping(order) * cosine
            previous, cosine = cosine, 2 * first * cosine - previous
        return jnp.where(spread < _FEW_TURNS, images, waves)

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        start, length, spread = wrap(lower - v), upper - lower, self.spread(0)
        images = sum(normal_mass((start + turn) / spread, (start + length + turn) / spread) for turn in (-2, -1, 0, 1))
        waves = length
        for order in range(1, 9):
            cosine = 1 - 2 * sin_pi(wrap(order * (start + length / 2))) ** 2
            waves += 2 * self._damping(order) * cosine * jnp.sin(math.pi * order * length) / (math.pi * order)
        return jnp.where(spread < _FEW_TURNS, images, waves)

    def _damping(self, order: int) -> Array:
        return jnp.exp(-2 * (math.pi * order * self.spread(0)) ** 2)


@register_dataclass
@dataclass(frozen=True)
class Circular(Form):
    """The von Mises density."""

    width_name = "concentration"
    positive = local = closed = pools = True

    def spread(self, axis: int) -> Array:
        return lax.rsqrt(self.width) / (2 * math.pi)

    def factor(self, axis: int, x: Array, v: Array) -> Array:
        return jnp.exp(self._log_density(wrap(x - v)))

    def log_value(self, x: Array, v: Array) -> Array:
        return self._log_density(wrap(x[0] - v[0]))

    def factor_integral(self, axis: int, lower: Array, upper: Array, v: Array) -> Array:
        start = wrap(lower - v)
        end = start + (upper - lower)
        return self._arc(start, jnp.minimum(end, 0.5)) + self._arc(jnp.full_like(end, -0.5), end - 1)

    def features(self, x: Array) -> Array:
        return jnp.stack([1 - 2 * sin_pi(wrap(x[0] - shift)) ** 2 for shift in (0, 0.25)])

    def pooled(self, sums: Array, sizes: Array) -> tuple[Array, Array]:
        return jnp.arctan2(sums[1:], sums[:1]) / (2 * math.pi), jnp.hypot(*sums)

    def _log_density(self, offset: Array) -> Array:
        return sin_pi(offset) ** 2 * (-2 * self.width) - jnp.log(i0e(self.width))

    def _arc(self, start: Array, end: Array) -> Array:
        """Integrate within half a turn of the mode, by Gauss-Legendre on the stretch that holds all but 1e-14."""
        reach = jnp.arcsin(jnp.minimum(4 * lax.rsqrt(lax.stop_gradient(self.width)), 1)) / math.pi
        start, end = jnp.clip(start, -reach, reach), jnp.clip(end, -reach, reach)
        half = jnp.maximum(end - start, 0) / 2
        nodes, weights = (jnp.asarray(values, half.dtype) for values in (_NODES + 1, _WEIGHTS))
        offsets = start + half * nodes.reshape(-1, *[1] * half.ndim)
        return half * jnp.tensordot(weights, jnp.exp(self._log_density(offsets)), 1, precision="highest")
