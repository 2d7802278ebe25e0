"""Print the time of default `GammaChain` fits as the subjects or a panel's counts grow, and the peak memory."""

import resource
import time

import numpy as np

import jaxpp as pp


def cohort(subjects: int, covariates: int) -> pp.Survival:
    """About a third of the subjects die."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(subjects, covariates)) + rng.normal(size=(subjects, 1)) / 2
    death = 2 * rng.weibull(1.3, subjects) * np.exp(-z @ np.linspace(-0.2, 0.2, covariates))
    end = rng.uniform(0.7, 1.2, subjects)
    return pp.Survival(np.minimum(death, end), death < end, z)


def panel(rate: float) -> pp.Panel:
    rng = np.random.default_rng(0)
    gaps, dose = rng.uniform(0.5, 1.5, (100, 6)), rng.normal(size=(100, 1)).repeat(6, axis=1)
    counts = rng.poisson(rate * gaps * np.exp(0.3 * dose))
    return pp.Panel(np.repeat(np.arange(100), 6), gaps.cumsum(axis=1).ravel(), counts.ravel(), dose.ravel())


def print_row(name: str, data: pp.Survival | pp.Panel) -> None:
    seconds = []
    for seed in range(2):
        start = time.perf_counter()
        converged = pp.fit(data, pp.GammaChain(), seed=seed).diagnostics["converged"]
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"| {name} | {seconds[0]:.1f} s | {seconds[1]:.2f} s | {'yes' if converged else 'NO'} | {peak:.2f} GB |",
        flush=True,
    )


def main() -> None:
    print("| Data | First call | Later call | Converged | Peak memory so far |\n|---|--:|--:|---|--:|")
    for rate in (1, 100, 10_000):
        print_row(f"600 visits with counts of about {rate:,}", panel(rate))
    for subjects, covariates in ((25_000, 20), (100_000, 3), (100_000, 20), (1_000_000, 3)):
        print_row(f"{subjects:,} subjects with {covariates} covariates", cohort(subjects, covariates))


if __name__ == "__main__":
    main()
