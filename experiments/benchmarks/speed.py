"""Print the speed table: worst effective samples a second, beside the papers' samplers in C.

    python experiments/benchmarks/speed.py [--data DIR] [--repeats 5]

Each row is measured in fresh processes: one pinned to one core, which runs jaxpp and the baseline in turn, and one
pinned to two. Needs Linux, to pin, and a C compiler.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

CHAINS, DRAWS = 64, 2000
CASES = {"coal, 48 bins": ("coal", 48), "n4000, 200 bins": ("n4000", 200), "n4000, 1000 bins": ("n4000", 1000)}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def measure(case: str, folder: Path | None, repeats: int, cores: int) -> dict[str, float]:
    """Run one row in this process. Imports come after pinning, since libraries size their threads at import."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import cases

    problem = cases.gamma_chain(*CASES[case], folder)
    first, _ = timed(lambda: problem.fit(CHAINS, DRAWS, 0))
    runs: dict[str, list[float]] = {"seconds": [], "ours": [], "open": [], "baseline": []}
    for seed in range(1, repeats + 1):
        seconds, posterior = timed(lambda seed=seed: problem.fit(CHAINS, DRAWS, seed))
        runs["seconds"].append(seconds)
        runs["ours"].append(cases.worst_ess(problem.watched(posterior)) / seconds)
        del posterior
        if cores == 1:
            seconds, posterior = timed(lambda seed=seed: problem.fit(CHAINS, None, seed))
            runs["open"].append(cases.worst_ess(problem.watched(posterior)) / seconds)
            del posterior
            seconds, draws = timed(lambda seed=seed: problem.baseline(seed))
            runs["baseline"].append(cases.worst_ess(problem.watched_baseline(draws)) / seconds)
            del draws
    return {"first": first} | {name: statistics.median(values) for name, values in runs.items() if values}


def in_process(case: str, options: argparse.Namespace, cores: int) -> dict[str, float]:
    command = [sys.executable, __file__, "--case", case, "--cores", str(cores), "--repeats", str(options.repeats)]
    command += ["--data", str(options.data)] if options.data else []
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with ppi_testdat_n4000.csv (default: simulate its like)")
    parser.add_argument("--repeats", type=int, default=5, help="figures are medians over this many runs")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    parser.add_argument("--cores", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measure(options.case, options.data, options.repeats, options.cores)))
        return
    print(f"{CHAINS} chains of {DRAWS:,} draws; n4000 is {'from the file' if options.data else 'simulated'}.\n")
    print(
        "| Posterior | jaxpp ESS/s | C ESS/s | Ratio | Ratio, open-ended run | First call | Later calls | Two cores |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    ratios = []
    for case in CASES:
        one = in_process(case, options, 1)
        two = in_process(case, options, 2) if len(os.sched_getaffinity(0)) > 1 else {"seconds": float("nan")}
        ratios.append((one["ours"] / one["baseline"], one["open"] / one["baseline"]))
        print(
            f"| {case} | {one['ours']:,.0f} | {one['baseline']:,.0f} | {ratios[-1][0]:.1f} | {ratios[-1][1]:.1f} "
            f"| {one['first']:.1f} s | {one['seconds']:.2f} s | {one['seconds'] / two['seconds']:.2f}x |",
            flush=True,
        )
    fixed, open_ended = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print(f"| Geometric mean | | | {fixed:.1f} | {open_ended:.1f} | | | |")


if __name__ == "__main__":
    main()
