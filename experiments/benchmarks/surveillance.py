"""Measure `Additive` on weekly surveillance counts: its scores, its time beside mgcv's, and how its time grows.

    python experiments/benchmarks/surveillance.py {scores,rolling,mgcv,size} [--data DIR]

`--data` holds campylobacter.csv, danish_deaths.csv and measles.csv, which are `campyDE`, `momo` and `measlesWeserEms`
of the R package surveillance, and reference.json with mgcv's scores. `mgcv` needs R with that package.
"""

import argparse
import json
import os
import resource
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import jaxpp as pp
from jaxpp.terms import Cycle, Groups, Trend

YEAR = pd.Timedelta(days=364)
MODELS = {
    "campylobacter": pp.Additive(Trend(), Cycle("year")),
    "danish_deaths": pp.Additive(Trend(by="age"), Cycle("year", by="age")),
    "measles": pp.Additive(Trend(by="district"), Cycle("year", by="district"), Groups("district")),
}
FORMULAS = {
    "campylobacter": 'cases ~ s(t, k=40) + s(p, bs="cc", k=24) + humidity + new_year + christmas',
    "danish_deaths": 'deaths ~ offset(log(population)) + age + s(t, k=60) + s(p, bs="cc", k=16)'
    ' + s(t, by=age, k=6, id=1) + s(p, by=age, bs="cc", k=6, id=2)',
}
TIME_MGCV = """
suppressMessages(library(mgcv))
rows <- read.csv("{file}", stringsAsFactors=TRUE)
rows$t <- as.numeric(as.Date(rows$week)) / 365.25
rows$p <- rows$t %% 1
fit <- function() gam({formula}, family=nb(), data=rows, method="REML", knots=list(p=c(0, 1)))
cat(median(replicate({repeats}, system.time(fit())[["elapsed"]])))
"""


def table_of(name: str, folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv", parse_dates=["week"])


def counts(table: pd.DataFrame) -> pp.Counts:
    count = table["deaths" if "deaths" in table else "cases"]
    covariates = table.drop(columns=[count.name, "week", "population"], errors="ignore")
    return pp.Counts(
        count, table.week, table.week + pd.Timedelta(weeks=1), covariates, exposure=table.get("population")
    )


def timed(data: pp.Counts, model: pp.Additive, seed: int) -> tuple[float, bool]:
    start = time.perf_counter()
    converged = pp.fit(data, model, seed=seed).diagnostics["converged"]
    return time.perf_counter() - start, converged


def scores(folder: Path) -> Iterator[str]:
    """A score is the mean log predictive probability of the rows that were left out."""
    reference = json.loads((folder / "reference.json").read_text())
    yield "| Data | Left out | jaxpp | mgcv | A line and harmonics |\n|---|---|--:|--:|--:|"
    for name in FORMULAS:
        table = table_of(name, folder)
        weeks = np.unique(table.week)
        splits = {"held_out": table.week.isin(weeks[2::5]), "forecast": table.week > weeks[-1] - YEAR}
        for (kind, left_out), title in zip(splits.items(), ("every fifth week", "the last year"), strict=True):
            terms = pp.fit(counts(table[~left_out]), MODELS[name]).log_likelihood(counts(table[left_out]))
            ours, theirs = np.mean(logsumexp(terms, axis=(0, 1), b=1 / terms[..., 0].size)), reference[name][kind]
            yield f"| {name} | {title} | {ours:.3f} | {theirs['mgcv']:.3f} | {theirs['plain']:.3f} |"


def rolling(folder: Path) -> Iterator[str]:
    """Each year from the fourth on is forecast from all the weeks before it."""
    yield "| Data | Years | Counts in their 95% intervals | In the worst year |\n|---|--:|--:|--:|"
    for name in FORMULAS:
        table, shares = table_of(name, folder), []
        year = (table.week - table.week.min()) // YEAR
        for ahead in range(3, year.max()):
            new = counts(table[year == ahead])
            lower, upper = pp.fit(counts(table[year < ahead]), MODELS[name]).predict(new).interval(0.95)
            shares.append(new.to_frame()["count"].between(lower, upper).mean())
        yield f"| {name} | {len(shares)} | {np.mean(shares):.1%} | {min(shares):.1%} |"


def mgcv(folder: Path) -> Iterator[str]:
    """A later call's time is the median over five seeds."""
    yield "| Data | First call | Later call | Converged | mgcv | Ratio |\n|---|--:|--:|---|--:|--:|"
    for name, model in MODELS.items():
        data = counts(table_of(name, folder))
        (first, *later), converged = zip(*(timed(data, model, seed) for seed in range(6)), strict=True)
        beside = " | "
        if name in FORMULAS:
            repeats = 5 if name == "campylobacter" else 1
            script = TIME_MGCV.format(file=folder / f"{name}.csv", formula=FORMULAS[name], repeats=repeats)
            theirs = float(subprocess.check_output(["Rscript", "-"], input=script, text=True))
            beside = f"{theirs:.2f} s | {np.median(later) / theirs:.2f}"
        yield f"| {name} | {first:.1f} s | {np.median(later):.2f} s | {sum(converged)} of 6 | {beside} |"


def size(_: Path) -> Iterator[str]:
    """Each group has 500 weeks, with its own level, slope and depth of season."""
    model = pp.Additive(Trend(by="group"), Cycle(52, by="group"), Groups("group"))
    yield "| Rows | Groups | First call | Converged | Peak memory so far |\n|--:|--:|--:|---|--:|"
    for groups in (50, 100, 200):
        rng = np.random.default_rng(0)
        week, group = np.divmod(np.arange(500 * groups), groups)
        level, slope, season = rng.normal([[3], [0.3], [0.5]], [[0.7], [0.2], [0.1]], (3, groups))[:, group]
        expected = np.exp(level + slope * week / 500 + season * np.sin(2 * np.pi * week / 52))
        data = pp.Counts(rng.poisson(expected * rng.gamma(20, 1 / 20, len(week))), week, covariates={"group": group})
        seconds, converged = timed(data, model, 0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        yield f"| {len(week):,} | {groups} | {seconds:.0f} s | {'yes' if converged else 'NO'} | {peak:.2f} GB |"


def main() -> None:
    tables = {each.__name__: each for each in (scores, rolling, mgcv, size)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    if options.data is None and options.table != "size":
        parser.error("this table needs --data")
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # R inherits this.
    for line in tables[options.table](options.data):
        print(line, flush=True)


if __name__ == "__main__":
    main()
