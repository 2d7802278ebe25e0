"""The precision matrix diag(weight) + D' diag(stiffness) D, where D takes each bin's step from the one before.

There is one matrix for each row of the arrays. Given the first bin, the others form a tridiagonal system on a line and
on a circle alike. The host hands that to LAPACK, and compiled code solves it by recurrences.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.numerics.either import AnyArray
from jaxpp.numerics.recurrences import autoregress, eliminate_right_side, excess_pivots


class Autoregression(NamedTuple):
    """The Gaussian with this precision, as `LaplaceTable` holds it."""

    coupling: AnyArray
    anchor: AnyArray  # 0 on a line
    log_scale: AnyArray
    variance: AnyArray  # each bin's marginal one


class HostPrecision:
    """All rows are laid end to end, so that one LAPACK call serves them. That needs two unknowns, so one is added."""

    def __init__(self, weight: np.ndarray, stiffness: np.ndarray) -> None:
        from scipy.linalg import lapack

        self._diagonal = (weight + stiffness + np.roll(stiffness, -1, axis=1)) * (1 + 1e-13)
        self._diagonal[:, 0] = 1
        self._links = stiffness.copy()
        self._links[:, :2] = 0
        self._system = np.append(self._diagonal, 1), -np.append(self._links.ravel()[1:], 0)
        self._factors = lapack.dpttrf(*self._system)[:2]
        to_first = np.zeros_like(weight)  # minus the entries that join each bin to the first
        to_first[:, 1:2] += stiffness[:, 1:2]
        to_first[:, -1] += stiffness[:, 0]
        to_first[:, 0] = 1
        self._response = self._solve_rest(to_first)  # How far each bin follows the first.
        self._first = np.sum(weight * self._response, axis=1, keepdims=True)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Apply the inverse."""
        rest = self._solve_rest(values)
        rest[:, 0] = 0
        return rest + self._response * (np.sum(self._response * values, axis=1, keepdims=True) / self._first)

    def autoregression(self) -> Autoregression:
        from scipy.linalg import lapack

        backward = lapack.dpttrf(*(each[::-1] for each in self._system))[0][::-1]
        pivots, forward = (each[:-1].reshape(self._links.shape) for each in (backward, self._factors[0]))
        variance = 1 / (pivots + forward - self._diagonal)
        variance[:, 0], pivots[:, :1] = 0, self._first
        coupling = self._links / pivots
        coupling[:, 1:2] = self._response[:, 1:2]
        anchor = self._response - coupling * np.roll(self._response, 1, axis=1)
        anchor[:, 0] = 0
        return Autoregression(coupling, anchor, -0.5 * np.log(pivots), variance + self._response**2 / self._first)

    def _solve_rest(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg import lapack

        return lapack.dpttrs(*self._factors, np.append(values, 0))[0][:-1].reshape(values.shape)


class PurePrecision:
    """Only the first `bins` columns are in use. Inside, the bins lie along the first axis."""

    def __init__(self, weight: Array, stiffness: Array, bins: Array, *, closed: bool) -> None:
        weight, stiffness, number = weight.T, stiffness.T, jnp.arange(weight.shape[1])[:, None]
        self._is_first, links = number == 0, jnp.where(number == 0, 0, stiffness)
        closing = jnp.where(number == bins - 1, stiffness[0], 0)  # It ties the last bin to the first.
        self._pivots = links + excess_pivots(jnp.where(number < bins, weight + closing, 1), links)
        self._coupling, self._anchor, self._response = links / self._pivots, jnp.zeros_like(links), None
        if closed:
            self._anchor = jnp.where(self._is_first, 0, eliminate_right_side(self._coupling, closing) / self._pivots)
            self._response = autoregress(self._coupling, self._anchor + self._is_first)
            self._pivots = jnp.where(self._is_first, jnp.sum(weight * self._response, axis=0), self._pivots)

    def solve(self, values: Array) -> Array:
        """Apply the inverse."""
        own = eliminate_right_side(self._coupling, values.T) / self._pivots
        if self._response is not None:
            first = jnp.sum(self._response * values.T, axis=0) / self._pivots[0]
            own = jnp.where(self._is_first, first, own + self._anchor * first)
        return autoregress(self._coupling, own).T

    def autoregression(self) -> Autoregression:
        if self._response is None:
            variance = autoregress(self._coupling**2, 1 / self._pivots)
        else:
            given_first = autoregress(self._coupling**2, jnp.where(self._is_first, 0, 1 / self._pivots))
            variance = given_first + self._response**2 / self._pivots[0]
        return Autoregression(self._coupling.T, self._anchor.T, -0.5 * jnp.log(self._pivots).T, variance.T)
