"""The fits whose checkpoints `format_1` and `format_3` keep, interrupted while they sampled. All of them can go on.

The answers beside the files are those of the same fits, run to their end by the release that wrote the files.
"""

import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jaxpp as pp
from tests.engine.toy import Ramp

TIMES = np.round(4 * np.linspace(0.01, 1, 50) ** 1.3, 10)  # The last bit of a power differs between processors.
LINE, CYCLE = pp.Events(TIMES, (0, 4)), pp.Events(TIMES, (0, 4), period=4)
TRIAL = pp.Survival(TIMES[::4], np.arange(13) % 5 > 0, pd.DataFrame({"arm": np.arange(13) % 2}))
BASE = dist.Uniform(0.0, 4.0)
SETTINGS = {"num_chains": 2, "num_warmup": 20, "num_samples": 6, "thinning": 32}

CASES = {
    "gibbs": (LINE, pp.GammaChain(4, sampler="gibbs")),
    "jump": (LINE, pp.IndependentGamma(dist.DiscreteUniform(1, 3), dist.Gamma(2.0, 2.0), sampler="jump")),
    "log-gaussian": (LINE, pp.LogGaussian(4, amplitude=0.5)),
    "voronoi": (LINE, pp.VoronoiSteps(2, capacity=16, sampler="published")),
    "urn": (TRIAL, pp.KernelMixture(pp.kernels.Gaussian(0.6), base=BASE, atoms=16, sampler="urn")),
    "blocked": (CYCLE, pp.KernelMixture(mass=2, atoms=24)),
    "stick": (CYCLE, pp.ShrinkageMixture(mass=2, atoms=24, sampler="stick")),
    "own": (LINE, Ramp(0.9)),
}

FEW = pp.Events(TIMES[::16], (0, 4))
MAP = pp.Points(np.column_stack([TIMES, TIMES[np.arange(50) * 7 % 50]]), [(0, 4), (0, 4)])
SKEWED = pp.Survival(TIMES, np.arange(50) % 5 > 0, {"dose": np.append(500, np.arange(49) % 4)})
FORMAT_3_CASES = {
    "chain": (FEW, pp.GammaChain(4)),
    "regression": (TRIAL, pp.GammaChain(4)),
    "log-gaussian": (LINE, pp.LogGaussian(4)),
    "map": (MAP, pp.LogGaussian(4)),
    "voronoi": (LINE, pp.VoronoiSteps(2, capacity=16)),
    "roomy-voronoi": (LINE, pp.VoronoiSteps()),  # It began with more room than it would get now.
    "mixture": (FEW, pp.KernelMixture(atoms=16, sampler="urn")),
    "smooth-mixture": (LINE, pp.KernelMixture()),  # It began under the urn, which "auto" no longer takes here.
}


def answers(posterior):
    """Each has the axes (chain, draw, ...)."""
    places = [(1, 1), (3, 3)] if isinstance(posterior.data, pp.Points) else [1, 3]
    return {"intensity": posterior.intensity(places).draws} | {
        name: estimate.draws for name, estimate in posterior.params.items()
    }
