"""The prior of regression coefficients and the host's guess at their posterior, for any prior on the intensity."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpp.data.interface import Data
from jaxpp.data.values import as_numbers
from jaxpp.hyperparameters import draw_from, is_proper_and_continuous
from jaxpp.likelihoods.partial import PRIOR_SD, risk_sets_of
from jaxpp.numerics.arrays import as_leaf, dot
from jaxpp.numerics.priors import Distribution, is_learned

CoefficientPrior = Distribution | ArrayLike | None  # a model's `coefficients`


class Coefficients(NamedTuple):
    """Theta is `centre` + `root` x the whitened coordinates, of which fixed coefficients have none."""

    centre: Array  # (coefficients,) the host's guess, or the fixed values
    root: Array  # (coefficients, learned) a square root of the guess's covariance
    prior: Distribution | Array | None  # an array has the sds of independent normals around 0; None if they are fixed

    @property
    def learned(self) -> int:
        return self.root.shape[1]

    def theta(self, whitened: Array) -> Array:
        return self.centre + dot(self.root, whitened)

    def start(self, uniforms: Array) -> Array:
        """Scatter the whitened coordinates, unless the prior forbids that point."""
        whitened = 3 * uniforms - 1.5
        if not self.learned:
            return whitened
        return jnp.where(jnp.all(self.log_prior(self.theta(whitened)) > -jnp.inf), whitened, 0)

    def log_prior(self, theta: Array) -> Array:
        """Return the terms of the log prior, up to a constant."""
        assert self.prior is not None
        if not is_learned(self.prior):
            return -((theta / self.prior) ** 2) / 2
        return jnp.where(self.prior.support(theta), self.prior.log_prob(theta), -jnp.inf).astype(theta.dtype)


def coefficients_of(argument: CoefficientPrior, data: Data, *, proportional: bool = True) -> Coefficients | None:
    """Return None if there is no theta. Unless it is `proportional`, theta goes to a user's kernel."""
    if not data.covariate_sets and (proportional or argument is None):
        refuse_unused(argument, data)
        if not proportional:
            raise ValueError("This kernel takes theta and the data have no covariates, so give `coefficients` a prior.")
        return None
    sets = risk_sets_of(data) if data.covariate_sets else []
    spread = np.concatenate([np.empty(0), *(each.spread for each in sets)])
    prior, centre, sd = _read(argument, spread, proportional)
    if prior is None:
        return Coefficients(as_leaf(centre), as_leaf(np.empty((len(centre), 0))), None)
    root = np.diag(np.minimum(sd, max(len(data), 1) ** -0.5))
    if len(centre) == len(spread):
        from scipy.linalg import block_diag

        cuts = np.cumsum([len(each.observed) for each in sets])[:-1]
        priors = zip(sets, np.split(centre, cuts), np.split(sd, cuts), strict=True)
        modes, roots = zip(*(each.mode(its_centre, its_sd) for each, its_centre, its_sd in priors), strict=True)
        mode, root = np.concatenate(modes), block_diag(*roots)
        if proportional and (not is_learned(prior) or np.all(prior.support(mode))):
            centre = mode
    return Coefficients(as_leaf(centre), as_leaf(root), prior)


def coefficients_for(argument: CoefficientPrior, spread: np.ndarray) -> Coefficients:
    """Return the prior for covariates with these sds, and no guess at the posterior."""
    prior, centre, sd = _read(argument, spread, proportional=True)
    return Coefficients(as_leaf(centre), as_leaf(np.diag(sd)[:, : 0 if prior is None else None]), prior)


def refuse_unused(argument: CoefficientPrior, data: Data) -> None:
    """Refuse a prior for coefficients that the data do not have."""
    if argument is not None and not data.covariate_sets:
        raise ValueError("These data have no covariates, so leave `coefficients` unset.")


def as_hashable(argument: CoefficientPrior) -> CoefficientPrior:
    """Turn fixed values into a number or a tuple, since a model must be hashable to be an argument under `jit`."""
    if argument is None or is_learned(argument):
        return argument
    values = as_numbers(argument, "coefficients")
    if values.ndim > 1:
        raise ValueError(f"coefficients has shape {values.shape}. Give one for all, or one for each.")
    return tuple(values.tolist()) if values.ndim else float(values)


def normal_stand_in(coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and sds of independent normals that resemble the prior of learned coefficients."""
    prior, zero = coefficients.prior, np.zeros(len(coefficients.centre))
    return _read(prior, zero, proportional=True)[1:] if is_learned(prior) else (zero, np.asarray(prior))


def draw_coefficients(coefficients: Coefficients | None, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw (size, coefficients) from the prior."""
    if coefficients is None:
        return np.empty((size, 0))
    shape, prior = (size, len(coefficients.centre)), coefficients.prior
    if prior is None:
        return np.broadcast_to(coefficients.centre, shape)
    if not is_learned(prior):
        return np.asarray(prior) * rng.normal(size=shape)
    return draw_from(prior, rng, size * (1 if prior.shape() else shape[1])).reshape(shape)


def _read(
    prior: CoefficientPrior, spread: np.ndarray, proportional: bool
) -> tuple[Distribution | Array | None, np.ndarray, np.ndarray]:
    """Return the prior as a problem holds it, or None for fixed values, and its centre and scale."""
    if prior is None:
        return as_leaf(PRIOR_SD / spread), 0 * spread, PRIOR_SD / spread
    if is_learned(prior) and not is_proper_and_continuous(prior):
        raise ValueError(f"The prior on coefficients must be a proper, continuous NumPyro distribution, not {prior!r}.")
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
