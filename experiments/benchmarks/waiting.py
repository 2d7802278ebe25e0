"""Time whole default calls, each in a new process with no cache, pinned to one core.

    python experiments/benchmarks/waiting.py --data DIR [--release DIR] [CASE ...]

`--data` holds redwood.csv, chorley.csv, chorley_window.csv, bei.csv and flchain.csv. `--release` is a checkout of
another version, whose runs take turns with ours. Needs Linux, to pin.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp

SQUARE = [(0, 1), (0, 1)]


def pattern(name: str, window: object, folder: Path) -> pp.Points:
    import shapely

    window = window or shapely.Polygon(pd.read_csv(folder / f"{name}_window.csv").to_numpy())
    return pp.Points(pd.read_csv(folder / f"{name}.csv")[["x", "y"]], window)


def flchain(folder: Path) -> pp.Survival:
    table = pd.read_csv(folder / "flchain.csv")
    return pp.Survival(table["futime"], table["death"], table.drop(columns=["futime", "death"]))


class Case(NamedTuple):
    title: str
    data: Callable[[Path], Any]
    model: str | None = None  # if not the default


def daily_counts(_: Path) -> pp.Events:
    return pp.Events.from_counts(np.random.default_rng(0).poisson(20, 365), np.arange(366))


bei = functools.partial(pattern, "bei", [(0, 1000), (0, 500)])
CASES = {
    "coal": Case("Event times: coal, 191 events", lambda _: pp.datasets.coal()),
    "counts": Case("Counts: 365 days", daily_counts),
    "veteran": Case("Survival: veteran, 137 subjects", lambda _: pp.datasets.veteran()),
    "flchain": Case("Survival: flchain, 7,874 subjects", flchain),
    "flchain-chain": Case("The same under `GammaChain`", flchain, "GammaChain"),
    "cgd": Case("Recurrent events: cgd, 128 subjects", lambda _: pp.datasets.cgd()),
    "bladder": Case("Panel counts: bladder, 116 subjects", lambda _: pp.datasets.bladder()),
    "uniform": Case("Points: 300 uniform", lambda _: pp.Points(np.random.default_rng(0).random((300, 2)), SQUARE)),
    "redwood": Case("Points: redwood, 195", functools.partial(pattern, "redwood", SQUARE)),
    "chorley": Case("Points: chorley, 1,036 in a polygon", functools.partial(pattern, "chorley", None)),
    "bei": Case("Points: bei, 3,604", bei),
    "bei-field": Case("The same under `LogGaussian`", bei, "LogGaussian"),
}


def fit_twice(case: Case, options: argparse.Namespace) -> None:
    """Print the seconds of each fit, and then whether both converged."""
    data, model, converged = case.data(options.data), case.model and getattr(pp, case.model)(), True
    for seed in (options.seed, options.seed + 1):
        start = time.perf_counter()
        converged &= pp.fit(data, model, seed=seed).diagnostics["converged"]
        print(time.perf_counter() - start)
    print(converged)


def in_new_process(name: str, package: Path | None, options: argparse.Namespace) -> str:
    """Return the cells of a row. Python runs outside the checkout, so that `package` decides which jaxpp it imports."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"PYTHONPATH": str(package.resolve())} if package else {}
    command = [sys.executable, Path(__file__).resolve(), name, "--here", "--data", options.data.resolve()]
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output([*command, f"--seed={options.seed}"], env=environment, cwd=folder, text=True)
    first, later, converged = printed.split()
    return f"{float(first):.1f} s | {float(later):.1f} s | {'yes' if converged == 'True' else 'NO'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)} (default: all)")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # The new processes inherit this.
    warnings.simplefilter("ignore")
    if options.here:
        fit_twice(CASES[options.cases[0]], options)
        return
    packages = [None, options.release] if options.release else [None]
    print("| Data |" + " First call | Later call | Converged |" * len(packages))
    print("|---|" + "--:|--:|---|" * len(packages))
    for name in options.cases or CASES:
        cells = " | ".join(in_new_process(name, package, options) for package in packages)
        print(f"| {CASES[name].title} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
