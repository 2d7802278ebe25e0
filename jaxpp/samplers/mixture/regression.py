"""What covariates add to a mixture's problem."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    """Theta is `centre` + `root` x the whitened coordinates, of which fixed coefficients have none.

    Under proportional intensities a unit's relative risk is exp(theta x its centred covariates). That leaves the labels
    alone, and enters through `observed` and the exposure. Otherwise theta goes to the user's kernel.
    """

    centre: Any
    root: Any
    prior: Any  # a NumPyro distribution, or the sds of independent normals around 0
    at_risk: Any = None
    design: Any = None  # (coefficients, units)
    present: Any = None  # 1 for a unit, 0 for padding
    observed: Any = None  # the sum of the events' centred covariates
    population: Any = None  # (coefficients, members) of a population whose mean risk multiplies every unit's
    shares: Any = None  # the members' shares of it
    proportional: bool = field(default=True, metadata={"static": True})

    def theta(self, whitened: Array) -> Array:
        return self.centre + jnp.dot(self.root, whitened, precision="highest")

    def start(self, uniforms: Array) -> Array:
        """Scatter the whitened coordinates, unless the prior forbids it or a user's kernel might then miss an event."""
        whitened = 3 * uniforms - 1.5
        if not self.proportional or not len(whitened):
            return 0 * whitened
        return jnp.where(jnp.all(self.log_prior(self.theta(whitened)) > -jnp.inf), whitened, 0)

    def risk(self, theta: Array) -> Array:
        risk = self.present * jnp.exp(jnp.dot(theta, self.design, precision="highest"))
        if self.population is None:
            return risk
        return risk * jnp.dot(
            self.shares, jnp.exp(jnp.dot(theta, self.population, precision="highest")), precision="highest"
        )

    def log_prior(self, theta: Array) -> Array:
        if not hasattr(self.prior, "log_prob"):
            return -((theta / self.prior) ** 2) / 2
        return jnp.where(self.prior.support(theta), self.prior.log_prob(theta), -jnp.inf).astype(theta.dtype)
