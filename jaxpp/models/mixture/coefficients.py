"""The prior of the regression coefficients, and the host's guess at their posterior."""

from typing import Any

import numpy as np

from jaxpp.data.partial import PRIOR_SD
from jaxpp.data.values import as_numbers
from jaxpp.hyperparameters import draw_from
from jaxpp.models.mixture.exposure import Exposed
from jaxpp.numerics.arrays import capacity_for, pad
from jaxpp.numerics.priors import is_learned
from jaxpp.samplers.mixture.regression import Regression


def regression_of(prior: Any, data: Any, exposed: Exposed, *, proportional: bool) -> Regression | None:
    """Return None if there is no theta."""
    if not data._parts and (proportional or prior is None):
        if prior is not None:
            raise ValueError("These data have no covariates, so leave `coefficients` unset.")
        if not proportional:
            raise ValueError("This kernel takes theta and the data have no covariates, so give `coefficients` a prior.")
        return None
    sets = data._risk_sets() if data._parts else []
    spread = np.concatenate([np.empty(0), *(each.spread for each in sets)])
    prior, centre, sd = _read(prior, spread, proportional)
    root = np.diag(np.minimum(sd, max(len(data), 1) ** -0.5)) if prior is not None else np.empty((len(centre), 0))
    if prior is not None and len(centre) == len(spread):
        from scipy.linalg import block_diag

        cuts = np.cumsum([len(each.observed) for each in sets])[:-1]
        guides = [
            each.mode(*part) for each, *part in zip(sets, np.split(centre, cuts), np.split(sd, cuts), strict=True)
        ]
        mode, root = np.concatenate([mode for mode, _ in guides]), block_diag(*(root for _, root in guides))
        centre = mode if proportional and _allowed(prior, mode) else centre
    if not proportional:
        return Regression(centre, root, prior, proportional=False)
    design, present = units(exposed.design, len(centre))
    observed = np.concatenate([each.observed for each in sets])
    if (population := getattr(data, "_population", None)) is None:
        return Regression(centre, root, prior, exposed.at_risk, design, present, observed)
    members, counts = np.unique(population.centred, axis=0, return_counts=True)
    members = np.pad(members, ((0, 0), (len(centre) - members.shape[1], 0)))
    members, used = units(members, len(centre))
    return Regression(
        centre, root, prior, exposed.at_risk, design, present, observed, members, pad(counts / counts.sum(), len(used))
    )


def units(design: np.ndarray, coefficients: int) -> tuple[np.ndarray, np.ndarray]:
    """Pad a design to (coefficients, units), and mark the units that are present."""
    room = capacity_for(len(design))
    return np.pad(design.T, ((0, coefficients - design.shape[1]), (0, room - len(design)))), pad(
        np.ones(len(design)), room
    )


def _read(prior: Any, spread: np.ndarray, proportional: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the prior as a problem holds it, or None for fixed values, and its centre and scale."""
    if prior is None:
        return PRIOR_SD / spread, 0 * spread, PRIOR_SD / spread
    if is_learned(prior):
        from numpyro.distributions import Distribution, ImproperUniform

        if not isinstance(prior, Distribution) or isinstance(prior, ImproperUniform) or prior.support.is_discrete:
            raise ValueError(
                f"The prior on coefficients must be a proper, continuous NumPyro distribution, not {prior!r}."
            )
    shape = prior.shape() if is_learned(prior) else as_numbers(prior, "coefficients").shape
    if len(shape) > 1 or (proportional and shape not in ((), spread.shape)):
        raise ValueError(
            f"coefficients has shape {shape}, but there are {len(spread)}. Give one for all, or one for each."
        )
    shape = shape or (max(len(spread), 1),)
    if not is_learned(prior):
        return None, np.broadcast_to(as_numbers(prior, "coefficients"), shape).copy(), np.zeros(shape)
    drawn = draw_from(prior, np.random.default_rng(0), 1024).reshape(1024, -1)
    lower, median, upper = np.broadcast_to(np.quantile(drawn, [0.16, 0.5, 0.84], axis=0), (3, *shape))
    if not np.all(np.isfinite(upper - lower) & (upper > lower)):
        raise ValueError(
            f"The prior on coefficients, {type(prior).__name__}, has a parameter that is NaN or out of range."
        )
    return prior, median.copy(), (upper - lower) / 2


def _allowed(prior: Any, theta: np.ndarray) -> bool:
    return not is_learned(prior) or bool(np.all(prior.support(theta)))
