"""Print the time of a blocked sweep with 200 atoms as the points, subjects or counts grow, and the peak memory."""

import resource
import time
import warnings

import numpy as np
from cases import cohort

import jaxpp as pp


def seconds_a_sweep(data: object, model: object, sweeps: int) -> float:
    """Time two lengths of run, so that the difference holds neither preparing nor compiling."""
    times = []
    for thinning in (1, 1, 1 + sweeps // 4):
        start = time.perf_counter()
        pp.fit(data, model, num_chains=2, num_warmup=0, num_samples=4, thinning=thinning)
        times.append(time.perf_counter() - start)
    return (times[2] - times[1]) / sweeps


def main() -> None:
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    rng, model = np.random.default_rng(0), pp.KernelMixture(pp.kernels.Gaussian(0.02), mass=10, atoms=200)
    centres = rng.uniform(0.1, 0.9, (40, 2))
    for count in (10_000, 100_000):
        xy = np.clip(rng.normal(centres[rng.integers(40, size=count)], 0.02), 0, 1)
        seconds = seconds_a_sweep(pp.Points(xy, [(0, 1), (0, 1)]), model, 8_000_000 // count)
        print(f"{count:,} points: {1e3 * seconds:.1f} ms a sweep, {1e9 * seconds / count:.0f} ns a point")
    for count in (8000, 80_000):
        table = cohort(count)
        data = pp.Survival(table["futime"], table["death"], table.iloc[:, :5])
        seconds = seconds_a_sweep(data, pp.KernelMixture(mass=10, atoms=200), 4_000_000 // count // 4 * 4)
        print(f"{count:,} subjects: {1e3 * seconds:.1f} ms a sweep")
    gaps = rng.uniform(0.5, 1.5, (100, 6))
    for rate in (1, 10, 100, 10_000):
        panel = pp.Panel(np.repeat(np.arange(100), 6), gaps.cumsum(axis=1).ravel(), rng.poisson(rate * gaps).ravel())
        seconds = seconds_a_sweep(panel, pp.KernelMixture(mass=10, atoms=200), 200)
        print(f"600 visits with about {rate:,} events each: {1e3 * seconds:.1f} ms a sweep")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
