"""Saved fits of format 1, which held parts of the samplers' padded problems, as the contents of format 2."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.numerics.priors import ShiftedGamma, ShiftedLogNormal, fixed_by_name, is_learned
from jaxpp.papers.mixture.exposure import width_range
from jaxpp.papers.mixture.samplers.target import Prior, TotalCountPrior
from jaxpp.storage.codec import decode
from jaxpp.storage.migrations import unconstrained

_DEFAULT_PRIORS = {"shifted log-normal": ShiftedLogNormal, "shifted gamma": ShiftedGamma}
_WIDTH_NAMES = {
    "normal": "bandwidth",
    "wrapped normal": "bandwidth",
    "von Mises": "concentration",
    "window": "half_width",
    "arc": "half_width",
    "threshold": "",
}


def migrate(header: object, arrays: Mapping[str, np.ndarray]) -> Any:
    """Decode a header of format 1, and convert it."""
    contents = decode(header, arrays, _as_record)
    fit, data = contents["fit"], dict.fromkeys(("rounding", "moved_exit", "effort")) | contents["data"]
    if fit["held"] == "gamma process":
        fit = {"closed_form": {"shape": fit["shape"], "scale": fit["scale"]}, "seed": fit["seed"]}
    elif fit["held"] == "bins":
        binnings = [{key: each[key] for key in ("edges", "counts", "exposure", "rate")} for each in fit["binnings"]]
        closed_form = {key: fit[key] for key in ("shape", "rate", "log_weights")} | {"binnings": binnings}
        fit = {"closed_form": closed_form, "seed": fit["seed"]}
    elif fit["problem"]["type"] == "mixture":
        fit = _mixture(fit["problem"], fit["draws"], contents["model"])
    else:
        convert = {
            "gamma chain": _gamma_chain,
            "log-Gaussian": _log_gaussian,
            "independent gamma": _independent_gamma,
            "Voronoi": _voronoi,
        }
        fit = convert[fit["problem"]["type"]](fit["problem"], fit["draws"])
    return contents | {"fit": fit, "data": data}


def _as_record(kind: str, fields: dict) -> object:
    return _DEFAULT_PRIORS[kind](**fields) if kind in _DEFAULT_PRIORS else {"type": kind, **fields}


def _on_fixed_bins(
    bins: int, edges: np.ndarray, log_levels: np.ndarray, parameters: dict[str, np.ndarray], fixed: Mapping[str, object]
) -> dict[str, object]:
    draws = {"edges": edges[: bins + 1], "log_intensity": log_levels[..., :bins]}
    return {"draws": draws, "parameters": parameters, "constants": {"bins": int(bins), **fixed}}


def _gamma_chain(problem: Mapping[str, Any], draws: Mapping[str, np.ndarray]) -> dict[str, object]:
    parameters = unconstrained.learned_smoothing(problem["smoothing"], draws["free"])
    fixed = {} if parameters else {"smoothing": np.squeeze(problem["smoothing"])}
    return _on_fixed_bins(problem["bins"], problem["edges"], draws["log_levels"], parameters, fixed)


def _log_gaussian(problem: Mapping[str, Any], draws: Mapping[str, np.ndarray]) -> dict[str, object]:
    parameters = unconstrained.learned(unconstrained.MATERN, problem["kernel"], draws["free"])
    fixed = fixed_by_name(unconstrained.MATERN, problem["kernel"])
    return _on_fixed_bins(problem["bins"], problem["edges"], draws["log_levels"], parameters, fixed)


def _independent_gamma(problem: Mapping[str, Any], draws: Mapping[str, np.ndarray]) -> dict[str, object]:
    bins, parameters = problem["bins"], unconstrained.learned(unconstrained.GAMMA, problem["gamma"], draws["free"])
    if len(bins) == 1:
        return _on_fixed_bins(bins[0], problem["edges"][0], draws["log_levels"], parameters, {})
    binnings = [problem["edges"][row, : count + 1] for row, count in enumerate(np.unique(bins))]
    saved = {"binnings": binnings, "binning": draws["row"], "log_intensity": draws["log_levels"][..., : bins.max()]}
    return {"draws": saved, "parameters": parameters | {"bins": bins[draws["row"]]}, "constants": {}}


def _voronoi(problem: Mapping[str, Any], draws: Mapping[str, np.ndarray]) -> dict[str, object]:
    saved = {
        "domain": problem["span"],
        "cells": draws["size"],
        "sites": draws["sites"],
        "log_intensity": draws["log_levels"],
    }
    parameters = unconstrained.learned(unconstrained.VORONOI, problem["prior"], draws["free"])
    fixed = fixed_by_name(unconstrained.VORONOI, problem["prior"])
    if np.ndim(problem["trend"]):  # The mean was a function.
        del fixed["mean"]
    return {"draws": saved, "parameters": parameters | {"cells": draws["size"]}, "constants": fixed}


def _mixture(problem: Mapping[str, Any], draws: Mapping[str, np.ndarray], model: Any) -> dict[str, object]:
    kernel, units, old, regression = problem["kernel"], problem["host"], problem["prior"], problem["regression"]
    total = old["total"] and TotalCountPrior(*(old["total"][key] for key in ("of_mass", "offset", "replicates")))
    prior = Prior(
        old["mass"], old["scale"], old["width"], old["scale_power"], old["width_unit"], old["width_power"], total
    )
    values, width_name = unconstrained.mixture_values(prior, draws["free"]), _WIDTH_NAMES[kernel["type"]]
    scale, circle_or_shape = units.get("time_scale"), kernel["type"] not in ("normal", "window")
    saved = {
        "kernel": kernel["type"],
        "atom_origin": units["atom_origin"],
        "atom_limits": units["limits"],
        "has_margin": model.base is None and not circle_or_shape,
        "mean_covariates": units["covariates"],
        "time_scale": scale and [scale[key] for key in ("start", "centre", "knee", "share")],
        "width_range": width_range(float(kernel["width"]), prior.width, float(np.max(1 / kernel["stretch"]))),
        "atoms": draws["atoms"],
        "log_weights": draws["log_weights"],
        "log_mean_weights": draws["log_means"],
        "width": values.width,
        "coefficients": draws["theta"],
    } | {key: kernel[key] for key in ("centre", "rising") if key in kernel}
    parameters = unconstrained.learned_of_mixture(prior, width_name, values)
    names = "mass", "scale" if problem["relative_scale"] is None else "", width_name
    constants = {
        name: value for name, value in fixed_by_name(names, prior.hyperparameters).items() if name and value < np.inf
    }
    if problem["sampler"] == "urn":
        parameters["clusters"] = draws["clusters"]
    if regression is not None and regression["root"].shape[1]:
        parameters["coefficients"] = draws["theta"]
    elif regression is not None:
        constants["coefficients"] = regression["centre"]
    if total is not None:
        shape, rate = unconstrained.total_count_gamma(prior, problem["events"], values)
        saved |= {"log_total_count": draws["log_total"], "total_shape": shape, "total_rate": rate}
        if model.shrinkage is not None or (model.mass is not None and not is_learned(model.mass)):
            constants["shrinkage"] = model.mass - 1 if model.shrinkage is None else model.shrinkage
    return {"draws": saved, "parameters": parameters, "constants": constants}
