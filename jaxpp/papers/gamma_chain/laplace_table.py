"""Tabulates the Laplace approximation: finds where the smoothing's posterior lies, and the levels there.

Data sets with the same bins and prior are worked on together, along a first axis. With JAX's arrays it is all pure.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxpp.hyperparameters import constrain_rows
from jaxpp.mcmc.crank_nicolson import SCORES, Moments
from jaxpp.numerics import cubics
from jaxpp.numerics.either import AnyArray, namespace, until_settled
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.papers.gamma_chain.closure import LOG_ALPHA
from jaxpp.papers.gamma_chain.laplace import Approximation, Chain, Counted, approximate, rough_levels
from jaxpp.papers.gamma_chain.whitening import LaplaceTable

_ROWS = 16
_SURVEY = np.linspace(-5.0, 23.0, _ROWS)  # log alpha
_SHARES = np.array([NormalDist().cdf(score) for score in SCORES])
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
        moments = Moments.of(mean, covariance + 1e-12 * xp.eye(mean.shape[1], dtype=mean.dtype))
        if mean.shape[1] > 1:
            return moments
        return moments._replace(quantiles=_quantiles(centred[:, 0] * moments.inverse_root[:, 0], weights[:, 0]))


class _Stage(NamedTuple):
    """A table, and what it says about the next. Each array has the data sets along its first axis."""

    rows: AnyArray  # its values of log alpha
    table: Approximation
    moments: Moments  # of the smoothing
    next_rows: AnyArray
    boxes: AnyArray  # in which to look for the smoothing's posterior next
    is_survey: AnyArray  # whether the next table is the first, which spans every alpha


def laplace_tables(chain: Chain, data: Counted, smoothing: tuple[Hyperparameter, ...]) -> LaplaceTable:
    """Approximate each data set's posterior. Unequal shapes are stood in for by their harmonic mean."""
    xp, sets, learned = namespace(data.counts), len(data.counts), sum(map(is_learned, smoothing))

    def for_each_set(values: AnyArray) -> AnyArray:
        return xp.broadcast_to(xp.asarray(values, data.counts.dtype), (sets, *values.shape))

    no_moments = Moments(*map(for_each_set, (np.zeros(learned), np.eye(learned), np.eye(learned))))
    no_moments = no_moments._replace(quantiles=for_each_set(SCORES) if learned == 1 else None)
    if not learned:
        rows = for_each_set(-xp.log(xp.mean(1 / xp.asarray(smoothing))) + np.array([0.0, 1.0]))
        within_reach = xp.clip(rows, -20, 30)
        return _assembled(
            chain, rows, approximate(chain, data, within_reach, rough_levels(data, within_reach)), no_moments
        )

    def refine(so_far: _Stage, data: Counted) -> tuple[_Stage, AnyArray]:
        """Tabulate at the rows that the stage before chose, and find the smoothing's posterior between them."""
        rows, is_survey = so_far.next_rows, so_far.is_survey
        start = xp.where(is_survey[:, None, None], rough_levels(data, rows), _between_rows(so_far.table.mode, rows))
        table = approximate(chain, data, rows, start)
        grid = _locate(smoothing, _interpolated(chain, rows, table, is_survey), so_far.boxes)
        lowest, highest = xp.clip(grid.span(grid.log_alpha[:, None], _LOG_DROP)[:, 0], *_SURVEY[[0, -1]].tolist()).T
        next_rows = xp.linspace(lowest - 1.5, highest + 1.5, _ROWS, axis=1)
        boxes = _widened(grid.span(grid.free, 2 * _LOG_DROP), 2)
        return _Stage(rows, table, grid.moments(), next_rows, boxes, xp.zeros_like(is_survey)), is_survey

    # The survey and the final table are two passes of one loop, which halves what there is to compile.
    levels, rows = for_each_set(np.zeros((_ROWS, chain.capacity))), for_each_set(_SURVEY)
    boxes = for_each_set(np.tile([-30.0, 30.0], (learned, 1)))
    unknown = Approximation(*[levels] * 5, log_evidence=rows)  # type: ignore[misc]
    last = until_settled(refine, _Stage(rows, unknown, no_moments, rows, boxes, xp.ones(sets, bool)), data, most=2)
    return _assembled(chain, last.rows, last.table, last.moments)


def _interpolated(chain: Chain, rows: AnyArray, table: Approximation, is_survey: AnyArray) -> _Evidence:
    """Between rows as far apart as the survey's, a spline could invent a peak. A monotone interpolant cannot."""
    xp = namespace(rows)
    values = (table.log_evidence - (0 if chain.closure is None else xp.interp(rows, LOG_ALPHA, chain.closure))).T
    return _Evidence(rows, xp.where(is_survey, cubics.monotone(values), cubics.spline(values)).T.astype(rows.dtype))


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


def _quantiles(points: AnyArray, weights: AnyArray) -> AnyArray:
    """Return each row's quantiles at the `SCORES`, with each weight spread over the even spacing of the `points`."""
    xp, spacing = namespace(points), points[:, 1:2] - points[:, :1]
    shares, before = _SHARES.astype(points.dtype)[:, None], (xp.cumsum(weights, axis=1) - weights)[:, None]
    cells_below = xp.clip((shares - before) / (weights[:, None] + 1e-20), 0, 1).sum(axis=2)
    return points[:, :1] + spacing * (cells_below - 0.5)


def _widened(boxes: AnyArray, margin: AnyArray) -> AnyArray:
    return boxes + margin * np.array([-1, 1], boxes.dtype)


def _assembled(chain: Chain, rows: AnyArray, table: Approximation, moments: Moments) -> LaplaceTable:
    anchor = None if chain.closure is None else table.anchor
    first, spacing = rows[:, 0], rows[:, 1] - rows[:, 0]
    return LaplaceTable(first, spacing, table.centre, table.coupling, anchor, table.log_scale, *moments)
