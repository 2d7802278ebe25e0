"""The posteriors of the speed tables. A case has a run of fixed length, an open-ended one, and a baseline."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Exponential
from scipy.stats import norm

import jaxpp as pp

POSITIONS = (np.arange(16) + 0.5) / 16
SIMULATED = {  # The file, the intensity it was drawn from, the window's end, and the replicates.
    "n4000": ("ppi_testdat_n4000.csv", lambda t: 2 * np.exp(-t / 5) * (5 + 4 * np.cos(t)), 10, 4000),
    "simpson": (
        "ppi_simpson_n500.csv",
        lambda t: norm.pdf(t, 3) / 2 + sum(norm.pdf(t, 2 + j / 2, 0.1) for j in range(5)) / 10,
        6,
        500,
    ),
}


class Contender(NamedTuple):
    run: Callable[[int], Any]  # Takes a seed. This is what is timed.
    watched: Callable[[Any], np.ndarray]  # The intensity at 16 points and the hyperparameters: (chain, draw, quantity).


def worst_ess(watched: np.ndarray) -> float:
    return float(effective_sample_size(watched).min())


def load(name: str, folder: Path | None) -> pp.Events:
    if name == "coal":
        return pp.datasets.coal()
    file, intensity, end, replicates = SIMULATED[name]
    if folder is None:
        return pp.simulate(intensity, (0, end), replicates=replicates)
    return pp.Events(np.loadtxt(folder / file, skiprows=1), (0, end), replicates=replicates)


def fitted(data: pp.Events, model: Any, names: list[str], chains: int, draws: int) -> dict[str, Contender]:
    start, end = data.window

    def watched(posterior: pp.Posterior) -> np.ndarray:
        intensity = posterior.intensity(start + (end - start) * POSITIONS)
        return np.dstack([intensity.draws, *(posterior.params[name].draws for name in names)])

    return {
        "fixed": Contender(lambda seed: pp.fit(data, model, num_chains=chains, num_samples=draws, seed=seed), watched),
        "open": Contender(lambda seed: pp.fit(data, model, num_chains=chains, seed=seed), watched),
    }


def gamma_chain(name: str, bins: int, folder: Path | None) -> dict[str, Contender]:
    data = load(name, folder)
    counts, exposure = data.histogram(np.linspace(0, 1, bins + 1))
    exposure, sweeps = exposure * np.ptp(data.window), max(50_000, 10**7 // bins)
    baselines.library()
    baseline = Contender(
        lambda seed: baselines.gamma_chain(counts, exposure, sweeps, seed=seed),
        lambda draws: draws[None, 2000:, [*(POSITIONS * bins).astype(int), bins]],  # Its first sweeps are warm-up.
    )
    model = pp.GammaChain(bins, Exponential(0.1), (0.1, 0.1))
    return fitted(data, model, ["smoothing"], 64, 2000) | {"baseline": baseline}


def log_gaussian(name: str, bins: int, folder: Path | None) -> dict[str, Contender]:
    data = load(name, folder)
    baseline = fitted(data, pp.GammaChain(bins), ["smoothing"], 64, 2000)["fixed"]
    baseline.run(0)  # Compile it.
    return fitted(data, pp.LogGaussian(bins), ["lengthscale", "amplitude"], 8, 1000) | {"baseline": baseline}
