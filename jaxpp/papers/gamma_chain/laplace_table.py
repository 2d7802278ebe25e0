"""Tabulates the Laplace approximation: finds where the smoothing's posterior lies, and the levels there.

Data sets with the same bins and prior are worked on together, along a first axis. With JAX's arrays it is all pure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpp.hyperparameters import constrain_rows
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.numerics import cubics
from jaxpp.numerics.either import AnyArray, namespace, until_settled
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.papers.gamma_chain.closure import LOG_ALPHA
from jaxpp.papers.gamma_chain.laplace import Approximation, Chain, Counted, approximate
from jaxpp.papers.gamma_chain.whitening import LaplaceTable

_SURVEY = np.arange(-5.0, 24.0, 2.0)  # log alpha
_ROWS = 16
_LOG_DROP = 8.0  # Log densities this far under the highest are taken to hold no mass.


class _Evidence(NamedTuple):
    """Each data set's log evidence as a function of log alpha: a cubic between each two of its evenly spaced knots."""

    knots: AnyArray  # (data sets, knots)
    cubics: AnyArray  # (data sets, knots - 1, 4) the highest power first, in steps from the left knot

    def at(self, log_alpha: AnyArray) -> AnyArray:
        """Evaluate each data set at its row of `log_alpha`. It is flat above the knots, and straight below."""
        xp, knots, pieces = namespace(log_alpha), self.knots, self.cubics.shape[1]
        steps = xp.nan_to_num((log_alpha - knots[:, :1]) / (knots[:, 1:2] - knots[:, :1]))
        inside = xp.clip(steps, 0, pieces)
        piece = xp.minimum(inside.astype(int), pieces - 1)
        cubic, square, slope, level = self.cubics.reshape(-1, 4).T[:, piece + pieces * np.arange(len(knots))[:, None]]
        share, first_slope = inside - piece, xp.maximum(self.cubics[:, :1, 2], 0)
        return level + share * (slope + share * (square + share * cubic)) + first_slope * xp.minimum(steps, 0)


class _Grid(NamedTuple):
    """Points over the bulk of each data set's approximate posterior of the smoothing."""

    free: AnyArray  # (data sets, learned, points)
    log_alpha: AnyArray  # (data sets, points)
    log_density: AnyArray  # (data sets, points) at most 0

    def span(self, values: AnyArray, log_drop: float) -> AnyArray:
        """Return (data sets, rows, 2): the range of each row of `values` within `log_drop` of the mode."""
        xp, inside = namespace(values), (self.log_density > -log_drop)[:, None]
        return xp.stack([xp.where(inside, values, np.inf).min(2), xp.where(inside, values, -np.inf).max(2)], axis=2)

    def moments(self) -> Moments:
        xp = namespace(self.free)
        weights = xp.exp(self.log_density)
        weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]
        mean = xp.sum(self.free * weights, axis=2)
        centred = self.free - mean[..., None]
        covariance = xp.sum(centred[:, None] * (centred * weights)[:, :, None], axis=3)
        return Moments.of(mean, covariance + 1e-12 * xp.eye(mean.shape[1], dtype=mean.dtype))


def laplace_tables(chain: Chain, data: Counted, smoothing: tuple[Hyperparameter, ...]) -> LaplaceTable:
    """Approximate each data set's posterior. Unequal shapes are stood in for by their harmonic mean."""
    xp, sets, learned = namespace(data.counts), len(data.counts), sum(map(is_learned, smoothing))

    def for_each_set(values: AnyArray) -> AnyArray:
        return xp.broadcast_to(xp.asarray(values, data.counts.dtype), (sets, *values.shape))

    if not learned:
        rows = for_each_set(-xp.log(xp.mean(1 / xp.asarray(smoothing))) + np.array([0.0, 1.0]))
        no_moments = Moments(*map(for_each_set, (np.empty(0), np.empty((0, 0)), np.empty((0, 0)))))
        return _assembled(chain, rows, approximate(chain, data, xp.clip(rows, -20, 30)), no_moments)

    survey = approximate(chain, data, surveyed := for_each_set(_SURVEY))
    # Between rows this far apart, a spline could invent a peak; a monotone interpolant cannot.
    rough = _interpolated(cubics.monotone, chain, surveyed, survey)
    grid = _locate(smoothing, rough, for_each_set(np.tile([-30.0, 30.0], (learned, 1))))
    lowest, highest = xp.clip(grid.span(grid.log_alpha[:, None], _LOG_DROP)[:, 0], *_SURVEY[[0, -1]].tolist()).T
    rows = xp.linspace(lowest - 1.5, highest + 1.5, _ROWS, axis=1)
    table = approximate(chain, data, rows, _between_rows(survey.mode, rows))

    exact = _interpolated(cubics.spline, chain, rows, table)
    grid = _locate(smoothing, exact, _widened(grid.span(grid.free, 2 * _LOG_DROP), 2))
    return _assembled(chain, rows, table, grid.moments())


