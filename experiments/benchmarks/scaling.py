"""Print how the default model for events scales, on whatever device JAX finds.

    python experiments/benchmarks/scaling.py {chains,datasets,events,cores,study}

Times are of whole calls, after a first one that compiles. Peak memory and pinning need Linux.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpp as pp

WARMUP = 100


def seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def simulated(size: int, seed: int = 0) -> pp.Events:
    return pp.Events(np.random.default_rng(seed).beta(2, 3, size), (0, 1))


def chains() -> None:
    print("| Chains | Time | A chain-step | Peak memory |\n|--:|--:|--:|--:|")
    for count in (64, 512, 4096):
        taken = seconds(lambda n=count: pp.fit(pp.datasets.coal(), num_chains=n, num_warmup=WARMUP, num_samples=200))
        print(f"| {count:,} | {taken:.2f} s | {1e6 * taken / count / (WARMUP + 200):.2f} us | {peak():.2f} GB |")


def datasets() -> None:
    """Compare 1,000 data sets of 50 to 500 events with as many chains on one of 275."""
    compiled: list[Any] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **facts: (
            compiled.append(facts.get("fun_name")) if event.endswith("backend_compile_duration") else None
        )
    )
    sets = [simulated(size, seed) for seed, size in enumerate(np.linspace(50, 500, 1000, dtype=int))]
    pp.fit_many(sets[::20])
    print(f"The loop compiled {compiled.count('jit(advance)')} times.")
    pp.fit(simulated(275), num_chains=64, num_samples=16)
    print("| Chains x steps each | 1,000 data sets | One data set | Ratio |\n|--:|--:|--:|--:|")
    for thinning in (1, 8):
        run, steps = {"num_warmup": WARMUP, "num_samples": 256, "thinning": thinning}, WARMUP + 256 * thinning
        many = seconds(lambda run=run: pp.fit_many(sets, num_chains=8, **run), 1)
        one = seconds(lambda run=run: pp.fit(simulated(275), num_chains=8000, **run), 1)
        costs = " | ".join(f"{1e6 * each / 8000 / steps:.2f} us" for each in (many, one))
        print(f"| 8 x {steps:,} | {costs} | {many / one:.2f} |")


def events() -> None:
    print("| Events | Time | Peak memory |\n|--:|--:|--:|")
    for size in (10**3, 10**5, 10**7):
        data = simulated(size)
        print(f"| {size:,} | {seconds(lambda data=data: pp.fit(data)):.2f} s | {peak():.2f} GB |")


def on_cores(count: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    taken = seconds(lambda: pp.fit(pp.datasets.coal(), num_chains=1024, num_samples=16, thinning=64))
    print(f"| {count} | {taken:.2f} s |")


def one_study(repeats: int) -> None:
    metrics, models = {"error": pp.metrics.integrated_squared_error(50)}, {"chain": pp.GammaChain(16, 10.0)}
    run = {"repeats": repeats, "num_chains": 4, "num_warmup": 20, "num_samples": 128}
    taken = seconds(lambda: pp.study(lambda seed: pp.simulate(50, (0, 1), seed=seed), models, metrics, **run), 1)
    print(f"| {repeats:,} | {taken:.0f} s | {peak():.2f} GB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["chains", "datasets", "events", "cores", "study"])
    parser.add_argument("--row", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    if options.row:
        {"cores": on_cores, "study": one_study}[options.table](options.row)
        return
    print(f"Device: {jax.devices()[0].device_kind} x {jax.local_device_count()}", flush=True)
    if options.table not in ("cores", "study"):
        {"chains": chains, "datasets": datasets, "events": events}[options.table]()
        return
    cores = options.table == "cores"
    print("| Cores | Time |\n|--:|--:|" if cores else "| Repeats | Time | Peak memory |\n|--:|--:|--:|", flush=True)
    for row in 2 ** np.arange(len(os.sched_getaffinity(0)).bit_length()) if cores else (1000, 10_000):
        subprocess.run([sys.executable, __file__, options.table, "--row", str(row)], check=True)


if __name__ == "__main__":
    main()
