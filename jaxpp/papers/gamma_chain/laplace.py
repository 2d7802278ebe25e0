"""Gaussian approximations to the log levels given alpha, for many data sets and alphas at once, on the host."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack


class Chain(NamedTuple):
    """The unpadded data, with the prior of the overall level folded in. There is a row for each of several problems."""

    counts: np.ndarray  # (rows, bins)
    exposure: np.ndarray  # (rows, bins)
    closed: bool

    @property
    def linked(self) -> np.ndarray:
        bins = self.counts.shape[1]
        return np.arange(bins) >= (0 if self.closed and bins > 1 else 1)

    def select(self, rows: np.ndarray) -> "Chain":
        return Chain(self.counts[rows], self.exposure[rows], self.closed)


class Precision:
    """One matrix diag(weight) + D' diag(stiffness) D a row, where D takes each bin's step from the one before.

    Given the first bin, the others form a tridiagonal system on a line and on a circle alike. All rows are laid end
    to end, so that one LAPACK call serves them.
    """

    def __init__(self, weight: np.ndarray, stiffness: np.ndarray) -> None:
        self._diagonal = (weight + stiffness + np.roll(stiffness, -1, axis=1)) * (1 + 1e-13)
        self._diagonal[:, 0] = 1
        self._links = stiffness.copy()
        self._links[:, :2] = 0
        self._factors = lapack.dpttrf(self._diagonal.ravel(), -self._links.ravel()[1:])[:2]
        to_first = np.zeros_like(weight)  # minus the entries that join each bin to the first
        to_first[:, 1:2] += stiffness[:, 1:2]
        to_first[:, -1] += stiffness[:, 0]
        to_first[:, 0] = 1
        self._response = self._solve_rest(to_first)  # How far each bin follows the first.
        self._first = np.sum(weight * self._response, axis=1, keepdims=True)

    def _solve_rest(self, values: np.ndarray) -> np.ndarray:
        return lapack.dpttrs(*self._factors, values.ravel())[0].reshape(values.shape)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Apply the inverse."""
        rest = self._solve_rest(values)
        rest[:, 0] = 0
        return rest + self._response * (np.sum(self._response * values, axis=1, keepdims=True) / self._first)

    def autoregression(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the Laplace approximation's coupling, anchor and log scale, and each bin's marginal variance."""
        backward = lapack.dpttrf(self._diagonal.ravel()[::-1], -self._links.ravel()[:0:-1])[0]
        pivots = backward[::-1].reshape(self._links.shape)
        variance = 1 / (pivots + self._factors[0].reshape(pivots.shape) - self._diagonal)
        variance[:, 0], pivots[:, :1] = 0, self._first
        coupling = self._links / pivots
        coupling[:, 1:2] = self._response[:, 1:2]
        anchor = self._response - coupling * np.roll(self._response, 1, axis=1)
        anchor[:, 0] = 0
        return coupling, anchor, -0.5 * np.log(pivots), variance + self._response**2 / self._first


class Approximation(NamedTuple):
    """Each has the leading axes (data set, alpha)."""

    mode: np.ndarray
    centre: np.ndarray
    coupling: np.ndarray
    anchor: np.ndarray
    log_scale: np.ndarray
    log_evidence: np.ndarray  # up to a constant, and without the circle's closure


def approximate(chain: Chain, log_alpha: np.ndarray, start: np.ndarray | None = None) -> Approximation:
    """Expand the log density about its mode, found from `start`, at each data set's row of `log_alpha`.

    Nothing is shared between data sets, so each gets the result that it would get alone.
    """
    chain = chain.select(np.repeat(np.arange(len(log_alpha)), log_alpha.shape[1]))
    alpha = np.exp(log_alpha).reshape(-1, 1)
    average = chain.counts.sum(axis=1, keepdims=True) / chain.exposure.sum(axis=1, keepdims=True)
    if start is None:
        start = np.log((chain.counts + alpha) / (chain.exposure + alpha / average))
    mode = _find_mode(chain, alpha, start.reshape(chain.counts.shape))
    half_step = np.abs(mode - np.roll(mode, 1, axis=1)) / 2
    log_cosh = np.where(half_step < 1e-4, half_step**2 / 2, half_step + np.log((1 + np.exp(-2 * half_step)) / 2))
    log_peak = np.log(special.poch(alpha, 0.5) / (2 * np.sqrt(np.pi)))
    # A Gaussian as high as the increment's density fits it better than one as curved, when alpha is small.
    stiffness = 2 * np.pi * np.exp(2 * log_peak - 2 * np.minimum(log_cosh, 3)) * chain.linked
    fitted = chain.exposure * np.exp(mode)
    precision = Precision(fitted, stiffness)
    coupling, anchor, log_scale, variance = precision.autoregression()
    # The likelihood is skewed, so the mean lies under the mode. This is the first-order correction.
    centre = mode - precision.solve(fitted * np.clip(variance, 0, 4) / 2)
    terms = chain.counts * (mode - np.log(average)) - fitted + (log_peak - 2 * alpha * log_cosh) * chain.linked
    parts = mode, centre, coupling, anchor, log_scale, np.sum(terms + log_scale, axis=1)
    return Approximation(*(part.reshape(*log_alpha.shape, *part.shape[1:]) for part in parts))


def _find_mode(chain: Chain, alpha: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Take Newton steps with a curvature that bounds the links' own from above, so that jumps cannot overshoot."""
    mode, active = start.copy(), np.arange(len(start))
    for _ in range(60):
        current = mode[active]
        step = current - np.roll(current, 1, axis=1)
        size = np.abs(step) + 1e-9
        stiffness = alpha[active] * chain.linked * np.tanh(size / 2) / size
        link_gradient, fitted = stiffness * step, chain.exposure[active] * np.exp(current)
        gradient = chain.counts[active] - fitted - link_gradient + np.roll(link_gradient, -1, axis=1)
        change = Precision(fitted, stiffness).solve(gradient)
        mode[active] += change * (3 / np.maximum(change.max(axis=1, keepdims=True), 3))
        active = active[np.sum(change * gradient, axis=1) > 1e-2]
        if not len(active):
            break
        active = np.resize(active, max(len(active), 2))  # LAPACK needs two unknowns, and there may be one bin.
    return mode
