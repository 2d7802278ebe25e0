"""Show the Wiener limit of Lo (1982), Propositions 4.1 and 4.2. The paper has no figures of its own."""

import numpy as np
from report import BLUE, RED, Report, listed
from scipy.special import ndtr

import jaxpp as pp

GRID, SIZES = np.linspace(0, 1, 2049)[1:], (1, 10, 1000)
CRITICAL = 2.241403  # the 95% point of the largest |W| on [0, 1]


def intensity(t: np.ndarray) -> np.ndarray:
    return 2 + 2 * t


def cumulative(t: np.ndarray) -> np.ndarray:
    return 2 * t + t**2


def fitted(replicates: int, seed: int = 0) -> pp.Posterior:
    return pp.fit(pp.simulate(intensity, (0, 1), replicates=replicates, seed=seed), pp.GammaProcess(1, 1))


def main() -> None:
    report = Report("lo", __doc__)
    paths, repeats, within = (500, 10, []) if report.quick else (20_000, 2000, [])
    c, k = np.linspace(0.05, 4, 200), np.arange(-100, 101)[:, None]
    limit = np.sum((-1.0) ** k * (ndtr((2 * k + 1) * c) - ndtr((2 * k - 1) * c)), axis=0)
    with report.figure("wiener-limit", 2, 3) as axes:
        for ax, below, n in zip(axes[:3], axes[3:], SIZES, strict=True):
            fit = fitted(n)
            centred = n**0.5 * (fit.process.sample_paths(GRID, paths) - fit.cumulative(GRID).mean)
            ax.plot(GRID, centred[:12].T, color=BLUE, linewidth=0.5)
            ax.plot(GRID, np.outer(np.sqrt(cumulative(GRID)), [-1.96, 1.96]), color=RED)
            ax.set(xlabel="t", ylabel="Centred and scaled path", title=f"n = {n:,}, in the limit's 95% limits")
            largest = np.abs(centred).max(axis=1) / cumulative(1) ** 0.5
            below.ecdf(largest, color=BLUE, label="Posterior")
            below.plot(c, limit, "--", color=RED, label="Wiener process")
            below.set(xlabel="Largest excursion, in the limit's final sds", ylabel="Probability", xlim=(0, 4))
            below.legend(frameon=False)
            within.append(np.mean(largest <= CRITICAL))
    report.row("Paths within the 95% bound, n = 1, 10 and 1,000", "95% in the limit", listed(within, ".1%"))
    one_sided = np.mean(centred.max(axis=1) > 1.96 * cumulative(1) ** 0.5)
    report.row("Paths above 1.96 sds, n = 1,000", "2.5% as printed; 5% is right", f"{one_sided:.1%}")
    report.row(
        "Covariance of the path at 0.5 and 1, n = 1,000",
        cumulative(0.5),
        f"{np.cov(centred[:, [1023, -1]].T)[0, 1]:.2f}",
    )
    t = GRID[7::8]
    bands = (fitted(500, seed).process.wiener_band(t) for seed in range(repeats))
    covered = np.mean([np.all((lower < cumulative(t)) & (cumulative(t) < upper)) for lower, upper in bands])
    report.row(
        f"Data sets whose band holds the truth, of {repeats:,} with n = 500", "95% in the limit", f"{covered:.1%}"
    )


if __name__ == "__main__":
    main()
