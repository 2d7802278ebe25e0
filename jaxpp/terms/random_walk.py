"""The gamma chain on a line, as a term. With its links integrated out, the log level is a random walk.

With the smoothing (a, b), a step d has the density exp(b d) / (a + b exp(d))^(a + b) times a constant. For a = b that
is in proportion to cosh(d / 2)^(-2 a), whose variance is about 2 / a.
"""

import functools
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import Quadratic
from jaxpp.models import binning
from jaxpp.models.level import PRIOR_EVENTS, VAGUE, vague_rate
from jaxpp.models.prior_draws import log_gamma
from jaxpp.numerics.arrays import fusion_barrier, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.learnable import Value
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal
from jaxpp.numerics.special import log_gamma_peak, log_mean_gap
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.penalised import Penalised
from jaxpp.terms.term import FROM_DATA, Layout

_FIRST_SHAPE = 0.1
_SHAPE_ABOUT_ONE = 100.0  # of the first level's prior, if another term holds the overall level


@as_pytree
@dataclass(frozen=True)
class RandomWalk(Penalised):
    """Its weights are the log levels. The arguments are those of `GammaChain`."""

    smoothing: Value = None  # which `on` makes (alpha,) or (alpha_zeta, alpha_psi)
    first: tuple[float | None, ...] | None = None
    gamma_factors: Array = FROM_DATA  # (2, capacity) the prior has the factor level^shape exp(-rate level) for each
    linked: Array = FROM_DATA  # (capacity,) whether each bin is in use and has one before it

    hyperparameters = ("smoothing",)
    can_hold_level = True

    def on(self, layout: Layout) -> Self:
        if layout.data.period is not None:
            raise ValueError("A random walk is a term on a line. For a period, use a Matérn process.")
        bins = len(layout.counts)
        factors, linked = gamma_factors(self.first, layout), np.arange(bins) > 0
        padded = {
            "gamma_factors": padded_leaf(factors, layout.capacity),
            "linked": padded_leaf(linked, layout.capacity),
        }
        return replace(self, smoothing=smoothing_for(self.smoothing, bins), first=None, **padded)

    def functions(self, where: np.ndarray) -> None:
        return None

    def strengths(self) -> AnyArray:
        zeta, psi = self.smoothing[0], self.smoothing[-1]
        return step_strength(2 * zeta * psi / (zeta + psi))

    def log_prior(self, weights: Array) -> Array:
        of_steps = step_log_density(fusion_barrier(jnp.diff(weights, prepend=weights[0])), self.smoothing)
        # A gamma factor is measured from the level at which it is highest.
        shapes, rates = self.gamma_factors
        excess = jnp.where(shapes > 0, weights - jnp.log(jnp.where(shapes > 0, shapes / rates, 1)), 0)
        return jnp.where(self.linked, of_steps, 0) + shapes * (excess - jnp.expm1(excess))

    def contrasts(self, weights: AnyArray) -> AnyArray:
        return namespace(weights).diff(weights, axis=-1)

    def energy(self, contrasts: AnyArray) -> tuple[AnyArray, AnyArray]:
        return step_energy(contrasts)

    def with_anchor(self, data: Quadratic, weights: AnyArray) -> Quadratic:
        xp, (shapes, rates) = namespace(weights), self.gamma_factors[:, : len(weights)]
        fitted = rates * xp.exp(xp.where(rates > 0, weights, 0))
        return Quadratic(data.gradient + (shapes - fitted), data.information + xp.diag(xp.maximum(fitted, shapes / 4)))

    def draw(self, rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
        """Only a prior with a factor for the first level alone can be drawn, as an anchored model's is."""
        zeta, psi, (shape, rate) = self.smoothing[0][:, 0], self.smoothing[-1][:, 0], self.gamma_factors[:, 0].tolist()
        return draw_log_levels(rng, zeta, psi, size, (shape, rate), closed=False)


def step_log_density(steps: Array, smoothing: tuple[Value, ...]) -> Array:
    """Return that of each step, under (alpha,) or (alpha_zeta, alpha_psi). Pure."""
    zeta, psi = smoothing[0], smoothing[-1]
    share = 0.5 if len(smoothing) == 1 else psi / (zeta + psi)
    peaks = fusion_barrier(log_gamma_peak(jnp.stack([zeta, psi, zeta + psi])))
    return peaks[0] + peaks[1] - peaks[2] - (zeta + psi) * log_mean_gap(steps, share)


def step_strength(alpha: AnyArray) -> AnyArray:
    """Return roughly the inverse variance of a step."""
    return alpha * (alpha / (2 * alpha + 1))


def step_energy(steps: AnyArray) -> tuple[AnyArray, AnyArray]:
    """It is 4 log cosh(d / 2). Its slope over d exceeds its curvature, so a jump cannot make Newton overshoot."""
    xp, half = namespace(steps), (abs(steps) + 1e-9) / 2
    return 4 * (xp.logaddexp(half, -half) - np.log(2)), xp.tanh(half) / half


def smoothing_for(smoothing: Value, bins: int) -> tuple[Hyperparameter, ...]:
    """Fill in the default, for one value or for either of a pair."""
    shapes = smoothing if isinstance(smoothing, tuple) else (smoothing,)
    return tuple(_default_smoothing(bins) if shape is None else shape for shape in shapes)


def gamma_factors(first: tuple[float | None, ...] | None, layout: Layout) -> np.ndarray:
    """Return (2, bins) shapes and rates on the unit interval, which give the chain its overall level.

    The prior density of the log levels has the factor level^shape exp(-rate level) for each bin. The default shares
    0.6 events among the bins by their exposure. Otherwise only the first bin has such a factor.
    """
    data, counts, exposure = layout.data, layout.counts, layout.exposure
    if first is None and layout.level == VAGUE:
        return np.array([PRIOR_EVENTS * exposure / exposure.sum(), vague_rate(len(data)) * exposure])
    if first is None and layout.level is None:
        shape = rate = _SHAPE_ABOUT_ONE
    else:
        given_shape, given_rate = first or (None, None)
        shape = given_shape or _FIRST_SHAPE
        rate = given_rate / data.timeline.length if given_rate else binning.evidence_rate(shape, counts, exposure)
    return np.outer([shape, rate], np.arange(len(counts)) == 0)


def draw_log_levels(
    rng: np.random.Generator, zeta: np.ndarray, psi: np.ndarray, bins: int, first: tuple[float, float], *, closed: bool
) -> np.ndarray:
    """Return (draws, bins) log levels. A circle's last link is imposed by rejection."""
    steps, waiting = np.zeros((len(zeta), bins)), np.arange(len(zeta))
    for _ in range(100_000):
        a, b = (np.repeat(shape[waiting, None], bins - 1, axis=1) for shape in (zeta, psi))
        steps[waiting, 1:] = log_gamma(rng, b) - log_gamma(rng, a) + np.log(a / b)
        back, a, b = -steps[waiting].sum(axis=1), zeta[waiting], psi[waiting]
        log_chance = b * back - (a + b) * (np.logaddexp(np.log(a), np.log(b) + back) - np.log(a + b))
        if not len(waiting := waiting[closed & (-rng.exponential(size=len(waiting)) > log_chance)]):
            return np.cumsum(steps, axis=1) + log_gamma(rng, np.full((len(zeta), 1), first[0])) - np.log(first[1])
    raise ValueError("This pair of smoothing values drifts too strongly for its prior to be drawn on a circle.")


@functools.cache
def _default_smoothing(bins: int) -> Hyperparameter:
    """Return 1 plus a log-normal whose median is half the bin count.

    Across the window the log intensity wanders by sqrt(2 bins / alpha), so this prior on the curve hardly depends on
    the bins. Above 1, a level given its neighbour has a finite mean. `experiments/defaults.py` scores other choices.
    """
    return ShiftedLogNormal(np.log(bins / 2), 1.5, floor=1.0)
