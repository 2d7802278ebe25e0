"""Print the default model's held-out score on three point patterns, beside the best of spatstat's kernel estimates.

    python experiments/spatial_scores.py --data DIR [--only NAME] [--whole]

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


def fit(table: pd.DataFrame, window: object) -> pp.Posterior:
    start = time.perf_counter()
    posterior = pp.fit(pp.Points(table[["x", "y"]], window))
    seconds, facts = time.perf_counter() - start, posterior.diagnostics
    print(
        f"  {len(table):,} points, {posterior.expected_count().mean:,.1f} expected; "
        f"bandwidth {posterior.params['bandwidth'].mean:.3g}, mass {posterior.params['mass'].mean:.3g}, "
        f"{facts['clusters']:.0f} clusters; {facts['sampler']}, {facts.get('atoms') or facts['capacity']} slots, "
        f"{facts['num_warmup']:,} + {facts['num_samples'] * facts['thinning']:,} steps, "
        f"{'converged' if facts['converged'] else 'NOT converged'} in {seconds:.0f} s",
        flush=True,
    )
    return posterior


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", choices=SPATSTAT)
    parser.add_argument("--whole", action="store_true")
    options = parser.parse_args()
    for name in [options.only] if options.only else SPATSTAT:
        table = pd.read_csv(options.data / f"{name}.csv")
        window = BOXES.get(name) or shapely.Polygon(pd.read_csv(options.data / f"{name}_window.csv").to_numpy())
        print(name)
        if options.whole:
            fit(table, window)
            continue
        score = 0.0
        for fold in (0, 1):
            posterior, held_out = fit(table[table.fold == fold], window), table[table.fold != fold][["x", "y"]]
            score += np.log(posterior.intensity(held_out).mean).sum() - posterior.expected_count().mean
        print(f"  score {score:,.1f}; spatstat {SPATSTAT[name]:,.1f}", flush=True)


if __name__ == "__main__":
    main()
