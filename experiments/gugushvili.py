"""Redraw the examples of Gugushvili, van der Meulen, Schauer and Spreij (2018), and fit the rates of Theorems 1 and 2.

With --data, the simulated examples use the authors' own files, ppi_*.csv from PointProcessInference.jl, and otherwise
new draws. The shootings and the tweets are not at hand. The analysis of the tweets is shown, with --data,
on camera-trap times (kerinci.csv, from the R package overlap); without it, on simulated times of day.
"""

import time
from typing import Any

import jax
import numpy as np
import pandas as pd
from benchmarks.truths import gugushvili_data, oscillating, simpson
from matplotlib.figure import Figure
from numpyro.distributions import DiscreteUniform, Exponential, Gamma, InverseGamma, LogNormal, Poisson, Uniform
from report import BLUE, RED, Report, draw_fit, listed

import jaxpp as pp

ALPHA = Exponential(0.1)


def chain(report: Report, data: pp.Events, bins: int, smoothing: object = ALPHA) -> pp.Posterior:
    """Fit the gamma chain under the paper's prior. A quick run has few bins and one prior, to compile few programs."""
    bins, smoothing = (min(bins, 16), ALPHA) if report.quick else (bins, smoothing)
    return pp.fit(data, pp.GammaChain(bins, smoothing, (0.1, 0.1)), **report.run)


def histogram(data: pp.Events, bins: object, shape: float = 0.1, rate: float | None = 0.1) -> pp.Posterior:
    return pp.fit(data, pp.IndependentGamma(bins, shape, rate))


def oscillating_example(report: Report) -> None:
    one, five = (gugushvili_data("oscillating", n, report.data) for n in (1, 5))
    widths = []
    with report.figure("figure-2", 3, 2) as axes:
        for row, bins in zip(axes.reshape(3, 2), (4, 12, 23), strict=True):
            fits = histogram(one, bins, rate=None), chain(report, one, bins)
            for ax, fit, name in zip(row, fits, ("Independent gamma", "Gamma chain"), strict=True):
                draw_fit(ax, fit, oscillating, f"{name}, {bins} bins")
            widths = [pp.metrics.band_width()(fit) for fit in fits]
    report.row("Band width at 23 bins: independent, chain", "the chain's is narrower", listed(widths))
    report.save("figure-4", fits[1].plot_diagnostics(Figure(figsize=(11, 8), layout="constrained")))
    with report.figure("figures-3-5-6", 3, 2) as axes:
        cases = ((one, 0.1, 0.1, 4), (five, 0.1, 0.1, 7), (one, 2, 1, 9))
        for (left, right), (data, shape, rate, paper) in zip(axes.reshape(3, 2), cases, strict=True):
            evidence = histogram(data, "evidence", shape, rate).evidence
            values, case = evidence.by_bins(range(1, 51)), f"n = {data.replicates}, G({shape}, {rate})"
            from_two = int(values.loc[2:].idxmax())
            report.row(f"Best bins, {case}", paper, f"{from_two}" + " (1 is better still)" * int(values.idxmax() == 1))
            draw_fit(left, histogram(data, from_two, shape, rate), oscillating, f"{case}, {from_two} bins")
            evidence.plot(right, range(1, 51))
    with report.figure("figure-5") as (ax,):
        draw_fit(ax, chain(report, five, 50), oscillating, "Gamma chain, n = 5, 50 bins")
    priors = {"Exp(0.1)": ALPHA, "G(0.01, 0.1)": Gamma(0.01, 0.1), "Uniform(0, 100)": Uniform(0, 100)}
    fits = [chain(report, one, 12, prior) for prior in priors.values()]
    with report.figure("figure-10", 2, 3) as axes:
        for ax, below, fit, (name, prior) in zip(axes[:3], axes[3:], fits, priors.items(), strict=True):
            draw_fit(ax, fit, oscillating, name)
            heights, edges, _ = below.hist(fit.params["smoothing"].draws.ravel(), 60, density=True, color=BLUE)
            below.plot(edges[1:-1], np.exp(prior.log_prob(edges[1:-1])), color=RED, label="Prior")
            below.set(xlabel="Alpha", ylabel="Density", ylim=(0, 1.2 * heights.max()))
            below.legend(frameon=False)
    errors = map(pp.metrics.integrated_squared_error(oscillating), fits)
    report.row("Squared error under the three priors on alpha", "alike", listed(errors))


