"""A fit in a checkpoint of format 1 or 2, which numbered the leaves of its states and draws, as one of today's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.models.protocols import Model
from jaxpp.papers.gamma_chain.model import GammaChain
from jaxpp.papers.independent_gamma.model import IndependentGamma
from jaxpp.papers.log_gaussian.model import LogGaussian
from jaxpp.papers.mixture.common import Mixture
from jaxpp.papers.mixture.samplers.target import Target
from jaxpp.papers.voronoi.model import VoronoiSteps
from jaxpp.storage.checkpoints import Found, SavedRun, as_arrays
from jaxpp.storage.migrations import unconstrained

Leaves = dict[str, np.ndarray]

_COUNTERS = ("steps", "warmup", "to_warm", "to_draw", "draws", "thinning")
_LANDMARKS = 16  # in format 1, wherever the events lay


def migrate(found: Found, index: int, model: Model, problem: Any) -> SavedRun:
    """The priors of `problem` must be those that the chains ran under."""
    entry = found.content[index]
    states, kept, watched = (
        [found.arrays[f"{index}/{part}/{number}"] for number in range(entry[part] or 0)]
        for part in ("states", "kept", "watched")
    )
    floats = [leaf.dtype for leaf in states + kept if leaf.dtype.kind == "f"]
    rename = _mixture_info if isinstance(model, Mixture) else as_arrays
    if watched and isinstance(model, LogGaussian):  # It watched the intensity, and now watches its log.
        learned = len(problem.moments.mean)
        watched[0][..., learned:] = np.log(watched[0][..., learned:])
    return SavedRun(
        counters={name: entry[name] for name in _COUNTERS},
        dtype=entry.get("dtype", np.result_type(*floats).name) if floats else None,
        landmarks=_LANDMARKS if found.version == 1 else None,
        verdict=entry["verdict"],  # Format 1 has only R-hat and the ESS. The later fields default to "no fault".
        retries=[(rename(averages), steps) for averages, steps in entry["retries"]],
        info_sums=rename(entry["totals"]) if entry["totals"] else {},
        states=_states(states, model) if states else None,
        kept=_kept(kept, model, problem) if kept else None,
        watched=watched[0] if watched else None,
    )


def _states(leaves: list[np.ndarray], model: Model) -> Leaves:
    if isinstance(model, Mixture):
        return _mixture_states(*leaves)
    if isinstance(model, GammaChain):
        paths = [
            "log_levels",
            "free",
            *(("log_links", "walk_size") if model.sampler == "gibbs" else ("block_size", "clock")),
        ]
    elif isinstance(model, LogGaussian):
        paths = ["position", "step_size", "mean", "variance"]
    elif isinstance(model, IndependentGamma):
        paths = ["row", "log_levels", "free", "walk_size"]
    elif isinstance(model, VoronoiSteps):
        pattern = ["size", "sites", "events", *(["exposure"] if len(leaves) == 8 else []), "origin"]
        paths = [*(f"pattern.{name}" for name in pattern), "log_levels", "free", "fingerprint"]
    else:
        return _numbered(leaves)
    return dict(zip(paths, leaves, strict=True))


def _numbered(leaves: list[np.ndarray]) -> Leaves:
    """A user's own pytrees have not changed, and are matched by their order."""
    return {f"#{number}": leaf for number, leaf in enumerate(leaves)}


def _mixture_states(members: np.ndarray, *others: np.ndarray) -> Leaves:
    """One state served all three samplers. Each now takes the fields that it has."""
    *latents, log_gammas, free, whitened, moments, step_sizes, sweep = others
    names = "sizes", "sites.atoms", "sites.log_base", "sites.exposure", "sites.relative_scale", "node_exposure"
    sizes = (
        "tuning.walks.mass",
        "tuning.walks.scale",
        "tuning.walks.width",
        "hmc.step_size",
        "tuning.coefficients.step_size",
    )
    return {
        "latents.members.slots" if members.ndim == 2 else "latents.members.counts": members,
        **{f"latents.{name}": leaf for name, leaf in zip(names, latents, strict=True)},
        "latents.free": free,
        "latents.whitened": whitened,
        "log_gammas": log_gammas,
        "sweep": sweep,
        "tuning.coefficients.mean": moments[:, 0],
        "tuning.coefficients.variance": moments[:, 1],
        **dict(zip(sizes, step_sizes.T, strict=True)),
        # What was not tuned then takes neutral values. A curvature that is too high only shortens the steps.
        "tuning.correction.mean": np.zeros((len(free), 2)),
        "tuning.correction.variance": np.ones((len(free), 2)),
        "hmc.mean": free,
        "hmc.variance": np.full_like(free, 0.1),
        "hmc.curvature": np.ones_like(free) * (10 + latents[0].sum(axis=1, keepdims=True) / 2),
    }


def _mixture_info(old: Mapping[str, object]) -> Leaves:
    sums = as_arrays(old)
    rates = (
        "acceptance.walks.mass",
        "acceptance.walks.scale",
        "acceptance.walks.width",
        "hmc_acceptance",
        "acceptance.coefficients",
    )
    return {
        **dict(zip(rates, sums["acceptance"], strict=True)),
        **{f"summary.{name}": sums[name] for name in ("mass", "clusters", "unsupported_width")},
        "hmc_tried": sums["glided"],
        "at_capacity": sums["at_capacity"],
    }


def _kept(leaves: list[np.ndarray], model: Model, problem: Any) -> Leaves:
    if isinstance(model, Mixture):
        draw, parameters = _mixture_draws(problem.target, *leaves)
    elif isinstance(model, GammaChain):
        log_levels, free = leaves
        draw, parameters = {"draw": log_levels}, unconstrained.learned_smoothing(problem.smoothing, free)
    elif isinstance(model, LogGaussian):
        log_levels, free = leaves
        draw, parameters = (
            {"draw": log_levels},
            unconstrained.learned(unconstrained.MATERN, problem.terms[0].priors, free),
        )
    elif isinstance(model, IndependentGamma):
        row, log_levels, free = leaves
        draw = {"draw.row": row, "draw.log_levels": log_levels, "draw": log_levels}
        parameters = unconstrained.learned(unconstrained.GAMMA, problem.gamma, free) | {"bins": problem.bins[row]}
    elif isinstance(model, VoronoiSteps):
        size, sites, log_levels, free = leaves
        draw = {"draw.size": size, "draw.sites": sites, "draw.log_levels": log_levels}
        parameters = unconstrained.learned(unconstrained.VORONOI, problem.prior, free) | {"cells": size}
    else:
        return _numbered(leaves)
    return draw | {f"parameters.{name}": values for name, values in parameters.items()}


def _mixture_draws(target: Target, *leaves: np.ndarray) -> tuple[Leaves, Leaves]:
    atoms, log_weights, log_means, log_total, free, theta, clusters = leaves
    values = unconstrained.mixture_values(target.prior, free)
    draw = {"atoms": atoms, "log_weights": log_weights, "log_means": log_means, "width": values.width, "theta": theta}
    if target.prior.total_count is not None:
        shape, rate = unconstrained.total_count_gamma(target.prior, float(target.events), values)
        draw |= {"total_count.log_value": log_total, "total_count.shape": shape, "total_count.rate": rate}
    parameters = unconstrained.learned_of_mixture(target.prior, target.kernel.width_name, values)
    return {f"draw.{name}": leaf for name, leaf in draw.items()}, parameters | {
        "clusters": clusters,
        "coefficients": theta,
    }
