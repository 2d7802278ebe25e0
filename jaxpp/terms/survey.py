"""The approximate posterior of one or two hyperparameters, on a grid that closes in on its mass."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpp.hyperparameters import tabulate_prior
from jaxpp.numerics.priors import Distribution

_NEGLIGIBLE = 10.0  # Log densities this far under the highest are taken to hold no mass.
_AT_SIDE = 0.03  # of the highest density, from which the mass is taken to go on beyond a side of the grid
_LONGEST_MOVE = 1.5  # of an unconstrained hyperparameter, between one expansion and the next


class Survey:
    """It works in unconstrained coordinates. The grid has `sides` points along each."""

    def __init__(self, priors: Sequence[Distribution], sides: Sequence[int]) -> None:
        self._tables, self._sides = [*map(tabulate_prior, priors)], sides
        self._box = np.array([table.span(_NEGLIGIBLE) for table in self._tables])
        self.mean, self.covariance = np.array([table.mode for table in self._tables]), np.eye(len(priors))
        self._guess = self.mean
        self._marginals: list[tuple[np.ndarray, np.ndarray]] = []  # of each: the grid's line, and the weights along it

    def start_at(self, mean: np.ndarray, sd: np.ndarray) -> None:
        """Lay the first grid over an earlier estimate, and not over the whole prior."""
        self._guess, self._box = mean, np.clip(mean[:, None] + (1 + 5 * sd[:, None]) * [-1, 1], -60, 60)

    @property
    def values(self) -> list[float]:
        """The hyperparameters, on their way to their mean."""
        return [table.value(free) for table, free in zip(self._tables, self._guess, strict=True)]

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return a row for each hyperparameter. Each point of the grid stands for the stretch around it."""
        rows = []
        for line, weights in self._marginals:
            edges = np.append(line, 2 * line[-1] - line[-2]) - (line[1] - line[0]) / 2
            rows.append(np.interp(probabilities, np.append(0, np.cumsum(weights)) / weights.sum(), edges))
        return np.array(rows)

    def refine(self, log_evidence: Callable[[list[np.ndarray]], np.ndarray]) -> bool:
        """Find the posterior on the grid, and lay the next grid over that. Returns whether it has settled."""
        lines = [np.linspace(low, high, side) for (low, high), side in zip(self._box, self._sides, strict=True)]
        points = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1))
        log_density = log_evidence([table.value(line) for table, line in zip(self._tables, lines, strict=True)]).ravel()
        log_density += sum(table.log_density(free) for table, free in zip(self._tables, points, strict=True))
        log_density = np.where(np.isfinite(log_density), log_density, -1e300)
        weights, spacing = np.exp(log_density - log_density.max()), np.array([line[1] - line[0] for line in lines])
        on_grid = weights.reshape(self._sides)
        self._marginals = [
            (line, np.moveaxis(on_grid, axis, 0).reshape(len(line), -1).sum(axis=1)) for axis, line in enumerate(lines)
        ]
        mean = points @ weights / weights.sum()
        covariance = np.atleast_2d(np.cov(points, aweights=weights, ddof=0))
        resolved = spacing < 1.7 * np.sqrt(np.diag(covariance))
        covariance += np.diag(np.where(resolved, 1e-4, 1 / 12) * spacing**2)

        bulk = points[:, _bulk(log_density.reshape(self._sides)).ravel()]
        ends, widths = np.column_stack([bulk.min(axis=1), bulk.max(axis=1)]), np.diff(self._box)
        goes_on = (points[:, None, weights > _AT_SIDE] == self._box[..., None]).any(axis=2)
        self._box = np.clip(ends + np.where(goes_on, widths, spacing[:, None] / 2) * [-1, 1], -60, 60)
        moved = (mean - self._guess) @ np.linalg.solve(covariance, mean - self._guess)
        self._guess = self._guess + np.clip(mean - self._guess, -_LONGEST_MOVE, _LONGEST_MOVE)
        self.mean, self.covariance = mean, covariance
        return bool(resolved.all() and not goes_on.any() and moved < 0.25)


def _bulk(log_density: np.ndarray) -> np.ndarray:
    """Mark the places on a grid that hold mass.

    Two hyperparameters may be so correlated that their mass is a diagonal ridge. If that crosses at most two rows of
    the grid, it also runs unseen between those and their neighbours. So each neighbouring row's own peak is marked too.
    """
    held = log_density > log_density.max() - _NEGLIGIBLE
    if held.ndim == 1 or held.any(axis=1).sum() > 2:
        return held
    beside = np.convolve(held.any(axis=1), np.ones(3), "same") > 0
    return held | (beside[:, None] & (log_density > log_density.max(axis=1, keepdims=True) - _NEGLIGIBLE))
