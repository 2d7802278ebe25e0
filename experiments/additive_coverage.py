"""Fit `Additive` with its defaults to repeated counts from plain truths, and print how often its intervals hold them.

    python experiments/additive_coverage.py [--repeats 100] [--only TEXT]

A data set has four years of weekly counts. The last year is left out of the fit, and forecast.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.terms import Cycle, Groups, Smooth, Trend

YEAR, FITTED, WEEKS = 52, 156, 208
Curve = Callable[[np.ndarray], np.ndarray]  # of a log factor


def flat(x: np.ndarray) -> np.ndarray:
    return 0.0 * x


def rising(week: np.ndarray) -> np.ndarray:
    return 0.5 * week / FITTED


def sine(week: np.ndarray) -> np.ndarray:
    return 0.5 * np.sin(2 * np.pi * week / YEAR)


class Truth(NamedTuple):
    trend: Curve = rising
    season: Curve = sine
    mean: float = 30
    dispersion: float = 0.05
    smooth: Curve | None = None  # of a standard normal covariate
    groups: int = 1  # whose levels and seasons differ
    rough: bool = False  # whether it is fitted with a rough trend


TRUTHS = {
    "flat, Poisson": Truth(flat, flat, dispersion=0),
    "no season": Truth(season=flat),
    "a slope and a sine": Truth(),
    "the same, with a mean of 1": Truth(mean=1),
    "the same, with a mean of 1,000": Truth(mean=1000, dispersion=0.005),
    "a hump and a winter peak": Truth(
        lambda week: 0.8 * np.exp(-(((week - 70) / 25) ** 2)),
        lambda week: np.exp(4 * np.cos(2 * np.pi * week / YEAR) - 4),
    ),
    "a jump, under a rough trend": Truth(lambda week: 0.7 * (week > 90), rough=True),
    "a curved covariate": Truth(smooth=lambda x: 0.4 * np.tanh(2 * x)),
    "six groups": Truth(groups=6, mean=10),
}


def simulate(truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    """Return the rows, with the log of each true effect. Each is 0 on average over the fitted rows."""
    week, group = np.divmod(np.arange(WEEKS * truth.groups), truth.groups)
    place = np.linspace(-1, 1, truth.groups)[group] * (truth.groups > 1)
    rows = pd.DataFrame({"week": week, "group": group, "x": rng.normal(size=len(week)).clip(-2.5, 2.5)})
    effects = {"trend": truth.trend(week + 0.5), "cycle": truth.season(week + 0.5) * (1 + 0.4 * place)}
    effects |= {"smooth": truth.smooth(rows.x)} if truth.smooth else {}
    effects |= {"groups": 0.6 * place[::-1]} if truth.groups > 1 else {}
    for name, values in effects.items():
        rows[name] = values - np.mean(values[week < FITTED])
    rows["rate"] = truth.mean * np.exp(rows[list(effects)].sum(axis=1))
    noise = rng.gamma(1 / truth.dispersion, truth.dispersion, len(week)) if truth.dispersion else 1
    return rows.assign(count=rng.poisson(rows.rate * noise))


def covariates_of(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[["x"] * ("smooth" in rows) + ["group"] * ("groups" in rows)]


def as_counts(rows: pd.DataFrame) -> pp.Counts:
    return pp.Counts(rows["count"], rows.week, covariates=covariates_of(rows))


def model_for(truth: Truth) -> pp.Additive:
    by = "group" if truth.groups > 1 else None
    further = [Smooth("x")] * bool(truth.smooth) + [Groups("group")] * bool(by)
    return pp.Additive(Trend(by, rough=truth.rough), Cycle(YEAR, by), *further)


def held(estimate: pp.Estimate, truth: object) -> float:
    lower, upper = estimate.interval(0.95)
    return float(np.mean((lower <= np.asarray(truth)) & (np.asarray(truth) <= upper)))


def judge(posterior: pp.Posterior, rows: pd.DataFrame, rng: np.random.Generator) -> dict[str, float]:
    """Return the shares that the intervals hold, at twelve weeks of one group."""
    own = rows[(rows.week < FITTED) & (rows.group == rng.integers(rows.group.max() + 1))].sample(12, random_state=rng)
    level = {"group": own.group.iloc[0]} if "groups" in rows else None
    given = (covariates_of(own).iloc[[row]] for row in range(len(own)))
    rates = [
        posterior.intensity(at + 0.5, each if each.size else None) for at, each in zip(own.week, given, strict=True)
    ]
    found = {"Rate": np.mean([held(each, rate) for each, rate in zip(rates, own.rate, strict=True)])}
    for name, x in {"trend": own.week + 0.5, "cycle": own.week + 0.5, "smooth": own.x, "groups": own.group}.items():
        if name in rows:
            found[name.title()] = held(posterior.effect(name, x.to_numpy(), level), np.exp(own[name]))
    later = rows[rows.week >= FITTED]
    return found | {"Forecast": held(posterior.predict(as_counts(later)), later["count"])}


def score(truth: Truth, repeats: int, seed: int = 0) -> pd.DataFrame:
    """Return a row for each repeat."""
    rng = np.random.default_rng(seed)
    tables = [simulate(truth, rng) for _ in range(repeats)]
    fits = pp.fit_many([as_counts(rows[rows.week < FITTED]) for rows in tables], model_for(truth), seed=seed)
    return pd.DataFrame(
        judge(posterior, rows, rng) | {"Converged": posterior.diagnostics["converged"]}
        for posterior, rows in zip(fits, tables, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--only", default="", help="run the truths whose names contain this")
    options, columns = parser.parse_args(), ["Rate", "Trend", "Cycle", "Smooth", "Groups", "Forecast", "Converged"]
    warnings.simplefilter("ignore", RuntimeWarning)
    print(f"| Truth | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name in (name for name in TRUTHS if options.only in name):
        shares = score(TRUTHS[name], options.repeats).mean()
        print(
            f"| {name} | {' | '.join(f'{shares[each]:.0%}' if each in shares else '' for each in columns)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
