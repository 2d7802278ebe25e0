"""Print the speed tables: worst effective samples a second, beside the papers' samplers in C.

    python experiments/benchmarks/speed.py [--data DIR] [--repeats 3] [--only TEXT]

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

# A function in cases.py, and its arguments.
AGAINST_C = {
    "GammaChain, coal, 48 bins": ("gamma_chain", "coal", 48),
    "GammaChain, n4000, 200 bins": ("gamma_chain", "n4000", 200),
    "GammaChain, n4000, 1000 bins": ("gamma_chain", "n4000", 1000),
    "VoronoiSteps, coal": ("voronoi_steps", "coal", 1000),
    "VoronoiSteps, Data 1": ("voronoi_steps", "data 1", 3000),
}
AGAINST_GAMMA_CHAIN = {
    "LogGaussian, coal, 48 bins": ("log_gaussian", "coal", 48),
    "LogGaussian, simpson, 50 bins": ("log_gaussian", "simpson", 50),
}


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def measure(name: str, folder: Path | None, repeats: int, cores: int) -> dict[str, float]:
    """Run one row in this process. Imports come after pinning, since libraries size their threads at import."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import cases

    maker, *arguments = (AGAINST_C | AGAINST_GAMMA_CHAIN)[name]
    case = getattr(cases, maker)(*arguments, folder)
    result = {"first": timed(case["fixed"].run, 0)[0]}
    runs: dict[str, list[float]] = {}
    for seed in range(1, repeats + 1):
        for kind in case if cores == 1 else ["fixed"]:
            seconds, output = timed(case[kind].run, seed)
            runs.setdefault(kind, []).append(cases.worst_ess(case[kind].watched(output)) / seconds)
            runs.setdefault(f"{kind} seconds", []).append(seconds)
            del output
    return result | {kind: statistics.median(values) for kind, values in runs.items()}


def in_process(name: str, options: argparse.Namespace, cores: int) -> dict[str, float]:
    command = [sys.executable, __file__, "--case", name, "--cores", str(cores), "--repeats", str(options.repeats)]
    command += ["--data", str(options.data)] if options.data else []
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def print_table(names: list[str], baseline: str, options: argparse.Namespace) -> None:
    print(f"\n| Posterior | ESS/s | {baseline} ESS/s | Ratio | Open-ended | First call | Later calls | Two cores |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in names:
        one = in_process(name, options, 1)
        two = in_process(name, options, 2)["fixed seconds"] if len(os.sched_getaffinity(0)) > 1 else float("nan")
        ratios = " | ".join(f"{one[kind] / one['baseline']:.3g}" for kind in ("fixed", "open"))
        times = f"{one['first']:.1f} s | {one['fixed seconds']:.2f} s | {one['fixed seconds'] / two:.2f}x"
        print(f"| {name} | {one['fixed']:,.0f} | {one['baseline']:,.0f} | {ratios} | {times} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with the ppi_*.csv files (default: simulate their like)")
    parser.add_argument("--repeats", type=int, default=3, help="figures are medians over this many runs")
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    parser.add_argument("--cores", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measure(options.case, options.data, options.repeats, options.cores)))
        return
    print(f"n4000 and simpson are {'read from files' if options.data else 'simulated'}.")
    for rows, baseline in ((AGAINST_C, "C"), (AGAINST_GAMMA_CHAIN, "GammaChain")):
        if names := [name for name in rows if options.only in name]:
            print_table(names, baseline, options)


if __name__ == "__main__":
    main()
