"""Calibrate every sampler by simulation, and one that is broken on purpose.

    python experiments/calibration.py [--repeats 1000] [--only TEXT]

A sampler passes if its smallest p-value, times the number of all tests that the script makes, is above 0.01. The priors
are moderately informative, so that most data sets have tens of events. The exit status is 1 if any row is a surprise.
"""

import argparse
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from numpyro.distributions import Gamma, LogNormal, Normal, Poisson

import jaxpp as pp
from jaxpp.papers.mixture.arguments import Structure
from jaxpp.terms import Cycle, Field, Groups, Smooth, Trend

LINE = pp.Events(np.linspace(0, 1, 30), (0, 1))
CIRCLE = pp.Events(LINE.times, (0, 1), period=1)
SUBJECTS = pp.Survival(np.linspace(0.2, 1, 32), np.arange(32) % 3 == 0, np.arange(32) % 2)
WHO, VISITS = np.arange(48) // 3, np.tile([0.3, 0.55, 0.8], 16) + np.linspace(0, 0.2, 48)
FOLLOW_UP = {
    "survival": pp.Survival(SUBJECTS.to_frame()["time"], np.arange(32) % 3 > 0, np.arange(32) % 2, subject=WHO[:32]),
    "recurrent": pp.Recurrent(WHO, VISITS, np.arange(48) % 3 < 2, WHO % 2),
    "panel": pp.Panel(WHO, VISITS, np.arange(48) % 4 // 2, WHO % 2),
}
FOLLOW_UP["intervals"] = pp.Survival.from_intervals(
    np.where(WHO % 3, VISITS - 0.25, 0), np.where(WHO % 4, VISITS, np.nan), WHO % 2
)
TRAITS = {"site": (WHO % 2).astype(str), "dose": np.sin(WHO**2.0)}
PATIENTS = pp.Survival(VISITS, np.arange(48) % 3 < 2, TRAITS)
PIXELS = {"x": np.arange(0.05, 1, 0.1).repeat(10), "y": np.tile(np.arange(0.05, 1, 0.1), 10)}
MAP = pp.Points(np.linspace((0, 0), (0.4, 0.4), 30), [(0, 1), (0, 1)])
RASTER = PIXELS | {"slope": PIXELS["x"] + np.sin(20 * PIXELS["y"])}
TRIANGLE = pp.Points(MAP.xy, shapely.Polygon([(0, 0), (1, 0), (0, 1)]), raster=RASTER)
PEOPLE = PIXELS | {"people": np.exp(4 * PIXELS["x"] * PIXELS["y"])}
AT_RISK = pp.Points(MAP.xy, MAP.window, exposure=PEOPLE)
CASES_AND_CONTROLS = pp.Points(MAP.xy, MAP.window, exposure=PEOPLE, group=np.arange(30) % 2)
IN_TIME = pp.Points(MAP.xy, MAP.window, time=LINE.times, time_window=(0, 1))
WEEKS, SITES = np.divmod(np.arange(96), 3)
DOSE = np.sin(np.arange(96.0) ** 2)
ROWS = pp.Counts(np.full(96, 3), WEEKS, covariates={"site": SITES.astype(str), "dose": DOSE})
SIZE = LogNormal(-1.0, 0.4)
TESTS = 490  # at least as many as there are quantities in all rows


@dataclass(frozen=True)
class Inflated(pp.GammaChain):
    """Broken on purpose: its steps see a tenth more exposure than there was."""

    def step(self, key: Any, state: Any, problem: Any) -> Any:
        return super().step(key, state, problem._replace(log_exposure=problem.log_exposure + 0.1))


@dataclass(frozen=True)
class WithoutLabels(pp.KernelMixture):
    """Makes marginal HMC its only move, as it would on more events. A 0/1 kernel keeps its labels, and slides."""

    def _arguments(self) -> Any:
        return super()._arguments()._replace(structure=Structure(marginal_hmc=True, labels=False))


def mixture(sampler: str, kind: Any = pp.KernelMixture, **options: Any) -> Any:
    kernel = options.pop("kernel", pp.kernels.Gaussian(LogNormal(np.log(0.08), 0.2)))
    atoms = 64 if sampler == "urn" else 32
    return kind(
        kernel, **{"mass": Gamma(16.0, 8.0), "scale": LogNormal(1.5, 0.2)} | options, atoms=atoms, sampler=sampler
    )


def regressions() -> dict[str, tuple[Any, Any]]:
    """Both smoothing priors on each type of subjects, without and with a frailty."""
    priors = pp.GammaChain(8, first=(4, 3)), pp.LogGaussian(8, LogNormal(-1.0, 0.3), LogNormal(-0.5, 0.3))
    return {
        f"{type(prior).__name__}, {kind}{note}": (replace(prior, coefficients=Normal(), frailty=frailty), like)
        for prior in priors
        for kind, like in FOLLOW_UP.items()
        for note, frailty in (("", None), (", frailty", LogNormal(-0.7, 0.7)))
    }


CASES = {
    "GammaChain": (pp.GammaChain(16, first=(4, 0.1)), LINE),
    "GammaChain, circle": (pp.GammaChain(16, first=(4, 0.1)), CIRCLE),
    "GammaChain, gibbs": (pp.GammaChain(8, LogNormal(1.5, 0.5), (4, 0.1), sampler="gibbs"), LINE),
    "IndependentGamma, jump": (pp.IndependentGamma(Poisson(2.0), 8.0, 0.4, sampler="jump"), LINE),
    "LogGaussian": (pp.LogGaussian(8, LogNormal(-1.0, 0.3), LogNormal(-0.5, 0.3)), LINE),
    "LogGaussian, circle": (pp.LogGaussian(8, LogNormal(-1.0, 0.3), LogNormal(-0.5, 0.3)), CIRCLE),
    "LogGaussian, map in a box": (pp.LogGaussian(12, LogNormal(-1.0, 0.4), LogNormal(-0.5, 0.4)), MAP),
    "LogGaussian, map with a raster": (pp.LogGaussian(8, coefficients=Normal()), TRIANGLE),
    **regressions(),
    "Additive, defaults": (pp.Additive(Trend(), Cycle(8)), pp.Counts(np.full(32, 10), range(32))),
    "Additive, by levels": (
        pp.Additive(Trend("site", size=SIZE), Cycle(8, "site", size=SIZE), Groups("site"), coefficients=Normal(0, 0.5)),
        ROWS,
    ),
    "Additive, Poisson": (
        pp.Additive(Trend(rough=True, size=SIZE), Cycle(8, "dose", size=SIZE), Smooth("dose"), dispersion=False),
        ROWS,
    ),
    "Additive, events": (pp.Additive(Trend(), Cycle(0.25)), pp.Events(LINE.times, (0, 1), group=np.arange(30) % 2)),
    **{
        f"Additive, {kind}": (pp.Additive(Trend("site", size=SIZE), Smooth("dose"), **options), like)
        for kind, like, options in (
            ("survival", PATIENTS, {"coefficients": Normal(0, 0.5)}),
            (
                "panel, frailty",
                pp.Panel(WHO, VISITS, WHO % 3, TRAITS),
                {"coefficients": Normal(0, 0.5), "frailty": SIZE},
            ),
            ("intervals", pp.Survival.from_intervals(VISITS - 0.25, VISITS, TRAITS), {"coefficients": Normal(0, 0.5)}),
        )
    },
    "Additive, cases and controls": (pp.Additive(Field("group", size=SIZE)), CASES_AND_CONTROLS),
    "Additive, a map in time": (pp.Additive(Field(size=SIZE), Trend(size=SIZE), Cycle(0.25, size=SIZE)), IN_TIME),
    "Additive, a changing map": (pp.Additive(Field("time", size=SIZE), Trend(size=SIZE)), IN_TIME),
    "LogGaussian, map with an exposure": (pp.LogGaussian(8, LogNormal(-1.0, 0.4), SIZE), AT_RISK),
    "KernelMixture, map with an exposure": (mixture("blocked", kernel=pp.kernels.Gaussian(0.2), scale=2.0), AT_RISK),
    "VoronoiSteps": (pp.VoronoiSteps(3, variance=0.02, capacity=16), LINE),
    "VoronoiSteps, learned variance": (pp.VoronoiSteps(3, variance=LogNormal(-3.5, 0.5), capacity=16), LINE),
    "VoronoiSteps, published": (pp.VoronoiSteps(3, variance=0.02, capacity=16, sampler="published"), LINE),
    **{f"KernelMixture, {sampler}": (mixture(sampler), LINE) for sampler in ("urn", "blocked", "stick")},
    "KernelMixture, without labels": (mixture("blocked", WithoutLabels), LINE),
    "KernelMixture, sliding": (
        mixture("blocked", WithoutLabels, kernel=pp.kernels.Rectangular(0.15), scale=40.0),
        LINE,
    ),
    "KernelMixture, Cox": (
        mixture("blocked", kernel=pp.kernels.Increasing(), scale=0.7, coefficients=Normal()),
        SUBJECTS,
    ),
    "ShrinkageMixture": (mixture("stick", pp.ShrinkageMixture, kernel=pp.kernels.VonMises(5), scale=8.0), CIRCLE),
    "GammaChain, broken": (Inflated(16, first=(4, 0.1)), LINE),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    options, surprises = parser.parse_args(), 0
    print("| Sampler | Quantities | Smallest p | Result | Redrawn | Not converged |\n|---|--:|--:|---|--:|--:|")
    for name, (model, like) in CASES.items():
        if options.only not in name:
            continue
        cap = 64 if "Mixture" in name else None
        chains = 2 if isinstance(like, pp.Points) else None
        result = pp.calibrate(model, like, repeats=options.repeats, most_events=cap, num_chains=chains)
        passed = result.p_values.min() * TESTS > 0.01
        surprises += passed == isinstance(model, Inflated)
        print(
            f"| {name} | {len(result.p_values)} | {result.p_values.min():.2g} | {'pass' if passed else 'FAIL'} | "
            f"{result.redrawn} | {result.unconverged} |",
            flush=True,
        )
    return int(surprises > 0)


if __name__ == "__main__":
    sys.exit(main())
