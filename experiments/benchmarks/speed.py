"""Print the speed tables: worst effective samples a second, beside the papers' samplers in C.

    python experiments/benchmarks/speed.py [--data DIR] [--repeats 5] [--only TEXT]

Each row is measured in fresh processes: one pinned to one core, which runs jaxpp and the baseline in turn, and one
pinned to two. They take turns, so that a change in the machine's load hits both.
Needs Linux, to pin, and a C compiler.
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
    "KernelMixture, blocked, redwood": ("square_blocked",),
    "ShrinkageMixture, urn, circle": ("circle_urn",),
}
AGAINST_NUTS = {
    "LogGaussian, coal, 48 bins": ("log_gaussian", "coal", 48),
    "LogGaussian, simpson, 50 bins": ("log_gaussian", "simpson", 50),
    "GammaChain, Cox, flchain": ("cox_gamma_chain",),
    "KernelMixture, Cox, flchain": ("cox_mixture",),
}


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def serve(name: str, folder: Path | None, cores: int) -> None:
    """Answer requests on standard input. Libraries size their threads at import, so pinning comes first."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import cases

    maker, *arguments = (AGAINST_C | AGAINST_NUTS)[name]
    case = getattr(cases, maker)(*arguments, folder)
    for seed, in_full in map(json.loads, sys.stdin):
        result = {}
        for kind in case if in_full else ["fixed"]:
            seconds, output = timed(case[kind].run, seed)
            result[f"{kind} seconds"] = seconds
            if in_full:
                result[kind] = cases.worst_ess(case[kind].watched(output)) / seconds
            del output
        print(json.dumps(result), flush=True)


def measure(name: str, options: argparse.Namespace) -> dict[str, float]:
    """Return the medians of one row. Seed 0 is the first call, which compiles."""
    command = [sys.executable, __file__, "--case", name, *(["--data", str(options.data)] if options.data else [])]

    def ask(worker: Any, seed: int, in_full: bool = False) -> dict[str, float]:
        print(json.dumps([seed, in_full]), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([*command, "--cores", "1"], **pipes) as one,
        subprocess.Popen([*command, "--cores", "2"], **pipes) as two,
    ):
        seeds = range(options.repeats + 1)
        (_, first), *pairs = [[ask(worker, seed)["fixed seconds"] for worker in (two, one)] for seed in seeds]
        rows = [ask(one, seed, in_full=True) for seed in seeds[1:]]
    medians = {key: statistics.median(row[key] for row in rows) for key in rows[0]}
    return medians | {"first": first, "gain": statistics.median(single / double for double, single in pairs)}


def print_table(names: list[str], baseline: str, options: argparse.Namespace) -> None:
    print(f"\n| Posterior | ESS/s | {baseline} ESS/s | Ratio | Open-ended | First call | Later calls | Two cores |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in names:
        row = measure(name, options)
        ratios = " | ".join(f"{row[kind] / row['baseline']:.3g}" for kind in ("fixed", "open"))
        times = f"{row['first']:.1f} s | {row['fixed seconds']:.2f} s | {row['gain']:.2f}x"
        print(f"| {name} | {row['fixed']:,.0f} | {row['baseline']:,.0f} | {ratios} | {times} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, help="a folder with ppi_*.csv, redwood.csv and flchain.csv (default: simulate their like)"
    )
    parser.add_argument("--repeats", type=int, default=5, help="figures are medians over this many runs")
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    parser.add_argument("--cores", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        serve(options.case, options.data, options.cores)
        return
    print(f"n4000, simpson, redwood and flchain are {'read from files' if options.data else 'simulated'}.")
    probe = "import jax; print(jax.devices()[0].device_kind, 'x', jax.local_device_count())"
    device = subprocess.check_output([sys.executable, "-c", probe], text=True).strip()
    print(f"jaxpp runs on {device}, and C on the CPU.")
    for rows, baseline in ((AGAINST_C, "C"), (AGAINST_NUTS, "NUTS")):
        if names := [name for name in rows if options.only in name]:
            print_table(names, baseline, options)


if __name__ == "__main__":
    main()
