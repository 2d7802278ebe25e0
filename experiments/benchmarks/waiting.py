"""Time whole default calls, each in a new process with no cache, pinned to one core.

    python experiments/benchmarks/waiting.py answers --data DIR [--release DIR] [CASE ...]
    python experiments/benchmarks/waiting.py demo --release DIR
    python experiments/benchmarks/waiting.py ess --data DIR --release DIR

`--data` holds redwood.csv, chorley.csv, chorley_window.csv, bei.csv and flchain.csv, and `--release` is a checkout of
the release, whose runs take turns with ours. `answers` times a first and a second fit until they have converged, `demo`
the command with its cache, and `ess` the default mixture's worst ESS a second on flchain. Needs Linux, to pin.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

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


CASES: dict[str, Callable[[Path], Any]] = {
    "coal": lambda _: pp.datasets.coal(),
    "counts": lambda _: pp.Events.from_counts(np.random.default_rng(0).poisson(20, 365), np.arange(366)),
    "veteran": lambda _: pp.datasets.veteran(),
    "flchain": flchain,
    "cgd": lambda _: pp.datasets.cgd(),
    "bladder": lambda _: pp.datasets.bladder(),
    "uniform": lambda _: pp.Points(np.random.default_rng(0).random((300, 2)), SQUARE),
    "redwood": functools.partial(pattern, "redwood", SQUARE),
    "chorley": functools.partial(pattern, "chorley", None),
    "bei": functools.partial(pattern, "bei", [(0, 1000), (0, 500)]),
}


def in_new_process(arguments: list[object], release: Path | None, **variables: str) -> str:
    """Run Python outside the checkout, so that only `release` decides which jaxpp it imports."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name} | variables
    environment |= {"PYTHONPATH": str(release.resolve())} if release else {}
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([sys.executable, *map(str, arguments)], env=environment, cwd=folder, text=True)


def fits(options: argparse.Namespace) -> None:
    """Print the seconds of each fit, and then whether all converged."""
    data, converged = CASES[options.cases[0]](options.data), True
    for seed in range(options.seed, options.seed + options.calls):
        start = time.perf_counter()
        converged &= pp.fit(data, seed=seed).diagnostics["converged"]
        print(time.perf_counter() - start)
    print(converged)


def answers(options: argparse.Namespace) -> None:
    print("| Data | First call | Later call | Converged | The release's first | Ratio |\n|---|--:|--:|---|--:|--:|")
    for name in options.cases or CASES:
        command = [Path(__file__).resolve(), "fits", name, "--data", options.data.resolve(), "--seed", options.seed]
        ours, theirs = [], []
        for _ in range(options.repeats):
            ours.append(in_new_process([*command, "--calls", 2], None).split())
            theirs += [float(in_new_process(command, options.release).split()[0])] if options.release else []
        first, later = (statistics.median(float(each[call]) for each in ours) for call in (0, 1))
        row = f"| {name} | {first:.1f} s | {later:.1f} s | {ours[0][2]} |"
        if theirs:
            row += f" {statistics.median(theirs):.1f} s | {statistics.median(theirs) / first:.2f} |"
        print(row, flush=True)


def demo(options: argparse.Namespace) -> None:
    """Python keeps its bytecode, as it does in any installation. The figures are medians of five turns."""
    seconds: dict[Path | None, list[float]] = {None: [], options.release: []}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(6):
            for index, release in enumerate(seconds):
                caches = {"XDG_CACHE_HOME": f"{folder}/{index}", "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
                start = time.perf_counter()
                in_new_process(["-m", "jaxpp", "demo"], release, PYTHONDONTWRITEBYTECODE="", **caches)
                seconds[release].append(time.perf_counter() - start)
    ours, theirs = (statistics.median(each[1:]) for each in seconds.values())
    print(f"The second demo takes {ours:.2f} s, and the release's {theirs:.2f} s. The ratio is {theirs / ours:.2f}.")


def one_ess(options: argparse.Namespace) -> None:
    """Print the worst ESS a second of the calls after the first."""
    from numpyro.diagnostics import effective_sample_size

    data, rates = flchain(options.data), []
    for seed in range(1 + options.calls):
        start = time.perf_counter()
        posterior = pp.fit(data, num_chains=4, num_samples=512, seed=seed)
        seconds = time.perf_counter() - start
        curve = posterior.intensity(data.window[1] * (np.arange(16) + 0.5) / 16).draws
        watched = np.dstack([curve, *(each.draws for each in posterior.params.values())])
        rates.append(effective_sample_size(watched).min() / seconds)
    print(statistics.median(rates[1:]))


def ess(options: argparse.Namespace) -> None:
    command = [Path(__file__).resolve(), "one_ess", "--data", options.data.resolve(), "--calls", options.calls]
    ours, theirs = (float(in_new_process(command, release)) for release in (None, options.release))
    print(f"The worst ESS a second is {ours:.0f}, and the release's {theirs:.1f}. The ratio is {ours / theirs:.1f}.")


def main() -> None:
    tasks = {each.__name__: each for each in (answers, demo, ess, fits, one_ess)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)} (default: all)")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--calls", type=int, default=1, help="in one process; for `ess`, after the first")
    parser.add_argument("--repeats", type=int, default=1, help="`answers` gives medians over this many processes")
    options = parser.parse_intermixed_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # The new processes inherit this.
    warnings.simplefilter("ignore")
    tasks[options.task](options)


if __name__ == "__main__":
    main()
