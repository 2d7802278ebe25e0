"""Time jaxpp's random variates beside `jax.random`'s, inside a loop of 32 chains on one core.

python experiments/benchmarks/variates.py
"""

import os
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.numerics import random
from jaxpp.numerics.multinomial import binomial

CHAINS, SIZE, STEPS = 32, 208, 200
TRIALS = np.geomspace(1, 1000, SIZE, dtype=np.float32).round()


def measure(draw: Callable[[jax.Array, jax.Array], jax.Array]) -> tuple[float, float]:
    """Return nanoseconds a variate, and seconds to compile."""

    @jax.jit
    def run(keys: jax.Array) -> jax.Array:
        start = jnp.ones((CHAINS, SIZE))
        return jax.lax.scan(lambda x, key: (0.5 * x + jax.vmap(draw)(key, x), None), start, keys)[0]

    keys, seconds = jax.random.split(jax.random.key(0), (STEPS, CHAINS)), []
    for _ in range(4):
        start = time.perf_counter()
        run(keys).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return min(seconds) / (CHAINS * SIZE * STEPS) * 1e9, seconds[0] - min(seconds)


def our_gamma(key: jax.Array, x: jax.Array) -> jax.Array:
    value, succeeded = random.log_gamma_attempt(random.uniform(key, 2 * SIZE, x.dtype).reshape(2, SIZE), 5 + abs(x))
    return jnp.where(succeeded, value, 0)


PAIRS = {
    "normal": (
        lambda key, x: random.to_normal(random.uniform(key, SIZE, x.dtype)),
        lambda key, x: jax.random.normal(key, x.shape),
    ),
    "log gamma": (our_gamma, lambda key, x: jax.random.loggamma(key, 5 + abs(x))),
    "binomial": (
        lambda key, x: binomial(key, TRIALS, jnp.ones_like(x), 3 + x / 1e4),
        lambda key, x: jax.random.binomial(key, TRIALS, 1 / (4 + x / 1e4)),
    ),
}

if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])  # Before JAX starts its threads.
    print("| Variate | jaxpp | jax.random | Ratio | Compiling: jaxpp | jax.random |\n|---|--:|--:|--:|--:|--:|")
    for name, draws in PAIRS.items():
        (ours, our_compile), (theirs, their_compile) = map(measure, draws)
        times = f"{ours:.1f} ns | {theirs:.1f} ns | {theirs / ours:.1f}"
        print(f"| {name} | {times} | {our_compile:.1f} s | {their_compile:.1f} s |")
