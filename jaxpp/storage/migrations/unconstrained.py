"""Format 1 held hyperparameters as the samplers' unconstrained coordinates. These give their values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.hyperparameters import constrain_rows
from jaxpp.numerics.priors import Hyperparameter, is_learned
from jaxpp.papers.mixture.samplers.target import Prior

GAMMA, MATERN = ("shape", "rate"), ("lengthscale", "amplitude")
VORONOI = ("expected_cells", "mean", "dependence", "variance")


class MixtureValues(NamedTuple):
    """Each has the axes (chain, draw)."""

    mass: np.ndarray
    scale: np.ndarray
    width: np.ndarray


def values_of(hyperparameters: Sequence[Hyperparameter], free: np.ndarray) -> np.ndarray:
    """Turn (chain, draw, learned) coordinates into (hyperparameter, chain, draw) values, fixed ones included."""
    chains, draws, learned = free.shape
    values, _ = constrain_rows(tuple(hyperparameters), free.reshape(chains * draws, learned).astype(np.float64))
    return values.T.reshape(-1, chains, draws)


def learned(names: Sequence[str], hyperparameters: Sequence[Hyperparameter], free: np.ndarray) -> dict[str, np.ndarray]:
    """Return the learned values by name."""
    named = zip(names, hyperparameters, values_of(hyperparameters, free), strict=True)
    return {name: values for name, prior, values in named if is_learned(prior)}


def learned_smoothing(smoothing: Sequence[Hyperparameter], free: np.ndarray) -> dict[str, np.ndarray]:
    """The gamma chain reports a pair of shapes together, if either is learned."""
    values = values_of(smoothing, free)
    return {"smoothing": values[0] if len(values) == 1 else np.moveaxis(values, 0, -1)} if free.shape[2] else {}


def mixture_values(prior: Prior, free: np.ndarray) -> MixtureValues:
    """Return a mixture's hyperparameters as users see them."""
    mass, scale, width = values_of(prior.hyperparameters, free)
    return MixtureValues(mass, scale * mass**prior.scale_power, prior.width_unit * width**prior.width_power)


def learned_of_mixture(prior: Prior, width_name: str, values: MixtureValues) -> dict[str, np.ndarray]:
    """Return the learned ones by name."""
    named = zip(("mass", "scale", width_name), values, prior.learned, strict=True)
    return {name: each for name, each, is_free in named if is_free}


def total_count_gamma(prior: Prior, events: float, values: MixtureValues) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior shape and rate of the shrinkage prior's total count."""
    assert prior.total_count is not None
    of_mass, offset, replicates = prior.total_count
    return of_mass * values.mass + offset + events, replicates + 1 / values.scale
