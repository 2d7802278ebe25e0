"""The normalising constant of a gamma chain that closes on itself.

On a circle the increments of the log level are conditioned to sum to zero. That divides the prior by Z(alpha), the
density at zero of a sum of independent increments: the integral of their characteristic function over 2 pi.
"""

import functools

import numpy as np

from jaxpp.papers.gamma_chain.target import CLOSURE_ROWS, CLOSURE_SPACING, CLOSURE_START

LOG_ALPHA = CLOSURE_START + CLOSURE_SPACING * np.arange(CLOSURE_ROWS)


@functools.lru_cache(maxsize=64)
def closure_table(bins: int) -> np.ndarray:
    """Return log Z at each `LOG_ALPHA`. Beyond that grid it is linear."""
    from scipy import interpolate, special

    if bins == 1:
        return np.zeros(CLOSURE_ROWS)

    def spread(log_alpha: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * bins * special.polygamma(1, np.exp(log_alpha)))

    # Only the departure from a normal density needs quadrature. It is smooth, and gone by alpha = exp(10).
    nodes = np.linspace(CLOSURE_START, 10, 89)
    alpha, t = np.exp(nodes)[:, None], (np.arange(96) + 0.5) / 12
    frequency = np.sinh(t) / spread(nodes)[:, None]
    power = 2 * bins * (special.loggamma(alpha + 1j * frequency).real - special.loggamma(alpha + 0j).real)
    departure = interpolate.CubicSpline(nodes, np.log(np.exp(power) @ np.cosh(t) / (12 * np.pi)))
    return departure(np.minimum(LOG_ALPHA, nodes[-1])) - np.log(spread(LOG_ALPHA))
