"""Print the bias and the coverage of default fits to data from plain truths, which were not drawn from any prior.

    python experiments/coverage.py [--repeats 32] [--samples 200] [--data Events Points ...] [--truths flat trend ...]
                                   [--model GammaChain] [--frailty]

Each data set has about 200 events, or on a map 320, in a window of length 1. Rounded times are in fiftieths of it. Bias
is the mean of estimate / truth - 1, and coverage the share of 95% intervals that hold the truth. Both are given for the
window's ends or corners, and for eight places inside. "Warned" counts the fits that said their prior did not suit.

To save hours, mixtures and maps run two chains of `--samples` draws each, under their default priors. Such short runs
can only lower the coverage. With `--samples 0` they run until they have converged, as all other fits do.

With `--model`, that model is fitted in place of the default. Subjects then have a covariate that has no effect.
With `--frailty` they also differ by a gamma frailty of variance 1, and the model learns one.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp

Truth = Callable[[np.ndarray], np.ndarray]

EVENTS, POINTS, STEPS = 200, 320, 50
MEASURES = ("Bias at edges", "Coverage at edges", "Bias inside", "Coverage inside")
GRID = np.linspace(0, 1, 20_001)
# Each has an integral near 1. On a map it varies along the first axis.
TRUTHS: dict[str, Truth] = {
    "flat": np.ones_like,
    "trend": lambda t: 0.5 + t,
    "edge peak": lambda t: 0.6 + 2.1 * np.exp(-((t / 0.15) ** 2) / 2),
    "jump": lambda t: np.where(t < 0.4, 0.5, 1.35),
    "early events": lambda t: 0.1 + 30 * np.exp(-t / 0.03),
}


def cumulative(truth: Truth) -> np.ndarray:
    return np.append(0, np.cumsum(truth((GRID[1:] + GRID[:-1]) / 2) * np.diff(GRID)))


def poisson_times(truth: Truth, factor: float, rng: np.random.Generator) -> np.ndarray:
    curve = cumulative(truth)
    return np.sort(np.interp(rng.uniform(0, curve[-1], rng.poisson(factor * curve[-1])), curve, GRID))


def rounded_with(rounding: Callable[..., np.ndarray], times: np.ndarray, rounded: bool) -> np.ndarray:
    return rounding(times * STEPS) / STEPS if rounded else times


def events(truth: Truth, rounded: bool, rng: np.random.Generator) -> pp.Events:
    return pp.Events(rounded_with(np.floor, poisson_times(truth, EVENTS, rng), rounded), (0, 1))


def points(truth: Truth, rounded: bool, rng: np.random.Generator) -> pp.Points:
    x = poisson_times(truth, POINTS, rng)
    return pp.Points(rounded_with(np.round, np.column_stack([x, rng.random(len(x))]), rounded), [(0, 1), (0, 1)])


def survival(truth: Truth, rounded: bool, rng: np.random.Generator, frailties: np.ndarray | None = None) -> pp.Survival:
    """300 subjects, who are censored at the window's end. With frailties they are pairs, who share one."""
    curve, spent, pairs = cumulative(truth), rng.exponential(size=300), None
    if frailties is not None:
        spent /= frailties[pairs := np.arange(300) // 2]
    return pp.Survival(rounded_with(np.ceil, np.interp(spent, curve, GRID), rounded), spent < curve[-1], subject=pairs)


def recurrent(
    truth: Truth, rounded: bool, rng: np.random.Generator, frailties: np.ndarray | None = None
) -> pp.Recurrent:
    """200 subjects, followed to the window's end."""
    total, shares = (EVENTS, None) if frailties is None else (frailties.sum(), frailties / frailties.sum())
    times = rounded_with(np.ceil, poisson_times(truth, total, rng), rounded)
    who = np.append(rng.choice(EVENTS, len(times), p=shares), np.arange(EVENTS))
    return pp.Recurrent(who, np.append(times, np.ones(EVENTS)), np.arange(len(who)) < len(times))


def panel(truth: Truth, rounded: bool, rng: np.random.Generator, frailties: np.ndarray | None = None) -> pp.Panel:
    """200 subjects, each seen at five random times and at the window's end."""
    visits = np.sort(np.column_stack([rng.random((EVENTS, 5)), np.ones(EVENTS)]))
    who, visits = np.unique([np.arange(EVENTS).repeat(6), rounded_with(np.ceil, visits.ravel(), rounded)], axis=1)
    who, previous = who.astype(int), np.where(np.diff(who, prepend=-1) > 0, 0, np.roll(visits, 1))
    expected = np.diff(np.interp([previous, visits], GRID, cumulative(truth)), axis=0)[0]
    return pp.Panel(who, visits, rng.poisson(expected if frailties is None else expected * frailties[who]))


def with_covariate(data: Any) -> Any:
    """Put every other subject in a second arm."""
    table = data.to_frame()
    arms = {"arm": table["subject"] % 2}
    if isinstance(data, pp.Survival):
        return pp.Survival(table["time"], table["event"], arms, subject=table["subject"])
    return type(data)(table["subject"], table["time"], table.iloc[:, 3], arms)


SIMULATORS = {"Events": events, "Points": points, "Survival": survival, "Recurrent": recurrent, "Panel": panel}


def places(kind: str, truth: Truth) -> tuple[np.ndarray, int]:
    """Return the places on the edges and then those inside, and how many the first are.

    Inside, the places are spread half by length and half by the events, so that a brief burst gets its share.
    """
    curve = cumulative(truth)
    inside = np.interp((np.arange(8) + 0.5) / 8, (GRID + curve / curve[-1]) / 2, GRID)
    if kind != "Points":
        return np.append([0, 1], inside), 2
    return np.vstack([[(0, 0), (0, 1), (1, 0), (1, 1)], np.column_stack([inside, np.tile([0.3, 0.7], 4)])]), 4


def score(kind: str, truth: Truth, rounded: bool, repeats: int, samples: int, model: Any = None) -> pd.DataFrame:
    """Fit a model, or the default, to `repeats` data sets. Returns a row for each, with the `MEASURES` and `warned`."""
    at, edges = places(kind, truth)
    right = POINTS * truth(at[:, 0]) if kind == "Points" else truth(at) * (EVENTS if kind == "Events" else 1)

    @functools.lru_cache(maxsize=1)
    def measure(posterior: pp.Posterior) -> dict[str, float]:
        estimate = posterior.intensity(at)
        lower, upper = estimate.interval(0.95)
        bias, held = estimate.mean / right - 1, (lower <= right) & (right <= upper)
        parts = bias[:edges], held[:edges], bias[edges:], held[edges:]
        return {name: part.mean() for name, part in zip(MEASURES, parts, strict=True)}

    def simulate(seed: int) -> Any:
        rng = np.random.default_rng(seed)
        if model is None or kind in ("Events", "Points"):
            return SIMULATORS[kind](truth, rounded, rng)
        return with_covariate(
            SIMULATORS[kind](truth, rounded, rng, rng.exponential(size=EVENTS) if model.frailty else None)
        )

    short = samples and (kind == "Points" or (kind != "Events" and model is None))
    run: dict[str, Any] = {"num_chains": 2, "num_samples": samples} if short else {}
    table = pp.study(
        simulate,
        {"model": model},
        {name: lambda posterior, name=name: measure(posterior)[name] for name in MEASURES},
        repeats=repeats,
        **run,
    )
    if table["error"].notna().any():
        raise RuntimeError(table["error"].dropna().iloc[0])
    return table[list(MEASURES)].assign(warned=table["warning"].fillna("").str.contains("not follow|at the bound"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=32)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--data", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=list(TRUTHS))
    parser.add_argument("--times", nargs="+", choices=["exact", "rounded"], default=["exact", "rounded"])
    parser.add_argument("--model", choices=["GammaChain", "LogGaussian"])
    parser.add_argument("--frailty", action="store_true")
    options = parser.parse_args()
    if options.frailty and not options.model:
        parser.error("--frailty needs --model.")
    model = options.model and getattr(pp, options.model)(frailty=options.frailty)
    print(f"| Data | Truth | Times | {' | '.join(MEASURES)} | Warned |")
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for kind in options.data:
        for name in options.truths:
            for times in options.times:
                scores = score(kind, TRUTHS[name], times == "rounded", options.repeats, options.samples, model)
                figures = [format(scores[each].mean(), "+z.0%" if "Bias" in each else ".0%") for each in MEASURES]
                print(f"| {kind} | {name} | {times} | {' | '.join(figures)} | {scores['warned'].sum()} |", flush=True)


if __name__ == "__main__":
    main()
