"""Measure the safeguards against a narrow, wrong answer.

    python experiments/safeguards.py PART [--repeats N] [--models NAME ...]

independence  The largest correlation between the draws of two fits to similar data.
few-events    The coverage of the total's 95% interval under a flat rate. Each count up to 24 is fitted once, and the
              coverage at each mean from 0.3 to 10 is a sum of Poisson probabilities.
bands         The share of the posterior inside 95% bands, judged by a far longer run.
scan          How often a default fit warns of a burst or a cycle, with one and without.
proportional  How often `check` rejects hazards that are proportional, at the 5% level.
skewed        The gap between a skewed covariate's coefficient and Cox's estimate, in that one's standard errors.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats

import jaxpp as pp

MODELS = [
    "GammaChain",
    "LogGaussian",
    "VoronoiSteps",
    "KernelMixture",
    "ShrinkageMixture",
    "IndependentGamma",
    "GammaProcess",
]
MEANS = np.linspace(0.3, 10, 971)
Simulate = Callable[[np.random.Generator], Any]


def wave(t: np.ndarray) -> np.ndarray:
    return 200 * (1 + 0.5 * np.sin(4 * np.pi * t))


def independence(models: list[str], repeats: int) -> None:
    """The second data set lacks one event of the first. Each fit has 16,384 draws, so that chance gives about 0.01."""
    first = pp.simulate(lambda t: wave(t) / 4, (0, 1))
    print("| Model | Largest correlation |\n|---|--:|")
    for name in models:
        fits = (
            pp.fit(each, getattr(pp, name)(), num_chains=32, num_samples=512)
            for each in (first, pp.Events(first.times[1:], (0, 1)))
        )
        a, b = (fit.cumulative([0.25, 0.5, 1]).draws.reshape(-1, 3) for fit in fits)
        print(f"| `{name}` | {np.abs(stats.pearsonr(a, b).statistic).max():.3f} |", flush=True)


def few_events(models: list[str], repeats: int) -> None:
    rng, counts = np.random.default_rng(0), np.arange(25)
    print("| Model | Upper limit with no events | Lowest coverage |\n|---|--:|--:|")
    for name in models:
        fits = (pp.fit(pp.Events(rng.random(count), (0, 1)), getattr(pp, name)()) for count in counts)
        lower, upper = np.transpose([fit.expected_count().interval() for fit in fits])
        holds = (lower <= MEANS[:, None]) & (MEANS[:, None] <= upper)
        coverage = np.sum(stats.poisson.pmf(counts, MEANS[:, None]) * holds, axis=1)
        print(f"| `{name}` | {upper[0]:.2f} | {coverage.min():.1%} |", flush=True)


def bands(models: list[str], repeats: int) -> None:
    data = pp.simulate(wave, (0, 1))
    print("| Model | Points | Default fit | In a study: mean | In a study: lowest |\n|---|--:|--:|--:|--:|")
    for name in models:
        model = pp.IndependentGamma(1000, 1, 0.005) if name == "IndependentGamma" else getattr(pp, name)()
        long_run, default = pp.fit(data, model, num_chains=32, num_samples=1024, seed=1), pp.fit(data, model)
        for points in (10, 100, 1000):
            times = (np.arange(points) + 0.5) / points
            curves = long_run.intensity(times).draws

            def held(posterior: pp.Posterior, times: np.ndarray = times, curves: np.ndarray = curves) -> float:
                lower, upper = posterior.intensity(times).band(0.95)
                return np.all((lower <= curves) & (curves <= upper), axis=-1).mean()

            table = pp.study(lambda _: data, {name: model}, {"held": held}, repeats=repeats)
            shares = held(default), table["held"].mean(), table["held"].min()
            print(f"| `{name}` | {points:,} | {' | '.join(f'{share:.1%}' for share in shares)} |", flush=True)


def events(intensity: Any) -> Simulate:
    return lambda rng: pp.simulate(intensity, (0, 1), seed=int(rng.integers(1 << 31)))


def daily_counts(days: int, burst: float = 1) -> Simulate:
    def simulate(rng: np.random.Generator) -> pp.Events:
        means = np.where(np.arange(days) == rng.integers(days), 20 * burst, 20)
        return pp.Events.from_counts(rng.poisson(means), np.arange(days + 1))

    return simulate


def cycle(rng: np.random.Generator) -> pp.Events:
    cycles, phase = np.exp(rng.uniform(np.log(100), np.log(2000))), rng.random()
    times = rng.random(rng.poisson(6500))
    return pp.Events(
        times[1.3 * rng.random(len(times)) < 1 + 0.3 * np.sin(2 * np.pi * (cycles * times + phase))], (0, 1)
    )


def whole_days(rng: np.random.Generator) -> pp.Events:
    return pp.Events(rng.integers(3650, size=rng.integers(100, 1000)), (0, 3650))


def survival(rng: np.random.Generator) -> pp.Survival:
    time, end = np.ceil(100 * rng.weibull(rng.uniform(0.7, 2), 500)), rng.integers(20, 300, 500)
    return pp.Survival(np.minimum(time, end), time <= end)


SCANNED = {
    "A day of 100 among 100 of 20": daily_counts(100, 5),
    "Among 365": daily_counts(365, 5),
    "Among 1,000": daily_counts(1000, 5),
    "Among 5,000, which are merged": daily_counts(5000, 5),
    "A cycle of 30% in 5,000 events": cycle,
    "Flat, 30 events": events(30),
    "Flat, 5,000 events": events(5000),
    "A wave, 200 events": events(wave),
    "A jump, 2,000 events": events(lambda t: np.where(t < 0.4, 1000, 2700)),
    "Early events, 200": events(lambda t: 20 + 6000 * np.exp(-t / 0.03)),
    "1,000 counts of 20": daily_counts(1000),
    "Whole days": whole_days,
    "Weibull survival": survival,
}


def scan(models: list[str], repeats: int) -> None:
    print("| Model | Data | Burst or dip | Cycle |\n|---|---|--:|--:|")
    for name in models:
        for label, simulate in SCANNED.items():
            table = pp.study(seeded(simulate), {name: getattr(pp, name)()}, {}, repeats=repeats)
            if (said := table["warning"][table["error"].isna()].fillna("")).size:
                bursts, cycles = (said.str.contains(f"missed a {kind}").mean() for kind in ("(?:burst|dip)", "cycle"))
                print(f"| `{name}` | {label} | {bursts:.1%} | {cycles:.1%} |", flush=True)


def seeded(simulate: Simulate) -> Callable[[int], Any]:
    return lambda seed: simulate(np.random.default_rng(seed))


def trial(rng: np.random.Generator, covariates: int) -> pp.Survival:
    z = np.column_stack([np.arange(200) % 2, rng.normal(size=(200, covariates - 1))])
    time, end = rng.weibull(1.5, 200) * np.exp(-z.sum(axis=1) / 3), rng.uniform(0.3, 2, 200)
    return pp.Survival(np.minimum(time, end), time <= end, z)


def repeated(rng: np.random.Generator, visits: bool) -> pp.Recurrent | pp.Panel:
    """120 subjects who differ by a frailty."""
    treated, ends = np.arange(120) % 2, rng.uniform(0.4, 1, 120)
    rates = 4 * rng.exponential(size=120) * np.exp(-treated / 2)
    if visits:
        who, times = np.arange(120).repeat(4), ends[:, None] * np.sort(rng.random((120, 4)))
        counts = rng.poisson(rates[:, None] * np.diff(times, prepend=0))
        return pp.Panel(who, times.ravel(), counts.ravel(), treated[who])
    who = np.arange(120).repeat(rng.poisson(rates * ends))
    rows = np.append(who, np.arange(120))
    return pp.Recurrent(
        rows, np.append(rng.uniform(0, ends[who]), ends), np.arange(len(rows)) < len(who), treated[rows]
    )


def proportional(models: list[str], repeats: int) -> None:
    cases = {
        "Survival, one covariate": (lambda rng: trial(rng, 1), None),
        "Survival, four": (lambda rng: trial(rng, 4), None),
        "Recurrent, with a frailty": (lambda rng: repeated(rng, visits=False), True),
        "Panel, with a frailty": (lambda rng: repeated(rng, visits=True), True),
    }
    print("| Data | Rejected |\n|---|--:|")
    for label, (simulate, frailty) in cases.items():
        metrics = {"p": lambda posterior: posterior.check().p_value}
        table = pp.study(seeded(simulate), {"chain": pp.GammaChain(frailty=frailty)}, metrics, repeats=repeats)
        print(f"| {label} | {np.mean(table['p'] < 0.05):.1%} |", flush=True)


def cox(time: np.ndarray, event: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """Return the maximum of the partial likelihood for one covariate and no ties, and its standard error."""
    order = np.argsort(-time)

    def loss(theta: float) -> float:
        return np.sum((np.logaddexp.accumulate(theta * x[order]) - theta * x[order])[event[order]])

    best = optimize.minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 1e-7}).x
    return best, 1e-3 / np.sqrt(loss(best + 1e-3) - 2 * loss(best) + loss(best - 1e-3))


def skewed(models: list[str], repeats: int) -> None:
    covariates = {
        "Log-normal, log sd 2": lambda rng: rng.lognormal(0, 2, 1000),
        "Normal, and one 9999": lambda rng: np.append(9999, rng.normal(size=999)),
    }
    print("| Model | Covariate | Largest gap | Fits that warned |\n|---|---|--:|--:|")
    for name in models:
        for label, draw in covariates.items():
            gaps, warned = [], 0
            for rng in map(np.random.default_rng, range(repeats)):
                x = draw(rng)
                time, end = rng.exponential(size=1000) / 0.3 * np.exp(np.minimum(x / 2, 600)), rng.uniform(1, 10, 1000)
                time, event = np.minimum(time, end), time <= end
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    theta = pp.fit(pp.Survival(time, event, x), getattr(pp, name)()).params["coefficients"].mean[0]
                estimate, error = cox(time, event, x)
                gaps, warned = [*gaps, abs(theta - estimate) / error], warned + bool(caught)
            print(f"| `{name}` | {label} | {max(gaps):.2f} | {warned} |", flush=True)


# Each part's function, and its default models and repeats.
PARTS = {
    "independence": (independence, MODELS, 1),
    "few-events": (few_events, MODELS, 1),
    "bands": (bands, ["GammaChain", "LogGaussian", "VoronoiSteps", "IndependentGamma"], 32),
    "scan": (scan, ["GammaChain"], 400),
    "proportional": (proportional, [], 400),
    "skewed": (skewed, ["GammaChain", "LogGaussian", "KernelMixture"], 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--models", nargs="+", choices=MODELS)
    options = parser.parse_args()
    measure, models, repeats = PARTS[options.part]
    measure(options.models or models, options.repeats or repeats)


if __name__ == "__main__":
    main()
