"""Print how the default model for events scales, on whatever device JAX finds.

    python experiments/benchmarks/scaling.py {chains,datasets,events,cores,judging}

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
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import diagnostics

import jaxpp as pp
from jaxpp.posterior.diagnostics import statistics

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
    """Compare 1,000 data sets with as many chains on one data set of their middle size. The two take turns."""
    compiled: list[Any] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **facts: (
            compiled.append(facts.get("fun_name")) if event.endswith("backend_compile_duration") else None
        )
    )
    print(
        "| Events | Chains x steps each | Compilations | 1,000 data sets | One data set | Ratio |\n" + "|--:" * 6 + "|"
    )
    for fewest, most in ((50, 500), (2, 8)):
        sets = [simulated(size, seed) for seed, size in enumerate(np.linspace(fewest, most, 1000).round().astype(int))]
        middle = simulated((fewest + most) // 2)
        compiled.clear()
        pp.fit_many(sets[::10])
        compilations = compiled.count("jit(advance)")
        pp.fit(middle, num_chains=8000, num_warmup=0, num_samples=4)
        for thinning, turns in ((1, 3), (4, 1)):
            run, steps = {"num_warmup": WARMUP, "num_samples": 256, "thinning": thinning}, WARMUP + 256 * thinning
            calls = partial(pp.fit_many, sets, num_chains=8, **run), partial(pp.fit, middle, num_chains=8000, **run)
            many, one = np.median([[seconds(call, 1) for call in calls] for _ in range(turns)], axis=0)
            costs = " | ".join(f"{1e6 * each / 8000 / steps:.2f} us" for each in (many, one))
            print(f"| {fewest} to {most} | 8 x {steps:,} | {compilations} | {costs} | {many / one:.2f} |", flush=True)


def judging() -> None:
    """Time R-hat and the ESS of 17 quantities for each of 64 fits, without the ranks that both would need first."""
    values = np.random.default_rng(0).normal(size=(64, 17, 4, 384)).astype(np.float32)
    ours = seconds(
        lambda: [(statistics.effective_size(part), statistics.rhat(part, part)) for part in np.split(values, 8)]
    )
    each = (diagnostics.effective_sample_size, diagnostics.split_gelman_rubin, diagnostics.split_gelman_rubin)
    theirs = seconds(lambda: [[statistic(fit) for statistic in each] for fit in np.moveaxis(values, 1, 3).copy()])
    print(f"| jaxpp | NumPyro |\n|--:|--:|\n| {1e3 * ours / 64:.2f} ms | {1e3 * theirs / 64:.2f} ms |")


def events() -> None:
    print("| Events | Time | Peak memory |\n|--:|--:|--:|")
    for size in (10**3, 10**5, 10**7):
        data = simulated(size)
        print(f"| {size:,} | {seconds(lambda data=data: pp.fit(data)):.2f} s | {peak():.2f} GB |")


def on_cores(count: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    taken = seconds(lambda: pp.fit(pp.datasets.coal(), num_chains=1024, num_samples=16, thinning=64))
    print(f"| {count} | {taken:.2f} s |")


def cores() -> None:
    print("| Cores | Time |\n|--:|--:|", flush=True)
    for count in 2 ** np.arange(len(os.sched_getaffinity(0)).bit_length()):
        subprocess.run([sys.executable, __file__, "cores", "--count", str(count)], check=True)


def main() -> None:
    tables = {table.__name__: table for table in (chains, datasets, events, cores, judging)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("--count", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    if options.count:
        on_cores(options.count)
        return
    print(f"Device: {jax.devices()[0].device_kind} x {jax.local_device_count()}", flush=True)
    tables[options.table]()


if __name__ == "__main__":
    main()
