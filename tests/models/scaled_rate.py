"""A new model in one short file: a constant rate, whose gamma prior has a learned scale."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpp.models.protocols import HasPriorDraws, Model, Sample
from jaxpp.numerics.random import log_gamma


class State(NamedTuple):
    level: jax.Array  # the intensity on the unit interval: Gamma(shape, scale)
    scale: jax.Array  # inverse gamma, with the shape 6 and the scale 50


@dataclass(frozen=True)
class ScaledRate(Model, HasPriorDraws):
    shape: float = 4.0

    def prepare(self, data):
        counts, exposure = data.histogram([0, 1])
        return {"count": counts[0], "exposure": exposure[0]}

    def init(self, key, problem):
        return State((1 + problem["count"]) / problem["exposure"], jnp.ones_like(problem["count"]))

    def step(self, key, state, problem):
        shapes = jnp.stack([6 + self.shape, self.shape + problem["count"]])
        for_scale, for_level = shapes * jnp.exp(log_gamma(key, shapes))
        scale = (50 + state.level) / for_scale
        return State(for_level / (1 / scale + problem["exposure"]), scale), {}

    def intensity(self, state, problem, x):
        return jnp.full(x.shape[:1], state.level)

    def parameters(self, state, problem):
        return {"scale": state.scale}

    def prior_sample(self, like, rng, size):
        scale = 50 / rng.gamma(6, size=size)
        return Sample(self.family(self.prepare(like)), State(rng.gamma(self.shape, scale), scale), {"scale": scale})
