"""A user's model: four methods and no base class."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.numerics.random import log_gamma


@dataclass(frozen=True)
class Ramp:
    """An intensity 2 x exp(level), where the level is a Gaussian autoregression about the log of the count."""

    memory: float = 0.0
    offset: float = 0.0

    def prepare(self, data):
        counts, exposure = data.histogram([0, 1])
        return {"centre": np.log(counts[0] / exposure[0])}

    def init(self, key, problem):
        return problem["centre"] + self.offset * jax.random.normal(key)

    def step(self, key, state, problem):
        noise = 0.1 * (1 - self.memory**2) ** 0.5 * jax.random.normal(key)
        return problem["centre"] + self.memory * (state - problem["centre"]) + noise, {"rose": noise > 0}

    def intensity(self, state, problem, x):
        return 2 * x * jnp.exp(state)


@dataclass(frozen=True)
class Constant:
    """A constant intensity under a Gamma(3, rate 0.2) prior. Any `extra` shape makes its posterior wrong."""

    extra: float = 0.0

    def prepare(self, data):
        counts, exposure = data.histogram([0, 1])
        return {"shape": 3 + counts[0] + self.extra, "rate": 0.2 + exposure[0]}

    def init(self, key, problem):
        return problem["shape"] / problem["rate"]

    def step(self, key, state, problem):
        return jnp.exp(log_gamma(key, problem["shape"][None])[0]) * problem["shape"] / problem["rate"], {}

    def intensity(self, state, problem, x):
        return jnp.full(x.shape[:1], state)

    def sample_prior(self, key, problem):
        return jax.random.gamma(key, 3.0) / 0.2
