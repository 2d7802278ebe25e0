"""A user's model: four methods and no base class."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np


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
