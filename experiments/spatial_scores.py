"""Print held-out scores on three point patterns, beside the best of spatstat's kernel estimates.

    python experiments/spatial_scores.py --data DIR [--only NAME]

DIR holds redwood.csv, chorley.csv, chorley_window.csv and bei.csv from spatstat.data, each with a column `fold` that
splits it in half. The score is the sum of the log posterior mean at one half's points, less its integral, when the
other half is fitted; the two directions are added.
"""

import argparse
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


def score(table: pd.DataFrame, window: object, model: object) -> float:
    total = 0.0
    for fold in (0, 1):
        fitted, held_out = table.loc[table.fold == fold, ["x", "y"]], table.loc[table.fold != fold, ["x", "y"]]
        posterior = pp.fit(pp.Points(fitted, window), model)
        total += np.log(posterior.intensity(held_out).mean).sum() - posterior.expected_count().mean
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", choices=SPATSTAT)
    options = parser.parse_args()
    print("| Pattern | Points | `LogGaussian()` | `KernelMixture()` | Best of spatstat's kernel estimates |")
    print("|---|--:|--:|--:|--:|")
    for name in [options.only] if options.only else SPATSTAT:
        table, window = read(options.data, name)
        scores = [score(table, window, model) for model in (pp.LogGaussian(), pp.KernelMixture())] + [SPATSTAT[name]]
        print(f"| {name} | {len(table):,} | {' | '.join(f'{each:,.1f}' for each in scores)} |", flush=True)


if __name__ == "__main__":
    main()
