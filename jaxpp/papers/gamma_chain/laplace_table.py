"""Tabulates the Laplace approximation: finds where the smoothing's posterior lies, and the levels there.

Data sets with the same bins and prior are worked on together, along a first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpp.hyperparameters import constrain_rows
from jaxpp.numerics import cubics
from jaxpp.numerics.arrays import pad
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.papers.gamma_chain.closure import LOG_ALPHA, closure_table
from jaxpp.papers.gamma_chain.laplace import Approximation, Chain, approximate
from jaxpp.papers.gamma_chain.whitening import LaplaceTable

_SURVEY = np.arange(-5.0, 24.0, 2.0)  # log alpha
_ROWS = 16
_LOG_DROP = 8.0  # Log densities this far under the highest are taken to hold no mass.
_BINS_AT_ONCE = 1024  # of all the data sets that are worked on together, so that their arrays stay in the cache


class _Evidence(NamedTuple):
    """Each data set's log evidence as a function of log alpha: a cubic between each two of its evenly spaced knots."""

    knots: np.ndarray  # (data sets, knots)
    cubics: np.ndarray  # (4, knots - 1, data sets) the highest power first, in steps from the left knot

    def at(self, sets: np.ndarray, log_alpha: np.ndarray) -> np.ndarray:
        """Evaluate these data sets at their rows of `log_alpha`. It is flat above the knots, and straight below."""
        knots, pieces = self.knots[sets], self.cubics.shape[1]
        steps = np.nan_to_num((log_alpha - knots[:, :1]) / (knots[:, 1:2] - knots[:, :1]))
        inside = np.clip(steps, 0, pieces)
        piece = np.minimum(inside.astype(int), pieces - 1)
        cubic, square, slope, level = self.cubics.reshape(4, -1).take(piece * len(self.knots) + sets[:, None], axis=1)
        share, first_slope = inside - piece, np.maximum(self.cubics[2, 0, sets, None], 0)
        return level + share * (slope + share * (square + share * cubic)) + first_slope * np.minimum(steps, 0)


class _Grid(NamedTuple):
    """Points over the bulk of each data set's approximate posterior of the smoothing."""

    free: np.ndarray  # (data sets, learned, points)
    log_alpha: np.ndarray  # (data sets, points)
    log_density: np.ndarray  # (data sets, points) at most 0

    def span(self, values: np.ndarray, log_drop: float) -> np.ndarray:
        """Return (data sets, rows, 2): the range of each row of `values` within `log_drop` of the mode."""
        inside = (self.log_density > -log_drop)[:, None]
        return np.stack([np.where(inside, values, np.inf).min(2), np.where(inside, values, -np.inf).max(2)], axis=2)


