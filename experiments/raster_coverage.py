"""Print how often a map's 95% intervals hold the coefficients of a raster, when there is a spatial field as well.

    python experiments/raster_coverage.py [--repeats 100] [--data DIR]

One covariate is smooth, and so is hard to tell from the field. The other changes from pixel to pixel, more finely than
the lattice. The field is a sum of random Gaussian bumps, which is not the prior's kind. The model is `LogGaussian()`.
With `--data`, it then fits bei with next to no field, beside the exact Poisson regression in reference.json.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import jaxpp as pp

PIXELS, POINTS, THETA = 96, 400, {"smooth": 0.5, "rough": -0.4}


def field(width: float, rng: np.random.Generator) -> np.ndarray:
    """Blur noise over twice the window, so that opposite edges are unrelated. The result has an sd near 1."""
    blurred = gaussian_filter(rng.normal(size=(2 * PIXELS, 2 * PIXELS)), width * PIXELS, mode="wrap")
    return blurred[:PIXELS, :PIXELS] / blurred.std()


def simulate(seed: int) -> pp.Points:
    rng = np.random.default_rng(seed)
    covariates = {"smooth": field(0.1, rng), "rough": field(0.005, rng)}
    rates = np.exp(0.7 * field(0.08, rng) + sum(THETA[name] * values for name, values in covariates.items())).ravel()
    corners = np.indices((PIXELS, PIXELS)).reshape(2, -1).T
    xy = corners.repeat(rng.poisson(POINTS * rates / rates.sum()), axis=0)
    raster = pd.DataFrame((corners + 0.5) / PIXELS, columns=["x", "y"])
    raster = raster.assign(**{name: values.ravel() for name, values in covariates.items()})
    return pp.Points((xy + rng.random(xy.shape)) / PIXELS, [(0, 1), (0, 1)], raster=raster)


def print_coverage(repeats: int) -> None:
    def held(posterior: pp.Posterior, name: str) -> float:
        return float(posterior.coefficients["lower"][name] <= THETA[name] <= posterior.coefficients["upper"][name])

    metrics = {name: lambda posterior, name=name: held(posterior, name) for name in THETA}
    metrics |= {f"{name} mean": lambda posterior, name=name: posterior.coefficients["mean"][name] for name in THETA}
    table = pp.study(simulate, {"map": pp.LogGaussian()}, metrics, repeats=repeats, num_chains=2, num_samples=200)
    for name, truth in THETA.items():
        estimates = table[f"{name} mean"]
        print(f"{name}: truth {truth}, mean {estimates.mean():.3f}, sd {estimates.std():.3f}, ", end="")
        print(f"covered in {table[name].sum():.0f} of {table[name].count()}", flush=True)


def print_bei(folder: Path) -> None:
    exact = json.loads((folder / "reference.json").read_text(encoding="utf-8"))["bei_ppm"]["exact_pixel"]
    xy, raster = pd.read_csv(folder / "bei.csv")[["x", "y"]], pd.read_csv(folder / "bei_covariates.csv")
    posterior = pp.fit(pp.Points(xy, [(0, 1000), (0, 500)], raster=raster), pp.LogGaussian(amplitude=1e-4))
    print(posterior, posterior.coefficients[["mean", "sd"]], exact, sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    if options.repeats:
        print_coverage(options.repeats)
    if options.data:
        print_bei(options.data)


if __name__ == "__main__":
    main()
