"""A new likelihood, whole. Some units are immune, and the others have a Poisson process with their share of events."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.numerics.trees import as_pytree


@as_pytree
@dataclass(frozen=True)
class ZeroInflated(Likelihood):
    odds: object  # of being immune

    hyperparameters = ("odds",)

    def log_factor(self, counts, expected):
        others = (counts - 1) * jnp.log1p(self.odds) - (1 + self.odds) * expected
        return jnp.where(counts > 0, others, jnp.logaddexp(others, -jnp.log1p(1 / self.odds)))

    def simulate(self, rng, expected):
        return rng.poisson((1 + self.odds) * expected) * (rng.random(expected.shape) * (1 + self.odds) < 1)
