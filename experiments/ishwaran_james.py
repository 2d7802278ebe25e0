"""Redraw the three analyses of Ishwaran and James (2004): Cox regression, the spatial simulation, and Figure 5.

The heart-rate data of section 3.4 is not public. The same analysis is shown on flchain.csv from R's survival, which is
of that size, if --data is given, and otherwise on the veteran data.
"""

import warnings

import numpy as np
import pandas as pd
import shapely
from numpyro.distributions import Normal
from regression_reference import posed
from report import BLUE, GREEN, RED, Report, listed
from scipy.optimize import minimize

import jaxpp as pp

CENTRES, SHARES, VARIANCES = np.array([[0, 0], [4, 4], [-3, 3]]), np.array([0.2, 0.4, 0.4]), np.array([1, 0.5, 0.5])
PAPERS_RUN = {"num_warmup": 2500, "num_samples": 750, "thinning": 4}  # as long as theirs, in each of four chains
# The narrower the rectangles, the more ways they can lie, and the longer the chains need.
COX_THINNING = {"flchain": (18, 6, 3), "veteran": (8, 8, 8)}


def partial_likelihood(data: pp.Survival, names: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return Cox's estimate and its standard errors, with Breslow's rule for ties."""
    table = data.to_frame().sort_values("time", ascending=False)
    z = pd.get_dummies(table.iloc[:, 4:], prefix_sep="[").rename(columns=lambda name: name + "]" * ("[" in name))[names]
    spread, died = z.std().to_numpy(float), table["event"].to_numpy() > 0
    z, last = (
        ((z - z.mean()) / spread).to_numpy(float),
        np.searchsorted(-table["time"], -table["time"], "right")[died] - 1,
    )

    def over_risk_sets(theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.exp(z @ theta) * values.T, axis=-1)[..., last].T

    ones = np.ones(len(z))
    theta = minimize(lambda x: np.log(over_risk_sets(x, ones)).sum() - z[died].sum(axis=0) @ x, 0 * spread).x
    total = over_risk_sets(theta, ones)
    means = over_risk_sets(theta, z) / total[:, None]
    information = (over_risk_sets(theta, z[:, None] * z[..., None]) / total[:, None, None]).sum(
        axis=0
    ) - means.T @ means
    return theta / spread, np.sqrt(np.diag(np.linalg.inv(information))) / spread


def cox(report: Report) -> None:
    """The paper's half-widths of 1.5, 2 and 2.5 years are taken as these shares of the follow-up."""
    name = "veteran" if report.data is None else "flchain"
    data, shares = posed(name, report.data)[0], (0.15, 0.2, 0.25)
    prior = {"mass": 1, "scale": 1e5, "coefficients": Normal(0, 100), "atoms": 50}
    models = [pp.KernelMixture(pp.kernels.Rectangular(share * data.window[1]), **prior) for share in shares]
    runs = [report.run or {"num_warmup": 2500, "num_samples": 4096, "thinning": each} for each in COX_THINNING[name]]
    fits = [pp.fit(data, model, **run) for model, run in zip(models, runs, strict=True)]
    # Where almost nobody is left at risk, this vague prior lets the hazard soar, which would flatten the rest.
    late = data.to_frame()["time"].quantile(0.97)
    with report.figure("figure-1", 3, 2) as axes:
        for (left, right), fit, share in zip(axes.reshape(3, 2), fits, shares, strict=True):
            fit.plot(left).set_title(f"{name}: half-width {share * data.window[1]:.0f} days", loc="left")
            fit.plot(right, kind="survival")
            top = 1.1 * fit.intensity(np.linspace(0, late, 100)).interval()[1].max()
            left.set(xlim=(0, late), ylim=(-0.045 * top, top))
    table = fits[-1].coefficients
    estimate, error = partial_likelihood(data, table.index)
    table.assign(cox_estimate=estimate, cox_error=error).to_csv(report.out / "table-1.csv")
    report.row(
        f"Largest gap from Cox's estimate, in errors ({name})",
        "0.33",
        f"{max(abs(table['mean'] - estimate) / error):.2f}",
    )
    report.row(
        "Posterior sd over Cox's error",
        "0.92 to 1.22",
        "{:.2f} to {:.2f}".format(*np.sort(table["sd"] / error)[[0, -1]]),
    )
    moved = np.ptp([fit.coefficients["mean"] for fit in fits], axis=0) / error
    report.row("Largest change with the half-width, in errors", "very little", f"{moved.max():.2f}")
    report.row(
        "Worst R-hat at each half-width", "not given", listed([fit.summary()["rhat"].max() for fit in fits], ".3f")
    )
    steps = [fit.diagnostics["num_samples"] * fit.diagnostics["thinning"] for fit in fits]
    report.row("Sweeps a chain after warm-up", "3,000", " / ".join(f"{each:,}" for each in steps))


def spatial(report: Report) -> None:
    """The sampler, the mass and the 50 atoms are the paper's. Its base, N(0, 10,000), would leave most atoms unused."""
    rng = np.random.default_rng(0)
    which = rng.choice(3, 144, p=SHARES)
    data = pp.Points(rng.normal(CENTRES[which], np.sqrt(1 + VARIANCES[which, None])), [(-10, 12), (-8, 12)])
    fit = pp.fit(data, pp.KernelMixture(mass=1, atoms=50, sampler="blocked"), **report.run)
    x, y = np.linspace(-7, 8, 4 if report.quick else 21), np.linspace(-4, 8, 4 if report.quick else 17)
    cells = [[fit.mixing_mass([x[i : i + 2], y[j : j + 2]]).mean for i in range(len(x) - 1)] for j in range(len(y) - 1)]
    with report.figure("figures-2-3-4", 2, 2) as axes:
        fit.plot(axes[0]).set_title("Intensity", loc="left")
        axes[1].figure.colorbar(axes[1].pcolormesh(x, y, cells, cmap="Blues"), label="Mean mass of the cell")
        axes[1].plot(*CENTRES.T, "+", color=RED)
        axes[1].set(aspect=1, xlabel="x", ylabel="y", title="Mixing measure, and the true centres")
        thetas = np.log(fit.mixing_mass().draws), fit.params["bandwidth"].draws ** 2
        for ax, draws, truth, label in zip(
            axes[2:], thetas, (5, 1), ("Theta 1: log total", "Theta 2: variance"), strict=True
        ):
            ax.hist(draws.ravel(), 50, density=True, color=BLUE)
            ax.axvline(truth, color=RED)
            ax.set(xlabel=label, yticks=[])
            lower, upper = np.quantile(draws, [0.025, 0.975])
            report.row(f"{label}, 95% interval", f"near the true {truth}", f"{lower:.2f} to {upper:.2f}")
    masses = [fit.mixing_mass(shapely.Point(centre).buffer(2.1)).mean / len(data) for centre in CENTRES]
    inside = listed(SHARES * -np.expm1(-(2.1**2) / (2 * VARIANCES)), ".2f")
    report.row("Share of the measure within 2.1 of each centre", f"near the true {inside}", listed(masses, ".2f"))


def bladder(report: Report) -> None:
    table, months = pp.datasets.bladder().to_frame(), np.linspace(0, 59, 60)
    arms = {name: pp.Panel(rows["subject"], rows["time"], rows["count"]) for name, rows in table.groupby("treatment")}
    arms, masses = {"thiotepa": arms["thiotepa"]} if report.quick else arms, (1, 10)
    with report.figure("figure-5", 1, 2) as axes, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*overdispersed")  # They are, so the bars are too short, as the paper's are.
        for ax, mass in zip(axes, masses, strict=True):
            model = pp.KernelMixture(pp.kernels.Increasing(), mass=mass, scale=1e5, atoms=50 if report.quick else 128)
            curves = [fit.cumulative(months) for fit in pp.fit_many(arms.values(), model, **report.run or PAPERS_RUN)]
            for name, curve, colour in zip(arms, curves, (BLUE, RED, GREEN), strict=False):
                ax.errorbar(months, curve.mean, curve.sd, errorevery=8, color=colour, label=name)
            ax.set(xlabel="Months", ylabel="Mean number of tumours", title=f"Mass {mass}")
            ax.legend(frameon=False)
            ours = ", ".join(
                f"{name} {curve.mean[40]:.1f} ± {curve.sd[40]:.1f}" for name, curve in zip(arms, curves, strict=True)
            )
            report.row(f"Tumours by 40 months, mass {mass}", "thiotepa lowest; pyridoxine just under placebo", ours)


def main() -> None:
    report = Report("ishwaran-james", __doc__)
    for part in (cox, spatial, bladder):
        part(report)


if __name__ == "__main__":
    main()
