"""Print how coefficients, frailties and survival curves compare with R's on public data.

    python experiments/regression_reference.py --data DIR [--only NAME] [--models NAME ...]

DIR holds lung.csv, flchain.csv, heart.csv and retinopathy.csv from R's survival, bei.csv and bei_covariates.csv from
spatstat.data, and reference.json with the results of coxph, survfit and an exact Poisson regression on bei's pixels.
"""

import argparse
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp

SUBJECTS, WITH_FRAILTY = ("veteran", "lung", "flchain", "cgd", "heart"), ("cgd_frailty", "retinopathy_frailty")
NAMES = {
    "KernelMixture": (*SUBJECTS, "bei"),
    "GammaChain": (*SUBJECTS, *WITH_FRAILTY),
    "LogGaussian": (*SUBJECTS, *WITH_FRAILTY),
}


def data_of(name: str, folder: Path) -> Any:
    if name in ("veteran", "cgd"):
        return getattr(pp.datasets, name)()
    if name == "cgd_frailty":  # R's fit with a frailty has women as the baseline.
        table = pp.datasets.cgd().to_frame()
        covariates = table[["treat", "sex", "age"]].astype({"sex": str})
        return pp.Recurrent(table["subject"], table["time"], table["event"], covariates)
    table = pd.read_csv(folder / f"{name.removesuffix('_frailty')}.csv")
    if name == "lung":
        table = table.dropna(subset="ph.ecog")
        return pp.Survival(table["time"], table["status"] == 2, table[["age", "sex", "ph.ecog"]])
    if name == "flchain":
        return pp.Survival(table["futime"], table["death"], table[["age", "sex", "kappa", "lambda", "mgus"]])
    if name == "heart":
        covariates = table[["age", "year", "surgery", "transplant"]]
        return pp.Survival(table["stop"], table["event"], covariates, entry=table["start"], subject=table["id"])
    if name == "retinopathy_frailty":
        return pp.Survival(table["futime"], table["status"], table[["trt", "risk", "age"]], subject=table["id"])
    return pp.Points(table[["x", "y"]], [(0, 1000), (0, 500)], raster=pd.read_csv(folder / "bei_covariates.csv"))


def posed(name: str, folder: Path, model: str = "KernelMixture") -> tuple[Any, Any]:
    """Return the data and the model."""
    arguments: dict[str, Any] = {"frailty": True} if name in WITH_FRAILTY else {}
    if name == "bei":  # The kernel is so wide that only the covariates shape the map.
        arguments["kernel"] = pp.kernels.Gaussian(1e5)
    return data_of(name, folder), getattr(pp, model)(**arguments)


def frailty_variance(name: str, folder: Path) -> float:
    """Return R's estimate."""
    return json.loads((folder / "reference.json").read_text())[name]["frailty_variance"]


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
    parser.add_argument("--only", default="", help="run the data whose names contain this")
    parser.add_argument("--models", nargs="+", choices=NAMES, default=list(NAMES))
    options = parser.parse_args()
    print("| Model | Data | Mean, in standard errors | Sd | Survival within limits | Frailty: R, our 80% interval |")
    print("|---|---|--:|--:|---|---|")
    for model in options.models:
        for name in (name for name in NAMES[model] if options.only in name):
            posterior, frailty = pp.fit(*posed(name, options.data, model)), ""
            mean, sd, inside = compare(name, posterior, options.data)
            if name in WITH_FRAILTY:
                lower, upper = posterior.params["frailty"].interval(0.8)
                frailty = f"{frailty_variance(name, options.data):.2f}, {lower:.2f} to {upper:.2f}"
            survival = {True: "yes", False: "NO", None: ""}[inside]
            print(f"| `{model}` | {name} | {mean:.2f} | {sd:.0%} | {survival} | {frailty} |", flush=True)


if __name__ == "__main__":
    main()
