"""How often the 95% interval holds the difference of two arms' restricted means, in trials with a known truth.

    python experiments/survival_coverage.py [--repeats 200]

A trial has 400 patients, a Weibull baseline, uniform censoring, and a prognostic covariate that the curves are averaged
over. The treatment either halves the hazard, or harms at first and helps later.
"""

import argparse
from collections.abc import Callable

import numpy as np
from numpyro.distributions import Uniform
from scipy.integrate import cumulative_trapezoid, trapezoid

import jaxpp as pp

HORIZON, SLOPE = 3.0, 0.5
PATIENTS = {"treated": np.arange(400) % 2, "score": np.linspace(-1.5, 1.5, 200).repeat(2)}
CHANGING = pp.Additive(pp.terms.Trend(by="treated"))
CASES = {
    "constant, `GammaChain`": (lambda t: 0 * t - 0.7, pp.GammaChain()),
    "constant, `Trend(by=)`": (lambda t: 0 * t - 0.7, CHANGING),
    "crossing, `Trend(by=)`": (lambda t: 0.7 - 0.6 * t, CHANGING),
}


def baseline(t: np.ndarray) -> np.ndarray:
    return 0.3 * t**0.3


def true_gain(effect: Callable[[np.ndarray], np.ndarray]) -> float:
    t, risks = np.linspace(0, HORIZON, 3001), np.exp(SLOPE * PATIENTS["score"])[:, None]
    hazards = (cumulative_trapezoid(baseline(t) * np.exp(arm * effect(t)), t, initial=0) for arm in (0, 1))
    untreated, treated = (trapezoid(np.exp(-risks * each).mean(axis=0), t) for each in hazards)
    return treated - untreated


def gain(post: pp.Posterior) -> np.ndarray:
    untreated, treated = (post.restricted_mean(HORIZON, {"treated": arm}, average=True) for arm in (0, 1))
    return np.array([(difference := treated - untreated).mean, *difference.interval()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=200)
    repeats = parser.parse_args().repeats
    print("| Effect and model | True gain | Mean estimate | Coverage | Converged |\n|---|--:|--:|--:|--:|")
    for name, (effect, model) in CASES.items():
        trial = pp.Cohort(baseline, PATIENTS, coefficients=[effect, SLOPE], follow_up=Uniform(2, 5))
        table, truth = pp.study(trial, {name: model}, {"gain": gain}, repeats=repeats), true_gain(effect)
        mean, lower, upper = np.stack(table["gain"]).T
        shares = " | ".join(f"{np.mean(each):.1%}" for each in ((lower < truth) & (truth < upper), table["converged"]))
        print(f"| {name} | {truth:.3f} | {mean.mean():.3f} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
