"""Print held-out scores on three point patterns, beside the best of spatstat's kernel estimates.

    python experiments/spatial_scores.py --data DIR [--only NAME] [--doubling]

DIR holds redwood.csv, chorley.csv, chorley_window.csv and bei.csv from spatstat.data, each with a column `fold` that
splits it in half. The score is the sum of the log posterior mean at one half's points, less its integral, when the
other half is fitted; the two directions are added.

With --doubling, it prints how much a point's score gains if `LogGaussian` has twice its default cells along each side.
Both fits then have the same short run, since the noise of a mean lowers its score a little.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import jaxpp as pp

SPATSTAT = {"redwood": 717.0, "chorley": 872.3, "bei": -21_639.4}
BOXES = {"redwood": [(0, 1), (0, 1)], "bei": [(0, 1000), (0, 500)]}
SHORT_RUN = {"num_chains": 2, "num_warmup": 100, "num_samples": 256}


def read(folder: Path, name: str) -> tuple[pd.DataFrame, object]:
    """Return a pattern's points and its window."""
    window = BOXES.get(name) or shapely.Polygon(pd.read_csv(folder / f"{name}_window.csv").to_numpy())
    return pd.read_csv(folder / f"{name}.csv"), window


def halves(table: pd.DataFrame, window: object) -> Iterator[tuple[pp.Points, pd.DataFrame]]:
    """Yield each half as data, with the places of the other."""
    for fold in (0, 1):
        yield pp.Points(table.loc[table.fold == fold, ["x", "y"]], window), table.loc[table.fold != fold, ["x", "y"]]


def scores(posterior: pp.Posterior, held_out: pd.DataFrame) -> np.ndarray:
    """Return the score of each point, which bears an equal part of the integral."""
    return np.log(posterior.intensity(held_out).mean) - posterior.expected_count().mean / len(held_out)


def score(table: pd.DataFrame, window: object, model: object) -> float:
    return sum(scores(pp.fit(data, model), held_out).sum() for data, held_out in halves(table, window))


def print_doubling(folder: Path, names: list[str]) -> None:
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    print("| Pattern | Default cells for each half | Gain a point | Its standard error |\n|---|---|--:|--:|")
    for name in names:
        gains, lattices = [], []
        for data, held_out in halves(*read(folder, name)):
            default = pp.fit(data, pp.LogGaussian(), **SHORT_RUN)
            columns, rows = map(int, default.params["bins"].mean)
            doubled = pp.fit(data, pp.LogGaussian((2 * columns, 2 * rows)), **SHORT_RUN)
            gains.extend(scores(doubled, held_out) - scores(default, held_out))
            lattices.append(f"{columns} x {rows}")
        error = np.std(gains) / len(gains) ** 0.5
        print(f"| {name} | {', '.join(lattices)} | {np.mean(gains):.4f} | {error:.4f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", choices=SPATSTAT)
    parser.add_argument("--doubling", action="store_true")
    options = parser.parse_args()
    names = [options.only] if options.only else list(SPATSTAT)
    if options.doubling:
        return print_doubling(options.data, names)
    print("| Pattern | Points | `LogGaussian()` | `KernelMixture()` | Best of spatstat's kernel estimates |")
    print("|---|--:|--:|--:|--:|")
    for name in names:
        table, window = read(options.data, name)
        found = [score(table, window, model) for model in (pp.LogGaussian(), pp.KernelMixture())] + [SPATSTAT[name]]
        print(f"| {name} | {len(table):,} | {' | '.join(f'{each:,.1f}' for each in found)} |", flush=True)


if __name__ == "__main__":
    main()