def laplace_tables(chain: Chain, smoothing: tuple[Hyperparameter, ...], capacity: int) -> list[LaplaceTable]:
    """Approximate each data set's posterior. Unequal shapes are stood in for by their harmonic mean."""
    sets, bins = chain.counts.shape
    parts = np.array_split(np.arange(sets), -(-sets // max(1, _BINS_AT_ONCE // bins)))
    return [table for part in parts for table in _tables(chain.select(part), smoothing, capacity)]


def _tables(chain: Chain, smoothing: tuple[Hyperparameter, ...], capacity: int) -> list[LaplaceTable]:
    sets, learned = len(chain.counts), sum(map(is_learned, smoothing))
    if not learned:
        rows = np.tile(np.log(len(smoothing) / np.sum(1 / np.array(smoothing))) + np.array([0.0, 1.0]), (sets, 1))
        table = approximate(chain, np.clip(rows, -20, 30))
        return _assemble(chain, rows, table, np.empty((sets, 0)), np.empty((sets, 0, 0)), capacity)

    surveyed = np.tile(_SURVEY, (sets, 1))
    survey = approximate(chain, surveyed)
    # Between rows this far apart, a spline could invent a peak; a monotone interpolant cannot.
    rough = _interpolated(cubics.monotone, chain, surveyed, survey)
    grid = _locate(smoothing, rough, np.tile([-30.0, 30.0], (sets, learned, 1)))
    lowest, highest = np.clip(grid.span(grid.log_alpha[:, None], _LOG_DROP)[:, 0], _SURVEY[0], _SURVEY[-1]).T
    rows = np.linspace(lowest - 1.5, highest + 1.5, _ROWS, axis=1)
    table = approximate(chain, rows, _between_rows(survey.mode, rows))

    exact = _interpolated(cubics.spline, chain, rows, table)
    grid = _locate(smoothing, exact, grid.span(grid.free, 2 * _LOG_DROP) + np.array([-2, 2]))
    weights = np.exp(grid.log_density)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(grid.free * weights[:, None], axis=2)
    centred = grid.free - mean[..., None]
    covariance = np.sum(centred[:, None] * (centred * weights[:, None])[:, :, None], axis=3) + 1e-12 * np.eye(learned)
    return _assemble(chain, rows, table, mean, np.linalg.cholesky(covariance), capacity)


def _interpolated(
    kind: Callable[[np.ndarray], np.ndarray], chain: Chain, rows: np.ndarray, table: Approximation
) -> _Evidence:
    closure = np.interp(rows, LOG_ALPHA, closure_table(chain.counts.shape[1])) if chain.closed else 0
    return _Evidence(rows, kind((table.log_evidence - closure).T))


def _between_rows(modes: np.ndarray, log_alpha: np.ndarray) -> np.ndarray:
    """Interpolate the survey's modes, as a start for Newton's method."""
    steps = np.interp(log_alpha, _SURVEY, np.arange(len(_SURVEY)))
    row, sets = np.minimum(steps.astype(int), len(_SURVEY) - 2), np.arange(len(modes))[:, None]
    return modes[sets, row] + (steps - row)[..., None] * (modes[sets, row + 1] - modes[sets, row])


def _locate(smoothing: tuple[Hyperparameter, ...], evidence: _Evidence, boxes: np.ndarray) -> _Grid:
    """Narrow each data set's box, a (low, high) row for each learned shape, until a grid resolves the posterior."""
    (sets, learned, _), boxes = boxes.shape, boxes.copy()
    side = 256 if learned == 1 else 96
    shares = np.indices([side] * learned).reshape(learned, -1) / (side - 1)
    found = _Grid(np.empty((sets, *shares.shape)), *np.empty((2, sets, shares.shape[1])))
    waiting = np.arange(sets)
    for _ in range(10):
        widths = np.diff(boxes[waiting])
        free = boxes[waiting, :, :1] + widths * shares
        values, log_prior = constrain_rows(smoothing, free.swapaxes(1, 2).reshape(-1, learned))
        with np.errstate(all="ignore"):
            log_alpha = -np.log(np.mean(1 / values.T, axis=0)).reshape(len(waiting), -1)
            log_density = log_prior.reshape(log_alpha.shape) + evidence.at(waiting, log_alpha)
        log_density[~np.isfinite(log_density)] = -np.inf
        if np.any((peaks := log_density.max(axis=1, keepdims=True)) == -np.inf):
            raise ValueError("The prior on smoothing has no finite density anywhere. Check its parameters.")
        grid, spacing = _Grid(free, log_alpha, log_density - peaks), widths / (side - 1)
        for whole, latest in zip(found, grid, strict=True):
            whole[waiting] = latest
        boxes[waiting] = grid.span(free, 2 * _LOG_DROP) + spacing * [-1, 1]
        if not len(waiting := waiting[np.any(np.diff(boxes[waiting]) <= 24 * spacing, axis=(1, 2))]):
            break
    return found


def _assemble(
    chain: Chain, rows: np.ndarray, table: Approximation, mean: np.ndarray, root: np.ndarray, capacity: int
) -> list[LaplaceTable]:
    centre, coupling, log_scale = (pad(each, capacity) for each in (table.centre, table.coupling, table.log_scale))
    anchor, inverse_root = pad(table.anchor, capacity) if chain.closed else None, np.linalg.inv(root)
    return [
        LaplaceTable(
            start=rows[index, 0],
            spacing=rows[index, 1] - rows[index, 0],
            centre=centre[index],
            coupling=coupling[index],
            anchor=None if anchor is None else anchor[index],
            log_scale=log_scale[index],
            mean=mean[index],
            root=root[index],
            inverse_root=inverse_root[index],
        )
        for index in range(len(rows))
    ]
