"""Functions written so that float32 does not cancel."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpp.numerics.either import namespace

SERIES_BELOW = 0.125  # Below this, series take over from differences of nearly equal numbers.


def horner(coefficients: Sequence[ArrayLike], x: Array) -> Array:
    """Evaluate a polynomial, given from its constant term up."""
    result = namespace(x).zeros_like(x) + coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def stirling_series(x: Array) -> Array:
    """Return what lgamma(x) has beyond (x - 1/2) log(x) - x + log(2 pi) / 2, for large x."""
    return horner((1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), x**-2) / x


def log_gamma_peak(shape: Array) -> Array:
    """Return a log(a) - a - lgamma(a): the log density at 0 of the log of a gamma variate with mean 1."""
    xp = namespace(shape)
    small = xp.minimum(shape, 6)
    large = xp.where(shape < 6, shape + 6, shape)  # Stirling's series holds there, and a recurrence leads back.
    rising = math.prod((small + k) / (small + 6) for k in range(6))
    lowered = xp.where(shape < 6, small * xp.log(small / (small + 6)) + 6 + xp.log(rising), 0)
    return 0.5 * xp.log(large / (2 * math.pi)) - stirling_series(large) + lowered


def log_step_peak(shape: Array) -> Array:
    """Return the log density at 0 of the log ratio of two gamma variates: Gamma(a + 1/2) / (2 sqrt(pi) Gamma(a)).

    It is 2 `log_gamma_peak`(a) - `log_gamma_peak`(2 a), for a sixth of the logs.
    """
    xp = namespace(shape)
    small, large = xp.minimum(shape, 6), xp.where(shape < 6, shape + 6, shape)
    lowered = xp.where(
        shape < 6, math.prod(small + k for k in range(6)) / math.prod(small + k + 0.5 for k in range(6)), 1
    )
    series = horner((-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432), large**-2) / large
    return xp.log(lowered * xp.sqrt(large / (4 * math.pi))) + series


def log_gamma_normaliser(shape: Array) -> Array:
    """Return -lgamma(a), which normalises the density of a gamma variate with the rate 1."""
    return log_gamma_peak(shape) + shape - shape * jnp.log(shape)


def log_mean_gap(step: Array, weight: ArrayLike) -> Array:
    """Return log(1 - w + w exp(d)) - w d: how far a weighted mean of 1 and exp(d) lies above the geometric one."""
    size, far = jnp.abs(step), jnp.where(step > 0, 1 - weight, weight)
    direct = jnp.log(jnp.where(step > 0, weight, 1 - weight) + far * jnp.exp(-size)) + far * size
    # It is the cumulant generating function of a centred Bernoulli variable.
    v, skew = weight * (1 - weight), 1 - 2 * weight
    terms = (1 / 2, skew / 6, (1 - 6 * v) / 24, skew * (1 - 12 * v) / 120, (1 - v * (30 - 120 * v)) / 720)
    return jnp.where(size < SERIES_BELOW, v * step**2 * horner(terms, step), direct)


def log_rising(base: Array, count: Array) -> Array:
    """Return log(Gamma(base + count) / Gamma(base)), less a term in `count` alone. It is 0 for no count."""
    some = jnp.maximum(count, 1)
    above = some * jnp.log1p(base / some) + base * jnp.log((base + some) / base)
    return jnp.where(count > 0, above - log_gamma_peak(base + some) + log_gamma_peak(base), 0)


def normal_mass(lower: Array, upper: Array) -> Array:
    """Return the standard normal probability of an interval, with its relative accuracy kept in the tails."""
    flip = jnp.where(lower + upper < 0, -(0.5**0.5), 0.5**0.5).astype(jnp.result_type(lower, upper))
    near, far = jnp.minimum(flip * lower, flip * upper), jnp.maximum(flip * lower, flip * upper)
    tails = lax.erfc(near) - lax.erfc(far)
    return (jnp.where(near < 1, erf(far) - erf(near), tails) if near.dtype == jnp.float32 else tails) / 2


def erf(x: Array) -> Array:
    """In float64 the library's erf does not vectorise, and is five times slower than its erfc."""
    return lax.erf(x) if x.dtype == jnp.float32 else 1 - lax.erfc(x)


def sin_pi(x: Array) -> Array:
    """Return sin(pi x) for |x| <= 1/2. The series vectorises, which the library's sine does not."""
    terms = 6 if x.dtype == jnp.float32 else 11
    return x * horner([(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)], x * x)
