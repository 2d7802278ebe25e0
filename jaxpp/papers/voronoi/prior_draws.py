"""Drawing a step function from the prior on the host, straight from its definition and not by a sampler."""

import numpy as np


def draw_steps(
    rng: np.random.Generator, prior: np.ndarray, trend: np.ndarray, *, closed: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the edges on [0, 1], the log levels between them, and the number of cells."""
    cells, mean, dependence, variance = prior
    first_arrival = -np.log1p(rng.random() * np.expm1(-cells))
    sites = np.sort(rng.random(1 + rng.poisson(max(cells - first_arrival, 0))))
    start = (sites[0] + sites[-1] - 1) / 2 if closed else 0.0
    edges = np.concatenate([[start], (sites[1:] + sites[:-1]) / 2, [start + 1]])
    links = dependence * np.diff(sites, prepend=sites[-1] - 1 if closed else sites[0]) / 2
    before = links[:, None] * np.roll(np.eye(len(sites)), -1, axis=1)
    root = np.linalg.cholesky((np.diag(np.diff(edges)) - before - before.T) / variance)
    log_levels = (
        mean
        + np.interp(sites, np.linspace(0, 1, len(trend)), trend)
        + np.linalg.solve(root.T, rng.normal(size=len(sites)))
    )
    if closed:
        edges, log_levels = (
            np.concatenate([edges[-2:-1] - 1, edges, edges[1:2] + 1]),
            log_levels[[-1, *range(len(sites)), 0]],
        )
    return np.clip(edges, 0, 1), log_levels, len(sites)
