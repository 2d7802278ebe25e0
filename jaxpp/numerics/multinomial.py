"""Exact binomial and multinomial draws whose cost does not grow with the counts.

`jax.random` has both, at several times the cost (`experiments/benchmarks/variates.py`).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.special import stirling_series

_LEAST_REJECTING = 10  # the smallest mean for which Hörmann's hat covers the distribution
_TERMS_AT_ONCE = 8


def multinomial(key: random.Key, counts: Array, weights: Array) -> Array:
    """Share out each count over the rows of its column of `weights`. A column of zeros gets nothing."""

    def take(left: Array, row: tuple[random.Key, Array, Array]) -> tuple[Array, Array]:
        key, weight, others = row
        taken = binomial(key, left, weight, others)
        return left - taken, taken

    earlier = lax.scan(lambda total, row: (total + row, total), jnp.zeros_like(counts), weights)[1]
    return lax.scan(take, counts, (random.split(key, len(weights)), weights, earlier), reverse=True)[1]


def binomial(key: random.Key, trials: Array, odds_for: Array, odds_against: Array) -> Array:
    """Draw a vector of successes. Given as odds, a chance near 1 is as accurate as one near 0."""
    chance = jnp.minimum(odds_for, odds_against) / (odds_for + odds_against)
    chance = fusion_barrier(jnp.where((chance > 0) & (trials < jnp.inf), chance, 0))
    small = ~(trials * chance >= _LEAST_REJECTING)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, values = carry
        uniforms = random.uniform(random.fold_in(key, index), 2 * len(trials), trials.dtype).reshape(2, -1)
        inverted = _invert(jnp.where(small & (values < 0), uniforms[0], 0), trials, chance)
        return index + 1, jnp.where(values < 0, jnp.where(small, inverted, _reject(uniforms, trials, chance)), values)

    start = jnp.zeros((), jnp.int32), jnp.where(trials * chance > 0, -1, jnp.zeros_like(trials))
    rarer = lax.while_loop(lambda carry: jnp.any(carry[1] < 0), attempt, start)[1]
    return jnp.where(odds_for > odds_against, trials - rarer, rarer)


def _invert(uniforms: Array, trials: Array, chance: Array) -> Array:
    """Count the terms of the distribution that a uniform passes. It is -1 where rounding lets it pass them all."""
    odds = chance / (1 - chance)

    def searching(carry: tuple[Array, Array, Array, Array]) -> Array:
        return jnp.any((carry[1] > 0) & (carry[2] > 1e-25))

    def search(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        first, left, term, passed = carry
        for offset in range(_TERMS_AT_ONCE):
            left = left - term
            passed, term = passed + (left > 0), term * odds * (trials - (first + offset)) * (1 / (first + offset + 1))
        return first + _TERMS_AT_ONCE, left, term, passed

    start = jnp.zeros((), trials.dtype), uniforms, jnp.exp(trials * jnp.log1p(-chance)), jnp.zeros_like(trials)
    _, left, _, passed = lax.while_loop(searching, search, start)
    return jnp.where(left > 0, -1, passed)


def _reject(uniforms: Array, trials: Array, chance: Array) -> Array:
    """Try Hörmann's transformed rejection (1993) once, for chances up to 1/2. A failure is -1.

    The candidate and its probability are measured from the mode, so that large counts do not cancel.
    """
    sd, mode = jnp.sqrt(trials * chance * (1 - chance)), jnp.floor((trials + 1) * chance)
    slope = 1.15 + 2.53 * sd
    tail, centred = 0.0248 * slope + 0.01 * chance - 0.0873, uniforms[0] - 0.5
    margin = 0.5 - jnp.abs(centred)
    step = fusion_barrier(jnp.floor((2 * tail / margin + slope) * centred + (trials * chance - mode + 0.5)))
    log_height = jnp.log(uniforms[1] * (2.83 + 5.1 / slope) * sd / (tail / margin**2 + slope))
    wins, losses = mode + 1, trials - mode + 1
    log_ratio = step * jnp.log(chance * losses / ((1 - chance) * wins)) - _gain(wins, step) - _gain(losses, -step)
    return jnp.where((step > -wins) & (step < losses) & (log_height <= log_ratio), mode + step, -1)


def _gain(x: Array, step: Array) -> Array:
    """Return lgamma(x + step) - lgamma(x), less step (log(x) - 1)."""
    end = x + step
    # The series is poor at 1. It is 5e-7 out at 2, for a count whose probability is under 5e-4.
    remainder = jnp.where(end < 1.5, 0.08106146679532726, stirling_series(end))
    return (end - 0.5) * jnp.log1p(step / x) + remainder - stirling_series(x)
