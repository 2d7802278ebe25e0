"""Setting up the stick-breaking sampler."""

import numpy as np
from jax import Array
from jax.tree_util import register_static

from jaxpp.papers.mixture.samplers import stick
from jaxpp.papers.mixture.samplers.latents import Latents
from jaxpp.papers.mixture.samplers.target import Target
from jaxpp.papers.mixture.setups.setup import Cost, Parts, Setup, sweep_cost, with_quadrature


@register_static
class StickSetup(Setup[stick.Problem]):
    name = "stick"
    sampler = stick

    def assemble(self, target: Target, parts: Parts) -> stick.Problem:
        return stick.Problem(with_quadrature(target, parts.quadrature), parts.layout)

    def needed(self, mass: float, events: float) -> float:
        """The share of the measure beyond N sticks is about exp(-N / mass)."""
        return 1 + mass * (np.log1p(events) + 3)

    def cost(self, problem: stick.Problem) -> Cost:
        return Cost(sweep_cost(problem.target, problem.layout), len(problem.target.slots))

    def parameters(self, target: Target, latents: Latents) -> dict[str, Array]:
        """The last stick stands for all later ones."""
        return {"at_capacity": latents.sizes[target.slots.sum().astype(np.int32) - 1] > 0}
