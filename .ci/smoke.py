"""Use every dependency once: fit, query, draw, save, load and read files. `.ci/floors` runs this."""

import io
import warnings

import numpy as np
import pandas as pd
import python_calamine
import shapely

import jaxpp as pp
from jaxpp.cli.main import main

warnings.simplefilter("ignore", pp.ConvergenceWarning)
rng, coal = np.random.default_rng(0), pp.datasets.coal()
triangle, short = shapely.Polygon([(0, 0), (2, 0), (0, 2)]), {"num_chains": 2, "num_warmup": 20, "num_samples": 16}
for data, model in [
    (coal, pp.VoronoiSteps()),
    (coal, pp.LogGaussian(8)),
    (pp.Survival(np.ceil(rng.exponential(4, 80)), rng.random(80) < 0.8, rng.normal(size=80)), None),
    (pp.Points(rng.random((20, 2)), triangle), pp.LogGaussian(8)),
    (pp.Points(shapely.points(rng.random((20, 2))), triangle), pp.KernelMixture(pp.kernels.Gaussian(0.3), mass=2)),
]:
    posterior = pp.fit(data, model, **short)
    posterior.save("fit.nc")
    assert np.isfinite(pp.load("fit.nc").summary()["mean"]).all()
    assert 0 < posterior.check().p_value <= 1

months = pd.period_range("2020-01", periods=36, freq="M").astype(str)
pd.DataFrame({"month": months, "cases": rng.poisson(30, 36)}).to_csv("counts.csv.gz")
assert main(["fit", "counts.csv.gz", "--time", "month", "--count", "cases", "--out", "out"]) == 0
assert len(pp.read_table(io.BytesIO("miasto\nŁódź\nWrocław\n".encode("cp1250")))) == 2
assert hasattr(python_calamine.CalamineWorkbook, "__enter__")
print("The smoke test passed.")
