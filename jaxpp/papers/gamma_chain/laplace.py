"""Gaussian approximations to the log levels given alpha, for many data sets and alphas at once.

The same formulas serve NumPy's arrays on the host, and JAX's padded ones in compiled code.
"""

import operator
from typing import NamedTuple

import jax
import numpy as np

from jaxpp.numerics.either import AnyArray, namespace, until_settled
from jaxpp.numerics.special import log_step_peak
from jaxpp.papers.gamma_chain.precision import HostPrecision, PurePrecision

_MOST_NEWTON_STEPS = 60


class Counted(NamedTuple):
    """The data, with the prior of the overall level folded in. There is a row for each of several problems."""

    counts: AnyArray  # (rows, capacity)
    exposure: AnyArray  # (rows, capacity)


class Chain(NamedTuple):
    """The bins that those problems share."""

    bins: AnyArray  # () how many are in use. On the host there is no padding.
    capacity: int
    closure: AnyArray | None  # on a circle, log Z on a grid of log alpha

    @property
    def linked(self) -> AnyArray:
        number = np.arange(self.capacity)
        return (self.bins > number) & (number > 0 if self.closure is None else self.bins > 1)

    def steps(self, levels: AnyArray) -> AnyArray:
        """Apply D: return each bin's rise from the one before it."""
        wrapped = levels[:, :1] if self.closure is None else levels[:, self.bins - 1, None]
        return levels - namespace(levels).concatenate([wrapped, levels[:, :-1]], axis=1)

    def net_of_links(self, values: AnyArray) -> AnyArray:
        """Apply D': return the value of each bin's left link, less that of its right one."""
        xp = namespace(values)
        right = xp.concatenate([values[:, 1:], 0 * values[:, :1]], axis=1)
        if self.closure is not None:
            right = xp.where(self.bins - 1 == np.arange(self.capacity), values[:, :1], right)
        return values - right

    def precision(self, weight: AnyArray, stiffness: AnyArray) -> HostPrecision | PurePrecision:
        if namespace(weight) is np:
            return HostPrecision(weight, stiffness)
        return PurePrecision(weight, stiffness, self.bins, closed=self.closure is not None)


class Approximation(NamedTuple):
    """Each has the leading axes (data set, alpha)."""

    mode: AnyArray  # measured from the log of the data's average rate, which keeps float32 accurate
    centre: AnyArray
    coupling: AnyArray
    anchor: AnyArray
    log_scale: AnyArray
    log_evidence: AnyArray  # up to a constant, and without the circle's closure


def rough_levels(data: Counted, log_alpha: AnyArray) -> AnyArray:
    """Guess the mode at each data set's row of `log_alpha`, by shrinking each bin's rate towards the average."""
    xp, (counts, exposure) = namespace(log_alpha), data
    alpha, average = (
        xp.exp(log_alpha)[..., None],
        counts.sum(axis=1, keepdims=True) / exposure.sum(axis=1, keepdims=True),
    )
    return xp.log((counts[:, None] + alpha) / ((average * exposure)[:, None] + alpha))


def approximate(chain: Chain, data: Counted, log_alpha: AnyArray, start: AnyArray) -> Approximation:
    """Expand the log density about its mode, found from `start`, at each data set's row of `log_alpha`.

    Nothing is shared between data sets, so each gets the result that it would get alone.
    """
    xp, in_use = namespace(data.counts), chain.bins > np.arange(chain.capacity)
    counts, exposure = jax.tree.map(operator.methodcaller("repeat", log_alpha.shape[1], axis=0), data)
    average = counts.sum(axis=1, keepdims=True) / exposure.sum(axis=1, keepdims=True)
    alpha, at_average = xp.exp(log_alpha).reshape(-1, 1), average * exposure
    mode = _find_mode(chain, Counted(counts, at_average), alpha, start.reshape(counts.shape))

    half_step = xp.abs(chain.steps(mode)) / 2
    log_cosh = xp.where(half_step < 0.02, half_step**2 / 2, half_step + xp.log((1 + xp.exp(-2 * half_step)) / 2))
    log_peak = log_step_peak(alpha)
    # A Gaussian as high as the increment's density fits it better than one as curved, when alpha is small.
    stiffness = 2 * np.pi * xp.exp(2 * log_peak - 2 * xp.minimum(log_cosh, 3)) * chain.linked
    fitted = at_average * xp.exp(mode)
    precision = chain.precision(fitted, stiffness)
    coupling, anchor, log_scale, variance = precision.autoregression()
    # The likelihood is skewed, so the mean lies under the mode. This is the first-order correction.
    centre = in_use * (xp.log(average) + mode - precision.solve(fitted * xp.clip(variance, 0, 4) / 2))
    terms = counts * mode - at_average * xp.expm1(mode) + (log_peak - 2 * alpha * log_cosh) * chain.linked
    parts = mode, centre, coupling, anchor, log_scale, xp.sum(terms + log_scale, axis=1)
    return Approximation(*(part.reshape(*log_alpha.shape, *part.shape[1:]) for part in parts))


def _find_mode(chain: Chain, data: Counted, alpha: AnyArray, start: AnyArray) -> AnyArray:
    """Take Newton steps with a curvature that bounds the links' own from above, so that jumps cannot overshoot."""
    xp = namespace(start)

    def newton_step(mode: AnyArray, given: tuple[Counted, AnyArray]) -> tuple[AnyArray, AnyArray]:
        (data, alpha), steps = given, chain.steps(mode)
        size = xp.abs(steps) + 1e-9
        stiffness, fitted = alpha * chain.linked * xp.tanh(size / 2) / size, data.exposure * xp.exp(mode)
        gradient = data.counts - fitted - chain.net_of_links(stiffness * steps)
        change = chain.precision(fitted, stiffness).solve(gradient)
        share = 3 / xp.maximum(change.max(axis=1, keepdims=True), 3)
        return mode + share * change, xp.sum(change * gradient, axis=1) > 1e-2

    return until_settled(newton_step, start, (data, alpha), _MOST_NEWTON_STEPS)
