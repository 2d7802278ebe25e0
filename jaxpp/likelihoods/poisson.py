"""The Poisson process, whose factor is exp(-L)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.special import SERIES_BELOW, horner
from jaxpp.numerics.trees import as_pytree


@as_pytree
@dataclass(frozen=True)
class Poisson(Likelihood):
    is_poisson = True

    def log_factor(self, counts: AnyArray, expected: AnyArray) -> AnyArray:
        return -expected

    def simulate(self, rng: np.random.Generator, expected: np.ndarray) -> np.ndarray:
        return rng.poisson(expected)

    def frailty_moments(self, counts: AnyArray, expected: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(expected)
        return xp.ones_like(expected), xp.zeros_like(expected)

    def log_no_event(self, before: AnyArray, within: AnyArray) -> AnyArray:
        return -within

    def cdf(self, count: int, expected: np.ndarray) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.cdf(count, expected)


def poisson_change(counts: Array, log_exposure: Array, old: Array, new: Array) -> Array:
    """Return each bin's change in the log likelihood, N (new - old) - (L_new - L_old), when its log level moves.

    For a short move the second difference is a series, so that nothing cancels in float32.
    """
    step, before = new - old, jnp.exp(old + log_exposure)
    growth = step * horner([1 / math.factorial(k) for k in range(1, 8)], step)
    return counts * step - jnp.where(
        jnp.abs(step) < SERIES_BELOW, before * growth, jnp.exp(new + log_exposure) - before
    )