def scalability(report: Report) -> None:
    data = gugushvili_data("oscillating", 4000, report.data)
    with report.figure("figures-7-8-9", 3, 2) as axes:
        draw_fit(axes[0], best := histogram(data, "evidence"), oscillating, "Independent gamma, n = 4,000")
        best.evidence.plot(axes[1], range(20, 121))
        report.row("Best bins, n = 4,000", 48, f"{best.params['bins'].mean:.0f}")
        cases = ((200, "Exp with mean 10", ALPHA, "4 s"), (1000, "Exp with mean 10", ALPHA, "9 s"))
        for ax, (bins, name, prior, paper) in zip(
            axes[2:], (*cases, (1000, "Lévy", InverseGamma(0.5, 0.5), "9 s")), strict=False
        ):
            chain(report, data, bins, prior)
            start, fit = time.perf_counter(), chain(report, data, bins, prior)
            ours = f"{time.perf_counter() - start:.1f} s; alpha {fit.params['smoothing'].mean:,.0f}"
            report.row(f"Time once compiled, {bins:,} bins, {name}", paper, ours)
            draw_fit(ax, fit, oscillating, f"Gamma chain, {bins:,} bins, {name}")
        axes[5].remove()


def simpson_example(report: Report) -> None:
    sets = [gugushvili_data("simpson", n, report.data) for n in (200, 500)]
    with report.figure("figures-11-12", 3, 2) as axes:
        for row, data in zip(axes.reshape(3, 2), sets, strict=False):
            fits = histogram(data, 50), chain(report, data, 50)
            for ax, fit, name in zip(row, fits, ("Independent gamma", "Gamma chain"), strict=True):
                draw_fit(ax, fit, simpson, f"{name}, n = {data.replicates}")
        draw_fit(axes[4], best := histogram(sets[0], "evidence"), simpson, "Independent gamma, bins by evidence")
        best.evidence.plot(axes[5])
    report.row("Best bins, Bart Simpson, n = 200", 7, f"{best.params['bins'].mean:.0f}")
    # The log of the expected count in a bin, over all the replicates, has the mean 0.
    bins, (start, end) = 16 if report.quick else 50, sets[1].window
    mean = -np.log(sets[1].replicates * (end - start) / bins)
    process = pp.LogGaussian(bins, LogNormal(-2.0, 2.0), LogNormal(-2.0, 2.0), mean=mean)
    pair = fits[1], pp.fit(sets[1], process, **report.run)
    with report.figure("figure-18", 1, 2) as axes:
        for ax, fit, name in zip(axes, pair, ("Gamma chain", "Gaussian process"), strict=True):
            draw_fit(ax, fit, simpson, name)
    errors = map(pp.metrics.integrated_squared_error(simpson), pair)
    report.row("Squared error, n = 500: chain, Gaussian process", "alike", listed(errors, ".4f"))


def real_data(report: Report) -> None:
    coal = pp.datasets.coal()
    rule = int(histogram(coal, "rule").params["bins"].mean)
    with report.figure("figure-13") as (ax,):
        draw_fit(ax, chain(report, coal, rule), None, f"Coal, {rule} bins")
    report.row("Coal: bins by rule (14)", 48, rule)
    if report.data is None:
        rng = np.random.default_rng(0)
        hours = {f"Peak at {peak}": (peak + rng.vonmises(0, 1.5, 200) * 12 / np.pi) % 24 for peak in (9, 21)}
    else:
        table = pd.read_csv(report.data / "kerinci.csv")
        hours = {name: table["hour"][table["species"] == name] for name in ("tiger", "macaque")}
    with report.figure("figure-16") as (ax,):
        for times, colour in zip(hours.values(), (BLUE, RED), strict=True):
            chain(report, pp.Events(times, (0, 24), period=24), 48).plot(ax, color=colour)
        ax.legend(ax.lines, hours, frameon=False)


def step_and_sine(t: np.ndarray) -> np.ndarray:
    return 2 + 0.2 * np.sin(30 * t) + (t >= 0.7)


