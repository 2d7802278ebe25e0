"""Print how often 95% intervals hold a treatment's effect, when subjects differ by a gamma frailty of variance 1.

    python experiments/frailty_coverage.py [--repeats 500] [--models GammaChain LogGaussian]

A trial has 120 subjects in two arms, who are followed for between 0.6 and 1. The baseline rate rises as 2 + 4 t, and
the treatment multiplies it by exp(-0.5). In a panel, each subject has four visits.
"""

import argparse
from typing import Any

import numpy as np

import jaxpp as pp

SUBJECTS, EFFECT, VISITS = 120, -0.5, 4
TREATED = np.arange(SUBJECTS) % 2


def cumulative(time: np.ndarray) -> np.ndarray:
    return 2 * time + 2 * time**2


def follow_up(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's last time, and the factor on their rate."""
    return rng.uniform(0.6, 1, SUBJECTS), rng.exponential(size=SUBJECTS) * np.exp(EFFECT * TREATED)


def recurrent(seed: int) -> pp.Recurrent:
    ends, risks = follow_up(rng := np.random.default_rng(seed))
    who = np.repeat(np.arange(SUBJECTS), rng.poisson(risks * cumulative(ends)))
    times = (np.sqrt(1 + 2 * rng.uniform(0, cumulative(ends[who]))) - 1) / 2
    rows = np.append(who, np.arange(SUBJECTS))
    return pp.Recurrent(rows, np.append(times, ends), np.arange(len(rows)) < len(who), {"treated": TREATED[rows]})


def panel(seed: int) -> pp.Panel:
    ends, risks = follow_up(rng := np.random.default_rng(seed))
    visits = ends[:, None] * np.sort(np.column_stack([rng.random((SUBJECTS, VISITS - 1)), np.ones(SUBJECTS)]))
    counts = rng.poisson(risks[:, None] * np.diff(cumulative(visits), prepend=0))
    who = np.repeat(np.arange(SUBJECTS), VISITS)
    return pp.Panel(who, visits.ravel(), counts.ravel(), {"treated": TREATED[who]})


def covers(posterior: pp.Posterior) -> float:
    lower, upper = posterior.params["coefficients"].interval(0.95)
    return float(lower[0] <= EFFECT <= upper[0])


def coverage(simulate: Any, model: Any, repeats: int) -> tuple[float, float]:
    """Return the share of intervals that hold the effect, and the share of fits that converged."""
    table = pp.study(simulate, {"model": model}, {"covers": covers}, repeats=repeats)
    if table["error"].notna().any():
        raise RuntimeError(table["error"].dropna().iloc[0])
    return table["covers"].mean(), table["converged"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=500)
    parser.add_argument("--models", nargs="+", default=["GammaChain", "LogGaussian"])
    options = parser.parse_args()
    print("| Model | Data | With a frailty | Without | Converged |\n|---|---|--:|--:|--:|")
    for name in options.models:
        for simulate in (recurrent, panel):
            models = (getattr(pp, name)(frailty=frailty) for frailty in (True, None))
            shares, converged = zip(*(coverage(simulate, model, options.repeats) for model in models), strict=True)
            figures = " | ".join(f"{share:.1%}" for share in (*shares, np.mean(converged)))
            print(f"| `{name}` | {simulate.__name__} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
