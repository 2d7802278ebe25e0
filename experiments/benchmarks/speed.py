"""Print the speed tables: worst effective samples a second, beside the papers' samplers in C.

    python experiments/benchmarks/speed.py [--data DIR] [--repeats 5] [--only TEXT]

Each row is measured in a new process pinned to one core, which runs jaxpp and the baseline in turn.
Needs Linux, to pin, and a C compiler.
"""

import argparse
import collections
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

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


def measure(name: str, folder: Path | None, repeats: int) -> dict[str, float]:
    """Return the medians of one row. Libraries size their threads at import, so pinning comes first."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import cases

    maker, *arguments = (AGAINST_C | AGAINST_NUTS)[name]
    case, rates = getattr(cases, maker)(*arguments, folder), collections.defaultdict(list)
    case["fixed"].run(0)  # Compile it.
    for seed in range(1, repeats + 1):
        for kind, contender in case.items():
            start, output = time.perf_counter(), contender.run(seed)
            seconds = time.perf_counter() - start
            rates[kind].append(cases.worst_ess(contender.watched(output)) / seconds)
            del output
    return {kind: statistics.median(each) for kind, each in rates.items()}


def print_table(names: list[str], baseline: str, options: argparse.Namespace) -> None:
    print(f"\n| Posterior | ESS/s | {baseline} ESS/s | Ratio | Open-ended |\n|---|--:|--:|--:|--:|")
    for name in names:
        command = [sys.executable, __file__, "--case", name, "--repeats", str(options.repeats)]
        row = json.loads(subprocess.check_output([*command, *(["--data", str(options.data)] if options.data else [])]))
        ratios = " | ".join(f"{row[kind] / row['baseline']:.3g}" for kind in ("fixed", "open"))
        print(f"| {name} | {row['fixed']:,.0f} | {row['baseline']:,.0f} | {ratios} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, help="a folder with ppi_*.csv, redwood.csv and flchain.csv (default: simulate their like)"
    )
    parser.add_argument("--repeats", type=int, default=5, help="figures are medians over this many runs")
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measure(options.case, options.data, options.repeats)))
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