def _interpolated(
    kind: Callable[[AnyArray], AnyArray], chain: Chain, rows: AnyArray, table: Approximation
) -> _Evidence:
    closure = 0 if chain.closure is None else namespace(rows).interp(rows, LOG_ALPHA, chain.closure)
    return _Evidence(rows, kind((table.log_evidence - closure).T).T.astype(rows.dtype))


def _between_rows(modes: AnyArray, log_alpha: AnyArray) -> AnyArray:
    """Interpolate the survey's modes, as a start for Newton's method."""
    xp, (first, second) = namespace(modes), _SURVEY[:2].tolist()
    steps = xp.clip((log_alpha - first) / (second - first), 0, len(_SURVEY) - 1)
    row, sets = xp.minimum(steps.astype(int), len(_SURVEY) - 2), np.arange(len(modes))[:, None]
    return modes[sets, row] + (steps - row)[..., None] * (modes[sets, row + 1] - modes[sets, row])


def _locate(smoothing: tuple[Hyperparameter, ...], evidence: _Evidence, boxes: AnyArray) -> _Grid:
    """Narrow each data set's box, a (low, high) row for each learned shape, until a grid resolves the posterior."""
    xp, (sets, learned, _) = namespace(boxes), boxes.shape
    side = 256 if learned == 1 else 96
    shares = (np.indices([side] * learned).reshape(learned, -1) / (side - 1)).astype(boxes.dtype)

    def narrow(so_far: tuple[AnyArray, _Grid], evidence: _Evidence) -> tuple[tuple[AnyArray, _Grid], AnyArray]:
        widths = xp.diff(boxes := so_far[0])
        free = boxes[..., :1] + widths * shares
        values, log_prior = constrain_rows(smoothing, free.swapaxes(1, 2).reshape(-1, learned))
        with np.errstate(all="ignore"):
            log_alpha = -xp.log(xp.mean(1 / values.T, axis=0)).reshape(len(boxes), -1)
            log_density = log_prior.reshape(log_alpha.shape) + evidence.at(log_alpha)
        log_density = xp.where(xp.isfinite(log_density), log_density, -np.inf)
        peaks = log_density.max(axis=1, keepdims=True)
        if xp is np and np.any(peaks == -np.inf):
            raise ValueError("The prior on smoothing has no finite density anywhere. Check its parameters.")
        grid, spacing = _Grid(free, log_alpha, log_density - peaks), widths / (side - 1)
        boxes = _widened(grid.span(free, 2 * _LOG_DROP), spacing)
        return (boxes, grid), xp.any(xp.diff(boxes) <= 24 * spacing, axis=(1, 2))

    empty = _Grid(xp.zeros((sets, *shares.shape), boxes.dtype), *xp.zeros((2, sets, shares.shape[1]), boxes.dtype))
    return until_settled(narrow, (boxes, empty), evidence, most=10)[1]


def _widened(boxes: AnyArray, margin: AnyArray) -> AnyArray:
    return boxes + margin * np.array([-1, 1], boxes.dtype)


def _assembled(chain: Chain, rows: AnyArray, table: Approximation, moments: Moments) -> LaplaceTable:
    anchor = None if chain.closure is None else table.anchor
    first, spacing = rows[:, 0], rows[:, 1] - rows[:, 0]
    return LaplaceTable(first, spacing, table.centre, table.coupling, anchor, table.log_scale, *moments)
