"""Random variates that compile to one vectorised loop each.

The bits are JAX's own Threefry stream. `jax.random` runs the cipher's rounds as a loop on CPUs, which blocks
fusion; written out, a step compiles and runs faster (`experiments/benchmarks/variates.py`).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.forms import by_device
from jaxpp.numerics.special import horner

Key = Array

_GAMMA_ATTEMPTS = 8
UNIFORMS_A_GAMMA = 2 * _GAMMA_ATTEMPTS
_FIRST_STREAM, _GAMMA_STREAMS = np.uint32(0), 1 << 30  # Streams from the latter on are kept for `log_gamma`.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# A minimax fit to the normal quantile over (2u - 1), in -log(4u(1 - u)). Over float32's uniforms it is right to 1e-8.
_QUANTILE_TOP = (1.25331415, 0.432330803, 0.0839727079, 0.0109434525, 0.00090839697, 3.50153869e-05)
_QUANTILE_BOTTOM = (1.0, 0.0831509563, 0.0321983877, 0.00185543576, 0.000181282848, 1.32447123e-06)


@jax.jit
def _threefry(key: Key, counter: Array, stream: ArrayLike = _FIRST_STREAM) -> tuple[Array, Array]:
    """Encrypt the blocks (stream, counter) with 20 rounds of Threefry-2x32."""
    words = jax.random.key_data(key)
    first, second = words[0], words[1]
    if len(words) == 4:
        first, second = first + words[2], second + words[3]
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    left, right = jnp.broadcast_to(first + stream, counter.shape), counter + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ ((right << rotation) | (right >> (32 - rotation)))
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def _as_key(left: Array, right: Array) -> Key:
    return jax.random.wrap_key_data(fusion_barrier(jnp.stack([left, right], axis=-1)), impl="threefry2x32")


def split(key: Key, number: int) -> Key:
    """Return `number` independent keys."""
    return _as_key(*_threefry(key, jnp.arange(number, dtype=jnp.uint32)))


def fold_in(key: Key, index: ArrayLike) -> Key:
    """Return the key that `split` gives at `index`."""
    return _as_key(*_threefry(key, jnp.asarray(index).astype(jnp.uint32)))


def uniform(key: Key, size: int, dtype: DTypeLike, *, stream: Array | int = 0) -> Array:
    """Draw on a lattice strictly inside (0, 1) and symmetric about 1/2, so that logs and quantiles are finite.

    One key's streams are independent. They leave less to compile than splitting it would.
    """
    left, right = _threefry(key, jnp.arange(size, dtype=jnp.uint32), jnp.asarray(stream).astype(jnp.uint32))
    leading = ((left ^ right) >> 9).astype(jnp.int32).astype(dtype)
    if leading.dtype == jnp.float32:
        return fusion_barrier((leading + 0.5) * 2.0**-23)
    return fusion_barrier((leading + ((right >> 3).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-29) * 2.0**-23)


@jax.jit
def to_normal(uniforms: Array) -> Array:
    """Turn uniforms into standard normals by inversion."""
    if uniforms.dtype != jnp.float32:
        return fusion_barrier(2.0**0.5 * lax.erf_inv(2 * uniforms - 1))
    tail = -jnp.log(4 * uniforms * (1 - uniforms))
    return (2 * uniforms - 1) * horner(_QUANTILE_TOP, tail) / horner(_QUANTILE_BOTTOM, tail)


@jax.jit
def log_gamma_attempt(uniforms: Array, shape: Array) -> tuple[Array, Array]:
    """Try once to draw log(G / shape), G ~ Gamma(shape), from two rows of uniforms (Marsaglia and Tsang).

    Returns the value, and whether it is valid. The chance of failure is under 5% and depends on the shape alone,
    so a Gibbs step that keeps its old value on failure is exact. Dividing by the shape keeps float32 accurate for
    huge shapes, and the log keeps tiny shapes from giving 0.
    """
    boost = jnp.where(shape < 1, 2 / 3, -1 / 3).astype(shape.dtype)
    centre = shape + boost
    t = fusion_barrier(to_normal(uniforms[0]) / jnp.sqrt(9 * centre))
    cubic, remainder = _log_in_two_parts(t)
    # Given success, the slack is the log of a fresh uniform, which the correction for shapes under 1 needs.
    slack = jnp.log(uniforms[1]) - 3 * centre * remainder
    value = 3 * (cubic + remainder) + jnp.log(centre / shape) + jnp.where(shape < 1, slack / shape, 0)
    value = fusion_barrier(jnp.where((slack < 0) & (t > -0.999), value, jnp.inf))
    return value, value < jnp.inf


def log_gamma(key: Key, shape: Array) -> Array:
    """Draw a vector of log(G / shape), G ~ Gamma(shape), by repeated attempts.

    An accelerator makes a fixed number of them. All fail less than once in 10^10 draws, which then give the mean.
    """

    def attempt(index: Array) -> Array:
        uniforms = uniform(key, 2 * len(shape), shape.dtype, stream=_GAMMA_STREAMS + index)
        return log_gamma_attempt(uniforms.reshape(2, -1), shape)[0]

    def until_done() -> Array:
        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index, values = carry
            return index + 1, jnp.where(values == jnp.inf, attempt(index), values)

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return jnp.any((carry[1] == jnp.inf) & (shape > 0) & (shape < jnp.inf))

        return lax.while_loop(unfinished, again, (jnp.zeros((), jnp.int32), jnp.full_like(shape, jnp.inf)))[1]

    def all_at_once() -> Array:
        attempts = jax.vmap(attempt)(jnp.arange(_GAMMA_ATTEMPTS, dtype=jnp.int32))
        return first_success(attempts, attempts < jnp.inf, jnp.zeros_like(shape))

    return by_device(cpu=until_done, accelerator=all_at_once)


def log_gamma_from(uniforms: Array, shape: Array) -> Array:
    """Draw one log(G / shape) with no loop, from `UNIFORMS_A_GAMMA` uniforms. It fails once in 10^10 draws."""
    attempts, succeeded = log_gamma_attempt(uniforms.reshape(2, -1), shape)
    return first_success(attempts, succeeded, jnp.zeros_like(shape))


def reflect_gamma(uniforms: Array, log_values: Array, shape: Array, correlation: float) -> Array:
    """Move the logs of gamma variates with shapes of at least 1 to the far side of their mode, by two rows of uniforms.

    A variate's cube root is nearly normal. That normal is reflected, and a Metropolis step corrects for the difference.
    """
    centre = shape - 1 / 3
    old = jnp.expm1((log_values - jnp.log(centre)) / 3)
    noise = to_normal(uniforms[0]) * lax.rsqrt(9 * centre)
    new = fusion_barrier(correlation * old + (1 - correlation**2) ** 0.5 * noise)
    (_, old_remainder), (cubic, remainder) = _log_in_two_parts(old), _log_in_two_parts(new)
    accepted = (jnp.log(uniforms[1]) < 3 * centre * (remainder - old_remainder)) & (new > -0.999) & (old > -0.999)
    return jnp.where(accepted, jnp.log(centre) + 3 * (cubic + remainder), log_values)


def _log_in_two_parts(t: Array) -> tuple[Array, Array]:
    """Return the cubic part of log(1 + t), and the remainder."""
    cubic, series = t * horner((1, -1 / 2, 1 / 3), t), t**4 * horner((-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8), t)
    return cubic, jnp.where(jnp.abs(t) < 0.05, series, jnp.log(jnp.maximum(1 + t, 1e-3)) - cubic)


def first_success(attempts: Array, succeeded: Array, otherwise: Array) -> Array:
    """Return for each column the first of its attempts that succeeded."""
    for attempt, success in zip(attempts[::-1], succeeded[::-1], strict=True):
        otherwise = jnp.where(success, attempt, otherwise)
    return otherwise


def choose(uniform: Array, log_weights: Array) -> Array:
    """Draw an index by inversion."""
    running = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return jnp.argmax(running >= uniform * running[-1]).astype(jnp.int32)


def is_key(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    """Tell a JAX key, which NumPy can hold only as its bits, from an array of numbers."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
