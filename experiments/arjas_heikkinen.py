"""Redraw Figures 1 to 6 of Arjas and Heikkinen (1997).

Their two data sets are not published, so these are new draws from the same intensities, under their prior. Of 21
draws of each size, the figures show the median one: its ranks on the table's four measures have the least sum of
squared distances from the middle rank.
"""

import numpy as np
import pandas as pd
from benchmarks.truths import arjas_data, two_peaks
from report import BLUE, RED, Report, listed
from scipy.stats import norm, poisson

import jaxpp as pp

SIZES, PILOTS = (500, 100), ((0.03, 0.1), (0.08, 0.15))
PLACES, GRID = np.array([0.1, 0.79, 5 / 6]), (np.arange(400) + 0.5) / 400
TITLES = ("Simulation 1", "Simulation 2")
DRAWS = 21


def abramson(times: np.ndarray, pilot: float, width: float) -> np.ndarray:
    """The paper's adaptive kernel estimate, with the data reflected at both ends.

    A point's bandwidth is `width` over the root of the pilot estimate of the density there.
    """
    points = np.concatenate([-times, times, 2 - times])
    density = norm.pdf(points[:, None], points, pilot).sum(axis=1) / len(times)
    return norm.pdf(GRID[:, None], points, width / np.sqrt(density)).sum(axis=1)


def estimates(report: Report, fits: list[pp.Posterior]) -> None:
    with report.figure("figure-1", 2, 2) as axes:
        for ax, below, fit, size, pilot, title in zip(axes[:2], axes[2:], fits, SIZES, PILOTS, TITLES, strict=True):
            ax.plot(GRID, size * two_peaks(GRID), ":", color=RED, label="Truth")
            ax.plot(GRID, abramson(fit.data.times, *pilot), "--", color="0.4", label="Kernel estimate")
            ax.plot(GRID, fit.intensity(GRID).mean, color=BLUE, label="Posterior mean")
            ax.plot(fit.data.times, -size * np.random.default_rng(0).random(len(fit.data)) / 6, "k.", markersize=2)
            ax.set(title=title, ylabel="Intensity", xlim=(0, 1))
            ax.legend(frameon=False, fontsize="small")
            lengths = fit.steps.step_lengths(t := GRID[4::8])
            below.hlines(t, t - lengths["left"], t + lengths["right"], BLUE, linewidth=1)
            below.plot([0, 1], [0, 1], "k", linewidth=0.6)
            below.set(xlabel="Mean extent of the step that holds t", ylabel="t", xlim=(0, 1))
    with report.figure("figure-2", 2, 2) as axes:
        for ax, steps in zip(axes, fits[0].steps.realisations(4), strict=True):
            ax.stairs(steps["intensity"], [0, *steps["end"]], color=BLUE, baseline=None)
            ax.plot(GRID, SIZES[0] * two_peaks(GRID), ":", color=RED)
            ax.set(xlabel="t", ylabel="Intensity", title="A draw from Simulation 1")


def convergence(report: Report, fit: pp.Posterior) -> None:
    with report.figure("figure-3", 3, 2) as axes:
        for trace, running, t in zip(axes[::2], axes[1::2], PLACES, strict=True):
            trace.plot(fit.intensity(t).draws[0], color=BLUE, linewidth=0.5)
            means = fit.steps.running_mean(t, chain=0)
            running.plot(means["mean"], color=BLUE)
            running.plot(means[["lower", "upper"]][5:], "--", color=BLUE, linewidth=0.7)
            for ax, label in ((trace, "Intensity"), (running, "Running mean")):
                ax.axhline(SIZES[1] * two_peaks(t), color=RED, linewidth=0.8)
                ax.set(xlabel="Draw of one chain", ylabel=f"{label} at {t:.2f}")


def spread(report: Report, fits: list[pp.Posterior]) -> None:
    with report.figure("figure-4", 1, 2) as axes:
        for ax, fit, title in zip(axes, fits, TITLES, strict=True):
            cells = fit.steps.cell_distribution()
            ax.bar(cells.index, cells, color=BLUE, label="Posterior")
            ax.plot(cells.index, poisson.pmf(cells.index, 5) / poisson.sf(0, 5), "k.", label="Prior")
            ax.set(xlabel="Number of steps", ylabel="Probability", title=title)
            ax.legend(frameon=False)
    with report.figure("figure-5", 1, 2) as axes:
        for ax, fit, size, title in zip(axes, fits, SIZES, TITLES, strict=True):
            (lower, upper), truth = fit.intensity(GRID).interval(0.9), size * two_peaks(GRID)
            ax.fill_between(GRID, lower, upper, color=BLUE, alpha=0.3, linewidth=0)
            ax.plot(GRID, truth, ":", color=RED)
            ax.set(xlabel="t", ylabel="Intensity: 5% to 95%", title=title)
    with report.figure("figure-6", 2, 3) as axes:
        for row, fit, size, title in zip(axes.reshape(2, 3), fits, SIZES, TITLES, strict=True):
            for ax, t in zip(row, PLACES, strict=True):
                ax.hist(fit.intensity(t).draws.ravel(), 60, density=True, color=BLUE)
                ax.axvline(size * two_peaks(t), color=RED)
                ax.set(xlabel=f"Intensity at {t:.2f}", title=title, yticks=[])


def measured(fit: pp.Posterior, size: int) -> dict[str, float]:
    return {
        "probability of a jump in [0.2, 0.34]": fit.steps.jump_probability([0.2, 0.34]).iloc[0],
        "mean number of steps": fit.params["cells"].mean,
        "share of the truth in the 90% envelope": pp.metrics.coverage(lambda t: size * two_peaks(t), 0.9)(fit),
        "mean at the thin peak, over the truth": fit.intensity(5 / 6).mean / (size * two_peaks(5 / 6)),
    }


def median_seed(table: pd.DataFrame) -> int:
    ranks = table.rank()
    return ((ranks - ranks.mean()) ** 2).sum(axis=1).idxmin()


def numbers(report: Report, shown: pp.Posterior, table: pd.DataFrame, size: int, paper: tuple[str, ...]) -> None:
    """One data set says little, so give the one in the figures, and the middle 80% of them all."""
    for (name, value), theirs in zip(measured(shown, size).items(), paper, strict=True):
        low, high = table[name].quantile([0.1, 0.9])
        report.row(f"{size} expected events: {name}", theirs, f"{value:.2f} ({low:.2f} to {high:.2f})")


def main() -> None:
    report = Report("arjas-heikkinen", __doc__)
    model = pp.VoronoiSteps(cells=5, mean=4, dependence=0.9, variance=0.05, capacity=32)
    seeds = range(1 if report.quick else DRAWS)
    tables = []
    for size in SIZES:
        fits = pp.fit_many([arjas_data(size, seed) for seed in seeds], model, **report.run)
        tables.append(pd.DataFrame([measured(fit, size) for fit in fits]))
    sets = [arjas_data(size, median_seed(table)) for size, table in zip(SIZES, tables, strict=True)]
    report.row("Events", "505, 96", listed(map(len, sets)))
    fits = pp.fit_many(sets, model, **report.run or {"num_chains": 32, "num_samples": 1000, "thinning": 4})
    estimates(report, fits)
    convergence(report, fits[1])
    spread(report, fits)
    claims = (
        ("almost 1", "above 5", "all", "inside the envelope"),
        ("", "above 5", "all but the thin peak", "smoothed down"),
    )
    for fit, table, size, paper in zip(fits, tables, SIZES, claims, strict=True):
        numbers(report, fit, table, size, paper)


if __name__ == "__main__":
    main()
