"""Score GammaChain's default bins and smoothing prior against other choices.

    python experiments/defaults.py [--repeats 6]

The loss is the expected held-out score that a fit gives up against the true intensity (the Kullback-Leibler loss),
averaged over repeats. Every choice sees the same simulated data sets.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jaxpp as pp
from jaxpp.models.binning import fine_count

GRID = (np.arange(4096) + 0.5) / 4096
PLUS_ONE = dist.transforms.AffineTransform(1.0, 1.0, domain=dist.constraints.positive)


def bump(t: np.ndarray, centre: float, sd: float) -> np.ndarray:
    return np.exp(-0.5 * ((t - centre) / sd) ** 2) / sd


SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "flat": np.ones_like,
    "trend": lambda t: np.exp(-2 * t),
    "wave": lambda t: 1.5 + np.sin(4 * np.pi * t),
    "oscillating": lambda t: np.exp(-2 * t) * (5 + 4 * np.cos(10 * t)),
    "claw": lambda t: 5 * bump(t, 0.5, 1 / 6) + sum(bump(t, (4 + j) / 12, 1 / 60) for j in range(5)),
    "step": lambda t: 1 + 2.0 * (t < 0.37),
    "peak": lambda t: 9 + 0.4 * bump(t, 0.61, 0.004),
    "daytime": lambda t: 0.05 + bump(t, 0.35, 0.06) + bump(t, 0.65, 0.08),
}


def choices(events: int) -> dict[str, pp.GammaChain]:
    bins = fine_count(events)
    models = {"The default": pp.GammaChain(), "The paper's": pp.GammaChain("rule", dist.Exponential(0.1))}
    for name, other in (("Half the bins", bins // 2), ("Twice the bins", 2 * bins)):
        models[name] = pp.GammaChain(other)
    for centre, spread in ((0.25, 1.5), (2, 1.5), (0.5, 1), (0.5, 2)):
        prior = dist.TransformedDistribution(dist.LogNormal(np.log(centre * bins), float(spread)), PLUS_ONE)
        models[f"Prior median {centre} x bins, log sd {spread}"] = pp.GammaChain(bins, prior)
    return models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=6)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", pp.ConvergenceWarning)  # Short runs are enough for a posterior mean.
    rows = []
    for seed, (size, name, _) in enumerate(itertools.product((50, 200, 2000), SHAPES, range(repeats))):
        scale = size / SHAPES[name](GRID).mean()
        truth = scale * SHAPES[name](GRID)
        data = pp.simulate(lambda t, name=name, scale=scale: scale * SHAPES[name](t), (0, 1), seed=seed)
        for choice, model in choices(len(data)).items():
            mean = pp.fit(data, model, num_samples=32).intensity(GRID).mean
            rows.append((choice, size, name, np.mean(truth * np.log(truth / mean) - truth + mean)))
    losses = pd.DataFrame(rows, columns=["choice", "events", "shape", "loss"])
    print("| Choice | 50 events | 200 | 2,000 |\n|---|--:|--:|--:|")
    for choice, row in losses.pivot_table("loss", "choice", "events", sort=False).iterrows():
        print(f"| {choice} | {' | '.join(f'{loss:.2f}' for loss in row)} |")


if __name__ == "__main__":
    main()
