"""Tabulates the Laplace approximation: finds where the smoothing's posterior lies, and tabulates the levels there."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from jaxpp.hyperparameters import constrain_rows
from jaxpp.models.gamma_chain.closure import LOG_ALPHA, closure_table
from jaxpp.models.gamma_chain.laplace import Approximation, Chain, approximate
from jaxpp.numerics.arrays import as_leaf, padded_leaf
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.samplers.gamma_chain.laplace import LaplaceTable

_SURVEY = np.arange(-5.0, 24.0, 2.0)  # log alpha
_ROWS = 16
_DEPTH = 8.0  # Log densities this far under the highest are taken to hold no mass.


class Region(NamedTuple):
    """A grid over the bulk of the smoothing's approximate posterior."""

    free: np.ndarray  # (points, learned)
    log_alpha: np.ndarray  # (points,)
    log_density: np.ndarray  # (points,) at most 0


def laplace_table(chain: Chain, smoothing: tuple[Hyperparameter, ...], capacity: int) -> LaplaceTable:
    """Approximate the posterior. Unequal shapes are stood in for by their harmonic mean."""
    learned = sum(map(is_learned, smoothing))
    if not learned:
        rows = np.log(len(smoothing) / np.sum(1 / np.array(smoothing))) + np.array([0.0, 1.0])
        table = approximate(chain, np.clip(rows, -20, 30))
        return _assemble(chain, rows, table, np.empty(0), np.empty((0, 0)), capacity)

    survey = approximate(chain, _SURVEY)
    # Between rows this far apart, a spline could invent a peak; a monotone interpolant cannot.
    rough = interpolate.PchipInterpolator(_SURVEY, _log_evidence(chain, _SURVEY, survey))
    region = _locate(smoothing, rough, np.tile([-30.0, 30.0], (learned, 1)))
    bulk = region.log_alpha[region.log_density > -_DEPTH]
    lowest, highest = np.clip([bulk.min(), bulk.max()], _SURVEY[0], _SURVEY[-1])
    rows = np.linspace(lowest - 1.5, highest + 1.5, _ROWS)
    start = interpolate.make_interp_spline(_SURVEY, survey.mode, k=1)(np.clip(rows, _SURVEY[0], _SURVEY[-1]))
    table = approximate(chain, rows, start)

    exact = interpolate.CubicSpline(rows, _log_evidence(chain, rows, table))
    region = _locate(smoothing, exact, np.stack([region.free.min(axis=0) - 2, region.free.max(axis=0) + 2], axis=1))
    weights = np.exp(region.log_density)
    covariance = np.atleast_2d(np.cov(region.free.T, aweights=weights, bias=True)) + 1e-12 * np.eye(learned)
    mean = np.average(region.free, axis=0, weights=weights)
    return _assemble(chain, rows, table, mean, np.linalg.cholesky(covariance), capacity)


def _log_evidence(chain: Chain, rows: np.ndarray, table: Approximation) -> np.ndarray:
    closure = np.interp(rows, LOG_ALPHA, closure_table(len(chain.counts))) if chain.closed else 0
    return table.log_evidence - closure


def _locate(smoothing: tuple[Hyperparameter, ...], evidence: interpolate.PPoly, box: np.ndarray) -> Region:
    """Narrow `box`, a (low, high) row per learned shape, until a grid on it resolves the posterior."""
    size = 512 if len(box) == 1 else 96
    first, last = evidence.x[[0, -1]]
    slope = max(float(evidence(first, 1)), 0)
    for _ in range(8):
        free = np.stack(np.meshgrid(*(np.linspace(low, high, size) for low, high in box)), axis=-1).reshape(
            -1, len(box)
        )
        values, log_prior = constrain_rows(smoothing, free)
        log_alpha = -np.log(np.mean(1 / values, axis=1))
        log_density = log_prior + evidence(np.clip(log_alpha, first, last)) + slope * np.minimum(log_alpha - first, 0)
        log_density[~np.isfinite(log_density)] = -np.inf
        if log_density.max() == -np.inf:
            raise ValueError("The prior on smoothing has no finite density anywhere. Check its parameters.")
        log_density -= log_density.max()
        bulk, margin = free[log_density > -2 * _DEPTH], (box[:, 1] - box[:, 0]) / (size - 1)
        box = np.stack([bulk.min(axis=0) - margin, bulk.max(axis=0) + margin], axis=1)
        if np.all(box[:, 1] - box[:, 0] > 24 * margin):
            break
    inside = log_density > -2 * _DEPTH
    return Region(free[inside], log_alpha[inside], log_density[inside])


def _assemble(
    chain: Chain, rows: np.ndarray, table: Approximation, mean: np.ndarray, root: np.ndarray, capacity: int
) -> LaplaceTable:
    return LaplaceTable(
        start=rows[0],
        spacing=rows[1] - rows[0],
        centre=padded_leaf(table.centre, capacity),
        coupling=padded_leaf(table.coupling, capacity),
        anchor=padded_leaf(table.anchor, capacity) if chain.closed else None,
        log_scale=padded_leaf(table.log_scale, capacity),
        mean=as_leaf(mean),
        root=as_leaf(root),
        inverse_root=as_leaf(np.linalg.inv(root)),
    )
