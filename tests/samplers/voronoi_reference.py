"""The Voronoi prior straight from its definition, with dense matrices, sharing no code with the package."""

from typing import NamedTuple

import numpy as np

WIDEST = 24


class Sample(NamedTuple):
    """Padded to WIDEST. On a circle, the first edge may be negative and the last above 1."""

    size: np.ndarray
    sites: np.ndarray
    edges: np.ndarray
    log_levels: np.ndarray

    def at(self, x):
        """The log level at each x: that of the nearest site."""
        closed = np.any(self.edges[:, 0] != 0)
        distance = np.abs(self.sites[:, None] - x[:, None])
        distance = np.minimum(distance, 1 - distance) if closed else distance
        nearest = np.where(np.arange(WIDEST) < self.size[:, None, None], distance, 2).argmin(axis=2)
        return np.take_along_axis(self.log_levels, nearest, 1)

    def overlap(self, low, high):
        """How much of each cell lies in [low, high]."""
        parts = (np.clip(self.edges + turn, low, high) for turn in (-1, 0, 1))
        return sum(np.diff(part, axis=1) for part in parts)


def with_edges(size, sites, log_levels, closed):
    rows, last = np.arange(len(size)), np.take_along_axis(sites, size[:, None] - 1, 1)[:, 0]
    first = (sites[:, 0] + last - 1) / 2 if closed else np.zeros(len(size))
    edges = np.column_stack([first, (sites[:, 1:] + sites[:, :-1]) / 2, rows])
    return Sample(size, sites, np.where(np.arange(WIDEST + 1) >= size[:, None], first[:, None] + 1, edges), log_levels)


def draw_prior(rng, cells, mean, dependence, variance, closed):
    """Draw one step function for each entry of `cells`. `mean` maps sites to their prior means."""
    size = rng.poisson(cells)
    while (empty := size == 0).any():
        size[empty] = rng.poisson(cells[empty])
    used = np.arange(WIDEST) < size[:, None]
    sites = np.where(used, np.sort(np.where(used, rng.uniform(size=used.shape), 2)), 0)
    sample = with_edges(size, sites, np.zeros(used.shape), closed)
    for k in np.unique(size):
        rows, index = size == k, np.arange(k)
        gamma = np.zeros((rows.sum(), k, k))
        gamma[:, index, index] = np.diff(sample.edges[rows])[:, :k]
        gaps = np.diff(sites[rows, :k], prepend=sites[rows, k - 1 : k] - 1)
        for j in range(0 if closed else 1, k):
            gamma[:, j, j - 1] -= dependence * gaps[:, j] / 2
            gamma[:, j - 1, j] -= dependence * gaps[:, j] / 2
        root = np.linalg.cholesky(np.linalg.inv(gamma) * variance[rows, None, None])
        sample.log_levels[rows, :k] = np.einsum("nij,nj->ni", root, rng.normal(size=(rows.sum(), k)))
    return sample._replace(log_levels=np.where(used, sample.log_levels + mean(sites), 0))
