"""How well maps of risk find fixed, plain truths on the unit square.

    python experiments/map_coverage.py [--repeats 8] [--only TEXT]

People live in two towns, and are a hundred times as dense in the larger as in the country. A hot spot is a bump with an
sd of 0.1. Coverage is the share of a grid of places, and of any times, at which the 95% interval holds the truth. "At
the spot" is the estimate there as a share of the truth. "Found" is the share of data sets in which the spot's ratio is
above 1 with a probability of over 95%.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.terms import Field, Trend

SQUARE, SPOT = [(0, 1), (0, 1)], np.array([0.65, 0.35])
PLACES = np.vstack([SPOT, (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 12])
FINE = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100


class Result(NamedTuple):
    posterior: pp.Posterior
    estimate: pp.Estimate  # whose last axis has the `PLACES`
    truth: np.ndarray
    spot: pp.Estimate | None = None  # a ratio that is above 1


def bump(xy: np.ndarray, centre: Any, sd: float = 0.1) -> np.ndarray:
    return np.exp(-np.sum((xy - centre) ** 2, axis=-1) / (2 * sd**2))


def people(xy: np.ndarray) -> np.ndarray:
    return 1 + 99 * bump(xy, (0.3, 0.7), 0.15) + 50 * bump(xy, (0.7, 0.3), 0.15)


def drawn(shape: Callable[[np.ndarray], np.ndarray], count: float, seed: int) -> np.ndarray:
    scale = count / shape(FINE).mean()
    return pp.simulate(lambda xy: scale * shape(xy), SQUARE, seed=seed).xy


def cases_and_controls(peak: float, seed: int) -> Result:
    def risk(xy: np.ndarray) -> np.ndarray:
        return 1 + (peak - 1) * bump(xy, SPOT)

    cases, controls = drawn(lambda xy: people(xy) * risk(xy), 200, 2 * seed), drawn(people, 800, 2 * seed + 1)
    group = np.repeat(["case", "control"], [len(cases), len(controls)])
    post = pp.fit(pp.Points(np.vstack([cases, controls]), SQUARE, group=group), pp.Additive(Field(by="group")))
    ratio = post.density(PLACES, {"group": "case"}) / post.density(PLACES, {"group": "control"})
    truth = risk(PLACES) / np.average(risk(FINE), weights=people(FINE))
    return Result(post, ratio, truth, ratio[0] if peak > 1 else None)


def rate_a_head(model: Any, seed: int) -> Result:
    census = pd.DataFrame(FINE, columns=["x", "y"]).assign(people=people(FINE))
    post = pp.fit(pp.Points(drawn(people, 500, seed), SQUARE, exposure=census), model)
    return Result(post, post.intensity(PLACES), np.full(len(PLACES), 500 / people(FINE).mean()))


def moving_spot(seed: int) -> Result:
    """The rate is five times as high at a spot that crosses the map, and is at `SPOT` at the time 0.75."""

    def rate(xy: np.ndarray, time: np.ndarray) -> np.ndarray:
        return 1500 * (1 + 4 * bump(xy, SPOT + 0.6 * (time[..., None] - 0.75) * np.array([1, -0.6])))

    x, y, time = pp.simulate(lambda p: rate(p[:, :2], p[:, 2]), [*SQUARE, (0, 1)], seed=seed).xy.T
    data = pp.Points(np.column_stack([x, y]), SQUARE, time=time, time_window=(0, 1))
    post, times = pp.fit(data, pp.Additive(Trend(), Field(by="time"))), np.array([0.75, 0.1, 0.3, 0.5, 0.9])
    rates = post.intensity(PLACES, time=times)
    return Result(post, rates, rate(PLACES, times[:, None]), rates[0, 0] / rates[1, 0])


CASES: dict[str, Callable[[int], Result]] = {
    "200 cases and 800 controls, with one risk": functools.partial(cases_and_controls, 1),
    "The same, with a threefold hot spot": functools.partial(cases_and_controls, 3),
    **{
        f"500 points at one rate a head, `{type(model).__name__}`": functools.partial(rate_a_head, model)
        for model in (pp.Additive(), pp.LogGaussian(), pp.KernelMixture())
    },
    "1,900 points with a moving hot spot": moving_spot,
}


def scores(result: Result) -> list[float]:
    (lower, upper), spot = result.estimate.interval(), result.spot
    found = np.nan if spot is None else spot.probability_above(1) > 0.95
    at_spot = np.ravel(result.estimate.median / result.truth)[0]
    return [
        np.mean((lower < result.truth) & (result.truth < upper)),
        at_spot,
        found,
        result.posterior.diagnostics["converged"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    options = parser.parse_args()
    print("| Data | Coverage | At the spot | Found | Converged |\n|---|--:|--:|--:|--:|")
    for name in (name for name in CASES if options.only in name):
        means = np.mean([scores(CASES[name](seed)) for seed in range(options.repeats)], axis=0)
        print(f"| {name} | {' | '.join('' if np.isnan(each) else f'{each:.0%}' for each in means)} |", flush=True)


if __name__ == "__main__":
    main()
