"""Random variates that compile to one vectorised loop each.

The bits are JAX's own Threefry stream. `jax.random` runs the cipher's rounds as a loop on CPUs, which blocks
fusion; written out, a step compiles and runs faster (`experiments/benchmarks/variates.py`).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Key = Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _threefry(key: Key, counter: Array) -> tuple[Array, Array]:
    """Encrypt the blocks (0, counter) with 20 rounds of Threefry-2x32."""
    words = jax.random.key_data(key)
    first, second = words[0], words[1]
    if len(words) == 4:
        first, second = first + words[2], second + words[3]
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    left, right = jnp.broadcast_to(first, counter.shape), counter + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ ((right << rotation) | (right >> (32 - rotation)))
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def _as_key(left: Array, right: Array) -> Key:
    return jax.random.wrap_key_data(jnp.stack([left, right], axis=-1), impl="threefry2x32")


def split(key: Key, number: int) -> Key:
    """Return `number` independent keys."""
    return _as_key(*_threefry(key, jnp.arange(number, dtype=jnp.uint32)))


def fold_in(key: Key, index: ArrayLike) -> Key:
    """Return the key that `split` gives at `index`."""
    return _as_key(*_threefry(key, jnp.asarray(index).astype(jnp.uint32)))


def uniform(key: Key, size: int, dtype: DTypeLike) -> Array:
    """Draw on a lattice strictly inside (0, 1) and symmetric about 1/2, so that logs and quantiles are finite."""
    left, right = _threefry(key, jnp.arange(size, dtype=jnp.uint32))
    leading = ((left ^ right) >> 9).astype(jnp.int32).astype(dtype)
    if leading.dtype == jnp.float32:
        return (leading + 0.5) * 2.0**-23
    return (leading + ((right >> 3).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-29) * 2.0**-23


def to_normal(uniforms: Array) -> Array:
    """Turn uniforms into standard normals by inversion."""
    return 2.0**0.5 * lax.erf_inv(2 * uniforms - 1)


def log_gamma_attempt(uniforms: Array, shape: Array) -> tuple[Array, Array]:
    """Try once to draw log(G / shape), G ~ Gamma(shape), from two rows of uniforms (Marsaglia and Tsang).

    Returns the value, and whether it is valid. The chance of failure is under 5% and depends on the shape alone,
    so a Gibbs step that keeps its old value on failure is exact. Dividing by the shape keeps float32 accurate for
    huge shapes, and the log keeps tiny shapes from giving 0.
    """
    boost = jnp.where(shape < 1, 2 / 3, -1 / 3).astype(shape.dtype)
    centre = shape + boost
    t = to_normal(uniforms[0]) * lax.rsqrt(9 * centre)
    log_root = jnp.log1p(jnp.maximum(t, -0.999))
    series = t**4 * (-1 / 4 + t * (1 / 5 + t * (-1 / 6 + t * (1 / 7 - t / 8))))
    remainder = jnp.where(jnp.abs(t) < 0.05, series, log_root - t * (1 - t * (1 / 2 - t / 3)))
    # Given success, the slack is the log of a fresh uniform, which the correction for shapes under 1 needs.
    slack = jnp.log(uniforms[1]) - 3 * centre * remainder
    value = 3 * log_root + jnp.log1p(boost / shape) + jnp.where(shape < 1, slack / shape, 0)
    return value, (slack < 0) & (t > -0.999)
