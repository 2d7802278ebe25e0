"""Exact binomial and multinomial draws whose cost does not grow with the counts.

`jax.random` has both, at several times the cost (`experiments/benchmarks/variates.py`).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics import random
from jaxpp.numerics.arrays import fusion_barrier
from jaxpp.numerics.forms import by_device
from jaxpp.numerics.special import stirling_series

_LEAST_REJECTING = 10  # the smallest mean for which Hörmann's hat covers the distribution
_TERMS_AT_ONCE = 8
_ATTEMPTS, _MOST_TERMS = 16, 40  # on an accelerator. A count with a mean under 10 passes 40 once in 10^12 draws.


def multinomial(key: random.Key, counts: Array, weights: Array) -> Array:
    """Share out each count over the rows of its column of `weights`. A column of zeros gets nothing."""
    return by_device(key, counts, weights, cpu=_row_by_row, accelerator=_by_halving)


def binomial(key: random.Key, trials: Array, odds_for: Array, odds_against: Array) -> Array:
    """Draw a vector of successes. Given as odds, a chance near 1 is as accurate as one near 0.

    An accelerator makes a fixed number of attempts. All fail less than once in 10^8 draws, which then give the mean.
    """
    chance = jnp.minimum(odds_for, odds_against) / (odds_for + odds_against)
    chance = fusion_barrier(jnp.where((chance > 0) & (trials < jnp.inf), chance, 0))
    small = ~(trials * chance >= _LEAST_REJECTING)

    def uniforms_of(attempt: Array) -> Array:
        return random.uniform(random.fold_in(key, attempt), 2 * len(trials), trials.dtype).reshape(2, -1)

    def until_done() -> Array:
        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (index, values), uniforms = carry, uniforms_of(carry[0])
            inverted = _invert(jnp.where(small & (values < 0), uniforms[0], 0), trials, chance)
            return index + 1, jnp.where(
                values < 0, jnp.where(small, inverted, _reject(uniforms, trials, chance)), values
            )

        start = jnp.zeros((), jnp.int32), jnp.where(trials * chance > 0, -1, jnp.zeros_like(trials))
        return lax.while_loop(lambda carry: jnp.any(carry[1] < 0), again, start)[1]

    def all_at_once() -> Array:
        uniforms, mean = jax.vmap(uniforms_of)(jnp.arange(_ATTEMPTS, dtype=jnp.int32)), jnp.round(trials * chance)
        inverted = jax.vmap(lambda each: _invert(each[0], trials, chance, terms=_MOST_TERMS))(uniforms[:2])
        rejected = jax.vmap(lambda each: _reject(each, trials, chance))(uniforms)
        few, many = (random.first_success(attempts, attempts >= 0, mean) for attempts in (inverted, rejected))
        return jnp.where(trials * chance > 0, jnp.where(small, few, many), 0)

    rarer = by_device(cpu=until_done, accelerator=all_at_once)
    return jnp.where(odds_for > odds_against, trials - rarer, rarer)


def _row_by_row(key: random.Key, counts: Array, weights: Array) -> Array:
    def take(left: Array, row: tuple[random.Key, Array, Array]) -> tuple[Array, Array]:
        key, weight, others = row
        taken = binomial(key, left, weight, others)
        return left - taken, taken

    earlier = lax.scan(lambda running, row: (running + row, running), jnp.zeros_like(counts), weights)[1]
    return lax.scan(take, counts, (random.split(key, len(weights)), weights, earlier), reverse=True)[1]


def _by_halving(key: random.Key, counts: Array, weights: Array) -> Array:
    """Split every count between two halves of its rows, again and again. All rounds have one shape."""
    rounds = max(1, (len(weights) - 1).bit_length())
    half = 1 << (rounds - 1)
    sums, pairs = jnp.pad(weights, ((0, 2 * half - len(weights)), (0, 0))), []
    for _ in range(rounds):
        pairs.append(sums.reshape(half, 2, -1))
        sums = jnp.pad(pairs[-1].sum(axis=1), ((0, half), (0, 0)))

    def split(shares: Array, round_: tuple[random.Key, Array]) -> tuple[Array, None]:
        (key, pair), trials = round_, shares[:half]
        first = binomial(key, trials.ravel(), pair[:, 0].ravel(), pair[:, 1].ravel()).reshape(trials.shape)
        return jnp.stack([first, trials - first], axis=1).reshape(shares.shape), None

    whole = jnp.zeros_like(sums).at[0].set(jnp.where(sums[0] > 0, counts, 0))
    return lax.scan(split, whole, (random.split(key, rounds), jnp.stack(pairs[::-1])))[0][: len(weights)]


def _invert(uniforms: Array, trials: Array, chance: Array, terms: int | None = None) -> Array:
    """Count the terms of the distribution that a uniform passes. It is -1 where rounding lets it pass them all.

    Given a number of `terms`, it looks at just those, with no loop.
    """
    odds = chance / (1 - chance)

    def searching(carry: tuple[Array, Array, Array, Array]) -> Array:
        return jnp.any((carry[1] > 0) & (carry[2] > 1e-25))

    def search(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        first, left, term, passed = carry
        for offset in range(terms or _TERMS_AT_ONCE):
            left = left - term
            passed, term = passed + (left > 0), term * odds * (trials - (first + offset)) * (1 / (first + offset + 1))
        return first + _TERMS_AT_ONCE, left, term, passed

    start = jnp.zeros((), trials.dtype), uniforms, jnp.exp(trials * jnp.log1p(-chance)), jnp.zeros_like(trials)
    _, left, _, passed = search(start) if terms else lax.while_loop(searching, search, start)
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
