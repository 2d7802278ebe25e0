"""The prior of a log-Gaussian map: a Matérn field around an unknown mean, and the coefficients of any covariates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.models.coefficients import Coefficients
from jaxpp.numerics.priors import Hyperparameter, constrain, fixed_by_name, is_learned
from jaxpp.numerics.spectral import Spectrum

_NAMES = ("lengthscale", "amplitude")


class Values(NamedTuple):
    """The *parameters*: all that is unknown apart from the field."""

    lengthscale: Array  # () in the user's units
    amplitude: Array  # ()
    coefficients: Array  # (coefficients,)


class Prior(NamedTuple):
    spectrum: Spectrum
    level: Array  # () a log intensity from which the field is measured
    mean_offset: Array  # () the prior mean of the field's mean, less that level
    mean_variance: Array | None  # () its prior variance, which adds to the constant mode's. None fixes it at `level`.
    longest_side: Array  # () of the window's box, in the user's units
    log_volume: Array  # () of that box
    hyperparameters: tuple[Hyperparameter, Hyperparameter]  # the lengthscale and the amplitude
    coefficients: Coefficients | None

    @property
    def learned_hyperparameters(self) -> int:
        return sum(map(is_learned, self.hyperparameters))

    def learned(self, values: Values, mean: Any) -> dict[str, Any]:
        """Pick by name the values that are learned."""
        names = [name for name, each in zip(_NAMES, self.hyperparameters, strict=True) if is_learned(each)]
        names += ["coefficients"] if self.coefficients is not None and self.coefficients.learned else []
        return {name: getattr(values, name) for name in names} | ({} if self.mean_variance is None else {"mean": mean})

    def fixed(self) -> dict[str, Any]:
        """Return the others by name."""
        found: dict[str, Any] = fixed_by_name(_NAMES, self.hyperparameters)
        if self.coefficients is not None and not self.coefficients.learned:
            found["coefficients"] = self.coefficients.centre
        return found | ({"mean": self.level - self.log_volume} if self.mean_variance is None else {})

    def constrain(self, free: Array) -> tuple[Values, Array]:
        """Map the unconstrained coordinates of the learned parameters to all the values, and to their log prior."""
        from numpyro.distributions import biject_to

        (lengthscale, amplitude), log_prior = constrain(self.hyperparameters, free[: self.learned_hyperparameters])
        theta = rest = free[self.learned_hyperparameters :]
        if (coefficients := self.coefficients) is not None and not coefficients.learned:
            theta = coefficients.centre
        elif coefficients is not None:
            if is_learned(coefficients.prior):
                transform = biject_to(coefficients.prior.support)
                theta = transform(rest).astype(free.dtype)
                log_prior += jnp.sum(transform.log_abs_det_jacobian(rest, theta)).astype(free.dtype)
            log_prior += coefficients.log_prior(theta).sum()
        return Values(lengthscale, amplitude, theta), log_prior

    def shares(self, lengthscale: Array) -> Array:
        """Return each mode's share of the field's variance."""
        return self.spectrum.shares(lengthscale / self.longest_side)

    def variances(self, values: Values) -> Array:
        """Return those of the modes."""
        of_field = values.amplitude**2 * self.shares(values.lengthscale)
        return of_field if self.mean_variance is None else of_field.at[0, 0].add(self.mean_variance)

    def log_levels(self, modes: Array) -> Array:
        """Add up the modes in each cell."""
        return self.level + self.spectrum.field(modes)
