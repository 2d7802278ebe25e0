"""Print how often the default model's intervals cover the bandwidth, on data from three point masses.

    python experiments/bandwidth_coverage.py [--repeats 60]

The masses and their weights are those of section 4.2 of Ishwaran and James, without their spread. With it, the paper's
bandwidth cannot be recovered: the spread and the kernel are both normal, and only the sum of their variances shows.
"""

import argparse
import warnings

import numpy as np

import jaxpp as pp

CENTRES, SHARES, LEVELS = np.array([[0, 0], [4, 4], [-3, 3]]), [0.2, 0.4, 0.4], (0.5, 0.8, 0.95)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=60)
    warnings.simplefilter("ignore", pp.ConvergenceWarning)  # Short runs can only lower the coverage.
    repeats, covered = parser.parse_args().repeats, []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        xy = rng.normal(CENTRES[rng.choice(3, 144, p=SHARES)])
        bandwidth = pp.fit(
            pp.Points(xy, [(-10, 12), (-8, 12)]), num_warmup=500, num_samples=128, thinning=4, seed=seed
        ).params["bandwidth"]
        covered.append([lower < 1 < upper for lower, upper in map(bandwidth.interval, LEVELS)])
    for level, share in zip(LEVELS, np.mean(covered, axis=0), strict=True):
        error = np.sqrt(level * (1 - level) / repeats)
        print(f"{level:.0%} intervals: {share:.0%} of {repeats} (standard error {error:.1%})")


if __name__ == "__main__":
    main()
