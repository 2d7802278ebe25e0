"""A gamma frailty for each subject, integrated out.

The frailty has mean 1 and variance v, and multiplies the subject's intensity. A subject with N events and the expected
count L then contributes Gamma(1/v + N) / Gamma(1/v) v^N (1 + v L)^-(1/v + N) in place of exp(-L).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.numerics.special import log_gamma_peak, stirling_series

SMALLEST_VARIANCE = 1e-12  # Below this, a frailty changes nothing that a float can show.
_STIRLING_FROM = 6.0


def misfit_terms(variance: Array, events: Array, expected: Array) -> Array:
    """Return the part of each subject's log factor that depends on L. It is 0 at L = N, and N - L as v goes to 0."""
    shape = 1 / jnp.maximum(variance, SMALLEST_VARIANCE) + events
    return -shape * jnp.log1p((expected - events) / shape)


def count_terms(variance: Array, events: Array) -> Array:
    """Return the rest of it, plus N. That goes to 0 with v, and is written so that nothing cancels on the way."""
    shape = 1 / jnp.maximum(variance, SMALLEST_VARIANCE)
    large = jnp.maximum(shape, _STIRLING_FROM)
    by_series = stirling_series(large + events) - stirling_series(large) - jnp.log1p(events / large) / 2
    return jnp.where(shape < _STIRLING_FROM, log_gamma_peak(shape) - log_gamma_peak(shape + events), by_series)


def log_factor(variance: np.ndarray | float, events: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the log of the whole factor, on the host."""
    from scipy.special import betaln, gammaln

    shape, some = 1 / np.maximum(variance, SMALLEST_VARIANCE), np.maximum(events, 1)
    rising = np.where(events > 0, gammaln(some) - betaln(shape, some) - some * np.log(shape), 0)
    return rising - (shape + events) * np.log1p(expected / shape)


def conditional(
    variance: np.ndarray | float, events: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and the rate of each frailty's gamma distribution, given the subject's data."""
    shape = 1 / np.maximum(variance, SMALLEST_VARIANCE)
    return shape + events, shape + expected
