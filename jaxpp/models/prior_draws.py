"""Drawing step functions from the models' priors on the host, straight from their definitions and not by a sampler."""

import numpy as np


def log_gamma(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Draw logs of gamma variates, which for small shapes would themselves underflow."""
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=np.shape(shape)) / shape


def gamma_chain(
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


def voronoi(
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
