"""The gamma chain's posterior density, in log levels.

Link k joins bin k to the bin before it. Link 0 exists only on a circle, where it joins the first bin to the last.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.likelihoods.poisson import poisson_change
from jaxpp.numerics.arrays import fusion_barrier, interpolate, sum_first_axis
from jaxpp.numerics.arrivals import Watched
from jaxpp.numerics.priors import Hyperparameter, constrain
from jaxpp.numerics.special import log_gamma_peak, log_mean_gap, log_step_peak
from jaxpp.papers.gamma_chain.whitening import LaplaceTable
from jaxpp.terms.random_walk import step_log_density

CLOSURE_START, CLOSURE_SPACING, CLOSURE_ROWS = -12.0, 1 / 64, 2560


class Problem(NamedTuple):
    """Data and hyperparameters. The first level's gamma prior is added to the first bin's count and exposure."""

    bins: Array  # () bins in use; the rest is padding
    edges: Array  # (capacity + 1,) padded with infinity
    counts: Array  # (capacity,) the events in each bin
    log_exposure: Array  # (capacity,) minus infinity where nothing was observed
    smoothing: tuple[Hyperparameter, ...]  # (alpha,) or (alpha_zeta, alpha_psi)
    closure: Array | None  # on a circle, log Z on a grid of log alpha
    laplace: LaplaceTable  # shapes the proposals and the starts
    prior_counts: Array  # (capacity,) the prior's part of `counts`
    first_exposure: Array  # () the data's own part of the first bin's
    length: Array  # () of the window in the user's unit, in which the first level's prior is stated
    watched: Watched | None  # the exposure, unless the problem is only to be sampled


class Smoothing(NamedTuple):
    """The two shapes of a link, and the terms of the log density that depend on nothing else."""

    zeta: Array
    psi: Array
    weight: Array | float  # psi / (zeta + psi)
    log_alpha: Array  # of the equal shapes that would make a link as stiff: their harmonic mean
    log_prior: Array

    @property
    def shape_sum(self) -> Array:
        return self.zeta + self.psi


def log_closure(table: Array, log_alpha: Array) -> Array:
    """Read a circle's log Z from its table."""
    return interpolate(table, (log_alpha - CLOSURE_START) / CLOSURE_SPACING, extend=True)


def smoothing_at(free: Array, problem: Problem) -> Smoothing:
    """Return the shapes at the unconstrained coordinates `free`."""
    values, log_prior = constrain(problem.smoothing, free)
    zeta, psi = values[0], values[-1]
    weight = 0.5 if len(values) == 1 else psi / (zeta + psi)
    log_alpha = jnp.log(2 * weight * zeta)
    if problem.closure is not None:
        log_prior -= log_closure(problem.closure, log_alpha)
    return Smoothing(zeta, psi, weight, log_alpha, log_prior)


def smoothing_change(
    old: Array, new: Array, problem: Problem, *, collapsed: bool
) -> tuple[Smoothing, Smoothing, Array]:
    """Return the shapes at `old` and `new`, and the change in the terms that depend on them alone.

    Both go through as one array, which halves the number of tiny loops to compile and to run.
    """
    both = jax.vmap(smoothing_at, in_axes=(0, None))(jnp.stack([old, new]), problem)
    if collapsed and len(problem.smoothing) == 1:
        per_link = log_step_peak(both.zeta)
    else:
        peaks = fusion_barrier(log_gamma_peak(jnp.stack([both.zeta, both.psi, both.shape_sum])))
        per_link = peaks[0] + peaks[1] - (peaks[2] if collapsed else 0)
    links = sum_first_axis(linked(problem).astype(per_link.dtype))
    change = links * (per_link[1] - per_link[0]) + (both.log_prior[1] - both.log_prior[0])
    before, after = (jax.tree.map(operator.itemgetter(index), both) for index in range(2))
    if len(problem.smoothing) == 1:  # As a constant, the weight removes half of a series.
        before, after = before._replace(weight=0.5), after._replace(weight=0.5)
    return before, after, change


def log_density(log_levels: Array, free: Array, problem: Problem) -> Array:
    """Return that of the log levels and the smoothing's unconstrained coordinates, with the links integrated out."""
    smoothing = smoothing_at(free, problem)
    shapes = (smoothing.zeta, smoothing.psi)[: len(problem.smoothing)]
    of_links = jnp.where(linked(problem), step_log_density(log_levels - previous(log_levels, problem), shapes), 0)
    # Each bin's likelihood is measured from the level that fits its count, which keeps the terms small.
    best = jnp.where(problem.log_exposure > -jnp.inf, jnp.log(jnp.maximum(problem.counts, 1)) - problem.log_exposure, 0)
    return (
        jnp.sum(of_links + poisson_change(problem.counts, problem.log_exposure, best, log_levels)) + smoothing.log_prior
    )


def in_use(problem: Problem) -> Array:
    """Mark the bins that are not padding."""
    return jnp.arange(len(problem.counts), dtype=problem.bins.dtype) < problem.bins


def linked(problem: Problem) -> Array:
    """Mark the links that exist."""
    return in_use(problem) & (problem.bins > 1 if problem.closure is not None else jnp.arange(len(problem.counts)) > 0)


def previous(values: Array, problem: Problem) -> Array:
    """For each link, the value of the bin at its left."""
    wrapped = values[:1] if problem.closure is None else values[problem.bins - 1][None]
    return jnp.concatenate([wrapped, values[:-1]])


def following(values: Array, problem: Problem) -> Array:
    """For each bin, the value of the link at its right. The last bin gets link 0."""
    shifted = jnp.concatenate([values[1:], values[:1]])
    return jnp.where(jnp.arange(len(values), dtype=problem.bins.dtype) == problem.bins - 1, values[0], shifted)


def link_change(old_levels: Array, new_levels: Array, old: Smoothing, new: Smoothing, problem: Problem) -> Array:
    """Return the change in each link's log density, measured from its peak and with zeta integrated out."""
    # A shift would keep the rest from vectorising, and so would steps whose memory the result could take over.
    steps = fusion_barrier(jnp.stack([levels - previous(levels, problem) for levels in (old_levels, new_levels)]))
    before, after = log_mean_gap(steps[0], old.weight), log_mean_gap(steps[1], new.weight)
    return jnp.where(linked(problem), old.shape_sum * before - new.shape_sum * after, 0)
