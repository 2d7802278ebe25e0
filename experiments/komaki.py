"""Redraw Figure 1 of Komaki's paper on shrinkage priors, and show the dominance of Theorem 4 by simulation."""

import numpy as np
from report import BLUE, RED, Report, listed
from scipy.stats import sem

import jaxpp as pp

TURN = 2 * np.pi
ANGLES = [0.29, 1.55, 2.06, 2.85, 2.87, 3.60, 5.55, 5.61, 5.65, 6.01]
EXACT = np.array([2.30706, 1.30921, 1.52960, 2.02947, 1.96167, 1.21402, 1.16936, 2.48470])  # by enumeration
PLAIN, SHRUNK = (
    pp.ShrinkageMixture(pp.kernels.VonMises(5), mass=TURN, shrinkage=gamma, sampler="urn") for gamma in (0, None)
)


def truth(angle: np.ndarray, total: float = 2 * TURN) -> np.ndarray:
    return (np.sin(angle) + 2) * total / (2 * TURN)


def circle(angles: object) -> pp.Events:
    return pp.Events(angles, (0, TURN), period=TURN)


def figure_one(report: Report) -> None:
    fits, grid = (
        pp.fit_many(circle(ANGLES), [PLAIN, SHRUNK], **report.run or {"num_samples": 1024}),
        np.linspace(0, TURN, 128),
    )
    with report.figure("figure-1") as (ax,):
        ax.plot(grid, truth(grid), ":", color=RED, label="Truth")
        for fit, style, label in zip(fits, ("--", "-"), ("No shrinkage", "Shrinkage"), strict=True):
            ax.plot(grid, fit.intensity(grid).mean, style, color=BLUE, label=label)
        ax.vlines(ANGLES, 0, 0.15, "k")
        ax.set(xlabel="Angle", ylabel="Intensity", ylim=(0, 4.8))
        ax.legend(frameon=False, ncols=3, loc="upper center")
    report.row(
        "Totals without and with shrinkage", "16.28, 11", listed((fit.expected_count().mean for fit in fits), ".4g")
    )
    error = np.abs(fits[1].intensity(np.arange(8) * TURN / 8).mean / EXACT - 1).max()
    report.row("Largest gap from the exact estimate, at 8 angles", "", f"{error:.2%}")


def dominance(report: Report) -> None:
    """Both priors are fitted to each data set. A new pattern scores their predictions, and (5) their estimates."""
    totals, repeats = ((2 * TURN,), 3) if report.quick else ((2, 6, 2 * TURN, 25), 150)
    run, gains = report.run or {"num_chains": 8, "num_warmup": 30, "num_samples": 64}, []
    for total in totals:

        def rate(angle: np.ndarray, total: float = total) -> np.ndarray:
            return truth(angle, total)

        def predictive(posterior: pp.Posterior) -> float:
            """Minus the log score of four new patterns, which are the same for both priors."""
            seed = int(1e6 * posterior.data.times.sum()) + 1
            return -np.mean(
                [posterior.log_score(circle(pp.simulate(rate, (0, TURN), seed=seed + k).times)) for k in range(4)]
            )

        metrics = {"predictive": predictive, "estimate": pp.metrics.kullback_leibler(rate)}
        models = {"plain": PLAIN, "shrunk": SHRUNK}
        table = pp.study(
            lambda seed: circle(pp.simulate(rate, (0, TURN), seed=seed).times), models, metrics, repeats=repeats, **run
        )
        losses = table.pivot(index="repeat", columns="model", values=list(metrics))
        gain = [(losses[name]["plain"] - losses[name]["shrunk"]).to_numpy(float) for name in metrics]
        gains.append([np.mean(gain, axis=1), sem(gain, axis=1)])
        ours = "; ".join(f"{mean:.2f} ± {error:.2f}" for mean, error in np.transpose(gains[-1]))
        report.row(
            f"Risk saved at w = {total:.3g}: prediction; estimate",
            f"{SHRUNK.risk_difference(total):.3f}; above 0",
            ours,
        )
    with report.figure("theorem-4") as (ax,):
        grid, (means, errors) = np.linspace(1, 28, 40), np.moveaxis(gains, 0, -1)
        ax.plot(grid, [SHRUNK.risk_difference(total) for total in grid], color=BLUE, label="Prediction, by (34)")
        for mean, error, colour, label in zip(means, errors, (BLUE, RED), ("Prediction", "Estimate"), strict=True):
            ax.errorbar(totals, mean, 2 * error, fmt="o", color=colour, label=f"{label}, simulated")
        ax.axhline(0, color="k", linewidth=0.6)
        ax.set(xlabel="True total w", ylabel="Risk saved by shrinkage")
        ax.legend(frameon=False)


def main() -> None:
    report = Report("komaki", __doc__)
    figure_one(report)
    dominance(report)


if __name__ == "__main__":
    main()
