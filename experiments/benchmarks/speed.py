"""Print the worst effective samples a second, beside the papers' samplers in C or NumPyro's NUTS.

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
    "`GammaChain`, coal, 48 bins": ("gamma_chain", "coal", 48),
    "`GammaChain`, n4000, 200 bins": ("gamma_chain", "n4000", 200),
    "`GammaChain`, n4000, 1,000 bins": ("gamma_chain", "n4000", 1000),
    "`VoronoiSteps`, coal": ("voronoi_steps", "coal", 1000),
    "`VoronoiSteps`, Data 1": ("voronoi_steps", "data 1", 3000),
    "`KernelMixture`, blocked, redwood": ("square_blocked", "redwood"),
    "`KernelMixture`, blocked, a ridge": ("square_blocked", "ridge"),
    "`ShrinkageMixture`, urn, circle": ("circle_urn",),
}
AGAINST_NUTS = {
    "`LogGaussian`, coal, 48 bins": ("log_gaussian", "coal", 48),
    "`LogGaussian`, simpson, 50 bins": ("log_gaussian", "simpson", 50),
    "`GammaChain`, Cox, flchain": ("cox_gamma_chain",),
    "`KernelMixture`, Cox, flchain": ("cox_mixture",),
    "`Additive`, colon": ("colon",),
}
NEEDING_DATA = {f"`Additive`, {name}": ("additive", name) for name in ("campylobacter", "danish_deaths", "measles")}


def measure(name: str, folder: Path | None, repeats: int) -> dict[str, float]:
    """Return the medians of one row. Libraries size their threads at import, so pinning comes first."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import cases

    maker, *arguments = (AGAINST_C | AGAINST_NUTS | NEEDING_DATA)[name]
    case, rates = getattr(cases, maker)(*arguments, folder), collections.defaultdict(list)
    for seed in range(1, repeats + 1):
        for kind, contender in case.items():
            if kind != "baseline":  # This compiles it, and any larger size that it grows to with this seed.
                contender.run(seed)
            start, output = time.perf_counter(), contender.run(seed)
            seconds = time.perf_counter() - start
            rates[kind].append(cases.worst_ess(contender.watched(output)) / seconds)
            del output
    return {kind: statistics.median(each) for kind, each in rates.items()}


def print_table(options: argparse.Namespace) -> None:
    print("| Posterior | ESS/s | Baseline | Its ESS/s | Ratio | Open-ended |\n|---|--:|---|--:|--:|--:|")
    for name in (
        name for name in AGAINST_C | AGAINST_NUTS | (NEEDING_DATA if options.data else {}) if options.only in name
    ):
        command = [sys.executable, __file__, "--case", name, "--repeats", str(options.repeats)]
        row = json.loads(subprocess.check_output([*command, *(["--data", str(options.data)] if options.data else [])]))
        rounded = (float(f"{row[kind] / row['baseline']:.3g}") for kind in ("fixed", "open"))
        ratios = " | ".join(f"{ratio:,g}" for ratio in rounded)
        baseline = "C" if name in AGAINST_C else "NUTS"
        theirs = format(row["baseline"], ",.0f" if row["baseline"] >= 1 else ".2f")
        print(f"| {name} | {row['fixed']:,.0f} | {baseline} | {theirs} | {ratios} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, help="a folder with the public data (default: simulate their like, and leave out Additive)"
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
    print_table(options)


if __name__ == "__main__":
    main()
