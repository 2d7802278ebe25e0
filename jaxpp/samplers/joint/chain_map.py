"""From white coordinates to the levels of a gamma chain on a line, when the likelihood ties all bins together.

The approximate precision is the likelihood's, plus a stiffness that follows the smoothing times that of the links. One
basis makes both diagonal, so a new smoothing needs no new factorisation.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.numerics.arrays import dot, fusion_barrier, sum_first_axis
from jaxpp.numerics.special import log_gamma_peak, log_mean_gap
from jaxpp.samplers.joint.target import ToLevels

Values = TypeVar("Values", Array, np.ndarray)


def stiffness(zeta: Values, psi: Values) -> Values:
    """Return roughly the inverse variance of a step of the log level."""
    alpha = 2 * zeta * psi / (zeta + psi)
    return alpha * (alpha / (2 * alpha + 1))


class ChainMap(NamedTuple):
    """A mode is a row of the basis. The log levels are the `origin` plus a multiple of each."""

    gamma_factors: Array  # (2, capacity) the prior has the factor level^shape exp(-rate level) for each of these
    origin: Array  # (capacity,)
    basis: Array  # (capacity, capacity)
    of_data: Array  # (2, capacity) the precision that the likelihood gives each mode, and its gradient at the origin
    of_links: Array  # (2, capacity) the same from the links, at a stiffness of 1

    @property
    def size(self) -> int:
        return len(self.origin)

    def given(self, hyperparameters: Array, in_use: Array) -> ToLevels:
        zeta, psi = hyperparameters[0], hyperparameters[-1]
        weight = 0.5 if len(hyperparameters) == 1 else psi / (zeta + psi)
        precision, gradient = self.of_data + stiffness(zeta, psi) * self.of_links
        precision = jnp.where(in_use, precision, 1)
        peaks = fusion_barrier(log_gamma_peak(jnp.stack([zeta, psi, zeta + psi])))
        linked = in_use.at[0].set(False)
        normaliser = jnp.where(linked, peaks[0] + peaks[1] - peaks[2], 0) - jnp.log(precision) / 2
        shapes, rates = self.gamma_factors
        log_peaks = jnp.log(jnp.where(shapes > 0, shapes / rates, 1))  # the levels at which the factors are highest

        def to_levels(white: Array) -> tuple[Array, Array]:
            log_levels = self.origin + dot(gradient / precision + white / jnp.sqrt(precision), self.basis)
            steps = fusion_barrier(jnp.diff(log_levels, prepend=log_levels[0]))
            energy = jnp.where(linked, (zeta + psi) * log_mean_gap(steps, weight), 0)
            excess = jnp.where(shapes > 0, log_levels - log_peaks, 0)
            per_bin = normaliser - energy - jnp.where(in_use, 0, white**2 / 2) + shapes * (excess - jnp.expm1(excess))
            return log_levels, sum_first_axis(per_bin)

        return to_levels
