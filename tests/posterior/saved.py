"""The fits that are kept as files. `python -m tests.posterior.saved` writes the missing ones of this format.

Never rewrite one: they stand for the files that users hold. The answers beside them came from the fits before saving.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from numpyro import distributions as dist

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.storage.fits import FORMAT
from jaxpp.terms import Cycle, Field, Groups, Smooth, Trend

FOLDER = Path(__file__).parent
TIMES = np.array([0.5, 1, 1.2, 3, 6.5, 7, 7.1, 9])
LINE = pp.Events(TIMES, [(0, 4), (6, 10)], replicates=2)
CYCLE = pp.Events(TIMES, (0, 10), period=5)
DATES = pd.Series(pd.Timestamp("2024-03-29", tz="Europe/Berlin") + pd.to_timedelta(TIMES / 2.2, "D"), name="seen")
XY = pd.DataFrame({"east": [1, 1.1, 0.2, 2.5], "n/s": [0.5, 0.4, 1.5, 0.2]})
ARMS = pd.DataFrame({"arm": pd.Categorical(list("baabbaab"), ["b", "a"]), "age": TIMES[::-1] ** 2})
WHOLE_DAYS = np.ceil(np.geomspace(0.3, 400, 60))
CELLS = {"x": [1, 3], "y": [1, 1], "soil": ["wet", "dry"]}

CASES = {
    "gamma-chain": lambda: (pp.Events(DATES, period="day", unit="hour"), pp.GammaChain(6, dist.LogNormal(1.0, 0.5))),
    "independent-gamma": lambda: (LINE, pp.IndependentGamma(dist.DiscreteUniform(1, 4))),
    "independent-gamma-sampled": lambda: (
        pp.Events.from_counts([3, 0, 5], [0, 1, 2, 4]),
        pp.IndependentGamma(shape=dist.TruncatedNormal(1.0, 1.0, low=0.1)),
    ),
    "log-gaussian": lambda: (pp.Recurrent(list("aaabbbcc"), TIMES, [1, 1, 0, 1, 1, 0, 1, 0]), pp.LogGaussian(4)),
    "voronoi-steps": lambda: (LINE, pp.VoronoiSteps(3, mean=lambda t: -t / 10, domain=(0, 12), capacity=16)),
    "gamma-process": lambda: (pp.Points(XY, [(0, 4), (0, 2)]), pp.GammaProcess(2)),
    "kernel-mixture": lambda: (pp.Survival(TIMES, TIMES != 7, ARMS), pp.KernelMixture(atoms=16)),
    "kernel-mixture-map": lambda: (
        pp.Points(
            XY, shapely.Polygon([(0, 0), (4, 0), (0, 2)]), raster=CELLS, marks=ARMS[["arm"]][:4], population=ARMS
        ),
        pp.KernelMixture(pp.kernels.Gaussian(0.7), mass=2, scale=lambda x, y: 1 + x, atoms=16),
    ),
    "kernel-mixture-rescaled": lambda: (pp.Survival(WHOLE_DAYS, WHOLE_DAYS < 300), pp.KernelMixture(atoms=16)),
    "kernel-mixture-panel": lambda: (
        pp.Panel([1, 1, 2, 2], [2, 5, 3, 9], [1, 0, 2, 4]),
        pp.KernelMixture(pp.kernels.Increasing(), mass=2, atoms=16, sampler="stick"),
    ),
    "kernel-mixture-window": lambda: (LINE, pp.KernelMixture(pp.kernels.Rectangular(), mass=2, atoms=16)),
    "kernel-mixture-arc": lambda: (CYCLE, pp.KernelMixture(pp.kernels.Rectangular(1.5), mass=2, atoms=16)),
    "kernel-mixture-wrapped": lambda: (CYCLE, pp.KernelMixture(pp.kernels.Gaussian(), mass=2, atoms=16)),
    "shrinkage-mixture": lambda: (
        pp.Events(TIMES, (0, 10), period=10),
        pp.ShrinkageMixture(mass=3, atoms=16, sampler="urn"),
    ),
}
SINCE_FORMAT_2 = {
    "gamma-chain-frailty": lambda: (
        pp.Survival(TIMES, TIMES != 7, ARMS[["age"]], subject=list("aabbccdd")),
        pp.GammaChain(4, frailty=True),
    ),
    "log-gaussian-panel": lambda: (pp.Panel([1, 1, 2, 2], [2, 5, 3, 9], [1, 0, 2, 4]), pp.LogGaussian(4)),
    "log-gaussian-map": lambda: (CASES["kernel-mixture-map"]()[0], pp.LogGaussian((5, 3))),
}
ROWS = pd.DataFrame({"site": list("abc") * 8, "x": np.cos(np.arange(24.0)), "z": np.sin(np.arange(24.0) ** 2)})
PEOPLE = {"x": [1, 3], "y": [1, 1], "people": [40, 3]}
SINCE_FORMAT_3 = {
    "additive": lambda: (
        pp.Counts(np.arange(24) * 7 % 11, np.arange(24) // 3, covariates=ROWS, exposure=1 + np.arange(24) % 2),
        pp.Additive(Trend(by="z"), Cycle(4, by="site", size=dist.HalfNormal(0.5)), Smooth("x"), Groups("site")),
    ),
    "additive-events": lambda: (
        pp.Events(DATES, group=ARMS["arm"], unit="hour"),
        pp.Additive(Trend(rough=True, size=0.5), Cycle("day")),
    ),
    "gamma-chain-counts": lambda: (pp.Counts([3, 0, 5], ["2024-01", "2024-02", "2024-04"]), pp.GammaChain()),
    "additive-subjects": lambda: (
        pp.Survival(TIMES, TIMES != 7, ARMS, weights=[2] * 8),
        pp.Additive(Trend(by="arm"), Smooth("age"), frailty=True),
    ),
    "gamma-chain-intervals": lambda: (
        pp.Survival.from_intervals(TIMES // 2, np.where(TIMES < 7, 4, np.inf)),
        pp.GammaChain(3),
    ),
    "additive-map": lambda: (
        pp.Points(XY, [(0, 4), (0, 2)], group=list("abab"), time=DATES[:4], exposure=PEOPLE),
        pp.Additive(Trend(size=0.5), Field(by="group", size=0.5), Field(by="time", size=0.5)),
    ),
    "log-gaussian-exposure": lambda: (pp.Points(XY, [(0, 4), (0, 2)], exposure=PEOPLE), pp.LogGaussian((5, 3))),
    "kernel-mixture-exposure": lambda: (
        pp.Points(XY, [(0, 4), (0, 2)], exposure=PEOPLE),
        pp.KernelMixture(pp.kernels.Gaussian(0.7), mass=2, atoms=16),
    ),
    "gamma-chain-causes": lambda: (
        pp.Survival.from_outcomes(TIMES, list("ab-aab-b"), ARMS[["age"]], censored="-"),
        pp.GammaChain(3),
    ),
}
CASES |= SINCE_FORMAT_2 | SINCE_FORMAT_3


def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pp.fit(*CASES[name](), num_chains=2, num_warmup=50, num_samples=8)


def answers(posterior):
    """Those that take no random numbers, so that no new NumPy can change them."""
    data, exact = posterior.data, posterior.diagnostics["exact"]
    table = posterior.summary()[["mean", "sd"]]
    found = {"summary": table.to_numpy()}
    if causes := getattr(unwrap(data), "causes", ()):
        found["incidence"] = posterior.incidence([1, 3], cause=causes[0]).mean
    else:
        found["count"] = posterior.predict_count().pmf(np.arange(4))
    found |= {f"params {name}": estimate.mean for name, estimate in posterior.params.items()}
    if not hasattr(posterior, "process"):
        found["log_score"] = posterior.log_score(data)
    if not exact and not isinstance(data, pp.Points):
        end = data.window[1] if data.unit and not data.period else 2.5
        found["cumulative"] = posterior.cumulative(end).interval()
    if "Mixture" in type(posterior.model).__name__:
        found["mixing_mass"] = posterior.mixing_mass().mean
    if isinstance(posterior.model, pp.Additive) and isinstance(data, pp.Points):
        found["at a time"] = posterior.intensity(XY, {"group": "b"}, time=DATES[2]).mean
    elif isinstance(posterior.model, pp.Additive):
        term = "cycle" if isinstance(data, pp.Counts | pp.Events) else "trend"
        found[term], found["units"] = posterior.effect(term, [1, 3]).mean, posterior.log_likelihood()[0, 0]
    elif len(posterior.coefficients):
        found["given"] = posterior.intensity([1, 0.5], {"arm": "a", "age": 9, "soil": "dry"}).mean
    if hasattr(posterior, "frailties"):
        found["frailties"] = posterior.frailties.to_numpy()
    if hasattr(posterior, "steps"):
        found["jumps"] = posterior.steps.jump_probability(6)
    if hasattr(posterior, "evidence"):
        found["evidence"] = posterior.evidence.by_bins([1, 7])
    numbers = {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}
    return {"names": list(table.index), "events": len(data), "numbers": numbers}


if __name__ == "__main__":
    for name in CASES:
        if not (path := FOLDER / f"format_{FORMAT}" / f"{name}.nc").exists():
            (posterior := fitted(name)).save(path)
            path.with_suffix(".json").write_text(json.dumps(answers(posterior)) + "\n")
