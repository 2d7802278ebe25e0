"""Print how the default model's coefficients and survival curves compare with R's on public data.

    python experiments/regression_reference.py --data DIR [--only NAME]

DIR holds lung.csv and flchain.csv from R's survival, bei.csv and bei_covariates.csv from spatstat.data, and
reference.json with the results of coxph, survfit and an exact Poisson regression on bei's pixels.
"""

import argparse
import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp

NAMES = ("veteran", "lung", "flchain", "cgd", "bei")


def posed(name: str, folder: Path) -> tuple[Any, Any]:
    """Return the data and the model."""
    if name in ("veteran", "cgd"):
        return getattr(pp.datasets, name)(), None
    table = pd.read_csv(folder / f"{name}.csv")
    if name == "lung":
        table = table.dropna(subset="ph.ecog")
        return pp.Survival(table["time"], table["status"] == 2, table[["age", "sex", "ph.ecog"]]), None
    if name == "flchain":
        return pp.Survival(table["futime"], table["death"], table[["age", "sex", "kappa", "lambda", "mgus"]]), None
    data = pp.Points(table[["x", "y"]], [(0, 1000), (0, 500)], raster=pd.read_csv(folder / "bei_covariates.csv"))
    return data, pp.KernelMixture(pp.kernels.Gaussian(1e5))  # So wide that only the covariates shape the map.


def compare(name: str, posterior: pp.Posterior, folder: Path) -> tuple[float, float, bool | None]:
    """Return the largest gap of a mean in standard errors and of an sd in share, and whether survival is in limits."""
    reference = json.loads((folder / "reference.json").read_text())
    reference = reference["bei_ppm"]["exact_pixel"] if name == "bei" else reference[name]
    table = posterior.coefficients.rename(lambda label: re.sub(r"[\[\]]", "", label))
    theirs, errors = (
        pd.Series(values)[table.index] for values in (reference["coef"], reference.get("se") or reference["se_model"])
    )
    inside = None
    if curve := reference.get("survival_at_means"):
        survival = posterior.survival(curve["time"]).mean
        inside = bool(np.all((curve["lower95"] < survival) & (survival < curve["upper95"])))
    return (abs(table["mean"] - theirs) / errors).max(), abs(table["sd"] / errors - 1).max(), inside


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", choices=NAMES)
    options = parser.parse_args()
    print("| Data | Mean, in standard errors | Sd | Survival within limits | Time |\n|---|--:|--:|---|--:|")
    for name in [options.only] if options.only else NAMES:
        start = time.perf_counter()
        posterior = pp.fit(*posed(name, options.data))
        seconds, (mean, sd, inside) = time.perf_counter() - start, compare(name, posterior, options.data)
        print(
            f"| {name} | {mean:.2f} | {sd:.0%} | {({True: 'yes', False: 'NO', None: ''})[inside]} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
