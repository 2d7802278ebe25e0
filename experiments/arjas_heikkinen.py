"""Redraw Figures 1 to 6 of Arjas and Heikkinen (1997).

Their two data sets are not published, so these are new draws from the same intensities, under their prior.
"""

import numpy as np
from benchmarks.truths import arjas_data, two_peaks
from report import BLUE, RED, Report, listed
from scipy.stats import norm, poisson

import jaxpp as pp

SIZES, PILOTS = (500, 100), ((0.03, 0.1), (0.08, 0.15))
PLACES, GRID = np.array([0.1, 0.79, 5 / 6]), (np.arange(400) + 0.5) / 400
TITLES = ("Simulation 1", "Simulation 2")


def abramson(times: np.ndarray, pilot: float, width: float) -> np.ndarray:
    """The paper's adaptive kernel estimate, with the data reflected at both ends."""
    points = np.concatenate([-times, times, 2 - times])
    density = norm.pdf(points[:, None], points, pilot).sum(axis=1) / len(times)
    return norm.pdf(GRID[:, None], points, width / np.sqrt(3 * density)).sum(axis=1)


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
    jumps = fits[0].steps.jump_probability([0.2, 0.34]).iloc[0]
    report.row("Probability of a jump in [0.2, 0.34], Simulation 1", "almost 1", f"{jumps:.3f}")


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
    report.row("Mean number of steps, 1 and 2", "above the prior's 5", listed(fit.params["cells"].mean for fit in fits))
    inside = []
    with report.figure("figure-5", 1, 2) as axes:
        for ax, fit, size, title in zip(axes, fits, SIZES, TITLES, strict=True):
            (lower, upper), truth = fit.intensity(GRID).interval(0.9), size * two_peaks(GRID)
            ax.fill_between(GRID, lower, upper, color=BLUE, alpha=0.3, linewidth=0)
            ax.plot(GRID, truth, ":", color=RED)
            ax.set(xlabel="t", ylabel="Intensity: 5% to 95%", title=title)
            inside.append(np.mean((lower < truth) & (truth < upper)))
    report.row("Share of the truth inside the 90% envelope", "all; all but the thin peak", listed(inside, ".0%"))
    with report.figure("figure-6", 2, 3) as axes:
        for row, fit, size, title in zip(axes.reshape(2, 3), fits, SIZES, TITLES, strict=True):
            for ax, t in zip(row, PLACES, strict=True):
                ax.hist(fit.intensity(t).draws.ravel(), 60, density=True, color=BLUE)
                ax.axvline(size * two_peaks(t), color=RED)
                ax.set(xlabel=f"Intensity at {t:.2f}", title=title, yticks=[])
    peaks = (
        fit.intensity(PLACES[2]).mean / (size * two_peaks(PLACES[2])) for fit, size in zip(fits, SIZES, strict=True)
    )
    report.row("Mean at the thin peak, over the truth", "smoothed down in 2", listed(peaks, ".2f"))


def main() -> None:
    report = Report("arjas-heikkinen", __doc__)
    sets = [arjas_data(size) for size in SIZES]
    report.row("Events", "505, 96", listed(map(len, sets)))
    model = pp.VoronoiSteps(cells=5, mean=4, dependence=0.9, variance=0.05, capacity=32)
    fits = pp.fit_many(sets, model, **report.run or {"num_chains": 32, "num_samples": 1000, "thinning": 4})
    estimates(report, fits)
    convergence(report, fits[1])
    spread(report, fits)


if __name__ == "__main__":
    main()
