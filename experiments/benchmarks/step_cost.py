"""Time a VoronoiSteps step with few events and with many, at one capacity, on one core.

python experiments/benchmarks/step_cost.py
"""

import os
import time
import warnings

import cases

import jaxpp as pp

CHAINS, STEPS, CAPACITY = 64, 500, 48


def seconds(data: pp.Events, steps: int) -> float:
    start = time.perf_counter()
    pp.fit(data, pp.VoronoiSteps(variance=0.05, capacity=CAPACITY), num_chains=CHAINS, num_warmup=steps, num_samples=1)
    return time.perf_counter() - start


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])  # Before JAX starts its threads.
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    sets = [cases.load(name, None) for name in ("coal", "n4000")]
    runs = [[(seconds(data, STEPS), seconds(data, 0)) for data in sets] for _ in range(5)]
    costs = [(min(run[i][0] for run in runs) - min(run[i][1] for run in runs)) / (CHAINS * STEPS) for i in range(2)]
    for data, cost in zip(sets, costs, strict=True):
        print(f"{len(data):,} events: {cost * 1e6:.1f} microseconds a step")
    print(f"Ratio: {costs[1] / costs[0]:.2f}")