def prior_on_bins(report: Report) -> None:
    one, modes = gugushvili_data("oscillating", 1, report.data), []
    with report.figure("figures-19-20-21", 2, 2) as axes:
        for ax, below, prior in zip(axes[:2], axes[2:], (DiscreteUniform(1, 50), Poisson(23.0)), strict=True):
            draw_fit(ax, fit := histogram(one, prior), oscillating, f"{type(prior).__name__} prior on the bins")
            probability = fit.evidence.to_frame()["probability"]
            below.bar(probability.index, probability, color=BLUE)
            below.set(xlabel="Bins", ylabel="Probability", xlim=(0, 25))
            modes.append(fit.params["bins"].mean)
    report.row("Mean bins under the uniform and Poisson priors", "too few", listed(modes))
    data = pp.simulate(step_and_sine, (0, 1), replicates=10_000)
    exact, t, means = histogram(data, DiscreteUniform(1, 50)), np.linspace(0, 1, 1000), []
    with report.figure("figure-22", 2, 2) as axes:
        for ax, start in zip(axes, (2, 20), strict=False):
            bins, curves = one_jump_chain(data, start, t, 64 if report.quick else 30_000)
            ax.fill_between(t, *np.quantile(curves, [0.025, 0.975], axis=0), color=BLUE, alpha=0.3, linewidth=0)
            ax.plot(t, curves.mean(axis=0), color=BLUE)
            ax.plot(t, step_and_sine(t), color=RED, linewidth=1)
            ax.set(xlabel="Time", ylabel="Intensity")
            ax.set_title(f"One reversible jump chain, from {start} bins", loc="left")
            means.append(bins.mean())
        draw_fit(axes[2], chain(report, data, 200), step_and_sine, "Gamma chain, 200 bins")
        exact.evidence.plot(axes[3], range(1, 51))
    ours = f"{listed(means, '.1f')}; the exact mean is {exact.params['bins'].mean:.1f}"
    report.row("Mean bins of a reversible jump chain from 2, and from 20", "depends on the start", ours)


def one_jump_chain(data: pp.Events, start: int, t: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Run the sampler of Appendix C from `start` bins. Return the bins and curves of the second half, thinned."""
    model = pp.IndependentGamma(DiscreteUniform(1, 50), 0.1, 0.1, sampler="jump")
    problem, keys = model.prepare(data), jax.random.split(jax.random.key(start), steps + 1)
    state = model.init(keys[0], problem._replace(log_start=np.where(problem.bins == start, 0, -np.inf)))

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, _ = model.step(key, state, problem)
        return state, state

    kept = jax.tree.map(lambda each: each[steps // 2 :: 10], jax.lax.scan(step, state, keys[1:])[1])
    return np.asarray(problem.bins)[kept.row], np.asarray(
        jax.vmap(lambda each: model.intensity(each, problem, t))(kept)
    )


def weierstrass(t: np.ndarray) -> np.ndarray:
    """Hölder of order 1/2 at every point, and no smoother."""
    return 5 + sum(2 ** (-k / 2) * np.cos(2**k * np.pi * t) for k in range(13))


def rates(report: Report) -> None:
    """Theorem 1 is about the mean's squared error. Theorem 2's radius is taken as that which holds 95% of the draws."""
    sizes, repeats = (10 ** np.arange(2, 4.1), 2) if report.quick else (10 ** np.arange(2, 5.6, 0.5), 20)
    t = (np.arange(1 << 14) + 0.5) / (1 << 14)
    with report.figure("theorems-1-2", 1, 2) as axes:
        for order, truth, colour in ((1, lambda t: oscillating(10 * t), BLUE), (0.5, weierstrass, RED)):
            results = np.zeros((len(sizes), 2))
            for total, n in zip(results, sizes.round(), strict=True):
                bins = round(n ** (1 / (2 * order + 1)))
                which = (t * bins).astype(int)
                average = np.bincount(which, truth(t)) / np.bincount(which)
                bias = np.mean((average[which] - truth(t)) ** 2)
                for seed in range(repeats):
                    data = pp.simulate(truth, (0, 1), replicates=n, seed=seed)
                    model = pp.IndependentGamma(bins, 0.1, 0.1)
                    levels = pp.fit(data, model, num_samples=64).intensity((np.arange(bins) + 0.5) / bins)
                    distances = np.sqrt(bias + np.mean((levels.draws - average) ** 2, axis=-1))
                    total += bias + np.mean((levels.mean - average) ** 2), np.quantile(distances, 0.95)
            for ax, values, theorem, power in zip(axes, results.T / repeats, (1, 2), (2, 1), strict=True):
                slope, theory = np.polyfit(np.log(sizes), np.log(values), 1)[0], -power * order / (2 * order + 1)
                report.row(f"Theorem {theorem}: slope for h = {order}", f"{theory:.3f}", f"{slope:.3f}")
                ax.loglog(
                    sizes, values, "o-", color=colour, label=f"h = {order}: slope {slope:.2f}, theory {theory:.2f}"
                )
                ax.set(
                    xlabel="Replicates", ylabel=("Mean squared error", "Radius of 95% of the posterior")[theorem - 1]
                )
                ax.legend(frameon=False)


def main() -> None:
    report = Report("gugushvili", __doc__)
    for part in (oscillating_example, scalability, simpson_example, real_data, prior_on_bins, rates):
        part(report)


if __name__ == "__main__":
    main()
