"""The posteriors of the speed table, each posed to jaxpp and to its baseline."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import baselines
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Exponential

import jaxpp as pp

POSITIONS = (np.arange(16) + 0.5) / 16


class Case(NamedTuple):
    """The `watched` functions pick the intensity at 16 points and the hyperparameter, as (chain, draw, quantity)."""

    fit: Callable[[int, int | None, int], pp.Posterior]
    watched: Callable[[pp.Posterior], np.ndarray]
    baseline: Callable[[int], np.ndarray]
    watched_baseline: Callable[[np.ndarray], np.ndarray]


def worst_ess(watched: np.ndarray) -> float:
    return float(effective_sample_size(watched).min())


def load(name: str, folder: Path | None) -> pp.Events:
    if name == "coal":
        return pp.datasets.coal()
    if folder is None:
        return pp.simulate(lambda t: 2 * np.exp(-t / 5) * (5 + 4 * np.cos(t)), (0, 10), replicates=4000)
    return pp.Events(np.loadtxt(folder / "ppi_testdat_n4000.csv", skiprows=1), (0, 10), replicates=4000)


def gamma_chain(name: str, bins: int, folder: Path | None) -> Case:
    data, model = load(name, folder), pp.GammaChain(bins, Exponential(0.1), (0.1, 0.1))
    start, end = data.window
    counts, exposure = data.histogram(np.linspace(0, 1, bins + 1))
    sweeps = max(50_000, 10**7 // bins)
    baselines.library()

    def watched(posterior: pp.Posterior) -> np.ndarray:
        return np.dstack(
            [posterior.intensity(start + (end - start) * POSITIONS).draws, posterior.params["smoothing"].draws]
        )

    return Case(
        lambda chains, draws, seed: pp.fit(data, model, num_chains=chains, num_samples=draws, seed=seed),
        watched,
        lambda seed: baselines.gamma_chain(counts, exposure * (end - start), sweeps, seed=seed),
        lambda draws: draws[None, 2000:, [*(POSITIONS * bins).astype(int), bins]],  # Its first sweeps are warm-up.
    )
