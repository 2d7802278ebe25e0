"""The gamma chain's posterior density, in log levels.

Link k joins bin k to the bin before it. Link 0 exists only on a circle, where it joins the first bin to the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.arrays import interpolate
from jaxpp.numerics.priors import Hyperparameter, constrain
from jaxpp.numerics.special import log_gamma_peak, log_mean_gap
from jaxpp.samplers.gamma_chain.guide import Guide

CLOSURE_START, CLOSURE_SPACING, CLOSURE_ROWS = -12.0, 1 / 64, 2560


class Problem(NamedTuple):
    """Data and hyperparameters. The first level's gamma prior is added to the first bin's count and exposure."""

    bins: Array  # () bins in use; the rest is padding
    edges: Array  # (capacity + 1,) padded with infinity
    counts: Array  # (capacity,) H
    log_exposure: Array  # (capacity,) log(n Delta)
    smoothing: tuple[Hyperparameter, ...]  # (alpha,) or (alpha_zeta, alpha_psi)
    closure: Array | None  # on a circle, log Z on a grid of log alpha
    guide: Guide


class Smoothing(NamedTuple):
    """The two shapes of a link, and the terms of the log density that depend on nothing else."""

    zeta: Array
    psi: Array
    log_prior: Array

    @property
    def total(self) -> Array:
        return self.zeta + self.psi

    @property
    def log_harmonic_mean(self) -> Array:
        """The log of the common alpha that would make a link as stiff."""
        return jnp.log(2 * self.zeta * (self.psi / self.total))


def smoothing_at(free: Array, problem: Problem) -> Smoothing:
    """Return the shapes at the unconstrained coordinates `free`."""
    values, log_prior = constrain(problem.smoothing, free)
    if problem.closure is not None:
        row = (jnp.log(values[0]) - CLOSURE_START) / CLOSURE_SPACING
        log_prior -= interpolate(problem.closure, row, extend=True)
    return Smoothing(values[0], values[-1], log_prior)


def in_use(problem: Problem) -> Array:
    """Mark the bins that are not padding."""
    return jnp.arange(len(problem.counts), dtype=problem.bins.dtype) < problem.bins


def linked(problem: Problem) -> Array:
    """Mark the links that exist."""
    return in_use(problem).at[0].set(problem.bins > 1 if problem.closure is not None else False)


def link_count(problem: Problem) -> Array:
    """Count the links, as a float."""
    return linked(problem).sum().astype(problem.counts.dtype)


def previous(values: Array, problem: Problem) -> Array:
    """For each link, the value of the bin at its left."""
    wrapped = values[:1] if problem.closure is None else values[problem.bins - 1][None]
    return jnp.concatenate([wrapped, values[:-1]])


def following(values: Array, problem: Problem) -> Array:
    """For each bin, the value of the link at its right. The last bin gets link 0."""
    shifted = jnp.concatenate([values[1:], values[:1]])
    return jnp.where(jnp.arange(len(values), dtype=problem.bins.dtype) == problem.bins - 1, values[0], shifted)


def link_energy(log_levels: Array, smoothing: Smoothing, problem: Problem) -> Array:
    """Return, for each link, how far its log density lies under its peak, with zeta integrated out."""
    gap = log_mean_gap(log_levels - previous(log_levels, problem), smoothing.psi / smoothing.total)
    return jnp.where(linked(problem), smoothing.total * gap, 0)


def normaliser_change(old: Smoothing, new: Smoothing, problem: Problem, *, collapsed: bool) -> Array:
    """Return the change in the terms of the log density that depend on the smoothing alone."""
    peaks = log_gamma_peak(jnp.stack([jnp.stack([s.zeta, s.psi, s.total]) for s in (old, new)]))
    change = peaks[1] - peaks[0]
    per_link = change[0] + change[1] - (change[2] if collapsed else 0)
    return link_count(problem) * per_link + new.log_prior - old.log_prior
