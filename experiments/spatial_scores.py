"""Print a model's held-out score on three point patterns, beside the best of spatstat's kernel estimates.

    python experiments/spatial_scores.py --data DIR [--model LogGaussian] [--only NAME] [--whole]

DIR holds redwood.csv, chorley.csv, chorley_window.csv and bei.csv from spatstat.data, each with a column `fold` that
splits it in half. The score is the sum of the log posterior mean at one half's points, less its integral, when the
other half is fitted; the two directions are added. `--whole` times a fit to all of the points instead.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import jaxpp as pp

SPATSTAT = {"redwood": 717.0, "chorley": 872.3, "bei": -21_639.4}
BOXES = {"redwood": [(0, 1), (0, 1)], "bei": [(0, 1000), (0, 500)]}


def read(folder: Path, name: str) -> tuple[pd.DataFrame, object]:
    """Return a pattern's points and its window."""
    window = BOXES.get(name) or shapely.Polygon(pd.read_csv(folder / f"{name}_window.csv").to_numpy())
    return pd.read_csv(folder / f"{name}.csv"), window


def fit(table: pd.DataFrame, window: object, model: str) -> pp.Posterior:
    start = time.perf_counter()
    posterior = pp.fit(pp.Points(table[["x", "y"]], window), getattr(pp, model)())
    seconds, facts = time.perf_counter() - start, posterior.diagnostics
    values = ", ".join(f"{name} {np.round(estimate.mean, 3)}" for name, estimate in posterior.params.items())
    print(
        f"  {len(table):,} points, {posterior.expected_count().mean:,.1f} expected; {values}; "
        f"{facts['num_warmup']:,} + {facts['num_samples'] * facts['thinning']:,} steps, "
        f"{'converged' if facts['converged'] else 'NOT converged'} in {seconds:.0f} s",
        flush=True,
    )
    return posterior


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", choices=["KernelMixture", "LogGaussian"], default="KernelMixture")
    parser.add_argument("--only", choices=SPATSTAT)
    parser.add_argument("--whole", action="store_true")
    options = parser.parse_args()
    for name in [options.only] if options.only else SPATSTAT:
        table, window = read(options.data, name)
        print(name)
        if options.whole:
            fit(table, window, options.model)
            continue
        score = 0.0
        for fold in (0, 1):
            posterior = fit(table[table.fold == fold], window, options.model)
            held_out = table[table.fold != fold][["x", "y"]]
            score += np.log(posterior.intensity(held_out).mean).sum() - posterior.expected_count().mean
        print(f"  score {score:,.1f}; spatstat {SPATSTAT[name]:,.1f}", flush=True)


if __name__ == "__main__":
    main()
